"""Lifetimes that can end only at given times."""

from typing import Annotated, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution, compiled
from jaxsurv.distributions._links import CLOGLOG, LOGIT, VECTOR, Link
from jaxsurv.distributions._periods import Periods
from jaxsurv.distributions._pytree import Numbers, Parameter
from jaxsurv.distributions._shapes import shape_of_curve
from jaxsurv.distributions._starts import Links
from jaxsurv.numerics._autodiff import pick
from jaxsurv.numerics._elementary import finfo, log_cdf_from_log_cumulative_hazard, softplus

from ._piecewise import increasing_numbers


class Discrete(Distribution):
    """A lifetime that can end only at given times: `hazards[j]` is P(T = times[j] | T ≥ times[j]).

    The times default to 1, 2, 3, ... Unless some hazard is 1, a fraction never fails, and the mean is inf.

    Args:
        hazards: The hazard at each time, from 0 to 1, along the last axis.
        times: The strictly increasing times at which a lifetime can end.
        link: The scale on which the hazards are fitted: 'logit' or 'cloglog'.
    """

    hazards: Annotated[Coerced, LOGIT, VECTOR]
    times: Coerced = None
    link: str = "logit"

    _origin: ClassVar[float] = -np.inf
    _continuous: ClassVar[bool] = False
    _direct_density: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        count = np.shape(self.hazards)[-1]
        self.__dict__["times"] = increasing_numbers(range(1, count + 1) if self.times is None else self.times, "times")
        if len(self.times) != count:
            raise ValueError(f"there are {count} hazards for {len(self.times)} times")
        if self.link not in ("logit", "cloglog"):
            raise ValueError(f"link must be 'logit' or 'cloglog', got {self.link!r}")

    def _element_name(self, parameter: Parameter, position: int) -> str:
        return f"{parameter.name}[{position}]"

    def _link_of(self, parameter: Parameter) -> Link:
        return LOGIT if self.link == "logit" else CLOGLOG

    @property
    def _own_effect(self) -> str:
        return "logit" if self.link == "logit" else "ph"

    def _periods(self) -> Periods:
        return Periods(self.times, discrete=True)

    def _log_steps(self) -> tuple[Array, Array]:
        """log h and log(1 − h) at each time."""
        if self._links:
            x = self._links["hazards"]
            logit = self.link == "logit"
            return (-softplus(-x), -softplus(x)) if logit else (log_cdf_from_log_cumulative_hazard(x), -jnp.exp(x))
        never, always = self.hazards == 0, self.hazards == 1
        log_fail = jnp.where(never, -jnp.inf, jnp.log(jnp.where(never, 1.0, self.hazards)))
        return log_fail, jnp.where(always, -jnp.inf, jnp.log1p(-jnp.where(always, 0.0, self.hazards)))

    def _support(self) -> Array:
        return jnp.asarray(self.times, self.hazards.dtype)

    def _log_passing(self, passed: Array, t: Array) -> Array:
        return jnp.where(jnp.isnan(t), jnp.nan, jnp.sum(jnp.where(passed, self._log_steps()[1], 0.0), axis=-1))

    def log_survival(self, t: Coerced) -> Array:
        return self._log_passing(self._support() <= t[..., None], t)

    def log_hazard(self, t: Coerced) -> Array:
        at = self._support() == t[..., None]
        return jnp.where(jnp.any(at, axis=-1), pick(self._log_steps()[0], jnp.argmax(at, axis=-1)), -jnp.inf)

    def log_prob(self, t: Coerced) -> Array:
        return self._log_hazard(t) + self._log_passing(self._support() < t[..., None], t)

    def pmf(self, t: Numbers) -> Array:
        """The probability of failing at a time.

        Args:
            t: The times, which broadcast against the parameters.

        Returns:
            P(T = t) at each time.
        """
        return self.prob(t)

    def survival(self, t: Numbers, inclusive: bool = False) -> Array:
        """The survival function.

        Args:
            t: The times, which broadcast against the parameters.
            inclusive: Whether those who fail at t itself count as surviving.

        Returns:
            P(T > t) at each time, or P(T ≥ t) if `inclusive`.
        """
        return _inclusive_survival(self, t) if inclusive else super().survival(t)

    def _time_at(self, log_survival: Array) -> Array:
        # The slack keeps a probability that equals a step of the CDF, up to rounding, on that step.
        target = log_survival[..., None] * (1 - 16 * finfo(log_survival.dtype).eps)
        passed = jnp.sum(jnp.cumsum(self._log_steps()[1], axis=-1) > target, axis=-1)
        return jnp.where(
            jnp.isnan(log_survival) | (log_survival > 0), jnp.nan, jnp.append(self._support(), jnp.inf)[passed]
        )

    def _expectation(self, values: Array, if_never: Array | float, after: Array) -> Array:
        """E[g(T) | T > after], given g at each time and at ∞."""
        log_fail, log_pass = self._log_steps()
        later = self._support() > after[..., None]
        passed = jnp.cumsum(jnp.where(later, log_pass, 0.0), axis=-1)
        before = jnp.concatenate([jnp.zeros_like(passed[..., :1]), passed[..., :-1]], axis=-1)
        never = jnp.exp(passed[..., -1])
        total = jnp.sum(jnp.where(later, jnp.exp(log_fail + before) * values, 0.0), axis=-1)
        endless = jnp.isinf(if_never)
        return jnp.where(endless & (never > 0), jnp.inf, total + never * jnp.where(endless, 0.0, if_never))

    def moment(self, r: Coerced) -> Array:
        return self._expectation(self._support() ** r[..., None], jnp.inf**r, self._full(-jnp.inf))

    def mean(self) -> Array:
        return self._expectation(self._support(), jnp.inf, self._full(-jnp.inf))

    def variance(self) -> Array:
        return self._expectation((self._support() - self._mean()[..., None]) ** 2, jnp.inf, self._full(-jnp.inf))

    def mean_residual_life(self, t: Coerced) -> Array:
        remaining = self._expectation(self._support() - t[..., None], jnp.inf, t)
        return jnp.where(self._log_survival(t) == -jnp.inf, 0.0, remaining)

    def restricted_mean(self, t: Coerced) -> Array:
        return self._restricted_mean_after(t, self._full(-jnp.inf))

    def _restricted_mean_after(self, t: Array, after: Array) -> Array:
        return self._expectation(jnp.minimum(self._support(), t[..., None]), t, after)

    def _accumulated_hazard(self, t: Array, after: Array | None = None) -> Array:
        entry = jnp.asarray(-jnp.inf if after is None else after)
        at_risk = (self._support() <= t[..., None]) & (self._support() > entry[..., None])
        return jnp.sum(jnp.where(at_risk, jnp.exp(self._log_steps()[0]), 0), axis=-1)

    def _hazard_shape(self) -> str:
        return shape_of_curve(np.asarray(self.hazards), noise=0.0)

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        times = np.asarray(self.times)
        failures = np.bincount(np.searchsorted(times, time[event]), minlength=len(times))[: len(times)]
        at_risk = len(time) - np.searchsorted(np.sort(time), times)
        return [{"hazards": self._link_of(self._parameters[0]).apply((failures + 0.5) / (at_risk + failures + 1))}]


_inclusive_survival = compiled(lambda d, t: jnp.exp(d._log_passing(d._support() < t[..., None], t)))
