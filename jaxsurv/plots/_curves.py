"""Kaplan–Meier, Nelson–Aalen and Turnbull curves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.text import Annotation

from jaxsurv.inference._intervals import critical_value
from jaxsurv.models.curves._grouped import group_names
from jaxsurv.models.curves._kaplan_meier import Curve, step_curves_of
from jaxsurv.models.curves._product_limit import curve_columns
from jaxsurv.models.curves._step_curves import StepCurves
from jaxsurv.models.curves._turnbull import IntervalCurves, Masses, Turnbull, interval_curves_of
from jaxsurv.models.results._report import count

from . import _style

_MOST_GROUPS_IN_TABLE, _MOST_CENSOR_MARKS = 8, 500


Estimate = StepCurves | IntervalCurves


def estimate_of(curve: Curve | Turnbull) -> Estimate:
    return interval_curves_of(curve) if isinstance(curve, Turnbull) else step_curves_of(curve)


def _draw_masses(ax: Axes, masses: Masses, quantity: str, style: _style.LineStyle, band: bool) -> Line2D:
    start, stop, mass, survival = masses
    scale = (lambda s: s) if quantity == "survival" else (lambda s: -np.log(np.where(s > 1e-12, s, np.nan)))
    bounded = np.isfinite(stop)
    x = np.r_[0, np.column_stack([start, np.where(bounded, stop, np.nan)]).ravel()]
    for k in np.flatnonzero(bounded & (stop > start) & band):
        after, before = scale(survival[k] + np.array([0, mass[k]]))
        _style.band(ax, (start[k], stop[k]), after, before, style["color"])
    return ax.plot(x, scale(np.r_[1, np.column_stack([survival + mass, survival]).ravel()]), **style)[0]


def draw_steps(
    ax: Axes,
    curve: Estimate,
    group: int,
    quantity: str,
    style: _style.LineStyle,
    band: bool = False,
    marks: bool = False,
) -> Line2D:
    """One group's curve."""
    if isinstance(curve, IntervalCurves):
        return _draw_masses(ax, curve.masses[group], quantity, style, band)
    steps, z = curve.steps[group], critical_value(curve.level)
    cumulative, variance = (np.cumsum(np.r_[0, values]) for values in (steps.hazard, steps.variance))
    estimate, _, lower, upper = curve_columns(cumulative, variance, quantity, curve.conf_type, z)
    time, shown = np.r_[curve.start, steps.time], _style.thinned(len(estimate))
    if band:
        # The limits are undefined once survival is 0; the last band still runs up to that time.
        held = lambda limit: np.where(np.isnan(limit), np.roll(limit, 1), limit)[shown]
        _style.band(ax, time[shown], held(lower), held(upper), style["color"], stepped=True)
    if marks and np.count_nonzero(censored := np.r_[False, steps.censored > 0]) <= _MOST_CENSOR_MARKS:
        ax.plot(time[censored], estimate[censored], "|", color=style["color"], markersize=7, markeredgewidth=1)
    return ax.step(time[shown], estimate[shown], where="post", **style)[0]


def _at_risk_table(ax: Axes, curve: StepCurves, names: list[str]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)

    def write(text: str, x: float, line: int, coordinates: str | tuple[str, str], shift: float = 0) -> Annotation:
        offset = (shift, -42 - 13 * line)
        return ax.annotate(
            text, (x, 0), offset, coordinates, "offset points", va="top", fontsize="small", annotation_clip=False
        )

    rows = [[count(value) for value in curve.at_risk(group, ticks)] for group in range(len(names))]
    margin = -10 - 2.8 * max((len(row[0]) for row in rows if row), default=0)
    write("At risk", 0, 0, "axes fraction", margin).set(ha="right", fontweight="bold")
    for group, (name, row) in enumerate(zip(names, rows, strict=True)):
        line, colour = group + (len(names) > 1), _style.line_style(group)["color"]
        if len(names) > 1:
            write(_style.plain(name), 0, line, "axes fraction", margin).set(ha="right", color=colour)
        for tick, text in zip(ticks, row, strict=True):
            write(text, tick, line, ("data", "axes fraction")).set(ha="center")


def curves(
    curve: Curve | Turnbull,
    *,
    ax: Axes | None = None,
    bands: bool = True,
    censor_marks: bool = True,
    at_risk: bool | None = None,
) -> Axes:
    """Draw a nonparametric estimate, with a curve for each group.

    Args:
        curve: The result of `kaplan_meier`, `nelson_aalen` or `turnbull`.
        bands: Whether to shade the confidence limits or, for Turnbull's estimate, where it is not determined.
        censor_marks: Whether to mark censoring times. A curve with more than 500 of them gets no marks.
        at_risk: Whether to add a table of the numbers at risk. By default there is one for up to eight groups.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    estimate = estimate_of(curve)
    names, steps = group_names(estimate.labels), estimate if isinstance(estimate, StepCurves) else None
    quantity = steps.quantity if steps else "survival"
    table = steps is not None and (len(names) <= _MOST_GROUPS_IN_TABLE if at_risk is None else at_risk)
    ax = _style.axes(ax, (6.4, 4.2 + table * 0.2 * (len(names) + 1)))
    lines = [
        draw_steps(ax, estimate, k, quantity, _style.line_style(k), bands, censor_marks) for k in range(len(names))
    ]
    _style.label_axes(ax, quantity)
    ax.set_xlim(left=steps.start if steps else 0)
    ax.set_ylim(bottom=0)
    if len(names) > 1:
        _style.legend(ax, lines, names, columns=1 + len(names) // 10)
    if steps and table:
        values = [", ".join(map(str, row)) for row in steps.labels.astype(object).to_numpy()]
        _at_risk_table(ax, steps, [value if len(value) <= 20 else value[:19] + "…" for value in values])
    return ax
