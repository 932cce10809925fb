"""The solution of a parametric fit, which also gives the fitted distribution of each of its rows."""

from dataclasses import dataclass

import numpy as np

from jaxsurv.engine import _elements
from jaxsurv.engine._chunks import Chunk
from jaxsurv.engine._elements import Needs
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.inference._solution import Solution


@dataclass
class ParametricSolution(Solution):
    objective: ParametricObjective
    chunks: list[Chunk]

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
