"""Draws whole histories from a multi-state model."""

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError

from ._process import NewSubjects, Process
from ._question import StateQuestion

CENSORED = "censored"
_MOST_MOVES = 10_000


def histories(process: Process, subjects: NewSubjects, question: StateQuestion, seed: int) -> pd.DataFrame:
    """Up to the question's one time."""
    graph, rows, random, end = process.graph, subjects.rows, np.random.default_rng(seed), question.times[0]
    if clash := {"id", "start", "stop", "state", "entered"} & set(process.columns) or {CENSORED} & set(process.states):
        raise DataError(f"A covariate or a state is called {clash.pop()!r}, which the histories need for themselves.")
    state, now, origin = (np.full(rows.size, value) for value in (question.start, question.given, question.entered))
    parts = [np.zeros((5, 0))]
    for _ in range(_MOST_MOVES):
        moving = [(k, np.flatnonzero((state == k) & (now < end))) for k in set(graph.sources)]
        if not any(len(members) for _, members in moving):
            break
        for own, members in ((k, members) for k, members in moving if len(members)):
            clock, transition = process.next_moves(rows, members, own, now[members] - origin[members], random)
            if np.isnan(clock).any():
                raise DataError(
                    f"No time could be drawn out of {process.states[own]!r}: a hazard is negative or undefined."
                )
            when = np.maximum(origin[members] + clock, np.nextafter(now[members], np.inf))
            entered = np.where(when <= end, np.array(graph.targets)[transition], -1)
            parts.append(np.array([members, now[members], np.minimum(when, end), state[members], entered]))
            state[members], now[members] = entered, when
            origin[members] = when if process.clock == "reset" else 0.0
    else:
        raise DataError(f"A history has more than {_MOST_MOVES:,} moves. Give an earlier end=.")
    found = np.hstack(parts)
    member, start, stop, during, entered = found[:, np.argsort(found[0], kind="stable")]
    member, labels = member.astype(np.intp), pd.Index([CENSORED, *process.states], dtype=object)
    table = {"id": member if subjects.complete is None else subjects.complete[member], "start": start, "stop": stop}
    table |= {
        "state": pd.Categorical.from_codes(during.astype(int), labels[1:]),
        "entered": pd.Categorical.from_codes(entered.astype(int) + 1, labels),
    }
    return pd.DataFrame(table | {name: rows.column(name).array.take(member) for name in process.columns})
