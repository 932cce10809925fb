"""Draws censored outcomes from a distribution."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._pytree import Numbers, as_real
from jaxsurv.distributions.wrappers._conditional import Conditional
from jaxsurv.numerics._settings import standard_promotion

from ._surv import Surv


@standard_promotion()
def simulate(
    distribution: Distribution,
    key: Array,
    shape: int | tuple[int, ...] = (),
    *,
    censoring: Distribution | Numbers | None = None,
    end: Distribution | Numbers | None = None,
    entry: Distribution | Numbers | None = None,
) -> Surv:
    """Draw right-censored outcomes. Works under `jit` and `vmap`.

    Args:
        distribution: The distribution of the event times.
        key: A JAX random key.
        shape: The shape of the draw, which broadcasts against the parameters and the other arguments.
        censoring: A distribution of censoring times (random censoring), or the times themselves.
        end: The time at which follow-up ends (administrative censoring).
        entry: Entry times, or their distribution. Event and censoring times are drawn given survival to entry. A row
            that enters after its follow-up has ended is censored at entry, and adds nothing to a fit.

    Returns:
        The outcomes, as a `Surv`.

    Raises:
        ValueError: Some subjects never fail, and neither `end` nor `censoring` stops their follow-up.
    """
    given = [value for value in (distribution, censoring, end, entry) if value is not None]
    shape = np.broadcast_shapes(
        shape, *(v._batch_shape() if isinstance(v, Distribution) else np.shape(v) for v in given)
    )
    entry_key, event_key, censoring_key = jax.random.split(key, 3)

    def draw(source: Distribution | Numbers, key: Array, after: Array | None) -> Array:
        if not isinstance(source, Distribution):
            return jnp.broadcast_to(as_real(source), shape)
        return (source if after is None else Conditional(source, after)).sample(key, shape)

    entered = None if entry is None else draw(entry, entry_key, None)
    time = draw(distribution, event_key, entered)
    limit = jnp.full_like(time, jnp.inf)
    for source, own_key in ((censoring, censoring_key), (end, jax.random.fold_in(key, 3))):
        limit = limit if source is None else jnp.minimum(limit, draw(source, own_key, entered))
    if entered is not None:
        # Rounding must not put an event at the moment of entry.
        limit = jnp.maximum(limit, entered)
        time = jnp.maximum(time, jnp.nextafter(jax.lax.stop_gradient(entered), jnp.inf))
    observed = jnp.minimum(time, limit)
    if not isinstance(observed, jax.core.Tracer) and np.isinf(observed).any():
        raise ValueError("Some of these subjects never fail, so follow-up must stop: give end= or censoring=.")
    return Surv(observed, (time <= limit) & (time < jnp.inf), entered)
