"""A parametric model's predictions, averaged over a cohort."""

import numpy as np

from jaxsurv.frames._table import Table
from jaxsurv.inference._intervals import Limits, plain_limits
from jaxsurv.models.results._query import SetWeights, check_quantity
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation, quotient

from ._equation import Equation
from ._evaluator import Evaluator


def _as_survival(found: np.ndarray) -> np.ndarray:
    """From cumulative hazards and their derivatives, as (sets, 1 + slots, rows, times)."""
    survival = np.exp(-found[:, :1])
    return np.concatenate([survival, np.where(survival > 0, -survival * found[:, 1:], 0)], axis=1)


class ParametricStandardisation(Standardisation):
    def __init__(self, equation: Equation, question: CohortQuestion) -> None:
        check_quantity(question.quantity, ("survival", "restricted_mean", "hazard"))
        super().__init__(question, equation.encoder.columns, equation.encoder.required_columns, equation.z)
        self.equation = equation

    def sums(
        self, rows: Table, weight: np.ndarray, sets: np.ndarray, refits: SetWeights, derivatives: bool
    ) -> np.ndarray:
        equation, parts = self.equation, ("density", "survival") if self.quantity == "hazard" else (self.quantity,)
        new = equation.encoder.new_rows(rows)
        totals = np.zeros((len(sets), len(parts), 1 + derivatives * sets.shape[1], self.times.shape[1]))
        for j, part in enumerate(parts):
            evaluator = Evaluator(equation, part, self.times, new.count, derivatives, sets=len(sets))
            for own, designs, offset in equation.blocks(new, evaluator.rows_a_block):
                for members, found in evaluator.in_batches(sets, designs, offset, self.times):
                    found = (_as_survival(found) if part == "survival" else found) * weight[own, None]
                    totals[members, j, 0] += found[:, 0].sum(axis=1)
                    if derivatives:
                        totals[members, j, 1:] += [equation.summed_gradient(each[1:], designs) for each in found]
        return totals

    def from_means(self, means: np.ndarray) -> np.ndarray:
        return quotient(means[:, 0], means[:, 1]) if self.quantity == "hazard" else means[:, 0]

    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        return np.sum(derivatives * (self.equation.covariance @ derivatives), axis=0)

    def limits(self, value: np.ndarray, se: np.ndarray, z: float) -> Limits:
        is_unbounded = self.quantity == "restricted_mean" and self.equation.parametrisation.family._origin
        return plain_limits(value, se, z) if is_unbounded else super().limits(value, se, z)
