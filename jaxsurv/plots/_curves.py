"""Kaplan–Meier, Nelson–Aalen and Turnbull curves."""

from typing import Any

import numpy as np

from jaxsurv.models.curves._grouped import group_names
from jaxsurv.models.curves._product_limit import curve_columns
from jaxsurv.models.curves._turnbull import Turnbull
from jaxsurv.models.results._intervals import critical_value
from jaxsurv.models.results._report import count

from . import _style

_MOST_GROUPS_IN_TABLE, _MOST_CENSOR_MARKS = 8, 500


def draw_steps(
    ax: Any, curve: Any, group: int, quantity: str, style: dict[str, Any], band: bool = False, marks: bool = False
) -> Any:
    """One group's curve. Returns its line."""
    if isinstance(curve, Turnbull):
        start, stop, mass, survival = curve._parts[group]
        scale = (lambda s: s) if quantity == "survival" else (lambda s: -np.log(np.where(s > 1e-12, s, np.nan)))
        bounded = np.isfinite(stop)
        x = np.r_[0, np.column_stack([start, np.where(bounded, stop, np.nan)]).ravel()]
        for k in np.flatnonzero(bounded & (stop > start) & band):
            after, before = scale(survival[k] + np.array([0, mass[k]]))
            _style.band(ax, (start[k], stop[k]), after, before, style["color"])
        return ax.plot(x, scale(np.r_[1, np.column_stack([survival + mass, survival]).ravel()]), **style)[0]
    steps, z = curve._steps[group], critical_value(curve._level)
    cumulative, variance = (np.cumsum(np.r_[0, values]) for values in (steps.hazard, steps.variance))
    estimate, _, lower, upper = curve_columns(cumulative, variance, quantity, curve._conf_type, z)
    time, shown = np.r_[curve._start, steps.time], _style.thinned(len(estimate))
    if band:
        # The limits are undefined once survival is 0; the last band still runs up to that time.
        held = lambda limit: np.where(np.isnan(limit), np.roll(limit, 1), limit)[shown]
        _style.band(ax, time[shown], held(lower), held(upper), style["color"], step="post")
    if marks and np.count_nonzero(censored := np.r_[False, steps.censored > 0]) <= _MOST_CENSOR_MARKS:
        ax.plot(time[censored], estimate[censored], "|", color=style["color"], markersize=7, markeredgewidth=1)
    return ax.step(time[shown], estimate[shown], where="post", **style)[0]


def _at_risk_table(ax: Any, curve: Any, names: list[str]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, x: float, line: int, coordinates: Any, shift: float = 0, **style: Any) -> None:
        offset = (shift, -42 - 13 * line)
        ax.annotate(
            text,
            (x, 0),
            offset,
            coordinates,
            "offset points",
            va="top",
            fontsize="small",
            annotation_clip=False,
            **style,
        )

    rows = [[count(value) for value in curve._at_risk(group, ticks)] for group in range(len(names))]
    margin = -10 - 2.8 * max((len(row[0]) for row in rows if row), default=0)
    write("At risk", 0, 0, "axes fraction", margin, ha="right", fontweight="bold")
    for group, (name, row) in enumerate(zip(names, rows, strict=True)):
        line, colour = group + (len(names) > 1), _style.line_style(group)["color"]
        if len(names) > 1:
            write(_style.plain(name), 0, line, "axes fraction", margin, ha="right", color=colour)
        for tick, text in zip(ticks, row, strict=True):
            write(text, tick, line, ("data", "axes fraction"), ha="center")


def curves(
    curve: Any, *, ax: Any = None, bands: bool = True, censor_marks: bool = True, at_risk: bool | None = None
) -> Any:
    """Draw the result of `kaplan_meier`, `nelson_aalen` or `turnbull`.

    The table of numbers at risk is drawn for up to eight groups unless `at_risk` says otherwise.
    A curve with more than 500 censoring times gets no marks.
    """
    names, quantity = group_names(curve._labels), getattr(curve, "_quantity", "survival")
    table = not isinstance(curve, Turnbull) and (len(names) <= _MOST_GROUPS_IN_TABLE if at_risk is None else at_risk)
    ax = _style.axes(ax, (6.4, 4.2 + table * 0.2 * (len(names) + 1)))
    lines = [draw_steps(ax, curve, k, quantity, _style.line_style(k), bands, censor_marks) for k in range(len(names))]
    _style.label_axes(ax, quantity)
    ax.set_xlim(left=getattr(curve, "_start", 0))
    ax.set_ylim(bottom=0)
    if len(names) > 1:
        _style.legend(ax, lines, names, ncols=1 + len(names) // 10)
    if table:
        values = [", ".join(map(str, row)) for row in curve._labels.astype(object).to_numpy()]
        _at_risk_table(ax, curve, [value if len(value) <= 20 else value[:19] + "…" for value in values])
    return ax
