"""Elementary functions whose values and derivatives stay accurate at 0 and in the tails."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._autodiff import along_first_axis, derivative, once

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
EULER_GAMMA = 0.5772156649015329

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_STIRLING = tuple(b / ((2 * n + 2) * (2 * n + 1)) for n, b in enumerate(_BERNOULLI))

# JAX's own has no annotations.
finfo: Callable[[np.dtype], np.finfo] = jnp.finfo


def is_double(x: Array) -> bool:
    return x.dtype == jnp.float64


def polynomial(coefficients: Iterable[Array | float], x: Array) -> Array:
    """Σ cₙ·xⁿ, by Horner's rule."""
    total = jnp.zeros_like(x)
    for coefficient in reversed(list(coefficients)):
        total = total * x + coefficient
    return total


def _ladder(rung: Callable[[Array, int], Array]) -> Callable[[Array], Array]:
    """The function `rung(x, 0)`, whose n-th derivative is `rung(x, n)`.

    Autodiff then sees one operation, not a series and a closed form, and compiles several times faster.
    """
    function = jax.custom_jvp(jax.jit(lambda x, n: once(rung(x, n)), static_argnums=1), nondiff_argnums=(1,))
    function.defjvp(lambda n, x, dx: (function(x[0], n), function(x[0], n + 1) * dx[0]))
    return lambda x: function(x, 0)


def _series_derivative(coefficient: Callable[[int], float], terms: int, n: int, x: Array) -> Array:
    return polynomial((coefficient(k + n) * math.perm(k + n, n) for k in range(terms)), x)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """exp(x) − 1. JAX's own takes the derivative as the value plus 1, which is 0 below x = −37."""
    return jnp.expm1(x)


expm1.defjvps(lambda dx, _, x: dx * jnp.exp(x))


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    near = x > -math.log(2)
    return jnp.where(near, jnp.log(-expm1(jnp.where(near, x, -1.0))), jnp.log1p(-jnp.exp(jnp.where(near, -1.0, x))))


class LogisticTails(NamedTuple):
    log_survival: Array
    log_cdf: Array
    survival: Array
    cdf: Array


@jax.custom_jvp
def logistic_tails(x: Array) -> LogisticTails:
    """From one exponential, with derivatives that survive where a tail rounds to 1."""
    small = jnp.exp(-jnp.abs(x))
    rest, larger = jnp.log1p(small), 1 / (1 + small)
    survival, cdf = jnp.where(x >= 0, small, 1) * larger, jnp.where(x >= 0, 1, small) * larger
    return LogisticTails(-jnp.maximum(x, 0) - rest, jnp.minimum(x, 0) - rest, survival, cdf)


@logistic_tails.defjvp
def _logistic_tails_jvp(x: tuple[Array], dx: tuple[Array]) -> tuple[LogisticTails, LogisticTails]:
    tails = logistic_tails(x[0])
    density = tails.survival * tails.cdf
    return tails, LogisticTails(*(slope * dx[0] for slope in (-tails.cdf, tails.survival, -density, density)))


def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return -logistic_tails(x).log_survival


def _exprel(order: int, x: Array, n: int) -> Array:
    derivatives = [jnp.exp(x)] * (n + 1)
    for _ in range(order):
        numerator = derivatives[0] - 1
        for k in range(1, n + 1):
            derivatives[k - 1] = numerator / x
            numerator = derivatives[k] - k * derivatives[k - 1]
        derivatives[n] = numerator / x
    near = jnp.abs(x) < 0.5
    series = _series_derivative(lambda k: 1 / math.factorial(k + order), 14, n, x)
    # Ending on a division stops XLA from repeating the series in every consumer.
    return jnp.where(x > math.log(finfo(x.dtype).max), jnp.inf, jnp.where(near, series, numerator)) / jnp.where(
        near | (x == jnp.inf), 1, x
    )


def _log1prel(x: Array, n: int) -> Array:
    numerator = jnp.log1p(x)
    for k in range(1, n + 1):
        numerator = -((-1) ** k) * math.factorial(k - 1) / (1 + x) ** k - k * numerator / x
    near = jnp.abs(x) < 0.05
    series = _series_derivative(lambda k: (-1) ** k / (k + 1), 13, n, x)
    return jnp.where(near, series, numerator) / jnp.where(near, 1, x)


exprel = _ladder(partial(_exprel, 1))  # (eˣ − 1)/x
exprel2 = _ladder(partial(_exprel, 2))  # (eˣ − 1 − x)/x²
log1prel = _ladder(_log1prel)  # log(1 + x)/x


def log_cdf_from_log_cumulative_hazard(log_cumulative: Array) -> Array:
    """log(1 − exp(−H)) from log H, still right where H underflows."""
    small = log_cumulative < -18
    exact = log1mexp(-jnp.exp(jnp.where(small, 0.0, jnp.minimum(log_cumulative, 80.0))))
    return jnp.where(small, log_cumulative - jnp.exp(jnp.where(small, log_cumulative, 0.0)) / 2, exact)


def log_cumulative_hazard_from_tails(log_survival: Array, log_cdf: Array) -> Array:
    """log H, from whichever tail still holds it."""
    small = log_cdf < -18
    series = log_cdf + jnp.exp(jnp.where(small, log_cdf, 0.0)) / 2
    return jnp.where(small, series, jnp.log(-jnp.where(small, -1.0, log_survival)))


def _stirling_remainder(x: Array, n: int) -> Array:
    # Γ(s + 1) = s·Γ(s) moves a small s to where the series holds, in far fewer operations than polygammas take.
    near, steps = x < 0.1, 10
    shifted = jnp.where(near, x, x / (1 + steps * x))
    coefficient = lambda k: _STIRLING[k // 2] if k % 2 and k > 1 else 0.0
    series = [_series_derivative(coefficient, 2 * len(_STIRLING) - k, k, shifted) for k in range(n + 1)]

    def moved(at: Array) -> Array:
        s, small = 1 / at + along_first_axis(np.arange(steps), at), at / (1 + steps * at)
        taylor = polynomial((term / math.factorial(k) for k, term in enumerate(series)), small - shifted)
        return jnp.sum((s + 0.5) * jnp.log1p(1 / s) - 1, 0) + taylor + (small - at) / 12

    for _ in range(n):
        moved = partial(derivative, moved)  # noqa: F811
    return jnp.where(near, series[n], moved(x))


# log Γ(s) less Stirling's formula and less its first correction x/12, at s = 1/x. Smooth at x = 0.
stirling_remainder = _ladder(_stirling_remainder)
