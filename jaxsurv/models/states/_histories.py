"""The state that each start-stop row is in, and the checks that a subject's rows make one history."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv.frames._causes import Causes, tidy
from jaxsurv.frames._factors import sorted_levels
from jaxsurv.frames._gaps import labels_with_gaps, times_with_gaps
from jaxsurv.frames._levels import level_codes
from jaxsurv.frames._request import Complete, Request, label_codes
from jaxsurv.frames._table import Table
from jaxsurv.likelihood._surv import refuse
from jaxsurv.likelihood._ties import tie_ranks

EVENT_FREE = "event-free"
# In place of the position of a state that is entered.
_NO_MOVE = -1
_UNKNOWN = -2


class Histories(NamedTuple):
    states: list[Hashable]
    during: np.ndarray  # each row's position among the states, over its span
    after: np.ndarray  # and at its end


class _Omitted(NamedTuple):
    """Rows that are left out of the estimate, but in which a subject may have changed its state."""

    subject: np.ndarray  # −1 if it is missing
    entry: np.ndarray
    time: np.ndarray
    entered: np.ndarray  # a position in `labels`, or _UNKNOWN
    labels: list[Hashable]


def first_state(causes: list[Hashable]) -> str:
    return EVENT_FREE if EVENT_FREE not in causes else f"initially {EVENT_FREE}"


def _subjects_of_all_rows(request: Request, table: Table) -> np.ndarray:
    given = request.options["id"]
    columns = [labels_with_gaps(part, table) for part in given] if isinstance(given, list) else [given]
    labels = pd.DataFrame(dict(enumerate(columns)))
    is_known = labels.notna().all(axis=1).to_numpy()
    subject = np.full(table.size, -1)
    subject[is_known] = label_codes(labels[is_known])[0]
    return subject


def _omitted_moves(table: Table, kept: np.ndarray, subject: np.ndarray, causes: Causes) -> _Omitted:
    parts = causes.outcome.parts
    codes, labels = sorted_levels(labels_with_gaps(parts["event"], table))
    censored = level_codes([causes.coding.censored], labels)[0]
    may_move = (codes < 0) | (codes != censored)
    may_move[kept] = False
    entry = times_with_gaps(parts["entry"], table)
    time = times_with_gaps(parts["time"], table)
    entered = np.where(codes < 0, _UNKNOWN, codes)
    return _Omitted(subject[may_move], entry[may_move], time[may_move], entered[may_move], list(map(tidy, labels)))


def _entered_in_gaps(subject: np.ndarray, since: np.ndarray, entry: np.ndarray, omitted: _Omitted) -> np.ndarray:
    """For each kept row, the last move that an omitted row made between `since` and the row's own entry."""
    since, entry, move_entry, move_time = tie_ranks(since, entry, omitted.entry, omitted.time)
    # A row whose end is missing ended after it began. Doubled ranks leave room for that.
    when = np.where(move_time >= 0, 2 * move_time, 2 * move_entry + 1)
    is_placed = (omitted.subject >= 0) & (when >= 0)
    moves = pd.DataFrame({"subject": omitted.subject, "when": when, "entered": omitted.entered})[is_placed]
    rows = pd.DataFrame({"subject": subject, "entry": 2 * entry}).sort_values("entry")
    latest = pd.merge_asof(rows, moves.sort_values("when"), left_on="entry", right_on="when", by="subject")
    latest = latest.set_axis(rows.index).sort_index()
    entered = np.where(latest["when"] > 2 * since, latest["entered"], _NO_MOVE).astype(np.intp)

    has_timeless_move = np.isin(subject, omitted.subject[when < 0])
    follows_nameless_move = np.isin(entry, move_time[omitted.subject < 0])
    return np.where((entry > since) & (has_timeless_move | follows_nameless_move), _UNKNOWN, entered)


def _with_states(states: list[Hashable], labels: list[Hashable], codes: np.ndarray) -> np.ndarray:
    """Turns positions among the labels into positions among the states, to which any new ones are added."""
    used = [labels[code] for code in np.unique(codes[codes >= 0])]
    states += [label for label, code in zip(used, level_codes(used, states), strict=True) if code < 0]
    positions = np.append(level_codes(labels, states), [_UNKNOWN, _NO_MOVE])  # so that those two index themselves
    return positions[codes]


def read_histories(request: Request, table: Table, complete: Complete, causes: Causes) -> Histories:
    y = complete.y
    is_stated = "state" in complete.options
    states: list[Hashable] = [first_state(causes.levels)]
    during: np.ndarray = np.zeros(len(y), np.intp)
    if is_stated:
        during, labels = sorted_levels(complete.options["state"].iloc[:, 0])
        states = [tidy(label) for label in labels]
    entered = _with_states(states, causes.levels, causes.codes)
    if "id" not in complete.options:
        return Histories(states, during, np.where(entered == _NO_MOVE, during, entered))

    # From here on, rows are in order of subject and time.
    kept = np.arange(len(y)) if complete.positions is None else complete.positions
    everyone = _subjects_of_all_rows(request, table)
    entry = np.zeros(len(y)) if y.entry is None else y.entry
    order = np.lexsort((y.time, entry, everyone[kept]))
    subject, entry, during, entered = (values[order] for values in (everyone[kept], entry, during, entered))
    follows = np.append(False, np.diff(subject) == 0)
    previous_end = np.where(follows, np.roll(y.time[order], 1), 0.0)
    entry_rank, previous_rank, _ = tie_ranks(entry, previous_end, y.time)
    problem = "The rows of one id overlap in time, at {rows}. Give each episode its start and stop."
    refuse(follows & (entry_rank < previous_rank), problem, kept[order])

    if not is_stated:
        latest_move = np.where(follows, np.roll(entered, 1), 0)
        if len(y) < table.size and y.entry is not None:
            omitted = _omitted_moves(table, kept, everyone, causes)
            in_gaps = _with_states(states, omitted.labels, _entered_in_gaps(subject, previous_end, entry, omitted))
            latest_move = np.where(in_gaps == _NO_MOVE, latest_move, in_gaps)
        during = latest_move[np.maximum.accumulate(np.where(latest_move != _NO_MOVE, np.arange(len(y)), 0))]
        problem = (
            "The state is unknown in {rows}, because an earlier row lacks its id, its times or its event. "
            "Give state=, or leave out those subjects."
        )
        refuse(during == _UNKNOWN, problem, kept[order])

    after = np.where(entered == _NO_MOVE, during, entered)
    problem = "A history is impossible at {rows}: the state is not that in which the row before ended."
    refuse(follows & (entry_rank == previous_rank) & (during != np.roll(after, 1)), problem, kept[order])
    unsorted = np.argsort(order)
    return Histories(states, during[unsorted], after[unsorted])


def first_sightings(complete: Complete, group: np.ndarray, histories: Histories, weight: np.ndarray) -> np.ndarray:
    """The share of each row's weight that is of subjects not seen before in its group: 0 for a later episode."""
    y, during = complete.y, histories.during
    if y.entry is None or not np.ptp(during):
        return np.ones(len(y))
    subject = complete.codes("id")
    if subject is not None:
        order = np.lexsort((y.time, y.entry))
        is_first = np.empty(len(y))
        is_first[order] = ~pd.DataFrame({"group": group, "subject": subject}).iloc[order].duplicated()
        return is_first

    # Without ids, rows that begin in a state just as others are censored in it are taken to continue those.
    entry_rank, exit_rank = tie_ranks(y.entry, y.time)
    keys = {"group": np.tile(group, 2), "state": np.tile(during, 2), "time": np.append(entry_rank, exit_rank)}
    cells = label_codes(pd.DataFrame(keys))[0]
    entry_cell, exit_cell = np.split(cells, 2)
    beginning = np.bincount(entry_cell, weight, cells.max() + 1)
    ending = np.bincount(exit_cell, weight * (histories.after == during), cells.max() + 1)
    return np.maximum(1 - ending[entry_cell] / beginning[entry_cell], 0)
