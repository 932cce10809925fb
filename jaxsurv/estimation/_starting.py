"""Where a regression starts: from least squares, from a nested family's fit, or from the best of several guesses."""

import numpy as np

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._starts import Links

from ._basis import stacked
from ._newton import Settings, Status
from ._objective import Problem
from ._packed_rows import Cohort
from ._parametrisation import Structure
from ._rows import Rows, has_failed, representative_times, subsample

_STARTS_PURSUED = 4
_SCREENING_ROWS, _PURSUIT_ROWS = 250, 1000


def level_start(problem: Problem, links: Links) -> np.ndarray:
    """In z, with no slopes."""
    z = np.zeros(problem.coordinates.size)
    z[: problem.coordinates.slots] = problem.structure.flatten(links)
    return z


def _log_time_slopes(
    problem: Problem, sample: Rows, time: np.ndarray, failed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes, and the times less their effect. They are 0 unless least squares on log time is a fair guess."""
    structure, basis, y = problem.structure, problem.packing.bases[0], sample.y
    share, columns = failed.mean(), len(basis.centre)
    plain = not (structure.effect or problem.held or problem.penalty) and y.entry is None and sample.offset is None
    ample = share > 0.4 and sample.size > 20 * columns > 0 and time.min() > 0
    if not (plain and ample and basis.intercept and structure.family._ratios().get("aft") == 1.0):
        return np.zeros(columns), time
    x, log_time = basis.apply(stacked(sample.designs[0], sample.size)), np.log(time)
    try:
        # Censoring shrinks the slopes by about the share of rows that failed.
        slopes = np.linalg.solve(x @ x.T, x @ (log_time - log_time.mean())) / share
    except np.linalg.LinAlgError:
        return np.zeros(columns), time
    shift = slopes @ x
    return (slopes, time * np.exp(-shift)) if np.abs(shift).max() < 10 * log_time.std() else (np.zeros(columns), time)


def _crude_starts(problem: Problem, sample: Rows) -> list[np.ndarray]:
    failed = has_failed(sample.y)
    with np.errstate(all="ignore"):
        slopes, time = _log_time_slopes(problem, sample, representative_times(sample.y), failed)
        starts = [level_start(problem, links) for links in problem.structure.family._start_links(time, failed)]
    for start in starts:
        start[problem.coordinates.slopes[0]] = slopes
    return starts


def candidate_starts(problem: Problem, sample: Rows, cohort: Cohort) -> tuple[list[np.ndarray], str | None]:
    """Starts in z, and any reason found on the way to expect no maximum."""
    structure = problem.structure
    simpler = None if structure.effect else structure.family._simpler()
    if simpler is None or structure.family.starting_values.__func__ is not Distribution.starting_values.__func__:  # type: ignore[attr-defined]
        return _crude_starts(problem, sample), None
    nested = Problem(Structure.of(simpler.family), problem.packing, penalty=problem.penalty)
    start = nested.coordinates.nearest_free(candidate_starts(nested, sample, cohort)[0][0])
    settings = Settings(1e-7 if simpler.family._direct_density else 1.0, max_steps=60, rough=True)
    z = nested.coordinates.internal(nested.solve(cohort, start, settings).x)
    slots = len(nested.structure.slots)
    links = nested.structure.unflatten(z[:slots])
    start = level_start(problem, simpler.to_start(links))
    start[problem.coordinates.slopes[0]] = simpler.slope_sign * z[slots:]
    return [start], simpler.obstacle(links)


def best_start(problem: Problem, starts: list[np.ndarray], sample: Rows, cohort: Cohort) -> np.ndarray:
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
