"""The gamma distribution."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios, compiled
from jaxsurv.distributions._links import Positive
from jaxsurv.distributions._pytree import Numbers
from jaxsurv.distributions._shapes import shape_from_end_slopes
from jaxsurv.distributions._starts import Links, Simpler
from jaxsurv.numerics._autodiff import derivative
from jaxsurv.numerics._log_concave import gamma_tails

from ._location_scale import OnLogTime, Placed
from ._lognormal import LogNormal
from ._standard_laws import GenGammaLaw


def _from_lognormal(links: Links) -> Links:
    """Roughly the same mean and variance of log time."""
    sd = np.exp(links["sdlog"])
    shape = 1 / sd**2 + 1 / (1 + sd)
    return {"shape": np.log(shape), "rate": scipy.special.digamma(shape) - links["meanlog"]}


class Gamma(OnLogTime):
    """The density is proportional to t^(shape − 1)·exp(−rate·t).

    Args:
        shape: The shape, which is positive.
        rate: The inverse of the time scale, which is positive.
    """

    shape: Positive
    rate: Positive

    main_parameter: ClassVar[str | None] = "rate"
    _direct_density: ClassVar[bool] = True

    def _placed(self) -> Placed:
        log_shape = self._linked("shape")
        return Placed(GenGammaLaw(jnp.exp(-log_shape / 2)), log_shape - self._linked("rate"), -log_shape / 2)

    def mean(self) -> Array:
        return self.shape / self.rate

    def variance(self) -> Array:
        return self.shape / self.rate**2

    def mean_residual_life(self, t: Coerced) -> Array:
        # t·h + shape − rate·t cancels in the tail, but it is also the slope of the log-hazard of log time.
        log_x = jnp.log(t) + self._linked("rate")
        return derivative(lambda y: gamma_tails(self.shape, y).log_hazard, log_x) / self.rate

    def mgf(self, theta: Numbers) -> Array:
        """The moment generating function.

        Args:
            theta: The values of θ, which broadcast against the parameters.

        Returns:
            E[exp(θT)], which is inf for θ ≥ rate.
        """
        return _mgf(self, theta)

    def _hazard_shape(self) -> str:
        return shape_from_end_slopes(self.shape - 1, self.shape - 1)

    def _ratios(self) -> Ratios:
        return {"aft": -1.0}

    def _simpler(self) -> Simpler:
        return Simpler(LogNormal(0.0, 1.0), _from_lognormal, slope_sign=-1.0)


@compiled
def _mgf(d: Gamma, theta: Array) -> Array:
    exists = theta < d.rate
    return jnp.where(exists, jnp.exp(-d.shape * jnp.log1p(-jnp.where(exists, theta, 0.0) / d.rate)), jnp.inf)
