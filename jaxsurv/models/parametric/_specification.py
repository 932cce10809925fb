"""From a family, options and rows to an objective that the solver can take."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, rows_text
from jaxsurv._types import EitherArray
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import SIMPLEX
from jaxsurv.distributions._pytree import Parameter
from jaxsurv.distributions._starts import Links
from jaxsurv.distributions.wrappers._effects import EFFECTS
from jaxsurv.engine._basis import learn_basis
from jaxsurv.engine._chunks import plan
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.engine._rows import Census, Source
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.results._checks import require_events
from jaxsurv.models.results._coefficients import (
    INTERCEPT,
    Fixed,
    Label,
    entry_labels,
    held_values,
    reported_entries,
)
from jaxsurv.models.results._estimates import Naming
from jaxsurv.runtime._devices import Placement
from jaxsurv.solvers._penalties import ridges

from ._families import Family
from ._periods import limiting_hazards, period_totals


class Specification(NamedTuple):
    objective: ParametricObjective
    naming: Naming
    period_totals: np.ndarray | None
    start: Links  # the values that the caller gave


def checked_ancillary(ancillary: Mapping[str, str] | None, effect: str | None) -> dict[str, str]:
    if effect is not None and effect not in EFFECTS:
        raise ValueError(f"effect must be 'ph', 'aft' or 'po', got {effect!r}")
    ancillary = ancillary or {}
    if not isinstance(ancillary, Mapping) or not all(isinstance(side, str) for side in ancillary.values()):
        raise TypeError("ancillary maps parameters to terms, as in {'shape': 'age + sex'}")
    return dict(ancillary)


def _effect_for(family: Distribution, effect: str | None, acts: bool) -> str | None:
    if own := family._own_effect:
        if effect not in (None, own):
            raise ValueError(
                "Covariates on a discrete family act on its link: choose js.discrete('logit') or ('cloglog')."
            )
        return own
    if effect == "aft" and family._jumps_within_support:
        raise ValueError(
            "effect='aft' would move the jumps of the hazard, and the likelihood would have no derivative."
        )
    needs_one = family.main_parameter is None and (acts or family._periods() is not None)
    return effect or (family._default_effect if needs_one else None)


def _allows_event_at_zero(family: Distribution) -> bool:
    if family._allows_event_at_zero is not None:
        return family._allows_event_at_zero

    def trials(owner: object, parameter: Parameter) -> EitherArray:
        linked = np.array([-0.7, 0.3, 0.9])
        if parameter.is_vector:
            linked = np.outer(linked, np.ones(parameter.link.free_length(len(getattr(owner, parameter.name)))))
        return parameter.link.invert(linked)

    return bool(np.isfinite(family._mapped(trials).log_hazard(0.0)).all())


def _check_times_at_zero(family: Distribution, name: str, census: Census) -> None:
    if census.events_at_zero and not _allows_event_at_zero(family):
        raise DataError(
            f"There is an event at time 0 in {rows_text(census.events_at_zero)}, where the {name} hazard can be 0 or "
            "infinite. Left-censor it at the resolution of the clock, with Surv(lower, upper, type='interval2'), or "
            "use a family that allows it: 'exponential', 'gompertz' or js.piecewise."
        )
    if census.failed_before_zero and family._origin == 0:
        raise DataError(
            f"The event is said to precede time 0 in {rows_text(census.failed_before_zero)}. "
            "Give a positive upper limit."
        )


def _with_shares_as_ratios(fixed: Fixed, parametrisation: Parametrisation) -> dict[str | Label, float]:
    """A share depends on every log ratio of its simplex, so the shares can be held only all together."""
    values: dict[str | Label, float] = dict(fixed.items())
    for (_, parameter), size in zip(parametrisation.family._walk(), parametrisation.sizes, strict=True):
        *names, last = [f"{parameter.key}{position}" for position in range((size or 0) + 1)]
        if parameter.link != SIMPLEX or not values.keys() & {*names, last}:
            continue
        if last in values or not values.keys() >= set(names):
            raise ValueError(
                f"To fix {parameter.key}, give every share but the last: {', '.join(names)}. "
                f"To fix only the log of one's ratio to the last, use a key such as {(names[0], INTERCEPT)}."
            )
        shares = [float(values.pop(name)) for name in names]
        if not (min(shares) > 0 and sum(shares) < 1):
            raise ValueError(f"{parameter.key} cannot be fixed at {shares}: shares are positive, and sum to below 1")
        ratios = SIMPLEX.apply(np.array([*shares, 1 - sum(shares)]))
        values |= {(name, INTERCEPT): ratio for name, ratio in zip(names, ratios, strict=True)}
    return values


def _readable_links(parametrisation: Parametrisation, labels: list[Label]) -> list[str]:
    """Terms on a log, logit or log-time scale read as ratios."""
    links = {slot.name: slot.link.name for slot in parametrisation.slots}
    acts_as_ratio = parametrisation.effect or parametrisation.family._ratios()
    ratio = parametrisation.names[parametrisation.targets[0]] if acts_as_ratio else None
    return [
        links[name] if term == INTERCEPT else "log" if name == ratio or links[name] != "identity" else "identity"
        for name, term in labels
    ]


def specify(
    family: Family,
    source: Source,
    encoder: Encoder,
    effect: str | None,
    ancillary: dict[str, str],
    fixed: Fixed | None,
    penalty: float,
    placement: Placement,
    frailty: str | None = None,
) -> Specification:
    require_events(source.census.events)
    member, main = family.instance(source), encoder.designs[0]
    _check_times_at_zero(member, family.name, source.census)
    if source.sample.background is not None and member._origin != 0:
        raise ValueError("background_hazard needs a family of continuous, positive lifetimes.")
    acts = bool(main.names or encoder.offset or encoder.folded)
    parametrisation = Parametrisation.of(member, _effect_for(member, effect, acts), list(ancillary), frailty)
    if len(set(parametrisation.targets)) < len(parametrisation.targets) and acts:
        raise ValueError(
            f"The formula already acts on {parametrisation.names[parametrisation.targets[0]]!r}; put its terms there."
        )
    if parametrisation.effect and not main.intercept:
        raise ValueError("With an effect the baseline is the intercept. Remove the 0 or -1 from the formula.")

    bases = tuple(learn_basis(source, k, d.names, d.intercept, penalty > 0) for k, d in enumerate(encoder.designs))
    labels = entry_labels(parametrisation.names, parametrisation.targets, [design.names for design in encoder.designs])
    hidden = {
        slot for slot, design in zip(parametrisation.targets, encoder.designs, strict=True) if not design.intercept
    }
    if any(parametrisation.slots[slot].link == SIMPLEX for slot in hidden):
        raise ValueError("Terms that act on a share need their intercept. Remove the 0 or -1 from them.")
    reported = reported_entries(
        labels, hidden | ({len(parametrisation.slots) - 1} if parametrisation.effect else set())
    )
    given = {} if fixed is None else _with_shares_as_ratios(fixed, parametrisation)
    held = held_values(given, labels, reported, [slot.link for slot in parametrisation.slots])
    periods, totals, limits = member._periods(), None, {}
    if periods and (parametrisation.effect_shifts_every_slot or len(periods.times) > 1):
        totals = period_totals(periods, source)
        limits = limiting_hazards(periods, totals)
    packing = plan(parametrisation, source.sample, source.census.size, bases, placement)
    penalties = ridges(penalty, (len(design.names) for design in encoder.designs))
    objective = ParametricObjective(
        parametrisation=parametrisation, packing=packing, held=limits | held, penalties=penalties
    )
    links = _readable_links(parametrisation, [labels[entry] for entry in reported])
    return Specification(objective, Naming(labels, reported, links, set(held)), totals, family.start(member))
