"""The actuarial life table."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._limits import require_memory
from jaxsurv.distributions.families._piecewise import increasing_numbers
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._influence import Influence
from jaxsurv.inference._intervals import critical_value
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.results._steps import steps_taken

from ._grouped import Grouped, read_groups, with_labels
from ._product_limit import curve_columns


def _robust_variance(
    found: Grouped,
    weight: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    late: np.ndarray,
    drift: np.ndarray,
    q: np.ndarray,
) -> np.ndarray:
    """A row is two halves. One misses the interval in which it came late, and one that in which it was censored."""
    event, (groups, width) = found.y.event, drift.shape
    jump = weight * event * np.where(q > 0, drift / q, 0).ravel()[last]
    unit = np.arange(len(weight)) if found.cluster is None else found.cluster
    halves = (first + late, first), (last + 1, last + event), (0 * jump, jump), (np.log(weight / 2),) * 2, (unit, unit)
    order = np.argsort(np.concatenate(halves[1]), kind="stable")
    whole = Influence(*(np.concatenate(pair)[order] for pair in halves), drift.ravel())  # type: ignore[call-arg]
    return np.array([whole.part(g * width, (g + 1) * width).variance_after(np.arange(width)) for g in range(groups)])


def life_table(
    formula: str | Surv,
    data: Frame | None = None,
    breaks: ArrayLike | None = None,
    *,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> pd.DataFrame:
    """Estimate each group's survival by the actuarial method.

    Those censored in an interval, or entering during it, count for half of it.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        breaks: The times between the intervals [start, stop), which run from 0 to infinity.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' or 'sampling'. By default weights are frequencies if all are whole. Under sampling
            weights the errors are the infinitesimal jackknife's, as in R.
        cluster: Labels of dependent rows, as a column or one value a row. The errors are then the jackknife's too.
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
    found = read_groups(formula, data, missing, weight_type, weights=weights, cluster=cluster)
    y = require_right_censored(found.y, "A life table", "js.turnbull or js.fit")
    shape = (len(found.labels), len(starts))
    require_memory(30 * shape[0] * shape[1], f"A life table of {shape[0]:,} groups and {shape[1]:,} intervals")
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
    least = 1e-9 * found.weights.mean()
    with np.errstate(all="ignore"):
        q = np.where(effective > least, np.where(events > (1 - 1e-12) * effective, 1, events / effective), np.nan)
        # Before anyone has entered, survival is conditional on reaching that age. After all have left, it is unknown.
        known = np.where(np.cumsum(effective, axis=1) > least, q, 0.0)
        to_start = lambda steps: np.cumsum(np.pad(steps, ((0, 0), (1, 0)))[:, :-1], axis=1)
        cumulative = np.where(to_start(known == 1) > 0, np.inf, to_start(-np.log1p(-known)))
        drift = np.where(known == 0, 0, known / (effective * (1 - known)))
        if found.is_robust:
            first, last = (found.group * shape[1] + steps_taken(starts, times) - 1 for times in (entry, y.time))
            variance = _robust_variance(found, weight, first, last, ~on_time, np.nan_to_num(drift, posinf=0), known)
        survival = curve_columns(cumulative, variance if found.is_robust else to_start(drift), "survival", "log-log", z)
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
