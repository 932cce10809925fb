"""Fits a parametric model again in batches, to other weights or other outcomes of its rows."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from jaxsurv._types import PyTree
from jaxsurv.distributions._base import Distribution
from jaxsurv.engine._elements import Needs
from jaxsurv.engine._replicates import Refitter
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._fitted_model import Replicates
from jaxsurv.runtime._devices import Placement
from jaxsurv.solvers._newton import State, Status

from ._fitted_rows import ParametricRows
from ._residuals import log_survival_at


def _time_at(d: Distribution, log_survival: Array) -> Array:
    return d._time_at(log_survival)


class ParametricRefits:
    def __init__(self, rows: ParametricRows, devices: Sequence[jax.Device] | None, own_arrays: int) -> None:
        """`own_arrays` is about how many arrays as long as the data a replicate holds."""
        self._rows, self._own_arrays = rows, own_arrays
        self._refitter = Refitter(rows.objective, rows.chunks, rows.unit, Placement.of(devices))
        self.origin = rows.objective.parametrisation.family._origin

    def batch_size(self) -> int:
        return self._refitter.batch_size(self._own_arrays)

    def log_survival_at(self, t: np.ndarray) -> np.ndarray:
        return self._rows.evaluate(log_survival_at, t)

    def time_at(self, log_survival: np.ndarray) -> np.ndarray:
        return self._rows.evaluate(_time_at, log_survival, needs=Needs.EVERYWHERE)

    def with_weights(self, weights: np.ndarray) -> Replicates:
        return self._refit({"weight": weights})

    def with_outcomes(self, outcomes: list[Surv]) -> Replicates:
        y = jax.tree.map(lambda *values: np.array(values), *outcomes)
        # A row that was censored at 0 has no weight, and needs only a harmless time.
        time = np.where((y.time == 0) & (y.upper is None), 1.0, y.time)
        if self._rows.objective.packing.log_time:
            return self._refit({"y": y._replace(time=None), "log_time": np.log(time)})
        return self._refit({"y": y._replace(time=time)})

    def _refit(self, own: dict[str, PyTree]) -> Replicates:
        objective, state = self._rows.objective, self._refitter.refit(self._rows.x, own)
        z, converged = objective.coordinates.internal(state.x), state.status == Status.CONVERGED
        coef = objective.reported_values(z)
        for k in np.flatnonzero(~converged):
            # A resample with no events in some period is no failure: that period's hazard is 0.
            if limits := objective.at_limits(State(*(field[k] for field in state))):
                converged[k], coef[k, list(limits)] = True, np.array(list(limits.values())) * np.inf
        return Replicates(z, coef[:, self._rows.reported], converged)
