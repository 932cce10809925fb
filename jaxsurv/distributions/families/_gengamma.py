"""The generalized gamma distribution, in Prentice's stable form and Stacy's original one."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsurv.distributions._links import Positive, Unitless
from jaxsurv.distributions._shapes import shape_from_end_slopes
from jaxsurv.distributions._starts import Links, Simpler

from ._location_scale import OnLogTime, Placed
from ._lognormal import LogNormal
from ._standard_laws import GenGammaLaw


class GenGamma(OnLogTime):
    """log T = mu + sigma·log(Q²·G)/Q, where G is gamma with shape Q⁻².

    Q = 0 is the log-normal, Q = 1 the Weibull and Q = sigma the gamma.

    Args:
        mu: The location of log time.
        sigma: The scale of log time, which is positive.
        Q: The shape, of either sign.
    """

    mu: Unitless
    sigma: Positive
    Q: Unitless

    main_parameter: ClassVar[str | None] = "mu"
    _direct_density: ClassVar[bool] = True

    def _placed(self) -> Placed:
        return Placed(GenGammaLaw(self.Q), self.mu, self._linked("sigma"))

    def _hazard_shape(self) -> str:
        if self.Q <= 0:
            return "unimodal"
        return shape_from_end_slopes(1 / (self.Q * self.sigma) - 1, self.Q / self.sigma - 1)

    def _simpler(self) -> Simpler:
        return Simpler(LogNormal(0.0, 1.0), lambda links: {"mu": links["meanlog"], "sigma": links["sdlog"], "Q": 0.0})


def _from_stable(links: Links) -> Links:
    log_Q = np.log(max(links["Q"], 0.2) if links["Q"] <= 0 else links["Q"])
    log_shape = log_Q - links["sigma"]
    return {"shape": log_shape, "scale": links["mu"] + 2 * log_Q * np.exp(-log_shape), "k": -2 * log_Q}


def _needs_negative_Q(links: Links) -> str | None:
    if links["Q"] > 0:
        return None
    return f"k runs to infinity: the data want Q = {links['Q']:.3g}, below the original form's range. Use 'gengamma'."


class GenGammaOrig(OnLogTime):
    """(T/scale)^shape is gamma with shape k. It covers the part of `GenGamma` with Q > 0.

    Args:
        shape: The power of time, which is positive.
        scale: The time scale, which is positive.
        k: The shape of the gamma, which is positive.
    """

    shape: Positive
    scale: Positive
    k: Positive

    main_parameter: ClassVar[str | None] = "scale"
    _direct_density: ClassVar[bool] = True

    def _placed(self) -> Placed:
        log_k = self._linked("k")
        loc = self._linked("scale") + log_k / self.shape
        return Placed(GenGammaLaw(jnp.exp(-log_k / 2)), loc, -log_k / 2 - self._linked("shape"))

    def _hazard_shape(self) -> str:
        return shape_from_end_slopes(self.shape * self.k - 1, self.shape - 1)

    def _simpler(self) -> Simpler:
        return Simpler(GenGamma(0.0, 1.0, 0.0), _from_stable, obstacle=_needs_negative_Q)
