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


class LassoSolution(NamedTuple):
    """Its vectors hold the leading coefficients, and then a slope for every column."""

    coef: np.ndarray
    gradient: np.ndarray  # of the likelihood less the ridge
    value: float  # of the likelihood alone
    converged: bool


class _Quadratic:
    """Maximises gᵀd − dᵀId/2 − Σ l1·|x + d| by trying patterns of signs. One factorisation serves for each pattern."""

    def __init__(self, information: np.ndarray) -> None:
        self.information = information
        self._damping = 1e-12
        self._factored: tuple[np.ndarray, np.ndarray] | None = None  # the active positions, and their Cholesky factor

    def _solve(self, active: np.ndarray, right: np.ndarray) -> np.ndarray:
        while self._factored is None or not np.array_equal(active, self._factored[0]):
            block = self.information.take(active, 0).take(active, 1)
            block.flat[:: len(block) + 1] += (self._damping / 2) * (np.abs(block.diagonal()) + 1e-100)
            factor, failed = scipy.linalg.lapack.dpotrf(block.T, lower=True, clean=False, overwrite_a=True)
            if failed:  # the likelihood curves upward, or the columns outnumber the rows
                self._damping *= 30
                diagonal = np.diag_indices(len(self.information))
                self.information[diagonal] += self._damping * (np.abs(self.information[diagonal]) + 1e-100)
            self._factored = None if failed else (active, factor)
        return scipy.linalg.cho_solve((self._factored[1], True), right, check_finite=False) if len(right) else right

    def _towards(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """The best point with these signs, were they not constraints.

        The leaving coefficients L go to 0, and the active ones A move by I[A,A]⁻¹·(g + I[:,L]·x[L] − l1·signs)[A].
        """
        is_active = (signs != 0) | (l1 == 0)
        active = np.flatnonzero(is_active)
        leaving = np.flatnonzero(~is_active & (x != 0))
        right = slope + x[leaving] @ self.information[leaving] - l1 * signs
        target = np.zeros(len(x))
        target[active] = x[active] + self._solve(active, right[active])
        return target

    def _changing_many(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Lets in every coefficient that has an excess, and then drops those that come out with the wrong sign."""
        signs = np.where(excess > 0, np.sign(slope), np.sign(x)) * (l1 > 0)
        while True:
            target = self._towards(x, slope, l1, signs)
            has_crossed = target * signs < 0
            if not has_crossed.any():
                return target
            signs[has_crossed] = 0

    def _changing_one(
        self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, excess: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Lets in the greatest excess, and goes as far as the first zero. Also says if that is the whole way."""
        enters = (excess > 0) & (excess == excess.max(initial=0))
        signs = np.where(enters, np.sign(slope), np.sign(x)) * (l1 > 0)
        target = self._towards(x, slope, l1, signs)
        enters_backwards = (target * signs * (x == 0) < 0).any()
        if enters_backwards:
            signs = np.sign(x) * (l1 > 0)
            target = self._towards(x, slope, l1, signs)
        crossing = np.flatnonzero(target * signs < 0)
        if not len(crossing):
            return target, True
        shares = x[crossing] / (x - target)[crossing]
        target = x + shares.min() * (target - x)
        target[crossing[shares.argmin()]] = 0
        return target, False

    def maximum(self, x: np.ndarray, slope: np.ndarray, l1: np.ndarray, tolerance: float) -> np.ndarray:
        scale = np.sqrt(np.abs(self.information.diagonal())) + 1e-100
        is_whole = False
        for _ in range(_MOST_PIVOTS):
            # By how many standard errors the pull on a coefficient that is 0 outweighs its penalty.
            excess = np.where((x == 0) & (l1 > 0), (np.abs(slope) - l1 * (1 + 1e-10)) / scale, 0)
            excess[excess**2 < tolerance / 10] = 0  # not worth another factorisation
            if is_whole and not excess.max(initial=0) > 0:
                break
            target = self._changing_many(x, slope, l1, excess)
            turn = self.information @ (target - x)
            is_whole = True
            gains_nothing = (slope - turn / 2) @ (target - x) <= l1 @ (np.abs(target) - np.abs(x))
            if gains_nothing:  # one change always does gain
                target, is_whole = self._changing_one(x, slope, l1, excess)
                if np.array_equal(target, x):
                    break
                turn = self.information @ (target - x)
            x = target
            slope = slope - turn
        return x


class Lasso:
    """Each solution starts from the last. `x` is (columns, rows), and the other vectors are as a `LassoSolution`'s."""

    def __init__(
        self, likelihood: RowLikelihood, x: np.ndarray, start: np.ndarray, factors: np.ndarray, ridge: np.ndarray
    ) -> None:
        self._likelihood = likelihood
        self._x = x
        self._factors = factors
        self._ridge = ridge
        self._lead = len(start) - len(x)
        self._working = np.arange(0)
        self._columns = x[:0]  # those of the working set
        self._quadratic: _Quadratic | None = None
        self._history: list[tuple[float, np.ndarray]] = []
        self._wasted = 0  # steps that a fresh information would have spared
        with np.errstate(all="ignore"):
            self.last = self._solution(start, likelihood(start[: self._lead], start[self._lead :] @ x), False)

    def _solution(self, coef: np.ndarray, point: Point, converged: bool) -> LassoSolution:
        gradient = np.r_[point.gradient, self._x @ point.scores] - self._ridge * coef
        return LassoSolution(coef, gradient, point.value, converged)

    def _widen(self, l1: np.ndarray) -> bool:
        """Whether any column outside the working set should enter. Those nearest to doing so come in with it."""
        coef = self.last.coef
        nearness = np.where((coef != 0) | (l1 == 0), np.inf, np.abs(self.last.gradient) / l1)
        nearness[: self._lead] = np.inf
        should_enter = nearness > 1 + 1e-9
        should_enter[self._working] = False
        if not should_enter.any():
            return False
        count = int(1.5 * np.count_nonzero(nearness == np.inf)) + 30
        count = count if count < 0.7 * len(coef) else len(coef)
        nearness[np.flatnonzero(should_enter)[nearness[should_enter].argmax()]] = np.inf
        self._working = np.sort(np.argpartition(-nearness, count - 1)[:count])
        self._columns = self._x if count == len(coef) else self._x[self._working[self._lead :] - self._lead]
        self._quadratic = None
        return True

    def _climb(self, l1: np.ndarray, guess: np.ndarray, tolerance: float) -> LassoSolution:
        """Maximises over the working set."""
        working = self._working
        l1 = l1[working]
        ridge = self._ridge[working]

        def penalised_at(coef: np.ndarray) -> tuple[Point, float]:
            point = self._likelihood(coef[: self._lead], coef[self._lead :] @ self._columns)
            value = point.value - l1 @ np.abs(coef) - ridge @ coef**2 / 2
            return point, value if np.isfinite(value + point.scores.sum()) else -np.inf

        coef = guess[working]
        point, value = penalised_at(coef)
        if value == -np.inf:  # the extrapolated guess overflowed, so start from the last solution
            coef = self.last.coef[working]
            point, value = penalised_at(coef)

        converged = False
        for step in range(_MOST_STEPS):
            is_fresh = self._quadratic is None or self._wasted > len(working) / 25
            if is_fresh:
                information = point.information(self._columns) + np.diag(ridge)
                if not np.isfinite(information).all():
                    break
                self._quadratic = _Quadratic(information)
                self._wasted = 0
            assert self._quadratic
            slope = np.r_[point.gradient, self._columns @ point.scores] - ridge * coef
            target = self._quadratic.maximum(coef, slope, l1, tolerance)
            gain = slope @ (target - coef) - l1 @ (np.abs(target) - np.abs(coef))
            converged = bool(gain < tolerance)
            if converged:  # the last step is so short that its value is extrapolated, which saves a pass
                point = point._replace(value=point.value + (slope + ridge * coef) @ (target - coef))
                coef = target
                break
            for share in 0.25 ** np.arange(14):
                trial = target if share == 1 else coef + share * (target - coef)
                trial_point, trial_value = penalised_at(trial)
                if trial_value - value >= 1e-4 * share * gain - 1e-13 * abs(value):
                    coef = trial
                    point = trial_point
                    value = trial_value
                    break
            else:
                if is_fresh:
                    break
            self._wasted += (step > 0) + len(working) * (share < 1)
        every_coef = np.zeros(len(self._factors))
        every_coef[working] = coef
        return self._solution(every_coef, point, converged)

    def _guess(self, strength: float) -> np.ndarray:
        """Along the path, for the slopes that keep their signs."""
        if len(self._history) < 2 or not self._history[-2][0] > self._history[-1][0] > strength:
            return self.last.coef
        (far, earlier), (near, coef) = self._history[-2:]
        guess = coef + (coef - earlier) * min(np.log(near / strength) / np.log(far / near), 1)
        return np.where((guess * coef > 0) | (self._factors == 0), guess, 0.0)

    def solve(self, strength: float, tolerance: float) -> LassoSolution:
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

    `free` holds sorted positions in a solution's vectors, and `x` is (columns, rows). `reach` turns a step in each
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
