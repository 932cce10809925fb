"""What follows from a log-hazard or a log-survival alone, by quadrature and root finding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jaxsurv.numerics._autodiff import frozen
from jaxsurv.numerics._elementary import finfo, is_double, log1mexp, log_cumulative_hazard_from_tails
from jaxsurv.numerics._marching import Integral, Integrand, Terms
from jaxsurv.numerics._quadrature import integral_between, integral_to_infinity, log_distances
from jaxsurv.numerics._roots import increasing_root

if TYPE_CHECKING:
    from ._base import Distribution

LogFunction = Callable[[Array], Array]


def _pieces(start: Array, stop: Array, jumps: Sequence[Array | float]) -> tuple[Array, Array]:
    """Each stops just short of a jump, so that its ends, and the derivatives in them, see its own side."""
    inner = jnp.sort(jnp.stack([jnp.clip(jump, start, stop) for jump in jumps]), axis=0)
    a, b = jnp.concatenate([start[None], inner]), jnp.concatenate([inner, stop[None]])
    margin = jnp.minimum(16 * finfo(b.dtype).eps * jnp.stack([a, b]), (b - a) / 2)
    return a + lax.stop_gradient(margin[0]), b - lax.stop_gradient(margin[1])


def _integral(d: Distribution, integrand: Integrand, start: Array, stop: Array, fades: bool = False) -> Integral:
    """From start ≥ 0 to stop, piece by piece where the hazard jumps."""
    start, stop = jnp.broadcast_arrays(d._spread(start), stop)
    a, b = _pieces(start, stop, jumps) if len(jumps := d.hazard_jumps()) else (start[None], stop[None])
    empty = b <= 0
    value, damping, complete = integral_between(integrand, jnp.where(empty, 1.0, a), jnp.where(empty, 1.0, b), fades)
    value, damping, complete = jnp.where(empty, 0.0, value), jnp.where(empty, 0.0, damping), empty | complete
    passed, reached = jnp.cumsum(damping, 0), jnp.cumprod(complete, 0).astype(bool)
    later = jnp.where(reached[:-1], value[1:] * jnp.exp(-passed[:-1]), 0.0)
    return Integral(value[0] + jnp.sum(later, 0), passed[-1], reached[-1])


def _plain(log_f: LogFunction) -> Integrand:
    return lambda u: Terms(log_f(u))


def _surviving(d: Distribution, start: Array | None = None, log_weight: LogFunction = jnp.zeros_like) -> Integrand:
    """A weight times the survival from `start`, by default the origin. The integral must begin there too."""
    if d._marches_on_hazard:
        return lambda u: Terms(log_weight(u), d._log_hazard(u))
    return _plain(lambda u: log_weight(u) + (d._log_survival(u) if start is None else d._span(start, u)[0]))


def _rough_log_survival(d: Distribution, start: Array) -> Array:
    log_distance = log_distances(start)
    if d._marches_on_hazard:
        return -jnp.cumsum(jnp.exp(d._log_hazard(start + jnp.exp(log_distance)) + log_distance), 0)
    return d._span(start, start + jnp.exp(log_distance))[0]


def _integral_after(d: Distribution, integrand: Integrand, start: Array, fraction: Array | None = None) -> Array:
    """From start to ∞, for an integrand that fades with the survival. `fraction` is a rough log of that."""
    start = last = d._spread(start)
    body = None
    if len(jumps := d.hazard_jumps()):
        last = reduce(jnp.maximum, jumps, start)
        body = _integral(d, integrand, start, last, fades=True)
        last = last + lax.stop_gradient(16 * finfo(last.dtype).eps * jnp.abs(last))
    exact = d._marches_on_hazard or fraction is not None
    fraction = frozen(lambda: _rough_log_survival(d, last)) if fraction is None else fraction
    tail = integral_to_infinity(lambda s: integrand(last + s), fraction, exact)
    return tail if body is None else body.value + jnp.where(body.complete, jnp.exp(-body.damping) * tail, 0.0)


def _integral_before(d: Distribution, log_f: LogFunction, stop: Array) -> Array:
    """∫ exp(log_f) from the origin to stop, for an integrand that fades with the CDF."""
    stop = d._spread(stop)
    if d._origin == 0:
        return _integral(d, _plain(log_f), jnp.zeros_like(stop), stop).value
    fraction = frozen(lambda: d._log_cdf(stop - jnp.exp(log_distances(stop))) - d._log_cdf(stop))
    return integral_to_infinity(_plain(lambda s: log_f(stop - s)), fraction, False)


def span_from_hazard(d: Distribution, start: Array, stop: Array) -> tuple[Array, Array]:
    log_survive = -_integral(d, _plain(d._log_hazard), jnp.maximum(start, 0), stop).value
    return log_survive, log_complement(log_survive)


def tails_from_density(d: Distribution, t: Array) -> tuple[Array, Array]:
    """Each tail is integrated by itself, relative to the density at t, and the smaller one gives the other."""
    t = d._spread(t)
    level = frozen(lambda: d._log_prob(t))
    level = jnp.where(jnp.isfinite(level) & (level < -50), level, 0.0)
    relative = lambda u: d._log_prob(u) - level

    below = _integral(d, _plain(relative), jnp.zeros_like(t), t).value
    return tails_from_areas(below, _expected_after(d, t, lambda _: -level), level)


def _expected_after(d: Distribution, t: Array, log_weight: LogFunction) -> Array:
    """∫ exp(log_weight)·f from t to ∞. Means from the density need no integral within an integral."""

    def rough_log_tail() -> Array:
        log_distance = log_distances(t)
        log_terms = d._log_prob(t + jnp.exp(log_distance)) + log_distance
        log_tail = lax.cumlogsumexp(jnp.where(jnp.isnan(log_terms), -jnp.inf, log_terms), 0, reverse=True)
        return log_tail - log_tail[0]

    return _integral_after(d, _plain(lambda u: log_weight(u) + d._log_prob(u)), t, frozen(rough_log_tail))


def _log_gap(u: Array, t: Array) -> Array:
    return jnp.log(jnp.maximum(jnp.abs(u - t), finfo(u.dtype).tiny))


def tails_from_areas(below: Array, above: Array, log_unit: Array | float = 0.0) -> tuple[Array, Array]:
    """log S and log F from the areas of the density. The smaller gives the other, which could not hold its digits."""
    early = (below < above) | jnp.isnan(above)
    smaller = jnp.where(early, below, above)
    log_smaller = jnp.where(smaller <= 0, -jnp.inf, log_unit + jnp.log(jnp.where(smaller <= 0, 1.0, smaller)))
    log_larger = log_complement(jnp.maximum(log_smaller, -800.0))
    return jnp.where(early, log_larger, log_smaller), jnp.where(early, log_smaller, log_larger)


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


def time_within(d: Distribution, log_survival: Array, earliest: Array, latest: Array) -> Array:
    """As `time_at`, for a lifetime that is known only between two times. It is NaN if the answer is not there."""
    target, low, high = d._spread(jnp.log(-log_survival)), jnp.log(earliest) + 1e-9, jnp.log(latest) - 1e-9

    def excess(x: Array) -> Array:
        found = log_cumulative_hazard_from_tails(*d._tails(jnp.exp(x))) - target
        return jnp.where(jnp.isnan(found), jnp.inf, found)  # a table gives out only in its late tail

    x = increasing_root(excess, jnp.full_like(target, (low + high) / 2), low, high)
    return jnp.where(frozen(lambda: jnp.abs(excess(x))) < 1e-8, jnp.exp(x), jnp.nan)


def mean_residual_life(d: Distribution, t: Array) -> Array:
    if d._integrates_density:
        # As E[T | T > t] − t, since the log of u − t has no derivative at the lower limit.
        log_survival = d._log_survival(t := d._spread(t))
        return _expected_after(d, t, lambda u: jnp.log(u) - log_survival) - t
    return _integral_after(d, _surviving(d, t), t)


def _fixed_median(d: Distribution) -> Array:
    return lax.stop_gradient(d._quantile(d._full(0.5)))


def restricted_mean(d: Distribution, t: Array) -> Array:
    if d._integrates_density:
        failed = _integral(d, _plain(lambda u: jnp.log(u) + d._log_prob(u)), jnp.zeros_like(t), t).value
        return failed + t * jnp.exp(d._log_survival(t))
    if d._origin == 0:
        return _integral(d, _surviving(d), jnp.zeros_like(t), t, fades=True).value
    # Past the median the shortfall t − E[min(T, t)] would cancel, so the area under S is added from there.
    pivot = jnp.minimum(t, _fixed_median(d))
    after = _integral(d, _plain(lambda s: d._log_survival(pivot + s)), jnp.zeros_like(pivot), t - pivot).value
    return pivot - _integral_before(d, d._log_cdf, pivot) + after


def mean(d: Distribution) -> Array:
    if d._integrates_density:
        return _expected_after(d, d._spread(d._full(0.0)), jnp.log)
    if d._origin == 0:
        return _integral_after(d, _surviving(d), d._full(0.0))
    median = _fixed_median(d)
    return median + _integral_after(d, _surviving(d), median) - _integral_before(d, d._log_cdf, median)


def variance(d: Distribution) -> Array:
    centre = d._spread(d._mean())
    infinite = centre == jnp.inf
    # The mean minimises the second moment about a point, so it may be held still for first derivatives only.
    pivot = lax.stop_gradient(jnp.where(infinite, 1.0, centre))

    def distance(u: Array) -> Array:
        return jnp.log(2 * jnp.abs(u - pivot))

    if d._integrates_density:
        about_pivot = _expected_after(d, jnp.zeros_like(pivot), lambda u: 2 * _log_gap(u, pivot))
    elif d._marches_on_hazard:
        squared = lambda u: 2 * _log_gap(u, pivot) + d._log_hazard(u)
        about_pivot = _integral_after(d, _surviving(d, None, squared), jnp.zeros_like(pivot))
    else:
        about_pivot = _integral_after(d, _surviving(d, None, distance), pivot)
        about_pivot += _integral_before(d, lambda u: distance(u) + d._log_cdf(u), pivot)
    return jnp.where(infinite, jnp.inf, about_pivot - (jnp.where(infinite, pivot, centre) - pivot) ** 2)


def moment(d: Distribution, r: Array) -> Array:
    r = d._spread(r)
    if d._integrates_density:
        return _expected_after(d, jnp.zeros_like(r), lambda u: r * jnp.log(u))
    power = jnp.where(r == 0, 1.0, r)
    if d._origin == 0:

        def integrand(u: Array) -> Terms:
            by_parts = jnp.log(jnp.abs(power)) + (power - 1) * jnp.log(u)
            if d._marches_on_hazard:
                log_hazard = d._log_hazard(u)
                return Terms(jnp.where(power > 0, by_parts, power * jnp.log(u) + log_hazard), log_hazard)
            return Terms(by_parts + jnp.where(power > 0, *d._tails(u)))

        return jnp.where(r == 0, 1.0, _integral_after(d, integrand, jnp.zeros_like(r)))

    def weight(u: Array) -> Array:
        return jnp.log(power) + (power - 1) * jnp.log(jnp.abs(u))

    positive = _integral_after(d, _surviving(d, None, weight), jnp.zeros_like(r))
    negative = _integral_before(d, lambda u: weight(u) + d._log_cdf(u), jnp.zeros_like(r))
    whole = (r > 0) & (r == jnp.round(r))
    return jnp.where(r == 0, 1.0, jnp.where(whole, positive + (1 - 2 * (r % 2)) * negative, jnp.nan))
