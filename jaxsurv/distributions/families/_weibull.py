"""The Weibull distribution."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.distributions._links import LOG, Positive
from jaxsurv.distributions._pytree import as_real
from jaxsurv.distributions._shapes import shape_from_end_slopes
from jaxsurv.distributions._starts import extreme_value_start, log_times
from jaxsurv.numerics._log_concave import gamma_tails

from ._location_scale import OnLogTime, Placed
from ._real_line import ExtremeValue
from ._standard_laws import ExtremeValueLaw


class Weibull(OnLogTime):
    """S(t) = exp(−(t/scale)^shape)."""

    shape: Positive
    scale: Positive

    main_parameter: ClassVar[str | None] = "scale"

    @classmethod
    def from_rate(cls, rate: Any, shape: Any) -> Self:
        """From the textbook form S(t) = exp(−(λt)^p), with λ the rate and p the shape."""
        return cls(shape=shape, scale=1 / as_real(rate))

    @classmethod
    def from_log_time(cls, law: ExtremeValue) -> Self:
        """The distribution of exp(X), for an extreme value X."""
        return cls(shape=1 / law.scale, scale=LOG.invert(law.loc))

    def log_time(self) -> ExtremeValue:
        """The distribution of log T."""
        return ExtremeValue(loc=self._linked("scale"), scale=1 / self.shape)

    def _placed(self) -> Placed:
        return Placed(ExtremeValueLaw(), self._linked("scale"), -self._linked("shape"))

    def mean_residual_life(self, t: Array) -> Array:
        tails = gamma_tails(1 / self.shape, self._standardised(t)[1])
        return jnp.exp(jnp.log(t) - tails.log_hazard) / self.shape

    def restricted_mean(self, t: Array) -> Array:
        _, loc, log_scale = self._placed()
        log_mean = loc + ExtremeValueLaw().log_mgf(jnp.exp(log_scale))
        return jnp.exp(log_mean + gamma_tails(1 / self.shape, jnp.minimum(self._standardised(t)[1], 30.0)).log_cdf)

    def _hazard_shape(self) -> str:
        return shape_from_end_slopes(self.shape - 1, self.shape - 1)

    def _ratios(self) -> dict[str, Any]:
        return {"aft": 1.0, "ph": (-1.0, "shape")}

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> dict[str, Any]:
        loc, scale = extreme_value_start(log_times(time), event)
        return {"shape": 1 / scale, "scale": np.exp(loc)}
