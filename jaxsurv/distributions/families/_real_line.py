"""The extreme value, logistic and normal distributions: the laws of log time, fitted to values of either sign."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import compiled
from jaxsurv.distributions._links import Positive, Real
from jaxsurv.distributions._pytree import Numbers
from jaxsurv.distributions._starts import StartingValues, centre_and_spread, extreme_value_start
from jaxsurv.numerics._elementary import softplus
from jaxsurv.numerics._log_concave import gompertz_log_area
from jaxsurv.numerics._normal import normal_tail

from ._location_scale import LocationScale, Placed
from ._standard_laws import ExtremeValueLaw, Law, LogisticLaw, NormalLaw


class OnRealLine(LocationScale):
    loc: Real
    scale: Positive

    main_parameter: ClassVar[str | None] = "loc"
    _law: ClassVar[Law]
    _is_standard_law: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = True

    def _placed(self) -> Placed:
        return Placed(self._law, self.loc, self._linked("scale"))

    def mean(self) -> Array:
        return self.loc + self.scale * self._law.mean

    def variance(self) -> Array:
        return self.scale**2 * self._law.variance

    def mgf(self, theta: Numbers) -> Array:
        """The moment generating function.

        Args:
            theta: The values of θ, which broadcast against the parameters.

        Returns:
            E[exp(θT)], or inf where it does not exist.
        """
        return _mgf(self, theta)

    def _hazard_shape(self) -> str:
        return "increasing"

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        loc, spread = centre_and_spread(time)
        return {"loc": loc, "scale": spread / cls._law.variance**0.5}


_mgf = compiled(lambda d, theta: jnp.exp(d._placed().log_mgf(theta)))


class ExtremeValue(OnRealLine):
    """The law of the log of a Weibull time: S(t) = exp(−exp((t − loc)/scale)).

    Args:
        loc: The location, which is the mode.
        scale: The scale, which is positive.
    """

    _law: ClassVar[Law] = ExtremeValueLaw()

    def mean_residual_life(self, t: Coerced) -> Array:
        w = self._placed().standardise(t)
        return self.scale * jnp.exp(gompertz_log_area(jnp.exp(-w), -w) - w)

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return dict(zip(("loc", "scale"), extreme_value_start(time, event), strict=True))


class Logistic(OnRealLine):
    """The law of the log of a log-logistic time: S(t) = 1/(1 + exp((t − loc)/scale)).

    Args:
        loc: The location, which is the mean.
        scale: The scale, which is positive.
    """

    _law: ClassVar[Law] = LogisticLaw()

    def mean_residual_life(self, t: Coerced) -> Array:
        w = jnp.minimum(self._placed().standardise(t), 40.0)
        return self.scale * softplus(-w) * (1 + jnp.exp(w))


class Normal(OnRealLine):
    """The normal distribution with mean `loc` and standard deviation `scale`.

    Args:
        loc: The mean.
        scale: The standard deviation, which is positive.
    """

    _law: ClassVar[Law] = NormalLaw()

    def mean_residual_life(self, t: Coerced) -> Array:
        return self.scale * normal_tail(self._placed().standardise(t)).excess
