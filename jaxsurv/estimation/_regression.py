"""Solves a regression: cheap starts from a sample and from nested families, then Newton's method on all rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..distributions._starts import Links
from ._cohort import Cohort
from ._newton import Settings, State, Status
from ._problem import Problem
from ._rows import SMALL_COHORT, Rows, has_failed, representative_times, subsample
from ._structure import Structure

_STARTS_PURSUED = 4
_SCREENING_ROWS, _PURSUIT_ROWS = 250, 1000


class Solution(NamedTuple):
    problem: Problem
    state: State
    obstacle: str | None  # why a nested fit says that there is no maximum


def settings_for(rows: int) -> Settings:
    # On a large cohort a pass is dear, and standard errors to six digits are enough.
    return Settings(tolerance=1e-10 if rows <= SMALL_COHORT else 1e-6)


def _level_start(problem: Problem, links: Links) -> np.ndarray:
    z = np.zeros(problem.coordinates.size)
    z[: problem.coordinates.slots] = problem.structure.flatten(links)
    return z


def _crude_starts(problem: Problem, sample: Rows) -> list[np.ndarray]:
    with np.errstate(all="ignore"):
        candidates = problem.structure.family._start_links(representative_times(sample.y), has_failed(sample.y))
    return [_level_start(problem, links) for links in candidates]


def _nested_start(problem: Problem, sample: Rows, cohort: Cohort) -> tuple[list[np.ndarray], str | None]:
    """Starts in z, and any reason found on the way to expect no maximum."""
    structure = problem.structure
    simpler = None if structure.effect else structure.family._simpler()
    if simpler is None or type(structure.family).starting_values.__qualname__ != "Distribution.starting_values":
        return _crude_starts(problem, sample), None
    nested = Problem(Structure.of(simpler.family), problem.packing, penalty=problem.penalty)
    start = nested.coordinates.nearest_free(_nested_start(nested, sample, cohort)[0][0])
    settings = Settings(1e-7 if simpler.family._direct_density else 1.0, max_steps=60, rough=True)
    z = nested.coordinates.internal(nested.solve(cohort, start, settings).x)
    slots = len(nested.structure.slots)
    links = nested.structure.unflatten(z[:slots])
    start = _level_start(problem, simpler.to_start(links))
    start[problem.coordinates.slopes[0]] = simpler.slope_sign * z[slots:]
    return [start], simpler.obstacle(links)


def _best_start(problem: Problem, starts: list[np.ndarray], sample: Rows, cohort: Cohort) -> np.ndarray:
    """Screen the starts on a few rows, follow the most promising, and keep the highest peak."""
    fewer = lambda size: Cohort.of_rows(subsample(sample, size), cohort.packing, cohort.placement)
    if sample.size > _PURSUIT_ROWS and problem.structure.integrates:
        cohort = fewer(_PURSUIT_ROWS)
    if len(starts) > _STARTS_PURSUED:
        few = fewer(_SCREENING_ROWS)
        found = [problem.evaluate(few, x) for x in starts]
        values = np.array([e.value if np.isfinite(e.information).all() else np.nan for e in found])
        starts = [starts[k] for k in np.argsort(-values, kind="stable")[:_STARTS_PURSUED]]
    ends = [problem.solve(cohort, x, Settings(1e-3, max_steps=80, rough=True)) for x in starts]
    return max(ends, key=lambda state: state.value + 1e-2 * (state.status == Status.CONVERGED)).x


def _absorbing_times(sample: Rows, origin: float) -> np.ndarray:
    times = representative_times(sample.y)
    inside = np.sort(times[times > origin])
    return (
        np.interp(np.linspace(0, len(inside) - 1, 48), np.arange(len(inside)), inside) if len(inside) else np.ones(48)
    )


def solve(problem: Problem, cohort: Cohort, sample: Rows, size: int, mixed: bool, start: Links | None) -> Solution:
    """`cohort` has `size` rows. With `mixed`, all but the last passes compute in float32."""
    sampled = cohort if sample.size == size else Cohort.of_rows(sample, problem.packing, cohort.placement)
    starts, obstacle = ([_level_start(problem, start)], None) if start else _nested_start(problem, sample, sampled)
    settings = settings_for(size)._replace(max_steps=25 if obstacle else 200)

    if problem.structure.effect and len(problem.structure.targets) == 1:
        problem = replace(problem, absorbing_times=_absorbing_times(sample, problem.structure.family._origin))
    free = [problem.coordinates.nearest_free(z) for z in starts]
    x = crude = free[0] if len(free) == 1 else _best_start(problem, free, sample, sampled)
    rough = Settings(1e-2, min(settings.max_steps, 60), rough=True)
    if sampled is not cohort or problem.absorbing_times is not None:
        x = problem.solve(sampled, x, rough).x

    def uncentred(x: np.ndarray) -> tuple[Problem, np.ndarray]:
        plain = replace(problem, absorbing_times=None)
        return plain, plain.coordinates.nearest_free(problem.coordinates.internal(x))

    if problem.absorbing_times is not None and not problem.absorbs_at(problem.coordinates.internal(x)):
        (_, crude), (problem, x) = uncentred(crude), uncentred(x)
        x = problem.solve(sampled, x, rough).x
    if mixed:
        x = problem.solve(cohort, x, rough._replace(max_steps=20), single=True).x
    state = problem.solve(cohort, x, settings)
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
