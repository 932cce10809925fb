"""What follows the first transition, when the clock restarts in each state.

Every sojourn is moved onto a lattice in a way that keeps its mean. The renewal equations are then convolutions, which
Fourier transforms solve for any graph. Three spacings extrapolate away the leading error, and measure the rest.
"""

import itertools
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import EitherArray

from ._graph import Graph

SPARE_CELLS = 12  # beyond the last time, so that it has neighbours on both sides
_POINTS = 6  # of an interpolating polynomial


def _on_lattice(graph: Graph, start: int, first: Array, later: Array) -> Array:
    cells, eps = first.shape[-1], jnp.finfo(first.dtype).eps
    # Damping keeps late events from wrapping around to early times.
    damping = (eps ** (np.arange(cells) / cells / 3)).astype(first.dtype)
    transform = lambda means: jnp.fft.rfft(jnp.diff(means, prepend=0) * damping, 2 * cells)
    size, exits = graph.size, graph.exits(start)
    sojourn = transform(later[size:])
    moves = dict(zip(zip(graph.sources, graph.targets, strict=True), sojourn, strict=True))
    # Row −1 holds the entries to each state. The states are eliminated in turn, which needs no pivots.
    paths = moves | {
        (-1, graph.targets[k]): own for k, own in zip(exits, transform(first[size + np.array(exits)]), strict=True)
    }
    direct = {target: own for (source, target), own in paths.items() if source < 0}
    for via in range(size):
        repeats = 1 / (1 - paths[via, via]) if (via, via) in paths else 1.0
        into, out = ([(pair[1 - end], own) for pair, own in paths.items() if pair[end] == via] for end in (1, 0))
        for (source, before), (target, after) in itertools.product(into, out):
            paths[source, target] = paths.get((source, target), 0) + before * repeats * after
    nothing = jnp.zeros_like(sojourn[0])
    staying = [1 - sum((sojourn[k] for k in graph.exits(state)), nothing) for state in range(size)]
    steps = jnp.stack(
        [paths.get((-1, state), nothing) * staying[state] - direct.get(state, 0) for state in range(size)]
    )
    return jnp.cumsum(jnp.fft.irfft(steps, 2 * cells)[..., :cells] / damping, axis=-1)


def later_moves(graph: Graph, start: int, first: Array, later: Array) -> list[Array]:
    """What transitions after the first add to each state's mean occupancy in each cell, at three spacings.

    `first` and `later` are the mean occupancies of `graph.sojourns()`, as (states, rows, cells): in the first sojourn,
    and after entering each state.
    """
    coarser = lambda means, k: means.reshape(*means.shape[:-1], -1, k).mean(-1)
    return [_on_lattice(graph, start, coarser(first, k), coarser(later, k)) for k in (1, 2, 4)]


def _interpolated(xp: ModuleType, values: EitherArray, at: EitherArray) -> EitherArray:
    low = xp.clip(xp.floor(at).astype(np.int32) - _POINTS // 2 + 1, 0, values.shape[-1] - _POINTS)
    share = lambda j: xp.prod(xp.stack([(at - low - i) / (j - i) for i in range(_POINTS) if i != j]), axis=0)
    return sum(values[..., low + j] * share(j) for j in range(_POINTS))


def at_times(
    xp: ModuleType, levels: list[EitherArray], width: EitherArray, times: EitherArray, discount: EitherArray | None
) -> tuple[EitherArray, EitherArray]:
    """The occupancy or, with a `discount`, the area under it, and the error. `width` is that of the finest cells."""
    found = []
    for means, size in zip(levels, (width, 2 * width, 4 * width), strict=True):
        if discount is None:
            found.append(_interpolated(xp, means, times / size - 0.5))
            continue
        areas = xp.cumsum(
            means * size * xp.exp(-discount * size * (xp.arange(means.shape[-1], dtype=means.dtype) + 0.5)), axis=-1
        )
        found.append(_interpolated(xp, xp.concatenate([0 * areas[..., :1], areas], -1), times / size))
    fine, coarse = (4 * found[0] - found[1]) / 3, (4 * found[1] - found[2]) / 3
    # What is left falls at least fourfold as the cells halve. Where cells outlast a time, all three may be wrong alike.
    error = xp.abs(fine - coarse) / 3 + xp.where(times < 16 * width, xp.abs(fine) + xp.abs(found[2]), 0)
    return xp.where(times > 0, fine, 0), xp.where(times > 0, error, 0)
