"""One group's Aalen–Johansen estimate, with the infinitesimal jackknife's variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsurv.inference._influence import running_squares
from jaxsurv.models.results._steps import steps_taken
from jaxsurv.numerics._either import sums_by, totals_before

from ._products import carried, onward_products, running_products

_NUMBERS_A_STRETCH, _FEW_TIMES = 2**22, 8


@dataclass
class StateSteps:
    """At each time of a transition. Row arrays are in order of exit."""

    time: np.ndarray
    at_risk: np.ndarray  # (states, times)
    last_time: float
    first: np.ndarray
    stop: np.ndarray
    during: np.ndarray
    after: np.ndarray
    weight: np.ndarray
    mass: np.ndarray  # by which a row's influence is multiplied
    unit: np.ndarray | None
    fresh: np.ndarray  # the share of a row that is of subjects who have no earlier row

    @cached_property
    def _moves(self) -> np.ndarray:
        return np.flatnonzero(self.after != self.during)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.divide(1, self.at_risk, out=np.zeros_like(self.at_risk), where=self.at_risk > 0).T

    @cached_property
    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """The first occupancies, and each row's share in them. All who are seen before anyone moves count once."""
        present = (self.first == 0) * self.fresh
        if not present.any():  # without ids, rows of no length can be taken to continue themselves
            present = 1.0 * (self.first == 0)
        total = self.weight @ present
        return sums_by(self.weight * present, self.during, len(self.at_risk)) / total, self.mass * present / total

    def _jumps(self, low: int, high: int) -> np.ndarray:
        size, rows = (
            len(self.at_risk),
            self._moves[slice(*np.searchsorted(self.stop[self._moves], [low, high], "right"))],
        )
        cells = ((self.stop[rows] - 1 - low) * size + self.during[rows]) * size + self.after[rows]
        jumps = (
            sums_by(self.weight[rows], cells, (high - low) * size**2).reshape(-1, size, size)
            * self._inverse[low:high, :, None]
        )
        staying = 1 - jumps.sum(axis=2)
        jumps[:, np.arange(size), np.arange(size)] = np.where(staying > 1e-12, staying, 0)
        return jumps

    def _cuts(self, columns: int) -> np.ndarray:
        return np.arange(0, len(self.time), _NUMBERS_A_STRETCH // columns**2)

    @cached_property
    def occupancy(self) -> np.ndarray:
        """Before the first time, and after each."""
        parts, cuts = [self._start[0][None]], self._cuts(len(self.at_risk))
        for low, high in zip(cuts, [*cuts[1:], len(self.time)], strict=False):
            parts.append(parts[-1][-1] @ running_products(self._jumps(low, high))[1:])
        return np.concatenate(parts)

    def areas(self, times: np.ndarray) -> np.ndarray:
        edges, taken = np.append(0.0, self.time), steps_taken(self.time, times)
        so_far = totals_before(self.occupancy[:-1].T * np.diff(edges)).T
        return so_far[taken] + self.occupancy[taken] * (times - edges[taken])[:, None]

    def _over_units(self, influence: np.ndarray) -> np.ndarray:
        sums = influence.T if self.unit is None else sums_by(influence.T, self.unit, self.unit.max() + 1)
        return np.einsum("sr,sr->s", sums, sums)

    def _moved_on(self, influence: np.ndarray, low: int, high: int, lengths: np.ndarray | None) -> np.ndarray:
        jumps = self._jumps(low, high)
        onward, size = onward_products(jumps, lengths), len(self.at_risk)
        influence, share = carried(influence, onward[0]), self.occupancy[low:high] * self._inverse[low:high]
        drift = np.cumsum(
            np.concatenate([0 * onward[:1], share[:, :, None] * ((jumps - np.eye(size)) @ onward[1:])]), axis=0
        )
        rows = slice(np.searchsorted(self.stop, low, "right"), None)
        so_far = lambda ends: drift.reshape(-1, drift.shape[-1]).take(
            (np.clip(ends[rows], low, high) - low) * size + self.during[rows], axis=0
        )
        influence[rows] -= self.mass[rows, None] * (
            so_far(self.stop) - so_far(self.first) if self.first.max() > low else so_far(self.stop)
        )
        moves = self._moves[slice(*np.searchsorted(self.stop[self._moves], [low, high], "right"))]
        at, during = self.stop[moves] - low, self.during[moves]
        influence[moves] += (self.mass[moves] * share[at - 1, during])[:, None] * (
            onward[at, self.after[moves]] - onward[at, during]
        )
        return influence

    def variance(self, times: np.ndarray, of_areas: bool) -> np.ndarray:
        """As (times, states). Each distinct time takes a pass over the rows."""
        size, taken = len(self.at_risk), steps_taken(self.time, times)
        if not of_areas and len(np.unique(taken)) > _FEW_TIMES and not np.ptp(self.during):
            return self._variance_from_one_state()[taken]
        columns, (start, share) = size * (1 + of_areas), self._start
        # For occupancy, all the times between two transitions are alike.
        times = times if of_areas else np.append(-np.inf, self.time)[taken]
        ends = np.union1d(times, [cut for cut in self.time[self._cuts(columns)[1:]] if cut < times.max()])
        influence, found, low, since = (
            share[:, None] * (np.eye(size, columns) - np.pad(start, (0, columns - size)))[self.during],
            [],
            0,
            0.0,
        )
        for end, high in zip(ends, steps_taken(self.time, ends), strict=True):
            lengths = np.diff(np.concatenate([[since], self.time[low:high], [end]])) if of_areas else None
            influence, low, since = self._moved_on(influence, low, high, lengths), high, end
            found.append(self._over_units(influence[:, -size:]))
        return np.array(found)[np.searchsorted(ends, times)]

    def _variance_from_one_state(self) -> np.ndarray:
        """At all times together. The influence on a competing risk's incidence F is X − F·Y, for two sums X and Y."""
        origin, live = self.during[0], np.flatnonzero(self.first < self.stop)
        first, stop, mass, after = (values[live] for values in (self.first, self.stop, self.mass, self.after))
        staying, inverse = self.occupancy[:, origin], self._inverse[:, origin]
        on_log = np.divide(inverse * staying[:-1], staying[1:], out=np.zeros(len(self.time)), where=staying[1:] > 0)
        hazard = -np.divide(np.diff(staying), staying[:-1], out=np.zeros(len(self.time)), where=staying[:-1] > 0)
        y, y_jump, variances = totals_before(on_log * hazard), on_log[stop - 1] * (after != origin), []
        for state, curve in enumerate(self.occupancy.T):
            x = totals_before(np.diff(curve) * inverse + curve[1:] * on_log * hazard) * (state != origin)
            x_jump = ((staying[:-1] * inverse)[stop - 1] * (after == state) + curve[stop] * y_jump) * (state != origin)
            changes = [
                np.r_[x[first], x_jump - x[stop]],
                np.r_[y[first], y_jump - y[stop]],
                np.r_[0 * mass + 1, 0 * mass - 1],
            ]
            basis = np.array([np.ones(len(self.time)), -curve[1:], (curve * y - x)[1:]])
            unit = np.tile(live if self.unit is None else self.unit[live], 2)
            found = running_squares(
                unit, np.r_[first, stop - 1], np.array(changes) * np.tile(mass, 2), basis, lasting=2
            )[0]
            variances.append(np.append(0.0, found * (curve[1:] > 0)))
        return np.column_stack(variances)
