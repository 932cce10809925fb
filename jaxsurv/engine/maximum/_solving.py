"""Solves a regression: on a sample first, then by Newton's method on all rows."""

from dataclasses import replace

import numpy as np

from jaxsurv.distributions._starts import Links
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import Rows, representative_times
from jaxsurv.runtime._programs import meanwhile
from jaxsurv.solvers._newton import Settings, Status
from jaxsurv.solvers._objective import Optimum
from jaxsurv.solvers._warm_start import settings_for, solve_from_sample

from ._search import is_spike, search
from ._starting import in_order, starts_from
from ._support_edges import is_peak, peak_at_edge

_MOST_RETRIES = 40
_UNBOUNDED = (
    "The likelihood grows without limit as the density piles up on one time. A threshold does that at the first "
    "failure if the hazard starts infinite, as with a shape below 1, and a component can do it on tied times. Hold the "
    "threshold or the shape with fixed=, or give the times as the intervals to which they were rounded."
)
_LEAVES_EDGE = (
    "The edge of the support was found without the frailty, and is not the best one with it. Hold it with fixed=."
)


def _absorbing_times(sample: Rows, origin: float) -> np.ndarray:
    times = representative_times(sample.y)
    inside = np.sort(times[times > origin])
    return (
        np.interp(np.linspace(0, len(inside) - 1, 48), np.arange(len(inside)), inside) if len(inside) else np.ones(48)
    )


def solve(
    objective: ParametricObjective, packed: PackedRows, sample: Rows, size: int, mixed: bool, start: Links | None
) -> Optimum:
    """`packed` has `size` rows. With `mixed`, all but the last passes compute in float32."""
    sampled = packed if sample.size == size else packed.of_rows(sample)
    # A start may come from the fit of a simpler family, which has a program of its own to compile.
    with meanwhile(lambda: objective.evaluate(sampled, np.zeros(len(objective.coordinates.free)))):
        starts, obstacle = starts_from(objective, start, sample, sampled)
    settings = settings_for(size)._replace(max_steps=25 if obstacle else 200)

    if objective.parametrisation.effect and len(objective.parametrisation.targets) == 1:
        objective = replace(
            objective, absorbing_times=_absorbing_times(sample, objective.parametrisation.family._origin)
        )
    free = [objective.coordinates.nearest_free(z) for z in starts]
    crude = free if len(free) == 1 else search(objective, free, sample, sampled)
    x = crude[0] if start else in_order(objective, crude[0])
    rough = Settings(1e-2, min(settings.max_steps, 60), rough=True)
    if sampled is not packed or objective.absorbing_times is not None:
        on_sample = objective.solve(sampled, x, rough)
        x = on_sample.x

    def uncentred(x: np.ndarray) -> tuple[ParametricObjective, np.ndarray]:
        plain = replace(objective, absorbing_times=None)
        return plain, plain.coordinates.nearest_free(objective.coordinates.internal(x))

    if objective.absorbing_times is not None and not objective.absorbs_at(objective.coordinates.internal(x)):
        crude, (objective, x) = [uncentred(point)[1] for point in crude], uncentred(x)
        on_sample = objective.solve(sampled, x, rough)
        x = on_sample.x
    if sampled is not packed:
        state = solve_from_sample(objective, packed, sampled, on_sample, size, settings, mixed)
    else:
        if mixed:
            x = objective.solve(packed, x, rough._replace(max_steps=20), single=True).x
        state = objective.solve(packed, x, settings)
    for point in crude[:_MOST_RETRIES]:
        # The sample's estimate can be impossible for a row outside it: below a threshold, or where a spline falls.
        if state.status == Status.NOT_FINITE and point is not x:
            state = objective.solve(packed, point if start else in_order(objective, point), settings)
    if objective.absorbing_times is not None and not objective.absorbs_at(objective.coordinates.internal(state.x)):
        objective, x = uncentred(state.x)
        state = objective.solve(packed, x, settings)
    if limits := objective.at_limits(state):
        z, objective = objective.coordinates.internal(state.x), objective.holding(limits)
        state = objective.solve(packed, objective.coordinates.nearest_free(z), settings)
    if state.status != Status.CONVERGED and (start or len(free) > 1) and is_spike(objective, state, size):
        obstacle = obstacle or _UNBOUNDED
    return Optimum(objective, state, obstacle)


def settled_on_edge(optimum: Optimum, packed: PackedRows) -> Optimum:
    """The peak at an edge of the support, if that is what stalled the search. Otherwise the optimum as it is."""
    assert isinstance(optimum.objective, ParametricObjective)
    peak = peak_at_edge(optimum.objective, packed, optimum.state, Settings())
    return optimum if peak is None else Optimum(peak.objective, peak.state, None)


def with_edge_checked(optimum: Optimum, packed: PackedRows) -> Optimum:
    """For a fit that kept the edge of a simpler model: it has not converged unless it peaks there too."""
    objective, state, _ = optimum
    assert isinstance(objective, ParametricObjective)
    if not objective.on_edge or is_peak(objective, packed, state):
        return optimum
    return Optimum(objective, state._replace(status=Status.STALLED), _LEAVES_EDGE)
