"""Reads the outcomes that predictions are judged by, in the way that the models read their own."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, listed, warn
from jaxsurv.frames._causes import CauseCoding, read_causes
from jaxsurv.frames._formula import sides_of
from jaxsurv.frames._request import Complete, Request, read, rows_for, table_for
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._fine_gray import FineGrayFit
from jaxsurv.models.curves._kaplan_meier import Curve, step_curves_of
from jaxsurv.models.results._outcome import NamedOutcome, outcome_in, outcome_of
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.states._aalen_johansen import AalenJohansen, coding_of
from jaxsurv.models.states._multistate import MultiState, process_of

Scorable = RegressionFit | MultiState | AalenJohansen | Curve | ArrayLike


class Observed(NamedTuple):
    complete: Complete  # whose events are of any cause
    is_own: np.ndarray  # an event of the cause of interest
    cause: Hashable


def _unspaced(text: str) -> str:
    return "".join(text.split())


def _outcome_of_states(model: MultiState) -> NamedOutcome | None:
    process = process_of(model)
    if process.coding:
        return NamedOutcome(process.coding.outcome, all(fit.trusted for fit in process.models))
    # Fits that were joined by hand, or saved in format 2, show the causes' column only as Surv(time, cause == 1).
    first = outcome_of(process.models[0])
    if first is None or " == " not in first.text:
        return None
    return first._replace(text=first.text.rpartition(" == ")[0] + ")")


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


def _coding_of(model: Scorable) -> CauseCoding | None:
    if isinstance(model, MultiState):
        return process_of(model).coding or CauseCoding("", tuple(model.states[1:]), censored=None)
    if isinstance(model, AalenJohansen):
        return coding_of(model)
    return model_of(model).statistics.coding if isinstance(model, RegressionFit) else None


def _remembered_coding(models: list[Scorable], outcome: NamedOutcome) -> CauseCoding | None:
    """In another column than the models', their causes still hold, but censoring may have another value."""
    codings = list(filter(None, map(_coding_of, models)))
    if not codings:
        if any(isinstance(model, FineGrayFit) for model in models):
            warn(
                "This Fine–Gray model was saved without the value that means no event, so that is taken to be 0, or a "
                "category's first level. Give censored= to confirm it.",
                DataWarning,
            )
        return None
    of_outcome = [coding for coding in codings if _unspaced(coding.outcome) == _unspaced(outcome.text)]
    values = {str(coding.censored) for coding in of_outcome}
    if len(values) > 1:
        raise ValueError(f"The models read different values as censoring: {listed(sorted(values))}. Give censored=.")
    return of_outcome[0] if of_outcome else codings[0]._replace(censored=None)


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

    censored = _remembered_coding(models, named) if censored is None else censored
    _, complete, _, causes = read_causes(parsed, frame, missing, censored, **options)
    if causes.levels[0] is True and cause is not None and str(cause) != "True":
        raise ValueError(
            f"{parsed.written} has no causes. For cause=, give the outcome= that has, as in 'Surv(time, cause)'."
        )
    position = causes.position(cause)
    return Observed(complete, causes.codes == position, causes.levels[position])
