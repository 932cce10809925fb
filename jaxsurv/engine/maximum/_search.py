"""Finds the highest proper peak of a likelihood from many starts, on few rows and with the fit's own program."""

from collections.abc import Sequence

import numpy as np

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import SIMPLEX
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._parametrisation import jumps_of
from jaxsurv.engine._rows import Rows, concatenate, has_failed, representative_times, subsample
from jaxsurv.solvers._guesses import Guesses
from jaxsurv.solvers._newton import Evaluation, Settings, State, Status, covariance, maximise_each

from ._support_edges import has_stalled, peak_at_edge

_ROWS, _ROWS_A_COEFFICIENT = 1000, 20
_CLIMB = Settings(1e-3, max_steps=80, rough=True)
_ALWAYS_CLIMBED = 4  # so few starts were each chosen for a reason
_FIRST_CLIMBS = (2, 4)  # for up to two parameters, and for more
_DRAWN, _DRAWS_CLIMBED, _STARTS_CLIMBED, _CHANGES_CLIMBED, _THRESHOLDS_CLIMBED = 160, 16, 10, 10, 3
_SAME_HEIGHT, _SAME_PLACE = 0.02, 0.02
_RIVAL_HEIGHT, _RIVALS = 8.0, 3  # a peak this much lower on a few rows may yet be the highest on all
_SPIKE = 1e9  # information a row, on a scale where a change of 1 is large
_RIDGE = 0.25


def is_spike(objective: ParametricObjective, state: State, rows: int) -> bool:
    """Whether the density is collapsing onto single times, where the likelihood has no bound."""
    coordinates = objective.coordinates
    scales = coordinates.gauge[coordinates.free, np.arange(len(coordinates.free))]
    own = (coordinates.free < coordinates.slots) & (scales > 0)
    return bool(np.any(np.abs(np.diag(state.information))[own] > _SPIKE * rows * scales[own] ** 2))


def _few_rows(sample: Rows, size: int) -> Rows:
    """With the first failure and the last row, which decide where a support may begin and end."""
    time = representative_times(sample.y)
    extremes = np.array([np.argmin(np.where(has_failed(sample.y), time, np.inf)), np.argmax(time)])
    return concatenate([subsample(sample, size - 2), sample.take(extremes)])


class _Landscape:
    """The likelihood of some rows, and the ends of the climbs made on it."""

    def __init__(self, objective: ParametricObjective, packed: PackedRows, rows: int, partial: bool) -> None:
        self.objective, self.packed, self.rows = objective, packed, rows
        self.ends: list[State] = []
        # A few rows may not determine every slope, as when they miss a rare level.
        slopes = objective.coordinates.gauge[objective.coordinates.slots :]
        self._ridge = partial * _RIDGE * slopes.T @ slopes

    def _evaluate(self, points: Sequence[np.ndarray] | np.ndarray) -> Evaluation:
        found = (self.objective.evaluate(self.packed, x, rough=True) for x in points)
        value, gradient, information = map(np.array, zip(*found, strict=True))
        with np.errstate(all="ignore"):
            pull = np.asarray(points) @ self._ridge
            return Evaluation(value - np.sum(pull * points, -1) / 2, gradient - pull, information + self._ridge)

    def ranked(self, points: list[np.ndarray], unlike: float = np.inf) -> list[np.ndarray]:
        """Those at which the log-likelihood is finite, and not about `unlike`, the highest first."""
        points = list({x.tobytes(): x for x in points}.values())
        if not points:
            return []
        found = self._evaluate(points)
        usable = np.isfinite(found.value) & np.isfinite(found.information).all(axis=(1, 2))
        usable[usable] = np.abs(found.value[usable] - unlike) > _SAME_HEIGHT
        return [points[k] for k in np.argsort(-found.value, kind="stable") if usable[k]]

    def climb(self, points: list[np.ndarray]) -> None:
        if points:
            gauge = self.objective.coordinates.gauge
            ends = maximise_each(lambda x, _: self._evaluate(x), np.array(points), gauge, _CLIMB)
            self.ends += [State(*end) for end in zip(*ends, strict=True) if np.isfinite(State(*end).value)]

    def is_proper(self, end: State) -> bool:
        """Whether a climb ended on a peak, and not on a plateau that leads to a limit of the family."""
        gauge = self.objective.coordinates.gauge[: self.objective.coordinates.slots]
        if end.status != Status.CONVERGED or is_spike(self.objective, end, self.rows):
            return False
        return bool(np.all(np.diag(gauge @ covariance(np, end.information) @ gauge.T) < 10.0**2))

    def agrees(self) -> bool:
        """Whether every climb ended on one peak. On a ridge the information keeps falling, and the ends lie apart."""
        if len(self.ends) < 2 or np.ptp([end.value for end in self.ends]) >= _SAME_HEIGHT:
            return False
        spread = np.ptp([self.objective.coordinates.gauge @ end.x for end in self.ends], axis=0).max(initial=0)
        is_ridge = spread > _SAME_PLACE and any(end.collapses >= 3 for end in self.ends)
        return not is_ridge and all(map(self.is_proper, self.ends))

    def summits(self) -> list[State]:
        """The distinct ends, the best first. A climb that never settled counts only if none found a proper peak."""
        ends = [end for end in self.ends if not is_spike(self.objective, end, self.rows)] or self.ends
        ends = sorted(ends, key=lambda end: not self.is_proper(end))
        if ends and self.is_proper(ends[0]):
            ends = [end for end in ends if end.status not in (Status.STALLED, Status.OUT_OF_STEPS)]
        distinct: list[State] = []
        while ends:
            # Among ends of one height, a proper one is best, and then the one that was found first.
            floor = max(end.value for end in ends) - _SAME_HEIGHT
            distinct.append(next(end for end in ends if end.value >= floor))
            ends = [end for end in ends if end.value < floor]
        return distinct


def _has_changepoint(family: Distribution) -> bool:
    """Whether a parameter moves a jump of the hazard."""
    other = family._mapped(lambda owner, parameter: 0.7 * getattr(owner, parameter.name))
    return family._jumps_within_support and not np.array_equal(jumps_of(family), jumps_of(other))


def _is_plain(objective: ParametricObjective) -> bool:
    """Whether a few climbs that agree can be trusted. A vector of coefficients counts as one parameter."""
    family = objective.parametrisation.family
    parameters = [parameter for _, parameter in family._walk()]
    has_components = any(parameter.prefix or parameter.link == SIMPLEX for parameter in parameters)
    return len(parameters) <= 3 and not (has_components or _has_changepoint(family))


def _widen(landscape: _Landscape, starts: list[np.ndarray], sample: Rows) -> list[np.ndarray]:
    """Climb from random guesses, from thresholds, and from changes to the best end. Returns the usable guesses."""
    coordinates, parametrisation = landscape.objective.coordinates, landscape.objective.parametrisation
    links = [slot.link for slot in parametrisation.slots[: coordinates.slots - bool(parametrisation.effect)]]
    guesses = Guesses(links, representative_times(sample.y), has_failed(sample.y))

    def point(intercepts: np.ndarray, like: np.ndarray) -> np.ndarray:
        return coordinates.nearest_free(np.r_[intercepts, coordinates.internal(like)[len(links) :]])

    bases = [*(end.x for end in landscape.summits()[:1]), *starts[:2]]
    around = [coordinates.internal(x) for x in bases]
    like = bases[0] if bases else np.zeros(len(coordinates.free))
    drawn = [guesses.all_changed(around[k % len(around)] if around else None) for k in range(_DRAWN)]
    usable = landscape.ranked([point(intercepts, like) for intercepts in drawn])
    landscape.climb(usable[:_DRAWS_CLIMBED])

    slots = [int(slot) for slot in coordinates.free if slot < len(links)][:_CHANGES_CLIMBED]
    late = [point(intercepts, like) for slot in slots for intercepts in guesses.with_threshold(slot)]
    landscape.climb(landscape.ranked(late)[:_THRESHOLDS_CLIMBED])

    for best in landscape.summits()[:1]:
        intercepts = coordinates.internal(best.x)[: len(links)]
        for slot in slots:
            # A change that leaves the height as it was would only find the same end again.
            changed = [point(guess, best.x) for guess in guesses.one_changed(intercepts, slot)]
            landscape.climb(landscape.ranked(changed, unlike=best.value)[: _CHANGES_CLIMBED // len(slots)])
    return usable


def _higher_edge(landscape: _Landscape, whole: _Landscape, best: State) -> list[np.ndarray]:
    """The end of a climb that stalled at an edge of the support, if the peak there is above the `best` proper one."""
    objective = landscape.objective
    stalled = [end for end in landscape.ends if has_stalled(end) and not is_spike(objective, end, landscape.rows)]
    if not stalled or has_stalled(best):
        return []
    highest = max(stalled, key=lambda end: float(end.value))
    peak = peak_at_edge(objective, whole.packed, highest, _CLIMB)
    if peak is None or peak.state.value <= objective.solve(whole.packed, best.x, _CLIMB).value:
        return []
    return [highest.x]


def search(
    objective: ParametricObjective, starts: list[np.ndarray], sample: Rows, packed: PackedRows
) -> list[np.ndarray]:
    """The best point found, then other points at which the likelihood of the sample is likely to be finite."""
    size = max(_ROWS, _ROWS_A_COEFFICIENT * objective.coordinates.size)
    whole = landscape = _Landscape(objective, packed, sample.size, partial=False)
    if sample.size > size:
        few = packed.of_rows(_few_rows(sample, size))
        landscape = _Landscape(objective, few, size, partial=True)

    few_given, plain = len(starts) <= _ALWAYS_CLIMBED, _is_plain(objective)
    usable = starts if few_given else landscape.ranked(starts)
    first = len(starts) if few_given else _FIRST_CLIMBS[len(objective.parametrisation.sizes) > 2]
    landscape.climb(usable[:first])
    if not (landscape.agrees() and (plain or few_given)):
        landscape.climb(usable[first:_STARTS_CLIMBED])
        usable = usable + _widen(landscape, usable, sample)

    summits = landscape.summits()
    rivals = [end.x for end in summits[:_RIVALS] if end.value > summits[0].value - _RIVAL_HEIGHT]
    if landscape is not whole and len(rivals) > 1:
        whole.climb(rivals)
    if not summits:
        return usable or starts
    best = (whole.summits() or summits)[0]
    return [*_higher_edge(landscape, whole, best), best.x, *usable]
