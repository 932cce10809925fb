"""Extends formulas that hold strictly inside the support to t = 0, t < 0, t = ∞, p = 0 and p = 1.

Each guard takes the formula, the distribution and the arguments. A formula never sees an argument whose value
or derivative would be NaN, because a NaN in an untaken branch still reaches a reverse-mode gradient.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import EitherArray
from jaxsurv.numerics._autodiff import along_first_axis, only_if
from jaxsurv.numerics._elementary import is_double, log1mexp

if TYPE_CHECKING:
    from ._base import Distribution

Formula = Callable[..., Array]


def _far_times(t: EitherArray) -> np.ndarray:
    return np.array([1e100, 1e70, 1e40] if is_double(t) else [1e15, 1e12, 1e9])


def almost_zero(t: EitherArray) -> float:
    """A time that stands for 0 in any formula with a finite limit there."""
    return float(1 / _far_times(t)[0])


def _with_limits(formula: Formula, d: Distribution, t: Array, at_origin: bool) -> Array:
    """The formula, with its limit at ∞ and perhaps at the origin: infinite if three probes don't settle."""
    far = along_first_axis(_far_times(t), t)
    probes = jnp.where(t == jnp.inf, far, 1 / far if d._origin == 0 else -far)
    edge = (t == jnp.inf) | ((t == d._origin) & at_origin)

    def infinite_limit() -> Array:
        last, middle, first = formula(lax.stop_gradient(d), probes)
        change = last - middle
        moving = (jnp.abs(change) > (1e-9 if is_double(t) else 1e-3)) & (jnp.abs(change) > jnp.abs(middle - first) / 2)
        return jnp.where(jnp.isinf(last), last, jnp.where(moving, change * jnp.inf, 0.0))

    limit = jnp.where(edge, only_if(edge, infinite_limit, t), 0.0)
    safe = jnp.where(edge & (limit == 0), probes[0], jnp.where(edge | (t <= d._origin), 1.0, t))
    return jnp.where(limit == 0, formula(d, safe), limit)


def _log_hazard(formula: Formula, d: Distribution, t: Array) -> Array:
    return jnp.where(t < d._origin, -jnp.inf, _with_limits(formula, d, t, True))


def _log_survival(formula: Formula, d: Distribution, t: Array) -> Array:
    if d._always_fails:
        return _inside(formula, d, t, 0.0, -jnp.inf)
    return jnp.where(t <= d._origin, 0.0, _with_limits(formula, d, t, False))


def _inside(formula: Formula, d: Distribution, t: Array, before: Array | float, at_infinity: Array | float) -> Array:
    early, late = t <= d._origin, t == jnp.inf
    return jnp.where(early, before, jnp.where(late, at_infinity, formula(d, jnp.where(early | late, 1.0, t))))


def _log_cdf(formula: Formula, d: Distribution, t: Array) -> Array:
    if d._always_fails:
        return _inside(formula, d, t, -jnp.inf, 0.0)
    late = t == jnp.inf
    ever = only_if(late, lambda: log1mexp(jnp.where(late, d.log_survival(jnp.where(late, t, 1.0)), -1.0)), t)
    return _inside(formula, d, t, -jnp.inf, ever)


def _log_prob(formula: Formula, d: Distribution, t: Array) -> Array:
    late = t == jnp.inf
    return jnp.where(late, -jnp.inf, _log_hazard(formula, d, jnp.where(late, 1.0, t)))


def _quantile(formula: Formula, d: Distribution, p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    ends = jnp.where(p == 0, d._origin, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, formula(d, jnp.where(inside, p, 0.5)), ends)


def _mean_residual_life(formula: Formula, d: Distribution, t: Array) -> Array:
    late = t == jnp.inf
    mean = only_if((t <= d._origin) | late, d.mean, t)
    limit = only_if(late, lambda: jnp.exp(-d.log_hazard(jnp.where(late, t, 1.0))), t)
    return _inside(formula, d, t, mean - t, jnp.where(mean == jnp.inf, jnp.inf, limit))


def _restricted_mean(formula: Formula, d: Distribution, t: Array) -> Array:
    return _inside(formula, d, t, t, only_if(t == jnp.inf, d.mean, t))


def _unguarded(formula: Formula, d: Distribution, *args: Array) -> Array:
    return formula(d, *args)


def is_clear_of_edges(name: str, d: Distribution, *args: object) -> bool:
    """Whether the arguments are known not to need the guard, which can take longer to compile than the formula."""
    if GUARDS[name] is _unguarded or not isinstance(args[0], int | float | np.ndarray | np.generic):
        return False
    # The margins hold if the values are then rounded to float32.
    low, high = (1e-30, 1 - 1e-7) if name == "quantile" else (max(d._origin + 1e-30, -1e30), 1e30)
    return bool(np.all(np.greater(args[0], low) & np.less(args[0], high)))


GUARDS: dict[str, Formula] = {
    "log_hazard": _log_hazard,
    "log_survival": _log_survival,
    "log_cdf": _log_cdf,
    "log_prob": _log_prob,
    "quantile": _quantile,
    "mean_residual_life": _mean_residual_life,
    "restricted_mean": _restricted_mean,
    "mean": _unguarded,
    "variance": _unguarded,
    "moment": _unguarded,
}
