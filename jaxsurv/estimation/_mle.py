"""Maximum likelihood for any pytree of parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import IDENTITY, Link
from jaxsurv.distributions._pytree import as_real, common_dtype

from ._kernel import with_partials
from ._newton import Evaluation, Settings, Status, covariance, maximise_traced, newton_step
from ._optax import descend

_SMALL_HESSIAN = 32  # parameters


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimate:
    """The result of `mle`: a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        params: the estimates, shaped like `init`, on the natural scale.
        std_errors: likewise; None if no covariance was asked for.
        covariance: of the natural parameters, in the order of `jax.flatten_util.ravel_pytree(init)`; or None.
        log_likelihood: the maximum.
        converged: whether it is a proper maximum; with an optimiser, whether a further step would gain little.
        steps: evaluations of the likelihood, or optimiser updates.
    """

    params: Any
    std_errors: Any
    covariance: Any
    log_likelihood: Array
    converged: Array
    steps: Array


def _links_of(init: Any) -> list[Link]:
    """One for each leaf."""
    is_distribution = lambda node: isinstance(node, Distribution)
    label = lambda node: node._mapped(lambda _, parameter: parameter.link) if is_distribution(node) else IDENTITY
    return jax.tree.leaves(jax.tree.map(label, init, is_leaf=is_distribution))


def _newton(total: Callable[[Array], Array], start: Array, gauge: np.ndarray, steps: int) -> tuple[Array, Array, Array]:
    settings = Settings(1e-10 if start.dtype == jnp.float64 else 1e-3, steps)

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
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
    log_likelihood: Callable[..., Any],
    init: Any,
    *args: Any,
    optimizer: Any = None,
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
        optimizer: an optax optimiser, in place of Newton's method, for models too large for a Hessian.
            No derivative passes through its result.
        max_steps: by default 200 Newton steps, or 1,000 updates.
        batch_size: rows in a minibatch, drawn along the first axis of every array in `args`.
            Then `log_likelihood` must return one value a row.
        key: for the order of minibatches.
        covariance: whether to compute it; by default, unless there is an optimiser.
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

    def natural(linked: list[Array]) -> Any:
        return jax.tree.unflatten(tree, [link.invert(value) for link, value in zip(links, linked, strict=True)])

    def objective(linked: list[Array], arrays: list[Any]) -> Array:
        given = iter(arrays)
        flat = [next(given) if m else leaf for m, leaf in zip(moving, flat_args, strict=True)]
        rebuilt = jax.tree.unflatten(args_tree, flat)
        return sum(jnp.sum(part) for part in jax.tree.leaves(log_likelihood(natural(linked), *rebuilt))).astype(dtype)  # type: ignore[union-attr]

    @jax.jit
    def run(leaves: list[Any], arrays: list[Any]) -> Estimate:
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
            converged &= _newton_gain(total, x, at_x) < 0.125 + 8 * jnp.finfo(dtype).eps * jnp.abs(at_x.value)
        errors = matrix = None
        if wanted:
            matrix = _natural_covariance(lambda x: natural(unravel(x)), x, at_x.information)
            errors = jax.tree.unflatten(tree, unravel(jnp.sqrt(jnp.diag(matrix))))
        return Estimate(natural(unravel(x)), errors, matrix, at_x.value, converged, steps)

    found = run(leaves, [leaf for leaf, m in zip(flat_args, moving, strict=True) if m])
    _warn_unless_converged(found)
    return found


def _natural_covariance(natural: Callable[[Array], Any], x: Array, information: Array) -> Array:
    slope = ravel_pytree(jax.jvp(natural, (x,), (jnp.ones_like(x),))[1])[0]
    return covariance(jnp, information) * slope[:, None] * slope
