"""The one safeguarded Newton solver.

`_advance` is a pure function of arrays with any leading batch axes. A host loop drives it with NumPy, so that
data can come from disk or from other machines; `maximise_traced` drives it under `jit` and `vmap`.

Convergence is free of scale. The decrement gᵀI⁻¹g is the squared distance to the maximum in standard errors. It
also vanishes when a coefficient runs to infinity, but then log det I keeps falling, so that must settle too.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import EitherArray


class Status:
    """Plain integers, which NumPy handles several times faster than an enumeration."""

    RUNNING = 0
    CONVERGED = 1
    DIVERGING = 2  # the likelihood rises towards a limit at infinity
    FLAT = 3  # the information is singular
    STALLED = 4  # no step improves the likelihood
    OUT_OF_STEPS = 5
    NOT_FINITE = 6  # at the start
    AT_BOUNDARY = 7  # the caller has seen that the maximum lies on a boundary


class Settings(NamedTuple):
    tolerance: float = 1e-10  # on the decrement, and on the relative change still to come in the information
    max_steps: int = 200
    rough: bool = False  # only a start is wanted: stop on the decrement alone
    errors: bool = True  # standard errors are wanted, so the information must meet the tolerance too


class Evaluation(NamedTuple):
    value: EitherArray
    gradient: EitherArray
    information: EitherArray


class State(NamedTuple):
    x: EitherArray
    value: EitherArray
    information: EitherArray
    direction: EitherArray  # the full Newton step from x
    decrement: EitherArray
    log_det: EitherArray
    fraction: EitherArray  # of the direction, to try next
    radius: EitherArray
    collapses: EitherArray  # successive steps on which log det I fell sharply
    status: EitherArray
    steps: EitherArray

    @property
    def trial(self) -> EitherArray:
        return self.x + self.fraction[..., None] * self.direction


def _flatness(dtype: np.dtype) -> float:
    return 1e-13 if dtype == np.float64 else 1e-6


def _equilibrated(xp: ModuleType, information: EitherArray) -> tuple[EitherArray, EitherArray]:
    diagonal = abs(information.diagonal(axis1=-2, axis2=-1))
    root = xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
    return information / root[..., :, None] / root[..., None, :], root


def newton_step(
    xp: ModuleType, gradient: EitherArray, information: EitherArray
) -> tuple[EitherArray, EitherArray, EitherArray]:
    """An ascent direction, log |det I|, and the least eigenvalue of I scaled to a unit diagonal, or a bound on it."""
    scaled, root = _equilibrated(xp, information)
    gradient, log_scale = gradient / root, 2 * xp.log(root).sum(-1)
    if xp is np:
        try:
            pivots = np.linalg.cholesky(scaled).diagonal(axis1=-2, axis2=-1) ** 2
            if pivots.min() > 1e-7:
                direction = np.linalg.solve(scaled, gradient[..., None])[..., 0]
                return direction / root, log_scale + np.log(pivots).sum(axis=-1), pivots.min(axis=-1)
        except np.linalg.LinAlgError:
            pass
    values, vectors = xp.linalg.eigh(scaled)
    curvature = xp.maximum(xp.abs(values), _flatness(values.dtype))
    along = xp.einsum("...ij,...i->...j", vectors, gradient)
    # Upward curvature is reflected. At a saddle there is no slope to follow, so the step is given a least length.
    least = xp.where(values < -1e3 * _flatness(values.dtype), 0.1 * xp.sqrt(curvature), 0)
    along = xp.where(xp.abs(along) < least, xp.where(along < 0, -least, least), along)
    direction = xp.einsum("...ij,...j->...i", vectors, along / curvature)
    return direction / root, log_scale + xp.sum(xp.log(curvature), axis=-1), values[..., 0]


def covariance(xp: ModuleType, information: EitherArray) -> EitherArray:
    """The inverse information: huge where the likelihood is flat, NaN where it curves upward."""
    finite = xp.all(xp.isfinite(information), axis=(-2, -1))[..., None, None]
    identity = xp.eye(information.shape[-1], dtype=information.dtype)
    scaled, root = _equilibrated(xp, xp.where(finite, information, identity))
    flatness = _flatness(information.dtype)
    least = xp.min(xp.linalg.eigvalsh(scaled if xp is np else jax.lax.stop_gradient(scaled)), axis=-1, initial=1)
    least = least[..., None, None]
    inverse = xp.linalg.inv(scaled + xp.where(least < flatness, flatness - least, 0) * identity)
    return xp.where(finite & (least > -1e3 * flatness), inverse / root[..., :, None] / root[..., None, :], np.nan)


def unsettled_direction(state: State) -> np.ndarray:
    """The direction to blame for a failure to converge."""
    if state.status != Status.FLAT:
        return state.direction
    scaled, root = _equilibrated(np, state.information)
    values, vectors = np.linalg.eigh(scaled)
    flat = vectors[:, values <= max(values[0], 0) + _flatness(values.dtype)]
    return flat @ np.random.default_rng(0).uniform(1, 2, flat.shape[1]) / root


def _first_state(xp: ModuleType, x: EitherArray) -> State:
    zero, count = xp.zeros(x.shape[:-1], x.dtype), xp.zeros(x.shape[:-1], np.int32)
    information = xp.full((*x.shape, x.shape[-1]), np.nan, x.dtype)
    return State(x, zero - np.inf, information, xp.zeros_like(x), zero, zero, zero, zero + 2, count, count, count)


def _advance(xp: ModuleType, state: State, found: Evaluation, gauge: np.ndarray, settings: Settings) -> State:
    """Take in the evaluation of `state.trial`. `gauge` maps a step to changes for which 1 is large."""
    double, first = state.x.dtype == np.float64, state.steps == 0
    finite = xp.isfinite(found.value + found.gradient.sum(-1) + found.information.sum((-2, -1)))
    expected = state.fraction * state.decrement
    rounding = 1e-9 + 1e-11 * xp.abs(found.value) if double else 1e-4 + 4e-6 * xp.abs(found.value)
    accepted = finite & (found.value - state.value >= 1e-4 * expected - rounding)

    identity = xp.eye(state.x.shape[-1], dtype=state.x.dtype)
    gradient = xp.where(accepted[..., None], found.gradient, 0)
    direction, log_det, least = newton_step(
        xp, gradient, xp.where(accepted[..., None, None], found.information, identity)
    )
    decrement = (gradient * direction).sum(-1)

    def size(step: EitherArray) -> EitherArray:
        return abs(step @ gauge.T).max(-1, initial=0)

    taken = state.fraction * size(state.direction)
    radius = xp.where(accepted & (taken > 0.99 * state.radius), 2 * state.radius, state.radius)
    radius = xp.where(accepted | first, radius, xp.minimum(xp.maximum(taken / 2, 0.5), radius))
    capped = xp.minimum(1, radius / xp.maximum(size(direction), 1e-30))
    parabola = expected / (2 * xp.maximum(expected - (found.value - state.value), 1e-30))
    shortened = state.fraction * xp.where(finite, xp.minimum(xp.maximum(parabola, 0.1), 0.5), 0.2)

    drift = xp.where(first, np.inf, log_det - state.log_det)
    drift_to_come = xp.abs(drift) * xp.sqrt(xp.abs(decrement) / xp.maximum(state.fraction * expected, 1e-30))
    collapses = xp.where(accepted, xp.where(drift < -0.2, state.collapses + 1, 0), state.collapses)
    flatness, tolerance = _flatness(state.x.dtype), settings.tolerance
    near = accepted & (decrement < tolerance) & (least > -1e3 * flatness)
    close_enough = (decrement < 1e-4 * tolerance) | (not settings.errors)
    settled = (drift_to_come < tolerance) | ((drift_to_come < 1e-3) & close_enough)
    settled = settled & (xp.abs(drift) < 0.2) if double else xp.abs(drift) < 1e-2
    faded = accepted & (decrement < max(tolerance, 1e-7)) & (least > -1e3 * flatness)

    status = xp.where(state.steps + 1 >= settings.max_steps, Status.OUT_OF_STEPS, Status.RUNNING)
    status = xp.where(~accepted & (shortened * state.decrement < (1e-15 if double else 1e-7)), Status.STALLED, status)
    status = xp.where(near & (settled | settings.rough), Status.CONVERGED, status)
    status = xp.where(faded & (least <= flatness), Status.FLAT, status)
    status = xp.where(faded & (collapses >= 4) & (decrement < (1e-6 if double else 1e-3)), Status.DIVERGING, status)
    status = xp.where(first & ~finite, Status.NOT_FINITE, status)

    x = xp.where(accepted[..., None], state.trial, state.x)
    # The last step is too small to change the information, so it is taken without another pass over the data.
    polish = (status == Status.CONVERGED) & (capped == 1) & (not settings.rough)
    return State(
        x=xp.where(polish[..., None], x + direction, x),
        value=xp.where(accepted, found.value + xp.where(polish, decrement / 2, 0), state.value),
        information=xp.where(accepted[..., None, None], found.information, state.information),
        direction=xp.where(accepted[..., None], direction, state.direction),
        decrement=xp.where(accepted, decrement, state.decrement),
        log_det=xp.where(accepted, log_det, state.log_det),
        fraction=xp.where(accepted, capped, shortened),
        radius=radius,
        collapses=collapses.astype(np.int32),
        status=status.astype(np.int32),
        steps=state.steps + 1,
    )


def _without_parameters(state: State, found: Evaluation) -> State:
    status = np.where(np.isfinite(found.value), Status.CONVERGED, Status.NOT_FINITE)
    return state._replace(value=found.value, status=status)


def maximise_each(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation], starts: np.ndarray, gauge: np.ndarray, settings: Settings
) -> State:
    """Maximise an objective from each of `starts`. `evaluate(x, members)` is asked only about those still running."""
    members, state = np.arange(len(starts)), _first_state(np, starts)
    final = State(*map(np.array, state))
    if starts.shape[-1] == 0:
        return _without_parameters(final, evaluate(starts, members))
    while len(members):
        found = evaluate(state.trial, members)
        with np.errstate(all="ignore"):
            state = _advance(np, state, found, gauge, settings)
        if (done := state.status != Status.RUNNING).any():
            if len(members) == len(starts) and done.all():
                return state
            for whole, part in zip(final, state, strict=True):
                whole[members[done]] = part[done]
            members, state = members[~done], State(*(field[~done] for field in state))
    return final


def maximise(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    gauge: np.ndarray,
    settings: Settings,
    is_at_boundary: Callable[[np.ndarray, Evaluation], bool] | None = None,
) -> State:
    """Maximise one objective from the host. `is_at_boundary` is asked at every point, and can end the search."""
    state = _first_state(np, start)
    if not len(start):
        return _without_parameters(state, evaluate(start))
    while state.status == Status.RUNNING:
        found = evaluate(state.trial)
        if is_at_boundary and is_at_boundary(state.trial, found):
            state = state._replace(status=np.array(Status.AT_BOUNDARY))
            break
        with np.errstate(all="ignore"):
            state = _advance(np, state, found, gauge, settings)
    return State(*[field[()] for field in state])


def maximise_traced(
    evaluate: Callable[[jax.Array], Evaluation], start: jax.Array, gauge: np.ndarray, settings: Settings
) -> State:
    """Maximise one objective inside a JAX program."""
    step = lambda state: _advance(jnp, state, evaluate(state.trial), gauge, settings)
    return jax.lax.while_loop(lambda state: state.status == Status.RUNNING, step, _first_state(jnp, start))
