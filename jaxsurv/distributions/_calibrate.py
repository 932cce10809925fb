"""Solves one parameter for a survival target."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._forks import fork_safe
from jaxsurv.numerics._autodiff import along_first_axis
from jaxsurv.numerics._elementary import is_double
from jaxsurv.numerics._roots import increasing_root
from jaxsurv.numerics._settings import standard_promotion

from ._base import Distribution
from ._pytree import Numbers, as_real, common_dtype

D = TypeVar("D", bound=Distribution)


def _replaced(d: D, name: str, value: Array) -> D:
    return d._mapped(lambda owner, parameter: value if parameter.name == name else getattr(owner, parameter.name))


@fork_safe
@partial(jax.jit, static_argnums=1)
@standard_promotion()
def _solve(d: Distribution, name: str, t: Array, survival: Array) -> Array:
    dtype = common_dtype(d, t, survival)
    d, t, survival = jax.tree.map(lambda x: jnp.asarray(x, dtype), (d, t, survival))
    owner, parameter = next(found for found in d._walk() if found[1].name == name)
    start, t, target = jnp.broadcast_arrays(d._spread(owner._linked(name)), t, jnp.log(-jnp.log(survival)))

    def miss(linked: Array) -> Array:
        return jnp.log(-_replaced(d, name, parameter.link.invert(linked))._log_survival(t)) - target

    # Survival need not be monotone in a parameter: take the sign change nearest to its present value.
    steps = 2.0 ** np.arange(-60, 60, 0.5) if parameter.link.has_units else 2.0 ** np.arange(-6, 9.3, 0.25)
    offsets = along_first_axis(np.r_[-steps[::-1], 0, steps], start)
    grid = lax.stop_gradient(start) + offsets
    values = lax.stop_gradient(miss(grid))
    crosses = jnp.sign(values[:-1]) * jnp.sign(values[1:]) <= 0
    nearest = jnp.argmin(jnp.where(crosses, jnp.abs(offsets[:-1] + offsets[1:]), jnp.inf), axis=0)[None]
    low, high, before, after = (jnp.take_along_axis(x, nearest + k, 0)[0] for x in (grid, values) for k in (0, 1))
    sign = jnp.where(after > before, 1, -1).astype(dtype)
    root = increasing_root(lambda x: sign * miss(x), (low + high) / 2, low, high)
    solved = jnp.abs(lax.stop_gradient(miss(root))) < (1e-6 if is_double(root) else 1e-2)
    return jnp.where(solved, parameter.link.invert(root), jnp.nan)


def calibrate(distribution: D, parameter: str, *, t: Numbers, survival: Numbers) -> D:
    """Solve for one parameter, so that survival at a given time meets a target.

    Of several solutions, it takes the nearest to the present value.

    Args:
        distribution: The distribution, whose other parameters are kept.
        parameter: The name of a scalar parameter.
        t: The time at which the target applies.
        survival: The value that S(t) must have.

    Returns:
        A copy of `distribution` with that parameter changed.

    Raises:
        ValueError: There is no such parameter, or no solution. Under `jit`, no solution gives a NaN parameter instead.
    """
    names = [p.name for _, p in distribution._walk() if not p.is_vector]
    if names.count(parameter) != 1:
        raise ValueError(f"cannot solve for {parameter!r}; the scalar parameters are {names}")
    value = _solve(distribution, parameter, as_real(t), as_real(survival))
    if not isinstance(value, jax.core.Tracer) and np.any(np.isnan(value)):
        raise ValueError(f"no value of {parameter} gives {distribution} a survival of {survival!s} at time {t!s}")
    return _replaced(distribution, parameter, value)
