"""The state that each start-stop row is in, and the checks that a subject's rows make one history."""

from collections.abc import Hashable

import numpy as np

from jaxsurv.frames._causes import Causes, tidy
from jaxsurv.frames._factors import sorted_levels
from jaxsurv.frames._levels import level_codes
from jaxsurv.frames._request import Complete
from jaxsurv.likelihood._surv import refuse

EVENT_FREE = "event-free"


def first_state(causes: list[Hashable]) -> str:
    return EVENT_FREE if EVENT_FREE not in causes else f"initially {EVENT_FREE}"


def states_of_rows(complete: Complete, causes: Causes) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The states, and each row's position among them during its span and at its end."""
    y, subject, is_stated = complete.y, complete.codes("id"), "state" in complete.options
    during, states = np.zeros(len(y), np.intp), [first_state(causes.levels)]  # type: np.ndarray, list[Hashable]
    if is_stated:
        during, states = sorted_levels(complete.options["state"].iloc[:, 0])
        states = [tidy(state) for state in states]
    states += [level for level, code in zip(causes.levels, level_codes(causes.levels, states), strict=True) if code < 0]
    entered = np.append(level_codes(causes.levels, states), -1)[causes.codes]
    if subject is None:
        return states, during, np.where(entered < 0, during, entered)

    entry = np.zeros(len(y)) if y.entry is None else y.entry
    order = np.lexsort((y.time, entry, subject))
    follows, rows = (
        np.append(False, np.diff(subject[order]) == 0),
        order if complete.positions is None else complete.positions[order],
    )
    gap = entry[order] - np.roll(y.time[order], 1)
    joins = follows & (np.abs(gap) <= 1.5e-8 * entry[order])
    refuse(
        follows & ~joins & (gap < 0),
        "The rows of one id overlap in time, at {rows}. Give each episode its start and stop.",
        rows,
    )
    if not is_stated:
        known = np.where(follows, np.roll(entered[order], 1), 0)
        during[order] = known[np.maximum.accumulate(np.where(known >= 0, np.arange(len(y)), 0))]
    after = np.where(entered < 0, during, entered)
    problem = "A history is impossible at {rows}: the state is not that in which the row before ended."
    refuse(joins & (during[order] != np.roll(after[order], 1)), problem, rows)
    return states, during, after
