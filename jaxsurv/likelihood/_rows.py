"""The log-likelihood of each row, for any distribution and any kind of outcome."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._forks import fork_safe
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._edges import almost_zero
from jaxsurv.distributions._pytree import common_dtype
from jaxsurv.distributions._unconstrained import Unconstrained
from jaxsurv.distributions.wrappers._tabulated import self_tabulating
from jaxsurv.numerics._autodiff import only_if
from jaxsurv.numerics._settings import standard_promotion

from ._crossing import warn_if_crossed
from ._surv import Surv


def _right_censored(d: Distribution, t: Array, event: Array, any_censored: bool | None) -> Array:
    if not d._direct_density:
        return jnp.where(event, d._log_hazard(t), 0.0) + d._log_survival(t)
    density = d._log_prob(t)
    if any_censored is None:
        return jnp.where(event, density, only_if(~event, lambda: d._log_survival(t), density))
    return jnp.where(event, density, d._log_survival(t)) if any_censored else density


def is_right_censored(y: Surv) -> bool:
    return y.upper is None and y.entry is None and y.right_truncation is None


def _over_spans(
    d: Distribution, spans: list[tuple[Array, Array]], lower: Array
) -> tuple[Array, Array, tuple[Array, Array]]:
    """Which spans are in use, a time inside the support for each row, and the chances of surviving them and of not."""
    # One call evaluates every span, so a costly tail is compiled once. An unused span borrows a time from its row.
    shape = jnp.broadcast_shapes(lower.shape, d._batch_shape())
    start, stop = (jnp.stack([jnp.broadcast_to(span[end], shape) for span in spans]) for end in (0, 1))
    used = (stop > d._origin) & (stop < jnp.inf)
    spare = jnp.min(jnp.where(used, stop, jnp.inf), axis=0)
    spare = jnp.where(lower > d._origin, lower, jnp.where(spare < jnp.inf, spare, 1.0))
    return used, spare, d._span(jnp.where(used, start, d._origin), jnp.where(used, stop, spare))


def hazard_terms(d: Distribution, y: Surv, before_entry: bool) -> tuple[Array, Array]:
    """Each event's log-hazard, and the cumulative hazards that a frailty multiplies.

    Those are over the time at risk, then over any interval that holds the event, and then, if asked, before entry.
    """
    if is_right_censored(y):
        return jnp.where(y.event, d._log_hazard(y.time), 0.0), -d._log_survival(y.time)[None]
    origin = jnp.full_like(y.time, d._origin)
    entry = origin if y.entry is None else y.entry
    spans = [(entry, lower := jnp.maximum(y.time, entry))]
    spans += [] if y.upper is None else [(lower, jnp.where(y.event, jnp.inf, y.upper))]
    used, spare, (log_survive, _) = _over_spans(d, spans + [(origin, entry)] * before_entry, lower)
    return jnp.where(y.event, d._log_hazard(spare), 0.0), -jnp.where(used, log_survive, 0.0)


def row_log_likelihood(d: Distribution, y: Surv, any_censored: bool | None = None) -> Array:
    """As `log_likelihood`, for rows whose event and censoring times lie strictly inside the support.

    A costly tail is skipped if no row is censored. Unless `any_censored` says, that is found out as the program runs.
    """
    if is_right_censored(y):
        return _right_censored(d, y.time, y.event, any_censored)

    origin = jnp.full_like(y.time, d._origin)
    entry = origin if y.entry is None else y.entry
    lower = jnp.maximum(y.time, entry)
    spans = {"lived": (entry, lower)}
    if d._direct_density:
        # The density already holds the survival to the event, so an event needs only that to its entry.
        spans["lived"] = (jnp.where(y.event, origin, entry), jnp.where(y.event, entry, lower))
    if limits := [limit for limit in (y.upper, y.right_truncation) if limit is not None]:
        spans["interval"] = (lower, jnp.where(y.event, jnp.inf, jnp.minimum(limits[0], limits[-1])))
    if y.right_truncation is not None:
        spans["window"] = (entry, y.right_truncation)

    used, spare, (log_survive, log_fail) = _over_spans(d, list(spans.values()), lower)
    lived, failed = jnp.where(used[0], log_survive[0], 0.0), jnp.where(used, log_fail, 0.0)

    if d._direct_density:
        total = jnp.where(y.event, d._log_prob(spare) - lived, lived)
    else:
        total = jnp.where(y.event, d._log_hazard(spare), 0.0) + lived
    for index, name in enumerate(spans):
        if name != "lived":
            total += failed[index] if name == "interval" else -failed[index]
    return total


@fork_safe
@jax.jit
@standard_promotion()
def _guarded(d: Distribution, y: Surv) -> Array:
    dtype = common_dtype(d, y)
    d, y = jax.tree.map(lambda x: x if x.dtype == bool else jnp.asarray(x, dtype), (d, y))
    d = self_tabulating(d)
    missing = sum(jnp.isnan(values) for values in jax.tree.leaves(y)) > 0
    if d._origin != 0:
        return jnp.where(missing, jnp.nan, row_log_likelihood(d, y))

    early = y.time <= 0
    bounded = any(limit is not None for limit in (y.upper, y.right_truncation))
    stand_in = jnp.where(y.event, almost_zero(y.time), 0.0 if bounded else 1.0)
    value = row_log_likelihood(d, y._replace(time=jnp.where(early, stand_in, y.time).astype(dtype)))
    if not bounded:
        value = jnp.where(early & ~y.event, 0.0, value)
    at_origin = only_if(early & y.event, lambda: lax.stop_gradient(d).log_hazard(lax.stop_gradient(y.time)), value)
    value = jnp.where(early & y.event & jnp.isinf(at_origin), at_origin, value)
    if y.upper is not None:
        value = jnp.where(y.upper <= 0, -jnp.inf, value)
    return jnp.where(missing, jnp.nan, value)


def log_likelihood(distribution: Distribution, y: Surv) -> Array:
    """One log-likelihood a row. The distribution's parameters broadcast against the rows.

    An exact or right-censored row gives δ·log h − H, and an interval gives log(S(lower) − S(upper)).
    Delayed entry and right truncation subtract the log-probability of the window in which the row could be seen.

    A parameter of shape (n, 1) against n outcomes gives n × n values, which is seldom meant, so it warns. So does the
    reverse. To say that it is meant, give both the same number of axes, as with `y[None]`.

    Args:
        distribution: The distribution of the event times.
        y: The outcomes.

    Returns:
        The log-likelihood of each row, or NaN for a row with a missing value.
    """
    if isinstance(distribution, Unconstrained):
        raise TypeError("this distribution is unconstrained; call js.constrain on it first")
    if not isinstance(distribution, Distribution) or not isinstance(y, Surv):
        raise TypeError("log_likelihood takes a distribution, such as js.Weibull(1.5, 10.0), and a js.Surv")
    warn_if_crossed(distribution, y)
    return _guarded(distribution, y)
