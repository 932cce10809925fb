"""Added hazards: a subject fails by the first of several independent causes."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._derived import log_complement

from ._combination import Combination, log_sum, total
from ._wrapper import from_components


def _of_all_causes(each: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """From the log-probabilities of surviving each cause, and of not."""
    log_survives, log_fails = zip(*each, strict=True)
    log_survive, log_any = total(log_survives), log_sum(log_fails)
    # Tiny chances of failure add, even where survival has rounded to 1.
    tiny = log_any < -40
    return log_survive, jnp.where(tiny, log_any, log_complement(jnp.where(tiny, -1.0, log_survive)))


@from_components(_always_fails=any, _marches_on_hazard=any)
class Additive(Combination):
    """h(t) = Σ hₖ(t): the lifetime is the least of independent lifetimes, one from each component.

    Args:
        components: A list of two or more continuous distributions.
    """

    def log_hazard(self, t: Coerced) -> Array:
        return log_sum([part._log_hazard(t) for part in self._parts()])

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def log_cdf(self, t: Coerced) -> Array:
        return self._tails(t)[1]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        return _of_all_causes(part._tails(t) for part in self._parts())

    def _span(self, start: Array, stop: Array) -> tuple[Array, Array]:
        return _of_all_causes(part._span(start, stop) for part in self._parts())

    def _share_of(self, time: np.ndarray, event: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        return time >= low, event & (time <= high)
