"""Where a regression starts: from least squares, from a nested family's fit, or from the family's guesses."""

import numpy as np

from jaxsurv.distributions._links import SIMPLEX
from jaxsurv.distributions._starts import Links
from jaxsurv.engine._basis import stacked
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.engine._rows import Rows, has_failed, representative_times
from jaxsurv.solvers._newton import Settings


def level_start(objective: ParametricObjective, links: Links) -> np.ndarray:
    """In z, with no slopes."""
    z = np.zeros(objective.coordinates.size)
    z[: objective.coordinates.slots] = objective.parametrisation.flatten(links)
    return z


def _log_time_slopes(
    objective: ParametricObjective, sample: Rows, time: np.ndarray, failed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes, and the times less their effect. They are 0 unless least squares on log time is a fair guess."""
    parametrisation, basis, y = objective.parametrisation, objective.packing.bases[0], sample.y
    share, columns = failed.mean(), len(basis.centre)
    plain = (
        not (parametrisation.effect or objective.held or objective.penalties)
        and y.entry is None
        and sample.offset is None
    )
    ample = share > 0.4 and sample.size > 20 * columns > 0 and time.min() > 0
    if not (plain and ample and basis.intercept and parametrisation.family._ratios().get("aft") == 1.0):
        return np.zeros(columns), time
    x, log_time = basis.apply(stacked(sample.designs[0], sample.size)), np.log(time)
    try:
        # Censoring shrinks the slopes by about the share of rows that failed.
        slopes = np.linalg.solve(x @ x.T, x @ (log_time - log_time.mean())) / share
    except np.linalg.LinAlgError:
        return np.zeros(columns), time
    shift = slopes @ x
    return (slopes, time * np.exp(-shift)) if np.abs(shift).max() < 10 * log_time.std() else (np.zeros(columns), time)


def _crude_starts(objective: ParametricObjective, sample: Rows) -> list[np.ndarray]:
    failed = has_failed(sample.y)
    with np.errstate(all="ignore"):
        slopes, time = _log_time_slopes(objective, sample, representative_times(sample.y), failed)
        starts = [
            level_start(objective, links) for links in objective.parametrisation.family._start_links(time, failed)
        ]
    for start in starts:
        start[objective.coordinates.slopes[0]] = slopes
    return starts


def candidate_starts(
    objective: ParametricObjective, sample: Rows, packed: PackedRows
) -> tuple[list[np.ndarray], str | None]:
    """Starts in z, and any reason found on the way to expect no maximum."""
    parametrisation = objective.parametrisation
    simpler = None if parametrisation.effect else parametrisation.family._nested_start()
    if simpler is None:
        return _crude_starts(objective, sample), None
    nested = ParametricObjective(
        parametrisation=Parametrisation.of(simpler.family),
        packing=objective.packing,
        penalties=tuple(penalty for penalty in objective.penalties if penalty.design == 0),
    )
    packed = packed.under(nested.parametrisation)
    start = nested.coordinates.nearest_free(candidate_starts(nested, sample, packed)[0][0])
    settings = Settings(1e-7 if simpler.family._direct_density else 1.0, max_steps=60, rough=True)
    z = nested.coordinates.internal(nested.solve(packed, start, settings).x)
    slots = len(nested.parametrisation.slots)
    links = nested.parametrisation.unflatten(z[:slots])
    start = level_start(objective, simpler.to_start(links))
    start[objective.coordinates.slopes[0]] = simpler.slope_sign * z[slots:]
    return [start], simpler.obstacle(links)


def starts_from(
    objective: ParametricObjective, given: Links | None, sample: Rows, packed: PackedRows
) -> tuple[list[np.ndarray], str | None]:
    """As `candidate_starts`, but for the values that the caller gave. If those are all, they are the one start."""
    parametrisation, slots = objective.parametrisation, objective.coordinates.slots
    if given and len(given) == len(parametrisation.sizes):
        return [level_start(objective, given)], None
    starts, obstacle = candidate_starts(objective, sample, packed)
    completed = [level_start(objective, parametrisation.unflatten(z[:slots]) | given) for z in starts] if given else []
    lacks_only_shares = all(p.key in (given or {}) or p.link == SIMPLEX for _, p in parametrisation.family._walk())
    return completed if completed and lacks_only_shares else [*completed, *starts], obstacle


def in_order(objective: ParametricObjective, x: np.ndarray) -> np.ndarray:
    """The same model with like components in their standard order, unless slopes or held values tell them apart."""
    parametrisation, coordinates = objective.parametrisation, objective.coordinates
    own = coordinates.slots - bool(parametrisation.effect)
    moved = [
        slot for slot, part in zip(parametrisation.targets, coordinates.slopes, strict=True) if part.stop > part.start
    ]
    marked = [slot for slot in (*moved, *coordinates.held) if slot < own]
    z = coordinates.internal(x)
    ordered = parametrisation.flatten(parametrisation.family._in_order(parametrisation.unflatten(z)))[:own]
    if np.array_equal(ordered, z[:own]) or not np.array_equal(ordered[marked], z[marked]):
        return x
    return coordinates.nearest_free(np.r_[ordered, z[own:]])
