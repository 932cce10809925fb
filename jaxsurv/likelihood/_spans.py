"""Sums between rows and the points at which they are at risk."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.numerics._either import module_of, pick, sums_by, totals_before, totals_onward


@jax.tree_util.register_dataclass
@dataclass
class Spans:
    """Each row is at risk at the points first ≤ k < stop. Values may have leading axes, and lie on a device."""

    first: EitherArray  # None if that is always 0
    stop: EitherArray
    points: int = field(metadata={"static": True})
    starts: EitherArray = None  # each point's first row at risk, if rows are in order and `first` is None

    def at_points(self, values: EitherArray, spare: bool = False) -> EitherArray:
        """At each point, the sum over the rows at risk; for None, their count. `spare` values may be overwritten."""
        if values is None and self.starts is not None:
            return np.subtract(len(self.stop), self.starts, dtype=float)
        values, spare = (np.ones(len(self.stop)), True) if values is None else (values, spare)
        if self.starts is not None and isinstance(values, np.ndarray) and self.points:
            if self.points < len(self.stop) / 8:
                return totals_onward(np.add.reduceat(values, self.starts, axis=-1))
            return pick(totals_onward(values if spare else values.copy()), self.starts)
        change = sums_by(values, self.stop, self.points + 1)
        if self.first is not None:
            change -= sums_by(values, self.first, self.points + 1)
        return totals_onward(change[..., 1:])

    def for_rows(self, values: EitherArray) -> EitherArray:
        """For each row, the sum over the points at which it is at risk."""
        totals = totals_before(values)
        return pick(totals, self.stop) if self.first is None else pick(totals, self.stop) - pick(totals, self.first)

    def cancels(self, sums: EitherArray) -> EitherArray:
        """For each result of `at_points`, whether it is a small remainder of much larger sums."""
        xp = module_of(sums)
        if self.first is None:
            return xp.zeros(sums.shape, bool)
        loss = xp.maximum.accumulate(sums[..., ::-1], axis=-1)[..., ::-1] / sums
        # A few points may lose eight digits, as the first do under delayed entry, but not most.
        is_fair = (loss > 0) & (loss < 1e8)
        return ~is_fair | (xp.where(is_fair, loss, 0).sum(-1, keepdims=True) > 1e4 * self.points)

    @cached_property
    def pieces(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Every span as aligned pieces of length 2^level: the level, some rows, and the piece of each."""
        low, high, pieces = np.zeros_like(self.stop) if self.first is None else self.first.copy(), self.stop.copy(), []
        for level in range(self.points.bit_length()):
            rows = np.flatnonzero((low & 1 == 1) & (low < high))
            pieces.append((level, rows, low[rows]))
            low[rows] += 1
            rows = np.flatnonzero((high & 1 == 1) & (low < high))
            high[rows] -= 1
            pieces.append((level, rows, high[rows]))
            low, high = low >> 1, high >> 1
        return [piece for piece in pieces if len(piece[1])]

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """At each point, of the rows at risk."""
        found = np.full(self.points, -np.inf)
        for level, rows, pieces in self.pieces:
            tops = np.full((self.points >> level) + 1, -np.inf)
            np.maximum.at(tops, pieces, values[rows])
            found = np.maximum(found, tops[np.arange(self.points) >> level])
        return found


class ExactSpans:
    """The sums of `Spans`, with each term multiplied by exp(its row's log risk − its point's scale).

    Nothing is subtracted and no factor overflows, however the risks differ. That costs a factor log n, on the host.
    """

    def __init__(self, spans: Spans, log_risk: np.ndarray | float = 0.0, scale: np.ndarray | float = 0.0) -> None:
        log_risk, self._scale = np.broadcast_to(log_risk, len(spans.stop)), np.broadcast_to(scale, spans.points)
        self._rows, self._levels = len(log_risk), []
        for level, rows, pieces in spans.pieces:
            least = np.minimum.reduceat(self._scale, np.arange(0, spans.points, 1 << level))
            with np.errstate(over="ignore"):
                self._levels.append((level, rows, pieces, least, np.exp(log_risk[rows] - least[pieces])))

    def at_points(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((*values.shape[:-1], len(self._scale)))
        for level, rows, pieces, least, risk in self._levels:
            own = np.arange(len(self._scale)) >> level
            total += sums_by(values[..., rows] * risk, pieces, len(least))[..., own] * np.exp(least[own] - self._scale)
        return total

    def for_rows(self, values: np.ndarray) -> np.ndarray:
        total, points = np.zeros((*values.shape[:-1], self._rows)), np.arange(len(self._scale))
        for level, rows, pieces, least, risk in self._levels:
            scaled = values * np.exp(least[points >> level] - self._scale)
            total[..., rows] += np.add.reduceat(scaled, points[:: 1 << level], axis=-1)[..., pieces] * risk
        return total
