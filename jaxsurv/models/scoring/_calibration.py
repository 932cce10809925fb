"""`calibration`: predicted against observed risk."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, Topic, handling, warn
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._censoring import Censoring
from jaxsurv.inference._concordance import tied_ranks
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._steps import is_beyond
from jaxsurv.models.states._aalen_johansen import aalen_johansen

from ._measures import Judge, row_counts
from ._outcomes import Scorable
from ._risks import read_trial
from ._trial import Outcomes


def _mean_risks(outcomes: Outcomes, group: np.ndarray, risk: np.ndarray, time: float) -> np.ndarray:
    """Of each group. Late entry hides more of those with high risks, so rows are then weighted as for a score."""
    weight = outcomes.units.weights
    plain = np.bincount(group, weight * risk) / np.bincount(group, weight)
    judge = None if outcomes.y.entry is None else Judge(outcomes)
    if judge is None or not judge.has_late_entry:
        return plain
    judge.check_follow_up(np.array([time]))
    mass = np.empty(len(risk))
    mass[judge.order] = weight[judge.order] * judge.known(time).inverse
    totals = np.bincount(group, mass)
    return np.divide(np.bincount(group, mass * risk), totals, out=plain, where=totals > 0)


def _has_broken_follow_up(outcomes: Outcomes, group: np.ndarray, time: float) -> np.ndarray:
    """For each group: whether none of it has entered by the time, or its risk set fails whole before others enter."""
    y = outcomes.y
    if y.entry is None:
        return np.zeros(group.max() + 1, bool)
    line = Timeline(y, group)
    is_break = Censoring(line, None, line.event).is_break & ~is_beyond(line.time, time)
    return (np.bincount(line.stratum, is_break) > 0) | (np.bincount(group, y.entry < time) == 0)


def _observed(outcomes: Outcomes, group: np.ndarray, time: float, level: float) -> pd.DataFrame:
    """The Aalen–Johansen risk of each group, with its error and limits."""
    y = outcomes.y
    units = outcomes.units
    rows = {"entry": y.entry, "time": y.time, "cause": y.event * (2 - outcomes.is_own), "group": group}
    with handling(Topic.BEYOND_FOLLOW_UP, Topic.CURVE_ENDS_EARLY):
        estimate = aalen_johansen(
            "Surv(time, cause) ~ group" if y.entry is None else "Surv(entry, time, cause) ~ group",
            {name: values for name, values in rows.items() if values is not None},
            censored=0,
            weights=units.weights,
            weight_type=units.weight_type or "frequency",
            cluster=units.cluster,
        )
        table = estimate.predict([time], level=level)
    observed = table[table["state"] == 1].iloc[:, -4:].rename(columns={"estimate": "observed"}).reset_index(drop=True)
    is_open = table[table["state"] == estimate.states[0]]["estimate"].to_numpy() > 0
    is_short = is_open & (np.bincount(group, ~is_beyond(time, y.time)) == 0)
    if is_short.any():
        warn(f"Follow-up ends before time {time:g} in {is_short.sum()} of the groups. Use fewer groups.", DataWarning)
    is_broken = _has_broken_follow_up(outcomes, group, time)
    if is_broken.any():
        warn(
            f"In {is_broken.sum()} of the groups too few have entered to give a risk by time {time:g}. "
            "Use fewer groups, or start follow-up at a later time.",
            DataWarning,
        )
    observed.loc[is_short | is_broken] = np.nan
    return observed


def calibration(
    model: Scorable,
    data: Frame | Surv,
    time: float,
    groups: int = 10,
    *,
    outcome: str | Surv | None = None,
    cause: Hashable = None,
    censored: Hashable = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> pd.DataFrame:
    """Compare predicted with observed risk at a time, in groups of like prediction. `js.plots.calibration` draws it.

    Args:
        model: A fit, or each row's probability of failure by the time.
        data: As for `js.score`.
        time: The time, no later than the end of follow-up.
        groups: How many groups of equal weight to make. Rows with one prediction stay together.
        outcome: As for `js.score`.
        cause: Likewise.
        censored: Likewise.
        weights: Likewise.
        weight_type: Likewise.
        cluster: Likewise.
        level: The confidence level of the limits.
        missing: As for `js.score`.

    Returns:
        A row for each group, with `time`, `rows`, the mean `predicted` risk, and the `observed` Kaplan–Meier or
            Aalen–Johansen risk with its `se`, `lower` and `upper`. Those are NaN if the group's follow-up ends sooner.
    """
    check_whole_number("groups", groups, 1)
    if np.size(time) != 1:
        raise ValueError("Calibration is at one time.")
    trial = read_trial({0: model}, data, time, outcome, cause, censored, weights, weight_type, cluster, missing)
    outcomes = trial.outcomes
    y = outcomes.y
    risk = trial.risks[0][0]
    (at,) = trial.times
    if is_beyond(at, y.time.max()):
        raise DataError(f"Nobody is followed to time {at:g}. Follow-up ends at {y.time.max():g}.")
    if not outcomes.is_own.any():
        raise DataError("There are no events, so there is no observed risk.")

    weight = outcomes.units.weights
    ranks = tied_ranks(risk)
    mass = np.bincount(ranks, weight)
    middle = (np.cumsum(mass) - mass / 2) / weight.sum()
    group = np.unique(np.floor(groups * middle), return_inverse=True)[1][ranks]
    columns = {
        "time": at,
        "rows": row_counts(group, outcomes.units),
        "predicted": _mean_risks(outcomes, group, risk, at),
    }
    return pd.concat([pd.DataFrame(columns), _observed(outcomes, group, at, level)], axis=1)
