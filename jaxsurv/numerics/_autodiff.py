"""Small tools that keep derivatives and batches cheap."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy.typing as npt
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxsurv._types import PyTree

from ._settings import standard_promotion

Tree = TypeVar("Tree")


def once(tree: Tree) -> Tree:
    """`tree`, kept in memory. XLA would otherwise repeat the arithmetic behind it in everything that uses it."""
    return jax.lax.optimization_barrier(tree)


def _with_partials(function: Callable[..., PyTree], moving: tuple[int, ...]) -> Callable[..., PyTree]:
    def value_and_partials(*args: Array) -> PyTree:
        def moved(step: Array) -> PyTree:
            return function(*(x + step[moving.index(i)] if i in moving else x for i, x in enumerate(args)))

        origin = jnp.zeros(len(moving), args[0].dtype)

        def along(direction: Array) -> tuple[PyTree, PyTree]:
            return jax.jvp(moved, (origin,), (direction,))

        value, stacked = once(jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving), dtype=origin.dtype)))
        return value, [jax.tree.map(lambda d, k=k: d[k], stacked) for k in range(len(moving))]

    return value_and_partials


def elementwise(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Differentiate an elementwise function through its partial derivatives, to any order.

    The partials are taken in forward mode whatever the caller's mode. Reverse mode then stores no
    quadrature nodes, a NaN in an untaken branch cannot reach a gradient, and the cost does not
    grow with the number of parameters behind the arguments.
    """
    wrapped = jax.custom_jvp(jax.jit(lambda *args: once(function(*once(args)))))

    @cache
    def next_order(moving: tuple[int, ...]) -> Callable[..., PyTree]:
        return elementwise(_with_partials(function, moving))

    @standard_promotion()
    def rule(args: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]) -> tuple[PyTree, PyTree]:
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        value, partials = next_order(moving)(*args)
        chained = jax.tree.map(lambda *ds: sum(d * tangents[i] for d, i in zip(ds, moving, strict=True)), *partials)
        return value, chained

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def frozen(compute: Callable[[], Tree]) -> Tree:
    """`compute()` as a constant. Unlike `stop_gradient` alone, this spares autodiff from tracing it."""
    converted, captured = jax.closure_convert(compute)
    # A root finder gives even constants a tangent of 0, which an infinite derivative inside would turn into NaN.
    return jax.lax.stop_gradient(converted(*jax.lax.stop_gradient(captured)))


@jax.custom_jvp
def derivatives_of(x: Array) -> Array:
    """Zeros with the derivatives of `x`. A program that takes none does not compute `x`."""
    return jnp.zeros_like(x)


derivatives_of.defjvps(lambda dx, *_: dx)


def with_partials(function: Callable[[Array], Tree], x: Array) -> tuple[Tree, Tree]:
    """The value, and its derivatives in each element of x on a new first axis."""
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(jnp.eye(len(x), dtype=x.dtype))


def derivative(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@custom_vmap
def batch_max(x: Array) -> Array:
    """`x` itself; under `vmap`, its maximum over the batch.

    A branch on the result stays a branch, where a batched predicate would run both sides.
    """
    return x


@batch_max.def_vmap
def _batch_max_rule(axis_size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, axis=0) if batched[0] else x), False


def along_first_axis(values: npt.ArrayLike, like: Array) -> Array:
    """Put `values` on new leading axes, so that parameters still broadcast against the trailing ones."""
    array = jnp.asarray(values, like.dtype)
    return array.reshape(array.shape + (1,) * like.ndim)


def only_if(needed: Array, compute: Callable[[], Array], like: Array) -> Array:
    """`compute()` if any element needs it, else zeros shaped `like`. The work is skipped under `vmap` too."""
    wanted = batch_max(jnp.any(needed).astype(jnp.int32)) > 0
    computed = lambda: jnp.broadcast_to(compute(), like.shape).astype(like.dtype)
    return jax.lax.cond(wanted, computed, lambda: jnp.zeros_like(like))


def pick(values: Array, index: Array) -> Array:
    """`values[..., index]` elementwise: the leading axes of `values` broadcast against `index`."""
    if values.ndim == 1:
        return values[index]
    shape = jnp.broadcast_shapes(values.shape[:-1], index.shape)
    values = values.reshape((1,) * (len(shape) + 1 - values.ndim) + values.shape)
    return jnp.take_along_axis(values, jnp.broadcast_to(index, shape)[..., None], axis=-1)[..., 0]
