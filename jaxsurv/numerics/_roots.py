"""Elementwise root finding, differentiable to any order by the implicit function theorem."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import EitherArray

from ._elementary import finfo


class _Search(NamedTuple):
    x: EitherArray
    low: EitherArray
    high: EitherArray
    last_move: EitherArray
    done: EitherArray
    steps: EitherArray

    def is_running(self) -> EitherArray:
        return ~self.done.all() & (self.steps < 150)


def _first(xp: ModuleType, start: EitherArray, low: EitherArray, high: EitherArray) -> _Search:
    low, high = low + xp.zeros_like(start), high + xp.zeros_like(start)
    return _Search(start, low, high, high - low, xp.zeros(start.shape, bool), xp.int32(0))


def _advance(xp: ModuleType, s: _Search, start: EitherArray, value: EitherArray, slope: EitherArray) -> _Search:
    eps = finfo(start.dtype).eps
    above = xp.where(xp.isnan(value), s.x > start, value > 0)
    low, high = xp.where(above, s.low, s.x), xp.where(above, s.x, s.high)
    newton = s.x - value / slope
    trusted = (newton >= low) & (newton <= high) & xp.isfinite(slope) & (xp.abs(newton - s.x) <= s.last_move)
    x = xp.where(s.done, s.x, xp.where(trusted, newton, (low + high) / 2))
    move = xp.abs(x - s.x)
    settled = (trusted & (xp.abs(value) < eps**0.6)) | (move <= 2 * eps * xp.abs(x)) | xp.isnan(x)
    return _Search(x, low, high, xp.where(trusted, 0.7 * move, high - low), s.done | settled, s.steps + 1)


def increasing_root(f: Callable[[Array], Array], start: Array, low: Array | float, high: Array | float) -> Array:
    """Where an increasing elementwise `f` crosses 0 in [low, high]; the nearer end if it does not.

    Newton steps are kept inside a shrinking bracket. A NaN is read as overflow, on the far side of the root
    from `start`, which must have the full shape of the result.
    """
    start, low, high = lax.stop_gradient((start, low, high))

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        step = lambda s: _advance(jnp, s, start, *jax.jvp(f, (s.x,), (jnp.ones_like(s.x),)))
        return lax.while_loop(_Search.is_running, step, _first(jnp, start, low, high)).x

    return lax.custom_root(f, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def increasing_root_on_host(
    value_and_slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray, low: float, high: float
) -> np.ndarray:
    """The same search, driven by NumPy."""
    search = _first(np, start, low, high)
    while search.is_running():
        search = _advance(np, search, start, *value_and_slope(search.x))
    return search.x
