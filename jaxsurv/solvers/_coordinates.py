"""Three coordinate systems for one model.

- `z`, internal: an intercept for each slot, then slopes on the centred columns. Programs and predictions use it.
- the user's: the same entries for the columns as given. It is affine in z.
- `x`, free: what is left of z when held coefficients are taken out. The solver moves it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._newton import Evaluation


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


class Coordinates:
    def __init__(
        self,
        has_units: Sequence[bool],
        targets: Sequence[int],
        bases: Sequence[Basis],
        offset_centre: float = 0.0,
        held: dict[int, float] | None = None,
        held_internally: Sequence[int] = (),
        penalty: float = 0.0,
    ) -> None:
        """`held` gives values of the user's coefficients; `held_internally` lists entries of z that stay 0."""
        self.slots = slots = len(has_units)
        self.size = size = slots + sum(len(basis.centre) for basis in bases)
        self.to_user, self.user_shift = np.eye(size), np.zeros(size)
        self.user_shift[targets[0]] = -offset_centre
        self.slopes: list[slice] = []
        metric, reach = np.eye(size), np.r_[np.logical_not(has_units), np.zeros(size - slots)]
        for slot, basis in zip(targets, bases, strict=True):
            first = self.slopes[-1].stop if self.slopes else slots
            self.slopes.append(own := slice(first, first + len(basis.centre)))
            if basis.mix is not None:
                self.to_user[own, own] = basis.mix.T
            self.to_user[slot, own] = -basis.centre @ self.to_user[own, own]
            entries = np.r_[slot, own]
            metric[np.ix_(entries, entries)] = basis.moments
            reach[own] = reach[slot] * basis.reach

        held = {slot: 0.0 for slot, basis in zip(targets, bases, strict=True) if not basis.intercept} | (held or {})
        self.held = held
        tied = [*held, *held_internally]
        self.free = np.delete(np.arange(size), tied)
        self.from_free, self.base = np.eye(size)[:, self.free], np.zeros(size)
        if tied:
            constraints = np.vstack([self.to_user[list(held)], np.eye(size)[list(held_internally)]])
            values = np.r_[np.array(list(held.values())) - self.user_shift[list(held)], np.zeros(len(held_internally))]
            self.from_free[tied] = -np.linalg.solve(constraints[:, tied], constraints[:, self.free])
            self.base[tied] = np.linalg.solve(constraints[:, tied], values)
        self.gauge = reach[:, None] * self.from_free
        self.penalty = penalty * self.to_user[slots:].T @ self.to_user[slots:]
        self._metric, self._penalised = metric, penalty > 0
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
