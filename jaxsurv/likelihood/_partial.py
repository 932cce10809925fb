"""Cox's partial log-likelihood as a pure JAX function."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._forks import fork_safe
from jaxsurv.distributions._pytree import Numbers, as_real, common_dtype
from jaxsurv.numerics._settings import standard_promotion

from ._labels import require_one_order
from ._surv import Surv
from ._ties import is_new_time, require_right_censored

_NOTHING = -1e30  # the log of an empty sum; −inf would put NaN in gradients


def checked_ties(ties: str) -> str:
    if ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', got {ties!r}")
    return ties


def _segment_log_sums(values: Array, segments: Array, count: int) -> Array:
    top = lax.stop_gradient(jnp.maximum(jax.ops.segment_max(values, segments, count), _NOTHING))
    sums = jax.ops.segment_sum(jnp.exp(values - top[segments]), segments, count)
    return top + jnp.log(jnp.where(sums > 0, sums, 1))


def _log_sums_over_spans(values: Array, first: Array, stop: Array, count: int) -> Array:
    """At each of `count` points, log Σ exp(values) over the rows whose span [first, stop) holds it.

    Spans are cut into aligned pieces of length 1, 2, 4, ..., so nothing is subtracted and float32 is enough.
    """

    def add_level(carry: tuple[Array, Array, Array], level: Array) -> tuple[tuple[Array, Array, Array], None]:
        total, low, high = carry
        left = (low % 2 == 1) & (low < high)
        right = (high % 2 == 1) & (low + left < high)
        pieces = jnp.concatenate([jnp.where(left, low, count), jnp.where(right, high - 1, count)])
        sums = _segment_log_sums(jnp.tile(values, 2), pieces, count + 1)[jnp.arange(count) >> level]
        return (jnp.logaddexp(total, sums), (low + left) // 2, (high - right) // 2), None

    empty = jnp.full(count, _NOTHING, values.dtype)
    (total, _, _), _ = lax.scan(add_level, (empty, first, stop), jnp.arange(count.bit_length()))
    return total


@fork_safe
@partial(jax.jit, static_argnums=4)
@standard_promotion()
def _partial_log_likelihood(eta: Array, y: Surv, strata: Array | None, weights: Array | None, efron: bool) -> Array:
    n, dtype = len(eta), common_dtype(eta)
    eta, weights = eta.astype(dtype), jnp.ones(n, dtype) if weights is None else weights.astype(dtype)
    times = y.time if y.entry is None else jnp.concatenate([y.time, y.entry])
    strata = jnp.tile(jnp.zeros(n, int) if strata is None else strata, len(times) // n)
    order = jnp.argsort(times)
    rank = jnp.zeros(len(times), int).at[order[1:]].set(jnp.cumsum(is_new_time(jnp, times[order])))

    # Number the distinct pairs of stratum and time, in order.
    order = jnp.lexsort((rank, strata))
    new_stratum = jnp.append(True, strata[order][1:] != strata[order][:-1])
    ordered_point = jnp.cumsum(new_stratum | jnp.append(True, jnp.diff(rank[order]) != 0)) - 1
    point = jnp.zeros_like(rank).at[order].set(ordered_point)
    opening = jnp.zeros_like(rank).at[order].set(lax.cummax(jnp.where(new_stratum, ordered_point, 0)))
    first, last = opening if y.entry is None else point[n:] + 1, point[:n]

    event = y.event & (weights > 0)
    log_risk = jnp.where(weights > 0, eta + jnp.log(jnp.where(weights > 0, weights, 1)), _NOTHING)
    log_total = jnp.where(event, _log_sums_over_spans(log_risk, first, last + 1, len(times))[last], 0)
    share = weights
    if efron:

        def among_tied(values: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(event, values, 0), last, len(times))[last]

        tied = jnp.maximum(among_tied(jnp.ones(n, dtype)), 1)
        key = jnp.where(event, last, len(times))
        order = jnp.argsort(key)
        place = (
            jnp.zeros(n, dtype).at[order].set((jnp.arange(n) - jnp.searchsorted(key[order], key[order])).astype(dtype))
        )
        failing = among_tied(jnp.exp(jnp.where(event, log_risk - log_total, 0)))
        log_total = log_total + jnp.log1p(-jnp.where(event, place / tied * failing, 0))
        share = among_tied(weights) / tied
    return jnp.where(jnp.isnan(times).any(), jnp.nan, jnp.sum(jnp.where(event, weights * eta - share * log_total, 0)))


def partial_log_likelihood(
    linear_predictor: Numbers,
    y: Surv,
    ties: str = "efron",
    strata: Numbers | None = None,
    weights: Numbers | None = None,
) -> Array:
    """Cox's partial log-likelihood, summed over events: negate it for a neural network's loss.

    It works under `jit`, `vmap` and `grad`, in O(n log n).

    Args:
        linear_predictor: The log relative hazard of each row, with shape (rows,) or (rows, 1).
        y: Right-censored outcomes, which may have delayed entry.
        ties: The treatment of tied events: 'efron' or 'breslow'.
        strata: An integer code for each row. Each stratum has its own risk sets.
        weights: A weight for each row.

    Returns:
        The partial log-likelihood, as a scalar.
    """
    require_one_order({"y": y, "linear_predictor": linear_predictor, "strata": strata, "weights": weights})
    if isinstance(y.time, jax.core.Tracer):
        if y.upper is not None or y.right_truncation is not None:
            raise ValueError(
                "The partial likelihood takes right-censored outcomes only, with or without delayed entry."
            )
    else:
        y = require_right_censored(y, "The partial likelihood")
    eta = as_real(linear_predictor)
    if jnp.shape(eta) not in ((len(y),), (len(y), 1)):
        raise ValueError(
            f"linear_predictor must have one value for each of {len(y):,} rows, not the shape {jnp.shape(eta)}"
        )
    if strata is not None and not isinstance(strata, Array):
        strata = np.unique(np.asarray(strata), return_inverse=True)[1]  # long identifiers would not fit JAX's integers
    codes, weights = None if strata is None else jnp.asarray(strata), None if weights is None else as_real(weights)
    return _partial_log_likelihood(eta.reshape(-1), y, codes, weights, checked_ties(ties) == "efron")
