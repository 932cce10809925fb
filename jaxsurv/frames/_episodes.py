"""Reshapes follow-up: into episodes between chosen times, and into rows for each transition between states."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError, DataWarning, listed, rows_text, warn
from jaxsurv._limits import require_memory
from jaxsurv.distributions.families._piecewise import increasing_numbers
from jaxsurv.likelihood._surv import Surv, check_event_codes, check_order, refuse
from jaxsurv.processes._graph import graph_of

from ._causes import censoring_value
from ._columns import as_numbers, as_times, plain
from ._formula import parse_formula, sides_of
from ._table import Table
from ._types import Frame


def _repeated(table: Table, rows: np.ndarray, new: Iterable[str]) -> pd.DataFrame:
    if clash := set(new) & set(table.names):
        raise DataError(f"The data already have a column {clash.pop()!r}, which the result needs. Rename it.")
    return pd.DataFrame({name: table.column(name).array.take(rows) for name in table.names})


def split(
    outcome: str,
    data: Frame,
    at: ArrayLike,
    *,
    start: str = "tstart",
    episode: str = "episode",
    id: str | None = None,
    censored: Hashable = None,
) -> pd.DataFrame:
    """Cut each row's follow-up into episodes at chosen times, as R's survSplit does.

    Args:
        outcome: 'Surv(time, event)' or 'Surv(start, stop, event)'. The event may be a column of causes.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        at: The increasing times at which to cut. An event at one of them belongs to the episode that ends there.
        start: The name of the new column of start times, if the outcome has none.
        episode: The name of the new column that numbers the intervals between the cuts, from 1.
        id: The name of a new column for each row's position in `data`.
        censored: The value that means no event, if the event is text or a category.

    Returns:
        A pandas frame with every column, in which the outcome's columns are those of each episode. A part of the
            outcome that is an expression gets a new column, `tstart`, `tstop` or `event`. A row with a missing time
            stays whole.
    """
    table, cuts = Table(data), np.array(increasing_numbers(np.atleast_1d(at), "at"))
    read = parse_formula(sides_of(outcome)[0], tuple(table.names))[0]
    if read.kind not in ("right", "counting") or not {"event"} <= set(read.parts) <= {"entry", "time", "event"}:
        raise ValueError("js.split takes Surv(time, event) or Surv(start, stop, event).")
    values = {
        role: part.evaluate({name: plain(table.column(name)) for name in part.columns})
        for role, part in read.parts.items()
    }
    time, event = as_times(values["time"], read.parts["time"].name), pd.Series(values["event"])
    entry = as_times(values["entry"], read.parts["entry"].name) if "entry" in values else np.zeros(table.size)
    check_order(
        Surv.tree_unflatten(None, (time, np.zeros(table.size, bool), None, entry, None)),
        {role: part.name for role, part in read.parts.items()},
    )
    first = np.searchsorted(cuts, entry * (1 + 1e-12), "right")
    count = np.where(np.isnan(time + entry), 1, np.maximum(np.searchsorted(cuts, time * (1 - 1e-12)) - first, 0) + 1)
    require_memory(count.sum() * (len(table.names) + 6), f"{count.sum():,} episodes")
    rows = np.repeat(np.arange(table.size), count)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(count) - count, count)
    interval, is_last, edges = (
        first[rows] + within,
        within == count[rows] - 1,
        np.concatenate([[np.nan], cuts, [np.nan]]),
    )
    is_plain = event.dtype.kind in "fiub" and censored is None
    none = event.dtype.type(0) if is_plain else censoring_value(event, censored, read.parts["event"].name)
    names = {"entry": start, "time": "tstop", "event": "event"} | {
        role: part.columns[0] for role, part in read.parts.items() if part.is_column
    }
    found = {
        names["entry"]: np.where(within == 0, entry[rows], edges[interval]),
        names["time"]: np.where(is_last, time[rows], edges[interval + 1]),
        names["event"]: pd.Series(event.array.take(rows)).where(is_last | event.isna().to_numpy()[rows], none),
        episode: interval + 1,
    } | ({} if id is None else {id: rows})
    kept = {part.columns[0] for part in read.parts.values() if part.is_column}
    return _repeated(table, rows, set(found) - kept).assign(**found)


def transition_rows(
    data: Frame,
    transitions: Sequence[tuple[Hashable, Hashable]],
    entries: Mapping[Hashable, tuple[str, str]],
    *,
    id: str = "id",
) -> pd.DataFrame:
    """Turn one row for each patient into a row for each transition of which the patient was at risk.

    Everyone begins at time 0 in the first state that is named. Each state can be entered once, so there are no cycles.

    Args:
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        transitions: The pairs of states (from, to).
        entries: For each state that can be entered, the columns (time, event): when it was entered if the event is 1,
            and otherwise until when it is known not to have been.
        id: The column that names the patients. If there is none, it is made from their positions.

    Returns:
        A pandas frame with every column and `origin`, `destination`, `start`, `stop`, `duration` and `event`. The
            column `entered` is the state that ended the stay, or 'censored'.

    Raises:
        DataError: If a history is impossible, as when a patient enters a state that cannot be reached by then.
    """
    table, (states, graph) = Table(data), graph_of(transitions)
    if set(entries) != {states[k] for k in graph.targets} or 0 in graph.targets:
        raise ValueError(
            f"entries must give (time, event) for each of {listed(states[1:], 12)}, "
            f"and no transition may lead back to {states[0]!r}."
        )
    time, event = np.zeros((2, len(states), table.size))
    for state, (time_name, event_name) in entries.items():
        k = states.index(state)
        time[k], event[k] = (
            as_times(table.column(time_name), time_name),
            as_numbers(table.column(event_name), event_name),
        )
        check_event_codes(event[k], event_name)
        refuse(
            ~np.isfinite(time[k] + event[k]) | (time[k] < 0),
            f"{time_name!r} or {event_name!r} is missing or negative in {{rows}}.",
        )
    waiting, state_now, now, parts = event == 1, np.zeros(table.size, np.intp), np.zeros(table.size), []
    for origin in list(dict.fromkeys(graph.sources)) * len(states):
        rows, targets = np.flatnonzero(state_now == origin), np.array([graph.targets[k] for k in graph.exits(origin)])
        # Of two states that are entered at once, the one that can follow the other is taken.
        targets = targets[
            np.argsort([-sum(graph.targets[k] in targets for k in graph.exits(own)) for own in targets])[::-1]
        ]
        when = np.where(waiting[targets][:, rows], time[targets][:, rows], np.inf)
        moves, chosen = np.isfinite(when.min(axis=0)), targets[when.argmin(axis=0)]
        stop = np.where(
            moves, when.min(axis=0), np.where(event[targets][:, rows] == 1, np.inf, time[targets][:, rows]).min(axis=0)
        )
        refuse(
            np.where(moves, stop <= now[rows], ~(stop >= now[rows]) | np.isinf(stop)),
            f"A stay in {states[origin]!r} ends no later than it begins, in {{rows}}.",
            rows,
        )
        if (tied := (when == stop).sum(axis=0) > 1).any():
            warn(
                f"Two states are entered at once from {states[origin]!r} in {rows_text(rows[tied])}. "
                "Only the later one counts.",
                DataWarning,
            )
        waiting[np.ix_(targets, rows)] &= when != stop
        parts += [
            np.array(np.broadcast_arrays(rows, origin, target, now[rows], stop, np.where(moves, chosen, -1)))
            for target in sorted(targets)
        ]
        state_now[rows], now[rows] = np.where(moves, chosen, -1), stop
    for own, name in zip(waiting, states, strict=True):
        refuse(own, f"A history is impossible in {{rows}}: no transition leads to {name!r} at the time that is given.")
    found = np.hstack(parts)
    rows, origins, ends, start, stop, entered = found[:, np.lexsort((found[3], found[0]))]
    labelled = lambda codes, labels: pd.Categorical.from_codes(codes.astype(int), pd.Index(labels, dtype=object))
    columns = {
        "origin": labelled(origins, states),
        "destination": labelled(ends, states),
        "start": start,
        "stop": stop,
        "duration": stop - start,
    }
    columns |= {"event": 1 * (entered == ends), "entered": labelled(entered + 1, ["censored", *states])}
    return _repeated(table, rows.astype(np.intp), columns).assign(
        **({} if id in table.names else {id: rows.astype(np.intp)}), **columns
    )
