"""What can be asked of a multi-state process, and how the answer is laid out."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxsurv.inference._intervals import Interval, bounded_limits, probability_columns

from ._products import discounted_lengths

QUANTITIES = ("occupancy", "incidence", "time_in_state")


class StateQuestion(NamedTuple):
    """Read and checked."""

    times: np.ndarray
    start: int
    given: float
    entered: float
    discount: float | None  # None if occupancy is wanted, and not the area under it
    shown: list[int]  # the states to report

    @property
    def elapsed(self) -> np.ndarray:
        return self.times - self.given

    @property
    def most(self) -> np.ndarray | None:
        """The time that could be spent in a state by each of the times."""
        if self.discount is None:
            return None
        return np.array([discounted_lengths(np.array([0.0, own]), self.discount)[0] for own in self.elapsed])


def state_keys(states: list[Hashable], times: np.ndarray) -> dict[str, np.ndarray]:
    labels = np.empty(len(states), object)
    labels[:] = states
    return {"state": np.repeat(labels, len(times)), "time": np.tile(times, len(states))}


def state_columns(estimate: np.ndarray, se: np.ndarray, z: float, most: np.ndarray | None) -> Interval:
    """For probabilities or, with the `most` that they can be, for times in states."""
    if most is None:
        return probability_columns(estimate, se, z)
    estimate = np.clip(estimate, 0, most)
    return estimate, se, *bounded_limits(estimate, se, z, 0.0, most)
