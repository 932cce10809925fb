"""Three coordinate systems for one model.

- `z`, internal: an intercept for each slot, then slopes on the centred columns. Programs and predictions use it.
- the user's: the same entries for the columns as given. It is affine in z.
- `x`, free: what is left of z when held coefficients are taken out. The solver moves it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._newton import Evaluation
from ._penalties import PenaltyBlock


class Basis(NamedTuple):
    """Internal columns are mix·(x − centre). Scale needs no treatment here: the solver is free of it."""

    centre: np.ndarray
    mix: np.ndarray | None  # only for nearly collinear columns, whose information would lose half its digits
    reach: np.ndarray  # the size of each internal column, for capping steps
    moments: np.ndarray  # mean products of 1 and the internal columns
    intercept: bool

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """From (columns, rows)."""
        centred = columns - self.centre[:, None]
        return centred if self.mix is None else self.mix @ centred


class Layout(NamedTuple):
    """The entries of z: the slots, and then the columns of each design."""

    has_units: tuple[bool, ...]  # for each slot: whether its size depends on the unit of time
    # For each design: the slot that it moves, or None if a free baseline takes its level.
    targets: tuple[int | None, ...]
    bases: tuple[Basis, ...]
    offset_centre: float = 0.0  # taken from the offset, and so added to the first design's slot
    variance: int | None = None  # the slot that holds the log of a variance, which may run to 0


class Coordinates:
    def __init__(
        self,
        layout: Layout,
        held: dict[int, float],
        held_internally: Sequence[int] = (),
        penalties: Sequence[PenaltyBlock] = (),
    ) -> None:
        """`held` gives values of the user's coefficients; `held_internally` lists entries of z that stay 0."""
        self.slots = slots = len(layout.has_units)
        self.size = size = slots + sum(len(basis.centre) for basis in layout.bases)
        self.to_user = np.eye(size)
        self.user_shift = np.zeros(size)
        if layout.targets[0] is not None:
            self.user_shift[layout.targets[0]] = -layout.offset_centre
        self.slopes: list[slice] = []
        metric = np.eye(size)
        reach = np.r_[np.logical_not(layout.has_units), np.zeros(size - slots)]
        without_intercept = {}
        for slot, basis in zip(layout.targets, layout.bases, strict=True):
            first = self.slopes[-1].stop if self.slopes else slots
            block = slice(first, first + len(basis.centre))
            self.slopes.append(block)
            if basis.mix is not None:
                self.to_user[block, block] = basis.mix.T
            if slot is None:
                metric[block, block] = basis.moments[1:, 1:]
                reach[block] = basis.reach
                continue
            self.to_user[slot, block] = -basis.centre @ self.to_user[block, block]
            entries = np.r_[slot, block]
            metric[np.ix_(entries, entries)] = basis.moments
            reach[block] = reach[slot] * basis.reach
            if not basis.intercept:
                without_intercept[slot] = 0.0

        self.held = held = without_intercept | held
        tied = [*held, *held_internally]
        self.free = np.delete(np.arange(size), tied)
        self.from_free, self.base = np.eye(size)[:, self.free], np.zeros(size)
        if tied:
            constraints = np.vstack([self.to_user[list(held)], np.eye(size)[list(held_internally)]])
            values = np.r_[np.array(list(held.values())) - self.user_shift[list(held)], np.zeros(len(held_internally))]
            self.from_free[tied] = -np.linalg.solve(constraints[:, tied], constraints[:, self.free])
            self.base[tied] = np.linalg.solve(constraints[:, tied], values)
        self.gauge = reach[:, None] * self.from_free
        self.penalty = np.zeros((size, size))  # the sum of the blocks, as a matrix over z
        for penalty in penalties:
            to_slopes = self.to_user[self.slopes[penalty.design]][penalty.columns]
            self.penalty += penalty.strength * to_slopes.T @ penalty.matrix @ to_slopes
        self._metric = metric
        self._penalised = len(penalties) > 0
        self._tied = bool(self.from_free[tied].any())

    def internal(self, x: np.ndarray) -> np.ndarray:
        return x @ self.from_free.T + self.base

    def user(self, z: np.ndarray) -> np.ndarray:
        values = z @ self.to_user.T + self.user_shift
        values[..., list(self.held)] = list(self.held.values())
        return values

    def nearest_free(self, z: np.ndarray) -> np.ndarray:
        """The x whose linear predictors are closest to those of z."""
        if not self._tied and not self.base[self.slots :].any():
            return z[self.free]
        weighted = self.from_free.T @ self._metric
        normal = weighted @ self.from_free
        root = np.sqrt(np.where(np.diag(normal) > 0, np.diag(normal), 1))
        return np.linalg.lstsq(normal / np.outer(root, root), weighted @ (z - self.base) / root, rcond=1e-14)[0] / root

    def penalty_at(self, z: np.ndarray) -> np.ndarray:
        return np.sum((z @ self.penalty) * z, axis=-1) / 2

    def gradient(self, z: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Of the penalised objective in x, from the likelihood's score in z."""
        return (score - z @ self.penalty) @ self.from_free

    def evaluation(self, z: np.ndarray, sums: np.ndarray, unit: np.ndarray | float) -> Evaluation:
        """The penalised objective in x, from bordered Hessians in z, per `unit` of weight."""
        value, gradient, information = sums[..., 0, 0], sums[..., 0, 1:], -sums[..., 1:, 1:]
        with np.errstate(all="ignore"):
            if self._penalised:
                value = value - self.penalty_at(z)
                gradient = gradient - z @ self.penalty
                information = information + self.penalty
            if self._tied:
                gradient, information = gradient @ self.from_free, self.from_free.T @ information @ self.from_free
            elif len(self.free) < self.size:
                gradient, information = gradient[..., self.free], information[..., self.free[:, None], self.free]
            unit = np.asarray(unit)
            return Evaluation(value / unit, gradient / unit[..., None], information / unit[..., None, None])
