"""Fits a Cox model again under many sets of weights at once. The score alone leads each to a close start."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxsurv.inference._solution import Replicates, Solution, joined_replicates, replicates_at
from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, covariance, maximise_each
from jaxsurv.solvers._objective import REFIT_SETTINGS
from jaxsurv.solvers._warm_start import follow_score, is_final, polished

from ._passes import Passes, Result, bordered_hessian, placement_for
from ._risk_sets import Failures, RiskSets
from ._sums import Sums

_CACHED_NUMBERS = 24_000  # in one array of a batch on the host, so that it stays in cache
_LAST_STEP = 3e-4  # a replicate needs no standard errors, so its last step may be longer than a fit's


class CoxRefits:
    def __init__(self, solution: Solution, sets: RiskSets, devices: Sequence[jax.Device] | None) -> None:
        self._solution = solution
        self._passes = Passes(sets, placement_for(devices))
        self._inverse = covariance(np, solution.state.information * solution.unit)
        placement = self._passes.placement
        if placement:
            bytes_each = 64 * solution.size * (len(solution.z) + 4)
            self._lanes = int(np.clip(placement.scratch_bytes() // bytes_each, 1, 256)) * len(placement.devices)
        else:
            self._lanes = max(_CACHED_NUMBERS // solution.size, 1)

    def batch_size(self) -> int:
        return self._lanes

    def _solved(self, weights: np.ndarray) -> State:
        """For each row of weights, in the order of the input."""
        passes = self._passes
        unit = self._solution.unit
        coordinates = self._solution.objective.coordinates
        failures = Failures.of(passes.sets.rows, passes.sets.in_order(weights))

        def of_members(result: Result, z: np.ndarray, members: np.ndarray) -> np.ndarray:
            theirs = failures if len(members) == len(weights) else Failures(*(part[members] for part in failures))
            return passes.each(result, z, theirs, self._lanes)

        def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
            z = coordinates.internal(x)
            return coordinates.evaluation(z, of_members(bordered_hessian, z, members), unit)

        starts = np.tile(self._solution.state.x, (len(weights), 1))
        with np.errstate(all="ignore"):
            x = follow_score(partial(of_members, Sums.gradient), coordinates, starts, self._inverse, 3e-6 * unit)
        state = maximise_each(evaluate, x, coordinates.gauge, Settings(1e-4, max_steps=1, rough=True))
        unfinished = np.flatnonzero(~is_final(state, coordinates, _LAST_STEP))
        state = polished(state)
        if len(unfinished):
            of_unfinished = lambda x, members: evaluate(x, unfinished[members])
            again = maximise_each(of_unfinished, x[unfinished], coordinates.gauge, REFIT_SETTINGS)
            for whole, part in zip(state, again, strict=True):
                whole[unfinished] = part
        # A column that the resample leaves constant has information that is all round-off.
        share_kept = state.information.diagonal(axis1=1, axis2=2) * unit * np.diag(self._inverse)
        return state._replace(status=np.where((share_kept > 1e-9).all(axis=1), state.status, Status.FLAT))

    def with_weights(self, weights: np.ndarray) -> Replicates:
        solution = self._solution
        states = (self._solved(weights[k : k + self._lanes]) for k in range(0, len(weights), self._lanes))
        return joined_replicates([replicates_at(solution.objective, state, solution.reported) for state in states])
