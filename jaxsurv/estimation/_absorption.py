"""Lets an effect be fitted on centred covariates.

With `effect=`, the baseline is the law at covariates 0, which may lie thousands of standard deviations from the data.
Many families can absorb a constant effect by moving their parameters along a straight line: the Weibull absorbs a
hazard ratio in its scale. The fit then uses the baseline at the centre, and moves it to 0 only for the report.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..distributions._discrete import Discrete
from ..distributions._piecewise import PiecewiseExponential
from ._devices import program
from ._kernel import with_partials
from ._structure import Structure


class Line(NamedTuple):
    direction: np.ndarray  # in the baseline's slots, per unit of effect
    jacobian: np.ndarray  # of the direction in those slots
    exact: bool


@lru_cache(maxsize=256)
def _log_hazard_derivatives(structure: Structure) -> Any:
    def jaxsurv_absorption(intercepts: Array, times: Array) -> tuple[Array, Array]:
        log_hazard = lambda at: structure.build(at, [0.0])._log_hazard(times)
        (_, first), (_, second) = with_partials(partial(with_partials, log_hazard), intercepts)
        return first, second

    return program(jaxsurv_absorption)


def shifts_every_slot(structure: Structure) -> bool:
    family = structure.family
    return isinstance(family, Discrete) or (type(family) is PiecewiseExponential and structure.effect == "ph")


def absorbing_line(structure: Structure, intercepts: np.ndarray, times: np.ndarray) -> Line:
    """The move of the baseline that changes the log-hazard at `times` as a unit of effect does, to second order."""
    size = len(intercepts) - 1
    if shifts_every_slot(structure):
        return Line(np.ones(size), np.zeros((size, size)), True)
    first, second = jax.device_get(_log_hazard_derivatives(structure)(*jax.device_put((intercepts, times))))
    if not np.isfinite(second.sum() + first.sum()):
        return Line(np.full(size, np.nan), np.full((size, size), np.nan), False)
    norms = np.linalg.norm(first[:-1], axis=1, keepdims=True)
    norms[norms == 0] = 1
    inverse = np.linalg.pinv((first[:-1] / norms).T, rcond=1e-13) / norms
    null = np.r_[inverse @ first[-1], -1.0]
    bend = np.einsum("j,jkt->kt", null, second)
    scale = np.abs(first[-1]).max()
    exact = np.abs(null @ first).max() < 1e-8 * scale and np.abs(null @ bend).max() < 1e-6 * (
        scale + np.abs(second[-1, -1]).max()
    )
    return Line(null[:-1], -inverse @ bend[:-1].T, bool(exact))
