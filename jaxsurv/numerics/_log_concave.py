"""Tails of the generalized gamma and F laws of log time, hence the incomplete gamma and beta functions.

Each density is exp(c − g(w)) with g convex and least at 0. The tail on the far side of w from 0 is the
density at w times ∫₀^∞ exp(−drop(s)) ds, where drop(s) = g(w + s) − g(w). That integral is of order 1
however far out w lies, and a fixed Gauss–Legendre rule takes it, so autodiff gives every derivative.

With G'' = 1 + Q·G' + (P/2)·G and G(0) = G'(0) = 0, and m = g'(w):

    g = (2/P)·log(1 + (P/2)·G),    drop = (2/P)·log(1 + (P/2)·(m·G' + G)).

All terms are positive, and G is an entire function of Q and P: nothing happens at Q = 0 or P = 0.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._autodiff import along_first_axis, elementwise, once
from ._elementary import (
    EULER_GAMMA,
    HALF_LOG_2PI,
    exprel,
    exprel2,
    is_double,
    log1mexp,
    log1prel,
    polynomial,
    stirling_remainder,
)
from ._settings import standard_promotion

_NODES = 40


class Tails(NamedTuple):
    log_survival: Array
    log_cdf: Array
    log_hazard: Array


def _log_area(drop: Callable[..., Array]) -> Callable[..., Array]:
    """The function (steepness, *args) → log ∫₀^∞ exp(−drop(s, *args)) ds.

    `drop` is convex, rises from 0, and changes over lengths of 1/steepness or more.
    """

    @elementwise
    def summed(width: Array, span: Array, *args: Array) -> Array:
        # Nodes are even near 0 and geometric beyond `width`: a small shape gives a sharp knee, then a slow decay.
        nodes, weights = np.polynomial.legendre.leggauss(_NODES if is_double(width) else _NODES // 2)
        stretch = jnp.exp(span * along_first_axis((nodes + 1) / 2, width))
        terms = stretch * jnp.exp(-drop(width * (stretch - 1), *args))
        return jnp.log(width * span * jnp.tensordot(jnp.asarray(weights / 2, width.dtype), terms, 1))

    def log_area(steepness: Array, *args: Array) -> Array:
        width, *constants = lax.stop_gradient(jnp.broadcast_arrays(4 / steepness, *args))
        negligible = 38 if is_double(width) else 20

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            short = drop(width * jnp.exp(middle), *constants) < negligible
            return jnp.where(short, middle, low), jnp.where(short, high, middle)

        _, log_reach = lax.fori_loop(0, 10, halve, (jnp.full_like(width, -2), jnp.full_like(width, 22)))
        return summed(width, jnp.log1p(jnp.exp(log_reach)), *args)

    return log_area


def _overflow_guard(x: Array) -> float:
    """An exponent past which eˣ swamps everything else, and whose fourth power still fits the dtype."""
    return 80.0 if is_double(x) else 18.0


def _tails(upper: Array, log_density: Array, log_area: Array) -> Tails:
    outer = log_density + log_area
    inner = log1mexp(outer)
    return Tails(
        jnp.where(upper, outer, inner), jnp.where(upper, inner, outer), jnp.where(upper, -log_area, log_density - inner)
    )


def _gengamma_drop(s: Array, slope: Array, Q: Array) -> Array:
    kernel = s * s * exprel2(Q * s)
    return slope * (s + Q * kernel) + kernel


_gengamma_log_area = _log_area(_gengamma_drop)


def gengamma_log_density(w: Array, Q: Array) -> Array:
    """Log-density of W = log(Q²·G)/Q, where G is gamma with shape Q⁻²; standard normal at Q = 0."""
    return -HALF_LOG_2PI - Q * Q / 12 - stirling_remainder(Q * Q) - w * w * exprel2(Q * w)


def gengamma_tails(w: Array, Q: Array) -> Tails:
    """Both tails and the hazard of the law of `gengamma_log_density`."""
    upper = w >= 0
    sign = jnp.where(upper, 1, -1).astype(w.dtype)
    beyond = jnp.maximum(Q * w - _overflow_guard(w), 0)
    capped = jnp.where(beyond > 0, _overflow_guard(w) / jnp.where(beyond > 0, Q, 1.0), w)
    slope = sign * capped * exprel(Q * capped)
    log_area = _gengamma_log_area(1 + slope + jnp.abs(Q), slope, sign * Q) - beyond
    return _tails(upper, gengamma_log_density(w, Q), log_area)


def gamma_tails(shape: Array, log_x: Array) -> Tails:
    """The regularised incomplete gamma functions at x, in logs, and the log-hazard of log x."""
    root = jnp.sqrt(shape)
    tails = gengamma_tails((log_x - jnp.log(shape)) * root, 1 / root)
    return tails._replace(log_hazard=tails.log_hazard + jnp.log(root))


def genf_roots(Q: Array, P: Array) -> tuple[Array, Array]:
    """α and β, both ≥ 0, with α − β = Q and αβ = P/2. The shapes are s1 = 1/(δα), s2 = 1/(δβ), for δ = α + β."""
    square = Q * Q + 2 * P
    degenerate = square == 0
    larger = (jnp.sqrt(jnp.where(degenerate, 1.0, square)) + jnp.where(Q >= 0, Q, -Q)) / 2
    smaller = P / (2 * larger)
    larger = jnp.where(degenerate, 0.0, larger)
    return jnp.where(Q >= 0, larger, smaller), jnp.where(Q >= 0, smaller, larger)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
@partial(jax.jit, static_argnums=(0, 1, 2))
def _kernel_series(power: int, du: int, dv: int, u: Array, v: Array) -> Array:
    """G/s² (power 2) or G'/s (power 1) as a series in u = Q·s and v = P·s²/2, or a partial derivative of it."""

    def coefficient(i: int, j: int) -> float:
        return math.comb(i + j, j) * math.perm(i, du) * math.perm(j, dv) / math.factorial(i + 2 * j + power)

    degree = 7 + du + 2 * dv
    rows = (polynomial((coefficient(i, j) for i in range(du, degree - 2 * j + 1)), u) for j in range(dv, dv + 4))
    return once(polynomial(rows, v))


@_kernel_series.defjvp
@standard_promotion()
def _kernel_series_jvp(
    power: int, du: int, dv: int, x: tuple[Array, Array], dx: tuple[Array, Array]
) -> tuple[Array, Array]:
    slope = _kernel_series(power, du + 1, dv, *x) * dx[0] + _kernel_series(power, du, dv + 1, *x) * dx[1]
    return _kernel_series(power, du, dv, *x), slope


def _genf_kernel(s: Array, Q: Array, P: Array) -> tuple[Array, Array, Array]:
    """G(s) and G'(s) for s ≥ 0, both short of a factor exp(beyond), and `beyond`. Forward mode only."""
    alpha, beta = genf_roots(Q, P)
    capped = alpha * s > _overflow_guard(s)
    beyond = jnp.where(capped, alpha * s - _overflow_guard(s), 0.0)
    s = jnp.where(capped, _overflow_guard(s) / alpha, s)
    up, down, u, v = alpha * s, -beta * s, Q * s, P / 2 * s * s
    near = up - down < 0.05
    spread = jnp.where(near, 1.0, up - down)
    return (
        s * s * jnp.where(near, _kernel_series(2, 0, 0, u, v), exprel(up) - exprel(down)) / spread,
        s * jnp.where(near, _kernel_series(1, 0, 0, u, v), jnp.exp(up) - jnp.exp(down)) / spread,
        beyond,
    )


def _genf_fall(rise: Array, beyond: Array, P: Array) -> Array:
    # Past the cap, 1 + (P/2)·rise is all but its second term, so the missing factor leaves the logarithm.
    return rise * log1prel(P / 2 * rise) + jnp.where(beyond > 0, beyond * (2 / P), 0.0)


def _genf_drop(s: Array, slope: Array, Q: Array, P: Array) -> Array:
    kernel, kernel_slope, beyond = _genf_kernel(s, Q, P)
    return _genf_fall(slope * kernel_slope + kernel, beyond, P)


@elementwise
def _genf_depth(w: Array, Q: Array, P: Array) -> tuple[Array, Array]:
    """g(w) and g'(w), for w ≥ 0."""
    kernel, kernel_slope, beyond = _genf_kernel(w, Q, P)
    return _genf_fall(kernel, beyond, P), kernel_slope / (jnp.exp(-beyond) + P * kernel / 2)


_genf_log_area = _log_area(_genf_drop)


def _genf_reflected(w: Array, Q: Array, P: Array) -> tuple[Array, Array, Array]:
    """The log-density, with g' and Q as seen from the side of 0 on which w lies."""
    sign = jnp.where(w >= 0, 1, -1).astype(w.dtype)
    depth, slope = _genf_depth(sign * w, sign * Q, P)
    alpha, beta = genf_roots(Q, P)
    delta = alpha + beta
    whole, first, second = stirling_remainder(jnp.stack(jnp.broadcast_arrays(P / 2, delta * alpha, delta * beta)))
    return -HALF_LOG_2PI - (Q * Q + 1.5 * P) / 12 + (whole - first - second) - depth, slope, sign * Q


def genf_log_density(w: Array, Q: Array, P: Array) -> Array:
    """Log-density of Prentice's standardised log-F law; that of `gengamma_log_density` at P = 0."""
    return _genf_reflected(w, Q, P)[0]


def genf_tails(w: Array, Q: Array, P: Array) -> Tails:
    """Both tails and the hazard of the law of `genf_log_density`."""
    log_density, slope, reflected_Q = _genf_reflected(w, Q, P)
    steepness = 1 + slope + jnp.sqrt(lax.stop_gradient(Q * Q + 2 * P))
    return _tails(w >= 0, log_density, _genf_log_area(steepness, slope, reflected_Q, P))


def beta_shapes_as_genf(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """δ, Q and P of the log-F law with shapes a and b."""
    delta = jnp.sqrt(1 / a + 1 / b)
    return delta, (1 / a - 1 / b) / delta, 2 / (a + b)


def beta_tails(a: Array, b: Array, logit_x: Array) -> Tails:
    """The regularised incomplete beta function I(x; a, b) and its complement, in logs; the log-hazard of logit x."""
    delta, Q, P = beta_shapes_as_genf(a, b)
    tails = genf_tails((logit_x - jnp.log(a / b)) / delta, Q, P)
    return tails._replace(log_hazard=tails.log_hazard - jnp.log(delta))


def log_gamma_moment(quadratic: Array, x: Array, variance: Array) -> Array:
    """log E[Gᵘ] for a gamma G of mean 1, given u²·variance, x = u·variance and the variance. Smooth at variance 0."""
    finite = x > -1
    x = jnp.where(finite, x, 0.0)
    log1p, tilted = jnp.log1p(x), variance / (1 + x)
    leading = quadratic * log1prel(x) ** 2 * (exprel(log1p) - exprel2(log1p)) - log1p / 2
    corrections = (tilted - variance) / 12 + stirling_remainder(tilted) - stirling_remainder(variance)
    return jnp.where(finite, leading + corrections, jnp.inf)


_gompertz_log_area = _log_area(lambda s, growth: s * exprel(growth * s))


def gompertz_log_area(growth: Array, log_growth: Array) -> Array:
    """log ∫₀^∞ exp(−(e^{growth·s} − 1)/growth) ds = log(z·eᶻ·Γ(0, z)) at z = 1/growth, for growth ≥ 0."""
    series = log_growth > 0
    log_z = -jnp.where(series, log_growth, 0.0)
    z = jnp.exp(log_z)
    entire = polynomial((0.0, *((-1) ** (n + 1) / (n * math.factorial(n)) for n in range(1, 20))), z)
    closed = log_z + z + jnp.log(entire - EULER_GAMMA - log_z)
    return jnp.where(series, closed, _gompertz_log_area(jnp.ones_like(growth), jnp.where(series, 1.0, growth)))
