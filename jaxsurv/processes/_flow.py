"""Solves the forward equations from cumulative hazards alone, so a hazard may be infinite at 0, jump, or be huge.

Over a step, the matrix exponential of the increments is exact if the hazards keep their ratios, and symmetric if not.
So one step, two halves and four quarters extrapolate to sixth order, and their differences measure the error.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import EitherArray
from jaxsurv.numerics._autodiff import batch_max

from ._graph import Graph

_TINY, _FEW_TERMS, _SMALL, _TERMS, _MOST_SQUARINGS = 0.05, 6, 1.5, 18, 28
_HUGE = 1e7  # an increment that empties a state, as at the end of a support
# Shares of the horizon. Towards 0 they lie ever further apart, as there is ever less hazard between them.
_SHARES = np.concatenate([np.arange(1, 9) / 8, np.exp(-2 - 0.4 * np.arange(1, 17) - 0.018 * np.arange(1, 17) ** 3)])


class Flow(NamedTuple):
    """After each step, with an axis for states before that for rows."""

    occupancy: EitherArray  # discounted
    area: EitherArray  # under it, over that step alone
    error: EitherArray  # of that step, with no axis for states


def first_edges(xp: ModuleType, times: EitherArray, jumps: EitherArray) -> EitherArray:
    """Unsorted, and with the times first. All count from the start."""
    top = xp.max(times)
    return xp.concatenate([times, xp.clip(jumps, 0, top), top * _SHARES.astype(times.dtype), xp.zeros(1, times.dtype)])


def divided(xp: ModuleType, edges: EitherArray, parts: int) -> EitherArray:
    """Sorted edges, with each step cut into parts of equal ratio."""
    right, share = edges[1:, None], (np.arange(parts) / parts).astype(edges.dtype)
    is_later = edges[:-1, None] > 0
    ratio = xp.where(is_later, xp.where(is_later, edges[:-1, None], 1) / xp.where(is_later, right, 1), 1e-16)
    inner = xp.where(share == 0, edges[:-1, None], xp.clip(right * ratio ** (1 - share), edges[:-1, None], right))
    return xp.concatenate([inner.reshape(-1), edges[-1:]])


def _series(graph: Graph, p: Array, rates: Array, fading: Array, terms: int) -> tuple[Array, Array]:
    """p·(exp(A) − 1) and p·(exp(A) − 1)/A, for small A, by Horner's rule. A loop is quicker here than one fused sum."""

    def times_a(values: Array) -> Array:
        moved = list(-fading * values)
        for source, target, rate in zip(graph.sources, graph.targets, rates, strict=True):
            flux = values[source] * rate
            moved[source], moved[target] = moved[source] - flux, moved[target] + flux
        return jnp.stack(moved)

    factors = jnp.asarray(1 / np.arange(terms, 1, -1), p.dtype)
    mean = lax.scan(lambda mean, factor: (p + times_a(mean) * factor, None), p, factors)[0]
    return times_a(mean), mean


def _exponential(graph: Graph, p: Array, rates: Array, fading: Array) -> tuple[Array, Array]:
    """As `_series`, for any A. Squaring works on exp(A) − 1, so that slow rates keep their digits beside fast ones."""
    size = batch_max(jnp.max(jnp.nan_to_num(lax.stop_gradient(jnp.abs(rates).sum(0) + jnp.abs(fading)))))
    squarings = jnp.clip(jnp.ceil(jnp.log2(size / _SMALL + 1e-30)), 0, _MOST_SQUARINGS).astype(jnp.int32)
    product = lambda a, b: jnp.sum(a[:, :, None] * b[None], axis=1)

    def doubled(change: Array, mean: Array) -> tuple[Array, Array]:
        return 2 * change + product(change, change), mean + product(change, mean) / 2

    def by_squaring() -> tuple[Array, Array]:
        scale = 2.0 ** -squarings.astype(p.dtype)
        identity = jnp.broadcast_to(jnp.eye(graph.size, dtype=p.dtype)[:, :, None], (graph.size, *p.shape))
        change, mean = (own.swapaxes(0, 1) for own in _series(graph, identity, rates * scale, fading * scale, _TERMS))
        again = lambda k, pair: lax.cond(k < squarings, doubled, lambda *same: same, *pair)
        change, mean = lax.fori_loop(0, _MOST_SQUARINGS, again, (change, mean))
        return product(p[None], change)[0], product(p[None], mean)[0]

    ways: list[Callable[[], tuple[Array, Array]]] = [
        *(partial(_series, graph, p, rates, fading, terms) for terms in (_FEW_TERMS, _TERMS)),
        by_squaring,
    ]
    return lax.switch((size > _TINY).astype(jnp.int32) + (size > _SMALL), ways)


# Which quarters each of the seven parts covers, whether it starts the step anew, and its weight in the result and in
# the estimate of error.
_COVERS = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], *np.eye(4)])
_STARTS = np.array([1, 1, 0, 1, 0, 0, 0], bool)
_WEIGHTS = np.repeat([[1, 1], [-20, -5], [64, 4]], [1, 2, 4], axis=0) / 45


def flow(graph: Graph, start: Array, cumulative: Array, nodes: Array, discount: Array) -> Flow:
    """`cumulative` is (nodes, transitions, rows), at nodes that cut each step in four. `start` is (states, rows)."""
    dtype, is_over = start.dtype, cumulative == jnp.inf
    increments = jnp.where(is_over[1:], _HUGE, jnp.minimum(jnp.diff(jnp.where(is_over, 0, cumulative), axis=0), _HUGE))
    quarters, lengths = increments.reshape(-1, 4, *cumulative.shape[1:]), jnp.diff(nodes).reshape(-1, 4)
    slack = 64 * jnp.finfo(dtype).eps * (1 + jnp.abs(cumulative[1:]))
    falls = (increments < -slack).reshape(quarters.shape).any((1, 2))
    horizon = jnp.maximum(nodes[-1], jnp.finfo(dtype).tiny)

    def step(p: Array, own: tuple[Array, Array]) -> tuple[Array, Flow]:
        def part(carry: tuple[Array, Array], plan: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
            (covers, starts, weights), (so_far, sums) = plan, carry
            length, so_far = jnp.sum(covers * own[1]), jnp.where(starts, p, so_far)
            change, mean = _exponential(graph, so_far, jnp.sum(covers[:, None, None] * own[0], 0), discount * length)
            return (so_far + change, sums + weights[:, None, None, None] * jnp.stack([change, mean * length])), None

        plans = jnp.asarray(_COVERS, dtype), jnp.asarray(_STARTS), jnp.asarray(_WEIGHTS, dtype)
        (_, ((change, area), doubt)), _ = lax.scan(part, (p, jnp.zeros((2, 2, *p.shape), dtype)), plans)
        doubt = jnp.abs(lax.stop_gradient(doubt)).max(1)
        return p + change, Flow(p + change, area, doubt[0] + doubt[1] / lax.stop_gradient(horizon))

    found = lax.scan(step, start, (quarters, lengths))[1]
    return found._replace(error=jnp.where(falls, jnp.inf, found.error))
