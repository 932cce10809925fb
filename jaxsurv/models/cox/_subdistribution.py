"""Fine and Gray's risk sets, in which a row that fails from another cause lingers while it might be uncensored.

The weights come from the Kaplan–Meier estimate G of censoring, and every influence allows for that estimate.
"""

import numpy as np

from jaxsurv.inference._influence import running_squares
from jaxsurv.likelihood._spans import Spans
from jaxsurv.numerics._either import pick, sums_by, totals_before, totals_onward

from ._equation import Baseline
from ._risk_sets import Lingering, RiskSets, by_column
from ._sums import Sums


class Censoring:
    """At every exit time. As in cmprsk, a row that fails at a time is at risk of being censored then."""

    def __init__(self, sets: RiskSets, competing: np.ndarray) -> None:
        """`competing` flags the rows, in the timeline's order, that fail from another cause."""
        line = sets.timeline
        self.is_censored, at_risk = ~(line.event | competing), line.spans.at_points(sets.weight)
        self.inverse = np.divide(1, at_risk, out=np.zeros_like(at_risk), where=at_risk > 0)
        self.hazard = np.minimum(line.at_exits(self.is_censored * sets.weights) * self.inverse, 1)
        self.before = np.maximum(np.cumprod(np.append(1.0, 1 - self.hazard[:-1])), 1e-300)  # G just before each


def with_lingering(sets: RiskSets, competing: np.ndarray) -> RiskSets:
    rows, before, spans = np.flatnonzero(competing), Censoring(sets, competing).before, sets.rows.spans
    later = Spans(spans.stop[rows], np.full(len(rows), spans.points), spans.points)
    return sets.changed(
        lingering=Lingering(rows, later, 1 / before[sets.timeline.point[rows]], before[sets.points]), idle=rows[:0]
    )


class Influences:
    """Of each row, unweighted and in the timeline's order."""

    def __init__(self, sets: RiskSets, sums: Sums, competing: np.ndarray) -> None:
        assert sets.rows.lingering
        self.sets, self.sums, self.late, self.censoring = sets, sums, sets.rows.lingering, Censoring(sets, competing)
        self._unscaled = 1.0 if sums.risks.scale is None else np.exp(np.minimum(-sums.risks.scale, 300))
        self._risk = np.exp(sums.eta[self.late.rows]) * self.late.row_factor
        self._point, self._times = sets.timeline.point, len(sets.timeline.time)

    def _left_before(self, values: np.ndarray | float) -> np.ndarray:
        """At each exit time, the sum of risk times value over the rows that began to linger earlier."""
        terms = self._risk * self.sets.weights[self.late.rows] * values
        return totals_before(sums_by(terms, self._point[self.late.rows], self._times))[:-1]

    def _at_exit_times(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(self._times)
        spread[self.sets.points] = values
        return spread

    def _through_censoring(self, slope: np.ndarray) -> np.ndarray:
        """On a quantity with this derivative in the censoring hazard at each exit time."""
        own = self.censoring
        slope = slope * own.inverse
        return own.is_censored * pick(slope, self._point) - pick(np.cumsum(slope * own.hazard), self._point)

    def scores(self) -> np.ndarray:
        scores, means, x = self.sums.scores(), self.sums.means(), self.sets.rows.x
        hazard = self.sums.hazard * self._unscaled * self.late.point_factor
        left, to_come = self._left_before(1.0), totals_onward(self._at_exit_times(hazard))

        def add(j: int) -> None:
            slope = self._left_before(x[j, self.late.rows]) * to_come - left * totals_onward(
                self._at_exit_times(hazard * means[j])
            )
            scores[j] += self._through_censoring(slope)

        by_column(add, len(x), x.shape[1])
        return scores

    def baseline(self, on_beta: np.ndarray, mass: np.ndarray, cluster: np.ndarray | None) -> Baseline:
        """With the steps of its variance, and of its covariance with the coefficients.

        `mass` multiplies each row's influence. At a time t, that on the cumulative hazard is a + b·E(t) once the row
        has left, and −risk·D(t) + K(t) until then.
        """
        sets, sums, point, late = self.sets, self.sums, self._point, self.late
        drift = sums.squares[0] * self._unscaled**2
        d, e = (np.cumsum(self._at_exit_times(values)) for values in (drift, drift * late.point_factor))
        left, e_before = self._left_before(1.0), np.append(0.0, e[:-1])
        spared = left * self.censoring.inverse * self.censoring.hazard
        k = np.cumsum(spared * e_before) - e * np.cumsum(spared)
        risk = np.exp(np.minimum(sums.eta, 150))
        a, b = -risk * d[point] - self._through_censoring(left * e_before), self._through_censoring(left)
        a[sets.rows.events] += (self._unscaled / sums.total)[sets.rows.event_point]
        a[late.rows] += self._risk * e[point[late.rows]]
        b[late.rows] -= self._risk
        changes = np.array(
            [np.r_[0 * a, a], np.r_[0 * b, b], np.r_[risk, -risk], np.r_[np.ones(len(a)), -np.ones(len(a))]]
        ) * np.tile(mass, 2)
        at, basis = np.r_[0 * point, point], np.array([np.ones(self._times), e, -d, k])
        unit, on_beta = np.arange(len(a)) if cluster is None else cluster, on_beta * mass
        on_beta = on_beta if cluster is None else sums_by(on_beta, cluster, cluster.max() + 1)[:, cluster]
        variance = running_squares(np.tile(unit, 2), at, changes, basis, lasting=2)[0][sets.points]
        shared = np.zeros((len(on_beta), len(sets.points)))
        for own, values in zip(shared, on_beta, strict=True):
            own += np.sum(np.cumsum(sums_by(changes * np.tile(values, 2), at, self._times), axis=1) * basis, axis=0)[
                sets.points
            ]
        plain = Baseline.of(sets, sums)
        return plain._replace(
            hazard=plain.hazard * self._unscaled,
            slopes=plain.slopes * self._unscaled,
            scale=None,
            variance=np.diff(variance, prepend=0),
            shared=np.diff(shared, prepend=0),
        )
