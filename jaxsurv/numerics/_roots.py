"""Elementwise root finding, differentiable to any order by the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._elementary import finfo


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_move: Array
    done: Array
    steps: Array


def increasing_root(f: Callable[[Array], Array], start: Array, low: Array | float, high: Array | float) -> Array:
    """Where an increasing elementwise `f` crosses 0 in [low, high]; the nearer end if it does not.

    Newton steps are kept inside a shrinking bracket. A NaN is read as overflow, on the far side of the root
    from `start`, which must have the full shape of the result.
    """
    start, low, high = lax.stop_gradient((start, low + jnp.zeros_like(start), high + jnp.zeros_like(start)))
    eps = finfo(start.dtype).eps

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def step(s: _Search) -> _Search:
            value, slope = jax.jvp(f, (s.x,), (jnp.ones_like(s.x),))
            above = jnp.where(jnp.isnan(value), s.x > start, value > 0)
            low, high = jnp.where(above, s.low, s.x), jnp.where(above, s.x, s.high)
            newton = s.x - value / slope
            trusted = (newton >= low) & (newton <= high) & jnp.isfinite(slope) & (jnp.abs(newton - s.x) <= s.last_move)
            x = jnp.where(s.done, s.x, jnp.where(trusted, newton, (low + high) / 2))
            move = jnp.abs(x - s.x)
            settled = (trusted & (jnp.abs(value) < eps**0.6)) | (move <= 2 * eps * jnp.abs(x)) | jnp.isnan(x)
            return _Search(x, low, high, jnp.where(trusted, 0.7 * move, high - low), s.done | settled, s.steps + 1)

        first = _Search(start, low, high, high - low, jnp.zeros(start.shape, bool), jnp.int32(0))
        return lax.while_loop(lambda s: ~jnp.all(s.done) & (s.steps < 150), step, first).x

    return lax.custom_root(f, start, solve, lambda linear, y: y / linear(jnp.ones_like(y)))
