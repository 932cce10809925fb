"""`aalen_johansen`, and its public result."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, Topic, warn
from jaxsurv.engine._rows import are_counts
from jaxsurv.frames._causes import CauseCoding, read_causes
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._table import Table, collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._intervals import critical_value, named_columns
from jaxsurv.likelihood._spans import ExactSpans
from jaxsurv.likelihood._timeline import Timeline
from jaxsurv.models.curves._grouped import Grouped, group_names, grouped, groups_of, with_labels
from jaxsurv.models.results import _report
from jaxsurv.models.results._plot_options import StatePlotOptions
from jaxsurv.models.results._query import check_quantity, numbers
from jaxsurv.models.results._steps import is_beyond, steps_taken, warn_beyond_follow_up
from jaxsurv.processes._graph import position_of

from ._histories import Histories, first_sightings, read_histories
from ._question import QUANTITIES, state_columns, state_keys
from ._state_steps import StateSteps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _units(data: Grouped) -> tuple[np.ndarray | None, np.ndarray]:
    """The independent units, and what multiplies each row's influence. A frequency counts copies of a subject."""
    unit, weight = data.complete.codes("id") if data.cluster is None else data.cluster, data.weights
    is_even = unit is None or np.allclose(weight, (np.bincount(unit, weight) / np.bincount(unit))[unit])
    return unit, np.sqrt(weight) if is_even and not data.is_robust else weight


def _steps_by_group(data: Grouped, histories: Histories) -> list[StateSteps]:
    states, during, after = histories
    size = len(states)
    line = Timeline(data.y._replace(event=during != after), data.codes, data.complete.positions)
    unit, mass = _units(data)
    during, after, weight, mass = (values[line.order] for values in (during, after, data.weights, mass))
    fresh = first_sightings(data.complete, data.group, histories, data.weights)[line.order]
    moves = line.at_exits(line.event) > 0
    spans, time, at_risk = line.only_at(moves), line.time[moves], np.zeros((size, moves.sum()))
    summed = spans if spans.first is None or are_counts(data.weight) else ExactSpans(spans)
    for state in np.flatnonzero(np.bincount(during)):
        at_risk[state] = summed.at_points(weight * (during == state))
    first, bounds = (
        0 * spans.stop if spans.first is None else spans.first,
        np.searchsorted(np.flatnonzero(moves), line.bounds),
    )
    ends, groups = np.searchsorted(line.point, line.bounds), []
    for g, low in enumerate(bounds[:-1]):
        points, rows = slice(low, bounds[g + 1]), slice(ends[g], ends[g + 1])
        units = None if unit is None else np.unique(unit[line.order[rows]], return_inverse=True)[1]
        last = line.time[line.bounds[g + 1] - 1]
        groups.append(
            StateSteps(
                time[points],
                at_risk[:, points],
                last,
                first[rows] - low,
                spans.stop[rows] - low,
                during[rows],
                after[rows],
                weight[rows],
                mass[rows],
                units,
                fresh[rows],
            )
        )
    return groups


class AalenJohansen(_report.Printable):
    """A step estimate of the chance of being in each state, for each group, from `js.aalen_johansen`.

    Attributes:
        states: The states. With competing risks they are 'event-free' and the causes.
    """

    def __init__(self, data: Grouped, histories: Histories, coding: CauseCoding) -> None:
        states, during, after = histories
        self.states, self._labels, self._formula = states, data.labels, data.formula
        self._notes = [*coding.notes, *data.notes]
        self._coding = coding
        self._encoder = Encoder({factor.expression.name: factor for factor in data.factors}, [], types=data.types)
        self._groups = _steps_by_group(data, histories)
        self._ends = [state for k, state in enumerate(states) if np.any((after == k) & (during != k))]
        self._is_competing = not np.ptp(during)
        for name, group in zip(group_names(data.labels), self._groups, strict=True):
            if self._is_competing and not group.occupancy[:-1, during[0]].all():
                warn(
                    f"For {name}, all of the few at risk fail before others enter, so the estimate stops there.",
                    DataWarning,
                    Topic.CURVE_ENDS_EARLY,
                )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The grouping columns, `state`, `time`, `at_risk` in that state and the `estimate`, at each transition."""
        parts = [
            state_keys(self.states, own.time)
            | {"at_risk": own.at_risk.ravel(), "estimate": own.occupancy[1:].T.ravel()}
            for own in self._groups
        ]
        group = np.repeat(np.arange(len(parts)), [len(part["time"]) for part in parts])
        return with_labels(
            self._labels, group, {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        )

    def predict(self, times: ArrayLike, quantity: str = "occupancy", level: float | None = 0.95) -> pd.DataFrame:
        """Read the estimate at chosen times.

        Args:
            times: A time, or a list of them.
            quantity: 'occupancy'; 'incidence', which leaves out the states that nobody enters; or 'time_in_state'.
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            The grouping columns, `state`, `time`, `estimate`, `se`, `lower` and `upper`.
        """
        of_areas, z = check_quantity(quantity, QUANTITIES) == "time_in_state", critical_value(level or 0.95)
        if quantity == "incidence" and not self._is_competing:
            raise ValueError("Rows leave several states, so there is no one incidence. Ask for 'occupancy'.")
        at, results = numbers(np.atleast_1d(times), "times"), []
        if not (len(at) and at.ndim == 1 and at.min() >= 0 and at.max() < np.inf):
            raise ValueError("times must be a list of finite times, none of them negative.")
        if late := [
            own.last_time
            for own in self._groups
            if is_beyond(at.max(), np.array(own.last_time))
            and own.occupancy[-1] @ np.isin(range(len(self.states)), own.during) > 0
        ]:
            warn_beyond_follow_up(min(late))
        for own in self._groups:
            estimate = own.areas(at) if of_areas else own.occupancy[steps_taken(own.time, at)]
            se = 0 * estimate if level is None else np.sqrt(own.variance(at, of_areas))
            results.append(state_columns(estimate.T, se.T, z, at if of_areas else None))
        keys = {name: np.tile(own, len(results)) for name, own in state_keys(self.states, at).items()}
        columns = keys | named_columns(np.stack(results, axis=1).reshape(4, -1), level)
        table = with_labels(self._labels, np.repeat(np.arange(len(results)), len(self.states) * len(at)), columns)
        return table[table["state"].isin(self._ends)].reset_index(drop=True) if quantity == "incidence" else table

    def restricted_mean(self, t: ArrayLike, level: float | None = 0.95) -> pd.DataFrame:
        """Give the mean time in each state up to a horizon. For a cause, that is the time lost to it.

        Args:
            t: The horizon, or a list of them.
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A table laid out as that of `predict`.
        """
        return self.predict(t, "time_in_state", level)

    def plot(self, **options: Unpack[StatePlotOptions]) -> "Axes":
        """Draw the chance of being in each state that can be entered, with bands. `js.plots.occupancy` stacks them.

        Args:
            **options: Those of `js.plots.incidence`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import incidence

        return incidence(self, **options)

    def _report(self) -> _report.Report:
        horizon = min(own.last_time for own in self._groups)
        at_end = self.predict(horizon)[["estimate", "lower", "upper"]].to_numpy().reshape(len(self._groups), -1, 3)
        grid = [["group", "state", "rows in it", "entered", f"chance at {horizon:g}", "95% interval"]]
        for name, own, found in zip(group_names(self._labels), self._groups, at_end, strict=True):
            for k, (state, (estimate, lower, upper)) in enumerate(zip(self.states, found, strict=True)):
                counts = own.weight @ (own.during == k), own.weight @ ((own.after == k) & (own.during != k))
                grid.append(
                    [
                        name * (k == 0),
                        str(state),
                        *map(_report.count, counts),
                        _report.number(estimate),
                        _report.limits_text(lower, upper),
                    ]
                )
        return _report.Report("Aalen–Johansen estimate", [self._formula], [grid], self._notes)


def drawing_of(estimate: AalenJohansen) -> tuple[pd.DataFrame, list[StateSteps], list[Hashable]]:
    """The one way in which plots reach behind a public estimate: its groups, their steps, and the states entered."""
    return estimate._labels, estimate._groups, estimate._ends  # noqa: SLF001


def coding_of(estimate: AalenJohansen) -> CauseCoding:
    return estimate._coding  # noqa: SLF001


def incidence_of_groups(estimate: AalenJohansen, new: Frame, times: np.ndarray, cause: Hashable) -> np.ndarray:
    """That of each new row's group, as (rows, times). It is NaN for an incomplete row."""
    labels, _, causes = drawing_of(estimate)
    encoder = estimate._encoder  # noqa: SLF001
    by_group = estimate.predict(times, "incidence", None)["estimate"].to_numpy().reshape(len(labels), -1, len(times))
    rows = encoder.new_rows(new, incomplete=None)
    groups = groups_of(rows, list(encoder.factors.values()), labels)
    incidence = np.full((rows.size, len(times)), np.nan)
    incidence[slice(None) if rows.complete is None else rows.complete] = by_group[groups, position_of(cause, causes)]
    return incidence


def aalen_johansen(
    formula: str,
    data: Frame,
    *,
    censored: Hashable = None,
    id: LabelColumns | None = None,
    state: LabelColumns | None = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    cluster: LabelColumns | None = None,
    missing: str = "drop",
) -> AalenJohansen:
    """Estimate each group's cumulative incidence of competing causes, or its occupancy of any set of states.

    The errors are the infinitesimal jackknife's, as in R's survfit.

    Args:
        formula: A formula such as 'Surv(time, cause) ~ arm' or 'Surv(start, stop, entered) ~ 1'. The last argument of
            the outcome is the cause of failure, or the state that the row ends by entering.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        censored: The value that means no event: by default 0, or a category's first level.
        id: The subject of each row. A subject's later rows begin in the state that it entered last, even if it
            did so in a row that is left out.
        state: The state that each row is in. By default every subject begins in one, called 'event-free'.
        weights: A column's name, an expression of columns, or one value a row.
        weight_type: 'frequency' or 'sampling'. By default weights are frequencies if all are whole.
        cluster: Labels of dependent rows, as a column or one value a row. By default they are those of `id`.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The estimate. Read it with `predict`.

    Raises:
        DataError: If it is not clear which value means censoring, or a subject's rows do not make one history.
    """
    data = collected(data)
    request, complete, _, causes = read_causes(
        formula, data, missing, censored, id=id, state=state, weights=weights, cluster=cluster, strata=None
    )
    histories = read_histories(request, Table(data), complete, causes)
    return AalenJohansen(grouped(request, complete, weight_type, True), histories, causes.coding)
