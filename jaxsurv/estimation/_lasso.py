"""Maximises a likelihood less a lasso and a ridge, by proximal Newton steps on a working set of columns.

The other columns are only screened, by their score, so no matrix of all columns by all columns is formed. The
information is kept for as long as steps with it are cheaper than finding it anew.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from ._newton import Evaluation, Settings, Status, covariance, maximise, unsettled_direction

_MOST_STEPS = 100
_MOST_PIVOTS = 30
_MOST_WIDENINGS = 50  # each can enlarge the working set by half, so only a set that goes round in a circle needs more
_GREATEST_L1 = 1e200  # keeps nothing, and does not overflow


class Point(NamedTuple):
    """A likelihood at some leading coefficients, such as a baseline's, and at a linear predictor for each row."""

    value: float
    gradient: np.ndarray  # in the leading coefficients
    scores: np.ndarray  # in the predictors
    information: Callable[[np.ndarray], np.ndarray]  # about the leading coefficients and the slopes of these columns


RowLikelihood = Callable[[np.ndarray, np.ndarray], Point]


class Solution(NamedTuple):
    """Its vectors hold the leading coefficients, and then a slope for every column."""

    coef: np.ndarray
    gradient: np.ndarray  # of the likelihood less the ridge
    value: float  # of the likelihood alone
    converged: bool


class _Quadratic:
    """Maximises gᵀd − dᵀId/2 − Σ l1·|x + d| by trying patterns of signs. One factorisation serves for each pattern."""

    def __init__(self, information: np.ndarray) -> None:
        self.information, self._damping = information, 1e-12
        self._factored: tuple[np.ndarray, np.ndarray] | None = None

    def _solve(self, active: np.ndarray, right: np.ndarray) -> np.ndarray:
        while self._factored is None or not np.array_equal(active, self._factored[0]):
            own = self.information.take(active, 0).take(active, 1)
            own.flat[:: len(own) + 1] += (self._damping / 2) * (np.abs(own.diagonal()) + 1e-100)
            factor, failed = scipy.linalg.lapack.dpotrf(own.T, lower=True, clean=False, overwrite_a=True)
            if failed:  # the likelihood curves upward, or the columns outnumber the rows
                diagonal, self._damping = np.diag_indices(len(self.information)), 30 * self._damping
                self.information[diagonal] += self._damping * (np.abs(self.information[diagonal]) + 1e-100)
            self._factored = None if failed else (active, factor)
        return scipy.linalg.cho_solve((self._factored[1], True), right, check_finite=False) if len(right) else right

    def _towards(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The best point with these signs, were they not constraints."""
        active, target = np.flatnonzero(is_active := (signs != 0) | (l1 == 0)), np.zeros(len(x))
        leaving = np.flatnonzero(~is_active & (x != 0))
        right = slope + x[leaving] @ self.information[leaving] - l1 * signs
        target[active] = x[active] + self._solve(active, right[active])
        return target

    def maximum(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, tolerance: float) -> np.ndarray:
        scale = np.sqrt(np.abs(self.information.diagonal())) + 1e-100
        is_whole = False
        for _ in range(_MOST_PIVOTS):
            excess = np.where((x == 0) & (l1 > 0), (np.abs(slope) - l1 * (1 + 1e-10)) / scale, 0)
            excess[excess**2 < tolerance / 10] = 0  # not worth another factorisation
            if is_whole and not excess.max(initial=0) > 0:
                break
            signs = np.where(excess > 0, np.sign(slope), np.sign(x)) * (l1 > 0)
            while (crossed := ((target := self._towards(x, slope, l1, signs)) * signs < 0)).any():
                signs[crossed] = 0
            turn, is_whole = self.information @ (target - x), True
            if (slope - turn / 2) @ (target - x) <= l1 @ (np.abs(target) - np.abs(x)):
                # Changing many signs at once did no good. One change, as far as the first zero, always does.
                signs = np.where((excess > 0) & (excess == excess.max(initial=0)), np.sign(slope), np.sign(x)) * (
                    l1 > 0
                )
                target = self._towards(x, slope, l1, signs)
                if (target * signs * (x == 0) < 0).any():
                    target = self._towards(x, slope, l1, signs := np.sign(x) * (l1 > 0))
                if len(crossing := np.flatnonzero(target * signs < 0)):
                    shares, is_whole = x[crossing] / (x - target)[crossing], False
                    target = x + shares.min() * (target - x)
                    target[crossing[shares.argmin()]] = 0
                if np.array_equal(target, x):
                    break
                turn = self.information @ (target - x)
            x, slope = target, slope - turn
        return x


class Lasso:
    """Each solution starts from the last. `x` is (columns, rows), and the other vectors are as a `Solution`'s."""

    def __init__(
        self, likelihood: RowLikelihood, x: np.ndarray, start: np.ndarray, factors: np.ndarray, ridge: np.ndarray
    ) -> None:
        self._likelihood, self._x, self._factors, self._ridge = likelihood, x, factors, ridge
        self._lead = len(start) - len(x)
        self._working, self._columns = np.arange(0), x[:0]
        self._quadratic: _Quadratic | None = None
        self._history: list[tuple[float, np.ndarray]] = []
        self._wasted = 0  # steps that a fresh information would have spared
        with np.errstate(all="ignore"):
            self.last = self._solution(start, likelihood(start[: self._lead], start[self._lead :] @ x), False)

    def _solution(self, coef: np.ndarray, point: Point, converged: bool) -> Solution:
        return Solution(
            coef, np.r_[point.gradient, self._x @ point.scores] - self._ridge * coef, point.value, converged
        )

    def _widen(self, l1: np.ndarray) -> bool:
        """Whether any column outside the working set should enter. Those nearest to doing so come in with it."""
        coef, gradient = self.last[:2]
        nearness = np.where((coef != 0) | (l1 == 0), np.inf, np.abs(gradient) / l1)
        nearness[: self._lead] = np.inf
        (outside := nearness > 1 + 1e-9)[self._working] = False
        if not outside.any():
            return False
        count = int(1.5 * np.count_nonzero(nearness == np.inf)) + 30
        count = count if count < 0.7 * len(coef) else len(coef)
        nearness[np.flatnonzero(outside)[nearness[outside].argmax()]] = np.inf
        self._working, self._quadratic = np.sort(np.argpartition(-nearness, count - 1)[:count]), None
        self._columns = self._x if count == len(coef) else self._x[self._working[self._lead :] - self._lead]
        return True

    def _climb(self, l1: np.ndarray, guess: np.ndarray, tolerance: float) -> Solution:
        own, lead = self._working, self._lead
        l1, ridge, converged = l1[own], self._ridge[own], False

        def at(x: np.ndarray) -> tuple[Point, float]:
            point = self._likelihood(x[:lead], x[lead:] @ self._columns)
            value = point.value - l1 @ np.abs(x) - ridge @ x**2 / 2
            return point, value if np.isfinite(value + point.scores.sum()) else -np.inf

        point, value = at(x := guess[own])
        point, value = at(x := self.last.coef[own]) if value == -np.inf else (point, value)
        for step in range(_MOST_STEPS):
            if is_fresh := self._quadratic is None or self._wasted > len(own) / 25:
                if not np.isfinite(information := point.information(self._columns) + np.diag(ridge)).all():
                    break
                self._quadratic, self._wasted = _Quadratic(information), 0
            assert self._quadratic
            slope = np.r_[point.gradient, self._columns @ point.scores] - ridge * x
            target = self._quadratic.maximum(x, slope, l1, tolerance)
            gain = slope @ (target - x) - l1 @ (np.abs(target) - np.abs(x))
            if converged := bool(gain < tolerance):
                x, point = target, point._replace(value=point.value + (slope + ridge * x) @ (target - x))
                break
            for share in 0.25 ** np.arange(14):
                tried = at(trial := target if share == 1 else x + share * (target - x))
                if tried[1] - value >= 1e-4 * share * gain - 1e-13 * abs(value):
                    x, (point, value) = trial, tried
                    break
            else:
                if is_fresh:
                    break
            self._wasted += (step > 0) + len(own) * (share < 1)
        coef = np.zeros(len(self._factors))
        coef[own] = x
        return self._solution(coef, point, converged)

    def _guess(self, strength: float) -> np.ndarray:
        """Along the path, for the slopes that keep their signs."""
        if len(self._history) < 2 or not self._history[-2][0] > self._history[-1][0] > strength:
            return self.last.coef
        (far, earlier), (near, coef) = self._history[-2:]
        guess = coef + (coef - earlier) * min(np.log(near / strength) / np.log(far / near), 1)
        return np.where((guess * coef > 0) | (self._factors == 0), guess, 0.0)

    def solve(self, strength: float, tolerance: float) -> Solution:
        """`tolerance` is on the gain that a further step would bring."""
        with np.errstate(all="ignore"):
            l1 = np.minimum(strength * self._factors, _GREATEST_L1)
            self._widen(l1)
            self.last = self._climb(l1, self._guess(strength), tolerance)
            for _ in range(_MOST_WIDENINGS):
                if not self.last.converged or not self._widen(l1):
                    break
                self.last = self._climb(l1, self.last.coef, tolerance)
            else:
                self.last = self.last._replace(converged=False)
        self._history = [*self._history[-1:], (strength, self.last.coef)]
        return self.last


class Culprits(NamedTuple):
    """The coefficients that keep a likelihood from having a proper maximum."""

    positions: np.ndarray
    are_infinite: bool  # otherwise the likelihood is flat in them, or the solver could not settle them


def culprits_among(
    free: np.ndarray,
    likelihood: RowLikelihood,
    x: np.ndarray,
    start: np.ndarray,
    reach: np.ndarray,
    weights: np.ndarray,
) -> Culprits | None:
    """Maximises the likelihood in the `free` coefficients, with the rest held at `start`. None if that succeeds.

    The lasso's steps stop when they gain nothing, as they also do on the way to infinity. The ordinary Newton solver
    tells the two apart, if it starts where the information has not yet faded into round-off.

    `free` holds sorted positions in a `Solution`'s vectors, and `x` is (columns, rows). `reach` turns a step in each
    free coefficient into a change for which 1 is large. `weights` are the rows', and are positive.
    """
    lead = len(start) - len(x)
    free_lead = free[free < lead]
    columns = x[free[free >= lead] - lead]
    in_information = np.r_[free_lead, lead + np.arange(len(columns))]
    held = start.copy()
    held[free] = 0
    held_predictor = held[lead:] @ x
    unit = weights.mean()

    def point_at(values: np.ndarray) -> Point:
        leading = held[:lead].copy()
        leading[free_lead] = values[: len(free_lead)]
        return likelihood(leading, held_predictor + values[len(free_lead) :] @ columns)

    def evaluation_of(point: Point) -> Evaluation:
        gradient = np.r_[point.gradient[free_lead], columns @ point.scores]
        information = point.information(columns)[np.ix_(in_information, in_information)]
        return Evaluation(np.float64(point.value / unit), gradient / unit, information / unit)

    with np.errstate(all="ignore"):
        # The information about a column that is constant in every risk set is round-off, which a solver that is free
        # of scale would take for real. It shows beside Σ (uᵢ·xᵢ)²/wᵢ, where uᵢ is row i's weighted score.
        first = point_at(start[free])
        curvature = np.abs(first.information(columns).diagonal()[lead:])
        is_flat = curvature <= 1e-12 * (columns**2 @ (first.scores**2 / weights))
        if is_flat.any():
            return Culprits(free[free >= lead][is_flat], False)

        evaluate = lambda values: evaluation_of(point_at(values))
        state = maximise(evaluate, start[free], np.diag(reach), Settings(errors=False))
        if state.status == Status.CONVERGED:
            return None
        if state.status == Status.NOT_FINITE:
            return Culprits(free, False)
        # To blame are those that are still moving furthest, in standard errors.
        se = np.sqrt(np.abs(covariance(np, state.information).diagonal()))
        movement = np.nan_to_num(np.abs(unsettled_direction(state)) / se)
    return Culprits(free[movement >= 0.3 * movement.max()], bool(state.status == Status.DIVERGING))
