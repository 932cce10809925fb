"""Maximum likelihood for any pytree of parameters."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv._forks import require_jax_threads
from jaxsurv._types import PyTree, Untyped
from jaxsurv.distributions._pytree import common_dtype
from jaxsurv.likelihood._crossing import warn_if_square
from jaxsurv.numerics._autodiff import with_partials
from jaxsurv.numerics._elementary import finfo
from jaxsurv.numerics._settings import standard_promotion, with_present_promotion

from ._estimate import Estimate, Failure
from ._leaves import Leaves
from ._newton import Evaluation, Settings, Status, covariance, maximise_traced, newton_step
from ._optax import descend

_SMALL_HESSIAN = 32  # parameters
_NEWTON_FAILURES = {
    Status.NOT_FINITE: Failure.SLOPE_NOT_FINITE,
    Status.OUT_OF_STEPS: Failure.OUT_OF_STEPS,
    Status.DIVERGING: Failure.DIVERGING,
    Status.FLAT: Failure.FLAT,
    Status.STALLED: Failure.STALLED,
}


class _Found(NamedTuple):
    """An estimate as arrays alone, which can leave a compiled program. The lists have an item for each parameter."""

    values: list[Array]
    errors: list[Array] | None
    covariance: Array | None
    log_likelihood: Array
    status: Array
    steps: Array
    gradient: list[Array] | None


def _newton(total: Callable[[Array], Array], start: Array, gauge: np.ndarray, steps: int) -> tuple[Array, Array, Array]:
    settings = Settings(1e-10 if start.dtype == jnp.float64 else 1e-3, steps)

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        state = maximise_traced(lambda x: _evaluation(total, x), start, gauge, settings)
        return state.x, jnp.stack([state.status, state.steps]).astype(start.dtype)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

    x, (status, taken) = lax.custom_root(jax.grad(total), start, solve, solve_linear, has_aux=True)
    failure = jnp.select([status == own for own in _NEWTON_FAILURES], list(_NEWTON_FAILURES.values()), Failure.NONE)
    return x, failure.astype(jnp.int32), taken.astype(jnp.int32)


def _evaluation(total: Callable[[Array], Array], x: Array) -> Evaluation:
    (value, gradient), (_, hessian) = with_partials(jax.value_and_grad(total), x)
    return Evaluation(value, gradient, -(hessian + hessian.T) / 2)


def _newton_gain(total: Callable[[Array], Array], x: Array, at_x: Evaluation) -> Array:
    """What a Newton step adds. In a narrow valley the gradient is small even far from the maximum."""
    value, gradient, information = lax.stop_gradient(at_x)
    direction = newton_step(jnp, gradient, information)[0]
    return jnp.nanmax(lax.map(lambda k: total(x + direction / 4.0**k), jnp.arange(6, dtype=x.dtype))) - value


def _holding(frozen: Array, at_x: Evaluation) -> Evaluation:
    """As if the frozen elements were at a peak of their own, apart from the rest."""
    information = jnp.where(frozen[:, None] | frozen, jnp.eye(len(frozen), dtype=at_x.value.dtype), at_x.information)
    return Evaluation(at_x.value, jnp.where(frozen, 0, at_x.gradient), information)


def _linked_covariance(frozen: Array, information: Array) -> Array:
    return jnp.where(frozen[:, None] | frozen, 0, covariance(jnp, information))


def _natural_covariance(natural: Callable[[Array], list[Array]], x: Array, linked_covariance: Array) -> Array:
    """J·C·Jᵀ, by pushing the rows and then the columns through the links, so that J is never formed."""
    push = jax.vmap(jax.linearize(lambda x: ravel_pytree(natural(x))[0], x)[1], out_axes=1)
    return push(push(linked_covariance))


def _suspects(found: _Found, names: list[str]) -> str:
    """A sentence on the parameters to blame for a failure, where they can be told."""
    if found.status == Failure.SLOPE_NOT_FINITE and found.gradient is not None:
        blamed = [name for name, slope in zip(names, found.gradient, strict=True) if not np.isfinite(slope).all()]
        return f" The gradient is not finite in {listed(blamed)}." if blamed else ""
    if found.status in (Failure.DIVERGING, Failure.FLAT, Failure.OUT_OF_STEPS) and found.errors is not None:
        pairs = zip(names, map(np.asarray, found.errors), found.values, strict=True)
        blamed = [name for name, se, x in pairs if not np.all(se <= 10 * np.abs(x))]
        return f" Here the likelihood does not determine {listed(blamed)}." if blamed else ""
    return ""


def _check_options(optimizer: Untyped, max_steps: int | None, batch_size: int | None) -> None:
    if batch_size is not None and optimizer is None:
        raise ValueError("batch_size needs an optimizer, such as optax.adam(1e-2)")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(1e-2); got {optimizer!r:.60}")
    for name, count in (("max_steps", max_steps), ("batch_size", batch_size)):
        if isinstance(count, int) and count < 0:
            raise ValueError(f"{name} must be positive, got {count}")


def mle(
    log_likelihood: Callable[..., PyTree],
    init: PyTree,
    *args: PyTree,
    optimizer: Untyped = None,
    max_steps: int | None = None,
    batch_size: int | None = None,
    key: Array | None = None,
    covariance: bool | None = None,
) -> Estimate:
    """Maximise `sum(log_likelihood(params, *args))` over any pytree of parameters, starting from `init`.

    Distributions inside the pytree are fitted on their link scales. It works under `jit`, `vmap` and `grad`;
    derivatives of the optimum come from the implicit function theorem. Each call compiles afresh, so put
    repeated calls under `jax.jit`. Under a transformation, failure does not warn, but shows in `converged`,
    `status` and `reason`.

    Args:
        log_likelihood: A function of the parameters and `args`. Whatever arrays it returns are summed.
        init: The starting values: any pytree of numbers, arrays and distributions, such as an Equinox module.
            Functions, text and booleans in it stay fixed, and so do the integers in a module.
        *args: The data, which are passed on to `log_likelihood`.
        optimizer: An optax optimiser, in place of Newton's method, for models too large for a Hessian. No derivative
            passes through its result. It sees a tree shaped like `init`, so its labels and masks may freeze parameters.
        max_steps: The most steps to take: by default 200 Newton steps, or 1,000 updates.
        batch_size: The number of rows in a minibatch, drawn along the first axis of every array in `args`. Then
            `log_likelihood` must return one value a row.
        key: A JAX random key, for the order of minibatches.
        covariance: Whether to compute the covariance. By default it is computed unless there is an optimiser.

    Returns:
        An `Estimate`, with the parameters, their errors and whether the search converged.
    """
    _check_options(optimizer, max_steps, batch_size)
    require_jax_threads()
    leaves, users_function = Leaves(init), with_present_promotion(log_likelihood)
    if not leaves.values:
        raise ValueError("init holds no parameters")
    dtype, wanted = common_dtype(leaves.values), optimizer is None if covariance is None else covariance
    flat_args, args_tree = jax.tree.flatten(args)
    moving = [isinstance(leaf, jax.Array | np.ndarray) for leaf in flat_args]

    def terms(linked: list[Array], arrays: list[Array]) -> list[Array]:
        given = iter(arrays)
        flat = [next(given) if m else leaf for m, leaf in zip(moving, flat_args, strict=True)]
        params = leaves.whole(leaves.natural(linked))
        if not (parts := jax.tree.leaves(users_function(params, *jax.tree.unflatten(args_tree, flat)))):
            raise TypeError("the function given to mle returned nothing; it must return the log-likelihood")
        return parts

    traced_terms = jax.jit(terms)  # so that the user's function is traced, and warns, once for each shape

    def objective(linked: PyTree, arrays: list[Array]) -> Array:
        return reduce(add, map(jnp.sum, traced_terms(jax.tree.leaves(linked), arrays))).astype(dtype)

    @jax.jit
    def run(values: list[Array], arrays: list[Array]) -> _Found:
        linked = leaves.linked([jnp.asarray(lax.stop_gradient(value), dtype) for value in values])
        warn_if_square(traced_terms.trace(linked, arrays).jaxpr)
        x, unravel = ravel_pytree(linked)
        total, natural = lambda x: objective(unravel(x), arrays), lambda x: leaves.natural(unravel(x))
        if optimizer is None:
            unitless = np.repeat(leaves.is_unitless, [leaf.size for leaf in linked])
            x, status, steps = _newton(total, x, np.eye(len(x), dtype=dtype)[unitless], max_steps or 200)
            frozen = jnp.zeros(len(x), bool)
        else:
            start = leaves.bare(linked)
            end, held, status, steps = descend(objective, start, arrays, optimizer, max_steps or 1000, batch_size, key)
            x, frozen = ravel_pytree(end)[0], ravel_pytree(held)[0]
        checked = optimizer is not None and (wanted or len(x) <= _SMALL_HESSIAN)
        at_x = _holding(frozen, _evaluation(total, x)) if wanted or checked else None
        value = total(x) if at_x is None else at_x.value
        if at_x is not None and checked:
            near = _newton_gain(total, x, at_x) < 0.125 + 8 * finfo(dtype).eps * jnp.abs(value)
            status = jnp.where((status == Failure.NONE) & ~near, Failure.VALLEY, status)
        status = jnp.where(jnp.isfinite(value), status, Failure.VALUE_NOT_FINITE)
        estimates, errors, matrix = natural(x), None, None
        if optimizer is not None:
            # A trip through the link and back would change the last digits of a frozen parameter.
            ends = zip(jax.tree.leaves(held), lax.stop_gradient(values), estimates, strict=True)
            estimates = [jnp.where(still.all(), jnp.asarray(first, dtype), last) for still, first, last in ends]
        if at_x is not None and wanted:
            matrix = _natural_covariance(natural, x, _linked_covariance(frozen, at_x.information))
            errors = ravel_pytree(estimates)[1](jnp.sqrt(jnp.diag(matrix)))
        return _Found(estimates, errors, matrix, value, status, steps, None if at_x is None else unravel(at_x.gradient))

    with standard_promotion():
        found = run(leaves.values, [leaf for leaf, m in zip(flat_args, moving, strict=True) if m])
    estimate = Estimate(
        leaves.whole(found.values),
        None if found.errors is None else leaves.bare(found.errors),
        found.covariance,
        found.log_likelihood,
        found.status == Failure.NONE,
        found.steps,
        found.status,
    )
    if not isinstance(estimate.converged, jax.core.Tracer) and not estimate.converged:
        suspects = _suspects(lax.stop_gradient(found), leaves.names)
        warn(f"mle did not reach a proper maximum. {estimate.reason}{suspects}", ConvergenceWarning)
    return estimate
