"""Fitted curves over the nonparametric estimate."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._table import Table
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.curves._grouped import group_names
from jaxsurv.models.results._query import AT_TIMES, check_quantity

from . import _style
from ._observed import covariates, draw_observed, time_span

_MOST_PATTERNS, _ROWS_AVERAGED = 6, 1000


class Trace(NamedTuple):
    label: str
    rows: pd.DataFrame  # one row to predict for, or several to average over
    members: Any  # the fitted rows whose nonparametric estimate goes with it, if any


def _is_stepped(fit: Any) -> bool:
    return isinstance(fit, CoxFit) or not fit._model.parametrisation.family._continuous


def _times(fit: Any, rows: pd.DataFrame) -> np.ndarray:
    if fit._kept is not None:
        start, stop = time_span(fit)
    elif isinstance(fit, CoxFit):
        start, stop = 0.0, fit._baseline.last_time.max()
    else:
        late = fit.predict(rows, "quantile", p=[0.2, 0.5, 0.9], level=None)["estimate"]
        start, stop = 0.0, late[np.isfinite(late)].max() if np.isfinite(late).any() else 1.0
    if isinstance(fit, CoxFit):
        steps = np.unique(fit._baseline.time)
        return np.unique(np.r_[start, steps[_style.thinned(len(steps), 600)], stop])
    if _is_stepped(fit):
        return np.unique(np.r_[start, fit._model.parametrisation.family.times, stop])
    return start + (stop - start) * np.linspace(0.02, 1, 256) ** 1.5


def _cohort(fit: Any, frame: pd.DataFrame, members: np.ndarray) -> pd.DataFrame:
    """Rows that stand, unweighted, for some of the fitted ones."""
    weight = fit._training.weights[members]
    if len(members) > _ROWS_AVERAGED or np.ptp(weight):
        members = members[
            np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(_ROWS_AVERAGED) + 0.5) / _ROWS_AVERAGED)
        ]
    return frame.iloc[members]


def _typical(frame: pd.DataFrame) -> pd.DataFrame:
    middle = lambda c: c.sort_values().iloc[[len(c) // 2]] if c.dtype.kind in "fiumM" else c.mode().iloc[:1]
    return pd.DataFrame({name: middle(column).reset_index(drop=True) for name, column in frame.items()})


def _traces(fit: Any, quantity: str, new: Any, by: Any) -> list[Trace]:
    if new is not None:
        table = Table(new)
        used = [
            name
            for name in table.names
            if name in (*fit._model.encoder.columns, *getattr(fit._model, "strata_columns", ()))
        ]
        frame = pd.DataFrame({name: table.column(name) for name in used}, range(table.size))
        if len(frame) > 28:
            raise ValueError(
                f"new has {len(frame):,} rows, and each would be a curve. Give a few, or leave it out for their mean."
            )
        varying = frame.loc[:, frame.nunique() > 1] if len(frame) > 1 else frame
        return [Trace(name, frame.iloc[[k]], None) for k, name in enumerate(group_names(varying))]
    frame = covariates(fit)
    if not len(frame.columns) and by is None:
        return [Trace("fitted", frame.iloc[:1], slice(None))]
    if (
        by is None
        and (frame.nunique() <= _MOST_PATTERNS).all()
        and len((found := label_codes(frame))[1]) <= _MOST_PATTERNS
    ):
        return [Trace(name, found[1].iloc[[k]], found[0] == k) for k, name in enumerate(group_names(found[1]))]
    codes, labels = (np.zeros(len(frame), int), None) if by is None else label_codes(fit._training.labels(by, "by"))
    groups = [np.flatnonzero(codes == k) for k in range(codes.max() + 1)]
    if isinstance(fit, CoxFit) or quantity not in ("survival", "hazard", "cumulative_hazard"):
        names = (
            ["at median covariates"]
            if labels is None
            else [f"{name}, at median covariates" for name in group_names(labels)]
        )
        return [Trace(name, _typical(frame.iloc[own]), None) for name, own in zip(names, groups, strict=True)]
    names = ["fitted, mean over rows"] if labels is None else group_names(labels)
    return [Trace(name, _cohort(fit, frame, own), own) for name, own in zip(names, groups, strict=True)]


def _first_entry(fit: Any) -> float:
    return max(time_span(fit)[0], 0) if fit._kept is not None else 0.0


def _label_condition(ax: Any, fit: Any) -> None:
    if start := _first_entry(fit):
        ax.set_ylabel(f"{ax.get_ylabel()},\ngiven survival to {start:.4g}")


def _curve(fit: Any, rows: pd.DataFrame, quantity: str, times: np.ndarray, level: float | None) -> pd.DataFrame:
    start = _first_entry(fit)
    if len(rows) == 1:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some times lie beyond", DataWarning)
            return fit.predict(rows, quantity, times, given=start or None, level=level)
    table = fit.standardise(
        rows, "hazard" if quantity == "hazard" else "survival", times, level=None if start else level
    )
    if start and quantity != "hazard":
        table["estimate"] /= fit.standardise(rows, "survival", [start], level=None)["estimate"].iloc[0]
    if quantity == "cumulative_hazard":
        with np.errstate(divide="ignore"):
            table = table.drop(columns=["time", "se"], errors="ignore")
            return -np.log(table.rename(columns={"lower": "upper", "upper": "lower"}))
    return table


def _draw(ax: Any, fit: Any, table: pd.DataFrame, times: np.ndarray, quantity: str, style: dict[str, Any]) -> Any:
    stepped = _is_stepped(fit) and quantity in ("survival", "cumulative_hazard")
    if "lower" in table:
        _style.band(ax, times, table["lower"], table["upper"], style["color"], step="post" if stepped else None)
    return ax.plot(times, table["estimate"], drawstyle="steps-post" if stepped else "default", **style)[0]


def _finish(ax: Any, fit: Any, quantity: str, times: np.ndarray, tables: list[pd.DataFrame]) -> Any:
    _style.label_axes(ax, quantity)
    if quantity not in ("hazard", "mean_residual_life"):
        _label_condition(ax, fit)
    ax.set_xlim(0 if 0 <= times[0] < 0.01 * times[-1] else times[0], times[-1])
    if quantity != "survival":
        heights = [np.fmin(t.get("upper", t["estimate"]), 2 * t["estimate"]).to_numpy() for t in tables]
        _style.fit_height(ax, heights + [patch.get_data().values for patch in ax.patches if hasattr(patch, "get_data")])
    if not any(np.isfinite(table["estimate"]).any() for table in tables):
        ax.text(0.5, 0.5, "infinite at every time", ha="center", transform=ax.transAxes)
    return ax


def fitted(
    fit: Any,
    quantity: str = "survival",
    new: Any = None,
    *,
    by: Any = None,
    times: Any = None,
    level: float | None = 0.95,
    ax: Any = None,
) -> Any:
    """Draw a fit's 'survival', 'hazard', 'cumulative_hazard', 'mean_residual_life' or other curve, with bands.

    With `new`, there is a curve for each of its rows. Otherwise there is one for each pattern of covariates if they
    are few, or else the mean over the fitted rows, within groups of the column `by`. The nonparametric estimate
    of the same rows lies beneath, where one exists. With delayed entry, curves are given survival to the first entry.
    """
    check_quantity(quantity, AT_TIMES)
    traces = _traces(fit, quantity, new, by)
    times = _times(fit, pd.concat([trace.rows for trace in traces])) if times is None else np.asarray(times, float)
    tables = [_curve(fit, trace.rows, quantity, times, level) for trace in traces]
    ax, entries, observed = _style.axes(ax), [], None
    for k, (trace, table) in enumerate(zip(traces, tables, strict=True)):
        style = _style.line_style(k)
        if trace.members is not None:
            observed = (
                draw_observed(ax, fit, trace.members, quantity, style["color"] if len(traces) > 1 else _style.GREY)
                or observed
            )
        entries.append((_draw(ax, fit, table, times, quantity, style), trace.label))
    if traces[0].members is None and (observed := draw_observed(ax, fit, slice(None), quantity, _style.GREY)):
        observed = observed[0], f"{observed[1]}, all rows"
    if observed:
        entries.append((ax.plot([], [], color=_style.GREY, linewidth=0.9)[0], observed[1]))
    _style.legend(ax, *zip(*entries, strict=True))
    return _finish(ax, fit, quantity, times, tables)


def families(
    fits: Sequence[Any] | Mapping[str, Any], quantity: str = "survival", *, times: Any = None, ax: Any = None
) -> Any:
    """Draw several parametric fits of one data set over its nonparametric estimate, best AIC first.

    `quantity` is 'survival', 'hazard' or 'cumulative_hazard', averaged over the fitted rows.
    Later `times` show how the families differ in extrapolation.
    """
    check_quantity(quantity, ("survival", "hazard", "cumulative_hazard"))
    named = sorted(
        fits.items() if isinstance(fits, Mapping) else [(fit._facts.family, fit) for fit in fits],
        key=lambda pair: pair[1].aic,
    )
    if not named or any(isinstance(fit, CoxFit) for _, fit in named):
        raise ValueError("families draws one or more fits from js.fit.")
    first, ax, entries, tables = named[0][1], _style.axes(ax), [], []
    times = _times(first, pd.DataFrame()) if times is None else np.asarray(times, float)
    for k, (name, fit) in enumerate(named):
        frame = covariates(fit)
        rows = _cohort(fit, frame, np.arange(len(frame))) if len(frame.columns) else frame.iloc[:1]
        tables.append(_curve(fit, rows, quantity, times, None))
        entries.append(
            (
                _draw(ax, fit, tables[-1], times, quantity, _style.line_style(k, dashed=True)),
                f"{name} (AIC {fit.aic:.1f})",
            )
        )
    observed = draw_observed(ax, first, slice(None), quantity, _style.GREY)
    _style.legend(ax, *zip(*entries, *filter(None, [observed]), strict=True))
    return _finish(ax, first, quantity, times, tables)
