"""Lets the formulas of a user's family with vector parameters be written for one distribution and one time.

`theta[0]`, `basis @ theta` and `jnp.sum(weights * ...)` would each be wrong, and often silently, if `theta` had a batch
axis or `t` were an array. Mapped over those axes, they are as right as `theta[..., 0]`.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import PyTree

from ._definitions import DEFINING

if TYPE_CHECKING:
    from ._pytree import ParameterTree

_SUMMARIES = ("quantile", "mean", "variance", "moment", "mean_residual_life", "restricted_mean")
FORMULAS = (*DEFINING, *_SUMMARIES, "hazard_jumps")


def one_by_one(formula: Callable[..., PyTree]) -> Callable[..., PyTree]:
    signature = inspect.signature(formula)

    @functools.wraps(formula)
    def method(*given: object, **named: object) -> PyTree:
        d, *args = signature.bind(*given, **named).args
        return _mapped_over_batch(formula, d, args) if args or d._batch_shape() else formula(d)

    return method


def _mapped_over_batch(formula: Callable[..., PyTree], d: ParameterTree, args: list[jax.Array]) -> PyTree:
    def for_one(*values: jax.Array) -> PyTree:
        remaining = iter(values)
        member = d._mapped(lambda *_: next(remaining))
        # Methods that the formula is to see as they were written must belong to the member too.
        vars(member).update({name: functools.partial(d._written[name], member) for name in DEFINING if name in vars(d)})
        found = formula(member, *remaining)
        return list(found) if formula.__name__ == "hazard_jumps" else found

    parts = [(getattr(owner, p.name), p.is_vector) for owner, p in d._walk()] + [(arg, False) for arg in args]
    batches = [np.shape(value)[: np.ndim(value) - is_vector] for value, is_vector in parts]
    shape = np.broadcast_shapes(*batches)
    # A value is mapped only over the axes that it has, so that work on shared parameters is done once.
    values = [
        jnp.broadcast_to(jnp.asarray(value), shape[len(shape) - len(batch) :] + np.shape(value)[len(batch) :])
        for (value, _), batch in zip(parts, batches, strict=True)
    ]
    mapped: Callable[..., PyTree] = for_one
    for rank in range(len(shape)):
        mapped = jax.vmap(mapped, in_axes=[0 if len(batch) > rank else None for batch in batches])
    return mapped(*values)
