"""Events and exposure by period, for the families with one hazard a period."""

import numpy as np
import pandas as pd

from jaxsurv.distributions._periods import Periods
from jaxsurv.engine._objective import LIMITS
from jaxsurv.engine._rows import Rows, Source, has_failed, representative_times


def piece_totals(starts: np.ndarray, rows: Rows) -> np.ndarray:
    y, weight, count = rows.y, rows.weights, len(starts)
    piece = lambda t, side="right": np.maximum(np.searchsorted(starts, t, side) - 1, 0)

    def exposure_until(t: np.ndarray, index: np.ndarray) -> np.ndarray:
        passed = np.cumsum(np.bincount(index, weight, count)[::-1])[::-1][1:]
        return np.bincount(index, weight * (t - starts[index]), count) + np.r_[passed * np.diff(starts), 0]

    time = representative_times(y) if y.entry is None else np.maximum(representative_times(y), y.entry)
    exposure = exposure_until(time, index := piece(time)) - (
        0 if y.entry is None else exposure_until(y.entry, piece(y.entry))
    )
    events = possible = np.bincount(index, weight * has_failed(y), count)
    if y.upper is not None:
        bounded = np.isfinite(y.upper)
        opened = np.bincount(piece(y.time[bounded]), minlength=count + 1) - np.bincount(
            piece(y.upper[bounded], "left") + 1, minlength=count + 1
        )
        possible = events + np.cumsum(opened)[:count]
    return np.array([possible, exposure, events])


def _discrete_totals(times: np.ndarray, rows: Rows) -> np.ndarray:
    y, count = rows.y, len(times)

    def covering(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        return np.cumsum(
            np.bincount(first, minlength=count + 1) - np.bincount(np.maximum(stop, first), minlength=count + 1)
        )[:count]

    entered = np.zeros(rows.size, int) if y.entry is None else np.searchsorted(times, np.asarray(y.entry), "right")
    passed = np.searchsorted(times, y.time, "right") - y.event
    last = passed + y.event
    if y.upper is not None:
        last = np.where(np.isfinite(y.upper), np.searchsorted(times, y.upper, "right"), last)
    return np.array([covering(passed, last), covering(entered, passed)])


def period_totals(periods: Periods, source: Source) -> np.ndarray:
    """For each period: how many could have failed in it, how much survival it saw and, for pieces, its events."""
    totals = _discrete_totals if periods.discrete else piece_totals
    own = sum(totals(np.array(periods.times), rows) for rows in source.batches())
    return np.asarray(sum(source.gather(own)))


def limiting_hazards(periods: Periods, totals: np.ndarray) -> dict[int, float]:
    """A period with no event has the hazard 0. A discrete one that nobody survives has the hazard 1."""
    certain = (totals[1] == 0) & periods.discrete
    return {int(k): LIMITS[int(totals[0, k] > 0)] for k in np.flatnonzero((totals[0] == 0) | certain)}


def piece_table(periods: Periods, totals: np.ndarray, rates: pd.DataFrame) -> pd.DataFrame:
    """`rates` is the summary of the pieces' coefficients."""
    columns = {"start": periods.times, "stop": (*periods.times[1:], np.inf), "events": totals[2], "exposure": totals[1]}
    estimates = {"rate": rates["natural"], "se": (rates["natural"] * rates["se"]).where(rates["natural"] > 0, 0.0)}
    estimates |= {"lower": rates["natural_lower"], "upper": rates["natural_upper"]}
    return pd.DataFrame(columns | {name: values.to_numpy() for name, values in estimates.items()})
