"""Maximum likelihood for any pytree of parameters."""

import dataclasses
from collections.abc import Callable
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv._types import PyTree, Untyped
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import IDENTITY, Link
from jaxsurv.distributions._pytree import as_real, common_dtype
from jaxsurv.numerics._autodiff import with_partials
from jaxsurv.numerics._elementary import finfo

from ._newton import Evaluation, Settings, Status, covariance, maximise_traced, newton_step
from ._optax import descend

_SMALL_HESSIAN = 32  # parameters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `mle`: a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        params: The estimates, shaped like `init`, on the natural scale.
        std_errors: Their standard errors, in the same shape; None if no covariance was asked for.
        covariance: That of the natural parameters, in the order of `jax.flatten_util.ravel_pytree(init)`; or None.
        log_likelihood: The maximum.
        converged: Whether it is a proper maximum; with an optimiser, whether a further step would gain little.
        steps: The number of evaluations of the likelihood, or of optimiser updates.
    """

    params: PyTree
    std_errors: PyTree
    covariance: Array | None
    log_likelihood: Array
    converged: Array
    steps: Array


def _links_of(init: PyTree) -> list[Link]:
    """One for each leaf."""

    def is_distribution(node: object) -> bool:
        return isinstance(node, Distribution)

    label = lambda node: node._mapped(lambda _, parameter: parameter.link) if is_distribution(node) else IDENTITY
    return jax.tree.leaves(jax.tree.map(label, init, is_leaf=is_distribution))


def _newton(total: Callable[[Array], Array], start: Array, gauge: np.ndarray, steps: int) -> tuple[Array, Array, Array]:
    settings = Settings(1e-10 if start.dtype == jnp.float64 else 1e-3, steps)

    def solve(_: object, start: Array) -> tuple[Array, Array]:
        state = maximise_traced(lambda x: _evaluation(total, x), start, gauge, settings)
        return state.x, jnp.stack([state.status, state.steps]).astype(start.dtype)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

    x, (status, taken) = lax.custom_root(jax.grad(total), start, solve, solve_linear, has_aux=True)
    return x, status == Status.CONVERGED, taken.astype(jnp.int32)


def _evaluation(total: Callable[[Array], Array], x: Array) -> Evaluation:
    (value, gradient), (_, hessian) = with_partials(jax.value_and_grad(total), x)
    return Evaluation(value, gradient, -(hessian + hessian.T) / 2)


def _newton_gain(total: Callable[[Array], Array], x: Array, at_x: Evaluation) -> Array:
    """What a Newton step adds. In a narrow valley the gradient is small even far from the maximum."""
    value, gradient, information = lax.stop_gradient(at_x)
    direction = newton_step(jnp, gradient, information)[0]
    return jnp.nanmax(lax.map(lambda k: total(x + direction / 4.0**k), jnp.arange(6, dtype=x.dtype))) - value


def _warn_unless_converged(found: Estimate) -> None:
    if isinstance(found.converged, jax.core.Tracer) or found.converged:
        return
    if not np.isfinite(found.log_likelihood):
        return warn("The log-likelihood is not finite. Try other initial values.", ConvergenceWarning)
    message = "mle did not reach a proper maximum"
    if found.std_errors is not None:
        pairs = zip(jax.tree.leaves_with_path(found.std_errors), jax.tree.leaves(found.params), strict=True)
        vague = [jax.tree_util.keystr(path) or "params" for (path, se), x in pairs if not np.all(se < 10 * np.abs(x))]
        message += f": the likelihood does not determine {listed(vague)}" if vague else ""
    warn(f"{message}.", ConvergenceWarning)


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
    repeated calls under `jax.jit`. Under a transformation, failure shows in `converged` and does not warn.

    Args:
        log_likelihood: A function of the parameters and `args`. Whatever arrays it returns are summed.
        init: The starting values: any pytree of numbers, arrays and distributions.
        *args: The data, which are passed on to `log_likelihood`.
        optimizer: An optax optimiser, in place of Newton's method, for models too large for a Hessian. No derivative
            passes through its result.
        max_steps: The most steps to take: by default 200 Newton steps, or 1,000 updates.
        batch_size: The number of rows in a minibatch, drawn along the first axis of every array in `args`. Then
            `log_likelihood` must return one value a row.
        key: A JAX random key, for the order of minibatches.
        covariance: Whether to compute the covariance. By default it is computed unless there is an optimiser.

    Returns:
        An `Estimate`, with the parameters, their errors and whether the search converged.
    """
    if batch_size is not None and optimizer is None:
        raise ValueError("batch_size needs an optimizer, such as optax.adam(1e-2)")
    init = jax.tree.map(as_real, init)
    links, (leaves, tree) = _links_of(init), jax.tree.flatten(init)
    if not leaves:
        raise ValueError("init holds no parameters")
    dtype, wanted = common_dtype(leaves), optimizer is None if covariance is None else covariance
    flat_args, args_tree = jax.tree.flatten(args)
    moving = [isinstance(leaf, jax.Array | np.ndarray) for leaf in flat_args]

    def natural(linked: list[Array]) -> PyTree:
        return jax.tree.unflatten(tree, [link.invert(value) for link, value in zip(links, linked, strict=True)])

    def objective(linked: list[Array], arrays: list[Array]) -> Array:
        given = iter(arrays)
        flat = [next(given) if m else leaf for m, leaf in zip(moving, flat_args, strict=True)]
        rebuilt = jax.tree.unflatten(args_tree, flat)
        parts = jax.tree.leaves(log_likelihood(natural(linked), *rebuilt))
        return reduce(add, map(jnp.sum, parts)).astype(dtype)

    @jax.jit
    def run(leaves: list[Array], arrays: list[Array]) -> Estimate:
        linked = [
            link.apply(jnp.asarray(lax.stop_gradient(leaf), dtype)) for link, leaf in zip(links, leaves, strict=True)
        ]
        x, unravel = ravel_pytree(linked)
        total = jax.jit(lambda x: objective(unravel(x), arrays))
        if optimizer is None:
            unitless = np.repeat([not link.has_units for link in links], [leaf.size for leaf in linked])
            x, converged, steps = _newton(total, x, np.eye(len(x), dtype=dtype)[unitless], max_steps or 200)
        else:
            linked, converged, steps = descend(objective, linked, arrays, optimizer, max_steps or 1000, batch_size, key)
            x = ravel_pytree(linked)[0]
        checked = optimizer is not None and (wanted or len(x) <= _SMALL_HESSIAN)
        if not (wanted or checked):
            return Estimate(natural(unravel(x)), None, None, total(x), converged, steps)
        at_x = _evaluation(total, x)
        if checked:
            converged &= _newton_gain(total, x, at_x) < 0.125 + 8 * finfo(dtype).eps * jnp.abs(at_x.value)
        errors = matrix = None
        if wanted:
            matrix = _natural_covariance(lambda x: natural(unravel(x)), x, at_x.information)
            errors = jax.tree.unflatten(tree, unravel(jnp.sqrt(jnp.diag(matrix))))
        return Estimate(natural(unravel(x)), errors, matrix, at_x.value, converged, steps)

    found = run(leaves, [leaf for leaf, m in zip(flat_args, moving, strict=True) if m])
    _warn_unless_converged(found)
    return found


def _natural_covariance(natural: Callable[[Array], PyTree], x: Array, information: Array) -> Array:
    slope = ravel_pytree(jax.jvp(natural, (x,), (jnp.ones_like(x),))[1])[0]
    return covariance(jnp, information) * slope[:, None] * slope
