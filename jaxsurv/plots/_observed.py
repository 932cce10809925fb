"""What the fitted rows themselves show, to be drawn beneath a fit."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.estimation._rows import Rows, has_failed, representative_times
from jaxsurv.models.curves._step_curves import kaplan_meier
from jaxsurv.models.curves._turnbull import Turnbull, turnbull
from jaxsurv.models.parametric._periods import piece_totals

from ._curves import draw_steps


def covariates(fit: Any) -> pd.DataFrame:
    """The model's columns in the fitted rows."""
    names = list(dict.fromkeys([*fit._model.encoder.columns, *getattr(fit._model, "strata_columns", ())]))
    if names and (fit._kept is None or fit._kept.data is None):
        raise ValueError("This fit does not have its frame. Give new=, the rows to draw.")
    return fit._kept.columns(names) if names else pd.DataFrame(index=range(fit._kept.size if fit._kept else 1))


def time_span(fit: Any) -> tuple[float, float]:
    """From the first entry to the last time seen."""
    y = fit._training.y
    times = representative_times(y)
    last = max(times.max(), -np.inf if y.upper is None else y.upper[np.isfinite(y.upper)].max(initial=-np.inf))
    return float(min(times.min(), 0) if y.entry is None else y.entry.min()), float(last)


def nonparametric(fit: Any, members: Any = slice(None)) -> Any:
    """The Kaplan–Meier or Turnbull estimate of some fitted rows; None where neither estimates what the fit does."""
    training = fit._kept
    if training is None or getattr(training, "background", None) is not None:
        return None
    y, weight = training.y[members], None if training.weight is None else training.weight[members]
    bounded = y.upper is not None and np.isfinite(y.upper).any()
    if y.right_truncation is not None or representative_times(y).min() < 0 or (bounded and y.entry is not None):
        return None
    return (turnbull if bounded else kaplan_meier)(y, weights=weight)


def draw_observed(ax: Any, fit: Any, members: Any, quantity: str, colour: str) -> tuple[Any, str] | None:
    """The line drawn and its name, if there is an estimate of this quantity."""
    curve, style = nonparametric(fit, members), {"color": colour, "linewidth": 0.9, "alpha": 0.85}
    if curve is not None and quantity in ("survival", "cumulative_hazard"):
        return draw_steps(ax, curve, 0, quantity, style), "Turnbull" if isinstance(curve, Turnbull) else "Kaplan–Meier"
    if curve is None or isinstance(curve, Turnbull):
        return None
    training, (steps,) = fit._training, curve._steps
    if quantity == "hazard" and curve.n_events and fit._model.parametrisation.family._continuous:
        y, (start, _) = training.y[members], time_span(fit)
        failures = y.time[has_failed(y)]
        inner = np.quantile(failures, np.linspace(0, 1, int(np.clip(len(failures) ** 0.5 / 1.5, 2, 20)) + 1)[1:-1])
        edges = np.unique(np.r_[start, inner, y.time.max()])
        _, exposure, events = piece_totals(edges[:-1], Rows(y, [], training.weights[members]))
        return ax.stairs(
            events / np.where(exposure > 0, exposure, np.nan), edges, baseline=None, **style
        ), "events / exposure"
    if quantity == "mean_residual_life" and len(steps.time) > 1 and np.isinf(steps.hazard[-1]):
        # Only a curve that reaches 0 has a mean.
        time, survival = np.r_[curve._start, steps.time], np.r_[1, np.exp(-np.cumsum(steps.hazard[:-1]))]
        remaining = np.cumsum((survival * np.diff(time))[::-1])[::-1] / np.where(survival > 0, survival, np.nan)
        return ax.plot(time[:-1], remaining, **style)[0], "Kaplan–Meier"
    return None
