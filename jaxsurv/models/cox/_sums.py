"""Value, score and information of Cox's partial likelihood, from sums over risk sets, in NumPy or in JAX.

With r = w·exp(η), S₀ = Σr and S₁ = Σr·x over a risk set, and D₀, D₁ the same over its d events, Efron's method takes
d steps with the denominators S₀ − f·D₀, f = 0, 1/d, ... Breslow's has f = 0. The information is Xᵀ·diag·X less
products of S₁ and D₁, so nothing larger than the design is formed. Tests hold it to autodiff of the JAX likelihood.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.numerics._either import added, module_of, pick, replaced
from jaxsurv.runtime._devices import in_threads

from ._risk_sets import LARGE, Failures, RiskSets, SortedRows, by_column
from ._risks import ExactRisks, Risks

_SLAB = 4096


def weighted_products(left: EitherArray, weight: EitherArray, right: EitherArray) -> EitherArray:
    """left·diag(weight)·rightᵀ. On the host, long rows go in slabs that stay in cache."""
    product = lambda own: (left[..., own] * weight[..., None, own]) @ right[..., own].swapaxes(-1, -2)
    is_wide = isinstance(weight, np.ndarray) and left.ndim == 2 == weight.ndim + 1 and len(left) > 100
    if is_wide and left is right and weight.min(initial=0) >= 0:  # a product with its own transpose takes half the time
        parts = (left[:, k : k + _SLAB] * np.sqrt(weight[k : k + _SLAB]) for k in range(0, len(weight), _SLAB))
        return sum((part @ part.T for part in parts), np.zeros((len(left),) * 2))
    if not isinstance(weight, np.ndarray) or weight.shape[-1] <= 2 * _SLAB:
        return product(slice(None))
    share = lambda starts: sum(product(slice(k, k + _SLAB)) for k in starts)
    starts = range(0, weight.shape[-1], _SLAB)
    is_large = weight.ndim == 1 and len(weight) > LARGE
    return sum(in_threads(share, (starts[k::8] for k in range(8)))) if is_large else share(starts)


# (left, weight, right, what their last axis runs along) → left·diag(weight)·rightᵀ, or left·weight if right is None
Products = Callable[[EitherArray, EitherArray, EitherArray, str], EitherArray]


def over_all(left: EitherArray, weight: EitherArray, right: EitherArray, _: str) -> EitherArray:
    if right is not None:
        return weighted_products(left, weight, right)
    return weight @ left.T if left.ndim == 2 else (left @ weight[..., None])[..., 0]


class Sums:
    """The sums at one linear predictor, or at a batch of them with weights to match. Each is found when it is needed.

    What belongs to a point is short of a factor exp(−scale) for each division by its total.
    """

    def __init__(self, rows: SortedRows, failures: Failures, eta: EitherArray, risks: Risks | None = None) -> None:
        self.rows, self.failures, self.eta, self.risks = rows, failures, eta, risks or Risks(rows, eta)
        self.xp = xp = module_of(eta)
        total, ties = self.risks.at_points(failures.weight), rows.ties
        doubtful = self.risks.doubtful(total)
        if failures.weight is not None:
            doubtful &= (failures.at_points > 0) | ~xp.isfinite(total)
            total = xp.where(failures.at_points > 0, total, 1.0)
        self.total, self.is_doubtful = total, doubtful.any(-1)
        self.tied_risk = self.risks.at_exit(ties.rows)
        self._tied_terms = (
            self.tied_risk if failures.weight is None else self.tied_risk * pick(failures.weight, ties.rows)
        )
        left = failures.fraction * pick(ties.sums(self._tied_terms), ties.group)
        self._inverse = 1 / (pick(pick(total, ties.points), ties.group) - left)
        # Over a point's steps: hazard = Σ w̄/den, square = Σ w̄/den²; the tied versions carry f and f².
        self._steps = failures.share * self._inverse
        self.hazard = replaced(failures.at_points / total, ties.points, ties.sums(self._steps))
        self.tied_hazard = ties.sums(self._steps * failures.fraction)

    @classmethod
    def at(cls, rows: SortedRows, failures: Failures, beta: EitherArray) -> "Sums":
        return cls(rows, failures, rows.predictor(beta))

    @classmethod
    def of(cls, sets: RiskSets, beta: np.ndarray) -> "Sums":
        return cls.of_predictor(sets, sets.rows.predictor(beta))

    @classmethod
    def of_predictor(cls, sets: RiskSets, eta: np.ndarray) -> "Sums":
        """On the host, and exact whatever the risks."""
        with np.errstate(all="ignore"):
            sums = cls(sets.rows, sets.failures, eta)
            if sums.is_doubtful and np.isfinite(eta).all():
                return cls(sets.rows, sets.failures, eta, ExactRisks(sets.rows, eta, sets.weight))
        return sums

    def value(self, products: Products = over_all) -> EitherArray:
        failures, ties = self.failures, self.rows.ties
        log_total = replaced(self.xp.log(self.total), ties.points, 0.0)
        log_total = log_total if self.risks.scale is None else log_total + self.risks.scale
        dot = lambda values, weight, along: products(values[..., None, :], weight, None, along)[..., 0]
        untied = dot(pick(self.eta, self.rows.events), failures.of_events, "events") - dot(
            log_total, failures.at_points, "points"
        )
        return untied + dot(self.xp.log(self._inverse), failures.share, "tied rows")

    @cached_property
    def squares(self) -> tuple[EitherArray, EitherArray, EitherArray]:
        """At every point, and with f and with f² at the tied ones."""
        ties, steps, f = self.rows.ties, self._steps * self._inverse, self.failures.fraction
        square = replaced(self.hazard / self.total, ties.points, ties.sums(steps))
        return square, ties.sums(steps := steps * f), ties.sums(steps * f)

    def moments(self, x: EitherArray) -> tuple[EitherArray, EitherArray]:
        """S₁ and D₁ of any columns."""
        weight, ties = self.failures.weight, self.rows.ties
        if self.xp is not np or self.eta.ndim > 1 or len(self.eta) <= LARGE:
            first = self.risks.at_points(x if weight is None else weight[..., None, :] * x, 1)
            return first, ties.sums(self._tied_terms[..., None, :] * pick(x, ties.rows))
        first, tied_first = np.empty((len(x), self.rows.spans.points)), np.empty((len(x), len(ties.points)))

        def of_column(j: int) -> None:
            first[j] = self.risks.at_points(x[j] if weight is None else weight * x[j])
            tied_first[j] = ties.sums(self._tied_terms * pick(x[j], ties.rows))

        by_column(of_column, len(x), len(self.eta))
        return first, tied_first

    @cached_property
    def _moments(self) -> tuple[EitherArray, EitherArray]:
        return self.moments(self.rows.x)

    def accumulated(self, at_points: EitherArray, at_tied: EitherArray) -> EitherArray:
        """For each row, its risk times the sum over its span. A tied event is spared a part of its last point."""
        ties = self.rows.ties
        return added(self.risks.for_rows(at_points), ties.rows, -self.tied_risk * pick(at_tied, ties.group))

    @cached_property
    def expected(self) -> EitherArray:
        """Each row's cumulative hazard."""
        return self.accumulated(self.hazard, self.tied_hazard)

    def weighted(self, values: EitherArray) -> EitherArray:
        return values if self.failures.weight is None else values * self.failures.weight

    def weighted_martingale(self) -> EitherArray:
        return added(-self.weighted(self.expected), self.rows.events, self.failures.of_events)

    def gradient(self, products: Products = over_all) -> EitherArray:
        return products(self.rows.x, self.weighted_martingale(), None, "rows")

    def _factors(self, factor: EitherArray) -> tuple[EitherArray, EitherArray, EitherArray]:
        """The factor at all points and at the tied ones, and the cumulative hazards under it."""
        if factor is None:
            return 1.0, 1.0, self.expected
        at_tied = pick(factor, self.rows.ties.points)
        return factor, at_tied, self.accumulated(self.hazard * factor, self.tied_hazard * at_tied)

    def information(self, factor: EitherArray = None, products: Products = over_all) -> EitherArray:
        """With each point's part multiplied by `factor`."""
        (first, tied_first), (square, tied_square, tied_square2) = self._moments, self.squares
        (everywhere, at_tied, expected), x = self._factors(factor), self.rows.x
        means = products(first, square * everywhere, first, "points")
        if len(self.rows.ties.points):
            cross = products(pick(first, self.rows.ties.points), tied_square * at_tied, tied_first, "ties")
            means += products(tied_first, tied_square2 * at_tied, tied_first, "ties") - cross - cross.swapaxes(-1, -2)
        return products(x, self.weighted(expected), x, "rows") - means

    def _combined(
        self, moments: tuple[EitherArray, EitherArray], on_first: EitherArray, on_tied: EitherArray
    ) -> EitherArray:
        return added(moments[0] * on_first, self.rows.ties.points, -moments[1] * on_tied)

    @cached_property
    def hazard_slopes(self) -> EitherArray:
        """Minus the derivative of each point's baseline hazard in the coefficients."""
        return self._combined(self._moments, *self.squares[:2])

    def _through_means(
        self, moments: tuple[EitherArray, EitherArray], everywhere: EitherArray, at_tied: EitherArray
    ) -> EitherArray:
        """For each row, the sum of its hazard times the risk set's mean of each column."""
        square, tied_square, tied_square2 = self.squares
        spared = pick(moments[0], self.rows.ties.points) * tied_square - moments[1] * tied_square2
        return self.accumulated(self._combined(moments, square, tied_square) * everywhere, spared * at_tied)

    def curvature_along(self, change: EitherArray) -> EitherArray:
        """The information about the rows' linear predictors, times each of some changes to them, as (changes, rows)."""
        return self.weighted(self.expected * change - self._through_means(self.moments(change), 1.0, 1.0))

    def means(self) -> EitherArray:
        """Of the covariates in each risk set."""
        return self._combined(self._moments, self.hazard, self.tied_hazard) / self.failures.at_points

    def schoenfeld(self) -> EitherArray:
        """For each event, its covariates less the mean of its risk set."""
        return pick(self.rows.x, self.rows.events) - pick(self.means(), self.rows.event_point)

    def scores(self, factor: EitherArray = None) -> EitherArray:
        """Each row's unweighted score, as (columns, rows), with each point's part multiplied by `factor`."""
        (everywhere, at_tied, expected), (first, tied_first), rows = self._factors(factor), self._moments, self.rows
        of_events = 1.0 if factor is None else pick(factor, rows.event_point)

        def of_columns(own: slice) -> EitherArray:
            moments, x = (first[own], tied_first[own]), rows.x[own]
            means = self._combined(moments, self.hazard, self.tied_hazard) / self.failures.at_points
            scores = self._through_means(moments, everywhere, at_tied)
            scores -= x * expected
            return added(scores, rows.events, (pick(x, rows.events) - pick(means, rows.event_point)) * of_events)

        if self.xp is not np or len(self.eta) <= LARGE:
            return of_columns(slice(None))
        scores = np.empty(rows.x.shape)
        by_column(lambda j: np.copyto(scores[j], of_columns(slice(j, j + 1))[0]), *scores.shape)
        return scores
