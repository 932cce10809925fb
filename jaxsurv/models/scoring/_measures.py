"""Scores of predicted risks against right-censored outcomes, with each row's influence on them.

A row whose status at a time is known is weighted by 1/K, where K is the chance of being under observation: at its
failure or, if it is still event-free, at the next exit. These weights add up to 1. As in riskRegression, an event comes
before a censoring at the same time, and the errors of the Brier score and the AUC allow for the estimate of K. Under
delayed entry the concordance is that of Hartman and others (2023, Statistics in Medicine 42).
"""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv.engine._rows import are_counts
from jaxsurv.inference._censoring import Censoring
from jaxsurv.inference._concordance import compare_ranks
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._steps import is_beyond, steps_taken
from jaxsurv.numerics._either import totals_before, totals_onward

from ._trial import Outcomes

_LEAST_UNCENSORED = 0.05
# A row is too heavy if it stands for this share of the cohort, and for this many times the mean share.
_MOST_MASS = 0.05
_MOST_MEAN_MASSES = 10


def row_counts(group: np.ndarray, units: Units) -> np.ndarray:
    """The rows in each group. A whole frequency stands for that many."""
    is_frequency = not units.sampled and are_counts(units.weight)
    return np.bincount(group, units.weight if is_frequency else None).astype(np.int64)


class Measure(NamedTuple):
    value: float
    influence: np.ndarray  # unweighted


class _Known(NamedTuple):
    """The status of each row at one time."""

    is_case: np.ndarray
    inverse: np.ndarray  # 1/K, or 0 if the status is not known
    point: np.ndarray  # at which that K is taken


class Pairs(NamedTuple):
    """The weight of the rows that each event of the cause beats, and of all that it meets, as (2, events)."""

    later: np.ndarray  # rows that are still at risk
    others: np.ndarray  # rows that failed from another cause by then
    others_over_observed: np.ndarray  # the same, each divided by K at its failure


class Judge:
    """Its arrays of rows are in order of time, with events first."""

    def __init__(self, outcomes: Outcomes) -> None:
        line = Timeline(outcomes.y)
        self._within = within = np.argsort(2 * line.point + ~line.event, kind="stable")
        self.order = line.order[within]
        self._time = line.time
        self._point = line.point[within]
        self._event = line.event[within]
        self._first = None if line.spans.first is None else line.spans.first[within]
        self._own = outcomes.is_own[self.order]
        self._units = outcomes.units.take(self.order)
        self._weight = self._units.weights
        self._censoring = Censoring(line, outcomes.units.take(line.order).weight, line.event)
        self.has_late_entry = self._censoring.has_late_entry
        self._observed = self._censoring.observed

    def check_follow_up(self, times: np.ndarray) -> None:
        if is_beyond(times.max(), self._time[-1]):
            raise DataError(
                f"Nobody is followed beyond time {self._time[-1]:g}, so time {times.max():g} cannot be scored. "
                f"Follow-up ends at {self._time[-1]:g}."
            )
        self._censoring.require_no_break(np.arange(len(self._time)) < steps_taken(self._time, times.max()), "a score")

    def check(self, times: np.ndarray) -> None:
        self.check_follow_up(times)
        last = self.known(times.max())
        point = last.point.max()
        share = self._observed[point] / self._observed[: point + 1].max()
        heaviest = last.inverse.max() * self._weight.mean()
        if share < _LEAST_UNCENSORED:
            warn(
                f"Only {share:.1%} remain uncensored at time {times.max():g}, so a few rows carry very large weights "
                "and the scores are unstable. Score at an earlier time.",
                DataWarning,
            )
        elif self.has_late_entry and heaviest > max(_MOST_MASS, _MOST_MEAN_MASSES / len(self._weight)):
            warn(
                f"So few are at risk at time {self._time[last.point[last.inverse.argmax()]]:g} that one row stands for "
                f"{heaviest:.0%} of the cohort, and the scores are unstable. Start follow-up at a later time.",
                DataWarning,
            )
        if not self.known(times.min()).is_case.any():
            warn(f"There are no events by time {times.min():g}, so the AUC and concordance there are NaN.", DataWarning)
        if not last.inverse[~last.is_case].any():
            warn(f"Everyone who is followed to time {times.max():g} has failed, so the AUC there is NaN.", DataWarning)

    def se(self, influence: np.ndarray) -> float:
        count = self._units.count
        return float(np.sqrt(self._units.variance(influence) * count / (count - 1))) if count > 1 else np.nan

    def known(self, time: float) -> _Known:
        """At the very end of follow-up there is no next exit, and those who are censored then are event-free."""
        taken = int(steps_taken(self._time, time))
        has_failed = self._event & (self._point < taken)
        next_exit = min(taken, len(self._time) - 1)
        is_followed = self._point >= next_exit
        if self._first is not None:
            is_followed &= self._first <= next_exit
        point = np.minimum(self._point, next_exit)
        inverse = np.divide(1, self._observed[point], out=np.zeros(len(point)), where=has_failed | is_followed)
        return _Known(self._own & has_failed, inverse, point)

    def _through_censoring(self, terms: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Each row's influence, by way of K, on a weighted sum of terms that are each divided by it at a point."""
        onward = totals_onward(np.bincount(point, self._weight * terms, len(self._time)))
        return -self._censoring.influence(onward)[self._within]

    def incidence(self, time: float) -> float:
        is_case, inverse, _ = self.known(time)
        return float(self._weight @ (is_case * inverse))

    def brier(self, risk: np.ndarray, time: float) -> Measure:
        is_case, inverse, point = self.known(time)
        terms = inverse * (is_case - risk) ** 2
        return Measure(self._weight @ terms, terms + self._through_censoring(terms, point))

    def auc(self, ranks: np.ndarray, time: float) -> Measure:
        is_case, inverse, point = self.known(time)
        cases, controls = (np.bincount(ranks, self._weight * inverse * own) for own in (is_case, ~is_case))
        beaten = (totals_before(controls)[:-1] + controls / 2) / controls.sum()
        beating = (totals_onward(cases.copy()) - cases / 2) / cases.sum()
        value = cases @ beaten / cases.sum()
        terms = inverse * np.where(
            is_case, (beaten[ranks] - value) / cases.sum(), (beating[ranks] - value) / controls.sum()
        )
        return Measure(value, terms + self._through_censoring(terms, point))

    def pairs_as_first(self, ranks: np.ndarray) -> Pairs:
        weight = self._weight
        cases = np.flatnonzero(self._own)
        key = 2 * self._point + ~self._event
        later = _won(ranks, weight, np.searchsorted(key, key[cases], "right"), len(key), ranks[cases])
        if self._first is not None:
            by_entry = np.argsort(self._first, kind="stable")
            have_entered = np.searchsorted(self._first[by_entry], self._point[cases], "right")
            later -= _won(ranks[by_entry], weight[by_entry], have_entered, len(key), ranks[cases])
        others = np.flatnonzero(self._event & ~self._own)
        have_failed = np.searchsorted(self._point[others], self._point[cases], "right")
        of_others = lambda masses: _won(ranks[others], masses, 0, have_failed, ranks[cases])
        return Pairs(later, of_others(weight[others]), of_others(weight[others] / self._observed[self._point[others]]))

    def harrell(self, as_first: Pairs) -> float:
        concordant, pairs = (as_first.later + as_first.others) @ self._weight[self._own]
        return float(concordant / pairs)

    def uno(self, ranks: np.ndarray, as_first: Pairs, time: float) -> Measure:
        """With competing risks it is Wolbers's. Its influence takes K as known, unless some enter late."""
        is_case, inverse, point = self.known(time)
        cases = np.flatnonzero(is_case)
        others = self._event & ~self._own
        key = 2 * self._point + ~self._event
        lower = ranks.max() - ranks
        # The (concordant, all) weight of each row's pairs, by the part that it has in them.
        over_later = as_first.later[:, : len(cases)] * inverse[cases] ** 2
        over_others = as_first.others_over_observed[:, : len(cases)] * inverse[cases]
        case_weight = self._weight[cases] * inverse[cases]
        stop = np.searchsorted(key[cases], key)
        start = 0 if self._first is None else np.minimum(np.searchsorted(self._point[cases], self._first), stop)
        as_later = _won(lower[cases], case_weight * inverse[cases], start, stop, lower)
        after = np.searchsorted(self._point[cases], self._point[others])
        as_other = _won(lower[cases], case_weight, after, len(cases), lower[others]) * inverse[others]

        concordant, pairs = (over_later + over_others) @ self._weight[cases]
        effect = lambda involved: (involved[0] - concordant / pairs * involved[1]) / pairs
        influence = effect(as_later)
        influence[others] += effect(as_other)
        influence[cases] += effect(over_later + over_others)
        if self.has_late_entry:
            divided = np.zeros(len(key))  # each term, as often as it is divided by K at the row's own failure
            divided[others] = effect(as_other)
            divided[cases] = effect(2 * over_later + over_others)
            influence += self._through_censoring(divided, point)
        return Measure(concordant / pairs, influence)


def _won(
    ranks: np.ndarray, weight: np.ndarray, low: np.ndarray | int, high: np.ndarray | int, against: np.ndarray
) -> np.ndarray:
    """In each range, the weight of the ranks below `against`, with ties as half, and the whole weight."""
    if not (len(ranks) and len(against)):
        return np.zeros((2, len(against)))
    below, equal, above = compare_ranks(ranks, weight, low + 0 * against, high + 0 * against, against)
    return np.array([below + equal / 2, below + equal + above])
