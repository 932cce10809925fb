"""The rows behind a Cox fit, and the later solves that use them: its profiles and its bootstrap."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.estimation._basis import Basis
from jaxsurv.estimation._coordinates import Coordinates
from jaxsurv.estimation._newton import Status
from jaxsurv.estimation._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.models.results import _profile
from jaxsurv.models.results._fitted_model import Profile, Replicates
from jaxsurv.models.results._fitted_rows import FittedRows

from ._risk_sets import RiskSets, Sums, coordinates_for, solve


@dataclass
class CoxRows(FittedRows):
    sets: RiskSets
    strata: np.ndarray | None
    coordinates: Coordinates
    unit: float
    beta: np.ndarray  # the estimate, on the internal columns

    def sums(self) -> Sums:
        with np.errstate(all="ignore"):
            return Sums(self.sets, self.beta)

    def influence(self) -> np.ndarray:
        sums = self.sums()
        influence = np.linalg.solve(sums.information() + self.coordinates.penalty[1:, 1:], sums.scores())
        return self.sets.in_input_order(self.coordinates.to_user[1:, 1:] @ influence).T

    def profile(self, basis: Basis, penalty: float, position: int) -> Profile:
        def profile(value: float, start: np.ndarray | None) -> tuple[float, np.ndarray]:
            held = coordinates_for(basis, penalty, {position + 1: value})
            x = held.nearest_free(np.r_[0, self.beta] if start is None else start)
            state = solve(self.sets, held, self.unit, x, _profile.SETTINGS)
            return _profile.supremum(state) * self.unit, held.internal(state.x)

        return profile

    def batch_size(self) -> int:
        return 1

    def with_weights(self, weights: np.ndarray) -> Replicates:
        refit = lambda own: solve(self.sets.reweighted(own), self.coordinates, self.unit, self.beta, REPLICATE_SETTINGS)
        states = [refit(own) for own in weights]
        beta = np.array([state.x for state in states])
        coef = np.array([self.coordinates.user(self.coordinates.internal(own))[1:] for own in beta])
        return Replicates(beta, coef, np.array([state.status == Status.CONVERGED for state in states]))
