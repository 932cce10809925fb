"""The delta method for any quantity of a Cox model, which rests on the baseline's steps as well as the coefficients.

Let a be its derivative in the steps, and g its whole derivative in the coefficients, which move the steps too. Then

    variance = aᵀ·V·a + gᵀ·Σ·g + 2·gᵀ·C·a,

where V is the covariance of the steps if the coefficients were known, Σ is that of the coefficients, and C is between
the two. Under the model V is diagonal and C is 0 (Tsiatis 1981). Robust errors take both from the units' influences.
"""

from typing import NamedTuple

import numpy as np

from ._equation import Baseline, CoxEquation


def delta_variance(own: np.ndarray, gradient: np.ndarray, shared: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """`own` is aᵀ·V·a. `gradient` is g and `shared` is C·a, with coefficients on their first axis; it may be empty."""
    with np.errstate(over="ignore", invalid="ignore"):
        through = np.tensordot(covariance, gradient, 1) + (2 * shared if len(shared) else 0)
        return np.maximum(own + np.sum(gradient * through, axis=0), 0)


class Derivatives(NamedTuple):
    """Of some quantities, which lie along the last axis."""

    in_coefficients: np.ndarray  # with the steps held fixed
    in_steps: np.ndarray
    points: slice  # the steps that those are. It ends where a stratum does, and the derivative in any other is 0.

    @classmethod
    def of_stack(cls, equation: CoxEquation, stacked: np.ndarray) -> "Derivatives":
        """From the derivatives in the coefficients, followed by those in every step."""
        in_coefficients, in_steps = np.split(stacked, [len(equation.covariance)])
        return cls(in_coefficients, in_steps, slice(0, len(in_steps)))

    def stacked(self, baseline: Baseline) -> np.ndarray:
        """The form that `of_stack` reads."""
        in_every_step = np.zeros((len(baseline.time), self.in_steps.shape[1]))
        in_every_step[self.points] = self.in_steps
        return np.vstack([self.in_coefficients, in_every_step])

    def gradient(self, baseline: Baseline) -> np.ndarray:
        return self.in_coefficients - baseline.slopes[:, self.points] @ self.in_steps

    def variance(self, equation: CoxEquation, baseline: Baseline, own: np.ndarray | None = None) -> np.ndarray:
        """`own` is aᵀ·V·a, if the baseline cannot give it."""
        if own is None and baseline.influence:
            influence = baseline.influence.part(self.points.start, self.points.stop)
            own = np.array([influence.variance_of_sum(column) for column in self.in_steps.T])
        elif own is None:
            own = baseline.variance[self.points] @ self.in_steps**2
        shared = np.zeros(0) if baseline.shared is None else baseline.shared[:, self.points] @ self.in_steps
        return delta_variance(own, self.gradient(baseline), shared, equation.covariance)
