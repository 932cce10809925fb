"""Gray's test that groups have one cumulative incidence of a cause (Annals of Statistics 16, 1988).

It rests only on each group's numbers at risk and its failures, so it holds under delayed entry too.
"""

from collections.abc import Hashable

import numpy as np

from jaxsurv.frames._causes import read_causes
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._censoring import Censoring
from jaxsurv.likelihood._ties import without_zero_entry
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.curves._grouped import grouped
from jaxsurv.models.curves._logrank import LogRank, comparison, require_comparable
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
            have entry times.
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
    totals = np.empty((3, len(found.labels), len(line.time)))  # at risk, failing from the cause, and from others
    for k in range(len(found.labels)):
        of_group = weights * (group == k)
        censoring = Censoring(line, of_group, line.event)
        censoring.require_no_break(np.True_, "Gray's test of that group")
        totals[:, k] = (
            censoring.at_risk,
            line.at_exits(of_group * is_own),
            line.at_exits(of_group * (line.event & ~is_own)),
        )
    strata_parts = [_in_stratum(*own, rho=rho) for own in np.split(totals, line.bounds[1:-1], axis=2)]  # type: ignore[misc]
    observed, expected, covariance = (np.sum(parts, axis=0) for parts in zip(*strata_parts, strict=True))
    title = f"Gray's test for the cause {causes.levels[position]}"
    return comparison(found, observed, expected, covariance, np.trace(covariance), title, causes.coding.notes)
