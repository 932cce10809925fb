"""The three classical ways in which covariates act on any baseline."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios
from jaxsurv.distributions._links import Unitless
from jaxsurv.distributions._starts import StartingValues
from jaxsurv.numerics._elementary import (
    log1mexp,
    log_cdf_from_log_cumulative_hazard,
    log_cumulative_hazard_from_tails,
    softplus,
)

from ._wrapper import Wrapper, inherits


@inherits("_always_fails")
class _Effect(Wrapper):
    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return {cls._parameters[0].name: 0.0}


@inherits("_marches_on_hazard")
class ProportionalHazards(_Effect):
    """The baseline's hazard times exp(log_hazard_ratio).

    Args:
        baseline: The continuous distribution on which the effect acts.
        log_hazard_ratio: The log of the factor on the hazard. A positive value shortens life.
    """

    log_hazard_ratio: Unitless

    main_parameter: ClassVar[str | None] = "log_hazard_ratio"
    _keeps_times: ClassVar[bool] = True

    def _scaled(self, log_survive: Array, log_fail: Array) -> tuple[Array, Array]:
        possible = log_fail > -jnp.inf
        log_cumulative = log_cumulative_hazard_from_tails(log_survive, jnp.where(possible, log_fail, -100.0))
        log_fail = log_cdf_from_log_cumulative_hazard(log_cumulative + self.log_hazard_ratio)
        return log_survive * jnp.exp(self.log_hazard_ratio), jnp.where(possible, log_fail, -jnp.inf)

    def log_hazard(self, t: Coerced) -> Array:
        return self.baseline._log_hazard(t) + self.log_hazard_ratio

    def log_survival(self, t: Coerced) -> Array:
        return self.baseline._log_survival(t) * jnp.exp(self.log_hazard_ratio)

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return self._scaled(*self.baseline._tails(t))

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        return self._scaled(*self.baseline._span(start, stop))

    def _time_at(self, log_survival: Array) -> Array:
        return self.baseline._time_at(log_survival * jnp.exp(-self.log_hazard_ratio))

    def _hazard_shape(self) -> str:
        return self.baseline._hazard_shape()

    def _ratios(self) -> Ratios:
        return {"ph": 1.0}


@inherits("_direct_density")
class AcceleratedFailureTime(_Effect):
    """The baseline's lifetime times exp(log_time_ratio).

    Args:
        baseline: The continuous distribution on which the effect acts.
        log_time_ratio: The log of the factor on the lifetime. A positive value lengthens life.
    """

    log_time_ratio: Unitless

    main_parameter: ClassVar[str | None] = "log_time_ratio"

    def _baseline_time(self, t: Array) -> Array:
        return t * jnp.exp(-self.log_time_ratio)

    def log_hazard(self, t: Coerced) -> Array:
        return self.baseline._log_hazard(self._baseline_time(t)) - self.log_time_ratio

    def log_prob(self, t: Coerced) -> Array:
        return self.baseline._log_prob(self._baseline_time(t)) - self.log_time_ratio

    def log_survival(self, t: Coerced) -> Array:
        return self.baseline._log_survival(self._baseline_time(t))

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return self.baseline._tails(self._baseline_time(t))

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        from_origin = start <= self._origin
        start = jnp.where(from_origin, self._origin, self._baseline_time(jnp.where(from_origin, 1.0, start)))
        return self.baseline._span(start, self._baseline_time(stop))

    def _time_at(self, log_survival: Array) -> Array:
        return self.baseline._time_at(log_survival) * jnp.exp(self.log_time_ratio)

    def mean(self) -> Array:
        return self.baseline._mean() * jnp.exp(self.log_time_ratio)

    def variance(self) -> Array:
        return self.baseline._variance() * jnp.exp(2 * self.log_time_ratio)

    def moment(self, r: Coerced) -> Array:
        return self.baseline._moment(r) * jnp.exp(r * self.log_time_ratio)

    def mean_residual_life(self, t: Coerced) -> Array:
        return self.baseline._mean_residual_life(self._baseline_time(t)) * jnp.exp(self.log_time_ratio)

    def restricted_mean(self, t: Coerced) -> Array:
        return self.baseline._restricted_mean(self._baseline_time(t)) * jnp.exp(self.log_time_ratio)

    def hazard_jumps(self) -> Sequence[Array | float]:
        return [jump * jnp.exp(self.log_time_ratio) for jump in self.baseline.hazard_jumps()]

    def _hazard_shape(self) -> str:
        return self.baseline._hazard_shape()

    def _ratios(self) -> Ratios:
        return {"aft": 1.0}


class ProportionalOdds(_Effect):
    """The baseline's odds of having failed by any time, times exp(log_odds_ratio).

    Args:
        baseline: The continuous distribution on which the effect acts.
        log_odds_ratio: The log of the factor on the odds of failure. A positive value shortens life.
    """

    log_odds_ratio: Unitless

    main_parameter: ClassVar[str | None] = "log_odds_ratio"
    _keeps_times: ClassVar[bool] = True

    def log_hazard(self, t: Coerced) -> Array:
        log_survival, log_cdf = self.baseline._tails(t)
        return self.baseline._log_hazard(t) - jnp.logaddexp(log_survival - self.log_odds_ratio, log_cdf)

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_survival, log_cdf = self.baseline._tails(t)
        log_odds = log_cdf - log_survival + self.log_odds_ratio
        return -softplus(log_odds), -softplus(-log_odds)

    def _time_at(self, log_survival: Array) -> Array:
        return self.baseline._time_at(-softplus(log1mexp(log_survival) - log_survival - self.log_odds_ratio))

    def _ratios(self) -> Ratios:
        return {"po": 1.0}


EFFECTS: dict[str, type[Wrapper]] = {"ph": ProportionalHazards, "aft": AcceleratedFailureTime, "po": ProportionalOdds}
