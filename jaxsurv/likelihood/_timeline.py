"""Who is at risk when. On the host, where sorting is several times faster than in XLA."""

from functools import cached_property

import numpy as np

from ._surv import Surv, refuse
from ._ties import is_new_time


class Spans:
    """Each row is at risk at the points first ≤ k < stop. `first` is None if that is always from 0."""

    def __init__(self, first: np.ndarray | None, stop: np.ndarray, points: int) -> None:
        self.first, self.stop, self.points = first, stop, points

    def at_points(self, values: np.ndarray | None, exact: bool = False) -> np.ndarray:
        """At each point, the sum over the rows at risk. `exact` never subtracts, and costs a factor log n more."""
        if exact and values is not None:
            total = np.zeros(self.points)
            for level, rows, pieces in self._pieces:
                total += np.bincount(pieces, values[rows], (self.points >> level) + 1)[np.arange(self.points) >> level]
            return total
        change = np.bincount(self.stop, values, self.points + 1).astype(float, copy=False)
        if self.first is not None:
            change -= np.bincount(self.first, values, self.points + 1)
        np.cumsum(change[:0:-1], out=change[:0:-1])
        return change[1:]

    def for_rows(self, values: np.ndarray, exact: bool = False) -> np.ndarray:
        """For each row, the sum over the points at which it is at risk."""
        if exact:
            total = np.zeros(len(self.stop))
            for level, rows, pieces in self._pieces:
                total[rows] += np.add.reduceat(values, np.arange(0, self.points, 1 << level))[pieces]
            return total
        cumulative = np.zeros(self.points + 1)
        np.cumsum(values, out=cumulative[1:])
        return cumulative[self.stop] if self.first is None else cumulative[self.stop] - cumulative[self.first]

    def cancels(self, sums: np.ndarray) -> bool:
        """Whether these results of `at_points` are small remainders of much larger sums."""
        return self.first is not None and not np.all(sums > 1e-8 * np.maximum.accumulate(sums[::-1])[::-1])

    @cached_property
    def _pieces(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Every span as aligned pieces of length 2^level."""
        low, high, pieces = np.zeros_like(self.stop) if self.first is None else self.first.copy(), self.stop.copy(), []
        for level in range(self.points.bit_length()):
            rows = np.flatnonzero((low & 1 == 1) & (low < high))
            pieces.append((level, rows, low[rows]))
            low[rows] += 1
            rows = np.flatnonzero((high & 1 == 1) & (low < high))
            high[rows] -= 1
            pieces.append((level, rows, high[rows]))
            low, high = low >> 1, high >> 1
        return pieces


def _sorted(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and the sorted times. Sorting integers that carry the row in their low bits is several times faster."""
    if len(times) < 4096 or times.min() < 0:
        return (order := np.argsort(times, kind="stable")), times[order]
    row_bits = np.int64((1 << len(times).bit_length()) - 1)
    keys = ((times + 0.0).view(np.int64) & ~row_bits) | np.arange(len(times))
    keys.sort()
    order = keys & row_bits
    ordered = times[order]
    if np.any(ordered[1:] < ordered[:-1]):
        repair = np.argsort(ordered, kind="stable")
        order, ordered = order[repair], ordered[repair]
    return order, ordered


def _counted(flags: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(flags) + 1, np.intp)
    np.cumsum(flags, out=counts[1:])
    return counts


class Timeline:
    """Rows sorted by stratum and exit. A point is a stratum's distinct exit time; a row is at risk on (entry, exit]."""

    def __init__(self, y: Surv, strata: np.ndarray | None = None, positions: np.ndarray | None = None) -> None:
        n = len(y)
        order, ordered = _sorted(y.time if y.entry is None else np.concatenate([y.time, y.entry]))
        is_new = is_new_time(np, ordered)
        rank, times, entry_rank = _counted(is_new), ordered[np.concatenate([[True], is_new])], None
        if y.entry is not None:
            by_row = np.empty(2 * n, np.intp)
            by_row[order] = rank
            problem = "Entry and event differ only by round-off in {rows}, so the row was never at risk."
            refuse(y.event & (by_row[:n] == by_row[n:]), problem, positions)
            order, rank, entry_rank = order[order < n], rank[order < n], by_row[n:]
        self.strata_count = 1 if strata is None else int(strata.max()) + 1
        key, base = rank, 0
        if strata is not None:
            within = np.argsort(
                strata[order].astype(np.uint16 if self.strata_count < 2**16 else np.intp), kind="stable"
            )
            order, base = order[within], strata[order[within]] * len(times)
            key = base + rank[within]

        self.order, self.event = order, y.event[order]
        if strata is None and y.entry is None:
            self.point, self.time, self.stratum, first = key, times, np.zeros(len(times), np.intp), None
        else:
            self.point = _counted(is_new := key[1:] != key[:-1])
            keys = key[np.concatenate([[True], is_new])]
            self.stratum, self.time = keys // len(times), times[keys % len(times)]
            first = np.asarray(np.searchsorted(keys, base if entry_rank is None else base + entry_rank[order] + 1))
        self.spans = Spans(first, self.point + 1, len(self.time))

    @cached_property
    def bounds(self) -> np.ndarray:
        """Stratum s has the points from bounds[s] to bounds[s + 1]."""
        return np.searchsorted(self.stratum, np.arange(self.strata_count + 1))

    def at_exits(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.point, values, len(self.time)).astype(float, copy=False)

    def only_at(self, kept: np.ndarray) -> Spans:
        """The spans, numbered over just the kept points."""
        before = _counted(kept)
        return Spans(
            None if self.spans.first is None else before[self.spans.first], before[self.spans.stop], int(before[-1])
        )
