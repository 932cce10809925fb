"""Steps that NumPy and JAX spell differently, for code that runs on both. They act along the last axis."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import EitherArray


def module_of(*arrays: EitherArray) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def pick(values: EitherArray, index: EitherArray) -> EitherArray:
    """The positions must be in range."""
    return module_of(values, index).take(values, index, axis=-1, mode="clip")


def replaced(values: EitherArray, index: EitherArray, new: EitherArray) -> EitherArray:
    """On the host, `values` itself is changed."""
    if isinstance(values, jax.Array):
        return values.at[..., index].set(new)
    values[..., index] = new
    return values


def added(values: EitherArray, index: EitherArray, change: EitherArray) -> EitherArray:
    """At distinct positions. On the host, `values` itself is changed."""
    return replaced(values, index, pick(values, index) + change) if len(index) else values


def sums_by(values: EitherArray, codes: EitherArray, count: int) -> EitherArray:
    if module_of(values, codes) is jnp:
        return jnp.zeros((*values.shape[:-1], count), values.dtype).at[..., codes].add(values)
    if values.ndim == 1:
        return np.bincount(codes, values, count).astype(float, copy=False)
    sums = np.empty((*values.shape[:-1], count))
    for index in np.ndindex(values.shape[:-1]):
        sums[index] = np.bincount(codes, values[index], count)
    return sums


def totals_before(values: EitherArray) -> EitherArray:
    """The sums of the first 0, 1, 2, ... values."""
    if isinstance(values, jax.Array):
        return jnp.cumulative_sum(values, axis=-1, include_initial=True)
    totals = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    totals[..., 0] = 0
    np.cumsum(values, axis=-1, out=totals[..., 1:])
    return totals


def totals_onward(values: EitherArray) -> EitherArray:
    """The sum of each value and all after it. On the host, `values` itself is changed."""
    if isinstance(values, jax.Array):
        return jax.lax.cumsum(values, values.ndim - 1, reverse=True)
    np.cumsum(values[..., ::-1], axis=-1, out=values[..., ::-1])
    return values


def members_of(codes: np.ndarray) -> list[np.ndarray]:
    """On the host: the positions of each code that occurs, in order of code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


def ratio_or_zero(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """On the host: 0 wherever the divisor is not positive, as where nobody is at risk."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)
