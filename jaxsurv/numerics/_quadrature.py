"""Adaptive quadrature of positive functions given by their logs, elementwise and differentiable.

A search bisects each element's worst panel, outside autodiff; the panels found are then summed under autodiff.
An integral that the search cannot resolve is NaN, never a rough number.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._autodiff import along_first_axis, batch_max
from ._elementary import finfo, is_double

LogIntegrand = Callable[[Array], Array]

_NODES = 24
_MAX_PANELS = 96


class _Panels(NamedTuple):
    left: Array
    right: Array
    log_area: Array
    log_error: Array
    used: Array


@cache
def _lobatto() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the rows that give the two highest Legendre coefficients.

    The rule includes its ends, so a jump or a spike at the edge of a panel cannot hide.
    """
    legendre = np.polynomial.legendre
    top = legendre.Legendre.basis(_NODES - 1)
    inner = top.deriv().roots().real  # NumPy 2.5 gives even real roots as complex numbers
    inner = inner - top.deriv()(inner) / top.deriv(2)(inner)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    weights = 1 / (_NODES * (_NODES - 1) * top(nodes) ** 2)
    return (nodes + 1) / 2, weights, np.linalg.inv(legendre.legvander(nodes, _NODES - 1))[-2:]


def _finite_or_zero(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def _search(log_f: LogIntegrand, lower: Array, upper: Array) -> _Panels:
    nodes, weights, highest = _lobatto()
    # The error estimate is that of a rule of half the degree; on smooth integrands the true error is its square.
    log_tolerance = math.log(1e-8 if is_double(lower) else 1e-4)
    # Smaller estimates are round-off, which must not choose the next panel: whether a narrow burst is found would
    # then change with the last bit of a parameter. Among such panels the largest is taken.
    least_error = 1e-12 if is_double(lower) else 1e-5
    position = jnp.arange(_MAX_PANELS).reshape((-1,) + (1,) * lower.ndim)

    def unresolved(panels: _Panels) -> Array:
        rough = jnp.max(panels.log_error, 0) > jnp.max(panels.log_area, 0) + log_tolerance
        return (panels.used == 1) | (jnp.any(rough) & (panels.used < _MAX_PANELS))

    def bisect(panels: _Panels) -> _Panels:
        worst = jnp.argmax(panels.log_error, axis=0)[None]
        a, b = jnp.take_along_axis(panels.left, worst, 0), jnp.take_along_axis(panels.right, worst, 0)
        left, right = jnp.concatenate([a, (a + b) / 2]), jnp.concatenate([(a + b) / 2, b])
        values = lax.stop_gradient(log_f(left + (right - left) * along_first_axis(nodes, left)))
        shift = _finite_or_zero(jnp.max(values, 0))
        sums = jnp.tensordot(jnp.asarray(np.vstack([weights, highest]), a.dtype), jnp.exp(values - shift), 1)
        log_area = shift + jnp.log((right - left) * sums[0])
        error = jnp.maximum(jnp.abs(sums[1]) + jnp.abs(sums[2]), least_error * sums[0])
        log_error = shift + jnp.log((right - left) * error)
        left, right, log_area, log_error = (
            jnp.where(position == worst, new[0], jnp.where(position == panels.used, new[1], old))
            for old, new in zip(panels[:4], (left, right, log_area, log_error), strict=True)
        )
        return _Panels(left, right, log_area, log_error, panels.used + 1)

    empty = jnp.full((_MAX_PANELS, *lower.shape), -jnp.inf, lower.dtype)
    left = jnp.broadcast_to(lower, empty.shape)
    return lax.while_loop(unresolved, bisect, _Panels(left, left.at[0].set(upper), empty, empty, jnp.int32(1)))


def _integrate(log_f: LogIntegrand, lower: Array, upper: Array) -> Array:
    """∫ exp(log_f) between constant limits. `log_f` must be well behaved at 0, where unused nodes are parked."""
    nodes, weights, _ = _lobatto()
    panels = _search(log_f, lower, upper)
    used = batch_max(panels.used)
    peak = jnp.max(panels.log_area, 0)
    shift = _finite_or_zero(peak)

    @jax.checkpoint
    def area(left: Array, right: Array) -> Array:
        x = left + (right - left) * along_first_axis(nodes, left)
        log_weights = jnp.log((right - left) * along_first_axis(weights, left)) - shift
        # Where the integrand is negligible its derivatives may overflow, so those nodes are not differentiated.
        matters = lax.stop_gradient(log_f(x)) + log_weights > -50
        log_terms = jnp.where(matters, log_f(jnp.where(matters, x, 0.0)) + log_weights, 0.0)
        return jnp.sum(jnp.where(matters, jnp.exp(log_terms), 0.0), axis=0)

    def add(total: Array, panel: tuple[Array, Array, Array]) -> tuple[Array, None]:
        index, left, right = panel
        return total + lax.cond(index < used, area, lambda left, _: jnp.zeros_like(left), left, right), None

    total, _ = lax.scan(add, jnp.zeros_like(lower), (jnp.arange(_MAX_PANELS), panels.left, panels.right))
    failed = jnp.max(panels.log_error, 0) > peak + math.log(1e-5 if is_double(lower) else 1e-2)
    value = jnp.where(peak == jnp.inf, jnp.inf, total * jnp.exp(shift))
    return jnp.where(failed | jnp.isnan(peak), jnp.nan, value)


def _limit_motion(log_f: LogIntegrand, limits: Array) -> Array:
    """The integral from each limit's value to the limit: zero, but with the right first four derivatives."""
    fixed = lax.stop_gradient(limits)
    values = log_f(fixed + (limits - fixed) * along_first_axis(0.5 + np.array([-1, 1]) / math.sqrt(12), limits))
    usable = jnp.isfinite(jnp.exp(values)) & jnp.isfinite(values)
    return (limits - fixed) * jnp.mean(jnp.where(usable, jnp.exp(jnp.where(usable, values, 0.0)), 0.0), axis=0)


def integral_between(log_f: LogIntegrand, start: Array, stop: Array) -> Array:
    """∫ exp(log_f(u)) du for 0 ≤ start ≤ stop, 0 < stop < ∞. The integrand may be infinite at 0.

    The limits must have the full shape of the result.
    """
    a, b = lax.stop_gradient((start, stop))
    deepest = jnp.clip(jnp.log(b) - math.log(finfo(b.dtype).tiny) - 15, 1, 500)
    depth = jnp.minimum(jnp.log1p((b - a) / a), deepest)

    def log_g(x: Array) -> Array:
        # u = stop·exp(−y) with y = eˣ − 1 turns a power of u into a double-exponential decay.
        y = jnp.expm1(x)
        value = log_f(b * jnp.exp(-y)) + jnp.log(b) - y + x
        return jnp.where(jnp.isnan(value) & (y > 30), -jnp.inf, value)

    value = _integrate(log_g, jnp.zeros_like(b), jnp.log1p(depth))
    cut_off = lax.stop_gradient(jnp.exp(log_g(jnp.log1p(depth)))) > value * (1e-5 if is_double(b) else 1e-2)
    value = jnp.where(cut_off & (depth == deepest), jnp.nan, value)
    motion = _limit_motion(log_f, jnp.stack([jnp.where(a > 0, start, b), stop]))
    return value + motion[1] - motion[0]


def integral_to_infinity(log_f: LogIntegrand, scale: Array) -> Array:
    """∫₀^∞ exp(log_f(s)) ds, or inf where it diverges. `scale` is a typical s, with the full shape of the result.

    Beyond the furthest point at which `log_f` is finite, the integrand is continued as a power of s.
    """
    scale = lax.stop_gradient(scale)

    def log_g(y: Array) -> Array:
        return log_f(scale * jnp.exp(y)) + jnp.log(scale) + y

    distances = (280.0 if is_double(scale) else 56.0) / 2.0 ** np.arange(6 if is_double(scale) else 4)
    outward = along_first_axis([-1.0, 1.0], scale)
    probes = along_first_axis(distances[:, None], scale) * outward
    finite = jnp.isfinite(lax.stop_gradient(log_g(probes)))
    ends = outward * jnp.max(jnp.where(finite, jnp.abs(probes), jnp.abs(probes[-1])), axis=0)
    body = _integrate(lambda x: log_g(jnp.sinh(x)) + jnp.log(jnp.cosh(x)), *jnp.arcsinh(ends))

    pairs = jnp.stack([ends, ends - outward])
    matters = lax.stop_gradient(log_g(ends) > jnp.log(body) - 50) | (jnp.isinf(body) & jnp.any(finite, axis=0))
    at_end, before_end = log_g(jnp.where(matters, pairs, 0.0))
    decay = before_end - at_end
    diverges = matters & ~(decay > (1e-9 if is_double(scale) else 1e-4))
    usable = matters & ~diverges
    remainder = jnp.where(usable, jnp.exp(jnp.where(usable, at_end, 0.0)) / jnp.where(usable, decay, 1.0), 0.0)
    return jnp.where(jnp.any(diverges, axis=0), jnp.inf, body + jnp.sum(remainder, axis=0))
