"""Reads the outcomes that predictions are judged by, in the way that the models read their own."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, listed, warn
from jaxsurv.frames._causes import CauseCoding, read_causes, warn_of_first_level
from jaxsurv.frames._request import Complete, Request, read, rows_for, table_for
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.frames.formula._formula import Outcome, compared_cause, sides_of
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._fine_gray import FineGrayFit
from jaxsurv.models.curves._kaplan_meier import Curve, step_curves_of
from jaxsurv.models.results._outcome import NamedOutcome, outcome_in, outcome_of
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.states._aalen_johansen import AalenJohansen, coding_of
from jaxsurv.models.states._multistate import MultiState, process_of
from jaxsurv.processes._graph import position_of

Scorable = RegressionFit | MultiState | AalenJohansen | Curve | ArrayLike


class Observed(NamedTuple):
    complete: Complete  # whose events are of any cause
    is_own: np.ndarray  # an event of the cause of interest
    cause: Hashable


def _unspaced(text: str) -> str:
    return "".join(text.split())


class _Exits(NamedTuple):
    """What the formulas of a model's first transitions show, if each is like Surv(time, cause == 1)."""

    outcome: NamedOutcome  # such as Surv(time, cause)
    values: dict[Hashable, Hashable]  # of the last part, by the state that it leads to


def _exits_of(model: MultiState) -> _Exits | None:
    """For fits that were joined by hand or saved in format 2, and so keep no coding."""
    outcomes = set()
    values: dict[Hashable, Hashable] = {}
    for (origin, destination), fit in model.fits.items():
        if origin != model.states[0]:
            continue
        outcome = outcome_of(model_of(fit))
        if outcome is None:
            return None
        comparison = compared_cause(outcome.text) if outcome.is_readable else None
        if comparison is None:
            return None
        values[destination] = comparison.value
        outcomes.add(outcome._replace(text=comparison.outcome))
    return _Exits(outcomes.pop(), values) if len(outcomes) == 1 else None


def _outcome_of_states(model: MultiState) -> NamedOutcome | None:
    process = process_of(model)
    if process.coding:
        return NamedOutcome(process.coding.outcome, all(fit.trusted for fit in process.models))
    exits = _exits_of(model)
    return exits and exits.outcome


def _exits_by(model: Scorable, outcome: Outcome) -> dict[Hashable, Hashable]:
    """Empty unless it is a multi-state model whose fits compare this very outcome with values."""
    exits = _exits_of(model) if isinstance(model, MultiState) else None
    return exits.values if exits and _unspaced(exits.outcome.text) == _unspaced(outcome.written) else {}


def _require_named_as_values(model: Scorable, outcome: Outcome, cause: Hashable) -> None:
    """`cause` picks both a value of the outcome and a state, so those must be one thing."""
    values = _exits_by(model, outcome)
    if not values:
        return
    state = list(values)[position_of(cause, list(values))]
    if values[state] != cause and str(values[state]) != str(cause):
        raise ValueError(
            f"The state {state!r} was fitted as the cause {values[state]!r}, so cause= cannot name both. "
            "Name the states after the values of their causes."
        )


def outcome_named_by(model: Scorable) -> NamedOutcome | None:
    if isinstance(model, MultiState):
        return _outcome_of_states(model)
    if isinstance(model, AalenJohansen):
        return NamedOutcome(coding_of(model).outcome)
    if isinstance(model, Curve):
        return outcome_in(step_curves_of(model).formula)
    return outcome_of(model_of(model)) if isinstance(model, RegressionFit) else None


def common_outcome(models: Iterable[Scorable]) -> NamedOutcome:
    """It is trusted if any model that names it is."""
    named = sorted(filter(None, map(outcome_named_by, models)), key=lambda outcome: not outcome.trusted)
    if len({_unspaced(outcome.text) for outcome in named}) != 1:
        raise ValueError("The models do not name one outcome. Give outcome=, such as 'Surv(time, event)'.")
    return named[0]


def _coding_of(model: Scorable, outcome: Outcome) -> CauseCoding | None:
    if isinstance(model, MultiState) and process_of(model).coding:
        return process_of(model).coding
    if values := _exits_by(model, outcome):
        return CauseCoding(outcome.written, outcome.parts["event"].name, tuple(values.values()), censored=None)
    if isinstance(model, AalenJohansen):
        return coding_of(model)
    return model_of(model).statistics.coding if isinstance(model, RegressionFit) else None


def _remembered_coding(models: list[Scorable], outcome: Outcome) -> CauseCoding | None:
    """That of a model which read the same column of causes, if there is one."""
    if "event" not in outcome.parts:
        return None
    codings = [coding for model in models if (coding := _coding_of(model, outcome))]
    if not codings:
        if any(isinstance(model, FineGrayFit) for model in models):
            warn(
                "This Fine–Gray model was saved without the value that means no event, so that is taken to be 0, or a "
                "category's first level. Give censored= to confirm it.",
                DataWarning,
            )
        return None
    of_column = [coding for coding in codings if coding.event == outcome.parts["event"].name]
    stated = [coding for coding in of_column if coding.censored is not None]
    values = {str(coding.censored) for coding in stated}
    if len(values) > 1:
        raise ValueError(f"The models read different values as censoring: {listed(sorted(values))}. Give censored=.")
    return (stated or of_column or codings)[0]


def _read_beside(y: Surv, frame: Frame, missing: str, options: Mapping[str, LabelColumns | None]) -> Complete:
    """The frame's columns serve the options, and are not the covariates that they would be in a fit."""
    table = table_for(y, frame)
    request = Request.of(y, tuple(table.names), missing, (), **options)
    return rows_for(replace(request, designs=[]), table, lifetimes=False)[0]


def read_observed(
    models: list[Scorable],
    frame: Frame,
    outcome: str | Surv | None,
    cause: Hashable,
    censored: Hashable,
    missing: str,
    **options: LabelColumns | None,
) -> Observed:
    if cause is None:
        cause = next((model_of(model).statistics.cause for model in models if isinstance(model, FineGrayFit)), None)
    has_states = any(isinstance(model, MultiState | AalenJohansen) for model in models)
    has_causes = has_states or cause is not None or censored is not None

    if isinstance(outcome, Surv):
        if has_causes:
            raise TypeError("A js.Surv cannot hold causes. Give the rows, and an outcome= such as 'Surv(time, cause)'.")
        complete = _read_beside(outcome, frame, missing, options)
        return Observed(complete, complete.y.event, None)

    named = common_outcome(models) if outcome is None else NamedOutcome(sides_of(outcome)[0])
    parsed = named.read(Table(frame).names)
    if not has_causes:
        complete = read(parsed, frame, missing, False, (), **options)[1]
        return Observed(complete, complete.y.event, None)

    censored = _remembered_coding(models, parsed) if censored is None else censored
    _, complete, _, causes = read_causes(parsed, frame, missing, censored, (), **options)
    if causes.levels[0] is True and cause is not None and str(cause) != "True":
        raise ValueError(
            f"{parsed.written} has no causes. For cause=, give the outcome= that has, as in 'Surv(time, cause)'."
        )
    if causes.coding.is_first_level:
        warn_of_first_level(causes.coding.censored)
    position = causes.position(cause)
    for model in models:
        _require_named_as_values(model, parsed, causes.levels[position])
    return Observed(complete, causes.codes == position, causes.levels[position])
