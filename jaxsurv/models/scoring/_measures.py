"""Scores of predicted risks against right-censored outcomes, with each row's influence on them.

Rows are weighted by the inverse of G, the Kaplan–Meier estimate of being uncensored. As in riskRegression, an event
comes before a censoring at the same time, and the errors of the Brier score and the AUC allow for G's.
"""

from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv.inference._concordance import compare_ranks
from jaxsurv.inference._sandwich import are_counts, meat_of
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._steps import steps_taken
from jaxsurv.numerics._either import totals_before, totals_onward

_LEAST_UNCENSORED = 0.05


class Outcomes(NamedTuple):
    y: Surv  # whose events are of any cause
    is_own: np.ndarray  # an event of the cause of interest
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None
    sampled: bool = False
    copies_clusters: bool = False  # a weight counts copies of the row's whole cluster

    def take(self, rows: np.ndarray) -> "Outcomes":
        weight = None if self.weight is None else self.weight[rows]
        cluster = None if self.cluster is None else np.unique(self.cluster[rows], return_inverse=True)[1]
        return self._replace(y=self.y[rows], is_own=self.is_own[rows], weight=weight, cluster=cluster)


def row_counts(group: np.ndarray, weight: np.ndarray | None, sampled: bool) -> np.ndarray:
    """The rows in each group. A whole frequency stands for that many."""
    is_frequency = not sampled and are_counts(weight)
    return np.bincount(group, weight if is_frequency else None).astype(np.int64)


class Measure(NamedTuple):
    value: float
    influence: np.ndarray  # unweighted


class Judge:
    """Its arrays of rows are in order of time, with events first."""

    def __init__(self, outcomes: Outcomes) -> None:
        line = Timeline(outcomes.y)
        within = np.argsort(2 * line.point + ~line.event, kind="stable")
        self.order, self._point, self._event, self._time = (
            line.order[within],
            line.point[within],
            line.event[within],
            line.time,
        )
        self._own, self._sampled = outcomes.is_own[self.order], outcomes.sampled
        self._weight = weight = np.ones(len(within)) if outcomes.weight is None else outcomes.weight[self.order]
        self._cluster = None if outcomes.cluster is None else outcomes.cluster[self.order]
        self._copies_clusters = outcomes.copies_clusters
        self._at_risk = totals_onward(np.bincount(self._point, weight))
        censored = np.bincount(self._point, weight * ~self._event)
        self._hazard = censored / self._at_risk
        exposed = np.maximum(np.append(self._at_risk[1:], 0) + censored, 1e-300)
        self._uncensored = np.cumprod(np.append(1.0, 1 - censored / exposed))  # before each time, and after the last

    def check_follow_up(self, times: np.ndarray) -> None:
        if steps_taken(self._time, times.max()) == len(self._time):
            raise DataError(
                f"Nobody is followed beyond time {times.max():g}, so it cannot be scored. "
                f"Follow-up ends at {self._time[-1]:g}."
            )

    def check(self, times: np.ndarray) -> None:
        self.check_follow_up(times)
        if (share := self._uncensored[steps_taken(self._time, times.max())]) < _LEAST_UNCENSORED:
            warn(
                f"Only {share:.1%} remain uncensored at time {times.max():g}, so a few rows carry very large weights "
                "and the scores are unstable. Score at an earlier time.",
                DataWarning,
            )
        if not self._own[self._point < steps_taken(self._time, times.min())].any():
            warn(f"There are no events by time {times.min():g}, so the AUC and concordance there are NaN.", DataWarning)

    def _units(self) -> float:
        """How many independent units there are."""
        if self._cluster is None:
            return len(self._weight) if self._sampled else self._weight.sum()
        if self._copies_clusters:
            return np.sum(self._weight / np.bincount(self._cluster)[self._cluster])
        return self._cluster.max() + 1

    def se(self, influence: np.ndarray) -> float:
        units = self._units()
        # w copies of a cluster with the influence U add w·U² to the variance, and not (w·U)².
        weight = np.sqrt(self._weight) if self._copies_clusters else self._weight
        variance = meat_of(influence[None], weight, self._cluster, self._sampled)[0, 0]
        return float(np.sqrt(variance * units / (units - 1))) if units > 1 else np.nan

    def _known(self, time: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Who is a case; each row's inverse chance of being known, or 0; and over how many times that chance runs."""
        taken = steps_taken(self._time, time)
        is_past, reach = self._point < taken, np.minimum(self._point, taken)
        return self._own & is_past, (self._event | ~is_past) / self._uncensored[reach], reach

    def _through_censoring(self, terms: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Each row's influence, by way of G, on a weighted sum of terms that are each divided by it."""
        later = totals_onward(np.bincount(reach, self._weight * terms, len(self._time) + 1))[1:] / self._at_risk
        return ~self._event * later[self._point] - np.cumsum(later * self._hazard)[self._point]

    def incidence(self, time: float) -> float:
        is_case, inverse, _ = self._known(time)
        return float(self._weight @ (is_case * inverse) / self._weight.sum())

    def brier(self, risk: np.ndarray, time: float) -> Measure:
        (is_case, inverse, reach), total = self._known(time), self._weight.sum()
        terms = inverse * (is_case - risk) ** 2
        value = self._weight @ terms / total
        return Measure(value, (terms - value + self._through_censoring(terms, reach)) / total)

    def auc(self, ranks: np.ndarray, time: float) -> Measure:
        is_case, inverse, reach = self._known(time)
        cases, controls = (np.bincount(ranks, self._weight * inverse * own) for own in (is_case, ~is_case))
        beaten = (totals_before(controls)[:-1] + controls / 2) / controls.sum()
        beating = (totals_onward(cases.copy()) - cases / 2) / cases.sum()
        value = cases @ beaten / cases.sum()
        terms = inverse * np.where(
            is_case, (beaten[ranks] - value) / cases.sum(), (beating[ranks] - value) / controls.sum()
        )
        return Measure(value, terms + self._through_censoring(terms, reach))

    def pairs_as_first(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each event, the (concordant, all) weight of later rows, of earlier other causes, and of those over G."""
        cases, others = np.flatnonzero(self._own), np.flatnonzero(self._event & ~self._own)
        key, weight = 2 * self._point + ~self._event, self._weight
        later = _won(ranks, weight, np.searchsorted(key, key[cases], "right"), len(key), ranks[cases])
        earlier = ranks[others], 0, np.searchsorted(self._point[others], self._point[cases], "right"), ranks[cases]
        plain, inverse = (
            _won(earlier[0], own[others], *earlier[1:]) for own in (weight, weight / self._uncensored[self._point])
        )
        return later, plain, inverse

    def harrell(self, as_first: tuple[np.ndarray, np.ndarray, np.ndarray]) -> float:
        concordant, pairs = (as_first[0] + as_first[1]) @ self._weight[self._own]
        return float(concordant / pairs)

    def uno(self, ranks: np.ndarray, as_first: tuple[np.ndarray, np.ndarray, np.ndarray], time: float) -> Measure:
        """With competing risks it is Wolbers's. Its influence takes G as known."""
        is_case, inverse, _ = self._known(time)
        cases, others, key = np.flatnonzero(is_case), self._event & ~self._own, 2 * self._point + ~self._event
        involved, lower = np.zeros((2, len(key))), ranks.max() - ranks
        first = (as_first[0][:, : len(cases)] * inverse[cases] + as_first[2][:, : len(cases)]) * inverse[cases]
        concordant, pairs = first @ self._weight[cases]
        weight = self._weight[cases] * inverse[cases]
        involved += _won(lower[cases], weight * inverse[cases], 0, np.searchsorted(key[cases], key), lower)
        after = np.searchsorted(self._point[cases], self._point[others])
        involved[:, others] += _won(lower[cases], weight, after, len(cases), lower[others]) * inverse[others]
        involved[:, cases] += first
        return Measure(concordant / pairs, (involved[0] - concordant / pairs * involved[1]) / pairs)


def _won(
    ranks: np.ndarray, weight: np.ndarray, low: np.ndarray | int, high: np.ndarray | int, against: np.ndarray
) -> np.ndarray:
    """In each range, the weight of the ranks below `against`, with ties as half, and the whole weight."""
    if not (len(ranks) and len(against)):
        return np.zeros((2, len(against)))
    below, equal, above = compare_ranks(ranks, weight, low + 0 * against, high + 0 * against, against)
    return np.array([below + equal / 2, below + equal + above])
