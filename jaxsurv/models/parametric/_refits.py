"""Fits a parametric model again in batches, to other weights or other outcomes of its rows."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsurv._types import PyTree
from jaxsurv.distributions._base import Distribution
from jaxsurv.engine._elements import Needs
from jaxsurv.engine._replicates import Refitter
from jaxsurv.inference._solution import Replicates, replicates_at
from jaxsurv.likelihood._surv import Surv
from jaxsurv.runtime._devices import Placement

from ._residuals import log_survival_at
from ._solution import ParametricSolution


def _time_at(d: Distribution, log_survival: Array) -> Array:
    return d._time_at(log_survival)


class ParametricRefits:
    def __init__(self, solution: ParametricSolution, devices: Sequence[jax.Device] | None, own_arrays: int) -> None:
        """`own_arrays` is about how many arrays as long as the data a replicate holds."""
        self._solution = solution
        self._own_arrays = own_arrays
        self._refitter = Refitter(solution.objective, solution.chunks, solution.unit, Placement.of(devices))
        self.origin = solution.objective.parametrisation.family._origin

    def batch_size(self) -> int:
        return self._refitter.batch_size(self._own_arrays)

    def log_survival_at(self, t: np.ndarray) -> np.ndarray:
        return self._solution.evaluate(log_survival_at, t)

    def time_at(self, log_survival: np.ndarray) -> np.ndarray:
        return self._solution.evaluate(_time_at, log_survival, needs=Needs.EVERYWHERE)

    def with_weights(self, weights: np.ndarray) -> Replicates:
        return self._refit({"weight": weights})

    def with_outcomes(self, outcomes: list[Surv]) -> Replicates:
        y = jax.tree.map(lambda *values: np.array(values), *outcomes)
        # A row that was censored at 0 has no weight, and needs only a harmless time.
        time = np.where((y.time == 0) & (y.upper is None), 1.0, y.time)
        if self._solution.objective.packing.log_time:
            return self._refit({"y": y._replace(time=None), "log_time": np.log(time)})
        return self._refit({"y": y._replace(time=time)})

    def _refit(self, own: dict[str, PyTree]) -> Replicates:
        solution = self._solution
        return replicates_at(solution.objective, self._refitter.refit(solution.state.x, own), solution.reported)
