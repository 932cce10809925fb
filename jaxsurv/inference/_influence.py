"""Each row's influence on the steps of a cumulative hazard, and the variances that follow under sampling or clusters.

A row adds a jump at its last point if it fails there, and takes away its risk times a drift at every point of its span.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.likelihood._spans import ExactSpans, Spans
from jaxsurv.numerics._either import sums_by, totals_before

from ._units import Units

_FEW_SUMS, _MOST_TERMS = 6, 2e9


@dataclass
class Influence:
    """Row arrays are in the order of `stop`, and the jumps carry their weights."""

    first: np.ndarray
    stop: np.ndarray
    jump: np.ndarray
    log_risk: np.ndarray  # with the log of its weight
    unit: np.ndarray | None  # the cluster of each row
    drift: np.ndarray  # at each point
    scale: np.ndarray | None = None  # at each point, the log of a factor that is left out of its rows' risks

    def part(self, low: int, high: int) -> "Influence":
        """On the points from `low` to `high`, which must be the end of a stratum."""
        rows = slice(*np.searchsorted(self.stop, [low, high], "right"))
        return Influence(
            np.maximum(self.first[rows], low) - low,
            self.stop[rows] - low,
            self.jump[rows],
            self.log_risk[rows],
            None if self.unit is None else self.unit[rows],
            self.drift[low:high],
            None if self.scale is None else self.scale[low:high],
        )

    def on_sum(self, coefficients: np.ndarray) -> np.ndarray:
        """Of each row, on the sum of the steps times these coefficients."""
        spans, drift = Spans(self.first, self.stop, len(self.drift)), self.drift * coefficients
        if self.scale is None:
            taken = np.exp(self.log_risk) * spans.for_rows(drift)
        else:
            taken = ExactSpans(spans, self.log_risk, self.scale).for_rows(drift)
        return self.jump * np.append(0.0, coefficients)[self.stop] - taken

    def variance_of_sum(self, coefficients: np.ndarray) -> float:
        return variance_over_units([(self.on_sum(coefficients), self.unit)])

    def _running_variance(self) -> np.ndarray | None:
        total, live = totals_before(self.drift), np.flatnonzero(self.first < self.stop)
        first, stop, risk = self.first[live], self.stop[live], np.exp(self.log_risk[live])
        changes = np.array([np.r_[risk * total[first], self.jump[live] - risk * total[stop]], np.r_[risk, -risk]])
        unit, basis = live if self.unit is None else self.unit[live], np.array([np.ones(len(self.drift)), -total[1:]])
        variance, size = running_squares(np.tile(unit, 2), np.r_[first, stop - 1], changes, basis, lasting=1)
        is_lost = size > 1e8 * np.maximum.accumulate(variance)
        return None if is_lost[total[1:] > 0].any() else np.where(total[1:] > 0, variance, 0.0)

    def variance_after(self, steps: np.ndarray, log_risk: np.ndarray | float = 0.0) -> np.ndarray:
        """Of the sums of the first so many steps, times exp(`log_risk`)."""
        if self.scale is None:
            distinct, position = np.unique(steps, return_inverse=True)
            running = self._running_variance() if len(distinct) > _FEW_SUMS and np.any(self.first < self.stop) else None
            found = self._one_by_one(distinct, 0.0 * distinct) if running is None else np.append(0.0, running)[distinct]
            with np.errstate(over="ignore", invalid="ignore"):
                return np.nan_to_num(found[position.reshape(steps.shape)] * np.exp(2 * log_risk), nan=0, posinf=np.inf)
        return self._one_by_one(steps.ravel(), np.broadcast_to(log_risk, steps.shape).ravel()).reshape(steps.shape)

    def _one_by_one(self, steps: np.ndarray, log_risk: np.ndarray) -> np.ndarray:
        if len(steps) > _FEW_SUMS and len(steps) * len(self.stop) > _MOST_TERMS:
            raise DataError(
                "The risks differ by so many orders of magnitude that each robust error needs a pass over the rows, "
                f"and {len(steps):,} are asked for. Ask for fewer times, or give level=None."
            )
        points, scale = np.arange(len(self.drift)), 0.0 if self.scale is None else self.scale
        with np.errstate(over="ignore", invalid="ignore"):
            sums = (np.where(points < k, np.exp(own - scale), 0.0) for k, own in zip(steps, log_risk, strict=True))
            return np.array([self.variance_of_sum(coefficients) for coefficients in sums])


def variance_over_units(parts: list[tuple[np.ndarray, np.ndarray | None]]) -> float:
    """From the weighted influences of separate sets of rows, each with its clusters if there are any."""
    values = np.concatenate([own for own, _ in parts])
    cluster = None
    if parts[0][1] is not None and len(values):
        cluster = np.concatenate([unit for _, unit in parts])
        if cluster.max() >= 8 * len(cluster):  # a small part of many clusters
            cluster = np.unique(cluster, return_inverse=True)[1]
    return Units(len(values), cluster=cluster).variance(values)


def running_squares(
    unit: np.ndarray, at: np.ndarray, changes: np.ndarray, basis: np.ndarray, lasting: int
) -> tuple[np.ndarray, np.ndarray]:
    """At every point, the sum over units of (coefficients · basis)², and the largest term that went into it.

    A unit's coefficients start at 0, and have these `changes` at the points `at`. All but the first few, which are
    `lasting`, end at 0 too. That takes O(n log n), where each point alone would take O(n).
    """
    count = basis.shape[1]
    order = np.argsort(unit * np.int64(count) + at, kind="stable")
    changes, at, opens = changes.take(order, axis=1), at[order], np.flatnonzero(np.diff(unit[order], prepend=-1))
    # Each unit's totals are taken back out before the next begins, so that the running sums stay small.
    changes[:, opens[1:]] -= np.add.reduceat(changes, opens, axis=1)[:, :-1]
    coefficients, total, size = np.cumsum(changes, axis=1), np.zeros(count), np.zeros(count)
    for i, j in itertools.combinations_with_replacement(range(len(basis)), 2):
        steps = np.diff(product := coefficients[i] * coefficients[j], prepend=0)
        steps[opens] = product[opens]
        steps = sums_by(steps, at, count)
        # What ends at 0 is summed more accurately from that end.
        sums = np.cumsum(steps) if j < lasting else -totals_before(steps[::-1])[-2::-1]
        total += (term := sums * basis[i] * basis[j] * (1 + (i != j)))
        size = np.maximum(size, np.abs(term))
    return np.maximum(total, 0), size
