"""The exponential distribution."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution, Ratios
from jaxsurv.distributions._links import Positive
from jaxsurv.distributions._starts import StartingValues, crude_rate
from jaxsurv.numerics._elementary import exprel, log_cdf_from_log_cumulative_hazard

from ._standard_laws import ExtremeValueLaw


class Exponential(Distribution):
    """A constant hazard: S(t) = exp(−rate·t).

    Args:
        rate: The hazard, which is positive.
    """

    rate: Positive

    main_parameter: ClassVar[str | None] = "rate"
    _always_fails: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = True

    def log_hazard(self, t: Coerced) -> Array:
        return self._linked("rate")

    def log_survival(self, t: Coerced) -> Array:
        return -self.rate * t

    def log_cdf(self, t: Coerced) -> Array:
        return log_cdf_from_log_cumulative_hazard(self._linked("rate") + jnp.log(t))

    def _time_at(self, log_survival: Array) -> Array:
        return -log_survival / self.rate

    def mean(self) -> Array:
        return 1 / self.rate

    def variance(self) -> Array:
        return 1 / self.rate**2

    def moment(self, r: Coerced) -> Array:
        return jnp.exp(ExtremeValueLaw().log_mgf(r) - r * self._linked("rate"))

    def mean_residual_life(self, t: Coerced) -> Array:
        return 1 / self.rate

    def restricted_mean(self, t: Coerced) -> Array:
        return t * exprel(-self.rate * t)

    def _hazard_shape(self) -> str:
        return "constant"

    def _ratios(self) -> Ratios:
        return {"ph": 1.0, "aft": -1.0}

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return {"rate": crude_rate(time, event)}
