"""The curves of a distribution."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._shapes import member_of
from jaxsurv.models.results._query import check_quantity, numbers
from jaxsurv.numerics._settings import double_precision

from . import _style

_QUANTITIES = ("density", "survival", "cdf", "hazard", "cumulative_hazard", "mean_residual_life")


def _label(d: Distribution) -> str:
    shown = (f"{p.name}={float(getattr(owner, p.name)):.3g}" for owner, p in d._walk() if not p.is_vector)
    return f"{type(d).__name__}({', '.join(shown)})".removesuffix("()")


def _default_times(members: list[Distribution]) -> np.ndarray:
    if not all(d._continuous for d in members):
        return np.unique(
            np.concatenate([periods.times for d in members if (periods := d._periods()) and periods.discrete])
        )
    ever = [float(d.cdf(np.inf)) for d in members]
    low, high = np.array([d.quantile(np.array([0.002, 0.97]) * p) for d, p in zip(members, ever, strict=True)]).T
    start = 0.0 if all(d._origin == 0 for d in members) else low.min()
    return np.linspace(start, min(high.max(), start + 1.5 * np.median(high - start)), 401)[1:]


def distribution(
    distributions: Distribution | Sequence[Distribution] | Mapping[str, Distribution],
    quantity: str = "density",
    *,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a function of time for one or more distributions.

    Args:
        distributions: One distribution, a batch, a list, or a mapping from labels to distributions.
        quantity: 'density', 'survival', 'cdf', 'hazard', 'cumulative_hazard' or 'mean_residual_life'.
        times: The times at which to draw; by default, across most of the probability.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.
    """
    check_quantity(quantity, _QUANTITIES)
    given = [distributions] if isinstance(distributions, Distribution) else distributions
    named = []
    for label, d in given.items() if isinstance(given, Mapping) else ((None, d) for d in given):
        named += [
            (label or _label(member), member)
            for member in (member_of(d, index) for index in np.ndindex(d._batch_shape()))
        ]
    ax, lines, curves = _style.axes(ax), [], []
    with double_precision():
        times = _default_times([d for _, d in named]) if times is None else numbers(times, "times")
        for k, (_, d) in enumerate(named):
            curves.append(np.asarray(getattr(d, "prob" if quantity == "density" else quantity)(times)))
            style = _style.line_style(k, dashed=True)
            if not d._continuous:
                style |= (
                    {"marker": "o", "linestyle": ""}
                    if quantity in ("density", "hazard")
                    else {"drawstyle": "steps-post"}
                )
            lines.append(ax.plot(times, curves[-1], **style)[0])
    _style.label_axes(ax, quantity)
    if quantity not in ("survival", "cdf"):
        _style.fit_height(ax, curves)
    if all(d._continuous for _, d in named):
        ax.set_xlim(0 if 0 <= times[0] < 0.01 * times[-1] else times[0], times[-1])
    _style.legend(ax, lines, [label for label, _ in named])
    return ax
