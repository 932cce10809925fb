"""A finite mixture: each subject follows one of several distributions."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._links import SIMPLEX, Simplex
from jaxsurv.distributions._starts import Links
from jaxsurv.numerics._elementary import expm1

from ._combination import Combination, log_sum, total
from ._wrapper import from_components


def _normalised(terms: list[Array]) -> list[Array]:
    whole = log_sum(terms)
    return [term - whole for term in terms]


def _average(log_weights: list[Array], values: list[Array]) -> Array:
    """An infinite value makes it infinite, unless that component has no weight at all."""

    def term(log_weight: Array, value: Array) -> Array:
        endless, weight = (value == jnp.inf) & (log_weight > -jnp.inf), jnp.exp(log_weight)
        return jnp.where(endless, jnp.inf, weight * jnp.where(endless | (weight == 0), 0.0, value))

    return total(map(term, log_weights, values))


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

    def _log_weights(self) -> list[Array]:
        size = len(self.components)
        if not self._links:
            return _normalised([jnp.log(self.weights[..., k]) for k in range(size)])
        ratios = jnp.asarray(self._links["weights"])
        return _normalised([*(ratios[..., k] for k in range(size - 1)), jnp.zeros((), ratios.dtype)])

    def _weighted(self, log_values: Sequence[Array]) -> list[Array]:
        return list(map(jnp.add, self._log_weights(), log_values))

    def _log_weights_of_survivors(self, t: Array) -> list[Array]:
        return _normalised(self._weighted([part._tails(t)[0] for part in self._parts()]))

    def log_hazard(self, t: Coerced) -> Array:
        pairs = zip(self._log_weights_of_survivors(t), self._parts(), strict=True)
        return log_sum([jnp.where(share == -jnp.inf, -jnp.inf, share + part._log_hazard(t)) for share, part in pairs])

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def log_cdf(self, t: Coerced) -> Array:
        return self._tails(t)[1]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_survivals, log_cdfs = zip(*(part._tails(t) for part in self._parts()), strict=True)
        return self._log_average(log_survivals), self._log_average(log_cdfs)

    def _log_average(self, log_ps: Sequence[Array]) -> Array:
        """Near 1, a sum of probabilities has lost the digits that the sum of their complements keeps."""
        pairs = zip(self._log_weights(), log_ps, strict=True)
        shortfall = total(
            jnp.exp(log_weight) * expm1(jnp.where(log_p < -50, -50.0, log_p)) for log_weight, log_p in pairs
        )
        near = shortfall > -0.1
        return jnp.where(near, jnp.log1p(jnp.where(near, shortfall, 0.0)), log_sum(self._weighted(log_ps)))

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
