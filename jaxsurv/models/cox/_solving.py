"""Maximises partial likelihoods. The score is far cheaper than the information, so it alone leads to a close start."""

from collections.abc import Callable

import numpy as np

from jaxsurv.estimation._basis import Basis
from jaxsurv.estimation._coordinates import Coordinates
from jaxsurv.estimation._newton import Evaluation, Settings, State, Status, covariance, maximise, maximise_each
from jaxsurv.estimation._replicates import SETTINGS as REPLICATE_SETTINGS

from ._passes import Passes, bordered_hessian
from ._risk_sets import Failures
from ._sums import Sums

_MOST_CHEAP_STEPS = 12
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


def _is_final(state: State, coordinates: Coordinates) -> np.ndarray:
    """After one exact pass. Where an estimate runs to infinity the decrement is small too, but the step is not."""
    return (state.status == Status.CONVERGED) & (
        np.abs(state.direction @ coordinates.gauge.T).max(-1, initial=0) < 3e-4
    )


def _polished(state: State) -> State:
    return state._replace(x=state.x + state.direction, value=state.value + state.decrement / 2)


def solve_from_sample(
    passes: Passes, coordinates: Coordinates, unit: float, sample: State, sample_unit: float, settings: Settings
) -> State:
    x = sample.x
    if sample.status == Status.CONVERGED:
        gradient = lambda x, _: passes.one(Sums.gradient, x[0])[None]
        with np.errstate(all="ignore"):
            x = _approached(
                gradient, coordinates, sample.trial[None], covariance(np, sample.information * sample_unit), 1e-7 * unit
            )[0]
        state = solve(passes, coordinates, unit, x, Settings(1e-6, max_steps=1, rough=True))
        if _is_final(state, coordinates):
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
    rest, state = np.flatnonzero(~_is_final(state, coordinates)), _polished(state)
    if len(rest):
        again = maximise_each(
            lambda x, members: evaluate(x, rest[members]), x[rest], coordinates.gauge, REPLICATE_SETTINGS
        )
        for whole, part in zip(state, again, strict=True):
            whole[rest] = part
    # A column that the resample leaves constant has information that is all round-off.
    is_lost = ~(state.information.diagonal(axis1=1, axis2=2) * unit * np.diag(inverse) > 1e-9).all(axis=1)
    return state._replace(status=np.where(is_lost, Status.FLAT, state.status))
