"""Standard errors and confidence limits from the values that a quantity takes in replicates or draws."""

import numpy as np
from scipy.special import ndtr, ndtri

from jaxsurv.inference._intervals import Limits, critical_value


def _percentiles(draws: np.ndarray, p: np.ndarray | float) -> np.ndarray:
    """Along the first axis, as numpy.quantile, but right beside an infinite draw. `p` may vary along the others."""
    if not len(draws):
        return np.full(draws.shape[1:], np.nan)
    ordered = np.sort(draws, axis=0)
    rank = np.broadcast_to(np.nan_to_num(p, nan=0.5) * (len(draws) - 1), draws.shape[1:])
    low, high = (np.take_along_axis(ordered, rounded(rank).astype(int)[None], 0)[0] for rounded in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        value = np.where(np.isinf(low), low, np.where(np.isinf(high), high, low + (high - low) * (rank % 1)))
    return np.where(np.isnan(ordered[-1]) | np.isnan(p), np.nan, value)


def spread(draws: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return draws.std(axis=0, ddof=1) if len(draws) > 1 else np.full(draws.shape[1:], np.nan)


def is_bca(method: str) -> bool:
    if str(method).lower() not in ("percentile", "bca"):
        raise ValueError(f"method must be 'percentile' or 'bca', got {method!r}")
    return method.lower() == "bca"


def limits(estimate: np.ndarray, draws: np.ndarray, level: float, acceleration: np.ndarray | None) -> Limits:
    """Percentile limits or, with an acceleration, Efron's bias-corrected and accelerated ones."""
    sides = [-critical_value(level), critical_value(level)]
    if acceleration is not None and len(draws):
        bias = ndtri(np.mean(draws < estimate, axis=0) + np.mean(draws == estimate, axis=0) / 2)
        with np.errstate(invalid="ignore"):
            sides = [bias + (bias + side) / (1 - acceleration * (bias + side)) for side in sides]
    return _percentiles(draws, ndtr(sides[0])), _percentiles(draws, ndtr(sides[1]))
