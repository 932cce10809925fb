"""Maximises a likelihood with the log of a variance among its parameters, where the variance may be 0."""

from collections.abc import Callable

import numpy as np

from ._newton import Evaluation, Settings, State, maximise, newton_step

LEAST_LOG_VARIANCE = -30.0  # stands for a variance of 0
FIRST_LOG_VARIANCE = -1.0


class _Vanished(Exception):
    pass


def negligible_log_variance(events: np.ndarray, weight: np.ndarray) -> float:
    """About a thousandth of the standard error of a frailty's variance near 0, from the clusters' events."""
    return float(np.log(1e-3) - np.log(max(weight @ events**2 / weight.mean(), 1)) / 2)


def maximise_above_zero(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    gauge: np.ndarray,
    settings: Settings,
    position: int | None,
    floor: float,
) -> State | None:
    """None if the log variance, at this position unless it is held, is still falling at the floor."""

    def watched(x: np.ndarray) -> Evaluation:
        found = evaluate(x)
        if position is not None and x[position] < floor and np.isfinite(found.information).all():
            others = np.delete(np.arange(len(x)), position)
            step = (
                newton_step(np, found.gradient[others], found.information[np.ix_(others, others)])[0]
                if len(others)
                else others
            )
            if found.gradient[position] <= found.information[position, others] @ step:
                raise _Vanished
        return found

    try:
        return maximise(watched, start, gauge, settings)
    except _Vanished:
        return None
