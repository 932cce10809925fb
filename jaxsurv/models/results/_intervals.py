"""Confidence limits from an estimate and its standard error, on scales that keep them in range."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri


def critical_value(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(ndtri((1 + level) / 2))


def p_values(z: Any) -> Any:
    return 2 * ndtr(-np.abs(z))


def _ratio(se: Any, size: Any) -> Any:
    return np.where(se == 0, 0.0, se / size)


def plain_limits(estimate: Any, se: Any, z: float) -> tuple[Any, Any]:
    return estimate - z * se, estimate + z * se


def log_limits(estimate: Any, se: Any, z: float, floor: Any = 0.0) -> tuple[Any, Any]:
    with np.errstate(all="ignore"):
        excess = estimate - floor
        factor = np.exp(z * _ratio(se, np.abs(excess)))
        return floor + excess / factor, floor + excess * factor


def bounded_limits(estimate: Any, se: Any, z: float, floor: Any, ceiling: Any) -> tuple[Any, Any]:
    """On the logit scale between a floor and a ceiling."""
    with np.errstate(all="ignore"):
        width = ceiling - floor
        share = (estimate - floor) / width
        inside = (share > 0) & (share < 1)
        half = z * _ratio(se, width * share * (1 - share))
        lower, upper = (
            np.where(inside, floor + width * expit(logit(share) + sign * half), estimate) for sign in (-1, 1)
        )
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


def restricted_mean_limits(estimate: Any, se: Any, z: float, floor: Any, horizon: Any) -> tuple[Any, Any]:
    bounded, unbounded = bounded_limits(estimate, se, z, floor, horizon), log_limits(estimate, se, z, floor)
    lower, upper = np.where(np.isfinite(horizon), bounded, unbounded)
    return lower, upper


def survival_columns(cumulative: Any, se: Any, z: float) -> tuple[Any, Any, Any, Any]:
    """Survival, its standard error and its log(−log) limits, from a cumulative hazard and its standard error."""
    lower, upper = log_limits(cumulative, se, z)
    survival = np.exp(-cumulative)
    return survival, survival * se, np.exp(-upper), np.exp(-lower)
