"""The log of a variance as a coefficient, where the variance may be 0."""

import numpy as np

from ._newton import Evaluation, newton_step

LEAST_LOG_VARIANCE = -30.0  # stands for a variance of 0
FIRST_LOG_VARIANCE = -1.0


def negligible_log_variance(events: np.ndarray, weight: np.ndarray) -> float:
    """About a thousandth of the standard error of a frailty's variance near 0, from the clusters' events."""
    return float(np.log(1e-3) - np.log(max(weight @ events**2 / weight.mean(), 1)) / 2)


def has_vanished(position: int, floor: float, x: np.ndarray, found: Evaluation) -> bool:
    """Whether the log variance at this position is below the floor, and would still fall once the rest had settled."""
    if not (x[position] < floor and np.isfinite(found.information).all()):
        return False
    others = np.delete(np.arange(len(x)), position)
    slope = found.gradient[position]
    if len(others):
        step = newton_step(np, found.gradient[others], found.information[np.ix_(others, others)])[0]
        slope = slope - found.information[position, others] @ step
    return bool(slope <= 0)
