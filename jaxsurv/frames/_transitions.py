"""Reshapes one row for each patient into a row for each transition between states."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, listed, rows_text, warn
from jaxsurv.likelihood._surv import check_event_codes, refuse
from jaxsurv.likelihood._ties import tie_ranks
from jaxsurv.processes._graph import Graph, graph_of

from ._columns import as_numbers, as_times
from ._episodes import repeated_rows
from ._table import Table
from ._types import Frame

_CENSORED = -1


class _Stays(NamedTuple):
    """One entry for each transition of which a patient was at risk."""

    patient: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    entered: np.ndarray


def _read_entries(
    table: Table, states: list[Hashable], entries: Mapping[Hashable, tuple[str, str]]
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and whether each is one of entry, as (states, patients). A patient's tied times are made equal."""
    time, event = np.zeros((2, len(states), table.size))
    for state, (time_name, event_name) in entries.items():
        k = states.index(state)
        time[k] = as_times(table.column(time_name), time_name)
        event[k] = as_numbers(table.column(event_name), event_name)
        check_event_codes(event[k], event_name)
        is_bad = ~np.isfinite(time[k] + event[k]) | (time[k] < 0)
        refuse(is_bad, f"{time_name!r} or {event_name!r} is missing or negative in {{rows}}.")
    ranks = tie_ranks(*time)
    for k in range(len(states)):
        for earlier in range(k):
            time[k] = np.where(ranks[k] == ranks[earlier], time[earlier], time[k])
    return time, event == 1


class _Walk:
    """Moves every patient through the graph, a state at a time."""

    def __init__(self, states: list[Hashable], graph: Graph, time: np.ndarray, is_entered: np.ndarray) -> None:
        self.states = states
        self.graph = graph
        self.time = time
        self.is_entered = is_entered
        self.is_pending = is_entered.copy()  # entries that no transition has explained yet
        self.state = np.zeros(time.shape[1], np.intp)
        self.now = np.zeros(time.shape[1])

    def _targets(self, origin: int) -> np.ndarray:
        """Of two states that are entered at once, the one that can follow the other is taken. So it comes first."""
        targets = np.array(self.graph.next_states(origin))
        rivals_ahead = np.array([np.isin(self.graph.next_states(target), targets).sum() for target in targets])
        return targets[np.argsort(-rivals_ahead)[::-1]]

    def leave(self, origin: int) -> list[_Stays]:
        patients = np.flatnonzero(self.state == origin)
        targets = self._targets(origin)
        cells = np.ix_(targets, patients)
        start = self.now[patients]
        entry_times = np.where(self.is_pending[cells], self.time[cells], np.inf)
        censoring_times = np.where(self.is_entered[cells], np.inf, self.time[cells])
        moves = np.isfinite(entry_times.min(axis=0))
        stop = np.where(moves, entry_times.min(axis=0), censoring_times.min(axis=0))
        entered = np.where(moves, targets[entry_times.argmin(axis=0)], _CENSORED)

        name = self.states[origin]
        is_backward = np.where(moves, stop <= start, (stop < start) | np.isinf(stop))
        refuse(is_backward, f"A stay in {name!r} ends no later than it begins, in {{rows}}.", patients)
        is_tied = (entry_times == stop).sum(axis=0) > 1
        if is_tied.any():
            where = rows_text(patients[is_tied])
            warn(f"Two states are entered at once from {name!r} in {where}. Only the later one counts.", DataWarning)

        self.is_pending[cells] &= entry_times != stop
        self.state[patients] = entered
        self.now[patients] = stop
        each = (np.broadcast_arrays(patients, origin, target, start, stop, entered) for target in sorted(targets))
        return [_Stays(*parts) for parts in each]

    def check_unexplained(self) -> None:
        """An entry may follow the end of a history, unless the graph says that it must come before that end."""
        for k, name in enumerate(self.states):
            ends = [end for end in range(self.graph.size) if not self.graph.exits(end) and not self.graph.leads(k, end)]
            is_after_end = self.is_pending[k] & np.isin(self.state, ends) & (self.time[k] >= self.now)
            problem = f"A history is impossible in {{rows}}: no transition leads to {name!r} at the time that is given."
            refuse(self.is_pending[k] & ~is_after_end, problem)
            if is_after_end.any():
                where = rows_text(np.flatnonzero(is_after_end))
                warn(f"Entry to {name!r} is left out in {where}, because the history had ended by then.", DataWarning)


def _labelled(codes: np.ndarray, labels: list[Hashable]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))


def transition_rows(
    data: Frame,
    transitions: Sequence[tuple[Hashable, Hashable]],
    entries: Mapping[Hashable, tuple[str, str]],
    *,
    id: str = "id",
) -> pd.DataFrame:
    """Turn one row for each patient into a row for each transition of which the patient was at risk.

    Everyone begins at time 0 in the first state that is named. Each state can be entered once, so there are no cycles.
    A history ends in a state that no transition leaves, and later events are left out with a warning.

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
    table = Table(data)
    states, graph = graph_of(transitions)
    if set(entries) != {states[k] for k in graph.targets} or 0 in graph.targets:
        raise ValueError(
            f"entries must give (time, event) for each of {listed(states[1:], 12)}, "
            f"and no transition may lead back to {states[0]!r}."
        )
    walk = _Walk(states, graph, *_read_entries(table, states, entries))
    # No history has more moves than there are states.
    origins = list(dict.fromkeys(graph.sources)) * len(states)
    parts = [part for origin in origins for part in walk.leave(origin)]
    walk.check_unexplained()

    stays = _Stays(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((stays.start, stays.patient))
    stays = _Stays(*(values[order] for values in stays))
    columns = {
        "origin": _labelled(stays.origin, states),
        "destination": _labelled(stays.destination, states),
        "start": stays.start,
        "stop": stays.stop,
        "duration": stays.stop - stays.start,
        "event": 1 * (stays.entered == stays.destination),
        "entered": _labelled(stays.entered + 1, ["censored", *states]),
    }
    ids = {} if id in table.names else {id: stays.patient}
    return repeated_rows(table, stays.patient, columns).assign(**ids, **columns)
