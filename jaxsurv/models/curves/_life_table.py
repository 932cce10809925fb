"""The actuarial life table."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.distributions.families._piecewise import increasing_numbers
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.results._intervals import critical_value
from jaxsurv.models.results._steps import steps_taken

from ._grouped import read_groups, with_labels
from ._product_limit import curve_columns


def life_table(
    formula: str | Surv,
    data: Frame | None = None,
    breaks: ArrayLike | None = None,
    *,
    weights: NumberColumn | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> pd.DataFrame:
    """Estimate each group's survival by the actuarial method.

    Those censored in an interval, or entering during it, count for half of it.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        breaks: The times between the intervals [start, stop), which run from 0 to infinity.
        weights: Frequencies, as a column or one value a row.
        level: The confidence level of the limits.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The grouping columns, then `start`, `stop`, `at_risk` (at the start), `entered` (later), `events`, `censored`,
            `effective` (the number at risk), `mortality_rate` (the chance of failing in the interval), `hazard` (at
            its middle), and the `survival` to its start with Greenwood's `se` and log-log limits.
    """
    if breaks is None:
        raise TypeError("life_table needs breaks=, the times between its intervals.")
    starts, z = np.union1d([0.0], increasing_numbers(breaks, "breaks")), critical_value(level)
    if starts[0] < 0:
        raise ValueError("breaks cannot be negative")
    found = read_groups(formula, data, missing, weights=weights)
    y = require_right_censored(found.y, "A life table", "js.turnbull or js.fit")
    shape = (len(found.labels), len(starts))
    entry = np.zeros(len(y)) if y.entry is None else y.entry
    weight = found.weights if y.entry is None else found.weights * (y.time > entry)

    def tally(times: np.ndarray, which: np.ndarray | float) -> np.ndarray:
        return np.bincount(
            found.group * shape[1] + steps_taken(starts, times) - 1, weight * which, np.prod(shape)
        ).reshape(shape)

    on_time = np.isclose(entry, starts[steps_taken(starts, entry) - 1], 1e-12, 0)
    events, censored, late = tally(y.time, y.event), tally(y.time, ~y.event), tally(entry, ~on_time)
    at_risk = np.cumsum(tally(entry, 1.0) - events - censored, axis=1) + events + censored - late
    effective, stops = at_risk + (late - censored) / 2, np.append(starts[1:], np.inf)
    with np.errstate(all="ignore"):
        q = np.where(effective > 1e-9, np.minimum(events / effective, 1), np.nan)
        # Before anyone has entered, survival is conditional on reaching that age. After all have left, it is unknown.
        known = np.where(np.cumsum(effective, axis=1) > 1e-9, q, 0.0)
        to_start = lambda steps: np.cumsum(np.pad(steps, ((0, 0), (1, 0)))[:, :-1], axis=1)
        cumulative = np.where(to_start(known == 1) > 0, np.inf, to_start(-np.log1p(-known)))
        survival = curve_columns(
            cumulative, to_start(np.where(known == 0, 0, known / (effective * (1 - known)))), "survival", "log-log", z
        )
        hazard = np.where(np.isfinite(stops), q / ((stops - starts) * (1 - q / 2)), np.nan)
    columns = {
        "start": starts,
        "stop": stops,
        "at_risk": at_risk,
        "entered": late,
        "events": events,
        "censored": censored,
        "effective": effective,
    }
    columns |= {
        "mortality_rate": np.where(np.isfinite(stops), q, np.nan),
        "hazard": hazard,
        **dict(zip(("survival", "se", "lower", "upper"), survival, strict=True)),
    }
    return with_labels(
        found.labels,
        np.repeat(np.arange(shape[0]), shape[1]),
        {k: np.broadcast_to(v, shape).flatten() for k, v in columns.items()},
    )
