"""Figures by which to judge and choose a model: its calibration, and a lasso's path."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from . import _style

_MOST_NAMED = 7


def calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw observed against predicted risk. A calibrated model lies on the diagonal.

    Args:
        table: The result of `js.calibration`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    if not (isinstance(table, pd.DataFrame) and {"time", "predicted", "observed", "lower", "upper"} <= set(table)):
        raise TypeError("Give the table of js.calibration.")
    ax, top = _style.axes(ax, (5.0, 4.8)), min(1.05 * np.nanmax(table[["predicted", "upper"]]), 1.02)
    ax.plot([0, 1], [0, 1], color=_style.GREY, linewidth=0.9, linestyle="--")
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=_style.COLOURS[0], alpha=0.6)
    ax.plot(table["predicted"], table["observed"], "o", color=_style.COLOURS[0], markersize=5)
    ax.set(
        xlabel=f"Predicted risk by time {table['time'].iloc[0]:g}", ylabel="Observed risk", xlim=(0, top), ylim=(0, top)
    )
    return ax


def _strength_axes(ax: Axes | None, strengths: np.ndarray, label: str) -> Axes:
    ax = _style.axes(ax)
    ax.set(
        xscale="log",
        xlabel="Strength of the lasso",
        ylabel=label,
        xlim=(1.05 * strengths.max(), strengths.min() / 1.05),
    )
    return ax


def slopes(coef: pd.DataFrame, best: float | None, ax: Axes | None) -> Axes:
    """The first to enter are named."""
    strengths, values = coef.index.to_numpy(), coef.to_numpy()
    ax, used = _strength_axes(ax, strengths, "Slope per standard deviation"), np.flatnonzero(values.any(axis=0))
    named, others = np.split(used[np.argsort(np.argmax(values[:, used] != 0, axis=0), kind="stable")], [_MOST_NAMED])
    if len(others):
        ax.plot(strengths, values[:, others], color="#b0b0b0", linewidth=0.7)
    lines = [ax.plot(strengths, values[:, j], **_style.line_style(k))[0] for k, j in enumerate(named)]
    labels = list(coef.columns[named])
    if best is not None:
        lines, labels = [*lines, ax.axvline(best, color=_style.GREY, linewidth=0.9, linestyle="--")], [*labels, "best"]
    _style.legend(ax, lines, labels, "upper left", beside=True)
    return ax


def validation(table: pd.DataFrame, best: float, sparsest: float, ax: Axes | None) -> Axes:
    strengths, value, se = table[["strength", "cv_log_likelihood", "cv_se"]].to_numpy().T
    ax = _strength_axes(ax, strengths, "Out-of-fold log-likelihood")
    _style.band(ax, strengths, value - se, value + se, _style.COLOURS[0])
    ax.plot(strengths, value, **_style.line_style(0))
    # Overfitting can fall so far that it would flatten the peak.
    gain = np.nanmax(value) - value[0] + se[0] + 1
    ax.set_ylim(max(ax.get_ylim()[0], value[0] - 2 * gain), min(ax.get_ylim()[1], np.nanmax(value) + gain / 2))
    lines = [
        ax.axvline(x, color=_style.GREY, linewidth=0.9, linestyle=dash) for x, dash in ((best, "--"), (sparsest, ":"))
    ]
    _style.legend(ax, lines, ["best", "sparsest within one standard error"], "best")
    return ax
