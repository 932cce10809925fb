"""The step estimate of each group, and what is read from it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, Topic, warn
from jaxsurv.frames._encoder import Encoder
from jaxsurv.inference._influence import variance_over_units
from jaxsurv.inference._intervals import INTERVAL_COLUMNS, Interval, critical_value, named_columns, plain_limits
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.results._query import Question, check_quantity, numbers, read_query
from jaxsurv.models.results._steps import areas_after, is_beyond, step_quantile, steps_taken, warn_beyond_follow_up
from jaxsurv.numerics._either import totals_before
from jaxsurv.runtime._devices import in_threads

from ._grouped import Grouped, group_names, groups_of, with_labels
from ._product_limit import CONF_TYPES, Steps, curve_columns, steps_by_group

_SLAB = 2**15  # steps, whose limits are found in cache


class StepCurves:
    def __init__(self, data: Grouped, quantity: str, conf_type: str, level: float) -> None:
        if conf_type not in CONF_TYPES:
            raise ValueError(f"conf_type must be 'log-log', 'log' or 'plain', got {conf_type!r}")
        self.name = "Kaplan–Meier" if quantity == "survival" else "Nelson–Aalen"
        self.formula, self.labels, self._factors = data.formula, data.labels, data.factors
        self.quantity, self.conf_type, self.level = quantity, conf_type, level
        critical_value(level)
        y = require_right_censored(data.y, f"The {self.name} estimator", "js.turnbull or js.fit")
        line = Timeline(y, data.codes, data.complete.positions)
        self.steps, self._influences = steps_by_group(line, data, quantity == "survival")
        self.notes, self._types, self.is_robust = data.notes, data.types, data.is_robust
        self._sampled = data.sampled
        self._entries = None if y.entry is None else (np.array(y.entry), np.array(y.time), data.weights, data.group)
        self.start = 0.0 if y.entry is None else float(y.entry.min())
        self.sizes = np.bincount(data.group, data.weight)
        self._counted = np.int64 if data.weight is None else np.float64
        if y.entry is not None:
            self._warn_of_early_ends()

    def _warn_of_early_ends(self) -> None:
        for name, steps in zip(group_names(self.labels), self.steps, strict=True):
            if len(ends := np.flatnonzero(np.isinf(steps.hazard[:-1]))):
                warn(
                    f"The curve{f' for {name}' if len(self.steps) > 1 else ''} falls to 0 at "
                    f"{steps.time[ends[0]]:g}, when all of the few then at risk failed, though others enter later. "
                    "Predict with given= a later time, or use js.nelson_aalen.",
                    DataWarning,
                    Topic.CURVE_ENDS_EARLY,
                )

    def table(self) -> pd.DataFrame:
        quantity, conf_type, z = self.quantity, self.conf_type, critical_value(self.level)
        columns = {
            name: np.concatenate(parts, dtype=float if name == "time" else self._counted, casting="unsafe")
            for name, parts in zip(Steps._fields[:4], zip(*self.steps, strict=True), strict=False)
        }
        running = lambda name: (
            np.concatenate(parts) if len(parts := [getattr(s, name).cumsum() for s in self.steps]) > 1 else parts[0]
        )
        cumulative, variance = running("hazard"), running("variance")
        found = np.empty((4, len(cumulative)))

        def fill(start: int) -> None:
            own = slice(start, start + _SLAB)
            found[:, own] = curve_columns(cumulative[own], variance[own], quantity, conf_type, z)

        for _ in in_threads(fill, range(0, len(cumulative), _SLAB)):
            pass
        columns |= dict(zip((quantity, *INTERVAL_COLUMNS[1:]), found, strict=True))
        if quantity != "survival":
            columns["survival"] = np.exp(-columns[quantity])
        return with_labels(
            self.labels, np.repeat(np.arange(len(self.steps)), [len(s.time) for s in self.steps]), columns
        )

    def _last_time(self, group: int) -> float:
        return float(self.steps[group].time.max(initial=0))

    def _values(
        self, group: int, quantity: str, arguments: np.ndarray, given: float | None, z: float, sas: bool = False
    ) -> Interval:
        """Estimate, standard error and limits at each argument."""
        steps = self.steps[group]
        passed = 0 if given is None else int(steps_taken(steps.time, given))
        influence = self._influences[group].part(passed, len(steps.time)) if self._influences else None
        steps = steps.after(passed)
        cumulative = np.cumsum(np.r_[0, steps.hazard])

        def variance(taken: np.ndarray) -> np.ndarray:
            return (
                influence.variance_after(taken) if influence and passed else np.cumsum(np.r_[0, steps.variance])[taken]
            )

        if quantity in ("quantile", "median"):
            curves = curve_columns(
                cumulative[1:], variance(np.arange(1, len(cumulative))), "survival", self.conf_type, z
            )
            estimate, lower, upper = (
                step_quantile(steps.time, curves[k], arguments, self._last_time(group)) for k in (0, 2, 3)
            )
            return estimate, (upper - lower) / (2 * z), lower, upper
        if quantity != "restricted_mean":
            taken = steps_taken(steps.time, arguments)
            return curve_columns(cumulative[taken], variance(taken), quantity, self.conf_type, z)
        estimate, se = np.empty((2, len(arguments)))
        for k, stop in enumerate(arguments):
            estimate[k], areas = areas_after(steps.time, np.exp(-cumulative[1:]), given or 0.0, stop)
            failures = steps.events[: steps_taken(steps.time, stop)].sum()
            correction = (failures / (failures - 1) if failures > 1 else np.nan) if sas else 1.0
            with np.errstate(all="ignore"):
                plain = np.sum(np.where(areas > 0, areas**2 * steps.greenwood, 0))
                se[k] = np.sqrt(correction * (influence.variance_of_sum(areas) if influence else plain))
        return estimate, se, *plain_limits(estimate, se, z)

    def restricted_mean_correlations(self, horizons: np.ndarray) -> np.ndarray:
        """Of each later group's with the first's. They are 0 unless a cluster has rows in both."""
        found = np.zeros((len(self.steps) - 1, len(horizons)))
        if not self._influences or self._influences[0].unit is None:
            return found
        for k, stop in enumerate(horizons):
            areas = (areas_after(s.time, np.exp(-np.cumsum(s.hazard)), 0.0, stop)[1] for s in self.steps)
            first, *later = ((own.on_sum(a), own.unit) for own, a in zip(self._influences, areas, strict=True))
            for g, other in enumerate(later):
                a, b, both = map(variance_over_units, ([first], [other], [first, other]))
                found[g, k] = (both - a - b) / (2 * np.sqrt(a * b)) if a * b > 0 else 0.0
        return found

    def _warn_if_late(self, groups: np.ndarray, latest: np.ndarray) -> None:
        ends = np.array(
            [self._last_time(g) if np.isfinite(s.hazard).all() else np.inf for g, s in enumerate(self.steps)]
        )[groups]
        if (late := is_beyond(latest, ends)).any():
            warn_beyond_follow_up(ends[late].min())

    def by_group(
        self, quantity: str, column: str, asked: ArrayLike, level: float | None, sas: bool = False
    ) -> pd.DataFrame:
        if sas and self._sampled:
            raise ValueError("variance='sas' corrects by a count of events, which sampling weights do not give.")
        arguments, z = numbers(np.atleast_1d(asked), column), critical_value(level or self.level)
        groups = np.arange(len(self.steps))
        if column == "time":
            self._warn_if_late(groups, arguments.max(initial=0))
        elif np.any((arguments < 0) | (arguments > 1)):
            raise ValueError("p must lie between 0 and 1.")
        values = np.concatenate([self._values(g, quantity, arguments, None, z, sas) for g in groups.tolist()], axis=1)
        columns = {column: np.tile(arguments, len(groups)), **dict(zip(INTERVAL_COLUMNS, values, strict=True))}
        return with_labels(self.labels, np.repeat(groups, len(arguments)), columns)

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        new, z = question.new, critical_value(level or 0.95)
        quantity = check_quantity(
            question.quantity, ("survival", "cumulative_hazard", "restricted_mean", "quantile", "median")
        )
        if question.times is None and isinstance(new, list | tuple | range | np.ndarray | int | float):
            new, question = None, question._replace(times=new)
        encoder = Encoder(
            {} if new is None else {factor.expression.name: factor for factor in self._factors},
            [],
            types={} if new is None else self._types,
        )
        query = read_query(encoder, question._replace(new=self.labels if new is None else new))
        groups = np.arange(query.new.count) if new is None else groups_of(query.new, self._factors, self.labels)
        arguments = np.broadcast_to(query.complete_arguments, (len(groups), query.arguments.shape[1]))
        if query.column == "time":
            self._warn_if_late(groups, arguments.max(axis=1, initial=0))
        survived = np.full(len(groups), -np.inf) if query.complete_given is None else query.complete_given
        results = np.empty((4, *arguments.shape))
        for members in pd.DataFrame({"group": groups, "given": survived}).groupby(["group", "given"]).indices.values():
            rows = np.asarray(members)
            group, start = int(groups[rows[0]]), float(survived[rows[0]])
            distinct, position = np.unique(arguments[rows], return_inverse=True)
            found = self._values(group, quantity, distinct, None if start == -np.inf else start, z)
            results[:, rows] = np.array(found)[:, position.reshape(len(rows), -1)]
        columns = named_columns(results, level)
        if query.column == "time":
            columns["at_risk"] = np.empty(arguments.shape)
            for group in np.unique(groups).tolist():
                columns["at_risk"][groups == group] = self.at_risk(group, arguments[groups == group])
        table = query.frame(columns)
        return (
            with_labels(self.labels, table["row"].to_numpy(), {name: table[name] for name in table.columns})
            if new is None
            else table
        )

    def at_risk(self, group: int, times: np.ndarray) -> np.ndarray:
        if self._entries is None:
            steps = self.steps[group]
            return np.append(steps.at_risk, 0)[
                np.searchsorted(steps.time, times - 1e-12 * np.abs(np.nan_to_num(times)))
            ]
        entry, exit, weight, codes = self._entries
        own = codes == group

        def before(ends: np.ndarray) -> np.ndarray:
            order = np.argsort(ends)
            return totals_before(weight[own][order])[np.searchsorted(ends[order], times)]

        return np.maximum(before(np.where(entry[own] == 0, -np.inf, entry[own])) - before(exit[own]), 0)
