"""The outcomes that are judged, with the risks that were predicted for them. A subject's episodes count as one row."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv.frames._spells import joined_episodes, seem_to_be_episodes, subjects_of
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored


class Outcomes(NamedTuple):
    y: Surv  # whose events are of any cause
    is_own: np.ndarray  # an event of the cause of interest
    units: Units

    @classmethod
    def of(cls, y: Surv, is_own: np.ndarray, units: Units) -> "Outcomes":
        y = require_right_censored(y, "A score", "the log-likelihood of js.cross_validate")
        return cls(y if y.entry is not None and y.entry.any() else y._replace(entry=None), is_own, units)

    @property
    def start(self) -> float:
        """The earliest entry. Nothing is known of failures before it, so risks are of those who were alive then."""
        return 0.0 if self.y.entry is None else max(float(self.y.entry.min()), 0.0)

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
    if seem_to_be_episodes(joined.y, joined.units.cluster):
        warn(
            "Some subjects seem to have other risks in later episodes. Each is judged by the episode in which it fails "
            "or is at risk at that time, whose covariates were not known at the start. To judge a forecast, "
            "give one row a subject, with the covariates at a landmark time.",
            DataWarning,
        )
    return Trial(joined, trial.times, {name: risks[:, last] for name, risks in trial.risks.items()})
