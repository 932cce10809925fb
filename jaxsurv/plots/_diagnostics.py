"""Plots that test a model: probability paper, Cox–Snell residuals and Schoenfeld residuals."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy.special import logit, ndtri

from jaxsurv.distributions.families._royston_parmar import spline_basis
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.inference._intervals import critical_value
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.curves._kaplan_meier import Curve, nelson_aalen
from jaxsurv.models.curves._turnbull import IntervalCurves, Turnbull, turnbull
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._coefficients import find_label
from jaxsurv.models.results._regression_fit import model_of

from . import _style
from ._curves import Estimate, draw_steps, estimate_of
from ._observed import nonparametric
from ._traces import label_condition, predicted, times_reached, traces_of

_PAPERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "weibull": lambda p: np.log(-np.log1p(-p)),
    "lognormal": ndtri,
    "loglogistic": logit,
}
_PERCENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9])


def _plotting_positions(curve: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each step of the estimate, as Meeker and Escobar advise; for intervals, its end."""
    if isinstance(curve, IntervalCurves):
        _, stop, _, survival = curve.masses[0]
        return stop[:-1], 1 - survival[:-1]
    (steps,) = curve.steps
    survival = np.exp(-np.cumsum(np.r_[0, steps.hazard]))
    failed = (steps.events > 0) & (steps.time > 0) & (survival[:-1] > 0)
    return steps.time[failed], 1 - (survival[:-1] + survival[1:])[failed] / 2


def probability(
    fit: Fit | CoxFit,
    *,
    paper: str | None = None,
    new: Frame | None = None,
    by: LabelColumns | None = None,
    level: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the observed and the fitted fraction failed on probability paper.

    A family is a straight line on its own paper. With delayed entry both are given survival to the first entry,
    which bends the line.

    Args:
        fit: A fit that still has its rows.
        paper: 'weibull', 'lognormal' or 'loglogistic'. By default it is the family's own, or else Weibull's.
        new: Rows of covariates, such as the conditions of use in an accelerated test. Each adds a dashed line, and
            the time axis grows to hold it.
        by: A column whose groups are drawn apart. By default groups are chosen as in `fitted`.
        level: The confidence level of the bands, or None for no bands.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    model = model_of(fit)
    paper = paper or (model.statistics.family if model.statistics.family in _PAPERS else "weibull")
    if paper not in _PAPERS:
        raise ValueError(f"paper must be one of {', '.join(_PAPERS)}; got {paper!r}")
    traces = traces_of(model, "survival", None, by)
    estimates = [nonparametric(model, slice(None) if trace.members is None else trace.members) for trace in traces]
    if None in estimates:
        raise ValueError("These outcomes have no nonparametric estimate to put on probability paper.")
    points, scale = [_plotting_positions(curve) for curve in estimates if curve], _PAPERS[paper]
    seen, failed = np.concatenate(points, axis=1)
    uses = [] if new is None else traces_of(model, "survival", new, None)
    seen = np.concatenate([seen, *(times_reached(model, use.rows, [failed.min(), failed.max()]) for use in uses)])
    times, ax = np.geomspace(seen.min() / 1.5, seen.max() * 1.5, 128), _style.axes(ax, (6.4, 4.8))

    def draw_fit(rows: pd.DataFrame, style: _style.LineStyle) -> Artist:
        table = predicted(model, rows, "survival", times, level)
        with np.errstate(divide="ignore"):
            height = {name: scale(1 - table[name].to_numpy()) for name in table.filter(["estimate", "lower", "upper"])}
        if "lower" in height:
            _style.band(ax, times, height["upper"], height["lower"], style["color"])
        return ax.plot(times, height["estimate"], **style | {"linewidth": 1.3})[0]

    lines: list[Artist | tuple[Artist, ...]] = []
    for k, (trace, (time, fraction)) in enumerate(zip(traces, points, strict=True)):
        style, shown = _style.line_style(k), _style.thinned(len(time), 600)
        line = draw_fit(trace.rows, style)
        dots = ax.plot(time[shown], scale(fraction[shown]), "osD^v<>"[k % 7], color=style["color"], markersize=4)[0]
        lines.append((line, dots))
    lines += [draw_fit(use.rows, _style.line_style(k) | {"linestyle": "--"}) for k, use in enumerate(uses, len(traces))]
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if times[-1] < 1e3 * times[0] else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_yticks(scale(_PERCENTS / 100), [f"{percent:g}" for percent in _PERCENTS])
    ax.set(xlim=times[[0, -1]], ylim=(scale(failed.min()) - 0.4, scale(failed.max()) + 0.4), xlabel="Time")
    ax.set_ylabel(f"Percent failed ({paper.capitalize()} scale)")
    label_condition(ax, model)
    _style.legend(ax, lines, [*(trace.label for trace in traces), *(f"{use.label}, predicted" for use in uses)])
    return ax


def cox_snell(fit: Fit | CoxFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of the Cox–Snell residuals. Under a good model it follows the diagonal.

    Args:
        fit: A fit that still has its rows.
        level: The confidence level of the band.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    model = model_of(fit)
    y = model.cumulative_hazard_outcome()
    curve: Curve | Turnbull
    if y.upper is None:
        rows = model.sample
        curve = nelson_aalen(
            y, weights=rows.units.weight, weight_type=rows.units.weight_type, cluster=rows.units.cluster, level=level
        )
    else:
        curve = turnbull(y, weights=model.sample.units.weight)
    ax = _style.axes(ax, (4.8, 4.6))
    line = draw_steps(ax, estimate_of(curve), 0, "cumulative_hazard", _style.line_style(0), band=True)
    top = 1.05 * float(np.nanmax(np.asarray(line.get_xdata(), float)))
    diagonal = ax.plot([0, top], [0, top], color=_style.GREY, linewidth=1, linestyle="--")[0]
    ax.set(
        xlim=(0, top), ylim=(0, 1.25 * top), xlabel="Cox–Snell residual", ylabel="Cumulative hazard of the residuals"
    )
    _style.legend(ax, [line, diagonal], ["observed", "a perfect fit"], loc="upper left")
    return ax


def schoenfeld(fit: CoxFit, term: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a Cox term's scaled Schoenfeld residuals with a spline through them, which estimates its effect over time.

    Under proportional hazards the spline is flat, at the fitted coefficient.

    Args:
        fit: A Cox fit that still has its rows.
        term: The term to draw; by default, the first.
        level: The confidence level of the band.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(fit, CoxFit) or not len(fit.coef):
        raise ValueError("schoenfeld needs a Cox fit with covariates.")
    position = 0 if term is None else find_label(term, model_of(fit).coefficients.labels)
    residuals = pd.DataFrame(fit.residuals("scaled_schoenfeld")).iloc[:, position].sort_index()
    time, values = residuals.index.to_numpy(), residuals.to_numpy()
    # Events are spread evenly along the spline's axis, so it bends where there are data.
    distinct, counts = np.unique(time, return_counts=True)
    rank = (np.cumsum(counts) - counts / 2) / len(time)
    knots = tuple(np.linspace(0, 1, int(np.clip(len(distinct) // 5, 2, 4))))
    basis = np.column_stack([np.ones(len(rank)), rank, *spline_basis(rank, knots)[0]])
    inverse = np.linalg.pinv((basis.T * counts) @ basis)
    smooth = basis @ inverse @ (basis.T @ np.add.reduceat(values, np.cumsum(counts) - counts))
    half = (
        critical_value(level) * fit.se.iloc[position] * np.sqrt(len(time) * np.sum((basis @ inverse) * basis, axis=1))
    )

    ax, dots, shown = _style.axes(ax), _style.thinned(len(time)), _style.thinned(len(distinct))
    size = 4.5 if len(dots) < 150 else 2.5
    ax.plot(time[dots], values[dots], "o", color=_style.GREY, markersize=size, alpha=0.5, markeredgewidth=0)
    _style.band(ax, distinct[shown], (smooth - half)[shown], (smooth + half)[shown], _style.COLOURS[0])
    lines = [
        ax.plot(distinct[shown], smooth[shown], **_style.line_style(0))[0],
        ax.axhline(fit.coef.iloc[position], color=_style.COLOURS[1], linestyle="--"),
    ]
    ax.set(xlabel="Time", ylabel=_style.plain(f"Log hazard ratio of {fit.coef.index[position][1]}"))
    _style.legend(ax, lines, ["smoothed residuals", "fitted constant"])
    return ax
