"""The log-normal distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._links import Positive, Unitless
from jaxsurv.distributions._starts import StartingValues, log_time_moments
from jaxsurv.numerics._elementary import log1mexp
from jaxsurv.numerics._normal import normal_tail

from ._location_scale import OnLogTime, Placed
from ._real_line import Normal
from ._standard_laws import NormalLaw


class LogNormal(OnLogTime):
    """log T is normal, with mean `meanlog` and standard deviation `sdlog`.

    Args:
        meanlog: The mean of log time.
        sdlog: The standard deviation of log time, which is positive.
    """

    meanlog: Unitless
    sdlog: Positive

    main_parameter: ClassVar[str | None] = "meanlog"

    @classmethod
    def from_log_time(cls, law: Normal) -> Self:
        """The distribution of exp(X), for a normal X.

        Args:
            law: The distribution of X.

        Returns:
            The `LogNormal` whose log time follows `law`.
        """
        return cls(meanlog=law.loc, sdlog=law.scale)

    def log_time(self) -> Normal:
        """The distribution of log T.

        Returns:
            A `Normal` distribution.
        """
        return Normal(loc=self.meanlog, scale=self.sdlog)

    def _placed(self) -> Placed:
        return Placed(NormalLaw(), self.meanlog, self._linked("sdlog"))

    def mean_residual_life(self, t: Coerced) -> Array:
        z = self._standardised(t)[1]
        growth = normal_tail(z).log_hazard - normal_tail(z - self.sdlog).log_hazard
        return jnp.exp(jnp.log(t) + growth + log1mexp(-growth))

    def restricted_mean(self, t: Coerced) -> Array:
        z = self._standardised(t)[1]
        failed = jnp.exp(self.meanlog + self.sdlog**2 / 2 + normal_tail(self.sdlog - z).log_survival)
        return failed + t * jnp.exp(normal_tail(z).log_survival)

    def _hazard_shape(self) -> str:
        return "unimodal"

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return dict(zip(("meanlog", "sdlog"), log_time_moments(time, event), strict=True))
