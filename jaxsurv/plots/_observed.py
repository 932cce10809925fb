"""What the fitted rows themselves show, to be drawn beneath a fit."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxsurv._errors import Topic, handling
from jaxsurv.engine._rows import Rows, has_failed, representative_times
from jaxsurv.models.curves._kaplan_meier import kaplan_meier
from jaxsurv.models.curves._turnbull import IntervalCurves, turnbull
from jaxsurv.models.parametric._periods import piece_totals
from jaxsurv.models.results._fitted_model import FittedModel

from ._curves import Estimate, draw_steps, estimate_of
from ._style import LineStyle

Members = np.ndarray | slice


def covariates(model: FittedModel) -> pd.DataFrame:
    """The model's columns in the fitted rows."""
    rows = model.kept_sample
    if not model.columns:
        return pd.DataFrame(index=range(rows.size if rows else 1))
    if rows is None:
        raise ValueError("This fit does not have its frame. Give new=, the rows to draw.")
    return rows.covariates(model.columns)


def time_span(model: FittedModel) -> tuple[float, float]:
    """From the first entry to the last time seen."""
    y = model.sample.y
    times = representative_times(y)
    last = max(times.max(), -np.inf if y.upper is None else y.upper[np.isfinite(y.upper)].max(initial=-np.inf))
    return float(min(times.min(), 0) if y.entry is None else y.entry.min()), float(last)


def nonparametric(model: FittedModel, members: Members) -> Estimate | None:
    """The Kaplan–Meier or Turnbull estimate of some fitted rows; None where neither estimates what the fit does."""
    rows = model.kept_sample
    if rows is None or rows.background is not None:
        return None
    y, weight = rows.y[members], None if rows.units.weight is None else rows.units.weight[members]
    bounded = y.upper is not None and np.isfinite(y.upper).any()
    if y.right_truncation is not None or representative_times(y).min() < 0 or (bounded and y.entry is not None):
        return None
    with handling(Topic.CURVE_ENDS_EARLY):  # as the plot shows
        return estimate_of(turnbull(y, weights=weight) if bounded else kaplan_meier(y, weights=weight))


def draw_observed(
    ax: Axes, model: FittedModel, members: Members, quantity: str, colour: str
) -> tuple[Artist, str] | None:
    """The line drawn and its name, if there is an estimate of this quantity."""
    curve, style = nonparametric(model, members), LineStyle(color=colour, linewidth=0.9, alpha=0.85)
    if curve is not None and quantity in ("survival", "cumulative_hazard"):
        return draw_steps(ax, curve, 0, quantity, style), "Turnbull" if isinstance(
            curve, IntervalCurves
        ) else "Kaplan–Meier"
    if curve is None or isinstance(curve, IntervalCurves):
        return None
    rows, (steps,) = model.sample, curve.steps
    if quantity == "hazard" and steps.events.any() and model.step_times() is None:
        y, (start, _) = rows.y[members], time_span(model)
        failures = y.time[has_failed(y)]
        inner = np.quantile(failures, np.linspace(0, 1, int(np.clip(len(failures) ** 0.5 / 1.5, 2, 20)) + 1)[1:-1])
        edges = np.unique(np.r_[start, inner, y.time.max()])
        _, exposure, events = piece_totals(edges[:-1], Rows(y, [], rows.weights[members]))
        return ax.stairs(
            events / np.where(exposure > 0, exposure, np.nan), edges, baseline=None, **style
        ), "events / exposure"
    if quantity == "mean_residual_life" and len(steps.time) > 1 and np.isinf(steps.hazard[-1]):
        # Only a curve that reaches 0 has a mean.
        time, survival = np.r_[curve.start, steps.time], np.r_[1, np.exp(-np.cumsum(steps.hazard[:-1]))]
        remaining = np.cumsum((survival * np.diff(time))[::-1])[::-1] / np.where(survival > 0, survival, np.nan)
        return ax.plot(time[:-1], remaining, **style)[0], "Kaplan–Meier"
    return None
