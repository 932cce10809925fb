"""A threshold: a time before which nothing fails."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios
from jaxsurv.distributions._links import Positive
from jaxsurv.distributions._starts import Links, threshold_just_below

from ._wrapper import Wrapper, inherits


@inherits("main_parameter", "_always_fails", "_direct_density", "_default_effect")
class Shifted(Wrapper):
    """The baseline's lifetime plus a threshold: S(t) = S₀(t − threshold), and nothing fails before it.

    Args:
        baseline: The continuous distribution of the time from the threshold to failure.
        threshold: The earliest time of failure, which is positive.
    """

    threshold: Positive

    _smooth_in_log_time: ClassVar[bool] = False
    _allows_event_at_zero: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline._origin != 0:
            raise ValueError(f"{type(self.baseline).__name__} is on the real line, so it can have no threshold")

    def _label(self) -> str:
        return f"shifted_{self.baseline._label()}"

    def _elapsed(self, t: Array) -> tuple[Array, Array]:
        """Whether t is past the threshold, and by how much; if it is not, any time that the baseline can take."""
        past = ~(t <= self.threshold)
        return past, jnp.where(past, t - self.threshold, 1.0)

    def log_hazard(self, t: Coerced) -> Array:
        past, elapsed = self._elapsed(t)
        return jnp.where(past, self.baseline._log_hazard(elapsed), -jnp.inf)

    def log_prob(self, t: Coerced) -> Array:
        past, elapsed = self._elapsed(t)
        return jnp.where(past, self.baseline._log_prob(elapsed), -jnp.inf)

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        past, elapsed = self._elapsed(t)
        log_survival, log_cdf = self.baseline._tails(elapsed)
        return jnp.where(past, log_survival, 0.0), jnp.where(past, log_cdf, -jnp.inf)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        past, elapsed = self._elapsed(stop)
        begun = jnp.where(past & (start > self.threshold), start - self.threshold, 0.0)
        log_survive, log_fail = self.baseline._span(begun, elapsed)
        return jnp.where(past, log_survive, 0.0), jnp.where(past, log_fail, -jnp.inf)

    def _time_at(self, log_survival: Array) -> Array:
        return self.threshold + self.baseline._time_at(log_survival)

    def mean(self) -> Array:
        return self.threshold + self.baseline._mean()

    def variance(self) -> Array:
        return self.baseline._variance()

    def mean_residual_life(self, t: Coerced) -> Array:
        past, elapsed = self._elapsed(t)
        return jnp.where(past, self.baseline._mean_residual_life(elapsed), self._mean() - t)

    def restricted_mean(self, t: Coerced) -> Array:
        past, elapsed = self._elapsed(t)
        return jnp.where(past, self.threshold + self.baseline._restricted_mean(elapsed), t)

    def hazard_jumps(self) -> Sequence[Array | float]:
        return [self.threshold, *(self.threshold + jump for jump in self.baseline.hazard_jumps())]

    def _ratios(self) -> Ratios:
        # The baseline's time ratio stretches only the time after the threshold.
        return {kind: ratio for kind, ratio in self.baseline._ratios().items() if kind != "aft"}

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        highest = threshold_just_below(time[event])
        return [
            links | {"threshold": np.log(threshold)}
            for threshold in highest * np.array([1.0, 0.5, 0.05])
            for links in self.baseline._start_links(time[time > threshold] - threshold, event[time > threshold])
        ]
