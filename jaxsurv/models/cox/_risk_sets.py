"""Who is at risk at each event time, and who fails: all of a partial likelihood that needs no coefficients."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.engine._rows import Rows
from jaxsurv.likelihood._spans import Spans
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.numerics._either import module_of, pick, sums_by, totals_before
from jaxsurv.runtime._devices import CORES, in_threads
from jaxsurv.solvers._coordinates import Basis

LARGE = 50_000  # rows, from which a column's work repays a thread


def by_column(function: Callable[[int], object], columns: int, rows: int) -> None:
    for _ in in_threads(function, range(columns), CORES) if rows > LARGE else map(function, range(columns)):
        pass


class Ties(NamedTuple):
    """The points with several events, under Efron's method."""

    points: EitherArray
    rows: EitherArray
    group: EitherArray  # of each row, among those points
    starts: EitherArray  # of each group, among those rows

    def sums(self, values: EitherArray) -> EitherArray:
        if isinstance(values, np.ndarray) and len(self.rows):
            return np.add.reduceat(values, self.starts, axis=-1)
        return sums_by(values, self.group, len(self.points))


class Lingering(NamedTuple):
    """Rows that stay at risk after their exit, with a weight of their own factor times the point's."""

    rows: EitherArray
    spans: Spans
    row_factor: EitherArray
    point_factor: EitherArray


class SortedRows(NamedTuple):
    """In the timeline's order. They are arrays only, so they can be placed on a device."""

    x: EitherArray  # (columns, rows)
    offset: EitherArray
    spans: Spans
    idle: EitherArray  # the rows that are at risk at no event
    events: EitherArray
    event_point: EitherArray
    ties: Ties
    lingering: Lingering | None = None

    def predictor(self, beta: EitherArray) -> EitherArray:
        return beta @ self.x if self.offset is None else beta @ self.x + self.offset


class Failures(NamedTuple):
    """The events under some weights, which may have a leading axis. An event of weight 0 is not one of the ties."""

    weight: EitherArray  # of every row, or None
    of_events: EitherArray
    at_points: EitherArray
    fraction: EitherArray  # of the tied risk that has left before each tied row's step
    share: EitherArray  # of the tied weight in that step

    @classmethod
    def of(cls, rows: SortedRows, weight: EitherArray) -> "Failures":
        xp, ties = module_of(rows.x), rows.ties
        of_events = xp.ones(len(rows.events)) if weight is None else pick(weight, rows.events)
        at_points = sums_by(of_events, rows.event_point, rows.spans.points)
        present = xp.ones(len(ties.rows)) if weight is None else 1.0 * (pick(weight, ties.rows) > 0)
        before, each = totals_before(present), present / pick(xp.maximum(ties.sums(present), 1), ties.group)
        fraction = (before[..., :-1] - pick(pick(before, ties.starts), ties.group)) * each
        return cls(weight, of_events, at_points, fraction, pick(pick(at_points, ties.points), ties.group) * each)


class RiskSets:
    """Sorted rows on the host, with their weights and the timeline that sorted them."""

    def __init__(self, timeline: Timeline, points: np.ndarray, rows: SortedRows, weight: np.ndarray | None) -> None:
        self.timeline, self.points, self.rows, self.weight = timeline, points, rows, weight

    @classmethod
    def of(
        cls, rows: Rows, strata: np.ndarray | None, basis: Basis, efron: bool, positions: np.ndarray | None = None
    ) -> "RiskSets":
        line, columns = Timeline(rows.y, strata, positions), rows.designs[0]
        x = np.empty((len(columns), rows.size))
        centre = lambda j: np.subtract(pick(columns[j], line.order), basis.centre[j], out=x[j])
        by_column(centre, len(columns), rows.size)
        events = np.flatnonzero(line.event)
        counts = np.bincount(line.point[events], minlength=len(line.time))
        points, spans = np.flatnonzero(counts), line.only_at(counts > 0)
        counts, event_point = counts[points], spans.stop[events] - 1
        is_tied = (counts > 1) & efron
        sizes = counts[is_tied]
        ties = Ties(
            np.flatnonzero(is_tied),
            events[is_tied[event_point]],
            np.repeat(np.arange(len(sizes)), sizes),
            np.cumsum(sizes) - sizes,
        )
        idle = np.flatnonzero(spans.stop <= (0 if spans.first is None else spans.first))
        offset, weight = (None if values is None else values[line.order] for values in (rows.offset, rows.weight))
        x = x if basis.mix is None else basis.mix @ x
        return cls(line, points, SortedRows(x, offset, spans, idle, events, event_point, ties), weight)

    @cached_property
    def failures(self) -> Failures:
        return Failures.of(self.rows, self.weight)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.timeline.order)) if self.weight is None else self.weight

    def in_input_order(self, values: np.ndarray) -> np.ndarray:
        restored = np.empty_like(values)
        restored[..., self.timeline.order] = values
        return restored

    def in_order(self, values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else pick(values, self.timeline.order)

    def reweighted(self, weight: np.ndarray) -> "RiskSets":
        """`weight` is in the order of the input."""
        return RiskSets(self.timeline, self.points, self.rows, self.in_order(weight))

    def changed(self, **fields: object) -> "RiskSets":
        sets = RiskSets(self.timeline, self.points, self.rows._replace(**fields), self.weight)  # type: ignore[arg-type]
        sets.failures = self.failures
        return sets
