"""Kaplan–Meier and Nelson–Aalen curves."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.frames._encoder import Encoder
from jaxsurv.likelihood._surv import refuse
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results import _report
from jaxsurv.models.results._intervals import critical_value, p_values, plain_limits
from jaxsurv.models.results._query import check_quantity, numbers, read_query
from jaxsurv.models.results._regression_fit import plots
from jaxsurv.models.results._steps import areas_after, step_quantile, steps_taken, warn_beyond_follow_up

from ._grouped import Grouped, group_names, read_groups, with_labels
from ._product_limit import CONF_TYPES, Steps, curve_columns, steps_by_group

_NAMES = ("estimate", "se", "lower", "upper")


class Curve:
    """A step estimate of survival for each group, from `js.kaplan_meier` or `js.nelson_aalen`.

    Attributes:
        table: the grouping columns, then `time`, `at_risk`, `events`, `censored`, the estimate (`survival` or
            `cumulative_hazard`), and its `se`, `lower` and `upper`, at each distinct exit time.
        n_obs, n_events: totals, counted by weight.
    """

    def __init__(self, data: Grouped, quantity: str, conf_type: str, level: float) -> None:
        if conf_type not in CONF_TYPES:
            raise ValueError(f"conf_type must be 'log-log', 'log' or 'plain', got {conf_type!r}")
        self._name = "Kaplan–Meier" if quantity == "survival" else "Nelson–Aalen"
        self._formula, self._labels, self._factors = data.formula, data.labels, data.factors
        self._quantity, self._conf_type, self._level, z = quantity, conf_type, level, critical_value(level)
        y = require_right_censored(data.y, f"The {self._name} estimator", "js.turnbull or js.fit")
        self._steps = steps_by_group(
            Timeline(y, data.codes, data.complete.positions), data.weight, quantity == "survival"
        )
        self._entries = None if y.entry is None else (np.array(y.entry), np.array(y.time), data.weights, data.group)
        self._start = 0.0 if y.entry is None else float(y.entry.min())
        self._sizes = np.bincount(data.group, data.weight)
        self.n_obs, self.n_events = float(self._sizes.sum()), float(sum(steps.events.sum() for steps in self._steps))

        counted = np.int64 if data.weight is None else np.float64
        columns = {
            name: np.concatenate(parts, dtype=float if name == "time" else counted, casting="unsafe")
            for name, parts in zip(Steps._fields[:4], zip(*self._steps, strict=True), strict=False)
        }
        curves = [curve_columns(s.hazard.cumsum(), s.variance.cumsum(), quantity, conf_type, z) for s in self._steps]
        for name, parts in zip((quantity, *_NAMES[1:]), zip(*curves, strict=True), strict=True):
            columns[name] = np.concatenate(parts) if len(parts) > 1 else parts[0]
        if quantity != "survival":
            columns["survival"] = np.exp(-columns[quantity])
        self.table = with_labels(
            self._labels, np.repeat(np.arange(len(curves)), [len(s.time) for s in self._steps]), columns
        )

    def _last_time(self, group: int) -> float:
        return float(self._steps[group].time.max(initial=0))

    def _values(
        self, group: int, quantity: str, arguments: np.ndarray, given: float | None, z: float, sas: bool = False
    ) -> Any:
        """Estimate, standard error and limits at each argument."""
        steps = self._steps[group]
        steps = steps if given is None else steps.after(int(steps_taken(steps.time, given)))
        cumulative, variance = np.cumsum(np.r_[0, steps.hazard]), np.cumsum(np.r_[0, steps.variance])
        if quantity in ("quantile", "median"):
            curves = curve_columns(cumulative[1:], variance[1:], "survival", self._conf_type, z)
            estimate, lower, upper = (
                step_quantile(steps.time, curves[k], arguments, self._last_time(group)) for k in (0, 2, 3)
            )
            return estimate, (upper - lower) / (2 * z), lower, upper
        if quantity != "restricted_mean":
            taken = steps_taken(steps.time, arguments)
            return curve_columns(cumulative[taken], variance[taken], quantity, self._conf_type, z)
        estimate, se = np.empty((2, len(arguments)))
        for k, stop in enumerate(arguments):
            estimate[k], areas = areas_after(steps.time, np.exp(-cumulative[1:]), given or 0.0, stop)
            failures = steps.events[: steps_taken(steps.time, stop)].sum()
            correction = (failures / (failures - 1) if failures > 1 else np.nan) if sas else 1.0
            with np.errstate(all="ignore"):
                se[k] = np.sqrt(correction * np.sum(np.where(areas > 0, areas**2 * steps.greenwood, 0)))
        return estimate, se, *plain_limits(estimate, se, z)

    def _warn_if_late(self, groups: Any, latest: Any) -> None:
        ends = np.array(
            [self._last_time(g) if np.isfinite(s.hazard).all() else np.inf for g, s in enumerate(self._steps)]
        )[groups]
        if (late := latest > ends * (1 + 1e-12)).any():
            warn_beyond_follow_up(ends[late].min())

    def _by_group(
        self, quantity: str, column: str, arguments: Any, level: float | None, sas: bool = False
    ) -> pd.DataFrame:
        arguments, z = numbers(np.atleast_1d(arguments), column), critical_value(level or self._level)
        groups = np.arange(len(self._steps))
        if column == "time":
            self._warn_if_late(groups, arguments.max(initial=0))
        elif np.any((arguments < 0) | (arguments > 1)):
            raise ValueError("p must lie between 0 and 1.")
        values = np.concatenate([self._values(g, quantity, arguments, None, z, sas) for g in groups.tolist()], axis=1)
        columns = {column: np.tile(arguments, len(groups)), **dict(zip(_NAMES, values, strict=True))}
        return with_labels(self._labels, np.repeat(groups, len(arguments)), columns)

    def quantile(self, p: Any = 0.5, level: float | None = None) -> pd.DataFrame:
        """The time by which a fraction p has failed, with Brookmeyer–Crowley limits; NaN where not reached."""
        return self._by_group("quantile", "p", p, level).drop(columns="se")

    def median(self, level: float | None = None) -> pd.DataFrame:
        """`quantile(0.5)`."""
        return self.quantile(0.5, level)

    def restricted_mean(self, t: Any, level: float | None = None, *, variance: str = "r") -> pd.DataFrame:
        """The area under each curve up to t. `variance='sas'` multiplies R's variance by m/(m − 1), for m events."""
        if variance.lower() not in ("r", "sas"):
            raise ValueError(f"variance must be 'r' or 'sas', got {variance!r}")
        return self._by_group("restricted_mean", "time", t, level, variance.lower() == "sas")

    def restricted_mean_difference(self, t: Any, level: float | None = None, *, variance: str = "r") -> pd.DataFrame:
        """Each later group's restricted mean less the first group's, with limits and a p-value."""
        if len(self._steps) < 2:
            raise ValueError("A difference needs at least two groups, as in 'Surv(time, event) ~ arm'.")
        means = self.restricted_mean(t, level, variance=variance)
        width = len(means) // len(self._steps)
        later = means.iloc[width:].reset_index(drop=True)
        first = np.tile(means.iloc[:width][["estimate", "se"]].T, len(self._steps) - 1)
        estimate, se = later["estimate"] - first[0], np.hypot(later["se"], first[1])
        lower, upper = plain_limits(estimate, se, critical_value(level or self._level))
        return later.assign(estimate=estimate, se=se, lower=lower, upper=upper, p_value=p_values(estimate / se))

    def predict(
        self,
        new: Any = None,
        quantity: str | None = None,
        times: Any = None,
        given: Any = None,
        level: float | None = 0.95,
        *,
        p: Any = None,
    ) -> pd.DataFrame:
        """As `Fit.predict`, for 'survival', 'cumulative_hazard', 'restricted_mean', 'quantile' and 'median'.

        Without `new` there is a row for each group, and the grouping columns come first.
        """
        quantity, z = quantity or self._quantity, critical_value(level or 0.95)
        check_quantity(quantity, ("survival", "cumulative_hazard", "restricted_mean", "quantile", "median"))
        if times is None and isinstance(new, list | tuple | range | np.ndarray | int | float):
            new, times = None, new
        encoder = Encoder({} if new is None else {factor.expression.name: factor for factor in self._factors}, [])
        query = read_query(encoder, self._labels if new is None else new, quantity, times, p, given)
        groups = np.arange(query.new.count) if new is None else np.zeros(query.new.count, np.intp)
        if encoder.factors and query.new.count:
            own = [factor.values(query.new.columns, query.new.count, query.new.complete) for factor in self._factors]
            known = [
                factor.encode(self._labels[factor.expression.name], len(self._labels), None) for factor in self._factors
            ]
            groups = pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(own))
            refuse(groups < 0, "There is no curve for the combination of groups in {rows}.", query.new.complete)
        arguments = np.broadcast_to(query.for_complete(query.arguments), (len(groups), query.arguments.shape[1]))
        if query.column == "time":
            self._warn_if_late(groups, arguments.max(axis=1, initial=0))
        survived = np.full(len(groups), -np.inf) if query.given is None else query.for_complete(query.given)
        results = np.empty((4, *arguments.shape))
        for (group, start), rows in (
            pd.DataFrame({"group": groups, "given": survived}).groupby(["group", "given"]).indices.items()
        ):
            distinct, position = np.unique(arguments[rows], return_inverse=True)
            found = self._values(group, quantity, distinct, None if start == -np.inf else start, z)
            results[:, rows] = np.array(found)[:, position.reshape(len(rows), -1)]
        table = query.frame(dict(zip(_NAMES[: 1 if level is None else 4], results, strict=False)))
        return with_labels(self._labels, table["row"].to_numpy(), dict(table.items())) if new is None else table

    def _at_risk(self, group: int, times: np.ndarray) -> np.ndarray:
        if self._entries is None:
            steps = self._steps[group]
            return np.append(steps.at_risk, 0)[np.searchsorted(steps.time, times)]
        entry, exit, weight, codes = self._entries
        return np.array([weight[(codes == group) & ((entry < t) | (entry == 0)) & (exit >= t)].sum() for t in times])

    def plot(self, **options: Any) -> Any:
        """Draw the curves, and return the axes. See `js.plots.curves`."""
        return plots().curves(self, **options)

    def _report(self) -> _report.Report:
        time = lambda value: "not reached" if np.isnan(value) else _report.number(value)
        grid = [["group", "rows", "events", "median", f"{100 * self._level:g}% interval"]]
        rows = zip(group_names(self._labels), self._sizes, self._steps, self.median().itertuples(), strict=True)
        for name, size, steps, median in rows:
            limits = "-" if np.isnan(median.lower) else f"{time(median.lower)} to {time(median.upper)}"
            grid.append([name, _report.count(size), _report.count(steps.events.sum()), time(median.estimate), limits])
        return _report.Report(f"{self._name} estimate", [self._formula], [grid], [])

    def __repr__(self) -> str:
        return _report.as_text(self._report())

    def _repr_html_(self) -> str:
        return _report.as_html(self._report())


def kaplan_meier(
    formula: Any,
    data: Any = None,
    conf_type: str = "log-log",
    *,
    weights: Any = None,
    level: float = 0.95,
    missing: str = "drop",
) -> Curve:
    """The Kaplan–Meier estimate for each group that the formula's right side names, with Greenwood's errors.

    `conf_type` is the scale of the limits: 'log-log', 'log' or 'plain'. Weights are frequencies; if any is
    fractional they are read as sampling weights, and the errors are the infinitesimal jackknife's, as in R.
    """
    return Curve(read_groups(formula, data, missing, weights=weights), "survival", conf_type, level)


def nelson_aalen(
    formula: Any, data: Any = None, *, weights: Any = None, level: float = 0.95, missing: str = "drop"
) -> Curve:
    """The Nelson–Aalen cumulative hazard for each group, with limits on the log scale. Survival is exp(−H)."""
    return Curve(read_groups(formula, data, missing, weights=weights), "cumulative_hazard", "log-log", level)
