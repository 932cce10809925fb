"""Two private wrappers: survival given survival so far, and a known hazard added to a model's own."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._derived import log_complement
from jaxsurv.distributions._links import Real

from ._wrapper import Wrapper, inherits


@inherits("_origin", "_continuous", "_always_fails", "_marches_on_hazard")
class Conditional(Distribution):
    """The baseline given T > `given`, with time still counted from the origin."""

    baseline: Distribution
    given: Real

    def log_hazard(self, t: Coerced) -> Array:
        possible = t >= self.given if self._continuous else t > self.given
        return jnp.where(possible, self.baseline._log_hazard(t), -jnp.inf)

    def log_survival(self, t: Coerced) -> Array:
        return self._span(jnp.full_like(t, self._origin), t)[0]

    def log_prob(self, t: Coerced) -> Array:
        if self._continuous:
            return self._log_hazard(t) + self._log_survival(t)
        return jnp.where(t > self.given, self.baseline._log_prob(t) - self.baseline._log_survival(self.given), -jnp.inf)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        return self.baseline._span(jnp.minimum(jnp.maximum(start, self.given), stop), stop)

    def _time_at(self, log_survival: Array) -> Array:
        return self.baseline._time_at(log_survival + self.baseline.log_survival(self.given))

    def mean_residual_life(self, t: Coerced) -> Array:
        later = jnp.maximum(t, self.given)
        return later - t + self.baseline._mean_residual_life(later)

    def mean(self) -> Array:
        start = self.given <= self._origin
        given = jnp.where(start, 1.0, self.given)
        return jnp.where(start, self.baseline._mean(), given + self.baseline._mean_residual_life(self._spread(given)))

    def restricted_mean(self, t: Coerced) -> Array:
        if self._continuous:
            return Distribution._restricted_mean(self, t)
        return self.baseline._restricted_mean_after(t, self.given)

    def _accumulated_hazard(self, t: Array, after: Array | None = None) -> Array:
        return -self.log_survival(t) if self._continuous else self.baseline._accumulated_hazard(t, self.given)

    def hazard_jumps(self) -> Sequence[Array | float]:
        later = [jnp.maximum(jump, self.given) for jump in self.baseline.hazard_jumps()]
        return [self.given, *later] if self._origin == 0 else later


@inherits("_marches_on_hazard")
class WithBackground(Wrapper):
    """The baseline's hazard plus a constant."""

    background: Real

    def log_hazard(self, t: Coerced) -> Array:
        return jnp.logaddexp(self.baseline._log_hazard(t), jnp.log(self.background))

    def log_survival(self, t: Coerced) -> Array:
        return self.baseline._log_survival(t) - self.background * t

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return self._span(jnp.zeros_like(t), t)

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        log_survive = self.baseline._span(start, stop)[0] - self.background * (stop - jnp.maximum(start, 0))
        return log_survive, log_complement(log_survive)
