"""Gray's test that groups have one cumulative incidence of a cause (Annals of Statistics 16, 1988).

It rests only on each group's numbers at risk and its failures, so it holds under delayed entry too. An incidence is
then that of subjects who were event-free when their group was first seen, so all groups must be counted from one time.
"""

from collections.abc import Hashable
from functools import partial

import numpy as np

from jaxsurv._errors import DataWarning, warn
from jaxsurv.frames._causes import read_causes
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._censoring import Censoring
from jaxsurv.likelihood._ties import without_zero_entry
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.curves._grouped import grouped
from jaxsurv.models.curves._logrank import LogRank, comparison, require_comparable
from jaxsurv.models.results._report import count
from jaxsurv.numerics._either import ratio_or_zero, totals_before, totals_onward


def _in_stratum(
    at_risk: np.ndarray, own: np.ndarray, other: np.ndarray, rho: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Observed and expected events and their covariance, from counts of shape (groups, times)."""
    events = own.sum(axis=0)
    after = np.cumprod(1 - ratio_or_zero(own + other, at_risk), axis=1)
    before = np.pad(after[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    uncensored = ratio_or_zero(at_risk, before)  # each group's size, had nobody failed
    total = uncensored.sum(axis=0)
    exposed = uncensored * (1 - totals_before(before * ratio_or_zero(own, at_risk))[:, :-1])
    spared = 1 - totals_before(step := ratio_or_zero(events, total))  # one less the pooled incidence
    stress, covariance = np.maximum(spared[:-1], 0) ** rho, np.zeros((len(at_risk),) * 2)
    for k in range(len(at_risk)):
        direct = stress * uncensored[k] * ((np.arange(len(at_risk)) == k)[:, None] - ratio_or_zero(uncensored, total))
        steps = direct * np.divide(step, spared[:-1], out=np.zeros(len(step)), where=spared[:-1] != 0)
        later, left = totals_onward(steps.copy()) - steps, ratio_or_zero(spared[1:], after[k])
        with np.errstate(all="ignore"):
            untied = np.where(events > 1, 1 - (events - 1) / (total * before[k] - 1), 1)
        of_own = np.where(at_risk[k] > 0, untied * ratio_or_zero(before[k] * step, at_risk[k]), 0)
        of_other = (1 - ratio_or_zero(other[k] - 1, at_risk[k] - 1) * (other[k] > 1)) * ratio_or_zero(
            before[k] ** 2 * other[k], at_risk[k] ** 2
        )
        for effect, variance in ((direct + (1 - left) * later, of_own), (left * later, of_other)):
            covariance += (effect * variance) @ effect.T
    return own @ stress, ratio_or_zero(exposed, exposed.sum(axis=0)) @ (stress * events), covariance


def _from_common_start(line: Timeline, at_risk: np.ndarray) -> np.ndarray:
    """Flags each stratum's points from the first at which all its groups are at risk. `at_risk` is (groups, points).

    If some group has left before another enters, there is no such point, and they start when the last has entered.
    """
    stratum_end = line.bounds[line.stratum + 1] - 1  # the last point of each point's stratum
    is_followed = at_risk > 0
    has_entered = np.array([line.totals_through(1.0 * of_group) > 0 for of_group in is_followed])
    is_absent = ~has_entered[:, stratum_end]
    all_followed: np.ndarray = np.all(is_followed | is_absent, axis=0)
    were_all_followed = line.totals_through(1.0 * all_followed) > 0
    are_ever_all_followed = were_all_followed[stratum_end]
    return np.where(are_ever_all_followed, were_all_followed, (has_entered | is_absent).all(axis=0))


def _warn_of_unseen_failures(line: Timeline, at_risk: np.ndarray, failures: np.ndarray, is_common: np.ndarray) -> None:
    """Of times at which some fail while a group has nobody at risk, though it has later. Both are (groups, points)."""
    pooled = failures.sum(axis=0)
    early = pooled[~is_common].sum()
    if early:
        warn(
            f"Gray's test leaves out {count(int(early), 'failure')} from before every group was at risk. It compares "
            "the incidence among those who were event-free by then.",
            DataWarning,
        )
    has_rows_later = np.array([line.totals_onward(1.0 * is_followed) > 0 for is_followed in at_risk > 0])
    is_gap = ((at_risk == 0) & has_rows_later).any(axis=0) & is_common & (pooled > 0)
    if is_gap.any():
        warn(
            f"A group has nobody at risk at time {line.time[is_gap][0]:g}, though more enter it later. Its incidence "
            "misses the failures there, which biases Gray's test. Start follow-up after that time, or end it before.",
            DataWarning,
        )


def gray_test(
    formula: str,
    data: Frame,
    cause: Hashable = None,
    *,
    censored: Hashable = None,
    strata: LabelColumns | None = None,
    rho: float = 0.0,
    weights: NumberColumn | None = None,
    missing: str = "drop",
) -> LogRank:
    """Test that several groups have one cumulative incidence of a cause, as cmprsk's cuminc does.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, cause) ~ arm'. Its outcome may
            have entry times. Groups are then compared from the first time at which all are at risk.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        cause: The cause of interest.
        censored: The value that means no event: by default 0, or a category's first level.
        strata: A column or columns within which groups are compared.
        rho: An event time gets the weight (1 − F)^rho, where F is the pooled incidence just before it.
        weights: Whole-number frequencies, as a column or one value a row.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The test, with its `statistic`, `df`, `p_value` and `table`.
    """
    request, complete, _, causes = read_causes(formula, data, missing, censored, strata=strata, weights=weights)
    found, position = grouped(request, complete, None, False), causes.position(cause)
    require_comparable(found, "Gray's test")
    line = Timeline(without_zero_entry(found.y), complete.codes("strata"), complete.positions)
    is_own = causes.codes[line.order] == position
    weights = found.weights[line.order]
    group = found.group[line.order]
    members = [weights * (group == k) for k in range(len(found.labels))]
    censorings = [Censoring(line, of_group, line.event) for of_group in members]
    at_risk = np.array([censoring.at_risk for censoring in censorings])
    of_cause = np.array([line.at_exits(of_group * is_own) for of_group in members])
    of_others = np.array([line.at_exits(of_group * (line.event & ~is_own)) for of_group in members])

    totals = np.array([at_risk, of_cause, of_others])
    if line.spans.first is not None:
        is_common = _from_common_start(line, at_risk)
        for censoring in censorings:
            censoring.require_no_break(is_common, "Gray's test of that group")
        _warn_of_unseen_failures(line, at_risk, of_cause + of_others, is_common)
        totals *= is_common
    by_stratum = [np.split(counts, line.bounds[1:-1], axis=1) for counts in totals]
    strata_parts = map(partial(_in_stratum, rho=rho), *by_stratum)
    observed, expected, covariance = (np.sum(parts, axis=0) for parts in zip(*strata_parts, strict=True))
    title = f"Gray's test for the cause {causes.levels[position]}"
    return comparison(found, observed, expected, covariance, np.trace(covariance), title, causes.coding.notes)
