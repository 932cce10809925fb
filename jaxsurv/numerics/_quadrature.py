"""Integrals over time, by changes of variable that suit the adaptive rule. They are elementwise and differentiable."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._autodiff import along_first_axis, derivatives_of, frozen
from ._elementary import finfo, is_double
from ._marching import Integral, Integrand, Terms, integrate


def _zero_if_undefined(terms: Terms, deep: Array) -> Terms:
    """Many orders of magnitude before the first time that matters, a formula may underflow to 0/0."""
    return jax.tree.map(lambda values: jnp.where(jnp.isnan(values) & deep, -jnp.inf, values), terms)


def _limit_motion(integrand: Integrand, limits: Array) -> tuple[Array, Array]:
    """The integral and the damping from each limit's value to the limit: zero, but with the right derivatives."""
    fixed = lax.stop_gradient(limits)
    gaps = (limits - fixed) * along_first_axis(0.5 + np.array([-1, 1]) / math.sqrt(12), limits)
    log_value, log_rate = integrand(fixed + gaps)

    def usable_exp(values: Array) -> Array:
        usable = jnp.isfinite(jnp.exp(values)) & jnp.isfinite(values)
        return jnp.where(usable, jnp.exp(jnp.where(usable, values, 0.0)), 0.0)

    rate = jnp.zeros_like(gaps) if log_rate is None else usable_exp(log_rate)
    value = usable_exp(log_value if log_rate is None else log_value - gaps * rate)
    return (limits - fixed) * jnp.mean(value, 0), (limits - fixed) * jnp.mean(rate, 0)


def integral_between(integrand: Integrand, start: Array, stop: Array, fades: bool) -> Integral:
    """For 0 ≤ start ≤ stop and 0 < stop < ∞, which have the full shape of the result. It may be infinite at 0."""
    a, b = lax.stop_gradient((start, stop))
    deepest = jnp.clip(jnp.log(b) - math.log(finfo(b.dtype).tiny) - 15, 1, 500)
    depth = jnp.minimum(jnp.log1p((b - a) / a), deepest)

    def mapped(x: Array) -> Terms:
        # u = stop·exp(−y) with y = e⁻ˣ − 1 turns a power of u into a double-exponential decay.
        y = jnp.expm1(-x)
        return _zero_if_undefined(integrand(b * jnp.exp(-y)).scaled(jnp.log(b) - y - x), y > 30)

    lower = -jnp.log1p(depth)
    value, damping, complete = integrate(mapped, lower, jnp.zeros_like(b), fades)
    first, small = frozen(lambda: mapped(lower)), 1e-5 if is_double(b) else 1e-2
    cut_off = jnp.exp(first.log_value) > lax.stop_gradient(value) * small
    cut_off |= first.log_rate is not None and jnp.exp(first.log_rate) > small
    value = jnp.where(cut_off & (depth == deepest), jnp.nan, value)

    # Past the end of its support an integrand has no derivatives, so a limit there is replaced by an early time.
    early = jnp.where(a > 0, a, b * jnp.where(complete, 1.0, 1e-12))
    limits = jnp.stack([jnp.where(a > 0, start, early), jnp.where(complete, stop, early)])
    gained, damped = map(derivatives_of, _limit_motion(integrand, limits))
    value = (value + jnp.exp(-damping) * gained[1] - gained[0]) * jnp.exp(damped[0])
    return Integral(value, damping + damped[1] - damped[0], complete)


def log_distances(like: Array) -> Array:
    """The logs of the distances at which to look at a tail, on a new first axis."""
    grid = np.r_[-56:97, 110, 130, 160, 200, 240, 280] if is_double(like) else np.r_[-28:57]
    return along_first_axis(grid, like)


def _scale_and_reach(log_fraction: Array, exact: bool) -> tuple[Array, Array]:
    """The logs of a typical distance and of the furthest to integrate to, from the survival at `log_distances`."""
    grid = log_distances(log_fraction[0])
    first = lambda flags: jnp.min(jnp.where(flags, grid, grid[-1]), 0)
    halved, broken = first(~(log_fraction > -0.7)), jnp.min(jnp.where(jnp.isfinite(log_fraction), jnp.inf, grid), 0)
    # A formula that cancels gives out just below the precision, and is mostly round-off for a while before that.
    precision, before = math.log(finfo(log_fraction.dtype).eps), grid < broken
    cancels = jnp.all(~before | (log_fraction > precision - 4), 0)
    noisy = first((log_fraction < 0.55 * precision) & (broken < jnp.inf) & (not exact))
    last_finite = jnp.max(jnp.where(before, grid, grid[0]), 0)
    reach = jnp.where(cancels, jnp.minimum(noisy, broken), last_finite)
    return jnp.minimum(jnp.where(halved == grid[-1], 0.0, halved), reach) - 1, reach


def integral_to_infinity(integrand: Integrand, log_fraction: Array, exact: bool) -> Array:
    """∫₀^∞, or inf where it diverges, of an integrand that fades with a survival function.

    `log_fraction` is the log of that survival at `log_distances`, roughly; `exact` says that it cannot cancel.
    Beyond the furthest point at which it can be trusted, the integrand is continued as a power of the distance.
    """
    centre, reach = _scale_and_reach(log_fraction, exact)
    double = is_double(centre)

    def in_logs(y: Array) -> Terms:
        return _zero_if_undefined(integrand(jnp.exp(centre + y)).scaled(centre + y), y < -30)

    ends = jnp.stack([jnp.full_like(centre, -280.0 if double else -56.0), reach - centre])
    lower, upper = jnp.arcsinh(ends)
    body, damping, complete = integrate(lambda x: in_logs(jnp.sinh(x)).scaled(jnp.log(jnp.cosh(x))), lower, upper, True)

    outward = along_first_axis([-1.0, 1.0], centre)
    passed, seen = jnp.stack([jnp.zeros_like(damping), damping]), jnp.stack([jnp.ones_like(complete), complete])
    log_last = frozen(lambda: in_logs(ends).log_value - passed)
    matters = seen & jnp.isfinite(log_last) & ((log_last > jnp.log(lax.stop_gradient(body)) - 30) | jnp.isinf(body))
    (at_end, before_end), log_rate = in_logs(jnp.where(matters, jnp.stack([ends, ends - outward]), -1.0))
    decay = before_end - at_end + (0.0 if log_rate is None else outward * jnp.exp(log_rate[0]))
    diverges = matters & ~(decay > (1e-9 if double else 1e-4))
    usable = matters & ~diverges
    remainder = jnp.exp(jnp.where(usable, at_end - passed, 0.0)) / jnp.where(usable, decay, 1.0)
    return jnp.where(jnp.any(diverges, 0), jnp.inf, body + jnp.sum(jnp.where(usable, remainder, 0.0), 0))
