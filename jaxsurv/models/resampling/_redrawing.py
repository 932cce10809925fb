"""New outcomes for the parametric bootstrap: event times from the fit, observed as the data were."""

import numpy as np

from jaxsurv.distributions._edges import almost_zero
from jaxsurv.frames._sample import Sample
from jaxsurv.inference._censoring import Censoring
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._checks import warn_of_background
from jaxsurv.models.results._fitted_model import OutcomeRefits

from ._weights import random_for


class Redrawer:
    """The conditional bootstrap of Davison and Hinkley: a censored row keeps its censoring time, and a row that
    failed draws one from the censoring distribution beyond its failure. Entry and truncation times are kept."""

    def __init__(self, rows: Sample, law: OutcomeRefits, seed: int) -> None:
        self.law, self.seed, self.y, self.background = law, seed, rows.y, rows.background
        y, origin = rows.y, law.origin
        warn_of_background(self.background, "the parametric bootstrap takes", "Use 'cases'.")
        self.entry = np.full(len(y), origin) if y.entry is None else y.entry
        self.log_entered = np.zeros(len(y)) if y.entry is None else law.log_survival_at(y.entry)
        self.window = np.ones(len(y))
        if y.right_truncation is not None:
            reached = -np.expm1(law.log_survival_at(y.right_truncation) - self.log_entered)
            self.window = np.where(np.isfinite(y.right_truncation), reached, 1.0)

        self.bounded = np.zeros(len(y), bool) if y.upper is None else np.isfinite(y.upper)
        self.two_sided = self.bounded & (y.time > self.entry)
        self.failed = y.event | self.bounded
        self.last_seen = np.asarray(y.time if y.upper is None else np.where(self.bounded, y.upper, y.time))
        line = Timeline(y._replace(time=self.last_seen, event=np.zeros(len(y), bool), upper=None))
        self.censoring = Censoring(line, None, self.failed[line.order]).cumulative_hazard()
        self.tied_time = np.empty(len(y))  # as the censoring curve has it, where round-off is a tie
        self.tied_time[line.order] = line.time[line.point]
        self.current_status = not y.event.any() and not self.two_sided.any()

    def _follow_up(self, random: np.random.Generator) -> np.ndarray:
        times, cumulative = self.censoring
        so_far = np.r_[0.0, cumulative][np.searchsorted(times, self.tied_time)]
        drawn = np.r_[times, np.inf][np.searchsorted(cumulative, so_far + random.standard_exponential(len(so_far)))]
        return np.where(self.failed, drawn, self.last_seen)

    def _observe(self, time: np.ndarray, random: np.random.Generator) -> Surv:
        y = self.y
        if self.current_status:
            failed = time <= self.last_seen
            lower, upper = np.where(failed, -np.inf, self.last_seen), np.where(failed, self.last_seen, np.inf)
            return y._replace(time=lower, event=np.zeros(len(y), bool), upper=upper)
        end = self._follow_up(random)
        end = np.where(np.isinf(end) & np.isinf(time), self.last_seen.max(), end)
        failed = time <= end
        if not self.bounded.any():
            return y._replace(time=np.minimum(time, end), event=failed)
        # A row is inspected as it was: at its own spacing, or, if it never failed, at that of a row that did.
        donor = np.where(self.failed, np.arange(len(y)), random.choice(np.flatnonzero(self.failed), len(y)))
        if not self.two_sided.any():
            # Exact above a limit of detection, and left-censored below it.
            limit = np.where(
                self.bounded,
                self.last_seen,
                np.minimum(random.choice(self.last_seen[self.bounded], len(y)), self.last_seen),
            )
            early = time <= np.where(self.bounded | (limit < self.last_seen), limit, -np.inf)
            return y._replace(
                time=np.where(early, -np.inf, np.minimum(time, end)),
                event=failed & ~early,
                upper=np.where(early, limit, np.inf),
            )
        start = np.where(
            np.isfinite(self.entry), self.entry, self.last_seen - np.median((y.upper - y.time)[self.two_sided])
        )
        gap = np.where(self.bounded, self.last_seen - np.where(self.two_sided, y.time, start), 0.0)[donor]
        with np.errstate(all="ignore"):
            visit = self.last_seen + np.ceil((time - self.last_seen) / gap) * gap
        inspected = failed & (gap > 0)
        lower = np.where(inspected, visit - gap, np.minimum(time, end))
        return y._replace(
            time=lower, event=failed & ~inspected, upper=np.where(inspected, np.minimum(visit, end), np.inf)
        )

    def outcomes(self, replicates: range) -> list[Surv]:
        randoms = [random_for(self.seed, replicate) for replicate in replicates]
        shares = np.array([random.random(len(self.y)) for random in randoms])
        times = self.law.time_at(self.log_entered + np.log1p(-np.maximum(shares, 1e-16) * self.window))
        if self.background is not None:
            with np.errstate(divide="ignore"):
                times = np.minimum(
                    times,
                    self.entry + np.array([r.standard_exponential(len(self.y)) for r in randoms]) / self.background,
                )
        earliest = np.where(self.entry == 0, almost_zero(times), np.nextafter(self.entry, np.inf))
        return [self._observe(time, random) for time, random in zip(np.maximum(times, earliest), randoms, strict=True)]
