"""What follows from a log-hazard or a log-survival alone, by quadrature and root finding."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.numerics._autodiff import along_first_axis
from jaxsurv.numerics._elementary import finfo, is_double, log1mexp, log_cumulative_hazard_from_tails
from jaxsurv.numerics._quadrature import LogIntegrand, integral_between, integral_to_infinity
from jaxsurv.numerics._roots import increasing_root

if TYPE_CHECKING:
    from ._base import Distribution


def _pieces(start: Array, stop: Array, jumps: Sequence[Array | float]) -> tuple[Array, Array]:
    """Each stops just short of a jump, so that its ends, and the derivatives in them, see its own side."""
    inner = jnp.sort(jnp.stack([jnp.clip(jump, start, stop) for jump in jumps]), axis=0)
    a, b = jnp.concatenate([start[None], inner]), jnp.concatenate([inner, stop[None]])
    margin = jnp.minimum(16 * finfo(b.dtype).eps * jnp.stack([a, b]), (b - a) / 2)
    return a + lax.stop_gradient(margin[0]), b - lax.stop_gradient(margin[1])


def _integral(d: Distribution, log_f: LogIntegrand, start: Array, stop: Array) -> Array:
    """∫ exp(log_f) from start ≥ 0 to stop, piece by piece where the hazard jumps."""
    start, stop = jnp.broadcast_arrays(d._spread(start), stop)
    a, b = _pieces(start, stop, jumps) if len(jumps := d.hazard_jumps()) else (start[None], stop[None])
    empty = b <= 0
    return jnp.sum(
        jnp.where(empty, 0.0, integral_between(log_f, jnp.where(empty, 1.0, a), jnp.where(empty, 1.0, b))), 0
    )


def _typical_gap(log_fraction: LogIntegrand, like: Array) -> Array:
    """Within a factor of 100, the distance at which a fraction that falls from 1 is down to a half."""
    decades = 24 if is_double(like) else 12
    gaps = along_first_axis(10.0 ** np.arange(-decades, decades + 1, 2), like)
    gap = jnp.min(jnp.where(lax.stop_gradient(log_fraction(gaps)) > -0.7, jnp.inf, gaps), axis=0)
    return jnp.where(gap == jnp.inf, 1.0, gap)


def _integral_after(d: Distribution, log_f: LogIntegrand, start: Array) -> Array:
    """∫ exp(log_f) from start to ∞, for an integrand that fades with the survival."""
    start = d._spread(start)
    body: Array | float = 0.0
    if len(jumps := d.hazard_jumps()):
        last = reduce(jnp.maximum, jumps, start)
        start, body = last, _integral(d, log_f, start, last)
    gap = _typical_gap(lambda s: d._span(start, start + s)[0], start)
    return body + integral_to_infinity(lambda s: log_f(start + s), gap)


def _integral_before(d: Distribution, log_f: LogIntegrand, stop: Array) -> Array:
    """∫ exp(log_f) from the origin to stop, for an integrand that fades with the CDF."""
    stop = d._spread(stop)
    if d._origin == 0:
        return _integral(d, log_f, jnp.zeros_like(stop), stop)
    gap = _typical_gap(lambda s: d._log_cdf(stop - s) - d._log_cdf(stop), stop)
    return integral_to_infinity(lambda s: log_f(stop - s), gap)


def span_from_hazard(d: Distribution, start: Array, stop: Array) -> tuple[Array, Array]:
    log_survive = -_integral(d, d._log_hazard, jnp.maximum(start, 0), stop)
    return log_survive, log_complement(log_survive)


def log_complement(log_p: Array) -> Array:
    """log(1 − p), with no NaN in the gradient at p = 1."""
    certain = log_p >= 0
    return jnp.where(certain, -jnp.inf, log1mexp(jnp.where(certain, -1.0, log_p)))


def span_from_tails(d: Distribution, start: Array, stop: Array) -> tuple[Array, Array]:
    start, stop = jnp.broadcast_arrays(d._spread(start), stop)
    from_origin = start <= d._origin
    (s0, s1), (f0, f1) = d._tails(jnp.stack([jnp.where(from_origin, stop, start), stop]))
    log_survive = s1 - jnp.where(from_origin, 0.0, s0)
    # Deep in the left tail both survivals round to 1, and only the CDFs hold the difference.
    early = f1 < -(80 if is_double(stop) else 17)
    log_kept = jnp.where(early, jnp.where(from_origin | ~(f0 > -jnp.inf), -1e4, f0 - f1), log_survive)
    return log_survive, jnp.where(early, f1, 0.0) + log_complement(log_kept)


def time_at(d: Distribution, log_survival: Array) -> Array:
    target = d._spread(jnp.log(-log_survival))
    to_time = jnp.exp if d._origin == 0 else jnp.sinh
    reach = 230.0 if is_double(target) else 40.0

    def excess(x: Array) -> Array:
        return log_cumulative_hazard_from_tails(*d._tails(to_time(x))) - target

    x = increasing_root(excess, jnp.zeros_like(target), -reach, reach)
    time = jnp.where(x > reach - 1e-3, jnp.inf, jnp.where(x < 1e-3 - reach, d._origin, to_time(x)))
    return jnp.where(jnp.isnan(lax.stop_gradient(excess(x))), jnp.nan, time)


def mean_residual_life(d: Distribution, t: Array) -> Array:
    return _integral_after(d, lambda u: d._span(t, u)[0], t)


def _fixed_median(d: Distribution) -> Array:
    return lax.stop_gradient(d._quantile(d._full(0.5)))


def restricted_mean(d: Distribution, t: Array) -> Array:
    if d._origin == 0:
        return _integral_before(d, d._log_survival, t)
    # Past the median the shortfall t − E[min(T, t)] would cancel, so the area under S is added from there.
    pivot = jnp.minimum(t, _fixed_median(d))
    after = _integral(d, lambda s: d._log_survival(pivot + s), jnp.zeros_like(pivot), t - pivot)
    return pivot - _integral_before(d, d._log_cdf, pivot) + after


def mean(d: Distribution) -> Array:
    if d._origin == 0:
        return _integral_after(d, d._log_survival, d._full(0.0))
    median = _fixed_median(d)
    return median + _integral_after(d, d._log_survival, median) - _integral_before(d, d._log_cdf, median)


def variance(d: Distribution) -> Array:
    centre = d._spread(d._mean())
    infinite = centre == jnp.inf
    # The mean minimises the second moment about a point, so it may be held still for first derivatives only.
    pivot = lax.stop_gradient(jnp.where(infinite, 1.0, centre))

    def distance(u: Array) -> Array:
        return jnp.log(2 * jnp.abs(u - pivot))

    above = _integral_after(d, lambda u: distance(u) + d._log_survival(u), pivot)
    below = _integral_before(d, lambda u: distance(u) + d._log_cdf(u), pivot)
    return jnp.where(infinite, jnp.inf, above + below - (jnp.where(infinite, pivot, centre) - pivot) ** 2)


def moment(d: Distribution, r: Array) -> Array:
    r = d._spread(r)
    power = jnp.where(r == 0, 1.0, r)
    if d._origin == 0:

        def log_f(u: Array) -> Array:
            log_survival, log_cdf = d._tails(u)
            return jnp.log(jnp.abs(power)) + (power - 1) * jnp.log(u) + jnp.where(power > 0, log_survival, log_cdf)

        return jnp.where(r == 0, 1.0, _integral_after(d, log_f, jnp.zeros_like(r)))

    def weight(u: Array) -> Array:
        return jnp.log(power) + (power - 1) * jnp.log(jnp.abs(u))

    positive = _integral_after(d, lambda u: weight(u) + d._log_survival(u), jnp.zeros_like(r))
    negative = _integral_before(d, lambda u: weight(u) + d._log_cdf(u), jnp.zeros_like(r))
    whole = (r > 0) & (r == jnp.round(r))
    return jnp.where(r == 0, 1.0, jnp.where(whole, positive + (1 - 2 * (r % 2)) * negative, jnp.nan))
