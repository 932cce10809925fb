"""Cuts follow-up into episodes at chosen times."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError
from jaxsurv._limits import require_memory
from jaxsurv.distributions.families._piecewise import increasing_numbers
from jaxsurv.frames.formula._formula import parse_outcome, sides_of
from jaxsurv.frames.formula._operators import is_text
from jaxsurv.likelihood._surv import Surv, check_order
from jaxsurv.likelihood._ties import tie_ranks

from ._causes import censoring_value, warn_of_first_level
from ._gaps import labels_with_gaps, times_with_gaps
from ._table import Table
from ._types import Frame


def repeated_rows(table: Table, rows: np.ndarray, new: Iterable[str]) -> pd.DataFrame:
    if clash := set(new) & set(table.names):
        raise DataError(f"The data already have a column {clash.pop()!r}, which the result needs. Rename it.")
    return pd.DataFrame({name: table.column(name).array.take(rows) for name in table.names})


def _cuts_passed(entry: np.ndarray, time: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many cuts lie at or before each entry, and how many before each exit. Tied times are one time."""
    is_known = ~np.isnan(entry + time)
    if not is_known.any():
        first = np.searchsorted(cuts, entry, "right")
        return first, first
    # The tolerance depends on the span of the times, which a cut outside follow-up must not widen.
    inside = np.clip(cuts, np.nanmin(entry), np.nanmax(time))
    entry_rank, time_rank, cut_rank = tie_ranks(entry, time, inside)
    first = np.searchsorted(cut_rank, entry_rank, "right")
    last = np.searchsorted(cut_rank, time_rank, "left")
    # A row that begins at the very end of follow-up ties with the cuts that were moved there.
    first = np.minimum(first, np.searchsorted(cuts, np.nanmax(time), "right"))
    return first, np.where(is_known, np.maximum(last, first), first)


def _events_of_episodes(event: pd.Series, is_last: np.ndarray, censored: Hashable, name: str) -> pd.Series:
    """Every episode but a row's last is censored. A row whose event is unknown is unknown in all of them."""
    is_flag = event.dtype.kind in "fiub" and censored is None and event.dropna().isin([0, 1]).all()
    no_event = event.dtype.type(0) if is_flag else censoring_value(event, censored, name)
    if isinstance(event.dtype, pd.CategoricalDtype):
        if censored is None:
            warn_of_first_level(no_event)
        if no_event not in event.cat.categories:
            event = event.cat.set_categories([no_event, *event.cat.categories])
    elif isinstance(no_event, str) != is_text(event):
        event = event.astype(object)
    return event.where(is_last | event.isna().to_numpy(), no_event)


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
        at: The increasing times at which to cut. An event at one of them belongs to the episode that ends there,
            and so does one that differs from it only by round-off.
        start: The name of the new column of start times, if the outcome has none.
        episode: The name of the new column that numbers the intervals between the cuts, from 1.
        id: The name of a new column for each row's position in `data`.
        censored: The value that means no event, if the event is text or a category.

    Returns:
        A pandas frame with every column, in which the outcome's columns are those of each episode. A part of the
            outcome that is an expression gets a new column, `tstart`, `tstop` or `event`. A row with a missing time
            stays whole, and one with a missing event has it missing in every episode.
    """
    table = Table(data)
    cuts = np.array(increasing_numbers(np.atleast_1d(at), "at"))
    parsed = parse_outcome(sides_of(outcome)[0], tuple(table.names))
    parts = parsed.parts
    if parsed.kind not in ("right", "counting") or not {"event"} <= set(parts) <= {"entry", "time", "event"}:
        raise ValueError("js.split takes Surv(time, event) or Surv(start, stop, event).")
    time = times_with_gaps(parts["time"], table)
    entry = times_with_gaps(parts["entry"], table) if "entry" in parts else np.zeros(table.size)
    event = labels_with_gaps(parts["event"], table)
    spans = Surv.tree_unflatten(None, (time, np.zeros(table.size, bool), None, entry, None))
    check_order(spans, {role: part.name for role, part in parts.items()})

    first, last = _cuts_passed(entry, time, cuts)
    count = last - first + 1
    require_memory(count.sum() * (len(table.names) + 6), f"{count.sum():,} episodes")
    rows = np.repeat(np.arange(table.size), count)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(count) - count, count)
    interval = first[rows] + within
    is_last = interval == last[rows]
    edges = np.concatenate([[np.nan], cuts, [np.nan]])

    replaced = {role: part.columns[0] for role, part in parts.items() if part.is_column}
    names = {"entry": start, "time": "tstop", "event": "event"} | replaced
    columns = {
        names["entry"]: np.where(within == 0, entry[rows], edges[interval]),
        names["time"]: np.where(is_last, time[rows], edges[interval + 1]),
        names["event"]: _events_of_episodes(pd.Series(event.array.take(rows)), is_last, censored, parts["event"].name),
        episode: interval + 1,
    }
    if id is not None:
        columns[id] = rows
    return repeated_rows(table, rows, set(columns) - set(replaced.values())).assign(**columns)
