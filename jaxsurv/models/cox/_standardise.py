"""A Cox model's predictions, averaged over a cohort. Derivatives are in the coefficients, then the baseline's steps."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsurv._limits import require_memory
from jaxsurv.frames._table import Table
from jaxsurv.models.results._query import SetWeights, check_quantity
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation
from jaxsurv.models.results._steps import is_beyond, steps_taken, warn_beyond_follow_up
from jaxsurv.numerics._either import members_of, totals_before

from ._averaging import averaged_hazard
from ._equation import Baseline, Covariates, CoxEquation
from ._errors import Derivatives

_NUMBERS_A_BLOCK = 2**20


class _Sums(NamedTuple):
    """Of a block of rows, with the times on the last axis."""

    value: np.ndarray  # of each row
    in_log_risk: np.ndarray  # each row's derivative
    in_log_variance: np.ndarray  # likewise, of a frailty
    in_steps: np.ndarray  # the derivatives of the weighted sum, as (steps or 1, times)


def _survival(equation: CoxEquation, cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Marginal survival, and minus its derivatives in the cumulative hazard and in the log variance of a frailty."""
    if not equation.frailty:
        survival = np.exp(-cumulative)
        return survival, survival, np.zeros((1, cumulative.shape[1]))
    hazard, slope, in_log_variance = averaged_hazard(equation, cumulative)
    survival = np.exp(-hazard)
    return survival, survival * slope, survival * in_log_variance


def _survival_sums(
    equation: CoxEquation, time: np.ndarray, hazard: np.ndarray, risk: np.ndarray, weight: np.ndarray, at: np.ndarray
) -> _Sums:
    cumulative = risk * totals_before(hazard)[steps_taken(time, at)]
    survival, fall, in_log_variance = _survival(equation, cumulative)
    return _Sums(survival, -fall * cumulative, -in_log_variance, -(weight @ (fall * risk))[None])


def _stepwise_sums(
    equation: CoxEquation,
    time: np.ndarray,
    hazard: np.ndarray,
    risk: np.ndarray,
    weight: np.ndarray,
    at: np.ndarray,
    is_area: bool,
) -> _Sums:
    """From the whole curve of each row. `lengths` (steps + 1, times) says how much each level of it counts."""
    cumulative = totals_before(risk * hazard)
    survival, fall, in_log_variance = _survival(equation, cumulative)
    if is_area:
        edges = np.concatenate([[0.0], time, [np.inf]])[:, None]
        lengths = np.diff(np.minimum(edges, at), axis=0)
    else:
        lengths = 1.0 * (np.arange(len(time) + 1)[:, None] == steps_taken(time, at))
    if risk.shape[1] == 1:
        in_steps = -np.cumsum(((weight * risk[:, 0]) @ fall[:, 1:])[::-1, None] * lengths[:0:-1], axis=0)[::-1]
    else:
        later = (np.cumsum((fall * own)[:, :0:-1], axis=1)[:, ::-1] for own in lengths.T)
        in_steps = -np.array([weight @ np.where(own > 0, own * risk, 0) for own in later]).T
    in_log_risk = -np.where(fall > 0, fall * cumulative, 0) @ lengths
    return _Sums(survival @ lengths, in_log_risk, -in_log_variance @ lengths, in_steps)


class CoxStandardisation(Standardisation):
    def __init__(
        self,
        equation: CoxEquation,
        baseline: Baseline,
        under: Callable[[np.ndarray, np.ndarray | None], Baseline],
        question: CohortQuestion,
    ) -> None:
        """`under` gives the baseline for other coefficients and weights."""
        check_quantity(question.quantity, ("survival", "restricted_mean"))
        strata = equation.strata_columns
        columns = [*equation.encoder.columns, *strata]
        super().__init__(question, columns, {*equation.encoder.required_columns, *strata}, equation.internal)
        require_memory(4 * len(self.settings) * len(baseline.time) * self.times.size, "Standardising at so many times")
        self.equation = equation
        self.baseline = baseline
        self._under = under
        if is_beyond(self.times, baseline.last_time.min()).any():
            warn_beyond_follow_up(baseline.last_time.min())

    def _by_block(
        self, equation: CoxEquation, baseline: Baseline, rows: Covariates, weight: np.ndarray
    ) -> Iterator[tuple[np.ndarray, slice, _Sums]]:
        """Some rows of one stratum at a time, with that stratum's steps."""
        at = self.times[0]
        log_risk = rows.log_risk(equation.beta)[:, None]
        is_plain = self.quantity == "survival" and baseline.scale is None
        for members in members_of(rows.stratum):
            points = baseline.points(rows.stratum[members[0]])
            time = baseline.time[points]
            scale = 0.0 if baseline.scale is None else baseline.scale[points]
            numbers = len(members) * len(at if is_plain else time)
            for block in np.array_split(members, numbers // _NUMBERS_A_BLOCK + 1):
                risk = np.exp(np.minimum(log_risk[block] - scale, 300))
                arguments = equation, time, baseline.hazard[points], risk, weight[block], at
                if is_plain:
                    yield block, points, _survival_sums(*arguments)
                else:
                    yield block, points, _stepwise_sums(*arguments, is_area=self.quantity != "survival")

    def sums(
        self, rows: Table, weight: np.ndarray, sets: np.ndarray, refits: SetWeights, derivatives: bool
    ) -> np.ndarray:
        at = self.times[0]
        size = len(self.equation.covariance)
        covariates = self.equation.covariates(self.equation.encoder.new_rows(rows, self.equation.strata_columns))
        totals = np.zeros((len(sets), 1 + derivatives * (size + len(self.baseline.time)), len(at)))
        for k, (internal, total) in enumerate(zip(sets, totals, strict=True)):
            equation = self.equation.at(internal)
            baseline = self._under(internal, refits(k))
            for block, points, sums in self._by_block(equation, baseline, covariates, weight):
                total[0] += weight[block] @ sums.value
                if not derivatives:
                    continue
                total[1 : 1 + size] += (covariates.x[:, block] * weight[block]) @ sums.in_log_risk
                if equation.frailty:
                    total[1 + len(equation.beta)] += weight[block] @ sums.in_log_variance
                time = baseline.time[points]
                total[1 + size :][points] += sums.in_steps * (np.arange(len(time))[:, None] < steps_taken(time, at))
        return totals

    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        return Derivatives.of_stack(self.equation, derivatives).variance(self.equation, self.baseline)
