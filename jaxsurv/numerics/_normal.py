"""The upper tail of the standard normal law."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ._autodiff import along_first_axis, once
from ._elementary import HALF_LOG_2PI, expm1, is_double, polynomial


class NormalTail(NamedTuple):
    log_survival: Array
    log_hazard: Array
    hazard: Array
    excess: Array  # hazard − z, the mean residual life


def _asymptotic_excess(z: Array) -> Array:
    # Mills' ratio is (1 − u·series)/z with u = 1/z².
    terms = 18 if is_double(z) else 11
    u = 1 / (z * z)
    series = polynomial(tuple(float((-1) ** n * math.prod(range(1, 2 * n + 2, 2))) for n in range(terms)), u)
    return series / (z * (1 - u * series))


@jax.custom_jvp
def normal_tail(z: Array) -> NormalTail:
    """Log-survival and hazard at z. They are each other's derivatives, so every order is accurate."""
    far = z > (12 if is_double(z) else 6)
    smaller = lax.erfc(jnp.abs(z) / math.sqrt(2)) / 2
    survival = jnp.where(z < 0, 1 - smaller, smaller)
    log_density = -z * z / 2 - HALF_LOG_2PI
    far_excess = _asymptotic_excess(z)
    hazard = jnp.where(far, z + far_excess, jnp.exp(log_density) / survival)
    # One logarithm serves all three regions: it is the slowest operation here.
    logarithm = jnp.log(jnp.where(far, hazard, survival))
    log1p = -smaller * polynomial(tuple(1 / n for n in range(1, 10)), smaller)
    near_log_survival = jnp.where(z < -2.2, log1p, logarithm)
    tail = NormalTail(
        log_survival=jnp.where(far, log_density - logarithm, near_log_survival),
        log_hazard=jnp.where(far, logarithm, log_density - near_log_survival),
        hazard=hazard,
        excess=jnp.where(far, far_excess, hazard - z),
    )
    return once(tail)


@normal_tail.defjvp
def _normal_tail_jvp(z: tuple[Array], dz: tuple[Array]) -> tuple[NormalTail, NormalTail]:
    tail = normal_tail(z[0])
    slope = tail.hazard * tail.excess
    return tail, NormalTail(*(partial * dz[0] for partial in (-tail.hazard, tail.excess, slope, slope - 1)))


@jax.custom_jvp
def normal_deviate(log_survival: Array) -> Array:
    """The z with the given log-survival, also where the survival itself underflows."""
    deep = log_survival < -80
    upper = -ndtri(jnp.exp(log_survival))
    z = jnp.sqrt(-2 * log_survival)
    for _ in range(4):
        hazard = z + _asymptotic_excess(z)
        z += (-z * z / 2 - HALF_LOG_2PI - jnp.log(hazard) - log_survival) / hazard
    return jnp.where(deep, z, jnp.where(log_survival > -0.5, ndtri(-expm1(log_survival)), upper))


normal_deviate.defjvps(lambda d_log_survival, z, _: -d_log_survival / normal_tail(z).hazard)


def normal_log_survival_between(z: Array, gap: Array) -> Array:
    """log S(z + gap) − log S(z), without cancellation where the gap is small or z is large."""
    z, gap = jnp.broadcast_arrays(z, gap)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    tails = normal_tail(z + gap * along_first_axis(np.r_[0, 1, (nodes + 1) / 2], z))
    short = -gap * jnp.tensordot(jnp.asarray(weights / 2, z.dtype), tails.hazard[2:], 1)
    upper = -gap * (z + gap / 2) - (tails.log_hazard[1] - tails.log_hazard[0])
    lower = tails.log_survival[1] - tails.log_survival[0]
    return jnp.where(gap * (1 + jnp.abs(z)) < 0.1, short, jnp.where(z > 0, upper, lower))
