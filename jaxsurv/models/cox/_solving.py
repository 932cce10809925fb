"""Maximises partial likelihoods. The score is far cheaper than the information, so it alone leads to a close start."""

from collections.abc import Callable

import numpy as np

from jaxsurv.engine._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.solvers._coordinates import Basis, Coordinates
from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, covariance, maximise, maximise_each

from ._passes import Passes, bordered_hessian
from ._risk_sets import Failures
from ._sums import Sums

_MOST_CHEAP_STEPS = 12
# The information is kept from before the last step, so its relative error is about that step's length.
_LAST_STEP_OF_FIT = 5e-7  # standard errors to six digits
_LAST_STEP_OF_REPLICATE = 3e-4
# (points, which members they belong to) → something of each
_OfMembers = Callable[[np.ndarray, np.ndarray], np.ndarray]


def coordinates_for(basis: Basis, penalty: float, held: dict[int, float] | None = None) -> Coordinates:
    """Entry 0 is an intercept, which the baseline absorbs."""
    return Coordinates([False], [0], [basis], held=held, held_internally=[0], penalty=penalty)


def evaluation_of(
    coordinates: Coordinates, z: np.ndarray, bordered: np.ndarray, unit: np.ndarray | float
) -> Evaluation:
    sums = np.zeros((*z.shape[:-1], z.shape[-1] + 1, z.shape[-1] + 1))
    sums[..., 0, 0], sums[..., 0, 2:], sums[..., 2:, 2:] = (
        bordered[..., 0, 0],
        bordered[..., 0, 1:],
        bordered[..., 1:, 1:],
    )
    return coordinates.evaluation(z, sums, unit)


def solve(passes: Passes, coordinates: Coordinates, unit: float, x: np.ndarray, settings: Settings) -> State:
    def evaluate(x: np.ndarray) -> Evaluation:
        z = coordinates.internal(x)
        return evaluation_of(coordinates, z, passes.one(bordered_hessian, z[1:]), unit)

    return maximise(evaluate, x, coordinates.gauge, settings)


def _approached(
    gradient: _OfMembers, coordinates: Coordinates, starts: np.ndarray, inverse: np.ndarray, tolerance: float
) -> np.ndarray:
    """Steps with one `inverse` information, for as long as they shrink. Nothing may be held."""
    best, x, members, last = starts.copy(), starts, np.arange(len(starts)), np.full(len(starts), np.inf)
    for _ in range(_MOST_CHEAP_STEPS):
        slope = gradient(x, members) - x @ coordinates.penalty[1:, 1:]
        step = slope @ inverse
        decrement = np.vecdot(step, slope)
        better, near = decrement < 0.7 * last, decrement < tolerance * last / np.where(last < np.inf, decrement, np.inf)
        best[members[better]] = (x + near[:, None] * step)[better]
        if not (going := better & ~near).any():
            break
        x, members, last = (x + step)[going], members[going], decrement[going]
    return best


def _decrement_within(longest_step: float, coordinates: Coordinates, inverse: np.ndarray) -> float:
    """A Newton decrement below which the step is no longer than `longest_step`, as the gauge measures it."""
    # For each row g of the gauge, Cauchy–Schwarz gives (g · step)² ≤ (g · inverse · g) × decrement.
    variances = np.vecdot(coordinates.gauge @ inverse, coordinates.gauge)
    return longest_step**2 / variances.max()


def _is_final(state: State, coordinates: Coordinates, longest_step: float) -> np.ndarray:
    """After one exact pass. Where an estimate runs to infinity the decrement is small too, but the step is not."""
    step = np.abs(state.direction @ coordinates.gauge.T).max(-1, initial=0)
    return (state.status == Status.CONVERGED) & (step < longest_step)


def _polished(state: State) -> State:
    return state._replace(x=state.x + state.direction, value=state.value + state.decrement / 2)


def solve_from_sample(
    passes: Passes, coordinates: Coordinates, unit: float, sample: State, sample_unit: float, settings: Settings
) -> State:
    x = sample.x
    if sample.status == Status.CONVERGED:
        gradient = lambda x, _: passes.one(Sums.gradient, x[0])[None]
        with np.errstate(all="ignore"):
            inverse = covariance(np, sample.information * sample_unit)
            tolerance = _decrement_within(_LAST_STEP_OF_FIT / 2, coordinates, inverse)  # half, as it is a forecast
            x = _approached(gradient, coordinates, sample.trial[None], inverse, tolerance)[0]
        state = solve(passes, coordinates, unit, x, Settings(1e-6, max_steps=1, rough=True))
        if _is_final(state, coordinates, _LAST_STEP_OF_FIT):
            return _polished(state)
    return solve(passes, coordinates, unit, x, settings)


def solve_replicates(
    passes: Passes,
    coordinates: Coordinates,
    unit: float,
    start: np.ndarray,
    inverse: np.ndarray,
    weights: np.ndarray,
    lanes: int,
) -> State:
    """For each row of weights, in the order of the input. `inverse` is the inverse information at the `start`."""
    failures = Failures.of(passes.sets.rows, passes.sets.in_order(weights))

    def of_members(members: np.ndarray) -> Failures:
        return failures if len(members) == len(weights) else Failures(*(part[members] for part in failures))

    def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
        found = passes.each(bordered_hessian, x, of_members(members), lanes)
        return evaluation_of(coordinates, coordinates.internal(x), found, unit)

    with np.errstate(all="ignore"):
        gradient = lambda x, members: passes.each(Sums.gradient, x, of_members(members), lanes)
        x = _approached(gradient, coordinates, np.tile(start, (len(weights), 1)), inverse, 3e-6 * unit)
    state = maximise_each(evaluate, x, coordinates.gauge, Settings(1e-4, max_steps=1, rough=True))
    rest = np.flatnonzero(~_is_final(state, coordinates, _LAST_STEP_OF_REPLICATE))
    state = _polished(state)
    if len(rest):
        again = maximise_each(
            lambda x, members: evaluate(x, rest[members]), x[rest], coordinates.gauge, REPLICATE_SETTINGS
        )
        for whole, part in zip(state, again, strict=True):
            whole[rest] = part
    # A column that the resample leaves constant has information that is all round-off.
    is_lost = ~(state.information.diagonal(axis1=1, axis2=2) * unit * np.diag(inverse) > 1e-9).all(axis=1)
    return state._replace(status=np.where(is_lost, Status.FLAT, state.status))
