"""From a family, options and rows to an objective that the solver can take."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, rows_text
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.wrappers._effects import EFFECTS
from jaxsurv.estimation._basis import learn_basis
from jaxsurv.estimation._chunks import plan
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._objective import Objective
from jaxsurv.estimation._parametrisation import Parametrisation
from jaxsurv.estimation._rows import Census, Source
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.results._checks import require_events
from jaxsurv.models.results._coefficients import INTERCEPT, Label, entry_labels, find_label, reported_entries

from ._families import Family
from ._periods import limiting_hazards, period_totals

# Values at which to hold a parameter or a (parameter, term).
Fixed = Mapping[str, float] | Mapping[Label, float] | Mapping[str | Label, float]


class Specification(NamedTuple):
    objective: Objective
    labels: list[Label]  # of every entry of z
    reported: np.ndarray  # the entries that are coefficients, in their order
    fixed: set[int]  # the entries that the caller held
    period_totals: np.ndarray | None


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
    if effect == "aft" and len(family.hazard_jumps()):
        raise ValueError(
            "effect='aft' would move the jumps of the hazard, and the likelihood would have no derivative."
        )
    is_vector = any(parameter.is_vector for parameter in family._parameters)
    return effect or ("ph" if family.main_parameter is None and (acts or is_vector) else None)


def _allows_event_at_zero(family: Distribution) -> bool:
    if family._allows_event_at_zero is not None:
        return family._allows_event_at_zero
    trial = family._mapped(lambda _, parameter: parameter.link.invert(np.array([-0.7, 0.3, 0.9])))
    return bool(np.isfinite(trial.log_hazard(0.0)).all())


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


def _held(
    fixed: Fixed | None, parametrisation: Parametrisation, labels: list[Label], reported: np.ndarray
) -> dict[int, float]:
    held = {}
    for key, value in fixed.items() if fixed is not None else ():
        entry = int(reported[find_label(key, [labels[k] for k in reported])])
        natural = isinstance(key, str) and labels[entry] == (key, INTERCEPT)
        with np.errstate(all="ignore"):
            held[entry] = float(parametrisation.slots[entry].link.apply(float(value)) if natural else value)
        if not np.isfinite(held[entry]):
            raise ValueError(f"{key!r} cannot be fixed at {value}, which is outside its range")
    return held


def specify(
    family: Family,
    source: Source,
    encoder: Encoder,
    effect: str | None,
    ancillary: dict[str, str],
    fixed: Fixed | None,
    penalty: float,
    placement: Placement,
) -> Specification:
    require_events(source.census.events)
    member, main = family.instance(source), encoder.designs[0]
    _check_times_at_zero(member, family.name, source.census)
    if source.sample.background is not None and member._origin != 0:
        raise ValueError("background_hazard needs a family of continuous, positive lifetimes.")
    acts = bool(main.names or encoder.offset)
    parametrisation = Parametrisation.of(member, _effect_for(member, effect, acts), list(ancillary))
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
    reported = reported_entries(
        labels, hidden | ({len(parametrisation.slots) - 1} if parametrisation.effect else set())
    )
    held = _held(fixed, parametrisation, labels, reported)
    periods, totals, limits = member._periods(), None, {}
    if periods and (parametrisation.effect_shifts_every_slot or len(periods.times) > 1):
        totals = period_totals(periods, source)
        limits = limiting_hazards(periods, totals)
    packing = plan(member, source.sample, source.census.size, bases, placement)
    return Specification(
        Objective(parametrisation, packing, limits | held, penalty), labels, reported, set(held), totals
    )
