"""The integral of one function of time, kept as a piecewise polynomial so that any span of it is a look-up.

Time is cut into panels. A cell holds one panel's polynomial and the integral up to its start. Arrays of values at the
nodes have the panels on their last axis but one. The functions that take `xp` run on NumPy or JAX.
"""

import math
from collections.abc import Mapping
from functools import cache, reduce
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import EitherArray

from ._autodiff import along_first_axis, once
from ._lobatto import lobatto

NODES = 9
STENCIL = 8  # lines through which a value is interpolated
# The error of that interpolation, for each unit of the difference of the same order.
STENCIL_ERROR = 0.0011


class Table(NamedTuple):
    """The function may also depend on a shift of one parameter. It is then held on evenly spaced lines in it."""

    edges: EitherArray  # of the panels, padded with inf to a power of 2
    cells: EitherArray  # (lanes · lines · panels or more, columns, components); a lane is one set of parameters
    panels: EitherArray
    earliest: EitherArray  # earlier times give NaN, and those from here to the first edge count as that edge
    lines: EitherArray = 1
    first_shift: EitherArray = 0.0
    shift_step: EitherArray = 1.0
    least_tails: EitherArray = None  # of a density: a smaller area below, or above, has too few digits and gives NaN


def panel_nodes(xp: ModuleType, left: EitherArray, right: EitherArray) -> EitherArray:
    """The ends move in a little, so that a panel that ends on a jump sees its own side."""
    margin = xp.minimum(8 * np.finfo(right.dtype).eps * right, (right - left) / 2)
    nodes = lobatto(NODES).nodes.astype(right.dtype)
    return (left + margin)[..., None] + (right - left - 2 * margin)[..., None] * nodes


def _applied(xp: ModuleType, values: EitherArray, matrix: np.ndarray) -> EitherArray:
    flat, matrix = values.reshape(-1, values.shape[-1]), matrix.astype(values.dtype)
    product = flat @ matrix.T if xp is np else jnp.matmul(flat, matrix.T, precision=lax.Precision.HIGHEST)
    return product.reshape(*values.shape[:-1], len(matrix))


def panel_errors(
    xp: ModuleType,
    values: EitherArray,
    width: EitherArray,
    both_tails: bool,
    asked: tuple[int, int] = (0, -1),
    floor: float = 0.0,
) -> tuple[EitherArray, EitherArray]:
    """Each panel's absolute area, and its error relative to that or to a small part of the integral so far.

    That integral counts as no less than `floor`, or than its value at the first and last panels that are `asked` about.
    """
    rule = lobatto(NODES)
    area = _applied(xp, abs(values), rule.weights[None])[..., 0] * width
    highest = abs(_applied(xp, values, rule.highest))
    so_far = xp.cumsum(area, -1)
    so_far = xp.maximum(so_far, so_far[..., asked[0], None])
    if both_tails:
        to_come = xp.cumsum(area[..., ::-1], -1)[..., ::-1]
        so_far = xp.minimum(so_far, xp.maximum(to_come, to_come[..., asked[1], None]))
    error = (highest[..., 0] + highest[..., 1]) * width
    return area, error / xp.maximum(area + 1e-3 * so_far + 1e-2 * floor, np.finfo(area.dtype).tiny)


@cache
def _series_and_area() -> np.ndarray:
    """From values at the nodes to the coefficients of sʲ/(j + 1), for s from −1 to 1, and then the mean."""
    rule = lobatto(NODES)
    series = np.linalg.inv(np.vander(2 * rule.nodes - 1, increasing=True)) / np.arange(1, NODES + 1)[:, None]
    return np.vstack([series, rule.weights])


def cell_columns(
    xp: ModuleType, values: EitherArray, width: EitherArray, before: EitherArray, after: EitherArray = None
) -> EitherArray:
    """The polynomial, then the integral below each panel's start and, if the integral `after` is given, above it."""
    found = _applied(xp, values, _series_and_area())
    area = found[..., -1] * width
    sums = [xp.cumsum(xp.concatenate([before[..., None], area[..., :-1]], -1), -1)]
    if after is not None:
        sums.append(xp.cumsum(area[..., ::-1], -1)[..., ::-1] + after[..., None])
    return xp.concatenate([found[..., :-1], xp.stack(sums, -1)], -1)


def outer_rule(double: bool) -> tuple[np.ndarray, np.ndarray]:
    """Distances in log time and their weights, for the integral beyond either end of a table.

    This double-exponential rule suits any power of time. It has 5·NODES nodes, so that they fill whole cells.
    """
    s, step = np.linspace(-3.3, 6.0 if double else 3.9, 5 * NODES, retstep=True)
    distance = np.exp(s - np.exp(-s))
    return distance, step * distance * (1 + np.exp(-s))


def outer_integral(xp: ModuleType, terms: EitherArray, double: bool) -> tuple[EitherArray, EitherArray]:
    """The sum of the rule's weighted terms, and a bound on its error."""
    far = outer_rule(double)[0] > (30 if double else 8)
    lost = ~xp.isfinite(terms) & far  # so far out, a formula may overflow or underflow
    terms = xp.where(lost, 0, terms)
    total = terms.sum(-1)
    last = xp.where(xp.concatenate([lost[..., 1:], xp.ones_like(lost[..., :1])], -1), abs(terms), 0).sum(-1)
    # Halving the number of nodes takes about the square root of the error.
    halved = abs(total - 2 * terms[..., ::2].sum(-1))
    return total, last + halved**2 / xp.maximum(abs(terms).sum(-1), np.finfo(terms.dtype).tiny)


class _Place(NamedTuple):
    t: Array  # brought within the table
    panel: Array
    rest: Array  # 0, with any derivatives in t that are taken apart; NaN if the time lay outside


class Reader(NamedTuple):
    """Looks up one lane of a table. Sums over small axes are written out, which XLA runs several times faster."""

    table: Table
    mixture: Array  # the weight of each component, on the last axis
    lane: Array | int = 0
    shift: Array | None = None
    times_move: bool = False  # then two derivatives in the times are taken apart, which is far cheaper

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.table.edges[0], self.table.edges[self.table.panels]

    def _read(self, panel: Array, weights: Mapping[int, Array | float]) -> Array:
        """A weighted sum of the columns of each cell, with the components on the last axis."""
        table = self.table

        def on_line(line: Array | int) -> Array:
            index = (self.lane * table.lines + line) * table.panels + panel
            cells = table.cells.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return once(reduce(jnp.add, [jnp.expand_dims(w, -1) * cells[..., j, :] for j, w in weights.items()]))

        if self.shift is None:
            return on_line(0)
        place = jnp.broadcast_to((lax.stop_gradient(self.shift) - table.first_shift) / table.shift_step, panel.shape)
        first = jnp.floor(place).astype(jnp.int32) - (STENCIL // 2 - 1)
        first = once(jnp.clip(first, 0, jnp.maximum(table.lines - STENCIL, 0)))
        gaps = once([place - first.astype(place.dtype) - k for k in range(STENCIL)])
        found = on_line(once(jnp.minimum(first + along_first_axis(np.arange(STENCIL), first), table.lines - 1)))
        lagrange = [
            math.prod(gaps[:k] + gaps[k + 1 :]) / math.prod(k - j for j in range(STENCIL) if j != k)
            for k in range(STENCIL)
        ]
        return once(reduce(jnp.add, (jnp.expand_dims(weight, -1) * found[k] for k, weight in enumerate(lagrange))))

    def _mixed(self, components: Array) -> Array:
        if components.shape[-1] > 28:
            return jnp.einsum("...c,...c->...", components, self.mixture, precision=lax.Precision.HIGHEST)
        return reduce(jnp.add, (components[..., c] * self.mixture[..., c] for c in range(components.shape[-1])))

    def _standardised(self, panel: Array, t: Array) -> tuple[Array, Array]:
        """The place in the panel, from −1 to 1, and its derivative in t."""
        left, right = self.table.edges[panel], self.table.edges[panel + 1]
        slope = 2 / jnp.where(right > left, right - left, 1.0)
        return once(((t - left) * slope - 1, slope))

    def _locate(self, t: Array) -> _Place:
        low, high = lax.stop_gradient(self.bounds)
        outside = ~((t >= self.table.earliest) & (t <= high))
        t = jnp.where(t < low, low, jnp.where(outside, high, t))
        edges, fixed = once(lax.stop_gradient((self.table.edges, t)))
        panel, step = jnp.zeros(t.shape, jnp.int32), len(edges) // 2
        while step:
            panel, step = once(jnp.where(edges[panel + step] <= fixed, panel + step, panel)), step // 2
        panel, rest = jnp.minimum(panel, self.table.panels - 1), jnp.where(outside, jnp.nan, 0.0).astype(t.dtype)
        if not self.times_move:
            return _Place(t, panel, rest)
        (s, slope), change = self._standardised(panel, fixed), t - fixed
        first = self._read(panel, {j: (j + 1) * s**j for j in range(NODES)})
        second = self._read(panel, {j: (j + 1) * j * s ** (j - 1) * slope for j in range(1, NODES)})[..., 0]
        return _Place(fixed, panel, rest + change * (self._mixed(first) + change * second / 2))

    def _within(self, panel: Array, start: Array | None, stop: Array) -> dict[int, Array | float]:
        """The weights of a panel's coefficients in the integral over part of it. No digits cancel if that is short."""
        a, b = -1.0 if start is None else self._standardised(panel, start)[0], self._standardised(panel, stop)[0]
        power = stop - (self.table.edges[panel] if start is None else start)
        weights: list[Array] = [power]
        for _ in range(NODES - 1):
            power = power * a
            weights.append(once(weights[-1] * b + power))
        return dict(enumerate(weights))

    def below(self, t: Array) -> Array:
        t, panel, rest = self._locate(t)
        return self._mixed(self._read(panel, self._within(panel, None, t) | {NODES: 1.0})) + rest

    def below_and_above(self, t: Array) -> tuple[Array, Array]:
        t, panel, rest = self._locate(t)
        part = self._read(panel, self._within(panel, None, t))
        below, above = (self._read(panel, {column: 1.0}) for column in (NODES, NODES + 1))
        below, above, (least_below, least_above) = below + part, above - part, self.table.least_tails
        rest = rest + jnp.where((below[..., 0] < least_below) | (above[..., 0] < least_above), jnp.nan, 0.0)
        return self._mixed(below) + rest, self._mixed(above) - rest

    def between(self, start: Array, stop: Array) -> Array:
        """`start` may be 0."""
        from_origin, edges = start <= 0, self.table.edges
        times, panels, rests = self._locate(jnp.stack([jnp.where(from_origin, stop, start), stop]))
        (start, stop), (first, last) = times, panels
        alone = (first == last) & ~from_origin
        # The first panel is taken to its end, and the whole panels after it come from the running sums.
        starts = jnp.stack([start, jnp.where(alone, start, edges[last])])
        stops = jnp.stack([jnp.where(alone | from_origin, start, edges[first + 1]), stop])
        ends = self._read(panels, self._within(panels, starts, stops))
        used = jnp.stack([~alone & ~from_origin, ~alone]).astype(stop.dtype)
        skipped, reached = self._read(jnp.stack([jnp.minimum(first + 1, last), last]), {NODES: used})
        return (
            self._mixed(once((reached - skipped) + (ends[0] + ends[1])))
            + rests[1]
            - jnp.where(from_origin, 0.0, rests[0])
        )
