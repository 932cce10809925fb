"""Fitted curves over the nonparametric estimate."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._compare import fits_of
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._query import AT_TIMES, check_quantity, numbers
from jaxsurv.models.results._regression_fit import model_of

from . import _style
from ._observed import draw_observed
from ._traces import label_condition, predicted, time_grid, traces_of


def _draw(
    ax: Axes, model: FittedModel, table: pd.DataFrame, times: np.ndarray, quantity: str, style: _style.LineStyle
) -> Line2D:
    stepped = model.step_times() is not None and quantity in ("survival", "cumulative_hazard")
    if "lower" in table:
        _style.band(ax, times, table["lower"], table["upper"], style["color"], stepped)
    return ax.plot(times, table["estimate"], **style | {"drawstyle": "steps-post" if stepped else "default"})[0]


def _finish(ax: Axes, model: FittedModel, quantity: str, times: np.ndarray, tables: list[pd.DataFrame]) -> Axes:
    _style.label_axes(ax, quantity)
    if quantity not in ("hazard", "mean_residual_life"):
        label_condition(ax, model)
    ax.set_xlim(0 if 0 <= times[0] < 0.01 * times[-1] else times[0], times[-1])
    if quantity != "survival":
        heights = [np.fmin(np.asarray(t.get("upper", t["estimate"])), 2 * t["estimate"].to_numpy()) for t in tables]
        _style.fit_height(ax, heights + [patch.get_data().values for patch in ax.patches if hasattr(patch, "get_data")])
    if not any(np.isfinite(table["estimate"]).any() for table in tables):
        ax.text(0.5, 0.5, "infinite at every time", ha="center", transform=ax.transAxes)
    return ax


def fitted(
    fit: Fit | CoxFit,
    quantity: str = "survival",
    new: Frame | None = None,
    *,
    by: LabelColumns | None = None,
    times: ArrayLike | None = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fit's curves over the nonparametric estimate of the same rows, where one exists.

    Without `new`, there is a curve for each pattern of covariates if they are few, or else the mean over the fitted
    rows. With delayed entry, curves are given survival to the first entry.

    Args:
        fit: A parametric or Cox fit.
        quantity: 'survival', 'hazard', 'cumulative_hazard', 'mean_residual_life', or another that is given at times.
        new: Rows of covariates, each of which gets a curve.
        by: A column within whose groups the fitted rows are averaged.
        times: The times at which to draw; by default, across the follow-up.
        level: The confidence level of the bands, or None for no bands.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    model = model_of(fit)
    check_quantity(quantity, AT_TIMES)
    traces = traces_of(model, quantity, new, by)
    times = time_grid(model, pd.concat([trace.rows for trace in traces])) if times is None else numbers(times, "times")
    tables = [predicted(model, trace.rows, quantity, times, level) for trace in traces]
    ax, entries, observed = _style.axes(ax), [], None
    for k, (trace, table) in enumerate(zip(traces, tables, strict=True)):
        style = _style.line_style(k)
        if trace.members is not None:
            observed = (
                draw_observed(ax, model, trace.members, quantity, style["color"] if len(traces) > 1 else _style.GREY)
                or observed
            )
        entries.append((_draw(ax, model, table, times, quantity, style), trace.label))
    if traces[0].members is None and (observed := draw_observed(ax, model, slice(None), quantity, _style.GREY)):
        observed = observed[0], f"{observed[1]}, all rows"
    if observed:
        entries.append((ax.plot([], [], color=_style.GREY, linewidth=0.9)[0], observed[1]))
    _style.legend(ax, [line for line, _ in entries], [label for _, label in entries])
    return _finish(ax, model, quantity, times, tables)


def _named_models(
    fits: pd.DataFrame | Sequence[Fit] | Mapping[str, Fit],
) -> tuple[list[tuple[str, FittedModel]], list[str]]:
    """Those to draw, best AIC first, and the families of a comparison that have no proper fit."""
    failed = []
    if isinstance(fits, pd.DataFrame):
        table, fits = fits, {name: fit for name, fit in fits_of(fits).items() if fit.converged}
        failed = list(table["family"][~table["converged"]])
    labelled = fits.items() if isinstance(fits, Mapping) else [(model_of(fit).statistics.family, fit) for fit in fits]
    named = sorted(((name, model_of(fit)) for name, fit in labelled), key=lambda pair: pair[1].aic)
    if not named or not all(model.standardises for _, model in named):
        raise ValueError("families draws one or more fits from js.fit, or those of js.compare that converged.")
    return named, failed


def _averaging_note(models: list[FittedModel], new: Frame | None, by: LabelColumns | None) -> str | None:
    if new is not None or not any(model.columns for model in models):
        return None
    return "Averaged over the covariates of " + ("all rows" if by is None else "each group")


def families(
    fits: pd.DataFrame | Sequence[Fit] | Mapping[str, Fit],
    quantity: str = "survival",
    *,
    new: Frame | None = None,
    by: LabelColumns | None = None,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw several parametric fits of one data set over its nonparametric estimate, best AIC first.

    Without `new`, each curve is averaged over the covariates of the fitted rows, and the legend says so.

    Args:
        fits: The result of `js.compare`, a list of fits, or a mapping from labels to fits.
        quantity: 'survival', 'hazard' or 'cumulative_hazard'.
        new: Rows of covariates, each of which gets a curve from every fit.
        by: A column whose groups each get a curve from every fit, and their own nonparametric estimate.
        times: The times at which to draw. Later ones show how the families differ in extrapolation.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    check_quantity(quantity, ("survival", "hazard", "cumulative_hazard"))
    if new is not None and by is not None:
        raise ValueError("Give new= or by=, not both.")
    named, failed = _named_models(fits)
    models = [model for _, model in named]
    traces = [traces_of(model, quantity, new, by, patterns=False) for model in models]
    # The fit with the most covariates tells the rows of `new` apart best.
    first, groups = max(zip(models, traces, strict=True), key=lambda pair: len(pair[0].columns))
    times = time_grid(first, pd.concat([g.rows for g in groups])) if times is None else numbers(times, "times")
    ax, tables, several = _style.axes(ax), [], len(groups) > 1
    entries: list[tuple[Artist, str]] = []
    for k, ((name, model), own) in enumerate(zip(named, traces, strict=True)):
        style = _style.line_style(k, dashed=not several)
        for j, trace in enumerate(own):
            tables.append(predicted(model, trace.rows, quantity, times, None))
            _draw(ax, model, tables[-1], times, quantity, _style.in_group(style, j) if several else style)
        entries.append((Line2D([], [], **style), f"{name} (AIC {model.aic:.1f})"))
    entries += [(Line2D([], [], linestyle="none"), f"{name}: no proper fit") for name in failed]
    if several:
        entries += [(Line2D([], [], **_style.in_group({"color": "black"}, j)), g.label) for j, g in enumerate(groups)]
    observed = None
    for j, members in enumerate([slice(None)] if new is not None else [group.members for group in groups]):
        if members is not None and (found := draw_observed(ax, first, members, quantity, _style.GREY)):
            found[0].set(linestyle=_style.in_group({"color": _style.GREY}, j)["linestyle"])
            observed = observed or found
    if observed:
        entries.append((observed[0], observed[1] + ", all rows" * (new is not None)))
    title = groups[0].label if new is not None and not several and first.columns else _averaging_note(models, new, by)
    _style.legend(ax, [line for line, _ in entries], [label for _, label in entries], title=title)
    return _finish(ax, first, quantity, times, tables)
