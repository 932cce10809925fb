"""The times and the shifts of a parameter that a table must cover."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxsurv.engine._chunks import Blocks
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.numerics._integral_table import NODES
from jaxsurv.runtime._devices import Placement

from ._integrands import integrands, jets


class Extent(NamedTuple):
    """What a table must cover."""

    earliest: float
    latest: float
    shifts: np.ndarray  # the least and the greatest of each design
    from_origin: bool = True
    relative: bool = False  # even a tiny integral needs its digits, as for the probability of an interval
    open_start: bool = False  # the integral is negligible at `earliest`, so earlier times may count as that one
    floor: float = 0.0  # a density's tails need relative accuracy only above this


def span_of_times(times: Iterable[np.ndarray]) -> tuple[float, float]:
    """A little beyond the least and the greatest that are positive and finite."""
    low = np.inf
    high = 0.0
    for values in times:
        if not 0 < values.min(initial=np.inf) <= values.max(initial=0) < np.inf:
            values = values[(values > 0) & (values < np.inf)]
        low = min(low, values.min(initial=np.inf))
        high = max(high, values.max(initial=0))
    return low * (1 - 1e-6), high * (1 + 1e-6)


def extent_of(parametrisation: Parametrisation, z: np.ndarray, chunks: Iterable[Blocks]) -> Extent:
    """Of blocks that are all in use. The axes of `z` before its last broadcast against that of the blocks."""
    slots, accelerated = len(parametrisation.slots), parametrisation.effect == "aft"
    needed = {integrand.design for integrand in integrands(parametrisation)} | {0 if accelerated else None}
    spans = [(np.inf, 0.0)]
    shifts = np.tile([np.inf, -np.inf], (len(parametrisation.targets), 1))
    from_origin = relative = False
    for blocks in chunks:
        y, first, stretch = blocks.y, slots, 1.0
        for k, design in enumerate(blocks.designs[: len(shifts)]):
            if k in needed:
                shift = (z[..., None, first : first + design.shape[1]] @ design)[..., 0, :]
                shift = shift + blocks.offset if k == 0 and blocks.offset is not None else shift
                shifts[k] = min(shifts[k, 0], shift.min()), max(shifts[k, 1], shift.max())
                if k == 0 and accelerated:
                    stretch = np.exp(-z[..., slots - 1, None] - shift)
            first += design.shape[1]
        exits = y.time if blocks.log_time is None else np.exp(blocks.log_time)
        each_times = (times for times in (exits, y.entry, y.upper, y.right_truncation) if times is not None)
        spans.append(span_of_times(times * stretch if accelerated else times for times in each_times))
        from_origin |= y.entry is None or bool(y.entry.min() <= 0)
        relative |= y.upper is not None or y.right_truncation is not None
    lows, highs = zip(*spans, strict=True)
    return Extent(min(lows), max(highs), shifts, from_origin, relative)


def whole_range(
    parametrisation: Parametrisation, intercepts: np.ndarray, shifts: np.ndarray, placement: Placement
) -> Extent:
    """The times between which all but a trace of the probability lies, for quantiles and means."""
    log_times = np.arange(-14 * NODES, 14 * NODES).reshape(-1, NODES) / 2
    low, high = np.inf, 0.0
    for integrand in integrands(parametrisation):
        lanes = np.repeat(intercepts, 2, axis=0)
        if integrand.design is not None:
            lanes[:, parametrisation.targets[integrand.design]] += np.tile(shifts[integrand.design], len(intercepts))
        with np.errstate(all="ignore"):
            areas = (jets(integrand, lanes, np.exp(log_times), placement)[0] * np.exp(log_times) / 2).reshape(
                len(lanes), -1
            )
            areas = np.nan_to_num(areas, nan=0.0, posinf=np.inf)
            begun = np.cumsum(areas, -1) > 1e-12
            left = np.cumsum(areas[:, ::-1], -1)[:, ::-1] > 1e-30 if integrand.is_density else np.cumsum(areas, -1) < 60
        if not (begun.any() and left.any()) or begun[:, 0].any():
            return Extent(0.0, 0.0, shifts)
        low = min(low, math.exp(log_times.ravel()[begun.any(0)][0] - 1))
        high = max(high, math.exp(log_times.ravel()[left.any(0)][-1] + 0.5))
    return Extent(low, high, shifts, open_start=True)
