"""Gives the special functions of `numerics` SciPy's arguments, and their limits at the edges of their domains.

At an edge the formula is handed a harmless stand-in, so that no NaN reaches a gradient.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._forks import fork_safe
from jaxsurv.distributions._pytree import Numbers, as_real, common_dtype
from jaxsurv.numerics import _elementary
from jaxsurv.numerics._log_concave import beta_tails, gamma_tails
from jaxsurv.numerics._normal import normal_tail
from jaxsurv.numerics._settings import standard_promotion


def _on_any_numbers(formula: Callable[..., Array]) -> Callable[..., Array]:
    @fork_safe
    @jax.jit
    def run(*args: Array) -> Array:
        dtype = common_dtype(args)
        working = jnp.promote_types(dtype, jnp.float32)  # the series and rules need at least single precision
        return formula(*(jnp.asarray(arg, working) for arg in args)).astype(dtype)

    return standard_promotion()(lambda *args: run(*map(as_real, args)))


def _inside(x: Array, end: float = jnp.inf) -> Array:
    return jnp.where((x > 0) & (x < end), x, 0.5)


def _with_limits(log_probability: Array, never: Array, surely: Array, valid: Array, near_one: Array | float) -> Array:
    """`near_one` is 0 where `surely` holds, and carries the slope there. Limits that disagree give NaN."""
    value = jnp.where(never, -jnp.inf, jnp.where(surely, near_one, log_probability))
    return jnp.where(valid & ~(never & surely), value, jnp.nan)


@_on_any_numbers
def _log_ndtr(x: Array) -> Array:
    value = normal_tail(-jnp.where(jnp.isinf(x), 0.0, x)).log_survival
    return _with_limits(value, x == -jnp.inf, x == jnp.inf, ~jnp.isnan(x), 0.0)


def _gamma_edges(a: Array, x: Array) -> tuple[Array, Array]:
    """Where none of the law lies below x, and where all of it does."""
    return (x == 0) | (a == jnp.inf), (x == jnp.inf) | (a == 0)


@_on_any_numbers
def _log_gammainc(a: Array, x: Array) -> Array:
    none_below, all_below = _gamma_edges(a, x)
    value = gamma_tails(_inside(a), jnp.log(_inside(x))).log_cdf
    return _with_limits(value, none_below, all_below, (a >= 0) & (x >= 0), 0.0)


@_on_any_numbers
def _log_gammaincc(a: Array, x: Array) -> Array:
    none_below, all_below = _gamma_edges(a, x)
    value = gamma_tails(_inside(a), jnp.log(_inside(x))).log_survival
    return _with_limits(value, all_below, none_below, (a >= 0) & (x >= 0), jnp.where(a == 1, 0.0 - x, 0.0))


@_on_any_numbers
def _log_betainc(a: Array, b: Array, x: Array) -> Array:
    inner = _inside(x, 1.0)
    value = beta_tails(_inside(a), _inside(b), jnp.log(inner) - jnp.log1p(-inner)).log_cdf
    mass_at_0, mass_at_1 = (a == 0) | (b == jnp.inf), (b == 0) | (a == jnp.inf)
    valid = (a >= 0) & (b >= 0) & (x >= 0) & (x <= 1) & ~(mass_at_0 & mass_at_1)
    power_law = jnp.where((b == 1) & (a == _inside(a)), _inside(a) * jnp.log(jnp.where(x == 1, x, 1.0)), 0.0)
    return _with_limits(value, (x == 0) | (mass_at_1 & (x < 1)), (x == 1) | (mass_at_0 & (x > 0)), valid, power_law)


@_on_any_numbers
def _log1mexp(x: Array) -> Array:
    return _with_limits(_elementary.log1mexp(-_inside(-x)), x == 0, x == -jnp.inf, x <= 0, 0.0)


def log_ndtr(x: Numbers) -> Array:
    """The log of the standard normal distribution function.

    Args:
        x: Any real numbers.

    Returns:
        log Φ(x), accurate in both tails.
    """
    return _log_ndtr(x)


def log_gammainc(a: Numbers, x: Numbers) -> Array:
    """The log of the regularised lower incomplete gamma function, which is the gamma distribution function.

    Args:
        a: The shape, which is 0 or more.
        x: The upper limit of the integral, which is 0 or more.

    Returns:
        log P(a, x), with the arguments broadcast together, or NaN outside the domain.
    """
    return _log_gammainc(a, x)


def log_gammaincc(a: Numbers, x: Numbers) -> Array:
    """The log of the regularised upper incomplete gamma function, which is the gamma survival function.

    Args:
        a: The shape, which is 0 or more.
        x: The lower limit of the integral, which is 0 or more.

    Returns:
        log Q(a, x) = log(1 − P(a, x)), with the arguments broadcast together, or NaN outside the domain.
    """
    return _log_gammaincc(a, x)


def log_betainc(a: Numbers, b: Numbers, x: Numbers) -> Array:
    """The log of the regularised incomplete beta function, which is the beta distribution function.

    For the other tail, use `log_betainc(b, a, 1 - x)`.

    Args:
        a: The first shape, which is 0 or more.
        b: The second shape, which is 0 or more.
        x: The upper limit of the integral, from 0 to 1.

    Returns:
        log I(x; a, b), with the arguments broadcast together, or NaN outside the domain.
    """
    return _log_betainc(a, b, x)


def log1mexp(x: Numbers) -> Array:
    """The log of the complement of a probability, from the log of that probability.

    Args:
        x: Numbers that are 0 or less.

    Returns:
        log(1 − exp(x)), accurate near 0 and far below it, or NaN for a positive x.
    """
    return _log1mexp(x)
