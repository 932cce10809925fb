"""Builders of the families that take their breaks, times or knots from the caller or the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError, listed
from jaxsurv._limits import MOST_BASIS_COLUMNS, MOST_PIECES, require_at_most
from jaxsurv._units import in_days
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.families._discrete import Discrete
from jaxsurv.distributions.families._piecewise import PiecewiseExponential, checked_breaks, increasing_numbers
from jaxsurv.distributions.families._royston_parmar import RoystonParmar, checked_scale
from jaxsurv.engine._rows import Source, has_failed, representative_times
from jaxsurv.likelihood._surv import Surv

from ._families import Family

_MOST_DISCRETE_TIMES = 400


@dataclass(frozen=True, repr=False)
class _Piecewise(Family):
    breaks: tuple[float, ...]

    @property
    def name(self) -> str:
        return f"piecewise({len(self.breaks) + 1} piece{'s' if self.breaks else ''})"

    def instance(self, source: Source) -> Distribution:
        return PiecewiseExponential(np.ones(len(self.breaks) + 1), self.breaks)


def piecewise(breaks: ArrayLike) -> Family:
    """Build the piecewise exponential family, on which covariates act as proportional hazards.

    Args:
        breaks: The positive, increasing times at which the hazard changes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Piecewise(checked_breaks(breaks))


class _Failures(NamedTuple):
    time: np.ndarray
    weight: np.ndarray | None


def _failures(source: Source, time_of: Callable[[Surv], np.ndarray]) -> _Failures:
    parts = []
    for rows in source.batches():
        failed = has_failed(rows.y)
        parts.append((time_of(rows.y)[failed], None if rows.weight is None else rows.weight[failed]))
    parts = [part for own in source.gather(parts) for part in own]
    weight = None if parts[0][1] is None else np.concatenate([part[1] for part in parts])
    return _Failures(np.concatenate([part[0] for part in parts]), weight)


@dataclass(frozen=True, repr=False)
class _Discrete(Family):
    continuous = False
    link: str
    times: tuple[float, ...] | None

    @property
    def name(self) -> str:
        return f"discrete({self.link})"

    def instance(self, source: Source) -> Distribution:
        times = np.array(self.times or ())
        if self.times is None:
            failed_by = lambda y: y.time if y.upper is None else np.where(y.event, y.time, y.upper)
            times = np.unique(_failures(source, failed_by).time)
            if len(times) > _MOST_DISCRETE_TIMES:
                raise DataError(
                    f"Events fall at {len(times):,} distinct times. Group them into periods for a discrete-time model."
                )
        elif len(strays := np.setdiff1d(_failures(source, lambda y: np.where(y.event, y.time, times[0])).time, times)):
            raise DataError(f"There are events at {listed(strays)}, which are not among the family's times.")
        return Discrete(np.full(len(times), 0.5), times, self.link)


def discrete(link: str = "logit", times: ArrayLike | None = None) -> Family:
    """Build the discrete-time family, which has one hazard for each period.

    Args:
        link: With 'logit', coefficients are log odds ratios of failing in a period. With 'cloglog', they are log
            hazard ratios.
        times: The times at which an event can happen; by default, the distinct event times.

    Returns:
        A family to give to `js.fit`.
    """
    if link not in ("logit", "cloglog"):
        raise ValueError(f"link must be 'logit' or 'cloglog', got {link!r}")
    require_at_most(0 if times is None else np.size(times), MOST_PIECES, "A discrete family is asked for {} times")
    return _Discrete(link, None if times is None else increasing_numbers(times, "times"))


def _quantiles(values: np.ndarray, weight: np.ndarray | None, sampled: bool, p: np.ndarray) -> np.ndarray:
    """R's default quantiles, of the values repeated by their weights. Sampling weights are scaled to a mean of 1."""
    if weight is None:
        return np.quantile(values, p, overwrite_input=True)
    order = np.argsort(values)
    ends = np.cumsum(weight[order] / (weight.mean() if sampled else 1)).round(7)
    rank = (ends[-1] - 1) * p
    low, high = (
        values[order][np.minimum(np.searchsorted(ends, np.floor(rank) + k, "right"), len(ends) - 1)] for k in (0, 1)
    )
    return np.where(p == 0, values.min(), np.where(p == 1, values.max(), low + (high - low) * (rank % 1)))


@dataclass(frozen=True, repr=False)
class _Spline(Family):
    knots: int | tuple[float, ...]
    scale: str

    @property
    def name(self) -> str:
        count = self.knots if isinstance(self.knots, int) else len(self.knots)
        return f"spline({count} knot{'' if count == 1 else 's'}, {self.scale})"

    def instance(self, source: Source) -> Distribution:
        time, weight = _failures(source, representative_times)
        if not time.all():
            # An event at time 0 is refused by the caller, who knows its row.
            return RoystonParmar(np.zeros(2), (0.0, 1.0), self.scale)
        count = self.knots if isinstance(self.knots, int) else 0
        knots = _quantiles(np.log(time, out=time), weight, source.has_sampling_weights, np.linspace(0, 1, count + 2))
        if not isinstance(self.knots, int):
            if self.knots and not (knots[0] < self.knots[0] and self.knots[-1] < knots[1]):
                raise DataError(
                    f"Knots are log times, and must lie between those of the extreme events, "
                    f"{knots[0]:.4g} and {knots[1]:.4g}."
                )
            knots = np.r_[knots[0], self.knots, knots[1]]
        if len(knots) == 2 and knots[0] == knots[1]:
            knots[1] += 1  # with no interior knot the spline is a line, and the boundary knots play no part
        if np.any(np.diff(knots) <= 0):
            raise DataError(
                f"There are too few distinct event times for {count} knots. Use fewer, or give their positions."
            )
        return RoystonParmar(np.zeros(len(knots)), knots, self.scale)


def spline(knots: int | ArrayLike = 2, scale: str = "hazard") -> Family:
    """Build the Royston–Parmar family, in which a transform of survival is a natural cubic spline in log time.

    The boundary knots are the extreme event times. `ancillary={"gamma1": "x"}` lets the effect of x vary with time.

    Args:
        knots: The number of interior knots, which go at equally spaced quantiles of the log event times, or a list
            of their positions in log time.
        scale: The transform: 'hazard' for the log cumulative hazard, 'odds' for the log odds of failure, or 'normal'
            for its probit.

    Returns:
        A family to give to `js.fit`.
    """
    count = int(knots) if isinstance(knots, int | np.integer) else np.size(knots)
    require_at_most(count, MOST_BASIS_COLUMNS, "A spline is asked for {} knots")
    if np.ndim(knots):
        if in_days(knots).dtype != np.asarray(knots).dtype:
            raise ValueError("Knots are log times, not durations. Give the logs of their days.")
        return _Spline(increasing_numbers(knots, "knots"), checked_scale(scale))
    if not isinstance(knots, int | np.integer) or knots < 0:
        raise ValueError(f"knots must be a count or a list of log times, got {knots!r}")
    return _Spline(int(knots), checked_scale(scale))
