"""Each cluster's frailty, in order of size."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from . import _style

_MOST_LABELS, _MOST_LINES = 40, 400


def caterpillar(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """`table` is that of `Frailty.clusters`."""
    ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_LINES).round().astype(int))
    shown = table.iloc[np.argsort(table.iloc[:, -4].to_numpy(), kind="stable")[ranks]]
    (estimate, _, lower, upper), is_few = shown.iloc[:, -4:].to_numpy().T, len(table) <= _MOST_LABELS
    ax = _style.axes(ax, (7.2, 4.2))
    ax.vlines(ranks + 1, lower, upper, color=_style.COLOURS[0], linewidth=1.4 if is_few else 0.6, alpha=0.6)
    ax.plot(ranks + 1, estimate, "o", color=_style.COLOURS[0], markersize=4 if is_few else 1.5)
    ax.axhline(1, color=_style.GREY, linewidth=0.9, linestyle="--")
    name = " and ".join(map(str, table.columns[:-6]))
    ax.set(
        yscale="log",
        ylabel=f"Frailty ({100 * level:g}% interval)",
        xlabel=_style.plain(name if is_few else f"Rank of {name}"),
    )
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if upper.max() < 1e3 * lower.min() else (1,)))
    ax.yaxis.set_major_formatter(plain := FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(plain if upper.max() < 3 * lower.min() else NullFormatter())
    if is_few:
        labels = [_style.plain(", ".join(map(str, row))) for row in shown.iloc[:, :-6].itertuples(index=False)]
        ax.set_xticks(ranks + 1, labels, rotation=90, fontsize="small")
    return ax
