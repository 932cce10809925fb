"""Reads what is to be judged: the risks that some models give, beside the outcomes."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError, DataWarning, Topic, handling, rows_text, warn
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._surv import Surv, as_outcome, refuse
from jaxsurv.models.cox._fine_gray import FineGrayFit
from jaxsurv.models.curves._kaplan_meier import Curve
from jaxsurv.models.results._query import Question, numbers
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.states._aalen_johansen import AalenJohansen, incidence_of_groups
from jaxsurv.models.states._multistate import MultiState
from jaxsurv.processes._graph import position_of

from ._outcomes import Scorable, read_observed
from ._trial import Outcomes, Trial, with_episodes_joined

_NEGLIGIBLE_RISK = 0.01


def checked_times(times: ArrayLike) -> np.ndarray:
    at = numbers(np.atleast_1d(times), "times")
    if not (at.ndim == 1 and len(at) and np.isfinite(at).all() and np.all(np.diff(at) > 0)):
        raise ValueError("times must be a list of finite times, in increasing order.")
    return at


def _given_risks(risks: ArrayLike, size: int, times: np.ndarray) -> np.ndarray:
    try:
        matrix = np.asarray(risks, float)
    except (TypeError, ValueError):
        raise TypeError(
            f"A {type(risks).__name__} cannot be judged. Give a fit, a curve, or a matrix of probabilities of failure."
        ) from None
    if matrix.shape not in ((size, len(times)), (size,) if len(times) == 1 else None):
        raise DataError(f"Risks need a row an outcome and a column a time, {size, len(times)}, not {matrix.shape}.")
    problem = "Risks must be probabilities of failure by each time, but lie outside 0 to 1 in {rows}."
    refuse(((matrix < 0) | (matrix > 1)).reshape(size, -1).any(axis=1), problem)
    if len(times) > 1 and np.nanmean(matrix[:, -1]) < np.nanmean(matrix[:, 0]):
        warn("These risks fall with time. If they are survival probabilities, give 1 minus them.", DataWarning)
    return matrix


def incidence_in(table: pd.DataFrame, times: np.ndarray, cause: Hashable) -> np.ndarray:
    """From a multi-state model's table of incidence, as (rows, times)."""
    causes = list(dict.fromkeys(table["state"]))
    return table["estimate"].to_numpy().reshape(-1, len(causes), len(times))[:, position_of(cause, causes)]


def _incidence(model: AalenJohansen | FineGrayFit, data: Frame, times: np.ndarray, cause: Hashable) -> np.ndarray:
    if isinstance(model, AalenJohansen):
        return incidence_of_groups(model, data, times, cause)
    fitted_cause = model_of(model).statistics.cause
    if str(cause) != fitted_cause:
        raise ValueError(f"This Fine–Gray model is of the cause {fitted_cause}, and not of {cause!r}.")
    return model.predict(data, "incidence", times, level=None)["estimate"].to_numpy()


def _risks(model: Scorable, data: Frame, size: int, times: np.ndarray, cause: Hashable, start: float) -> np.ndarray:
    """As (times, rows), for subjects who are event-free at the `start`."""
    given = start or None
    if isinstance(model, MultiState):
        found = incidence_in(model.predict(data, "incidence", times, given=start, level=None), times, cause)
    elif isinstance(model, AalenJohansen | FineGrayFit):
        found = _incidence(model, data, times, cause)
        if start and np.nanmean(_incidence(model, data, np.array([start]), cause)) > _NEGLIGIBLE_RISK:
            warn(
                f"These risks include failures before time {start:g}, when the first of the rows enters. The outcomes "
                "cannot show those, and this model cannot leave them out. Use js.competing_risks.",
                DataWarning,
            )
    elif isinstance(model, RegressionFit):
        model_of(model).require(Trait.SCORES)
        table = model_of(model).predict(Question(data, "cumulative_hazard", times, given=given), None)
        found = -np.expm1(-table["estimate"].to_numpy())
    elif isinstance(model, Curve):
        found = 1 - model.predict(data, "survival", times, given, level=None)["estimate"].to_numpy()
    else:
        found = _given_risks(model, size, times)
    return np.broadcast_to(found.reshape(-1, len(times)), (size, len(times))).T


def read_trial(
    models: Mapping[Hashable, Scorable],
    data: Frame | Surv,
    times: ArrayLike,
    outcome: str | Surv | None,
    cause: Hashable,
    censored: Hashable,
    weights: NumberColumn | None,
    weight_type: str | None,
    cluster: LabelColumns | None,
    missing: str,
) -> Trial:
    at, given = checked_times(times), as_outcome(data)
    frame: Frame = {} if isinstance(data, Surv) or given is not None else collected(data)
    outcome = next((own for own in (given, as_outcome(outcome)) if own is not None), outcome)
    size = len(outcome) if isinstance(outcome, Surv) else Table(frame).size
    complete, is_own, cause = read_observed(
        list(models.values()), frame, outcome, cause, censored, missing, weights=weights, cluster=cluster
    )
    matrices = {
        f"the risks of {name}": row_labels(own)
        for name, own in models.items()
        if isinstance(own, pd.DataFrame | pd.Series)
    }
    common_labels({"the data": Table(frame).labels, "the outcome": row_labels(outcome)} | matrices)
    rows = np.arange(size) if complete.positions is None else complete.positions
    units = complete.units(weight_type)
    outcomes = Outcomes.of(complete.y, is_own, units)

    def risks_from(start: float) -> dict[Hashable, np.ndarray]:
        with handling(Topic.INCOMPLETE_NEW_ROWS):
            return {name: _risks(model, frame, size, at, cause, start)[:, rows] for name, model in models.items()}

    outcomes.require_entry_before(at)
    risks = risks_from(outcomes.start)
    kept = ~np.any([np.isnan(own).any(axis=0) for own in risks.values()], axis=0)
    refuse(
        ~kept & (missing == "raise" or not kept.any()),
        "There is no prediction for {rows}, as a value is missing.",
        rows,
    )
    if not kept.all():
        warn(f"There is no prediction for {rows_text(rows[~kept])}, so no model is judged there.", DataWarning)
    judged = outcomes.take(np.flatnonzero(kept))
    if judged.start != outcomes.start:  # the earliest row was left out
        judged.require_entry_before(at)
        risks = risks_from(judged.start)
    return with_episodes_joined(Trial(judged, at, {name: own[:, kept] for name, own in risks.items()}))
