"""Confidence limits from an estimate and its standard error, on scales that keep them in range."""

from collections.abc import Iterable
from numbers import Real
from statistics import NormalDist

import numpy as np
import scipy  # which loads scipy.special only when it is used

Limits = tuple[np.ndarray, np.ndarray]
Interval = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
INTERVAL_COLUMNS = ("estimate", "se", "lower", "upper")


def named_columns(results: Iterable[np.ndarray], level: float | None) -> dict[str, np.ndarray]:
    """The estimate and, if there is a level, its standard error and limits."""
    return dict(zip(INTERVAL_COLUMNS[: 1 if level is None else 4], results, strict=False))


def critical_value(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def p_values(z: np.ndarray) -> np.ndarray:
    return 2 * scipy.special.ndtr(-np.abs(z))


def _ratio(se: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.where(se == 0, 0.0, se / size)


def plain_limits(estimate: np.ndarray, se: np.ndarray, z: float) -> Limits:
    return estimate - z * se, estimate + z * se


def log_limits(estimate: np.ndarray, se: np.ndarray, z: float, floor: np.ndarray | float = 0.0) -> Limits:
    with np.errstate(all="ignore"):
        excess = estimate - floor
        factor = np.exp(z * _ratio(se, np.abs(excess)))
        return floor + excess / factor, floor + excess * factor


def bounded_limits(
    estimate: np.ndarray, se: np.ndarray, z: float, floor: np.ndarray | float, ceiling: np.ndarray
) -> Limits:
    """On the logit scale between a floor and a ceiling."""
    with np.errstate(all="ignore"):
        width = ceiling - floor
        share = (estimate - floor) / width
        inside = (share > 0) & (share < 1)
        half = z * _ratio(se, width * share * (1 - share))
        lower, upper = (
            np.where(inside, floor + width / (1 + (1 - share) / share * np.exp(-sign * half)), estimate)
            for sign in (-1, 1)
        )
        return np.minimum(lower, estimate), np.maximum(upper, estimate)


def restricted_mean_limits(
    estimate: np.ndarray, se: np.ndarray, z: float, floor: np.ndarray | float, horizon: np.ndarray
) -> Limits:
    bounded, unbounded = bounded_limits(estimate, se, z, floor, horizon), log_limits(estimate, se, z, floor)
    lower, upper = np.where(np.isfinite(horizon), bounded, unbounded)
    return lower, upper


def survival_columns(cumulative: np.ndarray, se: np.ndarray, z: float) -> Interval:
    """Survival, its standard error and its log(−log) limits, from a cumulative hazard and its standard error."""
    lower, upper = log_limits(cumulative, se, z)
    survival = np.exp(-cumulative)
    return survival, survival * se, np.exp(-upper), np.exp(-lower)


def probability_columns(estimate: np.ndarray, se: np.ndarray, z: float) -> Interval:
    """With log(−log) limits."""
    estimate = np.clip(estimate, 0, 1)
    with np.errstate(all="ignore"):
        is_inside = (estimate > 0) & (estimate < 1)
        limits = survival_columns(-np.log(estimate), np.where(se == 0, 0, se / estimate), z)[2:]
    return estimate, se, np.where(is_inside, limits[0], estimate), np.where(is_inside, limits[1], estimate)
