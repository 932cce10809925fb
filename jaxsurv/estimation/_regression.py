"""Solves a regression: on a sample first, then by Newton's method on all rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv.distributions._starts import Links

from ._newton import Settings, State, Status
from ._objective import Problem
from ._packed_rows import Cohort
from ._rows import SMALL_COHORT, Rows, representative_times
from ._starting import best_start, candidate_starts, level_start
from ._surrogate import approach


class Solution(NamedTuple):
    problem: Problem
    state: State
    obstacle: str | None  # why a nested fit says that there is no maximum


def settings_for(rows: int) -> Settings:
    # On a large cohort a pass is dear, and standard errors to six digits are enough.
    return Settings(tolerance=1e-10 if rows <= SMALL_COHORT else 1e-6)


def _absorbing_times(sample: Rows, origin: float) -> np.ndarray:
    times = representative_times(sample.y)
    inside = np.sort(times[times > origin])
    return (
        np.interp(np.linspace(0, len(inside) - 1, 48), np.arange(len(inside)), inside) if len(inside) else np.ones(48)
    )


def solve(problem: Problem, cohort: Cohort, sample: Rows, size: int, mixed: bool, start: Links | None) -> Solution:
    """`cohort` has `size` rows. With `mixed`, all but the last passes compute in float32."""
    sampled = cohort if sample.size == size else Cohort.of_rows(sample, problem.packing, cohort.placement)
    starts, obstacle = ([level_start(problem, start)], None) if start else candidate_starts(problem, sample, sampled)
    settings = settings_for(size)._replace(max_steps=25 if obstacle else 200)

    if problem.structure.effect and len(problem.structure.targets) == 1:
        problem = replace(problem, absorbing_times=_absorbing_times(sample, problem.structure.family._origin))
    free = [problem.coordinates.nearest_free(z) for z in starts]
    x = crude = free[0] if len(free) == 1 else best_start(problem, free, sample, sampled)
    rough = Settings(1e-2, min(settings.max_steps, 60), rough=True)
    if sampled is not cohort or problem.absorbing_times is not None:
        x = problem.solve(sampled, x, rough).x

    def uncentred(x: np.ndarray) -> tuple[Problem, np.ndarray]:
        plain = replace(problem, absorbing_times=None)
        return plain, plain.coordinates.nearest_free(problem.coordinates.internal(x))

    if problem.absorbing_times is not None and not problem.absorbs_at(problem.coordinates.internal(x)):
        (_, crude), (problem, x) = uncentred(crude), uncentred(x)
        x = problem.solve(sampled, x, rough).x
    state = None
    if sampled is not cohort:
        x, state = approach(problem, cohort, sampled, x, size, mixed)
    elif mixed:
        x = problem.solve(cohort, x, rough._replace(max_steps=20), single=True).x
    state = state or problem.solve(cohort, x, settings)
    if state.status == Status.NOT_FINITE and x is not crude:
        # The sample's estimate can be impossible for a row outside it, as when a spline falls there.
        state = problem.solve(cohort, crude, settings)
    if problem.absorbing_times is not None and not problem.absorbs_at(problem.coordinates.internal(state.x)):
        problem, x = uncentred(state.x)
        state = problem.solve(cohort, x, settings)
    if limits := problem.at_limits(state):
        z, problem = problem.coordinates.internal(state.x), replace(problem, held=problem.held | limits)
        state = problem.solve(cohort, problem.coordinates.nearest_free(z), settings)
    return Solution(problem, state, obstacle)
