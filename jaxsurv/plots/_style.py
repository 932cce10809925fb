"""The look that all figures share."""

from collections.abc import Sequence
from typing import Final, Literal, Required, TypedDict

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#595959"
_DASHES: Final = ("-", "--", "-.", ":")
_LABELS = {"survival": "Survival probability", "cdf": "Probability of failure"}


class LineStyle(TypedDict, total=False):
    color: Required[str]
    linestyle: Literal["", "-", "--", "-.", ":"]
    linewidth: float
    alpha: float
    marker: str
    markevery: float
    drawstyle: Literal["default", "steps-post"]


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(True, color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def line_style(k: int, dashed: bool = False) -> LineStyle:
    """Dashes vary once the colours run out, or at once where lines will lie close together."""
    return {
        "color": COLOURS[k % len(COLOURS)],
        "linestyle": _DASHES[(k if dashed else k // len(COLOURS)) % 4],
        "linewidth": 1.8,
    }


def in_group(style: LineStyle, k: int) -> LineStyle:
    """Where colours are taken, groups differ by their dashes, and by markers once those run out."""
    return style | {"linestyle": _DASHES[k % 4], "marker": ("", *"osD^v<")[k // 4 % 7], "markevery": 0.15}


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend(
    ax: Axes,
    handles: Sequence[Artist | tuple[Artist, ...]],
    labels: Sequence[object],
    loc: Literal["best", "upper left"] | None = None,
    columns: int = 1,
    title: str | None = None,
    beside: bool = False,
) -> None:
    # Labels are set afterwards, because some releases hide those that start with an underscore.
    box = ax.legend(
        handles,
        ["label"] * len(handles),
        frameon=False,
        fontsize="small",
        loc=loc,
        ncols=columns,
        bbox_to_anchor=(1, 1) if beside else None,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(plain(label))
    if title:
        box.set_title(plain(title))
        box.get_title().set_fontsize("small")
        box.set_alignment("left")


def band(ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str, stepped: bool = False) -> None:
    ax.fill_between(x, lower, upper, color=colour, alpha=0.16, linewidth=0, step="post" if stepped else None)


def label_axes(ax: Axes, quantity: str, time: str = "Time") -> None:
    ax.set_xlabel(plain(time))
    ax.set_ylabel(_LABELS.get(quantity, quantity.replace("_", " ").capitalize()))
    if quantity in ("survival", "cdf"):
        ax.set_ylim(0, 1.02)


def fit_height(ax: Axes, curves: Sequence[np.ndarray]) -> None:
    """From 0, and not stretched by a hazard that is infinite at an end."""
    finite = [values[np.isfinite(values)] for values in map(np.asarray, curves)]
    tops = [min(values.max(), 2 * np.quantile(values, 0.95)) or values.max() for values in finite if len(values)]
    if tops and max(tops) > 0:
        ax.set_ylim(0, 1.08 * max(tops))


def thinned(count: int, most: int = 2000) -> np.ndarray:
    """Positions that keep a huge curve's shape and its ends."""
    ends = np.arange(min(count, most // 10))
    return np.unique(np.concatenate([ends, count - 1 - ends, np.linspace(0, count - 1, min(count, most)).astype(int)]))
