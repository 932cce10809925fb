"""The log-rank test and its Fleming–Harrington family."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from jaxsurv._errors import DataError
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results import _report
from jaxsurv.models.results._checks import require_events

from ._grouped import Grouped, group_names, read_groups, with_labels

_MOST_GROUPS = 500


@dataclass(frozen=True, repr=False, eq=False)
class LogRank(_report.Printable):
    """A test that groups have one curve, from `js.logrank` or `js.gray_test`.

    Attributes:
        statistic: The chi-squared statistic.
        df: Its degrees of freedom.
        p_value: The chance of a larger statistic if the groups have one curve.
        table: Each group's `rows`, and its `observed` and `expected` weighted events.
    """

    statistic: float
    df: int
    p_value: float
    table: pd.DataFrame
    _title: str
    _notes: tuple[str, ...] = ()

    def _report(self) -> _report.Report:
        rows = zip(group_names(self.table.iloc[:, :-3]), self.table.iloc[:, -3:].to_numpy(), strict=True)
        grid = [
            ["group", "rows", "observed", "expected"],
            *([name, *map(_report.count, row[:2]), f"{row[2]:,.2f}"] for name, row in rows),
        ]
        result = f"Chi-squared {self.statistic:.2f} on {self.df} df; p {_report.p_text(self.p_value)}"
        return _report.Report(self._title, [], [grid], [result, *self._notes])


def _survival_before(hazard: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Each stratum's pooled Kaplan–Meier estimate just before each event time."""
    after = pd.Series(1 - hazard).groupby(stratum).cumprod().to_numpy()
    return np.where(np.diff(stratum, prepend=-1) != 0, 1.0, np.roll(after, 1))


def require_comparable(found: Grouped, test: str) -> None:
    if not 2 <= (count := len(found.labels)) <= _MOST_GROUPS:
        raise DataError(f"{test} needs from 2 to {_MOST_GROUPS} groups, but {found.formula!r} gives {count:,}.")
    if found.sampled:
        raise DataError(f"{test} takes whole-number weights only. For others, use a regression with sampling weights.")


def comparison(
    found: Grouped,
    observed: np.ndarray,
    expected: np.ndarray,
    covariance: np.ndarray,
    scale: float,
    title: str,
    notes: Sequence[str] = (),
) -> LogRank:
    """Directions with a variance that is negligible beside `scale` are left out."""
    values, vectors = np.linalg.eigh(covariance)
    informative = values > 1e-11 * scale
    statistic = float(np.sum(((observed - expected) @ vectors[:, informative]) ** 2 / values[informative]))
    if (df := int(informative.sum())) == 0:
        raise DataError("No event happens while two groups are at risk in one stratum, so there is nothing to compare.")
    columns = {"rows": np.bincount(found.group, found.weight), "observed": observed, "expected": expected}
    table, p = with_labels(found.labels, np.arange(len(observed)), columns), float(scipy.special.chdtrc(df, statistic))
    return LogRank(
        statistic, df, p, table, title + ", stratified" * ("strata" in found.complete.options), (*notes, *found.notes)
    )


def logrank(
    formula: str | Surv,
    data: Frame | None = None,
    *,
    strata: LabelColumns | None = None,
    rho: float = 0.0,
    gamma: float = 0.0,
    weights: NumberColumn | None = None,
    missing: str = "drop",
) -> LogRank:
    """Test that several groups have one survival curve.

    An event time gets the weight S^rho·(1 − S)^gamma, where S is the pooled survival just before it.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        strata: A column or columns within which groups are compared.
        rho: A value of 1 stresses early differences, as in R's survdiff.
        gamma: A value of 1 stresses late differences.
        weights: Whole-number frequencies, as a column or one value a row.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The test, with its `statistic`, `df`, `p_value` and `table`.
    """
    if not (rho >= 0 and gamma >= 0):
        raise ValueError(f"rho and gamma cannot be negative; got {rho} and {gamma}")
    found = read_groups(formula, data, missing, strata=strata, weights=weights)
    y, count = require_right_censored(found.y, "The log-rank test"), len(found.labels)
    require_comparable(found, "The log-rank test")
    require_events(y.event.sum())
    line = Timeline(y, found.complete.codes("strata"), found.complete.positions)
    weight, group = found.weights[line.order], found.group[line.order]
    events = line.at_exits(weight * line.event)
    spans, stratum, events = line.only_at(events > 0), line.stratum[events > 0], events[events > 0]
    at_risk = np.array([spans.at_points(weight * (group == k)) for k in range(count)])
    total = at_risk.sum(axis=0)
    survival = _survival_before(events / total, stratum) if rho or gamma else np.ones(len(total))
    stress, share = survival**rho * (1 - survival) ** gamma, at_risk / total

    observed = np.bincount(group[line.event], weight[line.event] * stress[spans.stop[line.event] - 1], count)
    expected, spread = share @ (stress * events), stress**2 * events * (total - events) / np.maximum(total - 1, 1)
    title = f"Fleming–Harrington test (rho {rho:g}, gamma {gamma:g})" if rho or gamma else "Log-rank test"
    return comparison(
        found, observed, expected, np.diag(share @ spread) - (share * spread) @ share.T, spread.sum(), title
    )
