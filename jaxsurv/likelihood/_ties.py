"""When two times are the same, and which outcomes the estimators built on risk sets can take."""

from types import ModuleType

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import EitherArray

from ._surv import Surv


def is_new_time(xp: ModuleType, ordered: EitherArray) -> EitherArray:
    """For sorted times, whether each after the first exceeds the one before by more than round-off.

    The tolerance is relative, so units do not matter. It is capped by the span of the times, so that
    timestamps a second apart stay distinct.
    """
    size, typical = xp.abs(ordered[1:]), xp.abs(ordered[len(ordered) // 2])
    if ordered.dtype != np.float64:
        return xp.diff(ordered) > 2e-7 * size
    return xp.diff(ordered) > xp.maximum(1.5e-8 * xp.minimum(size, ordered[-1] - ordered[0]), 1e-12 * typical)


def tie_ranks(*times: np.ndarray) -> list[np.ndarray]:
    """Each time's position among the distinct times of all the arrays. Tied times share one, and NaN has −1."""
    joined = np.concatenate(times)
    known = np.flatnonzero(~np.isnan(joined))
    order = known[np.argsort(joined[known], kind="stable")]
    ranks = np.full(len(joined), -1)
    if len(order):
        ordered = np.nan_to_num(joined[order])  # an infinite time would make the tolerance infinite
        ranks[order] = np.append(0, np.cumsum(is_new_time(np, ordered)))
    return np.split(ranks, np.cumsum([len(part) for part in times])[:-1])


def without_zero_entry(y: Surv) -> Surv:
    """With no entry times, if they are all 0."""
    return y if y.entry is None or y.entry.any() else y._replace(entry=None)


def require_right_censored(y: Surv, estimator: str, alternative: str = "js.fit") -> Surv:
    """`y` without its unused parts. Raises DataError, naming the kind, if it has more than delayed entry."""
    if y.right_truncation is not None and np.isfinite(y.right_truncation).any():
        raise DataError(f"{estimator} cannot take right-truncated outcomes. Use js.fit.")
    if y.upper is not None and (bounded := np.isfinite(y.upper)).any():
        kind = "left-censored" if np.all(y.time[bounded] <= 0) else "interval-censored"
        raise DataError(f"{estimator} cannot take {kind} outcomes. Use {alternative}.")
    return y._replace(upper=None, right_truncation=None)
