"""Starting values, from the data's own time scale, so that no fit depends on the units of time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsurv._types import EitherArray

from ._links import SIMPLEX, Link
from ._pytree import Numbers, Parameter

if TYPE_CHECKING:
    from ._base import Distribution

_MOST_CANDIDATES = 120

Links = dict[str, EitherArray]
StartingValues = Mapping[str, Numbers] | Sequence[Mapping[str, Numbers]]


class Simpler(NamedTuple):
    """A nested family, and the way from its estimates to a start."""

    family: Distribution
    to_start: Callable[[Links], Links]
    slope_sign: float = 1.0
    obstacle: Callable[[Links], str | None] = lambda _: None  # why those estimates leave the larger family no maximum


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    centre, spread = float(np.mean(values)), float(np.std(values))
    return centre, spread if spread > 1e-12 * abs(centre) else max(abs(centre), 1.0)


def log_times(time: np.ndarray) -> np.ndarray:
    positive = time[time > 0]
    return np.log(np.maximum(time, positive.min() if len(positive) else 1.0))


def log_time_moments(time: np.ndarray, event: np.ndarray) -> tuple[float, float]:
    """Of the events alone if most rows are events, since early censoring would inflate the spread."""
    x = log_times(time)
    return centre_and_spread(x[event] if len(x) > 100 and event.mean() > 0.5 else x)


def crude_rate(time: np.ndarray, event: np.ndarray) -> float:
    return max(float(np.sum(event)), 0.5) / (float(np.sum(time)) or 1.0)


def extreme_value_start(values: np.ndarray, event: np.ndarray) -> tuple[float, float]:
    """A scale from the spread, and the location that is best for it, so that no row starts far in the thin tail."""
    scale = centre_and_spread(values)[1] * 0.8
    top = float(np.max(values))
    return top + scale * math.log(np.sum(np.exp((values - top) / scale)) / max(np.sum(event), 0.5)), scale


def threshold_just_below(failures: np.ndarray) -> float:
    """Close to the first of these positive times, measured both by its size and by their spread."""
    first = float(np.min(failures))
    return first - 0.1 * min(first, float(np.median(failures)) - first or first)


def _log_time_scale(time: np.ndarray, event: np.ndarray) -> float:
    return -math.log(crude_rate(np.abs(time), event))


def _by_dimension(link: Link, time: np.ndarray, event: np.ndarray) -> list[float]:
    """Link values for a parameter that may be a pure number, a time, a rate or the log of either."""
    log_time = _log_time_scale(time, event)
    if link.name == "log":
        return [0.0, log_time, -log_time]
    if link.name == "identity":
        return [0.0, 1 / (float(np.max(np.abs(time))) or 1.0), log_time, -log_time, math.exp(log_time), 1.0]
    return [0.0]


def _vectors_by_dimension(link: Link, length: int, time: np.ndarray, event: np.ndarray) -> list[np.ndarray]:
    """Link values for a vector that may hold like things, or the coefficients of a polynomial in either order."""
    if link == SIMPLEX:
        return [np.zeros(length - 1)]
    log_time, unit, powers = _log_time_scale(time, event), np.eye(length), np.arange(1, length + 1)
    if link.name == "log":
        # Unequal, because equal components of a mixture are a saddle point.
        spread = np.linspace(-1, 1, length)
        return [spread, spread + log_time, spread - log_time, -powers * log_time, -powers[::-1] * log_time]
    line = -log_time * unit[0] + unit[min(1, length - 1)]
    ordered = [-log_time * unit[0], log_time * unit[0], math.exp(-log_time) * unit[0], line]
    levels = [np.full(length, level) for level in (0.0, -log_time, log_time, 1.0)]
    return [*levels, *ordered, *(vector[::-1] for vector in ordered)]


def prefixed(prefix: str, links: Links) -> Links:
    return {prefix + name: value for name, value in links.items()}


def within(prefix: str, links: Links) -> Links:
    return {name.removeprefix(prefix): value for name, value in links.items() if name.startswith(prefix)}


def combinations(choices: Sequence[list[Links]], most: int = _MOST_CANDIDATES) -> list[Links]:
    """One option from each of `choices`, in every way or, if those are too many, in some."""
    if math.prod(map(len, choices)) <= most:
        picked: Iterable[Sequence[Links]] = itertools.product(*choices)
    else:
        random = np.random.default_rng(0)
        draws = [[options[random.integers(len(options))] for options in choices] for _ in range(most)]
        picked = [[options[0] for options in choices], *draws]
    return [{name: value for part in parts for name, value in part.items()} for parts in picked]


def candidates(d: Distribution, time: np.ndarray, event: np.ndarray) -> list[Links]:
    given = d.starting_values(time, event)
    if not given and (simpler := d._simpler()):
        return [simpler.to_start(links) for links in simpler.family._start_links(time, event)]
    children = [
        [prefixed(prefix, links) for links in child._start_links(time, event)] for prefix, child in d._branches()
    ]

    def options(parameter: Parameter, values: Mapping[str, Numbers]) -> Sequence[EitherArray]:
        link, shape = d._link_of(parameter), np.shape(getattr(d, parameter.name))[-1:] * parameter.is_vector
        if parameter.name not in values:
            return _vectors_by_dimension(link, shape[0], time, event) if shape else _by_dimension(link, time, event)
        value = np.asarray(values[parameter.name], float)
        if shape and value.shape not in ((), shape):
            raise ValueError(
                f"{type(d).__name__}.starting_values gives {value.size} values for {parameter.name}, "
                f"which has {shape[0]}"
            )
        return [link.apply(np.broadcast_to(value, shape) if shape else value)]

    found = []
    for values in [given] if isinstance(given, Mapping) else given:
        if unknown := set(values) - {parameter.name for parameter in d._parameters}:
            raise ValueError(f"{type(d).__name__}.starting_values names {sorted(unknown)}, which are not parameters")
        found += combinations([*children, *([{p.name: value} for value in options(p, values)] for p in d._parameters)])
    return found
