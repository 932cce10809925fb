"""Reads what is to be judged: outcomes, and the risks that some models give them."""

import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError, DataWarning, rows_text, warn
from jaxsurv.estimation._sandwich import is_sampled
from jaxsurv.frames._causes import read_causes
from jaxsurv.frames._formula import sides_of
from jaxsurv.frames._request import read
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._surv import Surv, as_outcome, refuse
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.cox._fine_gray import FineGrayFit
from jaxsurv.models.curves._kaplan_meier import Curve, step_curves_of
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._predictions import outcome_of
from jaxsurv.models.results._query import Question, numbers
from jaxsurv.models.results._regression_fit import RegressionFit, model_of
from jaxsurv.models.states._multistate import MultiState, process_of
from jaxsurv.processes._graph import position_of

from ._measures import Outcomes

Scorable = RegressionFit | MultiState | Curve | ArrayLike


class Trial(NamedTuple):
    outcomes: Outcomes
    times: np.ndarray
    risks: dict[Hashable, np.ndarray]  # (times, rows)


def checked_times(times: ArrayLike) -> np.ndarray:
    at = numbers(np.atleast_1d(times), "times")
    if not (at.ndim == 1 and len(at) and np.isfinite(at).all() and np.all(np.diff(at) > 0)):
        raise ValueError("times must be a list of finite times, in increasing order.")
    return at


def scorable(y: Surv) -> Surv:
    y = require_right_censored(y, "A score", "the log-likelihood of js.cross_validate")
    if y.entry is not None and y.entry.any():
        raise DataError(
            "A score cannot take delayed entry or start-stop rows. Use the log-likelihood of js.cross_validate."
        )
    return y._replace(entry=None)


def require_all_causes(model: FittedModel) -> None:
    if model.statistics.relative:
        raise ValueError("A model with a background hazard predicts net survival, which outcomes cannot judge.")


def outcome_named_by(model: Scorable) -> str | None:
    if isinstance(model, MultiState):
        start, separator, _ = outcome_of(process_of(model).models[0]).rpartition(" == ")
        return f"{start})" if separator else None
    if isinstance(model, Curve):
        return sides_of(step_curves_of(model).formula)[0].strip()
    has_formula = isinstance(model, RegressionFit) and not model_of(model).encoder.from_matrix
    return outcome_of(model_of(model)) if isinstance(model, RegressionFit) and has_formula else None


def _risks(model: Scorable, data: Frame, size: int, times: np.ndarray, cause: Hashable) -> np.ndarray:
    if isinstance(model, MultiState):
        table = model.predict(data, "incidence", times, level=None)
        causes = list(dict.fromkeys(table["state"]))
        found = table["estimate"].to_numpy().reshape(-1, len(causes), len(times))[:, position_of(cause, causes)]
    elif isinstance(model, FineGrayFit):
        if str(cause) != (own := model_of(model).statistics.cause):
            raise ValueError(f"This Fine–Gray model is of the cause {own}, and not of {cause!r}.")
        found = model.predict(data, "incidence", times, level=None)["estimate"].to_numpy()
    elif isinstance(model, RegressionFit):
        require_all_causes(model_of(model))
        hazard = model_of(model).predict(Question(data, "cumulative_hazard", times), None)["estimate"].to_numpy()
        found = -np.expm1(-hazard)
    elif isinstance(model, Curve):
        found = 1 - model.predict(data, "survival", times, level=None)["estimate"].to_numpy()
    else:
        found = np.asarray(model, float)
        if found.shape not in ((size, len(times)), (size,) if len(times) == 1 else None):
            raise DataError(f"Risks need a row an outcome and a column a time, {size, len(times)}, not {found.shape}.")
        problem = "Risks must be probabilities of failure by each time, but lie outside 0 to 1 in {rows}."
        refuse(((found < 0) | (found > 1)).reshape(size, -1).any(axis=1), problem)
        if len(times) > 1 and np.nanmean(found[:, -1]) < np.nanmean(found[:, 0]):
            warn("These risks fall with time. If they are survival probabilities, give 1 minus them.", DataWarning)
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
    if outcome is None:
        if len(known := {"".join(own.split()): own for own in map(outcome_named_by, models.values()) if own}) != 1:
            raise ValueError("The models do not name one outcome. Give outcome=, such as 'Surv(time, event)'.")
        (outcome,) = known.values()
    outcome = sides_of(outcome)[0] if isinstance(outcome, str) else outcome
    of_cause = [model_of(own).statistics.cause for own in models.values() if isinstance(own, FineGrayFit)]
    cause, options = of_cause[0] if cause is None and of_cause else cause, {"weights": weights, "cluster": cluster}
    size = len(outcome) if isinstance(outcome, Surv) else Table(frame).size
    if cause is None and censored is None and not any(isinstance(own, MultiState) for own in models.values()):
        if isinstance(outcome, Surv):  # beside which every column of a frame would be read as a covariate
            options = {name: Table(frame).column(own) if isinstance(own, str) else own for name, own in options.items()}
        complete = read(outcome, None if isinstance(outcome, Surv) else frame, missing, False, (), **options)[1]
        is_own = complete.y.event
    else:
        _, complete, _, causes = read_causes(outcome, frame, missing, censored, **options)  # type: ignore[arg-type]
        if causes.levels[0] is True:
            raise ValueError(
                f"{outcome} has no causes. For cause=, give the outcome= that has, as in 'Surv(time, cause)'."
            )
        is_own, cause = causes.codes == (position := causes.position(cause)), causes.levels[position]
    matrices = {
        f"the risks of {name}": row_labels(own)
        for name, own in models.items()
        if isinstance(own, pd.DataFrame | pd.Series)
    }
    common_labels({"the data": Table(frame).labels, "the outcome": row_labels(outcome)} | matrices)
    rows = np.arange(size) if complete.positions is None else complete.positions
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows with missing values", DataWarning)
        risks = {name: _risks(own, frame, size, at, cause)[:, rows] for name, own in models.items()}
    kept = ~np.any([np.isnan(own).any(axis=0) for own in risks.values()], axis=0)
    refuse(
        ~kept & (missing == "raise" or not kept.any()),
        "There is no prediction for {rows}, as a value is missing.",
        rows,
    )
    if not kept.all():
        warn(f"There is no prediction for {rows_text(rows[~kept])}, so no model is judged there.", DataWarning)
    weight, codes = complete.options.get("weights"), complete.codes("cluster")
    weight, codes = (
        None if weight is None else weight[kept],
        None if codes is None else np.unique(codes[kept], return_inverse=True)[1],
    )
    outcomes = Outcomes(scorable(complete.y)[kept], is_own[kept], weight, codes, is_sampled(weight, weight_type))
    return Trial(outcomes, at, {name: own[:, kept] for name, own in risks.items()})
