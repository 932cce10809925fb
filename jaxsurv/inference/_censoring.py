"""The chance of being under observation, by which rows are weighted to stand for those that are not seen.

At the exit times tⱼ of a stratum, let Yⱼ be the weight at risk, dⱼ the weight that fails from any cause, and S the
Kaplan–Meier estimate of survival. Then

    Kⱼ = Yⱼ / S(tⱼ−)

is the weight that would be under observation at tⱼ if nobody failed. It is proportional to G(tⱼ−)·H(tⱼ−), where G is
the Kaplan–Meier estimate of being uncensored and H that of having entered (Geskus 2011). If nobody enters late, it is
Y₁·G(tⱼ−). Cutting follow-up into episodes changes neither Y nor S, so no label of the subject is needed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.numerics._either import pick, ratio_or_zero, sums_by

_ROUNDING = 1e-9


class Effects(NamedTuple):
    """The parts of each row's influence on a quantity."""

    at_entry: np.ndarray  # (rows,)
    at_exit: np.ndarray  # (rows,)
    drift: np.ndarray  # (points,), added for every row that is at risk there


class Censoring:
    """Arrays of rows are in the order of the timeline, whose points are the exit times."""

    def __init__(self, line: Timeline, weight: np.ndarray | None, failed: np.ndarray, as_cmprsk: bool = False) -> None:
        """A failure comes before a censoring at the same time.

        `as_cmprsk` follows that package: a row that fails is at risk of being censored then. It is for rows of which
        none enters late, except to continue a censored one.
        """
        self.line = line
        self._failed = failed
        weights = np.ones(len(failed)) if weight is None else weight
        at_risk = line.spans.at_points(weight)
        self._failures = line.at_exits(weights * failed)
        self._censored = line.at_exits(weights * ~failed)
        self._lost = self._censored  # less the weight that enters before the next point
        self.is_late = np.zeros(len(failed), bool)  # whether a row enters after its stratum's first exit
        self.has_late_entry = False  # whether some do, and are not known only to continue other rows
        self.is_break = np.zeros(len(at_risk), bool)  # where everyone at risk fails, though others are yet to enter
        if line.spans.first is not None:
            self.is_late = line.spans.first > line.bounds[line.stratum[line.point]]
            entered = sums_by(weights[self.is_late], line.spans.first[self.is_late] - 1, len(at_risk))
            self._lost = self._censored - entered
            self.has_late_entry = bool(np.any(self._lost < -_ROUNDING * entered) if as_cmprsk else self.is_late.any())
            # Sums of weights have round-off where they should be 0, but counts of rows do not.
            is_present = 1.0 * (weights > 0)
            rows_at_risk = line.spans.at_points(is_present)
            at_risk = np.where(rows_at_risk > 0, at_risk, 0.0)
            all_fail = (rows_at_risk > 0) & (line.at_exits(is_present * failed) == rows_at_risk)
            self.is_break = all_fail & (line.totals_onward(rows_at_risk) > rows_at_risk)
        self.at_risk = at_risk
        self._survivors = np.where(self.is_break, 0.0, at_risk - self._failures)
        self._as_cmprsk = as_cmprsk and not self.has_late_entry

    @cached_property
    def observed(self) -> np.ndarray:
        """K at each point. Its values before and after a break cannot be compared."""
        line = self.line
        if self.has_late_entry:
            hazard = np.where(self.is_break, 0.0, ratio_or_zero(self._failures, self.at_risk))
            return self.at_risk / line.products_before(1 - hazard)
        exposed = self.at_risk if self._as_cmprsk else self._survivors
        return self.at_risk[line.bounds[line.stratum]] * line.products_before(1 - ratio_or_zero(self._lost, exposed))

    def cumulative_hazard(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of censoring, and −log G at each. There must be one stratum, and no episodes."""
        is_step = self._censored > 0
        hazard = (self._censored / np.maximum(self._survivors, np.maximum(self._censored, 1e-300)))[is_step]
        return self.line.time[is_step], np.cumsum(-np.log(np.maximum(1 - hazard, 1e-30)))

    def require_no_break(self, matters: np.ndarray | np.bool_, what: str) -> None:
        """`matters` flags the points at which a break would spoil `what` is estimated."""
        breaks = np.flatnonzero(self.is_break & matters)
        if len(breaks):
            raise DataError(
                f"Everyone at risk at time {self.line.time[breaks[0]]:g} fails then, so {what} cannot allow for the "
                "rows that enter later. Start follow-up at a later time, when more have entered."
            )

    def _after(self, values: np.ndarray) -> np.ndarray:
        """The value at the next point of each stratum, or 0 at its last."""
        shifted = np.append(values[1:], 0.0)
        shifted[self.line.bounds[1:] - 1] = 0
        return shifted

    @cached_property
    def _inverse_at_risk(self) -> np.ndarray:
        return ratio_or_zero(1.0, self.at_risk)

    @cached_property
    def _hazard_of_loss(self) -> np.ndarray:
        return self._lost * self._inverse_at_risk

    @cached_property
    def _minus_if_censored(self) -> np.ndarray:
        return self._failed - 1.0

    def effects(self, onward: np.ndarray) -> Effects:
        """On a quantity whose derivative is `onward[j]` when log K rises at point j and all later ones of its stratum.

        Under late entry they are exact: a row moves log Kⱼ by Yᵢ(j)/Yⱼ + Σ_{l<j} (dNᵢ(l) − Yᵢ(l)·dₗ/Yₗ)/(Yₗ − dₗ).
        Otherwise, as in cmprsk and riskRegression, log G is taken to be minus the cumulative hazard of censoring.
        """
        line = self.line
        if self.has_late_entry:
            later = self._after(onward)
            on_failure = ratio_or_zero(later, self._survivors * (self._survivors > _ROUNDING * self.at_risk))
            drift = (onward - later - on_failure * self._failures) * self._inverse_at_risk
            return Effects(np.zeros(len(line.point)), self._failed * pick(on_failure, line.point), drift)
        on_loss = (onward if self._as_cmprsk else self._after(onward)) * self._inverse_at_risk
        on_size = onward[line.bounds[:-1]] * self._inverse_at_risk[line.bounds[:-1]]
        if line.spans.first is None:
            at_entry = np.broadcast_to(on_size, len(line.point))
        else:
            at_entry = np.where(self.is_late, on_loss[line.spans.first - 1], on_size[line.stratum[line.point]])
        at_exit = pick(on_loss, line.point)
        at_exit *= self._minus_if_censored
        return Effects(at_entry, at_exit, on_loss * self._hazard_of_loss)

    def influence(self, onward: np.ndarray) -> np.ndarray:
        """Each row's unweighted influence, by way of K, on a quantity that is described as for `effects`."""
        effects = self.effects(onward)
        influence = self.line.spans.for_rows(effects.drift)
        influence += effects.at_entry
        influence += effects.at_exit
        return influence
