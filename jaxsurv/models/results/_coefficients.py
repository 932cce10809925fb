"""The reported coefficients: their names, and the way from the solver's answer to their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsurv._errors import listed
from jaxsurv.distributions._links import LOGIT, SIMPLEX, Link
from jaxsurv.inference._intervals import critical_value, p_values, plain_limits
from jaxsurv.solvers._newton import State, Status, covariance, unsettled_direction
from jaxsurv.solvers._objective import Objective

INTERCEPT = "Intercept"
Label = tuple[str, str]
# Values at which to hold a parameter or a (parameter, term).
Fixed = Mapping[str, float] | Mapping[Label, float] | Mapping[str | Label, float]


@dataclass
class Coefficients:
    labels: list[Label]
    values: np.ndarray
    covariance: np.ndarray
    links: list[str]  # the transform that makes each readable: 'log', 'logit', 'cloglog', 'simplex' or 'identity'
    held: list[bool]

    @classmethod
    def without_errors(cls, labels: list[Label], values: np.ndarray, links: list[str]) -> "Coefficients":
        """Its covariance is NaN, and takes no memory."""
        return cls(labels, values, np.broadcast_to(np.nan, (len(labels),) * 2), links, [False] * len(labels))

    def __reduce__(self) -> tuple[object, ...]:
        if len(self.labels) > 1 and not any(self.covariance.strides):
            return Coefficients.without_errors, (self.labels, self.values, self.links)
        return Coefficients, (self.labels, self.values, self.covariance, self.links, self.held)

    @property
    def se(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(self.values), np.sqrt(np.diag(self.covariance)), np.nan)

    def summary(self, level: float) -> dict[str, np.ndarray]:
        se = self.se
        lower, upper = plain_limits(self.values, se, critical_value(level))
        with np.errstate(all="ignore"):
            z = np.where(self.held, np.nan, self.values / se)
        columns = {"coef": self.values, "se": se, "lower": lower, "upper": upper, "z": z, "p": p_values(z)}
        for name, values in (("natural", self.values), ("natural_lower", lower), ("natural_upper", upper)):
            pairs = zip(self.links, values, strict=True)
            columns[name] = np.array([np.nan if link == SIMPLEX.name else Link(link).invert(x) for link, x in pairs])
        for positions in self.simplexes().values():
            share, _, low, high = self.shares(positions, level)[:, :-1]
            for name, values in (("natural", share), ("natural_lower", low), ("natural_upper", high)):
                columns[name][positions] = values
        return columns

    def simplexes(self) -> dict[str, list[int]]:
        """The positions of the log ratios of each parameter that holds shares."""
        found: dict[str, list[int]] = {}
        for position, ((name, _), link) in enumerate(zip(self.labels, self.links, strict=True)):
            if link == SIMPLEX.name:
                stem = next((stem for stem, own in found.items() if name == f"{stem}{len(own)}"), name[:-1])
                found.setdefault(stem, []).append(position)
        return found

    def shares(self, positions: list[int], level: float) -> np.ndarray:
        """Rows of every share, the last included, its error, and its limits, which are taken on the logit scale."""
        share = SIMPLEX.invert(self.values[positions])
        jacobian = (np.diag(share) - np.outer(share, share))[:, :-1]
        with np.errstate(all="ignore"):
            se = np.sqrt(np.diag(jacobian @ self.covariance[np.ix_(positions, positions)] @ jacobian.T))
            limits = plain_limits(LOGIT.apply(share), se / (share * (1 - share)), critical_value(level))
        return np.array([share, se, *map(LOGIT.invert, limits)])


def entry_labels(slots: Sequence[str], targets: Sequence[int], terms: Sequence[list[str]]) -> list[Label]:
    """One for each entry of the internal vector."""
    slopes = [(slots[slot], term) for slot, names in zip(targets, terms, strict=True) for term in names]
    return [*((name, INTERCEPT) for name in slots), *slopes]


def reported_entries(labels: list[Label], hidden: set[int]) -> np.ndarray:
    """Grouped by parameter, each intercept before its slopes."""
    first = {name: position for position, (name, _) in reversed(list(enumerate(labels)))}
    return np.array(sorted(set(range(len(labels))) - hidden, key=lambda k: (first[labels[k][0]], k)), int)


def describe(label: Label) -> str:
    parameter, term = label
    return parameter if term == INTERCEPT else f"{term} (on {parameter})"


def diagnosis(objective: Objective, state: State, labels: list[Label], advice: str | None) -> str | None:
    """Why the fit is not at a proper maximum, naming the coefficients to blame; None if it is."""
    if state.status == Status.CONVERGED:
        return None
    if state.status == Status.NOT_FINITE:
        return (
            "The likelihood or its derivatives are not finite at the starting values. Check that the hazard is "
            "positive at every observed time, or give starting values by passing an instance as the family."
        )
    with np.errstate(all="ignore"):
        to_user = objective.report(objective.coordinates.internal(state.x))[1] @ objective.coordinates.from_free
    root = np.sqrt(np.abs(np.diag(state.information))) + 1e-150
    values, vectors = np.linalg.eigh(state.information / root / root[:, None])
    definite = (vectors * np.abs(values)) @ vectors.T * root * root[:, None]
    with np.errstate(all="ignore"):
        se = np.sqrt(np.einsum("ij,jk,ik->i", to_user, covariance(np, definite), to_user))
        moves = to_user @ unsettled_direction(state)
        blame = np.nan_to_num(np.abs(moves) / se)
    culprits = [k for k in np.argsort(-blame, kind="stable") if blame[k] >= 0.3 * blame.max()]
    terms = [k for k in culprits if labels[k][1] != INTERCEPT]
    names = ", ".join(describe(labels[k]) for k in (terms or culprits)[:6])
    if advice:
        return f"The fit has no proper maximum. {advice}"
    if state.status == Status.DIVERGING:
        cause = (
            "This happens when a group has no events, or a covariate separates the outcomes. "
            "Merge or drop it, or use penalty=."
            if terms
            else "The data favour a limit of this family. Try a simpler one."
        )
        return f"The likelihood keeps rising as these estimates run to infinity: {names}. {cause}"
    if state.status == Status.FLAT:
        return (
            f"The likelihood is flat: the data do not determine {names}. Simplify the model, or use fixed= or penalty=."
        )
    ended = "stalled" if state.status == Status.STALLED else f"had not settled after {state.steps} steps"
    return f"The fit {ended}; still moving: {names}. The likelihood may have no maximum. Try a simpler model."


def find_label(key: str | Label, labels: list[Label]) -> int:
    """The position of a (parameter, term), of a parameter's intercept, or of a term that occurs once."""
    matches = [k for k, label in enumerate(labels) if label in (key, (key, INTERCEPT))]
    matches = matches or [k for k, label in enumerate(labels) if label[1] == key]
    if len(matches) != 1:
        raise ValueError(f"{key!r} does not name one coefficient. They are {listed(labels, 12)}.")
    return matches[0]


def held_values(
    fixed: Fixed, labels: list[Label], reported: np.ndarray, slot_links: Sequence[Link]
) -> dict[int, float]:
    """By their entries of z. A parameter is given on its natural scale, and held on that of its link."""
    held = {}
    for key, value in fixed.items():
        entry = int(reported[find_label(key, [labels[k] for k in reported])])
        is_natural = isinstance(key, str) and labels[entry] == (key, INTERCEPT)
        with np.errstate(all="ignore"):
            held[entry] = float(slot_links[entry].apply(float(value)) if is_natural else value)
        if not np.isfinite(held[entry]):
            raise ValueError(f"{key!r} cannot be fixed at {value}, which is outside its range")
    return held
