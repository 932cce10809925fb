"""From a sample's estimate to the cohort's, in as few full passes over the cohort as can be.

Where the score alone is far cheaper than the information, as in a Cox model, steps with the sample's information lead
so close that one full pass is enough. Otherwise the sample's likelihood is given the cohort's value, slope and
curvature at one point, and maximised again. Unlike a Newton step, that follows the higher derivatives too.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ._coordinates import Coordinates
from ._newton import Evaluation, Settings, State, Status, covariance, maximise
from ._objective import Likelihood, Objective

SMALL_COHORT = 8192  # rows, up to which no sample is taken
_LARGE_COHORT = 2**19  # below this, plain Newton steps finish sooner than a second surrogate
_MOST_PASSES = 3
_TOLERANCE = 2e-6  # of the information, so standard errors are good to 1e-6
_MOST_CHEAP_STEPS = 12
# The information is kept from before the last step, so its relative error is about that step's length.
_LAST_STEP = 5e-7


@runtime_checkable
class HasCheapScore(Protocol):
    def score(self, z: np.ndarray) -> np.ndarray: ...


def settings_for(rows: int) -> Settings:
    # On a large cohort a pass is dear, and standard errors to six digits are enough.
    return Settings(tolerance=1e-10 if rows <= SMALL_COHORT else 1e-6)


def _matched(
    objective: Objective, sampled: Likelihood, unit: float, x: np.ndarray, whole: Evaluation
) -> Callable[..., Evaluation]:
    def of_sample(at: np.ndarray) -> list[np.ndarray]:
        return [part * (sampled.unit / unit) for part in objective.evaluate(sampled, at)]

    level, slope, curvature = (exact - sample for exact, sample in zip(whole, of_sample(x), strict=True))

    def surrogate(at: np.ndarray) -> Evaluation:
        if (at == x).all():
            return whole
        step, (value, gradient, information) = at - x, of_sample(at)
        turn = curvature @ step
        return Evaluation(value + level + step @ (slope - turn / 2), gradient + slope - turn, information + curvature)

    return surrogate


def _error_to_come(foreseen: np.ndarray, found: np.ndarray, last_step: np.ndarray, next_step: np.ndarray) -> float:
    """The relative error of the next surrogate's information: the last one's, in proportion to their steps."""
    try:
        missed = np.abs(np.linalg.eigvals(np.linalg.solve(found, foreseen - found))).max()
    except np.linalg.LinAlgError:
        return np.inf
    return missed * np.sqrt((next_step @ found @ next_step) / (last_step @ found @ last_step))


def _by_surrogates(
    objective: Objective, likelihood: Likelihood, sampled: Likelihood, x: np.ndarray, size: int, mixed: bool
) -> tuple[np.ndarray, State | None]:
    """The best point found, and the solution if it is already exact. With `mixed` the first pass is in float32."""
    gauge, last = objective.coordinates.gauge, None
    large = size > _LARGE_COHORT
    settings = Settings(1e-4, max_steps=8) if large else Settings(1.0, max_steps=8, rough=True)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_PASSES if len(x) else 0):
            whole = objective.evaluate(likelihood, x, mixed and last is None)
            state = maximise(_matched(objective, sampled, likelihood.unit, x, whole), x, gauge, settings)
            if state.status != Status.CONVERGED:
                break
            if not large:
                return state.trial, None
            step, x = state.x - x, state.x
            short = step @ whole.information @ step < 1e-2 and np.abs(gauge @ step).max(initial=0) < 1e-3
            if last and short and _error_to_come(last[0], whole.information, last[1], step) < _TOLERANCE:
                return x, state
            last = state.information, step
    return x, None


def follow_score(
    score: Callable[[np.ndarray, np.ndarray], np.ndarray],
    coordinates: Coordinates,
    starts: np.ndarray,
    inverse: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Steps from each start with one `inverse` information, for as long as they shrink.

    `score` takes points in z, and the positions of the starts to which they belong.
    """
    best = starts.copy()
    x = starts
    members = np.arange(len(starts))
    last = np.full(len(starts), np.inf)
    for _ in range(_MOST_CHEAP_STEPS):
        z = coordinates.internal(x)
        slope = coordinates.gradient(z, score(z, members))
        step = slope @ inverse
        decrement = np.vecdot(step, slope)
        is_better = decrement < 0.7 * last
        # Decrements fall by a steady factor, so the next one can be foreseen.
        is_near = decrement < tolerance * last / np.where(last < np.inf, decrement, np.inf)
        best[members[is_better]] = (x + is_near[:, None] * step)[is_better]
        goes_on = is_better & ~is_near
        if not goes_on.any():
            break
        x = (x + step)[goes_on]
        members = members[goes_on]
        last = decrement[goes_on]
    return best


def _decrement_within(longest_step: float, coordinates: Coordinates, inverse: np.ndarray) -> float:
    """A Newton decrement below which the step is no longer than `longest_step`, as the gauge measures it."""
    # For each row g of the gauge, Cauchy–Schwarz gives (g · step)² ≤ (g · inverse · g) × decrement.
    variances = np.vecdot(coordinates.gauge @ inverse, coordinates.gauge)
    return longest_step**2 / variances.max()


def is_final(state: State, coordinates: Coordinates, longest_step: float) -> np.ndarray:
    """After one exact pass. Where an estimate runs to infinity the decrement is small too, but the step is not."""
    step = np.abs(state.direction @ coordinates.gauge.T).max(-1, initial=0)
    return (state.status == Status.CONVERGED) & (step < longest_step)


def polished(state: State) -> State:
    return state._replace(x=state.x + state.direction, value=state.value + state.decrement / 2)


def _by_cheap_scores(
    objective: Objective, likelihood: Likelihood, sampled: Likelihood, rough: State
) -> tuple[np.ndarray, State | None]:
    """As `_by_surrogates`."""
    assert isinstance(likelihood, HasCheapScore)
    coordinates = objective.coordinates
    if rough.status != Status.CONVERGED or not len(rough.x):
        return rough.x, None
    score = lambda z, _: likelihood.score(z[0])[None]
    with np.errstate(all="ignore"):
        inverse = covariance(np, rough.information * sampled.unit)
        tolerance = _decrement_within(_LAST_STEP / 2, coordinates, inverse)  # half, as it is a forecast
        x = follow_score(score, coordinates, rough.trial[None], inverse, tolerance)[0]
    state = objective.solve(likelihood, x, Settings(1e-6, max_steps=1, rough=True))
    return x, polished(state) if is_final(state, coordinates, _LAST_STEP) else None


def solve_from_sample(
    objective: Objective,
    likelihood: Likelihood,
    sampled: Likelihood,
    rough: State,
    size: int,
    settings: Settings,
    mixed: bool = False,
) -> State:
    """`likelihood` has `size` rows. `sampled` has a few that are weighted to stand for all, and `rough` solves it."""
    if isinstance(likelihood, HasCheapScore):
        x, state = _by_cheap_scores(objective, likelihood, sampled, rough)
    else:
        x, state = _by_surrogates(objective, likelihood, sampled, rough.x, size, mixed)
    return state or objective.solve(likelihood, x, settings)
