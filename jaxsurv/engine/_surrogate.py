"""From a sample's estimate to the cohort's, in as few passes over the cohort as can be.

The sample's likelihood is given the cohort's value, slope and curvature at one point, and maximised again. Unlike a
Newton step, that follows the higher derivatives too. The next pass shows how well it did.
"""

from collections.abc import Callable

import numpy as np

from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, maximise

from ._objective import Objective
from ._packed_rows import PackedRows

_LARGE_COHORT = 2**19  # below this, plain Newton steps finish sooner than a second surrogate
_MOST_PASSES = 3
_TOLERANCE = 2e-6  # of the information, so standard errors are good to 1e-6


def _matched(
    objective: Objective, sampled: PackedRows, unit: float, x: np.ndarray, whole: Evaluation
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


def approach(
    objective: Objective, packed: PackedRows, sampled: PackedRows, x: np.ndarray, size: int, mixed: bool
) -> tuple[np.ndarray, State | None]:
    """The best point found, and the solution if it is already exact. With `mixed` the first pass is in float32."""
    gauge, last = objective.coordinates.gauge, None
    large = size > _LARGE_COHORT
    settings = Settings(1e-4, max_steps=8) if large else Settings(1.0, max_steps=8, rough=True)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_PASSES if len(x) else 0):
            whole = objective.evaluate(packed, x, mixed and last is None)
            state = maximise(_matched(objective, sampled, packed.unit, x, whole), x, gauge, settings)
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
