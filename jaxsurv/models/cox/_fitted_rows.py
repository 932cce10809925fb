"""The rows behind a Cox fit, and the later solves that use them: its profiles and its bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxsurv.inference._sandwich import meat_of
from jaxsurv.models.results import _profile
from jaxsurv.models.results._fitted_model import Profile, Replicates
from jaxsurv.models.results._fitted_rows import FittedRows
from jaxsurv.solvers._coordinates import Basis, Coordinates
from jaxsurv.solvers._newton import State, Status, covariance

from ._equation import Baseline
from ._passes import Passes, placement_for
from ._risk_sets import RiskSets
from ._solving import coordinates_for, solve, solve_replicates
from ._sums import Sums

_CACHED_NUMBERS = 24_000  # in one array of a batch on the host, so that it stays in cache


@dataclass
class CoxRows(FittedRows):
    sets: RiskSets
    strata: np.ndarray | None
    coordinates: Coordinates
    unit: float
    beta: np.ndarray  # the estimate, on the internal columns
    bread: np.ndarray  # the inverse of its information

    def sums(self) -> Sums:
        return Sums.of(self.sets, self.beta)

    def sets_under(self, weights: np.ndarray) -> RiskSets:
        return self.sets.reweighted(weights)

    def strata_without(self, weights: np.ndarray) -> np.ndarray:
        """Which strata have no row left under these weights."""
        return np.zeros(1, bool) if self.strata is None else np.bincount(self.strata, weights) == 0

    def log_likelihood(self, internal: np.ndarray, weights: np.ndarray) -> float:
        return float(Sums.of(self.sets_under(weights), internal).value())

    def null_statistics(self, is_robust: bool) -> tuple[float, float]:
        """The log-likelihood with no covariates, and the score statistic there."""
        sums = Sums.of(self.sets, 0 * self.beta)
        cluster, score = self.sets.in_order(self.cluster), sums.gradient()
        variance = meat_of(sums.scores(), self.sets.weight, cluster, self.sampled) if is_robust else sums.information()
        return float(sums.value()), float(score @ covariance(np, variance) @ score)

    def martingale(self) -> np.ndarray:
        return self.y.event - self.sets.in_input_order(self.sums().expected)

    def linear_predictor(self) -> np.ndarray:
        return self.sets.in_input_order(self.sums().eta)

    def internal_influence(self, sums: Sums) -> np.ndarray:
        """As (columns, rows), in the timeline's order."""
        return self.bread @ sums.scores()

    def baseline(self, is_robust: bool) -> Baseline:
        plain = Baseline.of(self.sets, sums := self.sums())
        return (
            plain.robust(self.sets, sums, self.internal_influence(sums), self.sets.in_order(self.cluster))
            if is_robust
            else plain
        )

    def influence(self) -> np.ndarray:
        return self.sets.in_input_order(self.coordinates.to_user[1:, 1:] @ self.internal_influence(self.sums())).T

    def profile(self, basis: Basis, penalty: float, position: int) -> Profile:
        def profile(value: float, start: np.ndarray | None) -> tuple[float, np.ndarray]:
            held = coordinates_for(basis, penalty, {position + 1: value})
            x = held.nearest_free(np.r_[0, self.beta] if start is None else start)
            state = solve(Passes(self.sets, None), held, self.unit, x, _profile.SETTINGS)
            return _profile.supremum(state) * self.unit, held.internal(state.x)

        return profile

    def replicates(self, state: State) -> Replicates:
        coef = self.coordinates.user(self.coordinates.internal(state.x))[:, 1:]
        return Replicates(state.x, coef, state.status == Status.CONVERGED)


class CoxRefits:
    def __init__(self, rows: CoxRows, devices: Sequence[jax.Device] | None) -> None:
        self._rows, self._passes = rows, Passes(rows.sets, placement_for(devices))
        placement, each = self._passes.placement, 64 * rows.size * (len(rows.beta) + 4)
        if placement:
            self._lanes = int(np.clip(placement.scratch_bytes() // each, 1, 256)) * len(placement.devices)
        else:
            self._lanes = max(_CACHED_NUMBERS // rows.size, 1)

    def batch_size(self) -> int:
        return self._lanes

    def with_weights(self, weights: np.ndarray) -> Replicates:
        rows = self._rows
        refit = lambda own: solve_replicates(
            self._passes, rows.coordinates, rows.unit, rows.beta, rows.bread, own, self._lanes
        )
        states = [refit(weights[k : k + self._lanes]) for k in range(0, len(weights), self._lanes)]
        return rows.replicates(State(*map(np.concatenate, zip(*states, strict=True))))
