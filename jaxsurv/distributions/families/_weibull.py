"""The Weibull distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios
from jaxsurv.distributions._links import LOG, Positive
from jaxsurv.distributions._pytree import Numbers, as_real
from jaxsurv.distributions._shapes import shape_from_end_slopes
from jaxsurv.distributions._starts import StartingValues, extreme_value_start, log_times
from jaxsurv.numerics._log_concave import gamma_tails

from ._location_scale import OnLogTime, Placed
from ._real_line import ExtremeValue
from ._standard_laws import ExtremeValueLaw


class Weibull(OnLogTime):
    """S(t) = exp(−(t/scale)^shape).

    Args:
        shape: The shape, which is positive. The hazard rises if it is above 1, and falls if it is below.
        scale: The time scale, which is positive.
    """

    shape: Positive
    scale: Positive

    main_parameter: ClassVar[str | None] = "scale"

    @classmethod
    def from_rate(cls, rate: Numbers, shape: Numbers) -> Self:
        """Build a Weibull from the textbook form S(t) = exp(−(λt)^p).

        Args:
            rate: The rate λ, which is positive.
            shape: The shape p, which is positive.

        Returns:
            The `Weibull` with this shape and a scale of 1/rate.
        """
        return cls(shape=shape, scale=1 / as_real(rate))

    @classmethod
    def from_log_time(cls, law: ExtremeValue) -> Self:
        """The distribution of exp(X), for an extreme value X.

        Args:
            law: The distribution of X.

        Returns:
            The `Weibull` whose log time follows `law`.
        """
        return cls(shape=1 / law.scale, scale=LOG.invert(law.loc))

    def log_time(self) -> ExtremeValue:
        """The distribution of log T.

        Returns:
            An `ExtremeValue` distribution.
        """
        return ExtremeValue(loc=self._linked("scale"), scale=1 / self.shape)

    def _placed(self) -> Placed:
        return Placed(ExtremeValueLaw(), self._linked("scale"), -self._linked("shape"))

    def mean_residual_life(self, t: Coerced) -> Array:
        tails = gamma_tails(1 / self.shape, self._standardised(t)[1])
        return jnp.exp(jnp.log(t) - tails.log_hazard) / self.shape

    def restricted_mean(self, t: Coerced) -> Array:
        _, loc, log_scale = self._placed()
        log_mean = loc + ExtremeValueLaw().log_mgf(jnp.exp(log_scale))
        return jnp.exp(log_mean + gamma_tails(1 / self.shape, jnp.minimum(self._standardised(t)[1], 30.0)).log_cdf)

    def _hazard_shape(self) -> str:
        return shape_from_end_slopes(self.shape - 1, self.shape - 1)

    def _ratios(self) -> Ratios:
        return {"aft": 1.0, "ph": (-1.0, "shape")}

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        loc, scale = extreme_value_start(log_times(time), event)
        return {"shape": 1 / scale, "scale": np.exp(loc)}
