"""What every kind of model shares under a lasso.

The chosen slopes are folded into an offset. The fit is then an ordinary model with no covariates but that offset, which
predicts, and is saved, at the cost of the chosen columns alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import ConvergenceWarning, DataError, Topic, listed, warn
from jaxsurv._limits import MOST_COLUMNS, require_at_most
from jaxsurv.engine._basis import stacked
from jaxsurv.engine._rows import Rows, has_failed
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._refusals import Trait, require_compatible, traits_among
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._lasso import Culprits, Lasso, LassoSolution, RowLikelihood, culprits_among

from ._candidates import Candidates, centre_in_place

# Both are per unit of weight.
TOLERANCE = 1e-13  # on the gain that a further step would bring
NEGLIGIBLE = 1e-9  # a penalty, on a slope per standard deviation, that is too faint for the solver to feel


class Lead(NamedTuple):
    """A model's own coefficients, such as a baseline's, which come before the slopes of the candidates."""

    start: np.ndarray
    names: list[str]  # as a message gives them
    terms: list[str | None]  # a coefficient is penalised if it has one
    spread: np.ndarray  # of the column of each
    reach: np.ndarray  # turns a step in each into a change for which 1 is large
    predictor_reach: float = 1.0  # likewise for the candidates' linear predictor; 0 if it has units


class Penalties(NamedTuple):
    lasso: float
    ridge: float
    standardised: bool  # whether they act on slopes per standard deviation

    def times(self, share: float) -> "Penalties":
        return Penalties(share * self.lasso, share * self.ridge, self.standardised)


def checked_lasso(lasso: float, exempt: str | Sequence[str], others: Mapping[Trait, object]) -> float:
    """`others` says which other traits the fit is to have. They are checked against each other too."""
    lasso = checked_penalty(lasso, "lasso")
    if not isinstance(exempt, Sized):
        raise DataError(f"lasso_exempt= takes the name of a term, or a list of names; got {exempt!r}")
    if not lasso and len(exempt):
        raise ValueError("lasso_exempt= needs lasso=.")
    require_compatible(traits_among({**others, Trait.LASSO: lasso}))
    return lasso


def _exempt_among(names: list[str | None], terms: list[str | None], exempt: str | Sequence[str]) -> np.ndarray:
    """Which coefficients are spared, by the name of their column or of their term."""
    spared = [exempt] if isinstance(exempt, str) else list(exempt)
    known = {*names, *terms}
    for name in spared:
        if not isinstance(name, str) or name not in known:
            choices = listed(dict.fromkeys(filter(None, terms)), 12)
            raise DataError(f"There is no term {name!r} to exempt from the lasso. The terms are {choices}.")
    spared_names: set[str | None] = set(spared)
    is_exempt = np.array([not spared_names.isdisjoint(pair) for pair in zip(names, terms, strict=True)], np.bool_)
    require_at_most(int(is_exempt.sum()), MOST_COLUMNS, "{} columns are exempt from the lasso")
    return is_exempt


class LassoProblem(ABC):
    """Maximises ℓ(θ) − λ·Σ sⱼ·|θⱼ| − ρ/2·Σ sⱼ²·θⱼ², where λ is the lasso's strength and ρ is the ridge's.

    θ holds the model's own leading coefficients, and then a slope for each candidate. The first sum is over the slopes
    that are not exempt, and the second is over all slopes. sⱼ is 1 or, if the penalties are standardised, the standard
    deviation of column j, in which a spell of follow-up counts once however many rows it has.
    """

    advice = "Try a stronger one."

    def __init__(
        self,
        candidates: Candidates,
        exempt: str | Sequence[str],
        rows: Rows,
        is_sampled: bool,
        order: np.ndarray,
        is_centred: bool,
        lead: Lead,
    ) -> None:
        """The likelihood has its rows in this `order`. `is_sampled` says that the weights are not frequencies."""
        self.encoder = candidates.encoder
        self.design = candidates.encoder.designs[0]
        self.weights = rows.weights
        self.failed = has_failed(rows.y)
        # The weight of one observation, by which tolerances are scaled. A frequency stands for so many observations.
        mean_weight = float(self.weights[self.failed].mean())
        self.unit = mean_weight if is_sampled else min(mean_weight, 1.0)
        self._spells = candidates.spells
        self._order = order

        self.x = stacked(candidates.columns, len(order)).take(order, axis=1)  # (columns, rows)
        mean, spread = centre_in_place(self.x, self._spells.counts(self.weights)[order], self.design.names)
        if not is_centred:
            self.x += mean[:, None]
        self.centre = mean * is_centred

        self._lead = lead
        self.lead = len(lead.start)
        self.start = np.r_[lead.start, np.zeros(len(mean))]
        self.spread = np.r_[lead.spread, spread]
        terms = [*lead.terms, *self.design.terms]
        self._is_slope = np.array([term is not None for term in terms], np.bool_)
        self._is_exempt = _exempt_among([*lead.terms, *self.design.names], terms, exempt)

    @abstractmethod
    def likelihood(self, weights: np.ndarray | None) -> RowLikelihood:
        """`weights` are in the order of the input."""

    @abstractmethod
    def with_offset(
        self, encoder: Encoder, lead: np.ndarray, predictor: np.ndarray, centre: float, is_final: bool
    ) -> FittedModel:
        """The model whose offset has `predictor + centre` added to it. Unless `is_final`, `lead` must stay."""

    @abstractmethod
    def plain_fit(self, terms: set[str]) -> FittedModel: ...

    def share_of(self, weights: np.ndarray | None) -> float:
        """How much of the sample other weights hold. Its penalties are scaled by that."""
        return 1.0 if weights is None else self._spells.share(weights, self.weights)

    def factors(self, standardised: bool) -> np.ndarray:
        """What multiplies the lasso's strength for each coefficient."""
        return (self.spread if standardised else 1.0) * (self._is_slope & ~self._is_exempt)

    def _ridges(self, penalties: Penalties) -> np.ndarray:
        return penalties.ridge * self._is_slope * (self.spread**2 if penalties.standardised else 1.0)

    def solver(self, penalties: Penalties, weights: np.ndarray | None = None, start: np.ndarray | None = None) -> Lasso:
        """It can be asked for any strength of the lasso."""
        start = self.start if start is None else start
        factors = self.factors(penalties.standardised)
        return Lasso(self.likelihood(weights), self.x, start, factors, self._ridges(penalties))

    def greatest_pull(self, gradient: np.ndarray, standardised: bool) -> float:
        """The least strength that outweighs this gradient in every slope on which the lasso acts."""
        factors = self.factors(standardised)
        acts = factors > 0
        return float(np.max(np.abs(gradient[acts]) / factors[acts], initial=0))

    def solved(
        self, penalties: Penalties, weights: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> LassoSolution:
        solver = self.solver(penalties, weights, start)
        top = self.greatest_pull(solver.last.gradient, penalties.standardised)
        if penalties.lasso < top < np.inf:  # from far away, it is quicker and safer to come by steps
            steps = min(int(2 * (np.log(top) - np.log(penalties.lasso))), 20)
            for strength in np.geomspace(top, penalties.lasso, steps + 2)[1:-1]:
                solver.solve(strength, 1e-2 * self.unit)
        return solver.solve(penalties.lasso, TOLERANCE * self.unit)

    def unrestrained(self, penalties: Penalties) -> np.ndarray:
        """The positions of the coefficients that no penalty keeps finite."""
        with np.errstate(all="ignore"):
            lasso = penalties.lasso * (self.factors(penalties.standardised) / self.spread)
            ridge = self._ridges(penalties) / self.spread**2
        return np.flatnonzero(np.maximum(lasso, ridge) < NEGLIGIBLE * self.unit)

    def culprits(
        self, penalties: Penalties, weights: np.ndarray | None = None, near: np.ndarray | None = None
    ) -> Culprits | None:
        """The coefficients that have no finite, determined estimate; None if there are none.

        Only an unrestrained one can be such. Whether a group has no events, or is absent, does not depend on the other
        slopes, so they are held at 0 or, if a solution is given as `near`, at their values there.
        """
        free = self.unrestrained(penalties)
        if not len(free):
            return None
        if len(free) > min(len(self.weights), MOST_COLUMNS):
            return Culprits(free, False)
        start = np.where(self._is_slope, 0.0, self.start) if near is None else near.copy()
        start[free[self._is_slope[free]]] = 0
        sizes = np.abs(self.x[free[free >= self.lead] - self.lead]).max(axis=1)
        reach = np.r_[self._lead.reach[free[free < self.lead]], self._lead.predictor_reach * sizes / 3]
        return culprits_among(free, self.likelihood(weights), self.x, start, reach, self.weights[self._order])

    def describe(self, culprits: Culprits) -> str:
        """As a clause. An intercept moves with a centred column, so it is named only if no slope is."""
        positions = culprits.positions
        if self._is_slope[positions].any():
            positions = positions[self._is_slope[positions]]
        every_name = [*self._lead.names, *self.design.names]
        names = listed(every_name[position] for position in positions)
        if culprits.are_infinite:
            return f"the likelihood keeps rising as these estimates run to infinity: {names}"
        return f"the data do not determine {names}"

    def _trouble_from(self, culprits: Culprits) -> str:
        if not self._is_slope[culprits.positions].any():
            return f"The lasso has no proper maximum, as {self.describe(culprits)}. Try a simpler family, or fixed=."
        return (
            f"The lasso has no proper maximum, as {self.describe(culprits)}. Nothing holds back a term that is exempt, "
            "or whose lasso is very faint, when its group has no events or it repeats other terms. "
            "Merge or drop it, let the lasso act on it, or use penalty=."
        )

    def _trouble_of(self, solution: LassoSolution, penalties: Penalties, weights: np.ndarray | None) -> str | None:
        """Why a solution is not a proper maximum; None if it is."""
        is_lead_checked = weights is None and solution.converged  # by `with_offset`
        needs_check = not is_lead_checked or self._is_slope[self.unrestrained(penalties)].any()
        culprits = self.culprits(penalties, weights) if needs_check else None
        # A flexible family may have a maximum only in company with the chosen slopes.
        if culprits and (not self.lead or self.culprits(penalties, weights, solution.coef)):
            return self._trouble_from(culprits)
        return None if solution.converged else f"The lasso did not settle. {self.advice}"

    def model(
        self, penalties: Penalties, weights: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> FittedModel:
        """Warns if the fit has not converged. Under other `weights`, that is left to the caller."""
        has_all_rows = weights is None
        with double_precision():
            solution = self.solved(penalties, weights, start)
            lead, slopes = np.split(solution.coef, [self.lead])
            kept = np.flatnonzero(slopes)
            encoder = self.encoder.folding(kept, slopes[kept])
            predictor = slopes[kept] @ self.x[kept]
            is_final = has_all_rows and solution.converged
            model = self.with_offset(encoder, lead, predictor, float(slopes @ self.centre), is_final)
            trouble = model.statistics.trouble
            if not trouble:
                trouble = self._trouble_of(solution, penalties, weights)
                if trouble and has_all_rows:
                    warn(trouble, ConvergenceWarning, Topic.NO_MAXIMUM)
        model.coefficients = _with_slopes(model, self.design.names, slopes)
        model.statistics = replace(
            model.statistics,
            df=float(np.count_nonzero((solution.coef != 0) | ~self._is_slope)),
            lasso=penalties.lasso,
            penalty=penalties.ridge,
            standardised=penalties.standardised,
            trouble=trouble,
        )
        model.selection = _Choice(self, solution.coef, penalties)
        return model


def _with_slopes(model: FittedModel, names: list[str], slopes: np.ndarray) -> Coefficients:
    """The model's coefficients, with the slopes put after the intercept of the parameter on which they act."""
    main = model.main_parameter
    labels = list(model.coefficients.labels)
    links = list(model.coefficients.links)
    at = labels.index((main, INTERCEPT)) + 1 if (main, INTERCEPT) in labels else len(labels)
    labels[at:at] = [(main, name) for name in names]
    links[at:at] = ["log" if model.ratio_name(main) else "identity"] * len(names)
    return Coefficients.without_errors(labels, np.insert(model.coefficients.values, at, slopes), links)


@dataclass
class _Choice:
    problem: LassoProblem
    coef: np.ndarray
    penalties: Penalties

    @property
    def columns(self) -> list[str]:
        return self.problem.encoder.columns

    def under(self, weights: np.ndarray) -> FittedModel:
        return self.problem.model(self.penalties.times(self.problem.share_of(weights)), weights, self.coef)

    def refitted(self) -> FittedModel:
        slopes = self.coef[self.problem.lead :]
        with double_precision():
            model = self.problem.plain_fit({self.problem.design.terms[k] for k in np.flatnonzero(slopes)})
        model.encoder.width = len(self.problem.encoder.columns)
        return model


def problem_of(model: FittedModel) -> LassoProblem:
    assert isinstance(model.selection, _Choice)
    return model.selection.problem
