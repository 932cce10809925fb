"""The Gompertz distribution."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution, Ratios
from jaxsurv.distributions._links import Positive, Real
from jaxsurv.distributions._starts import StartingValues, crude_rate
from jaxsurv.numerics._elementary import exprel, is_double, log1prel, log_cdf_from_log_cumulative_hazard, softplus
from jaxsurv.numerics._log_concave import gompertz_log_area


class Gompertz(Distribution):
    """h(t) = rate·exp(shape·t). With a negative shape, a fraction exp(rate/shape) never fails.

    Args:
        shape: The growth of the log-hazard in a unit of time, of either sign.
        rate: The hazard at time 0, which is positive.
    """

    shape: Real
    rate: Positive

    main_parameter: ClassVar[str | None] = "rate"
    _allows_event_at_zero: ClassVar[bool | None] = True

    def log_hazard(self, t: Coerced) -> Array:
        return self._linked("rate") + self.shape * t

    def _cumulative_factors(self, t: Array) -> tuple[Array, Array]:
        """H = exp(first)·second. Large growth joins the log rate, because either alone may overflow."""
        growth = self.shape * t
        large = growth > 1
        return self._linked("rate") + jnp.where(large, growth, 0.0), t * exprel(jnp.where(large, -growth, growth))

    def log_survival(self, t: Coerced) -> Array:
        log_rate, duration = self._cumulative_factors(t)
        return -jnp.exp(log_rate) * duration

    def log_cdf(self, t: Coerced) -> Array:
        log_rate, duration = self._cumulative_factors(t)
        return log_cdf_from_log_cumulative_hazard(log_rate + jnp.log(duration))

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        # On a plateau, the difference of two cumulative hazards would cancel.
        start = jnp.maximum(start, 0)
        log_rate, duration = self._cumulative_factors(stop - start)
        log_rate, empty = log_rate + self.shape * start, duration <= 0
        log_fail = log_cdf_from_log_cumulative_hazard(log_rate + jnp.log(jnp.where(empty, 1.0, duration)))
        return -jnp.exp(log_rate) * duration, jnp.where(empty, -jnp.inf, log_fail)

    def _time_at(self, log_survival: Array) -> Array:
        log_wait = jnp.log(-log_survival) - self._linked("rate")
        steep = (log_wait > (200 if is_double(log_survival) else 20)) & (self.shape > 0)
        shape, wait = jnp.where(steep, self.shape, 1.0), jnp.exp(jnp.where(steep, 0.0, log_wait))
        reached = ~(self.shape * wait <= -1)
        gentle = jnp.where(reached, wait * log1prel(jnp.where(reached, self.shape * wait, 0.0)), jnp.inf)
        return jnp.where(steep, softplus(log_wait + jnp.log(shape)) / shape, gentle)

    def mean_residual_life(self, t: Coerced) -> Array:
        log_hazard, rising = self._log_hazard(t), self.shape > 0
        log_growth = jnp.where(rising, jnp.log(jnp.where(rising, self.shape, 1.0)) - log_hazard, -jnp.inf)
        growth = jnp.where(self.shape < 0, 0.0, self.shape) * jnp.exp(-jnp.where(log_growth > 0, 0.0, log_hazard))
        return jnp.where(self.shape < 0, jnp.inf, jnp.exp(gompertz_log_area(growth, log_growth) - log_hazard))

    def mean(self) -> Array:
        return self._mean_residual_life(self._full(0.0))

    def _hazard_shape(self) -> str:
        return "constant" if self.shape == 0 else "increasing" if self.shape > 0 else "decreasing"

    def _ratios(self) -> Ratios:
        return {"ph": 1.0}

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return {"shape": 0.0, "rate": crude_rate(time, event)}
