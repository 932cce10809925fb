"""Drives an optax optimiser, for likelihoods with too many parameters for Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._types import PyTree, Untyped
from jaxsurv.numerics._elementary import finfo

from ._estimate import Failure

_PATIENCE = 20  # updates that leave the loss as it was


class _Search(NamedTuple):
    params: PyTree
    state: Untyped
    order: Array  # of the rows
    step: Array
    loss: Array
    quiet: Array  # steps since the loss changed
    last_update: Array  # the number of steps up to the latest that was not all zeros
    stride: Array  # the steps that this update took, which is more than 1 if gradients are accumulated
    pulled: PyTree  # for each element, whether it has ever had a gradient
    pushed: PyTree  # and whether it has ever had an update
    status: Array


def _row_count(arrays: list[Array]) -> int:
    counts = {len(array) for array in arrays if array.ndim}
    if len(counts) != 1:
        raise ValueError(f"with batch_size, every array in args needs the same number of rows; got {sorted(counts)}")
    return counts.pop()


def _any_nonzero(tree: PyTree) -> Array:
    return jnp.stack([jnp.any(leaf != 0) for leaf in jax.tree.leaves(tree)]).any()


def _frozen(search: _Search) -> PyTree:
    """The elements that the optimiser holds still against their gradient. One that moves nothing has merely failed."""
    moves = _any_nonzero(search.pushed)
    return jax.tree.map(lambda pulled, pushed: pulled & ~pushed & moves, search.pulled, search.pushed)


def _status(total: Callable[[PyTree], Array], params: PyTree, frozen: PyTree) -> Array:
    """No failure if a step up the gradient could gain less than 0.05, or than the rounding of the log-likelihood."""
    (value, gradient), turn = jax.linearize(jax.value_and_grad(total), params)

    def free(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda held, x: jnp.where(held, 0, x), frozen, tree)

    def dot(a: PyTree, b: PyTree) -> Array | int:
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, a, b)))

    gradient = free(gradient)
    slope, curvature = dot(gradient, gradient), -dot(gradient, free(turn(gradient)[1]))
    allowed = 0.05 + 8 * finfo(value.dtype).eps * jnp.abs(value)
    return jnp.select(
        [~jnp.isfinite(value), ~jnp.isfinite(slope), slope * (slope / 2) <= allowed * jnp.abs(curvature)],
        [Failure.VALUE_NOT_FINITE, Failure.SLOPE_NOT_FINITE, Failure.NONE],
        Failure.UNSETTLED,
    ).astype(jnp.int32)


def descend(
    objective: Callable[[PyTree, list[Array]], Array],
    params: PyTree,
    arrays: list[Array],
    optimizer: Untyped,
    max_steps: int,
    batch_size: int | None,
    key: Array | None,
) -> tuple[PyTree, PyTree, Array, Array]:
    """The parameters, which of their elements are frozen, the `Failure` on all rows, and the number of updates."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    params, arrays = lax.stop_gradient((params, arrays))
    dtype = jax.tree.leaves(params)[0].dtype
    rows = _row_count(arrays) if batch_size else max((len(array) for array in arrays if array.ndim), default=1)
    size = min(batch_size or rows, rows)
    steps_an_epoch, key = rows // size, jax.random.key(0) if key is None else key

    def update(search: _Search) -> _Search:
        params, order, step, batch = search.params, search.order, search.step, arrays
        if size < rows:
            shuffle = lambda: jax.random.permutation(jax.random.fold_in(key, step), search.order)
            order = lax.cond(step % steps_an_epoch == 0, shuffle, lambda: search.order)
            index = lax.dynamic_slice_in_dim(order, step % steps_an_epoch * size, size)
            batch = [array[index] if array.ndim else array for array in arrays]
        # A mean, so that one learning rate suits any number of rows.
        loss = lambda params: -objective(params, batch) / size
        value, gradient = jax.value_and_grad(loss)(params)
        change, state = optimizer.update(gradient, search.state, params, value=value, grad=gradient, value_fn=loss)
        moved = optax.apply_updates(params, change)
        usable = jnp.isfinite(value + sum(jnp.sum(leaf) for leaf in jax.tree.leaves(moved)))
        params, state = jax.tree.map(
            lambda a, b: jnp.where(usable, a, b).astype(b.dtype), (moved, state), (params, search.state)
        )
        still, updated = ~(jnp.abs(value - search.loss) > 2 * finfo(dtype).eps * jnp.abs(value)), _any_nonzero(change)
        ever = lambda before, now: jax.tree.map(lambda seen, x: seen | (x != 0), before, now)
        return search._replace(
            params=params,
            state=state,
            order=order,
            step=step + 1,
            loss=value,
            quiet=jnp.where(still, search.quiet + 1, 0),
            last_update=jnp.where(updated, step + 1, search.last_update),
            stride=jnp.where(updated, step + 1 - search.last_update, search.stride),
            pulled=ever(search.pulled, gradient),
            pushed=ever(search.pushed, change),
        )

    def is_moving(search: _Search) -> Array:
        # What is frozen now may be released by a schedule, so then every step is taken.
        is_waiting = (search.quiet < _PATIENCE * search.stride) | _any_nonzero(_frozen(search))
        return (search.step < max_steps) & is_waiting

    def until_quiet(search: _Search) -> _Search:
        search = lax.while_loop(is_moving, update, search._replace(quiet=zero))
        return search._replace(status=_status(lambda at: objective(at, arrays), search.params, _frozen(search)))

    zero, never = jnp.int32(0), jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, bool), params)
    first = _Search(
        params=params,
        state=jax.tree.map(jnp.asarray, optimizer.init(params)),
        order=jnp.arange(rows if size < rows else 0),
        step=zero,
        loss=jnp.asarray(jnp.inf, dtype),
        quiet=zero,
        last_update=zero,
        stride=jnp.int32(1),
        pulled=never,
        pushed=never,
        status=jnp.int32(Failure.UNSETTLED),
    )
    # A quiet spell away from the maximum is only a pause, as while a schedule warms up.
    last = lax.while_loop(lambda s: (s.step < max_steps) & (s.status == Failure.UNSETTLED), until_quiet, first)
    return last.params, _frozen(last), last.status, last.step
