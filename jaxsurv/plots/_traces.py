"""Which rows a plot of a fit draws, at which times, and what the fit predicts for them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxsurv._errors import Topic, handling
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.models.curves._grouped import group_names
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._predictions import predicted as prediction_table
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._standardisation import CohortQuestion

from . import _style
from ._observed import Members, covariates, time_span

_MOST_PATTERNS, _ROWS_AVERAGED = 6, 1000


class Trace(NamedTuple):
    label: str
    rows: pd.DataFrame  # one row to predict for, or several to average over
    members: Members | None  # the fitted rows whose nonparametric estimate goes with it, if any


def _quietly(model: FittedModel, question: Question, level: float | None) -> pd.DataFrame:
    """Without the warnings about what the plot itself shows."""
    with handling(Topic.BEYOND_FOLLOW_UP, Topic.INFINITE_PREDICTION):
        return prediction_table(model, question, level)


def time_grid(model: FittedModel, rows: pd.DataFrame) -> np.ndarray:
    if model.kept_sample is not None:
        start, stop = time_span(model)
    elif (last := model.last_time()) is not None:
        start, stop = 0.0, last
    else:
        late = _quietly(model, Question(rows, "quantile", p=[0.2, 0.5, 0.9]), None)["estimate"].to_numpy()
        start, stop = 0.0, late[np.isfinite(late)].max() if np.isfinite(late).any() else 1.0
    if (steps := model.step_times()) is not None:
        return np.unique(np.r_[start, steps[_style.thinned(len(steps), 600)], stop])
    return start + (stop - start) * np.linspace(0.02, 1, 256) ** 1.5


def stand_ins(model: FittedModel, frame: pd.DataFrame, members: np.ndarray) -> pd.DataFrame:
    """Rows that stand, unweighted, for some of the fitted ones."""
    weight = model.sample.weights[members]
    if len(members) > _ROWS_AVERAGED or np.ptp(weight):
        members = members[
            np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED)
        ]
    return frame.iloc[members]


def typical(frame: pd.DataFrame) -> pd.DataFrame:
    middle = lambda c: c.sort_values().iloc[[len(c) // 2]] if c.dtype.kind in "fiumM" else c.mode().iloc[:1]
    return pd.DataFrame({name: middle(column).reset_index(drop=True) for name, column in frame.items()})


def labelled_rows(new: Frame, columns: list[str]) -> tuple[pd.DataFrame, list[str]]:
    table = Table(new)
    frame = pd.DataFrame({name: table.column(name) for name in table.names if name in columns}, range(table.size))
    if len(frame) > 28:
        raise ValueError(f"new has {len(frame):,} rows, and each would be a curve. Give a few, or leave it out.")
    return frame, group_names(frame.loc[:, frame.nunique() > 1] if len(frame) > 1 else frame)


def traces_of(
    model: FittedModel, quantity: str, new: Frame | None, by: LabelColumns | None, patterns: bool = True
) -> list[Trace]:
    """With `patterns`, a few distinct rows of covariates each get a trace in place of their mean."""
    if new is not None:
        frame, names = labelled_rows(new, model.columns)
        return [Trace(name, frame.iloc[[k]], None) for k, name in enumerate(names)]
    frame = covariates(model)
    if not len(frame.columns) and by is None:
        return [Trace("fitted", frame.iloc[:1], slice(None))]
    if (
        patterns
        and by is None
        and (frame.nunique() <= _MOST_PATTERNS).all()
        and len((found := label_codes(frame))[1]) <= _MOST_PATTERNS
    ):
        return [Trace(name, found[1].iloc[[k]], found[0] == k) for k, name in enumerate(group_names(found[1]))]
    codes, labels = (np.zeros(len(frame), int), None) if by is None else label_codes(model.sample.labels(by, "by"))
    groups = [np.flatnonzero(codes == k) for k in range(codes.max() + 1)]
    if not model.standardises or quantity not in ("survival", "hazard", "cumulative_hazard"):
        names = (
            ["at median covariates"]
            if labels is None
            else [f"{name}, at median covariates" for name in group_names(labels)]
        )
        return [Trace(name, typical(frame.iloc[own]), None) for name, own in zip(names, groups, strict=True)]
    names = ["fitted, mean over rows"] if labels is None else group_names(labels)
    return [Trace(name, stand_ins(model, frame, own), own) for name, own in zip(names, groups, strict=True)]


def _first_entry(model: FittedModel) -> float:
    return max(time_span(model)[0], 0) if model.kept_sample is not None else 0.0


def times_reached(model: FittedModel, rows: pd.DataFrame, fractions: list[float]) -> np.ndarray:
    """When these fractions of each row have failed, where that is ever."""
    question = Question(rows, "quantile", p=fractions, given=_first_entry(model) or None)
    times = model.predict(question, None)["estimate"].to_numpy()
    return times[np.isfinite(times) & (times > 0)]


def label_condition(ax: Axes, model: FittedModel) -> None:
    if start := _first_entry(model):
        ax.set_ylabel(f"{ax.get_ylabel()},\ngiven survival to {start:.4g}")


def predicted(
    model: FittedModel, rows: pd.DataFrame, quantity: str, times: np.ndarray, level: float | None
) -> pd.DataFrame:
    start = _first_entry(model)
    if len(rows) == 1:
        return _quietly(model, Question(rows, quantity, times, given=start or None), level)
    mean = lambda name, at, level: model.cohort_curves(CohortQuestion(rows, name, at)).table(level)
    table = mean("hazard" if quantity == "hazard" else "survival", times, None if start else level)
    if start and quantity != "hazard":
        table["estimate"] /= mean("survival", [start], None)["estimate"].iloc[0]
    if quantity == "cumulative_hazard":
        with np.errstate(divide="ignore"):
            table = table.drop(columns=["time", "se"], errors="ignore")
            return -table.rename(columns={"lower": "upper", "upper": "lower"}).apply(np.log)
    return table
