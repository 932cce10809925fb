"""The marginal likelihood of a Cox model with a shared frailty, maximised over the baseline.

The best baseline is the usual one under offsets b, the logs of the posterior mean frailties. For a gamma frailty that
is the penalised partial likelihood. The information about b is never formed: conjugate gradients need only its product
with a vector, which is one pass over the risk sets.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from jaxsurv.engine._frailty_integrals import FrailtyIntegrals, Moments
from jaxsurv.models.frailty._clusters import Sharing
from jaxsurv.numerics._either import pick, sums_by
from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE, negligible_log_variance

from ._likelihood import PartialLikelihood
from ._risk_sets import RiskSets, by_column
from ._sums import Sums

_MOST_STEPS = 60
_LONGEST_NEWTON_GAP = 2.0  # between an offset and the log of its posterior mean
_SAME_POINT = 1e-5  # a solver's last step is shorter than this, and leaves the directions as they were


class Settled(NamedTuple):
    offsets: np.ndarray
    sums: Sums
    hazard: np.ndarray  # of each cluster, under a frailty of 1
    moments: Moments

    @property
    def precision(self) -> np.ndarray:
        return self.moments.mean**2 / self.moments.variance


class FrailtyLikelihood(PartialLikelihood):
    """Its z is the log variance λ, and then the slopes β. Each evaluation starts from the last one's offsets."""

    def __init__(self, sets: RiskSets, unit: float, sharing: Sharing) -> None:
        super().__init__(sets, unit)
        self.sharing = sharing
        self.cluster = pick(sharing.codes, sets.timeline.order)
        self.integrals = FrailtyIntegrals(sharing.family)
        self.count = len(sharing.labels)
        self.events = np.bincount(self.cluster[sets.rows.events], minlength=self.count)
        self.weight = np.zeros(self.count)
        self.weight[self.cluster] = sets.weights
        self.least_log_variance = negligible_log_variance(self.events, self.weight)
        self._differentiated_at = np.full(len(sets.rows.x) + 1, np.inf)  # where the directions were last found
        self.directions = np.zeros((len(sets.rows.x) + 1, self.count))  # of the offsets, in β and then in λ
        self._last = np.zeros(len(self.directions)), np.zeros(self.count)

    def opener(self) -> Callable[[], Self]:
        return partial(copy.copy, self)

    def reweighted(self, weights: np.ndarray) -> Self:
        return type(self)(self.sets.reweighted(weights), self.unit, self.sharing)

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

    def settled(self, z: np.ndarray) -> Settled | None:
        """None if the offsets cannot be found."""
        log_variance = max(z[0], LEAST_LOG_VARIANCE)
        eta = self.sets.rows.predictor(z[1:])
        point = np.append(z[1:], log_variance)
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
            if np.abs(gap).max() > _LONGEST_NEWTON_GAP:  # an EM step always rises, and goes the whole way
                offsets = offsets + gap
                continue
            change = self.solved(at, (self.weight * at.precision * gap)[None], 0 * gap[None], 1e-3)[0]
            change = np.where(self.weight > 0, change, gap)
            offsets = offsets + change / max(np.abs(change).max() / 2, 1)
        return None

    def risk_sums(self, z: np.ndarray) -> Sums:
        at = self.settled(z)
        return at.sums if at else Sums.of(self.sets, np.nan * z[1:])

    def _value(self, at: Settled) -> float:
        of_clusters = at.moments.value + np.exp(at.offsets) * at.hazard - self.events * at.offsets
        return float(at.sums.value() + self.weight @ of_clusters)

    def value(self, z: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            at = self.settled(z)
            return self._value(at) if at else np.nan

    def _lean(self, at: Settled) -> np.ndarray:
        return at.moments.cross / at.moments.variance

    def _differentiate(self, z: np.ndarray, at: Settled) -> np.ndarray:
        """Finds the directions, and returns the second derivatives between (β, λ) and the offsets that give them."""
        x = self.sets.rows.x
        mixed = np.empty(self.directions.shape)
        by_column(lambda j: np.copyto(mixed[j], -self._over(at.sums.curvature_along(x[j, None])[0])), *x.shape)
        mixed[-1] = self.weight * at.moments.mean * self._lean(at)
        self.directions = self.solved(at, mixed, self.directions, 1e-7)
        self._differentiated_at = z
        return mixed

    def sums(self, z: np.ndarray, single: bool = False, rough: bool = False) -> np.ndarray:
        bordered = np.zeros((len(z) + 1,) * 2)
        with np.errstate(all="ignore"):
            at = self.settled(z)
            if at is None:
                return bordered + np.nan
            mixed = self._differentiate(z, at)
            bordered[0, 0] = self._value(at)
            bordered[0, 1] = self.weight @ at.moments.score
            bordered[0, 2:] = at.sums.gradient()
            bordered[1, 1] = self.weight @ (at.moments.curvature - at.moments.cross * self._lean(at))
            bordered[2:, 2:] = -at.sums.information()
            # The directions have λ last, and z has it first.
            through_offsets = np.roll(self.directions @ mixed.T, 1, axis=(0, 1))
            bordered[1:, 1:] += (through_offsets + through_offsets.T) / 2
        return bordered

    def settled_with_directions(self, z: np.ndarray) -> Settled:
        at = self.settled(z)
        if at is None:
            raise ValueError("The frailties of this fit could not be found, because it has not converged.")
        if not np.allclose(z, self._differentiated_at, rtol=0, atol=_SAME_POINT):
            self._differentiate(z, at)
        return at

    def sums_along(self, at: Settled, directions: np.ndarray) -> Sums:
        """With a column for each direction of the offsets. The first ones move the slopes too."""
        columns = directions[:, self.cluster]
        columns[: len(self.sets.rows.x)] += self.sets.rows.x
        return Sums.of_predictor(self.sets.changed(x=columns), at.sums.eta)

    def scores_along(self, at: Settled, directions: np.ndarray) -> np.ndarray:
        """Each row's score in β, λ and any further directions, while the offsets follow. In the timeline's order.

        The likelihood is Cox's under the offsets b, plus a term g(b, λ) for each cluster. As b is at its best, ∂g/∂b
        is minus the cluster's martingale residuals. ∂g/∂λ is shared equally among its rows.
        """
        martingale = -at.sums.expected
        martingale[self.sets.rows.events] += 1
        scores = self.sums_along(at, directions).scores() - directions[:, self.cluster] * martingale
        scores[len(self.sets.rows.x)] += (at.moments.score / np.bincount(self.cluster))[self.cluster]
        return scores

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        at = self.settled_with_directions(z)
        with_variance_last = self.scores_along(at, self.directions)
        yield self.sets.timeline.order, np.roll(with_variance_last, 1, axis=0)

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
