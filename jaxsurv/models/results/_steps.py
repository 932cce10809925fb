"""Step functions of time: their values, quantiles and areas."""

import numpy as np

from jaxsurv._errors import DataWarning, Topic, warn
from jaxsurv._units import is_float32_twin

_ROUNDING = 1e-10


def steps_taken(times: np.ndarray, at: np.ndarray | float) -> np.ndarray:
    """How many of the sorted times are at or before each of `at`, allowing for round-off."""
    size = np.abs(np.nan_to_num(at, posinf=0, neginf=0))
    taken = np.asarray(np.searchsorted(times, at + 1e-12 * size, "right"))
    if len(times) and np.any(
        near := (taken < len(times)) & ((ahead := times.take(taken, mode="clip")) <= at + 2e-7 * size)
    ):
        taken[near] += is_float32_twin(np.asarray(at)[near], np.asarray(ahead)[near])
    return taken


def step_quantile(times: np.ndarray, survival: np.ndarray, p: np.ndarray, last_time: float) -> np.ndarray:
    """The first time at which the curve is down to 1 − p; NaN if it never is.

    As in R, where the curve rests exactly at 1 − p the answer is the middle of that stretch.
    """
    fallen = np.maximum.accumulate(np.nan_to_num(1 - survival, nan=0.0))
    reach, leave = np.searchsorted(fallen, p - _ROUNDING), np.searchsorted(fallen, p + _ROUNDING)
    middle = (np.append(times, np.nan)[reach] + np.append(times, last_time)[leave]) / 2
    return np.where(p == 0, 0.0, middle)


def areas_after(times: np.ndarray, survival: np.ndarray, start: float, stop: float) -> tuple[float, np.ndarray]:
    """E[min(T, stop)] for a curve that is 1 until `start`, and the area from each of its steps to `stop`."""
    edges = np.clip(np.concatenate([times, [stop]]), start, max(stop, start))
    with np.errstate(invalid="ignore"):
        areas = np.cumsum(np.where(survival > 0, survival * np.diff(edges), 0)[::-1])[::-1]
    return min(float(edges[0]), stop) + (float(areas[0]) if len(areas) else 0.0), areas


def is_beyond(at: np.ndarray | float, last: np.ndarray | float) -> np.ndarray:
    return np.greater(at, last * (1 + 2e-7))


def warn_beyond_follow_up(last_time: float) -> None:
    warn(
        f"Some times lie beyond the end of follow-up, {last_time:g}. The last estimate is carried forward.",
        DataWarning,
        Topic.BEYOND_FOLLOW_UP,
    )
