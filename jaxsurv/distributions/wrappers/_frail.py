"""The lifetime of someone whose hazard is the baseline's times an unknown frailty."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax, nn

from jaxsurv._types import Coerced
from jaxsurv.distributions._derived import log_complement
from jaxsurv.distributions._links import Positive
from jaxsurv.numerics._autodiff import elementwise
from jaxsurv.numerics._elementary import finfo

from ._wrapper import Wrapper, inherits

_GRID = np.linspace(-14, 10, 128)  # in posterior standard deviations


@elementwise
def _lognormal_survivors(cumulative: Array, log_variance: Array) -> tuple[Array, Array]:
    """log E[exp(−Z·H)], and the log of the mean of Z among survivors, by the trapezoid rule around the mode."""
    cumulative, sd, grid = cumulative[..., None], jnp.exp(log_variance / 2)[..., None], _GRID.astype(cumulative.dtype)
    lambert = jnp.log1p(scaled := jnp.maximum(lax.stop_gradient(cumulative * sd**2), 0))
    for _ in range(3):
        lambert = (lambert**2 + scaled * jnp.exp(-lambert)) / (1 + lambert)
    width = lax.rsqrt(1 + lambert)
    normal = width * grid - lambert / lax.stop_gradient(sd)
    log_weight = jnp.log(width * float((_GRID[1] - _GRID[0]) / np.sqrt(2 * np.pi))) - normal**2 / 2
    exposure = cumulative * jnp.exp(sd * normal)
    late = nn.logsumexp(log_weight - exposure, -1)
    early = jnp.log1p(jnp.maximum(jnp.sum(jnp.exp(log_weight) * jnp.expm1(-exposure), -1), -0.9))
    return jnp.where(late > -0.5, early, late), nn.logsumexp(log_weight - exposure + sd * normal, -1) - late


@inherits("_always_fails")
class Frail(Wrapper):
    frailty: Positive  # its variance, or that of its log

    _keeps_times: ClassVar[bool] = True

    def _survivors(self, cumulative: Array) -> tuple[Array, Array]:
        """The log of their share, and of their mean frailty."""
        raise NotImplementedError

    def _at(self, t: Array) -> tuple[Array, Array]:
        cumulative = -self.baseline._log_survival(t)
        is_over = cumulative > finfo(cumulative.dtype).max ** 0.9
        log_survival, log_mean = self._survivors(jnp.where(is_over, 1.0, cumulative))
        return jnp.where(is_over, -jnp.inf, log_survival), log_mean

    def log_hazard(self, t: Coerced) -> Array:
        return self.baseline._log_hazard(t) + self._at(t)[1]

    def log_survival(self, t: Coerced) -> Array:
        return self._at(t)[0]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return (log_survival := self._log_survival(t)), log_complement(log_survival)


class GammaFrail(Frail):
    def _survivors(self, cumulative: Array) -> tuple[Array, Array]:
        log_mean = -jnp.log1p(self.frailty * cumulative)
        return log_mean / self.frailty, log_mean

    def _time_at(self, log_survival: Array) -> Array:
        return self.baseline._time_at(-jnp.expm1(-self.frailty * log_survival) / self.frailty)


class LogNormalFrail(Frail):
    def _survivors(self, cumulative: Array) -> tuple[Array, Array]:
        return _lognormal_survivors(*jnp.broadcast_arrays(cumulative, self._linked("frailty")))


FRAIL: dict[str, type[Frail]] = {"gamma": GammaFrail, "lognormal": LogNormalFrail}
