"""Drives an optax optimiser, for likelihoods with too many parameters for Newton's method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsurv._types import Untyped
from jaxsurv.numerics._elementary import finfo

# The parameters, the optimiser's state, the order of rows, the step, the last loss, and steps without change.
_Carry = tuple[list[Array], Untyped, Array, Array, Array, Array]


def _row_count(arrays: list[Array]) -> int:
    counts = {len(array) for array in arrays if array.ndim}
    if len(counts) != 1:
        raise ValueError(f"with batch_size, every array in args needs the same number of rows; got {sorted(counts)}")
    return counts.pop()


def _is_stationary(total: Callable[[list[Array]], Array], params: list[Array]) -> Array:
    """Whether a step up the gradient could gain less than 0.05, or than the rounding of the log-likelihood."""
    (value, gradient), turn = jax.linearize(jax.value_and_grad(total), params)

    def dot(a: list[Array], b: list[Array]) -> Array | int:
        return sum(jnp.vdot(x, y) for x, y in zip(a, b, strict=True))

    slope, curvature = dot(gradient, gradient), -dot(gradient, turn(gradient)[1])
    allowed = 0.05 + 8 * finfo(value.dtype).eps * jnp.abs(value)
    return jnp.isfinite(value) & (slope * (slope / 2) <= allowed * jnp.abs(curvature))


def descend(
    objective: Callable[[list[Array], list[Array]], Array],
    params: list[Array],
    arrays: list[Array],
    optimizer: Untyped,
    max_steps: int,
    batch_size: int | None,
    key: Array | None,
) -> tuple[list[Array], Array, Array]:
    """The parameters, whether they are stationary on all rows, and the number of updates."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    params, arrays = lax.stop_gradient((params, arrays))
    dtype = params[0].dtype
    rows = _row_count(arrays) if batch_size else max((len(array) for array in arrays if array.ndim), default=1)
    size = min(batch_size or rows, rows)
    steps_an_epoch, key = rows // size, jax.random.key(0) if key is None else key

    def update(carry: _Carry) -> _Carry:
        params, state, order, step, last, quiet = carry
        batch = arrays
        if size < rows:
            shuffle = lambda: jax.random.permutation(jax.random.fold_in(key, step), order)
            order = lax.cond(step % steps_an_epoch == 0, shuffle, lambda: order)
            index = lax.dynamic_slice_in_dim(order, step % steps_an_epoch * size, size)
            batch = [array[index] if array.ndim else array for array in arrays]
        # A mean, so that one learning rate suits any number of rows.
        loss = lambda params: -objective(params, batch) / size
        value, gradient = jax.value_and_grad(loss)(params)
        change, new_state = optimizer.update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
        moved = optax.apply_updates(params, change)
        usable = jnp.isfinite(value + sum(jnp.sum(leaf) for leaf in moved))
        params, state = jax.tree.map(
            lambda a, b: jnp.where(usable, a, b).astype(b.dtype), (moved, new_state), (params, state)
        )
        still = ~(jnp.abs(value - last) > 2 * finfo(dtype).eps * jnp.abs(value))
        return params, state, order, step + 1, value, jnp.where(still, quiet + 1, 0)

    order = jnp.arange(rows if size < rows else 0)
    state = jax.tree.map(jnp.asarray, optimizer.init(params))
    first = (params, state, order, jnp.int32(0), jnp.asarray(jnp.inf, dtype), jnp.int32(0))
    params, _, _, steps, _, _ = lax.while_loop(lambda carry: (carry[3] < max_steps) & (carry[5] < 20), update, first)
    return params, _is_stationary(lambda params: objective(params, arrays), params), steps
