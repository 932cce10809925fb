"""Who is at risk when. On the host, where sorting is several times faster than in XLA."""

import itertools
from functools import cached_property

import numpy as np

from jaxsurv.numerics._either import pick, totals_before

from ._spans import Spans
from ._surv import Surv, refuse
from ._ties import is_new_time


def _sorted(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and the sorted times. Sorting integers that carry the row in their low bits is several times faster."""
    if len(times) < 4096 or times.min() < 0:
        return (order := np.argsort(times, kind="stable")), times[order]
    row_bits = np.int64((1 << len(times).bit_length()) - 1)
    order = (times + 0.0).view(np.int64)
    order &= ~row_bits
    order |= np.arange(len(times))
    order.sort()
    order &= row_bits
    ordered = pick(times, order)
    if len(falls := np.flatnonzero(ordered[1:] < ordered[:-1])):
        # Only times that share their high bits can be out of order, and they lie together.
        high = np.unique(ordered[falls].view(np.int64) & ~row_bits)
        first, stop = np.searchsorted(ordered, np.array([high, high + row_bits + 1]).view(float))
        sizes = stop - first
        members = np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
        repair = members[np.argsort(ordered[members], kind="stable")]
        order[members], ordered[members] = order[repair], ordered[repair]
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
        starts = np.flatnonzero(np.concatenate([[True], is_new])) if first is None else None
        self.spans = Spans(first, self.point + 1, len(self.time), starts)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Stratum s has the points from bounds[s] to bounds[s + 1]."""
        return np.searchsorted(self.stratum, np.arange(self.strata_count + 1))

    def at_exits(self, values: np.ndarray | None) -> np.ndarray:
        if values is not None and len(self.time) == len(self.point):
            return values.astype(float)
        return np.bincount(self.point, values, len(self.time)).astype(float, copy=False)

    def totals_before(self, values: np.ndarray) -> np.ndarray:
        """At each point, the sum of the values at the earlier points of its stratum."""
        if self.strata_count == 1:
            return totals_before(values)[:-1]
        return np.concatenate([totals_before(part)[:-1] for part in np.split(values, self.bounds[1:-1])])

    def totals_through(self, values: np.ndarray) -> np.ndarray:
        """As `totals_before`, with the point's own value."""
        return self.totals_before(values) + values

    def totals_onward(self, values: np.ndarray) -> np.ndarray:
        """At each point, the sum of its value and those at the later points of its stratum."""
        totals = np.empty(len(values))
        for first, stop in itertools.pairwise(self.bounds):
            np.cumsum(values[first:stop][::-1], out=totals[first:stop][::-1])
        return totals

    def products_before(self, factors: np.ndarray) -> np.ndarray:
        """At each point, the product of the factors at the earlier points of its stratum. It is kept above 0."""
        products = np.ones(len(factors))
        for first, stop in itertools.pairwise(self.bounds):
            np.cumprod(factors[first:stop][:-1], out=products[first + 1 : stop])
        return np.maximum(products, 1e-300)

    def only_at(self, kept: np.ndarray) -> Spans:
        """The spans, numbered over just the kept points."""
        before = _counted(kept)
        if self.spans.first is not None:
            return Spans(before[self.spans.first], before[self.spans.stop], int(before[-1]))
        return Spans(None, before[self.spans.stop], int(before[-1]), self.spans.starts[kept])
