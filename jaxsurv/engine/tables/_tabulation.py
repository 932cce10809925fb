"""Makes the tables from which a pass reads integrals that have no closed form.

The host refines each table until its own estimate of the error is small, so one compiled program serves any hazard
and any mesh. Where no table of reasonable size will do, there is none, and the caller falls back on the adaptive rule.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from jaxsurv.engine._chunks import aligned_zeros
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.numerics import _integral_table as rule
from jaxsurv.numerics._integral_table import NODES, STENCIL, Table
from jaxsurv.runtime._devices import Placement

from ._extents import Extent
from ._integrands import Integrand, Tables, integrands, jets

_MOST_EDGES, _MOST_LINES, _MOST_NUMBERS = 8192, 600, 2**25
_ROUGH_EDGES, _ROUGH_NUMBERS = 512, 2**20
# Thin tails cost thousands of panels, and few rows reach them. A tail is read down to this share of its floor.
_FLOORS, _TRUSTED = (1e-4, 1e-12), 1e-3


def _first_edges(low: float, high: float, jumps: tuple[float, ...], steps: int, ratio: float) -> np.ndarray:
    """Equal ratios where a power of time needs them, and equal steps from where those are finer."""
    turn = float(np.clip((high - low) / steps / (ratio - 1), low, high))
    ratios = min(math.ceil(math.log(turn / low) / math.log(ratio)), 80)
    early = low * (turn / low) ** (np.arange(ratios) / max(ratios, 1))
    later = np.linspace(turn, high, math.ceil(steps * (high - turn) / (high - low)) + 1)
    edges = np.concatenate([early, later])
    return np.union1d(edges, [jump for jump in jumps if low < jump < high]) if jumps else edges


def _split(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    panel = np.repeat(np.arange(len(parts)), parts)
    share = (np.arange(len(panel)) - (np.cumsum(parts) - parts)[panel]) / parts[panel]
    return np.append(edges[panel] * (edges[panel + 1] / edges[panel]) ** share, edges[-1])


class _Builder:
    def __init__(
        self, integrand: Integrand, lanes: np.ndarray, extent: Extent, rough: bool, placement: Placement
    ) -> None:
        self.integrand, self.lanes, self.extent, self.placement = integrand, lanes, extent, placement
        self.tolerance, self.most_edges = (1e-4, _ROUGH_EDGES) if rough else (1e-8, _MOST_EDGES)
        self.most_numbers = _ROUGH_NUMBERS if rough else _MOST_NUMBERS
        self.floor = extent.floor * integrand.is_density
        self.relative = integrand.is_density or (extent.relative and not rough)

    def _values(self, shifts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Of shape (components, lanes, lines, cells, NODES)."""
        intercepts = np.repeat(self.lanes, len(shifts), axis=0)
        if (design := self.integrand.design) is not None:
            intercepts[:, self.integrand.parametrisation.targets[design]] += np.tile(shifts, len(self.lanes))
        found = jets(self.integrand, intercepts, times, self.placement)
        return found.reshape(len(found), len(self.lanes), len(shifts), *times.shape)

    def _asked(self, edges: np.ndarray) -> tuple[int, int]:
        """The last panel before the times that are needed, and the first after them."""
        first, last = np.searchsorted(edges, [self.extent.earliest, self.extent.latest])
        return max(int(first) - 2, 0), min(int(last), len(edges) - 2)

    def _excess(self, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Each panel's error over the tolerance, in the value or a first derivative. What is no number is let be."""
        checked = values[: len(self.integrand.slots) + 1]
        area, error = rule.panel_errors(
            np, checked, np.diff(edges), self.integrand.is_density, self._asked(edges), self.floor
        )
        total = np.fmin(np.fmax.reduce(area[0], -1, keepdims=True), 1)
        # A derivative that should be 0 is all round-off.
        matters = (area > 1e-13 * area[0]) & (area[0] > (1e-280 if self.relative else 1e-4 * self.tolerance * total))
        error = np.where(matters & (error < np.inf), error, 0)
        return error.reshape(-1, error.shape[-1]).max(0) / self.tolerance

    def _ends(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times and weights of the rules before the table and, for a density, after it."""
        distance, weight = rule.outer_rule(True)
        sides = [edges[0] * np.exp(-distance), *[edges[-1] * np.exp(distance)] * self.integrand.is_density]
        times = np.clip(sides, 1e-300, 1e300)
        return times, np.where(times == sides, times * weight, np.nan)

    def _refined(self, edges: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The edges, the values at their nodes, and the integrals beyond the ends with their errors."""
        times, weights = self._ends(edges)
        times = times.reshape(-1, NODES)
        values = self._values(shifts, np.concatenate([times, rule.panel_nodes(np, edges[:-1], edges[1:])]))
        outer, values = values[..., : len(times), :], values[..., len(times) :, :]
        beyond = np.array(rule.outer_integral(np, outer.reshape(*outer.shape[:-2], *weights.shape) * weights, True))
        for _ in range(48):
            excess = self._excess(values, edges)
            rough = (excess > 1) & (np.diff(edges) > 1e-13 * edges[1:])
            if not rough.any():
                return edges, values, beyond
            parts = np.where(rough, np.clip(np.ceil(1.15 * excess ** (1 / 7)), 2, 16), 1).astype(int)
            if parts.sum() >= self.most_edges or values.size / len(parts) * parts.sum() > self.most_numbers:
                return None
            edges, new = _split(edges, parts), np.repeat(rough, parts)
            values = np.repeat(values, parts, axis=-2)
            values[..., new, :] = self._values(shifts, rule.panel_nodes(np, edges[:-1][new], edges[1:][new]))
        return None

    def _line_excess(self, sums: np.ndarray) -> float:
        """The error of interpolation between the lines, over its tolerance. `sums` is (lanes, lines, panels, tails)."""
        size = np.abs(sums[:, STENCIL // 2 : -STENCIL // 2]) + (
            max(self.floor, 1e-280) if self.relative else 1e-3 * np.fmin(sums.max(), 1)
        )
        error = rule.STENCIL_ERROR * np.abs(np.diff(sums, STENCIL, axis=1)) / size
        return float(np.max(error, where=error < np.inf, initial=0)) / (0.03 * self.tolerance)

    def _needs_origin(self) -> bool:
        parametrisation = self.integrand.parametrisation
        return (
            self.extent.from_origin
            or parametrisation.effect == "po"
            or bool(parametrisation.frailty)
            or not parametrisation.family._integrates_hazard
        )

    def table(self, steps: int) -> Table | None:
        integrand, extent, design = self.integrand, self.extent, self.integrand.design
        least, most = (0.0, 0.0) if design is None else extent.shifts[design]
        if not (0 < extent.earliest < extent.latest < np.inf and np.isfinite(most - least)):
            return None
        # The rules beyond the ends need smooth integrands.
        jumps, origin = [jump for jump in integrand.jumps if 0 < jump < np.inf], self._needs_origin()
        low = min([extent.earliest, *jumps]) / 2 if origin else extent.earliest
        high = max([extent.latest, *jumps]) * 2 if integrand.is_density else extent.latest
        ratio = 1.5 if self.tolerance < 1e-6 else 3.0
        edges, lines = _first_edges(low, high, integrand.jumps, steps, ratio), 1 if most == least else 2 * STENCIL
        for _ in range(8):
            shifts = np.linspace(least, most, lines)
            size = integrand.components * len(self.lanes) * lines * len(edges) * NODES
            if len(edges) > _MOST_EDGES or size > self.most_numbers or (found := self._refined(edges, shifts)) is None:
                return None
            edges, values, (beyond, error) = found
            beyond, (first, last) = beyond if origin else np.zeros_like(beyond), self._asked(edges)
            cells = rule.cell_columns(
                np, values, np.diff(edges), beyond[..., 0], beyond[..., 1] if integrand.is_density else None
            )
            tails = np.stack([cells[0, ..., first, NODES], cells[0, ..., last, -1]], -1)[..., : beyond.shape[-1]]
            if origin and (unsure := error[0] > self.tolerance * (tails + self.floor) + 1e-280).any():
                lower, higher = unsure.reshape(-1, unsure.shape[-1]).any(0)[[0, -1]] & [True, integrand.is_density]
                if edges[0] < 1e-200:
                    return None
                edges = np.r_[
                    edges[0] * 1e-4 ** np.arange(lower, 0, -0.125), edges, edges[-1] * 2.0 ** np.arange(1, 4 * higher)
                ]
                continue
            if lines == 1 or (excess := self._line_excess(cells[0, ..., first : last + 1, NODES:])) <= 1:
                return self._packed(edges, cells, shifts)
            lines = STENCIL * math.ceil(lines * min(1.1 * excess ** (1 / STENCIL), 6) / STENCIL)
            if lines > _MOST_LINES:
                return None
        return None

    def _packed(self, edges: np.ndarray, cells: np.ndarray, shifts: np.ndarray) -> Table | None:
        if self.extent.relative and not self.integrand.is_density:
            # On a plateau, a difference of running sums would have no digits left.
            local, so_far = cells[0, ..., 0] * edges[1:], cells[0, ..., NODES]
            if np.any((local > 0) & (local < 1e-8 * so_far)):
                return None
        # Few distinct sizes, so few programs. Memory that the host shares is not touched until it is written.
        count, shape = math.prod(cells.shape[1:4]), (cells.shape[-1], len(cells))
        capacity = 2 ** max(int(math.log2(2**23 / math.prod(shape))), 8) if self.placement.shares_memory else 2**10
        capacity *= 4 ** max(math.ceil(math.log(count / capacity, 4)), 0)
        padded = aligned_zeros((capacity, *shape), np.float64)
        padded[:count] = np.moveaxis(cells, 0, -1).reshape(count, *shape)
        all_edges = np.full(_MOST_EDGES, np.inf)
        all_edges[: len(edges)] = edges
        earliest = 0.0 if self.extent.open_start else edges[0]
        step = shifts[1] - shifts[0] if len(shifts) > 1 else 1.0
        sizes = np.int32(len(edges) - 1), np.float64(earliest), np.int32(len(shifts))
        least = np.where([self.extent.relative, True], _TRUSTED * self.floor or -np.inf, -np.inf)
        return Table(all_edges, padded, *sizes, np.float64(shifts[0]), np.float64(step), least)


def tabulate(
    parametrisation: Parametrisation,
    lanes: np.ndarray,
    extent: Extent,
    placement: Placement,
    rough: bool = False,
) -> Tables | None:
    """Tables with a lane for each row of intercepts. A `rough` one is good to six digits, and is given up sooner."""
    each = []
    with np.errstate(all="ignore"):
        for integrand in integrands(parametrisation):
            # Where it costs little, the first mesh is fine enough to meet a short burst that was not declared.
            one_line = integrand.design is None or np.ptp(extent.shifts[integrand.design]) == 0
            steps = 128 if len(lanes) == 1 and one_line and not rough else 8
            if (table := _Builder(integrand, lanes, extent, rough, placement).table(steps)) is None:
                return None
            each.append(table)
    return Tables(tuple(each), np.int32(0)) if each else None


def _mended(found: np.ndarray | None, again: np.ndarray) -> np.ndarray:
    """Each matrix is kept or replaced whole."""
    return again if found is None else np.where(np.isfinite(found).all((-2, -1), keepdims=True), found, again)


def through_tables(
    parametrisation: Parametrisation,
    z: np.ndarray,
    extent: Callable[[], Extent],
    placement: Placement,
    run: Callable[[Tables | None], np.ndarray],
    rough: bool = False,
) -> np.ndarray | None:
    """`run` with tables for z, or for each of its rows, or else without them. None if `rough` and there are none."""
    if not (served := integrands(parametrisation)):
        return run(None)
    lanes, found = np.atleast_2d(z)[:, : len(parametrisation.slots)], None
    with np.errstate(all="ignore"):
        needed, has_density = extent(), any(own.is_density for own in served)
    for floor in _FLOORS[: 1 + has_density]:
        if (tables := tabulate(parametrisation, lanes, needed._replace(floor=floor), placement, rough)) is None:
            break
        found = _mended(found, run(tables))
        # A plain table holds nothing that the rows do not need. Others may have met trouble that no row would.
        if np.isfinite(found).all() or not (has_density or any(own.design is not None for own in served)):
            return found
    return found if rough else _mended(found, run(None))


def sampled_integrals(
    integrand: Integrand,
    intercepts: np.ndarray,
    earliest: float,
    latest: float,
    steps: int,
    edges: Iterable[float] = (),
) -> tuple[np.ndarray, np.ndarray] | None:
    """For checks: a table's edges, with those given, and the integrals below them and, for a density, above."""
    extent, plain = (
        Extent(earliest, latest, np.zeros((0, 2))),
        integrand._replace(jumps=(*integrand.jumps_at(intercepts), *edges)),
    )
    with np.errstate(all="ignore"):
        table = _Builder(plain, intercepts[None], extent, False, Placement.of()).table(steps)
    return table and (table.edges[: table.panels], table.cells[: table.panels, NODES:, 0].T)
