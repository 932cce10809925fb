"""The generalized F distribution, in Prentice's stable form and his original one."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsurv.distributions._links import Positive, Unitless
from jaxsurv.distributions._starts import Links, Simpler
from jaxsurv.numerics._log_concave import beta_shapes_as_genf

from ._gengamma import GenGamma
from ._location_scale import OnLogTime, Placed
from ._standard_laws import GenFLaw

_AT_BOUNDARY = "the generalized F has become its limit, the generalized gamma. Use 'gengamma'."


class GenF(OnLogTime):
    """The generalized F. P = 0 is `GenGamma`; Q = 0 with P = 1 is the log-logistic with shape √2/sigma.

    Args:
        mu: The location of log time.
        sigma: The scale of log time, which is positive.
        Q: The first shape, of either sign.
        P: The second shape, which is 0 or more.
    """

    mu: Unitless
    sigma: Positive
    Q: Unitless
    P: Positive

    main_parameter: ClassVar[str | None] = "mu"
    _direct_density: ClassVar[bool] = True

    def _placed(self) -> Placed:
        return Placed(GenFLaw(self.Q, self.P), self.mu, self._linked("sigma"))

    def _simpler(self) -> Simpler:
        return Simpler(GenGamma(0.0, 1.0, 0.0), lambda links: links | {"P": np.log(0.5)})

    def _advice(self, links: Links) -> str | None:
        return f"P runs to 0: {_AT_BOUNDARY}" if links["P"] < np.log(1e-3) else None


def _from_stable(links: Links) -> Links:
    Q, P = links["Q"], max(np.exp(links["P"]), 1e-6)
    delta = np.sqrt(Q * Q + 2 * P)
    shapes = {"s1": np.log(2 / (delta * (delta + Q))), "s2": np.log(2 / (delta * (delta - Q)))}
    return {"mu": links["mu"], "sigma": links["sigma"] - np.log(delta), **shapes}


def _infinite_shape(links: Links) -> str | None:
    name = "s2" if links["Q"] > 0 else "s1"
    return f"{name} runs to infinity (P to 0): {_AT_BOUNDARY}" if links["P"] < np.log(1e-5) else None


class GenFOrig(OnLogTime):
    """log T = mu + sigma·log F, where F has the F distribution with 2·s1 and 2·s2 degrees of freedom.

    Args:
        mu: The location of log time.
        sigma: The scale of log time, which is positive.
        s1: Half the degrees of freedom of the numerator.
        s2: Half the degrees of freedom of the denominator.
    """

    mu: Unitless
    sigma: Positive
    s1: Positive
    s2: Positive

    main_parameter: ClassVar[str | None] = "mu"
    _direct_density: ClassVar[bool] = True

    def _placed(self) -> Placed:
        delta, Q, P = beta_shapes_as_genf(self.s1, self.s2)
        return Placed(GenFLaw(Q, P), self.mu, self._linked("sigma") + jnp.log(delta))

    def _simpler(self) -> Simpler:
        return Simpler(GenF(0.0, 1.0, 0.0, 1.0), _from_stable, obstacle=_infinite_shape)
