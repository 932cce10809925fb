"""From the distributions of transitions to the occupancy of states, as a pure JAX function."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._forks import fork_safe
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._pytree import Numbers, as_real, common_dtype
from jaxsurv.numerics._settings import standard_promotion

from ._flow import divided, first_edges, flow
from ._graph import Graph, checked_clock, graph_of, position_of
from ._renewal import SPARE_CELLS, at_times, later_moves

_CELLS = 256


class Occupancy(NamedTuple):
    """The result of `js.occupancy`. Each array has the distributions' batch shape, and then that of the times.

    Attributes:
        probability: For each state, the chance of being in it.
        time_in_state: For each state, the discounted time spent in it since the start.
        error: An estimate of the numerical error of the probabilities, which is usually far above the truth.
    """

    probability: dict[Hashable, Array]
    time_in_state: dict[Hashable, Array]
    error: Array


def require_lifetime(d: Distribution, transition: object) -> None:
    if not (isinstance(d, Distribution) and d._continuous and d._origin == 0):
        raise ValueError(f"The transition {transition!r} needs a continuous distribution of positive times.")


def _solved(
    graph: Graph,
    ds: Sequence[Distribution | None],
    begin: Array,
    clock: Array,
    times: Array,
    discount: Array,
    resolution: int,
    batch: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Discounted occupancy, its area and the error, with times on the last axis. A transition of None is closed."""
    jumps = [jnp.asarray(jump, times.dtype) - clock for d in ds if d for jump in d.hazard_jumps() if np.ndim(jump) == 0]
    edges = first_edges(jnp, times, lax.stop_gradient(jnp.array(jumps, times.dtype)))
    order = jnp.argsort(edges)
    nodes = divided(jnp, edges[order], 4 * resolution)
    at = (clock + nodes).reshape(-1, *[1] * len(batch))
    cumulative = jnp.stack(
        [
            jnp.broadcast_to(d.cumulative_hazard(at) if d else 0 * at, (len(nodes), *batch)).reshape(len(nodes), -1)
            for d in ds
        ],
        1,
    )
    begin = jnp.broadcast_to(begin[:, None], (graph.size, cumulative.shape[-1]))
    found, asked = flow(graph, begin, cumulative, nodes, discount), jnp.argsort(order)[: len(times)] * resolution
    read = lambda first, steps: jnp.moveaxis(jnp.concatenate([first[None], steps])[asked], 0, -1)
    return (
        read(begin, found.occupancy),
        read(0 * begin, jnp.cumsum(found.area, 0)),
        read(0 * begin[0], jnp.cumsum(found.error, 0)),
    )


@fork_safe
@partial(jax.jit, static_argnums=(0, 1, 2, 3))
@standard_promotion()
def _occupancy(
    graph: Graph,
    start: int,
    resets: bool,
    resolution: int,
    ds: list[Distribution],
    times: Array,
    given: Array,
    entered: Array,
    discount: Array,
) -> tuple[Array, Array, Array]:
    dtype, batch = common_dtype(ds, times), np.broadcast_shapes(*(d._batch_shape() for d in ds))
    elapsed, clock, discount = (
        jnp.asarray(x, dtype) for x in (jnp.maximum(times - given, 0).ravel(), given - entered, discount)
    )
    solve = partial(_solved, resolution=resolution, batch=batch)
    first = [d if source == start or not resets else None for d, source in zip(ds, graph.sources, strict=True)]
    p, area, error = solve(graph, first, jnp.eye(graph.size, dtype=dtype)[start], clock, elapsed, discount)
    p *= jnp.exp(discount * elapsed)

    def later(time: Array) -> tuple[Array, Array, Array]:
        cells, apart = _CELLS * resolution, graph.sojourns()
        width = jnp.where(time > 0, time, 1) / (cells - SPARE_CELLS)
        lattice, states = width * jnp.arange(cells + 1, dtype=dtype), np.arange(apart.size)
        means = [
            jnp.diff(solve(apart, ds, jnp.asarray(begin, dtype), since, lattice, 0 * discount, resolution=1)[1]) / width
            for begin, since in ((states == start, clock), (states < graph.size, 0 * clock))
        ]
        levels = later_moves(graph, start, *means)
        (own, doubt), (own_area, _) = (at_times(jnp, levels, width, time[None], rate) for rate in (None, discount))
        return own[..., 0], own_area[..., 0], lax.stop_gradient(doubt[..., 0]).max(0)

    if resets:
        p, area, error = (
            total + jnp.moveaxis(own, 0, -1)
            for total, own in zip((p, area, error), lax.map(later, elapsed), strict=True)
        )
    shaped = lambda values: jnp.where(
        times >= given, values.reshape(*values.shape[:-2], *batch, *jnp.shape(times)), jnp.nan
    )
    return shaped(p), shaped(area), shaped(error)


def occupancy(
    transitions: Mapping[tuple[Hashable, Hashable], Distribution],
    times: Numbers,
    start: Hashable,
    *,
    clock: str = "forward",
    given: Numbers = 0.0,
    entered: Numbers | None = None,
    discount: Numbers = 0.0,
    resolution: int = 2,
    tolerance: float = 1e-4,
) -> Occupancy:
    """Find the chance of being in each state of a multi-state process. It works under `jit`, `vmap` and `grad`.

    Args:
        transitions: For each pair of states (from, to), the distribution whose hazard is the rate of that move. The
            parameters of all broadcast against each other.
        times: The times at which to give it. Before `given` the result is NaN.
        start: The state at the time `given`.
        clock: 'forward' if hazards depend on the time since the origin, or 'reset' if on the time in the state.
        given: The time, one number, at which the process is known to be in `start`.
        entered: With a reset clock, when `start` was entered. By default that is `given`, or 0 for a state that no
            transition leads to.
        discount: A continuous rate by which time in a state is discounted, from `given`.
        resolution: A whole number. The work is in proportion to it, and the error falls quickly as it grows.
        tolerance: The greatest estimated error to accept. Where it is exceeded the result is NaN.

    Returns:
        An `Occupancy`, with each state's `probability` and `time_in_state`, and the `error`.
    """
    states, graph = graph_of(transitions)
    for pair, d in transitions.items():
        require_lifetime(d, pair)
    first, resets = position_of(start, states), checked_clock(clock) == "reset"
    if np.ndim(given) or np.ndim(discount) or not (isinstance(resolution, int) and resolution > 0):
        raise ValueError("given and discount must each be one number, and resolution a positive whole number.")
    if entered is not None and not resets:
        raise ValueError("entered= is for a reset clock.")
    entered = (given if resets and first in graph.targets else 0.0) if entered is None else entered
    numbers = map(as_real, (times, given, entered, discount))
    p, area, error = _occupancy(
        graph, first, resets and graph.has_later_exits(first), resolution, list(transitions.values()), *numbers
    )
    with standard_promotion():
        checked = lambda values: dict(zip(states, jnp.where(error <= tolerance, values, jnp.nan), strict=True))
        return Occupancy(checked(p), checked(area), error)
