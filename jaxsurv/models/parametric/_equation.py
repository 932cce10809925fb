"""The fitted regression equation: what maps a new row to its distribution, with the covariance of that map."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxsurv.engine._basis import stacked
from jaxsurv.engine._parametrisation import Parametrisation, jumps_of
from jaxsurv.frames._encoder import Encoder, NewRows
from jaxsurv.solvers._coordinates import Basis

Offset = np.ndarray | float


@dataclass
class Equation:
    parametrisation: Parametrisation
    encoder: Encoder
    bases: tuple[Basis, ...]
    offset_centre: float
    z: np.ndarray
    covariance: np.ndarray  # of z

    @property
    def slots(self) -> int:
        return len(self.parametrisation.slots)

    @property
    def slopes(self) -> list[slice]:
        ends = self.slots + np.cumsum([0, *(len(basis.centre) for basis in self.bases)])
        return [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]

    def hazard_jumps(self) -> np.ndarray:
        """Of a row at the centre of the covariates."""
        return jumps_of(self.parametrisation.build(self.z[: self.slots], [0.0] * len(self.bases)))

    def blocks(self, new: NewRows, rows: int) -> Iterator[tuple[slice, list[np.ndarray], Offset]]:
        """The complete rows, a few at a time: their span, their internal designs and their offsets."""
        for start in range(0, new.count, rows):
            part = slice(start, min(start + rows, new.count))
            designs = [
                basis.apply(stacked(x, new.count, part)) for basis, x in zip(self.bases, new.designs, strict=True)
            ]
            yield part, designs, 0.0 if new.offset is None else new.offset[part] - self.offset_centre

    def shifts(self, z: np.ndarray, designs: list[np.ndarray], offset: Offset) -> np.ndarray:
        """As (designs, rows), after any axis of `z` for sets of coefficients."""
        shifts = np.stack([z[..., own] @ x for own, x in zip(self.slopes, designs, strict=True)], axis=-2)
        shifts[..., 0, :] += offset
        return shifts

    def variance(self, gradient: np.ndarray, designs: list[np.ndarray]) -> np.ndarray:
        """By the delta method, from derivatives in the slots of shape (slots, rows, times)."""
        slots, matrix = self.slots, self.covariance
        variance = np.einsum("srt,srt->rt", gradient, np.tensordot(matrix[:slots, :slots], gradient, 1))
        parts = list(zip(self.parametrisation.targets, self.slopes, designs, strict=True))
        for target, own, x in parts:
            through = 2 * np.einsum("sr,srt->rt", matrix[:slots, own] @ x, gradient)
            for other_target, other, other_x in parts:
                through += np.einsum("pr,pr->r", matrix[other, own] @ x, other_x)[:, None] * gradient[other_target]
            variance += through * gradient[target]
        return np.maximum(variance, 0)

    def row_gradients(self, gradient: np.ndarray, designs: list[np.ndarray]) -> np.ndarray:
        """From derivatives in the slots to those in z, as (entries, rows, times)."""
        in_slopes = (x[:, :, None] * gradient[s] for s, x in zip(self.parametrisation.targets, designs, strict=True))
        return np.concatenate([gradient, *in_slopes])

    def summed_gradient(self, gradient: np.ndarray, designs: list[np.ndarray]) -> np.ndarray:
        """The derivatives in z of the sum over rows, as (entries, times)."""
        return np.vstack(
            [
                gradient.sum(axis=1),
                *(x @ gradient[s] for s, x in zip(self.parametrisation.targets, designs, strict=True)),
            ]
        )
