"""The log-logistic distribution."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios
from jaxsurv.distributions._links import LOG, Positive
from jaxsurv.distributions._starts import StartingValues, log_time_moments
from jaxsurv.numerics._log_concave import beta_tails

from ._location_scale import OnLogTime, Placed
from ._real_line import Logistic
from ._standard_laws import LogisticLaw


class LogLogistic(OnLogTime):
    """S(t) = 1/(1 + (t/scale)^shape).

    Args:
        shape: The shape, which is positive. Above 1 the hazard rises and then falls; otherwise it only falls.
        scale: The median, which is positive.
    """

    shape: Positive
    scale: Positive

    main_parameter: ClassVar[str | None] = "scale"

    @classmethod
    def from_log_time(cls, law: Logistic) -> Self:
        """The distribution of exp(X), for a logistic X.

        Args:
            law: The distribution of X.

        Returns:
            The `LogLogistic` whose log time follows `law`.
        """
        return cls(shape=1 / law.scale, scale=LOG.invert(law.loc))

    def log_time(self) -> Logistic:
        """The distribution of log T.

        Returns:
            A `Logistic` distribution.
        """
        return Logistic(loc=self._linked("scale"), scale=1 / self.shape)

    def _placed(self) -> Placed:
        return Placed(LogisticLaw(), self._linked("scale"), -self._linked("shape"))

    def mean_residual_life(self, t: Coerced) -> Array:
        law, w, _ = self._standardised(t)
        finite = self.shape > 1
        b = 1 / jnp.where(finite, self.shape, 2.0)
        log_area = self._linked("scale") + law.log_mgf(b) + beta_tails(1 - b, b, -w).log_cdf
        return jnp.where(finite, jnp.exp(log_area - law.log_survival(w)), jnp.inf)

    def _hazard_shape(self) -> str:
        return "unimodal" if self.shape > 1 else "decreasing"

    def _ratios(self) -> Ratios:
        return {"aft": 1.0, "po": (-1.0, "shape")}

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        loc, spread = log_time_moments(time, event)
        return {"shape": 1.8 / spread, "scale": np.exp(loc)}
