"""Value, score and information of Cox's partial likelihood, from sums over risk sets.

With r = w·exp(η), S₀ = Σr and S₁ = Σr·x over a risk set, and D₀, D₁ the same over its d events, Efron's method takes
d steps with the denominators S₀ − f·D₀, f = 0, 1/d, ... Breslow's has f = 0. The information is Xᵀ·diag·X less
products of S₁ and D₁, so nothing larger than the design is formed. Tests hold it to autodiff of the JAX likelihood.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxsurv.estimation._basis import Basis
from jaxsurv.estimation._coordinates import Coordinates
from jaxsurv.estimation._devices import CORES, in_threads
from jaxsurv.estimation._newton import Evaluation, Settings, State, maximise
from jaxsurv.estimation._rows import Rows
from jaxsurv.likelihood._timeline import Timeline

_SLAB = 8192


def by_column(function: Callable[[int], object], columns: int, rows: int) -> None:
    for _ in in_threads(function, range(columns), CORES) if rows > 50_000 else map(function, range(columns)):
        pass


def weighted_products(left: np.ndarray, weight: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left·diag(weight)·rightᵀ, in slabs that stay in cache."""
    slab = lambda k: (left[:, k : k + _SLAB] * weight[k : k + _SLAB]) @ right[:, k : k + _SLAB].T
    share = lambda starts: sum(map(slab, starts), np.zeros((len(left), len(right))))
    starts = range(0, len(weight), _SLAB)
    if len(starts) < 8:
        return share(starts)
    return np.asarray(sum(in_threads(share, (starts[k::16] for k in range(16)))))


class RiskSets:
    """All that does not depend on the coefficients. Row arrays are in the timeline's order; `x` is (columns, rows)."""

    def __init__(
        self, timeline: Timeline, x: np.ndarray, offset: np.ndarray | float, weight: np.ndarray | None, efron: bool
    ) -> None:
        self.timeline, self.x, self.offset, self.weight, self.efron = timeline, x, offset, weight, efron
        self.events = np.flatnonzero(timeline.event if weight is None else timeline.event & (weight > 0))
        counts = np.bincount(timeline.point[self.events], minlength=len(timeline.time))
        self.points, self.spans = np.flatnonzero(counts), timeline.only_at(counts > 0)
        counts = counts[self.points]
        self.event_point = self.spans.stop[self.events] - 1
        self.event_weight = np.ones(len(self.events)) if weight is None else weight[self.events]
        self.failed_weight = np.bincount(self.event_point, self.event_weight, len(counts))
        self.tied = np.flatnonzero(counts > 1) if efron else np.zeros(0, np.intp)
        self.tied_rows = self.events[counts[self.event_point] > 1] if efron else self.tied
        self.tied_counts = counts[self.tied]
        self.tied_starts = np.cumsum(self.tied_counts) - self.tied_counts
        self.fraction = (np.arange(len(self.tied_rows)) - self.each_tied(self.tied_starts)) / self.each_tied(
            self.tied_counts
        )

    @classmethod
    def of(
        cls, rows: Rows, strata: np.ndarray | None, basis: Basis, efron: bool, positions: np.ndarray | None = None
    ) -> "RiskSets":
        line, columns = Timeline(rows.y, strata, positions), rows.designs[0]
        x = np.empty((len(columns), rows.size))
        centre = lambda j: np.subtract(columns[j].take(line.order), basis.centre[j], out=x[j])
        by_column(centre, len(columns), rows.size)
        offset = 0.0 if rows.offset is None else rows.offset[line.order]
        weight = None if rows.weight is None else rows.weight[line.order]
        return cls(line, x if basis.mix is None else basis.mix @ x, offset, weight, efron)

    def in_input_order(self, values: np.ndarray) -> np.ndarray:
        restored = np.empty_like(values)
        restored[..., self.timeline.order] = values
        return restored

    def each_tied(self, values: np.ndarray) -> np.ndarray:
        return np.repeat(values, self.tied_counts)

    def sum_tied(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.tied_starts) if len(values) else values

    def reweighted(self, weight: np.ndarray) -> "RiskSets":
        """`weight` is in the order of the input."""
        return RiskSets(self.timeline, self.x, self.offset, weight[self.timeline.order], self.efron)


class Sums:
    """The risk-set sums at one value of the coefficients."""

    def __init__(self, sets: RiskSets, beta: np.ndarray) -> None:
        self.sets, spans, tied = sets, sets.spans, sets.tied
        self.eta = beta @ sets.x + sets.offset
        self.relative_risk = np.exp(self.eta)
        self.risk = risk = self.relative_risk if sets.weight is None else self.relative_risk * sets.weight
        total = spans.at_points(risk)
        self.exact = spans.cancels(total)
        total = spans.at_points(risk, True) if self.exact else total

        # Over a point's steps: hazard = Σ w̄/den, square = Σ w̄/den²; the tied versions carry f and f².
        self.hazard, log_terms = sets.failed_weight / total, sets.failed_weight * np.log(total)
        self.square = self.hazard / total
        tied_risk, f = risk[sets.tied_rows], sets.fraction
        denominator = sets.each_tied(total[tied]) - f * sets.each_tied(sets.sum_tied(tied_risk))
        mean_weight, inverse = sets.failed_weight[tied] / sets.tied_counts, 1 / denominator
        over_steps = lambda values: mean_weight * sets.sum_tied(values)
        log_terms[tied], self.hazard[tied], self.square[tied] = map(
            over_steps, (np.log(denominator), inverse, inverse**2)
        )
        self.tied_hazard, self.tied_square, self.tied_square2 = map(
            over_steps, (f * inverse, f * inverse**2, (f * inverse) ** 2)
        )
        self.value = sets.event_weight @ self.eta[sets.events] - log_terms.sum()

        self.first, self.tied_first = np.empty((len(beta), spans.points)), np.empty((len(beta), len(tied)))

        def moments(j: int) -> None:
            weighted = risk * sets.x[j]
            self.first[j] = spans.at_points(weighted, self.exact)
            self.tied_first[j] = sets.sum_tied(weighted[sets.tied_rows])

        by_column(moments, len(beta), len(risk))

    def _accumulated(self, at_points: np.ndarray, at_tied: np.ndarray) -> np.ndarray:
        """For each row, the sum over its span. A tied event is spared a part of its last point."""
        total = self.sets.spans.for_rows(at_points, self.exact)
        total[self.sets.tied_rows] -= self.sets.each_tied(at_tied)
        return total

    @cached_property
    def exposure(self) -> np.ndarray:
        """Each row's baseline cumulative hazard."""
        return self._accumulated(self.hazard, self.tied_hazard)

    def information(self, factor: np.ndarray | None = None) -> np.ndarray:
        """With each point's part multiplied by `factor`."""
        sets = self.sets
        everywhere, at_tied = (1.0, 1.0) if factor is None else (factor, factor[sets.tied])
        exposure = (
            self.exposure if factor is None else self._accumulated(self.hazard * factor, self.tied_hazard * at_tied)
        )
        cross = weighted_products(self.first[:, sets.tied], self.tied_square * at_tied, self.tied_first)
        means = weighted_products(self.first, self.square * everywhere, self.first) - cross - cross.T
        means += weighted_products(self.tied_first, self.tied_square2 * at_tied, self.tied_first)
        return weighted_products(sets.x, self.risk * exposure, sets.x) - means

    def bordered_hessian(self) -> np.ndarray:
        """In the engine's layout, with an intercept on which nothing depends."""
        residual = -self.risk * self.exposure
        residual[self.sets.events] += self.sets.event_weight
        sums = np.zeros((len(self.first) + 2,) * 2)
        sums[0, 0], sums[0, 2:], sums[2:, 2:] = self.value, self.sets.x @ residual, -self.information()
        return sums

    def _combined(self, on_first: np.ndarray, on_tied: np.ndarray) -> np.ndarray:
        values = self.first * on_first
        values[:, self.sets.tied] -= self.tied_first * on_tied
        return values

    @cached_property
    def hazard_slopes(self) -> np.ndarray:
        """Minus the derivative of each point's baseline hazard in the coefficients."""
        return self._combined(self.square, self.tied_square)

    def martingale(self) -> np.ndarray:
        return self.sets.timeline.event - self.relative_risk * self.exposure

    def schoenfeld(self) -> np.ndarray:
        """For each event, its covariates less the mean of its risk set."""
        sets = self.sets
        return (
            sets.x[:, sets.events]
            - (self._combined(self.hazard, self.tied_hazard) / sets.failed_weight)[:, sets.event_point]
        )

    def scores(self) -> np.ndarray:
        """Each row's unweighted score, as (columns, rows)."""
        sets = self.sets
        spared = self.first[:, sets.tied] * self.tied_square - self.tied_first * self.tied_square2
        scores = -sets.x * self.exposure
        for own, at_points, at_tied in zip(scores, self.hazard_slopes, spared, strict=True):
            own += self._accumulated(at_points, at_tied)
        scores *= self.relative_risk
        scores[:, sets.events] += self.schoenfeld()
        return scores


def coordinates_for(basis: Basis, penalty: float, held: dict[int, float] | None = None) -> Coordinates:
    """Entry 0 is an intercept, which the baseline absorbs."""
    return Coordinates([False], [0], [basis], held=held, held_internally=[0], penalty=penalty)


def solve(sets: RiskSets, coordinates: Coordinates, unit: float, x: np.ndarray, settings: Settings) -> State:
    def evaluate(x: np.ndarray) -> Evaluation:
        z = coordinates.internal(x)
        with np.errstate(all="ignore"):
            return coordinates.evaluation(z, Sums(sets, z[1:]).bordered_hessian(), unit)

    return maximise(evaluate, x, coordinates.gauge, settings)
