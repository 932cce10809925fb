"""A Cox model's predictions, averaged over a cohort. Derivatives are in the coefficients, then the baseline's steps."""

from collections.abc import Callable

import numpy as np

from jaxsurv._limits import require_memory
from jaxsurv.frames._table import Table
from jaxsurv.models.results._query import SetWeights, check_quantity
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation
from jaxsurv.models.results._steps import is_beyond, steps_taken, warn_beyond_follow_up
from jaxsurv.numerics._either import totals_before

from ._equation import Baseline, CoxEquation
from ._predict import members_of

_NUMBERS_A_BLOCK = 2**20


def variance_of(equation: CoxEquation, baseline: Baseline, derivatives: np.ndarray) -> np.ndarray:
    """Of each column's quantity. Its derivatives in the coefficients hold the baseline's steps fixed."""
    in_beta, in_steps = np.split(derivatives, [len(equation.beta)])
    in_beta = in_beta - baseline.slopes @ in_steps
    through = equation.covariance @ in_beta + (0 if baseline.shared is None else 2 * baseline.shared @ in_steps)
    own = (
        [baseline.influence.variance_of_sum(column) for column in in_steps.T]
        if baseline.influence
        else baseline.variance @ in_steps**2
    )
    return own + np.sum(in_beta * through, axis=0)


def _survival_sums(
    time: np.ndarray, hazard: np.ndarray, risk: np.ndarray, weight: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    taken = steps_taken(time, at)
    survival = np.exp(-(cumulative := risk * totals_before(hazard)[taken]))
    return survival, -survival * cumulative, -(weight @ (survival * risk))[None]


def _stepwise_sums(
    time: np.ndarray, hazard: np.ndarray, risk: np.ndarray, weight: np.ndarray, at: np.ndarray, is_area: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's value and its derivative in the row's log risk, and the derivatives of their sum in the steps."""
    cumulative = totals_before(risk * hazard)
    survival, edges = np.exp(-cumulative), np.concatenate([[0.0], time, [np.inf]])[:, None]
    lengths = (
        np.diff(np.minimum(edges, at), axis=0)
        if is_area
        else 1.0 * (np.arange(len(time) + 1)[:, None] == steps_taken(time, at))
    )
    if risk.shape[1] == 1:
        in_steps = -np.cumsum(((weight * risk[:, 0]) @ survival[:, 1:])[::-1, None] * lengths[:0:-1], axis=0)[::-1]
    else:
        later = (np.cumsum((survival * own)[:, :0:-1], axis=1)[:, ::-1] for own in lengths.T)
        in_steps = -np.array([weight @ np.where(own > 0, own * risk, 0) for own in later]).T
    return survival @ lengths, -np.where(survival > 0, survival * cumulative, 0) @ lengths, in_steps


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
        columns, strata = equation.encoder.columns, equation.strata_columns
        super().__init__(question, [*columns, *strata], {*equation.encoder.required_columns, *strata}, equation.beta)
        require_memory(4 * len(self.settings) * len(baseline.time) * self.times.size, "Standardising at so many times")
        self.equation, self.baseline, self._under = equation, baseline, under
        if is_beyond(self.times, baseline.last_time.min()).any():
            warn_beyond_follow_up(baseline.last_time.min())

    def sums(
        self, rows: Table, weight: np.ndarray, sets: np.ndarray, refits: SetWeights, derivatives: bool
    ) -> np.ndarray:
        equation, at, size = self.equation, self.times[0], sets.shape[1]
        found = equation.covariates(equation.encoder.new_rows(rows, equation.strata_columns))
        totals = np.zeros((len(sets), 1 + derivatives * (size + len(self.baseline.time)), len(at)))
        for k, (beta, total) in enumerate(zip(sets, totals, strict=True)):
            baseline, log_risk = self._under(beta, refits(k)), found.log_risk(beta)[:, None]
            is_plain = self.quantity == "survival" and baseline.scale is None
            for members in members_of(found.stratum):
                points = baseline.points(found.stratum[members[0]])
                time, hazard, scale = (
                    baseline.time[points],
                    baseline.hazard[points],
                    0.0 if baseline.scale is None else baseline.scale[points],
                )
                for own in np.array_split(
                    members, len(members) * len(at if is_plain else time) // _NUMBERS_A_BLOCK + 1
                ):
                    arguments = time, hazard, np.exp(np.minimum(log_risk[own] - scale, 300)), weight[own], at
                    value, in_risk, in_steps = (
                        _survival_sums(*arguments)
                        if is_plain
                        else _stepwise_sums(*arguments, self.quantity != "survival")
                    )
                    total[0] += weight[own] @ value
                    if derivatives:
                        total[1 : 1 + size] += (found.x[:, own] * weight[own]) @ in_risk
                        total[1 + size :][points] += in_steps * (np.arange(len(time))[:, None] < steps_taken(time, at))
        return totals

    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        return variance_of(self.equation, self.baseline, derivatives)
