"""The forest plot."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._ratio_units import ratio_unit, ratios_per, unit_text
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.results._report import number

from . import _style


def forest(fit: Fit | CoxFit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each term of a fit's formula as a ratio with limits, or as its coefficient where that is no log ratio.

    Where a term's unit is tiny or huge, its ratio is for a change of a power of ten, which its label gives.

    Args:
        fit: A fit with covariates.
        level: The confidence level of the limits.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    model_of(fit).require_errors("limits to draw")
    table = fit.summary(level).drop(index="Intercept", level="term", errors="ignore")
    if table.empty:
        raise ValueError("This fit has no covariates to draw.")
    model, parameters = model_of(fit), table.index.get_level_values("parameter")
    main = model.main_parameter if model.main_parameter in parameters else parameters[0]
    table, name = table[parameters == main], model.ratio_name(main)
    labels = list(table.index.get_level_values("term"))
    shown = table[["natural", "natural_lower", "natural_upper"]].to_numpy(copy=True)
    for k, (coef, se, *limits) in enumerate(table[["coef", "se", "lower", "upper"]].to_numpy() if name else ()):
        if (unit := ratio_unit(model, labels[k], coef, se)) != 1:
            shown[k], labels[k] = ratios_per(unit, coef, *limits), f"{labels[k]}, per {unit_text(unit)}"
    estimate, lower, upper = shown.T
    ax, y, neutral = _style.axes(ax, (6.8, 1.2 + 0.36 * len(table))), np.arange(len(table)), 1.0 if name else 0.0

    # A coefficient that ran to infinity must not squeeze the others.
    ends = np.r_[lower, upper, neutral]
    ends = ends[(ends > 1e-8) & (ends < 1e8)] if name else ends[np.isfinite(ends)]
    ax.hlines(y, *np.clip([lower, upper], ends.min(), ends.max()), color=_style.COLOURS[0], linewidth=1.6)
    ax.plot(
        np.where((estimate >= ends.min()) & (estimate <= ends.max()), estimate, np.nan),
        y,
        "s",
        color=_style.COLOURS[0],
        markersize=5,
    )
    ax.axvline(neutral, color=_style.GREY, linewidth=0.9, linestyle="--")
    if name:
        ax.set_xscale("log")
        decades = np.log10(ends.max() / ends.min())
        ax.xaxis.set_major_locator(
            MaxNLocator(6) if decades < 0.8 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,))
        )
        ticks, (low, high) = ax.get_xticks(), ax.get_xlim()
        if decades < 0.8:
            ticks = ticks + 1 - ticks[np.argmin(np.abs(ticks - 1))]  # so that the line at 1 has its label
        ax.set_xticks(ticks[(ticks >= low) & (ticks <= high)])
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.tick_params(axis="x", which="minor", length=0)
    for row, values in enumerate(zip(estimate, lower, upper, strict=True)):
        text = "{} ({} to {})".format(*(number(value, 3) for value in values))
        ax.annotate(text, (1, row), (8, 0), ("axes fraction", "data"), "offset points", va="center", fontsize="small")
    ax.set_yticks(y, [_style.plain(label) for label in labels])
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(_style.plain(f"{(name or f'change in {main}').capitalize()} ({100 * level:g}% interval)"))
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)
    return ax
