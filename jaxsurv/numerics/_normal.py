"""The upper tail of the standard normal law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from ._autodiff import along_first_axis, once
from ._elementary import HALF_LOG_2PI, expm1, polynomial


class NormalTail(NamedTuple):
    log_survival: Array
    log_hazard: Array
    hazard: Array
    excess: Array  # hazard − z, the mean residual life


# (z + 4)·(hazard − z) for z ≥ 0, in powers of (z − 4)/(z + 4): mpmath's Chebyshev fit of degree 27, good to 1e-16.
_EXCESS = (
    1.8048571559157687, -1.1822045015192797, 0.40195670380623516, 0.06751792792283014,
    -0.13822449147914684, 0.0337036676512472, 0.0316565274896319, -0.020800454273858873,
    -0.004488589888986743, 0.00796141079607631, -0.00037358598026898405, -0.0024857901680142395,
    0.0005948560376954562, 0.0006654877420034621, -0.0002892919343453747, -0.0001503099414745899,
    0.00010488780723204895, 2.5559015582861455e-05, -3.170894333965478e-05, -1.4060247434863265e-06,
    8.114491573713766e-06, -1.1708386948108753e-06, -1.6907513438144842e-06, 5.856091601311411e-07,
    2.5575598560518874e-07, -1.4360935380845031e-07, -2.0720960346813525e-08, 1.6032788795386732e-08,
)  # fmt: skip


def _upper_excess(z: Array) -> Array:
    inverse = 1 / (z + 4)
    return inverse * polynomial(_EXCESS, 1 - 8 * inverse)


@jax.custom_jvp
def normal_tail(z: Array) -> NormalTail:
    """Log-survival and hazard at z. They are each other's derivatives, so every order is accurate."""
    upper, log_density = z >= 0, -z * z / 2 - HALF_LOG_2PI
    excess = once(_upper_excess(jnp.abs(z)))
    upper_hazard, density = jnp.abs(z) + excess, jnp.exp(log_density)
    smaller = density / upper_hazard
    hazard = jnp.where(upper, upper_hazard, density / (1 - smaller))
    # One logarithm serves both sides, and is quicker than log1p.
    logarithm = jnp.log(jnp.where(upper, upper_hazard, 1 - smaller))
    lower = jnp.where(z < -2.2, -smaller * polynomial(tuple(1 / n for n in range(1, 10)), smaller), logarithm)
    tail = NormalTail(
        log_survival=jnp.where(upper, log_density - logarithm, lower),
        log_hazard=jnp.where(upper, logarithm, log_density - lower),
        hazard=hazard,
        excess=jnp.where(upper, excess, hazard - z),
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
    # XLA would push a constant or a broadcast through the polynomials term by term, then report that it is stuck.
    log_survival = once(log_survival)
    deep = log_survival < -80
    upper = -ndtri(jnp.exp(log_survival))
    z = jnp.sqrt(-2 * log_survival)
    for _ in range(4):
        hazard = z + _upper_excess(z)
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
