"""The rows behind a parametric fit, packed as the solver left them, so that later solves go on from there."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsurv.engine import _elements
from jaxsurv.engine._chunks import Chunk
from jaxsurv.engine._elements import Needs
from jaxsurv.engine._objective import Objective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.models.results import _profile
from jaxsurv.models.results._fitted_model import Profile
from jaxsurv.models.results._fitted_rows import FittedRows
from jaxsurv.runtime._devices import Placement
from jaxsurv.solvers._newton import covariance


@dataclass
class ParametricRows(FittedRows):
    objective: Objective
    chunks: list[Chunk]
    unit: float
    x: np.ndarray  # the estimate, in the solver's coordinates
    information: np.ndarray  # likewise
    reported: np.ndarray  # the entries of z that are coefficients, in their order

    @property
    def z(self) -> np.ndarray:
        return self.objective.coordinates.internal(self.x)

    def packed(self) -> PackedRows:
        return PackedRows(self.objective.packing, Placement.single(), self.unit, self.chunks)

    def given_frailties(self) -> tuple["ParametricRows", np.ndarray | float]:
        """The rows under a frailty of 1, and each row's posterior frailty."""
        return self, 1.0

    def log_likelihood(self, internal: np.ndarray, weights: np.ndarray) -> float:
        return float(self.packed().reweighted(weights).sums(self.objective.parametrisation, internal)[0, 0])

    def shifts(self) -> np.ndarray:
        """What each design adds to its slot, for every row."""
        z, shifts = self.z, np.empty((len(self.objective.parametrisation.targets), self.size))
        for blocks, count, rows, size in self.chunks:
            for k, (own, x) in enumerate(zip(self.objective.coordinates.slopes, blocks.designs, strict=True)):
                shift = z[own] @ x[:count, : own.stop - own.start]
                if k == 0 and blocks.offset is not None:
                    shift += blocks.offset[:count]
                shifts[k, rows] = shift.reshape(-1)[:size]
        return shifts

    def evaluate(
        self,
        quantity: _elements.Quantity,
        argument: np.ndarray,
        given: np.ndarray | None = None,
        needs: Needs = Needs.ARGUMENTS,
    ) -> np.ndarray:
        """`quantity(d, argument)` for each row. `argument` may hold several values a row, along leading axes."""
        parametrisation = self.objective.parametrisation
        shifts, intercepts = np.tile(self.shifts(), argument.size // self.size), self.z[: len(parametrisation.slots)]
        compiled = _elements.shared_element_program(parametrisation, quantity, False)
        block = _elements.block_size(parametrisation, argument.size, needs, False)
        values = _elements.evaluate(
            parametrisation, compiled, needs, block, intercepts, shifts, argument.reshape(-1), given
        )
        return values[0].reshape(argument.shape)

    def free_scores(self) -> np.ndarray:
        """Each row's unweighted score in the solver's coordinates."""
        scores = np.empty((self.size, len(self.x)))
        for rows, found in self.packed().scores(self.objective.parametrisation, self.z):
            scores[rows] = found.T @ self.objective.coordinates.from_free
        return scores

    def reported_jacobian(self) -> np.ndarray:
        """Of the coefficients in the solver's coordinates."""
        return self.objective.report(self.z)[1][self.reported] @ self.objective.coordinates.from_free

    def free_influence(self) -> np.ndarray:
        return self.free_scores() @ covariance(np, self.information * self.unit)

    def influence(self) -> np.ndarray:
        influence = self.free_influence() @ self.reported_jacobian().T
        influence[:, np.isin(self.reported, self.objective.on_edge)] = np.nan
        return influence

    def profile(self, position: int) -> Profile:
        objective, packed, entry, z = self.objective, self.packed(), int(self.reported[position]), self.z
        holding = lambda objective, value: replace(objective, held=objective.held | {entry: value})
        if objective.absorbing_times is not None and not holding(objective, z[entry]).absorbs_at(z):
            objective, z = objective.without_absorption(z)

        def profile(value: float, start: np.ndarray | None) -> tuple[float, np.ndarray]:
            held = holding(objective, value)
            state = held.solve(packed, held.coordinates.nearest_free(z if start is None else start), _profile.SETTINGS)
            return _profile.supremum(state) * packed.unit, held.coordinates.internal(state.x)

        return profile
