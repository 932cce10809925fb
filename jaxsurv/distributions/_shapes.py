"""Names the shape of a hazard or a mean residual life. Runs on the host, on concrete parameters."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxsurv._forks import fork_safe
from jaxsurv.numerics._settings import double_precision

from ._pytree import Parameter, ParameterTree

if TYPE_CHECKING:
    from ._base import Distribution

_NAMES = {(): "constant", (1,): "increasing", (-1,): "decreasing", (-1, 1): "bathtub", (1, -1): "unimodal"}
_CUMULATIVE_HAZARDS = np.exp(np.r_[np.linspace(-60, -8, 100), np.linspace(-7.97, 9, 500)])


def shape_of_curve(values: np.ndarray, noise: float = 1e-9) -> str:
    """From the order of a curve's rises and falls. Moves smaller than the noise do not count."""
    values = np.clip(values[~np.isnan(values)], -1e300, 1e300)
    if not len(values):
        return "undefined"
    moves: list[int] = []
    extreme = values[0]
    for value in values[1:]:
        move = 1 if value > extreme else -1
        if moves and move == moves[-1]:
            extreme = value
        elif abs(value - extreme) > noise * (1 + abs(value)):
            moves.append(move)
            extreme = value
    return _NAMES.get(tuple(moves), "other")


def shape_from_end_slopes(early: float, late: float) -> str:
    """For a hazard that turns at most once, given the signs of its slope near 0 and near ∞."""
    signs = [1 if slope > 0 else -1 for slope in (early, late) if abs(slope) > 1e-12]
    return _NAMES[tuple(dict.fromkeys(signs))]


def _scan_times(d: Distribution) -> np.ndarray:
    def inside(times: np.ndarray) -> np.ndarray:
        return np.unique(times[np.isfinite(times) & (times > d._origin)])

    times, jumps = inside(np.asarray(_times_at(d, -_CUMULATIVE_HAZARDS))), np.asarray(d.hazard_jumps(), float)
    if d._continuous and len(times) > 1:
        times = times[_is_accurate(d, times)]
    return inside(np.r_[times, jumps * (1 - 1e-9), jumps * (1 + 1e-9)])


def _is_accurate(d: Distribution, times: np.ndarray) -> np.ndarray:
    """Far in a tail a user's formula may be mostly round-off, which shows in a fourth difference."""
    step = 3e-3 * np.minimum(np.gradient(times), times - d._origin)
    values = np.asarray(d.log_hazard(times + step * np.arange(-2, 3)[:, None]))
    with np.errstate(invalid="ignore"):
        rough = ~(np.abs(np.diff(values, 4, axis=0)[0]) < 1e-9 * (1 + np.abs(values[2]))) | np.isinf(values[2])
    # Round-off can look smooth by chance, so each tail is cut at its third rough point.
    middle = np.argmax(np.convolve(~rough, np.ones(min(9, len(rough))), "same"))
    passed = np.r_[np.cumsum(rough[:middle][::-1])[::-1], np.cumsum(rough[middle:])]
    return ~rough & (passed < 3)


@fork_safe
@jax.jit
def _times_at(d: Distribution, log_survival: jax.Array) -> jax.Array:
    return d._time_at(log_survival)


def scanned_hazard_shape(d: Distribution) -> str:
    return shape_of_curve(np.asarray(d.log_hazard(_scan_times(d))))


def mean_residual_life_shape(d: Distribution) -> str:
    """By the theorems of Gupta and Akman (1995) where the hazard turns at most once, else by a scan."""
    mean, hazard = float(d.mean()), d._hazard_shape()
    if not np.isfinite(mean):
        return "undefined"
    if d._continuous and hazard in ("constant", "increasing", "decreasing"):
        return {"increasing": "decreasing", "decreasing": "increasing"}.get(hazard, hazard)
    if d._continuous and d._origin == 0 and hazard in ("bathtub", "unimodal"):
        first_slope = float(d.hazard(0.0)) * mean - 1
        if hazard == "bathtub":
            return "unimodal" if first_slope > 0 else "decreasing"
        return "bathtub" if first_slope < 0 else "increasing"
    if (periods := d._periods()) and periods.discrete:
        times = np.asarray(periods.times)[:-1]
    else:
        times = np.union1d(_scan_times(d)[::5], np.asarray(d.hazard_jumps(), float))
    return shape_of_curve(np.log(np.asarray(d.mean_residual_life(times))), noise=1e-7)


def member_of(d: Distribution, index: tuple[int, ...]) -> Distribution:
    """One distribution of a batch."""

    def value(owner: ParameterTree, parameter: Parameter) -> np.ndarray:
        values = np.asarray(getattr(owner, parameter.name), float)
        return np.broadcast_to(values, d._batch_shape() + values.shape[-1:] * parameter.is_vector)[index]

    return d._mapped(value)


def for_each_member(d: Distribution, shape_of: Callable[[Distribution], str]) -> str | np.ndarray:
    """A string for scalar parameters, an array of strings for a batch."""
    batch = d._batch_shape()
    with double_precision():
        names = [shape_of(member_of(d, index)) for index in np.ndindex(batch)]
    return np.array(names).reshape(batch) if batch else names[0]
