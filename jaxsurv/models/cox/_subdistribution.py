"""Fine and Gray's likelihood, in which a row that fails from another cause lingers in the risk sets.

A row that failed so at time T has the weight K(t)/K(T) at a later time t, where K is the chance of being under
observation in its stratum. Every influence allows for the estimate of K.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from jaxsurv.inference._censoring import Censoring
from jaxsurv.inference._influence import running_squares
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._spans import Spans
from jaxsurv.numerics._either import sums_by

from ._equation import Baseline
from ._likelihood import PartialLikelihood
from ._risk_sets import Lingering, RiskSets, by_column
from ._sums import Sums


class _Change(NamedTuple):
    """When rows enter, or when they leave: how their influences on the cumulative hazard change from then on."""

    at: np.ndarray  # a point of the timeline, for each row
    coefficients: np.ndarray  # (4, rows), on the functions of time that `_running_influence` names


class SubdistributionLikelihood(PartialLikelihood):
    def __init__(self, sets: RiskSets, unit: float, competing: np.ndarray, enters_late: bool) -> None:
        """`competing` flags the rows, in the timeline's order, that fail from another cause.

        If any subject `enters_late`, ties are read as in R's finegray, and otherwise as in cmprsk.
        """
        self._enters_late = enters_late
        line = sets.timeline
        self._competing = competing
        self.censoring = Censoring(line, sets.weight, line.event | competing, as_cmprsk=not enters_late)
        observed = self.censoring.observed
        rows = np.flatnonzero(competing)
        self._lingers_from = point = line.point[rows]
        row_factor = 1 / np.where(observed[point] > 0, observed[point], 1)
        if self.censoring.is_break.any():  # the weight of a row that lingers across one would be infinite
            meets_break = line.totals_onward(self.censoring.is_break)[point] > 0
            row_factor[meets_break & (sets.weights[rows] > 0)] = np.nan
        stratum_end = np.searchsorted(sets.points, line.bounds[1:])[line.stratum[point]]
        later = Spans(sets.rows.spans.stop[rows], stratum_end, len(sets.points))
        self._lingering = Lingering(rows, later, row_factor, observed[sets.points])
        super().__init__(sets.changed(lingering=self._lingering, idle=rows[:0]), unit)

    def require_finite_weights(self) -> None:
        line = self.sets.timeline
        some_linger = line.totals_through(line.at_exits(1.0 * self._competing)) > 0
        self.censoring.require_no_break(some_linger, "a Fine–Gray model")

    def opener(self) -> Callable[[], Self]:
        return partial(copy.copy, self)

    def reweighted(self, weights: np.ndarray) -> Self:
        """With its own estimate of censoring."""
        return type(self)(self.sets.reweighted(weights), self.unit, self._competing, self._enters_late)

    def _at_exit_times(self, at_event_times: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(self.sets.timeline.time))
        spread[self.sets.points] = at_event_times
        return spread

    def _lingering_risk(self, sums: Sums) -> np.ndarray:
        """exp(η)/K(T) of the rows that linger."""
        return np.exp(sums.eta[self._lingering.rows]) * self._lingering.row_factor

    def _lingered(self, values: np.ndarray) -> np.ndarray:
        """At each exit time, the weighted sum of these values of the rows that began to linger earlier."""
        line = self.sets.timeline
        terms = values if self.sets.weight is None else values * self.sets.weight[self._lingering.rows]
        return line.totals_before(sums_by(terms, self._lingers_from, len(line.time)))

    def _to_come(self, at_event_times: np.ndarray) -> np.ndarray:
        """At each exit time, the sum of K times these values over the event times from then on."""
        return self.sets.timeline.totals_onward(self._at_exit_times(at_event_times * self._lingering.point_factor))

    def sorted_scores(self, sums: Sums, factor: np.ndarray | None = None) -> np.ndarray:
        """The score loses (x − x̄ₖ)·risk·hazardₖ for each row that lingers at each event time k, which K multiplies."""
        scores = sums.scores(factor)
        means = sums.means()
        x = self.sets.rows.x
        risk = self._lingering_risk(sums)
        hazard = sums.hazard * _unscaled(sums) * (1.0 if factor is None else factor)
        lingered = self._lingered(risk)
        hazard_to_come = self._to_come(hazard)

        def add(j: int) -> None:
            of_means = lingered * self._to_come(hazard * means[j])
            of_rows = self._lingered(risk * x[j, self._lingering.rows]) * hazard_to_come
            scores[j] += self.censoring.influence(of_means - of_rows)

        by_column(add, len(x), x.shape[1])
        return scores

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield self.sets.timeline.order, self.sorted_scores(self.risk_sums(z))

    def _jumps(self, sums: Sums) -> np.ndarray:
        """What each row's own event adds to the step of the baseline at its time."""
        jumps = np.zeros(len(sums.eta))
        jumps[self.sets.rows.events] = (_unscaled(sums) / sums.total)[self.sets.rows.event_point]
        return jumps

    def influence_on_sum(self, sums: Sums, coefficients: np.ndarray) -> np.ndarray:
        """A row acts through its own event, the risk sets that it is in, and the estimate of K."""
        drift = sums.squares[0] * _unscaled(sums) * coefficients
        onward = -self._lingered(self._lingering_risk(sums)) * self._to_come(drift * _unscaled(sums))
        of_own_event = self._jumps(sums) * np.append(0.0, coefficients)[self.sets.rows.spans.stop]
        return of_own_event - sums.risks.for_rows(drift) + self.censoring.influence(onward)

    def _running_influence(self, sums: Sums) -> tuple[list[_Change], np.ndarray]:
        """The influences on the cumulative hazard at every exit time t, as coefficients on four functions of t.

        With δₖ the step over the sum of the risks, let D(t) = Σ δₖ and E(t) = Σ δₖ·Kₖ, over the event times up to t.
        The derivative in log K from a point j onward is −Lⱼ·(E(t) − E(j−)), where Lⱼ is the lingering risk. So the
        influence by way of K is that on a fixed quantity, plus E(t) times that on another, and C(t) is the sum of
        their drifts so far. The functions are 1, E(t), −D(t) and C(t). The last two count while a row is at risk.
        """
        line = self.sets.timeline
        lingering = self._lingering
        drift = sums.squares[0] * _unscaled(sums) ** 2
        steps_of_e = self._at_exit_times(drift * lingering.point_factor)
        d = line.totals_through(self._at_exit_times(drift))
        e = line.totals_through(steps_of_e)
        lingering_risk = self._lingering_risk(sums)
        lingered = self._lingered(lingering_risk)
        fixed = self.censoring.effects(lingered * line.totals_before(steps_of_e))
        by_e = self.censoring.effects(-lingered)
        fixed_drift = line.totals_through(fixed.drift)
        drift_by_e = line.totals_through(by_e.drift)
        risk = np.exp(np.minimum(sums.eta, 150))

        def totals_at(point: np.ndarray) -> np.ndarray:
            """The coefficients that cancel the last two functions at this point, and then those on the two."""
            return np.array([risk * d[point] - fixed_drift[point], -drift_by_e[point], risk, np.ones(len(risk))])

        is_late = self.censoring.is_late
        start = line.bounds[line.stratum[line.point]]
        entry = start if line.spans.first is None else np.where(is_late, line.spans.first - 1, start)
        entering = totals_at(entry)
        entering[:2] = entering[:2] * is_late + [fixed.at_entry, by_e.at_entry]
        leaving = -totals_at(line.point)
        leaving[0] += fixed.at_exit + self._jumps(sums)
        leaving[1] += by_e.at_exit
        leaving[0, lingering.rows] += lingering_risk * e[self._lingers_from]
        leaving[1, lingering.rows] -= lingering_risk
        functions = np.array([np.ones(len(e)), e, -d, fixed_drift + drift_by_e * e])
        return [_Change(entry, entering), _Change(line.point, leaving)], functions

    def baseline(self, z: np.ndarray, bread: np.ndarray, units: Units | None) -> Baseline:
        """With the steps of its variance, and of its covariance with the coefficients, within each stratum."""
        assert units
        sets = self.sets
        line = sets.timeline
        sums = self.risk_sums(z)
        on_beta = units.totals(bread @ self.sorted_scores(sums))
        mass = units.mass
        codes = units.codes
        changes, functions = self._running_influence(sums)
        plain = Baseline.of(sets, sums)
        variance = np.zeros(len(sets.points))
        shared = np.zeros((len(on_beta), len(sets.points)))
        row_bounds = np.searchsorted(line.point, line.bounds)
        for stratum in range(line.strata_count):
            rows = slice(*row_bounds[stratum : stratum + 2])
            first, stop = line.bounds[stratum : stratum + 2]
            steps = plain.points(stratum)
            event_times = sets.points[steps] - first
            unit = np.tile(codes[rows], 2)
            at = np.concatenate([change.at[rows] for change in changes]) - first
            coefficients = np.hstack([change.coefficients[:, rows] * mass[rows] for change in changes])
            basis = functions[:, first:stop]
            squares = running_squares(unit, at, coefficients, basis, lasting=2)[0]
            variance[steps] = np.diff(squares[event_times], prepend=0)
            for products, of_units in zip(shared, on_beta, strict=True):
                totals = np.cumsum(sums_by(coefficients * of_units[unit], at, stop - first), axis=1)
                products[steps] = np.diff(np.sum(totals * basis, axis=0)[event_times], prepend=0)
        hazard = plain.hazard * _unscaled(sums)
        slopes = plain.slopes * _unscaled(sums)
        return plain._replace(hazard=hazard, slopes=slopes, scale=None, variance=variance, shared=shared)


def _unscaled(sums: Sums) -> np.ndarray | float:
    """The factor that each division by a point's total lacks."""
    return 1.0 if sums.risks.scale is None else np.exp(np.minimum(-sums.risks.scale, 300))
