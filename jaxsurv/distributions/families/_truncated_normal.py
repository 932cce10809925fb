"""The normal distribution truncated at 0."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._derived import log_complement
from jaxsurv.distributions._links import Positive, Real
from jaxsurv.distributions._starts import Links, StartingValues, centre_and_spread
from jaxsurv.numerics._normal import normal_deviate, normal_log_survival_between, normal_tail


class TruncatedNormal(Distribution):
    """A normal with mean `mu` and standard deviation `sigma`, given that it is positive.

    Args:
        mu: The mean before truncation.
        sigma: The standard deviation before truncation, which is positive.
    """

    mu: Real
    sigma: Positive

    main_parameter: ClassVar[str | None] = "mu"
    _always_fails: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = True

    def log_hazard(self, t: Coerced) -> Array:
        return normal_tail((t - self.mu) / self.sigma).log_hazard - self._linked("sigma")

    def log_survival(self, t: Coerced) -> Array:
        return normal_log_survival_between(-self.mu / self.sigma, t / self.sigma)

    def log_cdf(self, t: Coerced) -> Array:
        # Below the mode the CDF may underflow, so it is taken as an upper tail of the mirror image.
        below = t < self.mu
        start = jnp.where(below, self.mu - t, -self.mu) / self.sigma
        mirrored = normal_tail(start).log_survival - normal_tail(-self.mu / self.sigma).log_survival
        return jnp.where(below, mirrored, 0.0) + log_complement(normal_log_survival_between(start, t / self.sigma))

    def _time_at(self, log_survival: Array) -> Array:
        origin = normal_tail(-self.mu / self.sigma)
        t = self.mu + self.sigma * normal_deviate(log_survival + origin.log_survival)
        # That sum cancels near 0. Newton steps restore the digits, and carry the derivatives.
        t = lax.stop_gradient(jnp.where(t > 1e-5 * self.sigma, t, -log_survival * self.sigma / origin.hazard))
        for _ in range(3):
            t += (self._log_survival(t) - log_survival) * jnp.exp(-self._log_hazard(t))
        return t

    def mean_residual_life(self, t: Coerced) -> Array:
        return self.sigma * normal_tail((t - self.mu) / self.sigma).excess

    def mean(self) -> Array:
        return self._mean_residual_life(self._full(0.0))

    def _hazard_shape(self) -> str:
        return "increasing"

    def _advice(self, links: Links) -> str | None:
        if links["mu"] > -10 * np.exp(links["sigma"]):
            return None
        return "mu runs to minus infinity: the data want a hazard that does not rise. Use 'exponential' or 'weibull'."

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return dict(zip(("mu", "sigma"), centre_and_spread(time), strict=True))
