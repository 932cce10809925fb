"""What follows from the maximum of any regression: its coefficients and their covariance, influence, and refits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsurv.solvers._newton import Settings, State, Status, covariance
from jaxsurv.solvers._objective import REFIT_SETTINGS, Likelihood, Objective

_PROFILE_SETTINGS = Settings(1e-9, max_steps=60, rough=True)

# (value of a coefficient, start or None) → the best objective with it held there, and a start for the next value
Profile = Callable[[float, np.ndarray | None], tuple[float, np.ndarray]]


class Replicates(NamedTuple):
    """One row for each refit."""

    internal: np.ndarray
    coef: np.ndarray
    converged: np.ndarray


def with_limits(
    objective: Objective, state: State, reported: np.ndarray, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The reported coefficients of a batch of states, and whether each has converged.

    A resample with no events in some period is no failure: that period's hazard is 0, and its coefficient infinite.
    """
    coef = coef.copy()
    converged = state.status == Status.CONVERGED
    for member in np.flatnonzero(~converged):
        limits = objective.at_limits(State(*(field[member] for field in state))) or {}
        converged[member] = bool(limits)
        for entry, value in limits.items():
            coef[member, reported == entry] = value * np.inf
    return coef, converged


def replicates_at(objective: Objective, state: State, reported: np.ndarray) -> Replicates:
    """From a batch of states. `reported` lists the entries of z that are coefficients, in their order."""
    z = objective.coordinates.internal(state.x)
    return Replicates(z, *with_limits(objective, state, reported, objective.report(z)[0][:, reported]))


class Estimates(NamedTuple):
    """Of one fit, or with a leading axis for a batch."""

    values: np.ndarray  # of the reported coefficients
    covariance: np.ndarray
    internal_covariance: np.ndarray  # of z
    log_likelihood: np.ndarray  # without any penalty
    shrinkage: np.ndarray  # the degrees of freedom that the penalties take away


def inverse_information(objective: Objective, state: State, unit: np.ndarray | float) -> np.ndarray:
    """(I + S)⁻¹ over the entries of z, with 0 in the directions that are held."""
    from_free = objective.coordinates.from_free
    with np.errstate(all="ignore"):
        return from_free @ covariance(np, state.information * np.asarray(unit)[..., None, None]) @ from_free.T


def estimates_at(
    objective: Objective, state: State, unit: np.ndarray | float, reported: np.ndarray, meat: np.ndarray | None
) -> Estimates:
    """With B the inverse information, the covariance of z is B, or the sandwich B·meat·B if there is a `meat`."""
    coordinates = objective.coordinates
    z = coordinates.internal(state.x)
    bread = inverse_information(objective, state, unit)
    with np.errstate(all="ignore"):
        internal_covariance = bread if meat is None else bread @ meat @ bread
        values, jacobian = objective.report(z)
        jacobian = jacobian[..., reported, :]
        matrix = jacobian @ internal_covariance @ jacobian.swapaxes(-1, -2)
        matrix = (matrix + matrix.swapaxes(-1, -2)) / 2
        log_likelihood = state.value * unit + coordinates.penalty_at(z)
    for position, entry in enumerate(reported):
        if entry in objective.held:
            matrix[..., position, position] = np.nan if entry in objective.on_edge else 0
    shrinkage = np.sum(bread * coordinates.penalty, axis=(-2, -1)) if objective.penalties else np.zeros(z.shape[:-1])
    return Estimates(values[..., reported], matrix, internal_covariance, log_likelihood, shrinkage)


def _supremum(state: State) -> float:
    reached = state.status in (Status.CONVERGED, Status.DIVERGING, Status.FLAT)
    return float(state.value + state.decrement / 2) if reached else np.nan


@dataclass
class Solution:
    """The maximum of a fit, from which later solves go on. It does not know which kind of model it belongs to."""

    objective: Objective
    state: State
    likelihood: Callable[[], Likelihood]  # opens it; what is kept holds nothing on a device
    unit: float
    reported: np.ndarray  # the entries of z that are coefficients, in their order
    size: int  # the number of rows

    @property
    def z(self) -> np.ndarray:
        return self.objective.coordinates.internal(self.state.x)

    @property
    def bread(self) -> np.ndarray:
        return inverse_information(self.objective, self.state, self.unit)

    def log_likelihood(self, z: np.ndarray, weights: np.ndarray) -> float:
        """Under other coefficients and weights, and without any penalty."""
        return self.likelihood().reweighted(weights).value(z)

    def scores(self) -> np.ndarray:
        """Each row's unweighted score in z, as (entries, rows)."""
        z = self.z
        scores = np.empty((len(z), self.size))
        for rows, part in self.likelihood().scores(z):
            scores[:, rows] = part
        return scores

    def internal_influence(self) -> np.ndarray:
        """The derivative of z in each row's weight, B·Uᵢ, as (entries, rows)."""
        return self.bread @ self.scores()

    def influence(self) -> np.ndarray:
        """Likewise of the reported coefficients, as (coefficients, rows)."""
        jacobian = self.objective.report(self.z)[1][self.reported]
        influence = jacobian @ self.internal_influence()
        influence[np.isin(self.reported, self.objective.on_edge)] = np.nan
        return influence

    def profile(self, position: int) -> Profile:
        """Of one of the reported coefficients."""
        likelihood = self.likelihood()
        entry = int(self.reported[position])
        objective, first_start = self.objective.ready_to_hold(entry, self.z)
        objective, first_start = objective.with_variance_released(first_start)

        def profile(value: float, start: np.ndarray | None) -> tuple[float, np.ndarray]:
            held = objective.holding({entry: value})
            optimum = held.maximum(likelihood, first_start if start is None else start, _PROFILE_SETTINGS)
            next_start = optimum.objective.with_variance_released(optimum.z)[1]
            return _supremum(optimum.state) * self.unit, next_start

        return profile


class SingleRefits:
    """Fits any regression again under other weights, one set at a time."""

    def __init__(self, solution: Solution) -> None:
        self._likelihood = solution.likelihood()
        self._objective, self._start = solution.objective.with_variance_released(solution.z)
        self._reported = solution.reported

    def batch_size(self) -> int:
        return 1

    def _refit(self, weights: np.ndarray) -> Replicates:
        optimum = self._objective.maximum(self._likelihood.reweighted(weights), self._start, REFIT_SETTINGS)
        batch = State(*(np.array([field]) for field in optimum.state))
        return replicates_at(optimum.objective, batch, self._reported)

    def with_weights(self, weights: np.ndarray) -> Replicates:
        return joined_replicates([self._refit(each) for each in weights])


def joined_replicates(parts: list[Replicates]) -> Replicates:
    return Replicates(*map(np.concatenate, zip(*parts, strict=True)))
