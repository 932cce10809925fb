"""The outcomes that are judged, with the risks that were predicted for them. A subject's episodes count as one row."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv.frames._spells import joined_episodes, seem_to_be_episodes, subjects_of
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored, without_zero_entry

_FEW_AT_RISK = 5
_MOST_THIN = 0.1  # of the time over which risks are predicted


class Outcomes(NamedTuple):
    y: Surv  # whose events are of any cause
    is_own: np.ndarray  # an event of the cause of interest
    units: Units

    @classmethod
    def of(cls, y: Surv, is_own: np.ndarray, units: Units) -> "Outcomes":
        y = require_right_censored(y, "A score", "the log-likelihood of js.cross_validate")
        return cls(without_zero_entry(y), is_own, units)

    @property
    def start(self) -> float:
        """The earliest entry. Nothing is known of failures before it, so risks are of those who were alive then."""
        y = self.y
        entries = np.zeros(0) if y.entry is None else y.entry[y.entry < y.time]
        return max(float(entries.min()), 0.0) if len(entries) else 0.0

    def warn_if_thin(self, time: float) -> None:
        """Failures go unseen while hardly anyone has entered, but the predicted risks include them."""
        y = self.y
        if y.entry is None or y.entry.max() <= self.start:
            return
        copies = np.ones(len(y)) if self.units.sampled else self.units.weights
        edges = np.r_[y.entry, y.time]
        order = np.argsort(edges, kind="stable")
        at_risk = np.cumsum(np.r_[copies, -copies][order])[:-1]
        edges = np.clip(edges[order], self.start, min(time, y.entry.max()))
        lengths = np.diff(edges)
        is_thin = at_risk < min(_FEW_AT_RISK, copies.sum() / 20)
        if lengths @ is_thin > _MOST_THIN * (time - self.start):
            warn(
                f"Hardly anyone is at risk for much of the time from the first entry, {self.start:g}, until "
                f"{edges[1:][is_thin & (lengths > 0)].max():g}. Risks count from that entry, but failures there go "
                "unseen. Start follow-up at a later time, by raising the earliest entries to it.",
                DataWarning,
            )

    def require_entry_before(self, times: np.ndarray) -> None:
        if self.start and times.min() <= self.start:
            raise DataError(f"Nobody enters before time {self.start:g}, so time {times.min():g} cannot be scored.")

    def take(self, rows: np.ndarray) -> "Outcomes":
        return Outcomes(self.y[rows], self.is_own[rows], self.units.subset(rows))


class Trial(NamedTuple):
    outcomes: Outcomes
    times: np.ndarray
    risks: dict[Hashable, np.ndarray]  # (times, rows)


def with_episodes_joined(trial: Trial) -> Trial:
    """A row that continues a censored one, with the same risks, weight and cluster, becomes one with it."""
    outcomes = trial.outcomes
    y = outcomes.y
    if y.entry is None:
        return trial
    shared = [*(at_time for risks in trial.risks.values() for at_time in risks), outcomes.units.weights]
    subject = subjects_of(y, shared if outcomes.units.cluster is None else [*shared, outcomes.units.cluster])
    of_subjects, last = joined_episodes(y, subject)
    joined = Outcomes.of(of_subjects, outcomes.is_own[last], outcomes.units.subset(last))
    joined.warn_if_thin(trial.times.max())
    if seem_to_be_episodes(joined.y, joined.units.cluster):
        warn(
            "Rows begin where others are censored, so subjects may have other risks in later episodes. Each would be "
            "judged by covariates that were not known at the start. To judge a forecast, give one row a subject, with "
            "the covariates at a landmark time. If the rows are separate subjects, give their labels as cluster=.",
            DataWarning,
        )
    return Trial(joined, trial.times, {name: risks[:, last] for name, risks in trial.risks.items()})
