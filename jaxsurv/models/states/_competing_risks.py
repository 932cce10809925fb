"""`competing_risks`: a fit of each cause's own hazard, joined into a multi-state model."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

from jaxsurv._errors import DataError, Topic, handling
from jaxsurv._types import Untyped
from jaxsurv.frames._causes import Causes, OneCause, read_causes
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame
from jaxsurv.frames.formula._formula import parse_formula, sides_of
from jaxsurv.frames.formula._terms import parse_terms
from jaxsurv.models.cox._fitting import cox, is_cox_family
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._families import FamilyLike
from jaxsurv.models.parametric._fitting import fit
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._refusals import Trait, require_compatible
from jaxsurv.models.results._regression_fit import model_of

from ._histories import first_state
from ._multistate import MultiState, process_of

_Value = TypeVar("_Value")
_ROW_OPTIONS = ("weights", "offset", "strata", "cluster", "background_hazard", "frailty")


def _by_position(chosen: Mapping[Hashable, _Value], causes: Causes) -> dict[int, _Value]:
    return {causes.position(cause): value for cause, value in chosen.items()}


def _causes_in_fitted_rows(
    formula: str, data: Frame, censored: Hashable, has_own_terms: bool, options: Mapping[str, Untyped]
) -> Causes:
    """A cause that occurs only in rows which every fit leaves out is no cause."""
    shared = sides_of(formula)[0] if has_own_terms and isinstance(formula, str) else formula
    row_options = {role: options.get(role) for role in _ROW_OPTIONS}
    with handling(Topic.DROPPED_ROWS):  # each fit says what it drops
        return read_causes(shared, data, options.get("missing", "drop"), censored, (), **row_options)[3]


def _with_shared_options(side: str, formula: str, data: Frame) -> str:
    """A cause's own terms, with the formula's strata(), cluster() and offset() unless it has its own of that kind."""
    names = tuple(Table(data).names)
    named_roles = {role for role, _ in parse_terms(side, names).specials}
    shared = parse_formula(formula, names)[1].specials
    written = lambda expression: expression.text if expression.is_column else expression.name
    lacking = [f"{role}({written(expression)})" for role, expression in shared if role not in named_roles]
    return " + ".join([side.strip() or "1", *lacking])


def _options_by_fitter(
    options: Mapping[str, Untyped], fitters: set[Callable[..., object]]
) -> dict[Callable[..., object], dict[str, Untyped]]:
    """Those that each of `cox` and `fit` takes. What is said of the rows must suit every fitter in use."""
    accepted = {fitter: set(inspect.signature(fitter).parameters) for fitter in fitters}
    for name in options:
        refusing = [fitter for fitter in fitters if name not in accepted[fitter]]
        if len(refusing) == len(fitters) or (refusing and name in _ROW_OPTIONS):
            raise TypeError(f"{name}= is not an option of {'a parametric' if fit in refusing else 'a Cox'} model.")
    return {fitter: {name: options[name] for name in options.keys() & accepted[fitter]} for fitter in fitters}


def competing_risks(
    formula: str,
    data: Frame,
    family: FamilyLike | Mapping[Hashable, FamilyLike] = "weibull",
    *,
    censored: Hashable = None,
    terms: Mapping[Hashable, str] | None = None,
    **options: Untyped,
) -> MultiState:
    """Fit the hazard of each cause, with the others as censoring, and join the fits to predict incidence.

    Args:
        formula: A formula whose outcome is Surv(time, cause) or Surv(start, stop, cause).
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        family: 'cox', any family that `js.fit` takes, or a dictionary with either for each cause.
        censored: The value that means no event: by default 0, or a category's first level.
        terms: A right side for any cause that is to have its own, as in {2: 'age'}. It keeps the formula's `strata()`,
            `cluster()` and `offset()`, unless it has its own.
        **options: Any other arguments of `js.fit` or `js.cox`, such as `weights` or `ties`. With both kinds of fit,
            a setting such as `ties` or `effect` goes to those that have it.

    Returns:
        The multi-state model that leads from 'event-free' to each cause. `model[cause]` is that cause's fit.

    Raises:
        DataError: If it is not clear which value means censoring, or a cause that is named has no events.
    """
    data = collected(data)
    causes = _causes_in_fitted_rows(formula, data, censored, bool(terms), options)
    positions = range(len(causes.levels))
    sides = {k: _with_shared_options(side, formula, data) for k, side in _by_position(terms or {}, causes).items()}
    right = sides_of(formula)[1]
    if isinstance(family, list | tuple) and len(family) == len(positions):
        family = dict(zip(causes.levels, family, strict=True))
    families = _by_position(family, causes) if isinstance(family, Mapping) else dict.fromkeys(positions, family)
    if lacking := [cause for k, cause in enumerate(causes.levels) if k not in families]:
        raise ValueError(f"There is no family for the cause {lacking[0]!r}.")
    if options.get("frailty") is not None:
        require_compatible({Trait.FRAILTY, Trait.TRANSITION})
    each_options = _options_by_fitter(options, {cox if is_cox_family(each) else fit for each in families.values()})
    fits = {}
    for k, cause in enumerate(causes.levels):
        side = sides.get(k, right).strip() or "1"
        event = f"{causes.outcome.parts['event'].text} == {cause!r}"
        title = " ".join(f"{causes.outcome.text(event)} ~ {side}".split())
        of_cause: Untyped = OneCause(f"{causes.outcome.written} ~ {side}", causes.coding, cause, title)
        try:
            if is_cox_family(families[k]):
                own: Fit | CoxFit = cox(of_cause, data, **each_options[cox])
            else:
                own = fit(of_cause, data, families[k], **each_options[fit])
        except DataError as error:
            raise DataError(f"For the cause {cause!r}: {error}") from None
        model_of(own).statistics = replace(model_of(own).statistics, coding=causes.coding)
        fits[first_state(causes.levels), cause] = own
    model = MultiState(fits, "forward")  # type: ignore[arg-type]
    process_of(model).shares_frame = True
    process_of(model).warn_if_unpaired()
    return model
