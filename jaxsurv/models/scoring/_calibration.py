"""`calibration`: predicted against observed risk."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, Topic, handling, warn
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._concordance import tied_ranks
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._steps import is_beyond
from jaxsurv.models.states._aalen_johansen import aalen_johansen

from ._measures import row_counts
from ._outcomes import Scorable
from ._risks import read_trial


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
    y, is_own, weight = outcomes.y, outcomes.is_own, outcomes.weight
    risk, at = trial.risks[0][0], trial.times
    is_followed = ~is_beyond(at[0], y.time)
    if not is_followed.any():
        raise DataError(f"Nobody is followed to time {at[0]:g}. Follow-up ends at {y.time.max():g}.")
    if not is_own.any():
        raise DataError("There are no events, so there is no observed risk.")
    weight, ranks = np.ones(len(y)) if weight is None else weight, tied_ranks(risk)
    middle = (np.cumsum(mass := np.bincount(ranks, weight)) - mass / 2) / weight.sum()
    group = np.unique(np.floor(groups * middle), return_inverse=True)[1][ranks]
    rows = {"time": y.time, "cause": y.event * (2 - is_own), "group": group}
    with handling(Topic.BEYOND_FOLLOW_UP):
        kind = "sampling" if outcomes.sampled else "frequency"
        estimate = aalen_johansen(
            "Surv(time, cause) ~ group", rows, censored=0, weights=weight, weight_type=kind, cluster=outcomes.cluster
        )
        table = estimate.predict(at, level=level)
    observed = table[table["state"] == 1].iloc[:, -4:].rename(columns={"estimate": "observed"}).reset_index(drop=True)
    is_open = table[table["state"] == estimate.states[0]]["estimate"].to_numpy() > 0
    if (is_short := is_open & (np.bincount(group, is_followed) == 0)).any():
        warn(f"Follow-up ends before time {at[0]:g} in {is_short.sum()} of the groups. Use fewer groups.", DataWarning)
        observed.loc[is_short] = np.nan
    predicted = np.bincount(group, weight * risk) / np.bincount(group, weight)
    sizes = row_counts(group, outcomes.weight, outcomes.sampled)
    return pd.concat([pd.DataFrame({"time": at[0], "rows": sizes, "predicted": predicted}), observed], axis=1)
