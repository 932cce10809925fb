"""Lets an effect be fitted on centred covariates.

With `effect=`, the baseline is the law at covariates 0, which may lie thousands of standard deviations from the data.
Many families can absorb a constant effect, by adding to some link values and multiplying others: the Weibull absorbs
a hazard ratio in its scale. The fit then uses the baseline at the centre, and moves it to 0 only for the report.
The move is found from the log-hazard's derivatives, so it serves custom families too.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsurv.numerics._autodiff import with_partials
from jaxsurv.runtime._programs import Program

from ._parametrisation import Parametrisation


class Move(NamedTuple):
    """Of the baseline's slots."""

    velocity: np.ndarray  # per unit of effect
    jacobian: np.ndarray  # of the velocity in those slots
    growth: np.ndarray  # 0 for a slot that is added to, ±1 for one that is multiplied


@lru_cache(maxsize=256)
def _log_hazard_program(parametrisation: Parametrisation) -> Callable[..., tuple[Array, Array, Array]]:
    def jaxsurv_absorption(intercepts: Array, times: Array) -> tuple[Array, Array, Array]:
        log_hazard = lambda at: parametrisation.build(at, [0.0])._log_hazard(times)
        (value, first), (_, second) = with_partials(partial(with_partials, log_hazard), intercepts)
        return value, first, second

    return Program(jaxsurv_absorption, parametrisation.identity(), quick=True)


def _log_hazard(
    parametrisation: Parametrisation, intercepts: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return jax.device_get(_log_hazard_program(parametrisation)(*jax.device_put((intercepts, times))))


def absorbing_move(parametrisation: Parametrisation, intercepts: np.ndarray, times: np.ndarray) -> Move:
    """The move that comes closest to changing the log-hazard at `times` as the effect does."""
    size, own = len(intercepts) - 1, parametrisation.family_slots
    if parametrisation.frailty:
        move = absorbing_move(parametrisation.without_frailty(), np.delete(intercepts, own), times)
        return Move(*(np.pad(part, (0, 1)) for part in move))
    if parametrisation.effect_shifts_every_slot:
        return Move(np.ones(size), np.zeros((size, size)), np.zeros(size))
    _, first, second = _log_hazard(parametrisation, intercepts, times)
    if not np.isfinite(second.sum() + first.sum()):
        return Move(np.full(size, np.nan), np.full((size, size), np.nan), np.zeros(size))
    norms = np.linalg.norm(first[:-1], axis=1, keepdims=True)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv((first[:-1] / norms).T, rcond=1e-13) / norms
    velocity = inverse @ first[-1]
    jacobian = -inverse @ np.einsum("j,jkt->kt", np.append(velocity, -1), second)[:-1].T
    return Move(velocity, jacobian, np.clip(np.round(np.diag(jacobian)), -1, 1))


def absorbs(parametrisation: Parametrisation, intercepts: np.ndarray, times: np.ndarray, pinned: list[int]) -> bool:
    """Whether that move is exact, and leaves the `pinned` slots alone."""
    if parametrisation.frailty:
        own = parametrisation.family_slots
        return absorbs(
            parametrisation.without_frailty(), np.delete(intercepts, own), times, [k for k in pinned if k < own]
        )
    move = absorbing_move(parametrisation, intercepts, times)
    if not np.all(np.abs(move.velocity[pinned]) <= 1e-9 * np.abs(move.velocity).max()):
        return False
    if parametrisation.effect_shifts_every_slot:
        return True
    with_effect = _log_hazard(parametrisation, np.append(intercepts[:-1], 0.5), times)[0]
    baseline = intercepts[:-1]
    baseline = np.where(move.growth, baseline * np.exp(move.growth / 2), baseline + move.velocity / 2)
    moved = _log_hazard(parametrisation, np.append(baseline, 0.0), times)[0]
    return bool(np.allclose(moved, with_effect, 1e-9, 1e-8))
