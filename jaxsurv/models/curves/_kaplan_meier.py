"""`kaplan_meier` and `nelson_aalen`, and their public result."""

from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._intervals import critical_value, p_values, plain_limits
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results import _report
from jaxsurv.models.results._plot_options import CurvePlotOptions
from jaxsurv.models.results._query import Question

from ._grouped import group_names, read_groups
from ._step_curves import StepCurves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curve(_report.Printable):
    """A step estimate of survival for each group, from `js.kaplan_meier` or `js.nelson_aalen`.

    Attributes:
        table: The grouping columns, then `time`, `at_risk`, `events`, `censored`, the estimate (`survival` or
            `cumulative_hazard`), and its `se`, `lower` and `upper`, at each distinct exit time.
        n_obs: The number of rows, each counted by its weight.
        n_events: The number of events, each counted by its weight.
    """

    def __init__(self, curves: StepCurves) -> None:
        self._curves, self.table = curves, curves.table()
        self.n_obs, self.n_events = float(curves.sizes.sum()), float(sum(steps.events.sum() for steps in curves.steps))

    def quantile(self, p: ArrayLike = 0.5, level: float | None = None) -> pd.DataFrame:
        """Give the time by which a fraction has failed, with Brookmeyer–Crowley limits.

        Args:
            p: The fraction, or a list of them.
            level: The confidence level; by default, that of the curve.

        Returns:
            The grouping columns, `p`, `estimate`, `lower` and `upper`. A time is NaN if the curve never gets there.
        """
        return self._curves.by_group("quantile", "p", p, level).drop(columns="se")

    def median(self, level: float | None = None) -> pd.DataFrame:
        """Give the time by which half have failed.

        Args:
            level: The confidence level; by default, that of the curve.

        Returns:
            The table of `quantile(0.5)`.
        """
        return self.quantile(0.5, level)

    def restricted_mean(self, t: ArrayLike, level: float | None = None, *, variance: str = "r") -> pd.DataFrame:
        """Give the area under each curve up to a horizon.

        Args:
            t: The horizon, or a list of them.
            level: The confidence level; by default, that of the curve.
            variance: 'r' gives R's variance, and 'sas' multiplies it by m/(m − 1), for m events.

        Returns:
            The grouping columns, `time`, `estimate`, `se`, `lower` and `upper`.
        """
        if variance.lower() not in ("r", "sas"):
            raise ValueError(f"variance must be 'r' or 'sas', got {variance!r}")
        return self._curves.by_group("restricted_mean", "time", t, level, variance.lower() == "sas")

    def restricted_mean_difference(
        self, t: ArrayLike, level: float | None = None, *, variance: str = "r"
    ) -> pd.DataFrame:
        """Give each later group's restricted mean less the first group's.

        Args:
            t: The horizon, or a list of them.
            level: The confidence level; by default, that of the curve.
            variance: As for `restricted_mean`.

        Returns:
            A table laid out as that of `restricted_mean`, with a `p_value`.
        """
        if len(self._curves.steps) < 2:
            raise ValueError("A difference needs at least two groups, as in 'Surv(time, event) ~ arm'.")
        means = self.restricted_mean(t, level, variance=variance)
        width = len(means) // len(self._curves.steps)
        later = means.iloc[width:].reset_index(drop=True)
        first = np.tile(means.iloc[:width][["estimate", "se"]].T, len(self._curves.steps) - 1)
        estimate, own = later["estimate"].to_numpy() - first[0], later["se"].to_numpy()
        shared = self._curves.restricted_mean_correlations(means["time"].to_numpy()[:width]).ravel() * own * first[1]
        se = np.sqrt(np.maximum(own**2 + first[1] ** 2 - 2 * shared, 0))
        lower, upper = plain_limits(estimate, se, critical_value(level or self._curves.level))
        return later.assign(estimate=estimate, se=se, lower=lower, upper=upper, p_value=p_values(estimate / se))

    def predict(
        self,
        new: Frame | None = None,
        quantity: str | None = None,
        times: NumberColumn | None = None,
        given: NumberColumn | None = None,
        level: float | None = 0.95,
        *,
        p: NumberColumn | None = None,
    ) -> pd.DataFrame:
        """Read a quantity from the curves.

        Args:
            new: Rows that hold the grouping columns. By default there is one for each group.
            quantity: 'survival', 'cumulative_hazard' or 'restricted_mean' at `times`; 'quantile' at `p`; or 'median'.
                By default it is the curve's own.
            times: A list for all rows, or each row's own as a column name or an array of shape (rows, k).
            given: A time to which the row is known to have survived.
            level: The confidence level. None skips the limits and the standard error.
            p: For quantiles, the fractions that have failed.

        Returns:
            A long table with `row`, `time` or `p`, `estimate`, `se`, `lower` and `upper`, and at times the number
                `at_risk`. Without `new`, the grouping columns come first.
        """
        return self._curves.predict(Question(new, quantity or self._curves.quantity, times, p, given), level)

    def plot(self, **options: Unpack[CurvePlotOptions]) -> "Axes":
        """Draw the curves, with their bands and the numbers at risk.

        Args:
            **options: Those of `js.plots.curves`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import curves

        return curves(self, **options)

    def _report(self) -> _report.Report:
        time = lambda value: "not reached" if np.isnan(value) else _report.number(value)
        grid = [["group", "rows", "events", "median", f"{100 * self._curves.level:g}% interval"]]
        rows = zip(
            group_names(self._curves.labels),
            self._curves.sizes,
            self._curves.steps,
            self.median()[["estimate", "lower", "upper"]].to_numpy(),
            strict=True,
        )
        for name, size, steps, (median, lower, upper) in rows:
            limits = "-" if np.isnan(lower) else f"{time(lower)} to {time(upper)}"
            grid.append([name, _report.count(size), _report.count(steps.events.sum()), time(median), limits])
        return _report.Report(f"{self._curves.name} estimate", [self._curves.formula], [grid], self._curves.notes)


def step_curves_of(curve: Curve) -> StepCurves:
    """The one way in which other packages reach behind a public curve."""
    return curve._curves  # noqa: SLF001


def kaplan_meier(
    formula: str | Surv,
    data: Frame | None = None,
    conf_type: str = "log-log",
    *,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> Curve:
    """Estimate each group's survival by the Kaplan–Meier method, with Greenwood's errors.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        conf_type: The scale of the limits: 'log-log', 'log' or 'plain'.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' or 'sampling'. By default weights are frequencies if all are whole. Under sampling
            weights the errors are the infinitesimal jackknife's, as in R.
        cluster: Labels of dependent rows, as a column or one value a row. The errors are then the jackknife's too.
        level: The confidence level of the limits.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The curves. Print them for their medians.
    """
    return Curve(
        StepCurves(
            read_groups(formula, data, missing, weight_type, weights=weights, cluster=cluster),
            "survival",
            conf_type,
            level,
        )
    )


def nelson_aalen(
    formula: str | Surv,
    data: Frame | None = None,
    *,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    level: float = 0.95,
    missing: str = "drop",
) -> Curve:
    """Estimate each group's cumulative hazard H by the Nelson–Aalen method, with limits on the log scale.

    Args:
        formula: A formula whose right side names the groups, such as 'Surv(time, event) ~ arm', or a `Surv`.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' or 'sampling'. By default weights are frequencies if all are whole. Under sampling
            weights the errors are the infinitesimal jackknife's, as in R.
        cluster: Labels of dependent rows, as a column or one value a row. The errors are then the jackknife's too.
        level: The confidence level of the limits.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The curves, whose survival is exp(−H).
    """
    groups = read_groups(formula, data, missing, weight_type, weights=weights, cluster=cluster)
    return Curve(StepCurves(groups, "cumulative_hazard", "log-log", level))
