"""The marginal likelihood of a Cox model with a shared frailty, maximised over the baseline.

The best baseline is the usual one under offsets b, the logs of the posterior mean frailties. For a gamma frailty that
is the penalised partial likelihood. The information about b is never formed: conjugate gradients need only its product
with a vector, which is one pass over the risk sets.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.engine._frailty_integrals import FrailtyIntegrals, Moments
from jaxsurv.numerics._either import pick, sums_by
from jaxsurv.solvers._coordinates import Coordinates
from jaxsurv.solvers._newton import Evaluation, Settings, State
from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE, maximise_above_zero, negligible_log_variance

from ._risk_sets import RiskSets, by_column
from ._sums import Sums

VARIANCE_ENTRY = 1  # of z, between the intercept that the baseline absorbs and the coefficients
_MOST_STEPS = 60


class Settled(NamedTuple):
    offsets: np.ndarray
    sums: Sums
    hazard: np.ndarray  # of each cluster, under a frailty of 1
    moments: Moments

    @property
    def precision(self) -> np.ndarray:
        return self.moments.mean**2 / self.moments.variance


class FrailtyLikelihood:
    """Each evaluation starts from the last one's offsets."""

    def __init__(self, sets: RiskSets, cluster: np.ndarray, family: str) -> None:
        self.sets, self.cluster, self.integrals = sets, pick(cluster, sets.timeline.order), FrailtyIntegrals(family)
        self.count = int(cluster.max()) + 1
        self.events, self.weight = (
            np.bincount(self.cluster[sets.rows.events], minlength=self.count),
            np.zeros(self.count),
        )
        self.weight[self.cluster] = sets.weights
        self.directions = np.zeros((len(sets.rows.x) + 1, self.count))  # of the offsets, in β and then in λ
        self._last = np.zeros(len(self.directions)), np.zeros(self.count)

    def _over(self, values: np.ndarray) -> np.ndarray:
        return sums_by(values, self.cluster, self.count)

    def solved(self, at: Settled, right: np.ndarray, guess: np.ndarray, tolerance: float) -> np.ndarray:
        """The inverse of the information about the offsets, times each row."""
        diagonal = np.where(self.weight > 0, self.weight, 1) * at.precision
        prior = diagonal * np.maximum(1 - at.moments.mean * at.hazard / at.precision, 1e-12)
        root, found = diagonal**-0.5, np.empty(right.shape)

        def times(scaled: np.ndarray) -> np.ndarray:
            change = root * scaled
            return root * (self._over(at.sums.curvature_along(pick(change, self.cluster)[None])[0]) + prior * change)

        def solve(k: int) -> None:
            matrix = scipy.sparse.linalg.LinearOperator((self.count,) * 2, times, dtype=float)
            found[k] = (
                root * scipy.sparse.linalg.cg(matrix, root * right[k], guess[k] / root, rtol=tolerance, maxiter=500)[0]
            )

        by_column(solve, len(right), len(self.cluster))
        return found

    def settled(self, beta: np.ndarray, log_variance: float) -> Settled | None:
        eta, point = (
            self.sets.rows.predictor(beta),
            np.append(beta, log_variance := max(log_variance, LEAST_LOG_VARIANCE)),
        )
        offsets = self._last[1] + np.clip((point - self._last[0]) @ self.directions, -1, 1)
        for step in range(_MOST_STEPS):
            sums = Sums.of_predictor(self.sets, eta + pick(offsets, self.cluster))
            hazard = self._over(sums.expected) * np.exp(-offsets)
            at = Settled(offsets, sums, hazard, self.integrals.moments(self.events, hazard, log_variance))
            gap = np.log(at.moments.mean) - offsets
            if not np.isfinite(
                size := np.sum(self.weight * np.minimum(at.precision, 1e6) * gap**2) / self.weight.mean()
            ):
                return None
            if size < 1e-15 * self.count or (size < 1e-9 * self.count and step > 10):
                self._last = point, offsets
                return at
            change = self.solved(at, (self.weight * at.precision * gap)[None], 0 * gap[None], 1e-3)[0]
            change = np.where(self.weight > 0, change, gap)
            offsets = offsets + change / max(np.abs(change).max() / 2, 1)
        return None

    def bordered_hessian(self, beta: np.ndarray, log_variance: float) -> np.ndarray:
        """In β and then λ."""
        found, weight = np.zeros((len(beta) + 2,) * 2), self.weight
        if (at := self.settled(beta, log_variance)) is None:
            return found + np.nan
        sums, moments, x = at.sums, at.moments, self.sets.rows.x
        lean, mixed = moments.cross / moments.variance, np.empty(self.directions.shape)
        by_column(lambda j: np.copyto(mixed[j], -self._over(sums.curvature_along(x[j, None])[0])), *x.shape)
        mixed[-1] = weight * moments.mean * lean
        self.directions = self.solved(at, mixed, self.directions, 1e-7)
        found[0, 0] = sums.value() + weight @ (
            moments.value + np.exp(at.offsets) * at.hazard - self.events * at.offsets
        )
        found[0, 1:] = np.append(sums.gradient(), weight @ moments.score)
        found[1:-1, 1:-1], found[-1, -1] = -sums.information(), weight @ (moments.curvature - moments.cross * lean)
        found[1:, 1:] += ((through := self.directions @ mixed.T) + through.T) / 2
        return found

    def evaluation(self, coordinates: Coordinates, unit: float, x: np.ndarray) -> Evaluation:
        z = coordinates.internal(x)
        with np.errstate(all="ignore"):
            found = np.pad(self.bordered_hessian(z[2:], z[VARIANCE_ENTRY]), (0, 1))
        order = np.r_[0, -1, -2, 1 : len(z) - 1]
        return coordinates.evaluation(z, found[np.ix_(order, order)], unit)

    def maximise(self, coordinates: Coordinates, unit: float, z: np.ndarray, settings: Settings) -> State | None:
        """None if the variance runs to 0."""
        return maximise_above_zero(
            lambda x: self.evaluation(coordinates, unit, x),
            coordinates.nearest_free(z),
            coordinates.gauge,
            settings,
            None if VARIANCE_ENTRY in coordinates.held else 0,
            negligible_log_variance(self.events, self.weight),
        )

    def hidden_directions(self, at: Settled, count: int) -> np.ndarray:
        """Independent unit errors in the offsets, which carry their whole effect on the baseline at some knots."""
        bounds, found = np.searchsorted(self.sets.points, self.sets.timeline.bounds), np.zeros((count, self.count))
        if not count:
            return found
        shares, square, tied_square = np.linspace(0, 1, count // (len(bounds) - 1) + 1) ** 0.7, *at.sums.squares[:2]
        knots = np.round(bounds[:-1, None] + np.diff(bounds)[:, None] * shares).astype(int)
        effects, points = np.empty(found.shape), np.arange(len(square))
        for own, low, high in zip(effects, knots[:, :-1].ravel(), knots[:, 1:].ravel(), strict=True):
            within = (points >= low) & (points < high)
            own[:] = self._over(
                at.sums.weighted(at.sums.accumulated(square * within, tied_square * within[self.sets.rows.ties.points]))
            )
        effects /= np.maximum(np.linalg.norm(effects, axis=1, keepdims=True), 1e-300)
        solved = self.solved(at, effects, found, 1e-10)
        values, vectors = np.linalg.eigh(solved @ effects.T)
        kept = values > 1e-9 * values[-1]
        found[: kept.sum()] = (vectors[:, kept] / np.sqrt(values[kept])).T @ solved
        return found
