"""Finds a maximum at which the support begins at the first failure, or ends at the last.

If the density is positive and finite at a threshold, as for a shifted exponential, the likelihood rises until the
threshold meets a failure, and is 0 beyond. Newton's method stalls against that wall. With ηᵢ the threshold's link value
in row i, and tᵢ an exact time of failure, the fit is

    maximise ℓ(z)  subject to  ηᵢ(z) < link(tᵢ)  for every i,

and an upper bound has the inequality reversed. η is linear in z. The coefficients that move it are found here, and then
held while the others are solved for. They have no standard errors, since the likelihood has no curvature about them.
If failures are known only to lie in intervals, the peak can be a corner, where the threshold meets the first of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from jaxsurv.engine._chunks import Chunk, pack
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import Source
from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, maximise
from jaxsurv.solvers._objective import OnEdge

_NEAR = 1e-2  # a stalled search is this close to its wall, as a share of the time
_MARGIN = 16 * np.finfo(float).eps  # rounding must not carry the edge past a failure
_BARRIER_WEIGHTS = 10.0 ** -np.arange(1, 13)
_BARRIER_SETTINGS = Settings(1e-2, max_steps=40, rough=True)


class Peak(NamedTuple):
    objective: ParametricObjective
    state: State


class _Wall(NamedTuple):
    """The constraints `normals @ z < limits` that the failures put on one slot."""

    slot: int
    side: float  # 1 for a threshold, and −1 for an upper bound
    normals: np.ndarray  # (constraints, entries of z)
    limits: np.ndarray
    unit: float  # the change of link value that is about as large as the time itself

    def slack(self, z: np.ndarray) -> np.ndarray:
        return self.limits - self.normals @ z

    def margin(self, z: np.ndarray) -> float:
        return float(_MARGIN * (self.unit + np.max(np.abs(self.normals) @ np.abs(z))))

    def with_slack(self, z: np.ndarray, slack: float) -> np.ndarray:
        """z, with the slot's intercept moved to leave this much room before the nearest failure."""
        moved = z.copy()
        moved[self.slot] += self.side * (self.slack(z).min() - slack)
        return moved


class _Failures(NamedTuple):
    """The rows with an exact time of failure. Of a scan, only the first and the last time are kept."""

    time: np.ndarray
    designs: list[np.ndarray] | None  # each (failures, columns)
    offset: np.ndarray | float
    first_interval: float  # the least positive time at which an interval of failure begins, or infinity


def has_stalled(state: State) -> bool:
    return state.status in (Status.STALLED, Status.OUT_OF_STEPS)


def _has_failed_exactly(chunk: Chunk) -> np.ndarray:
    return chunk.joined(chunk.blocks.y.event) & (chunk.joined(chunk.blocks.weight) > 0)


def _failure_times(chunk: Chunk) -> np.ndarray:
    blocks = chunk.blocks
    time = chunk.joined(blocks.y.time) if blocks.log_time is None else np.exp(chunk.joined(blocks.log_time))
    return time[_has_failed_exactly(chunk)]


def _first_interval(chunk: Chunk) -> float:
    y = chunk.blocks.y
    if y.upper is None:
        return np.inf
    lower = chunk.joined(y.time)
    is_interval = ~chunk.joined(y.event) & np.isfinite(chunk.joined(y.upper)) & (lower > 0)
    return float(lower[is_interval & (chunk.joined(chunk.blocks.weight) > 0)].min(initial=np.inf))


def _failures_of_scan(packed: PackedRows, source: Source) -> _Failures:
    extremes: list[float] = []
    first_interval = np.inf
    for rows in source.batches():
        for chunk in pack(rows, packed.packing, packed.placement):
            time = _failure_times(chunk)
            extremes += [time.min(), time.max()] if len(time) else []
            first_interval = min(first_interval, _first_interval(chunk))
    time = np.concatenate(source.gather(np.array(extremes)))
    return _Failures(time, None, 0.0, min(source.gather(first_interval)))


def _failures(packed: PackedRows) -> _Failures:
    if not isinstance(packed.chunks, list):
        return _failures_of_scan(packed, packed.chunks)
    has_failed = np.concatenate([_has_failed_exactly(chunk) for chunk in packed.chunks])
    time = np.concatenate([_failure_times(chunk) for chunk in packed.chunks])
    designs = []
    for k, basis in enumerate(packed.packing.bases):
        padded = np.hstack([chunk.joined(chunk.blocks.designs[k]) for chunk in packed.chunks])
        designs.append(padded[: len(basis.centre), has_failed].T)
    has_offset = packed.chunks[0].blocks.offset is not None
    offset = packed.joined(lambda blocks: blocks.offset)[has_failed] if has_offset else 0.0
    return _Failures(time, designs, offset, min(map(_first_interval, packed.chunks)))


def _walls_of(objective: ParametricObjective, failures: _Failures, slot: int) -> Iterator[_Wall]:
    """The walls that there would be if this slot were a threshold, and if it were an upper bound."""
    parametrisation, coordinates = objective.parametrisation, objective.coordinates
    link = parametrisation.slots[slot].link
    is_logged = link.name == "log"
    if not (link.has_units or (is_logged and np.all(failures.time > 0))):
        return
    moving_slots = [slot]
    if is_logged and parametrisation.effect == "aft":
        moving_slots.append(coordinates.slots - 1)
    moving_designs = [k for k, target in enumerate(parametrisation.targets) if target in moving_slots]
    has_slopes = any(len(objective.packing.bases[k].centre) for k in moving_designs)
    intercepts = np.zeros((1, coordinates.size))
    intercepts[:, moving_slots] = 1

    if np.isfinite(failures.first_interval) and not has_slopes:
        limit = link.apply(np.array([failures.first_interval]))
        yield _Wall(slot, 1.0, intercepts, limit, 1.0 if is_logged else failures.first_interval)
    if not len(failures.time):
        return

    limits = link.apply(failures.time)
    unit = 1.0 if is_logged else float(np.abs(limits).max())
    if 0 in moving_designs:
        limits = limits - failures.offset
    if not has_slopes:
        yield _Wall(slot, 1.0, intercepts, limits.min(keepdims=True), unit)
        yield _Wall(slot, -1.0, -intercepts, -limits.max(keepdims=True), unit)
    elif failures.designs is not None:
        normals = np.repeat(intercepts, len(limits), axis=0)
        for k in moving_designs:
            normals[:, coordinates.slopes[k]] = failures.designs[k]
        yield _Wall(slot, 1.0, normals, limits, unit)
        yield _Wall(slot, -1.0, -normals, -limits, unit)


def _evaluate(objective: ParametricObjective, packed: PackedRows, z: np.ndarray) -> Evaluation:
    return objective.evaluate(packed, z[objective.coordinates.free])


def _is_real(objective: ParametricObjective, packed: PackedRows, wall: _Wall, z: np.ndarray) -> bool:
    """Whether the likelihood keeps a steady slope up to the wall, and beyond it is 0 or turns down at a corner.

    A density that is infinite at the edge, or 0 there, gives a slope that grows as 1 / slack.
    """
    margin = wall.margin(z)
    position = np.searchsorted(objective.coordinates.free, wall.slot)
    beyond = _evaluate(objective, packed, wall.with_slack(z, -margin))
    is_cliff = not np.isfinite(beyond.value)
    falls_beyond = len(wall.limits) == 1 and wall.side * beyond.gradient[position] < 0
    if not (is_cliff or falls_beyond):
        return False
    at_wall = _evaluate(objective, packed, wall.with_slack(z, margin))
    further_in = _evaluate(objective, packed, wall.with_slack(z, 4 * margin))
    slope = wall.side * at_wall.gradient[position]
    is_steady = abs(slope - wall.side * further_in.gradient[position]) <= 1e-3 * abs(slope)
    is_corner = slope > 0 and abs(beyond.value - at_wall.value) < 1e-3
    return bool(np.isfinite(at_wall.value) and is_steady and (is_cliff or is_corner))


def _walls_at(
    objective: ParametricObjective, packed: PackedRows, failures: _Failures, z: np.ndarray
) -> Iterator[_Wall]:
    """The walls that z lies against, of the slots whose intercepts are free."""
    for slot in range(objective.parametrisation.family_slots):
        if slot not in objective.coordinates.free:
            continue
        for wall in _walls_of(objective, failures, slot):
            is_near = abs(wall.slack(z).min()) < _NEAR * wall.unit
            if is_near and _is_real(objective, packed, wall, z):
                yield wall


def _along_wall(objective: ParametricObjective, packed: PackedRows, wall: _Wall, z: np.ndarray) -> np.ndarray:
    """Where slopes move the edge: the maximum of ℓ(z) / μ + Σᵢ log slackᵢ(z), followed as μ falls towards 0."""
    coordinates = objective.coordinates
    normals = wall.normals @ coordinates.from_free
    margin = wall.margin(z)

    def with_barrier(x: np.ndarray, weight: float) -> Evaluation:
        slack = wall.slack(coordinates.internal(x))
        if slack.min() <= 0:
            return Evaluation(np.float64(-np.inf), np.zeros(len(x)), np.eye(len(x)))
        likelihood = objective.evaluate(packed, x)
        pushes = normals / slack[:, None]
        return Evaluation(
            likelihood.value / weight + np.log(slack).sum(),
            likelihood.gradient / weight - pushes.sum(axis=0),
            likelihood.information / weight + pushes.T @ pushes,
        )

    x = wall.with_slack(z, 1e6 * margin)[coordinates.free]
    for weight in _BARRIER_WEIGHTS:
        x = maximise(partial(with_barrier, weight=weight), x, coordinates.gauge, _BARRIER_SETTINGS).x
        if wall.slack(coordinates.internal(x)).min() < 100 * margin:
            break
    return coordinates.internal(x)


def _holding(objective: ParametricObjective, wall: _Wall, z: np.ndarray) -> ParametricObjective:
    """With every free coefficient that moves the edge held at its value in z."""
    coordinates = objective.coordinates
    values = coordinates.user(z)
    entries = [int(entry) for entry in coordinates.free if wall.normals[:, entry].any()]
    return objective.holding({entry: OnEdge(values[entry]) for entry in entries})


def is_peak(objective: ParametricObjective, packed: PackedRows, state: State) -> bool:
    """Whether no move of the coefficients on an edge could raise the likelihood.

    By the Karush–Kuhn–Tucker condition their score is Σᵢ λᵢ·normalᵢ, over the failures on the edge, with each λᵢ ≥ 0.
    """
    z = objective.coordinates.internal(state.x)
    held = {entry: value for entry, value in objective.held.items() if entry not in objective.on_edge}
    released = replace(objective, held=held)
    walls = list(_walls_at(released, packed, _failures(packed), z))
    if not walls:
        return False
    touching = np.vstack([wall.normals[wall.slack(z) < 1e6 * wall.margin(z)] for wall in walls])
    positions = np.searchsorted(released.coordinates.free, objective.on_edge)
    normals = (touching @ released.coordinates.from_free)[:, positions]
    score = _evaluate(released, packed, z).gradient[positions]
    if not (len(normals) and np.isfinite(score).all()):
        return False
    # Each coefficient is measured by how far it moves the edge, so that the units of covariates do not matter.
    reach = np.vstack([wall.normals @ released.coordinates.from_free for wall in walls])[:, positions]
    scale = np.abs(reach).max(axis=0)
    residual = scipy.optimize.nnls((normals / scale).T, score / scale)[1]
    return bool(residual <= 1e-4 * np.linalg.norm(score / scale))


def peak_at_edge(objective: ParametricObjective, packed: PackedRows, stalled: State, settings: Settings) -> Peak | None:
    """The maximum on the edge of the support against which a search has stalled, or None if there is none."""
    if not has_stalled(stalled):
        return None
    failures = _failures(packed)
    state = stalled
    z = objective.coordinates.internal(state.x)
    with np.errstate(all="ignore"):
        while has_stalled(state):  # a support may have two edges
            wall = next(_walls_at(objective, packed, failures, z), None)
            if wall is None:
                return None
            if objective.absorbing_times is not None and not _holding(objective, wall, z).absorbs_at(z):
                objective, z = objective.without_absorption(z)
            if len(wall.limits) > 1:
                z = _along_wall(objective, packed, wall, z)
            z = wall.with_slack(z, wall.margin(z))
            objective = _holding(objective, wall, z)
            state = objective.solve(packed, z[objective.coordinates.free], settings)
            z = objective.coordinates.internal(state.x)
        is_same_model = objective.absorbing_times is None or objective.absorbs_at(z)
        return Peak(objective, state) if is_same_model and is_peak(objective, packed, state) else None
