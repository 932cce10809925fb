"""A finite mixture: each subject follows one of several distributions."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._derived import log_complement
from jaxsurv.distributions._links import SIMPLEX, Simplex
from jaxsurv.distributions._starts import Links

from ._combination import Combination, log_sum, stack
from ._wrapper import from_components


def _normalised(terms: Array) -> Array:
    return terms - log_sum(terms)[..., None]


def _plus(a: Array, b: Array) -> Array:
    return jnp.add(*jnp.broadcast_arrays(a, b))


def _average(log_weights: Array, values: list[Array]) -> Array:
    """A component with no weight is left out, whatever its value."""
    log_weights, stacked = jnp.broadcast_arrays(log_weights, stack(values))
    endless, weights = (stacked == jnp.inf) & (log_weights > -jnp.inf), jnp.exp(log_weights)
    total = jnp.sum(weights * jnp.where(endless | (weights == 0), 0.0, stacked), axis=-1)
    return jnp.where(endless.any(axis=-1), jnp.inf, total)


@from_components(_always_fails=all)
class Mixture(Combination):
    """S(t) = Σ weights[k]·Sₖ(t): each subject follows one of the components.

    Args:
        components: A list of two or more continuous distributions.
        weights: The share of each component, along the last axis. They sum to 1.
    """

    weights: Simplex

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.shape(self.weights)[-1] != len(self.components):
            raise ValueError(f"{len(self.components)} components need as many weights, got {self.weights}")

    def _log_weights(self) -> Array:
        if not self._links:
            return _normalised(jnp.log(self.weights))
        ratios = jnp.asarray(self._links["weights"])
        return _normalised(jnp.concatenate([ratios, jnp.zeros_like(ratios[..., :1])], axis=-1))

    def _weighted(self, log_values: list[Array]) -> Array:
        return _plus(self._log_weights(), stack(log_values))

    def _log_weights_of_survivors(self, t: Array) -> Array:
        return _normalised(self._weighted([part._tails(t)[0] for part in self._parts()]))

    def log_hazard(self, t: Coerced) -> Array:
        log_weights = self._log_weights_of_survivors(t)
        terms = _plus(log_weights, stack([part._log_hazard(t) for part in self._parts()]))
        return log_sum(jnp.where(log_weights == -jnp.inf, -jnp.inf, terms))

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def log_cdf(self, t: Coerced) -> Array:
        return self._tails(t)[1]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        tails = [part._tails(t) for part in self._parts()]
        log_survival, log_cdf = (log_sum(self._weighted(list(side))) for side in zip(*tails, strict=True))

        # A sum near 1 has lost the digits that its complement keeps.
        def refined(log_p: Array, log_other: Array) -> Array:
            return jnp.where(log_other < -1, log_complement(jnp.minimum(log_other, -0.5)), log_p)

        return refined(log_survival, log_cdf), refined(log_cdf, log_survival)

    def mean(self) -> Array:
        return _average(self._log_weights(), [part._mean() for part in self.components])

    def moment(self, r: Coerced) -> Array:
        return _average(self._log_weights(), [part._moment(r) for part in self.components])

    def variance(self) -> Array:
        mean = self._mean()
        about_mean = [part._variance() + (part._mean() - mean) ** 2 for part in self.components]
        return jnp.where(mean == jnp.inf, jnp.inf, _average(self._log_weights(), about_mean))

    def restricted_mean(self, t: Coerced) -> Array:
        return _average(self._log_weights(), [part._restricted_mean(self._spread(t)) for part in self._parts()])

    def mean_residual_life(self, t: Coerced) -> Array:
        t = self._spread(t)
        return _average(self._log_weights_of_survivors(t), [part._mean_residual_life(t) for part in self._parts()])

    @property
    def _default_effect(self) -> str:
        # A mixture stretched in time is a mixture of the same kind. One raised to a power is not.
        return "aft" if self._origin == 0 and not self._jumps_within_support else "ph"

    def _share_of(self, time: np.ndarray, event: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        is_last = high == time[event].max()
        return (time >= low) & (is_last | (event & (time <= high))), event

    def _own_start(self, shares: np.ndarray) -> Links:
        return {"weights": SIMPLEX.apply(shares)}

    def _reordered(self, links: Links, order: list[int]) -> Links:
        ratios = np.append(links["weights"], 0.0)[order]
        return super()._reordered(links, order) | {"weights": ratios[:-1] - ratios[-1]}
