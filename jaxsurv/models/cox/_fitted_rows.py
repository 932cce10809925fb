"""The rows behind a Cox fit, and every solve that uses them: the fit, its profiles and its bootstrap."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsurv.estimation._basis import Basis
from jaxsurv.estimation._coordinates import Coordinates
from jaxsurv.estimation._newton import Evaluation, Settings, State, Status, maximise
from jaxsurv.estimation._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.models.resampling._bootstrap import Replicates
from jaxsurv.models.resampling._weights import Resampler
from jaxsurv.models.results import _profile
from jaxsurv.models.results._fitted_rows import FittedRows

from ._risk_sets import RiskSets, Sums


def coordinates_for(basis: Basis, penalty: float, held: dict[int, float] | None = None) -> Coordinates:
    """Entry 0 is an intercept, which the baseline absorbs."""
    return Coordinates([False], [0], [basis], held=held, held_internally=[0], penalty=penalty)


def solve(sets: RiskSets, coordinates: Coordinates, unit: float, x: np.ndarray, settings: Settings) -> State:
    def evaluate(x: np.ndarray) -> Evaluation:
        z = coordinates.internal(x)
        with np.errstate(all="ignore"):
            return coordinates.evaluation(z, Sums(sets, z[1:]).bordered_hessian(), unit)

    return maximise(evaluate, x, coordinates.gauge, settings)


@dataclass
class CoxRows(FittedRows):
    sets: RiskSets
    strata: np.ndarray | None
    coordinates: Coordinates
    unit: float

    def profile(self, basis: Basis, penalty: float, beta: np.ndarray, position: int) -> _profile.Profile:
        def profile(value: float, start: Any) -> tuple[float, Any]:
            held = coordinates_for(basis, penalty, {position + 1: value})
            x = held.nearest_free(np.r_[0, beta] if start is None else start)
            state = solve(self.sets, held, self.unit, x, _profile.SETTINGS)
            return _profile.supremum(state) * self.unit, held.internal(state.x)

        return profile

    def reweighted(self, weights: np.ndarray) -> RiskSets:
        return self.sets.reweighted(weights[self.sets.timeline.order])

    def replicates(self, beta: np.ndarray, n: int, resampler: Resampler) -> Iterator[Replicates]:
        if resampler.method == "parametric":
            raise ValueError("A Cox model has no parametric baseline to draw from. Use 'cases' or 'bayesian'.")
        for k in range(n):
            sets = self.reweighted(resampler.weights(k))
            state = solve(sets, self.coordinates, self.unit, beta, REPLICATE_SETTINGS)
            coef = self.coordinates.user(self.coordinates.internal(state.x))[1:]
            yield Replicates(state.x[None], coef[None], np.array([state.status == Status.CONVERGED]))
