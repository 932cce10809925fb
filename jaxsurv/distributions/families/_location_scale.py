"""The two ways from a standard law W to a family: T = loc + scale·W, and log T = loc + scale·W."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv._types import Coerced, EitherArray
from jaxsurv.distributions._base import Distribution, Ratios
from jaxsurv.numerics._elementary import expm1

from ._standard_laws import Law


class Placed(NamedTuple):
    law: Law
    loc: EitherArray
    log_scale: EitherArray

    def standardise(self, x: Array) -> Array:
        return (x - self.loc) * jnp.exp(-self.log_scale)

    def log_mgf(self, theta: Array) -> Array:
        return theta * self.loc + self.law.log_mgf(theta * jnp.exp(self.log_scale))


class LocationScale(Distribution):
    _always_fails: ClassVar[bool] = True
    _origin: ClassVar[float] = -jnp.inf

    def _placed(self) -> Placed:
        raise NotImplementedError

    def _standardised(self, t: Array) -> tuple[Law, Array, Array]:
        """The law, w, and log dw/dt."""
        placed = self._placed()
        x = jnp.log(t) if self._origin == 0 else t
        return placed.law, placed.standardise(x), -placed.log_scale - (x if self._origin == 0 else 0.0)

    def log_hazard(self, t: Coerced) -> Array:
        law, w, log_slope = self._standardised(t)
        return law.log_hazard(w) + log_slope

    def log_prob(self, t: Coerced) -> Array:
        law, w, log_slope = self._standardised(t)
        return law.log_prob(w) + log_slope

    def log_survival(self, t: Coerced) -> Array:
        law, w, _ = self._standardised(t)
        return law.log_survival(w)

    def log_cdf(self, t: Coerced) -> Array:
        law, w, _ = self._standardised(t)
        return law.log_cdf(w)

    def _tails(self, t: Array) -> tuple[Array, Array]:
        law, w, _ = self._standardised(t)
        return law.both_tails(w)

    def _time_at(self, log_survival: Array) -> Array:
        law, loc, log_scale = self._placed()
        x = loc + jnp.exp(log_scale) * law.deviate(self._spread(log_survival))
        return jnp.exp(x) if self._origin == 0 else x


class OnLogTime(LocationScale):
    _origin: ClassVar[float] = 0.0
    _smooth_in_log_time: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = False

    def moment(self, r: Coerced) -> Array:
        return jnp.exp(self._placed().log_mgf(r))

    def mean(self) -> Array:
        return self._moment(self._full(1.0))

    def variance(self) -> Array:
        law, loc, log_scale = self._placed()
        first, second = law.log_mgf(jnp.exp(log_scale)), law.log_mgf(2 * jnp.exp(log_scale))
        return jnp.where(second == jnp.inf, jnp.inf, jnp.exp(2 * (loc + first)) * expm1(second - 2 * first))

    def _ratios(self) -> Ratios:
        return {"aft": 1.0}
