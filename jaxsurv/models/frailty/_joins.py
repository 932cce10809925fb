"""Tells a subject's entry from the start of a later episode, which a truncated frailty must not condition on again."""

import numpy as np

from jaxsurv._errors import DataWarning, rows_text, warn
from jaxsurv.engine._rows import has_failed
from jaxsurv.frames._request import Complete
from jaxsurv.likelihood._surv import refuse
from jaxsurv.likelihood._ties import tie_ranks


def _earliest_of_each(subject: np.ndarray, entry: np.ndarray) -> np.ndarray:
    order = np.lexsort((entry, subject))
    is_earliest = np.zeros(len(subject), bool)
    is_earliest[order] = np.diff(subject[order], prepend=-1) != 0
    return is_earliest


def _continuations(complete: Complete, cluster: np.ndarray, entry: np.ndarray) -> np.ndarray:
    """The rows that `split` made: they begin where a censored row of their cluster ends, at a time that no row spans.

    A join at any other time may be one subject's or two subjects', so it is left as two, with a warning.
    """
    y = complete.y
    start, stop = tie_ranks(entry, y.time)
    count = int(stop.max()) + 1
    has_length = start < stop

    # A place is a time in a cluster.
    places = np.unique(np.concatenate([cluster * count + start, cluster * count + stop]), return_inverse=True)[1]
    start_place, stop_place = np.split(places, 2)
    leaving = np.bincount(stop_place[~has_failed(y) & has_length], minlength=len(places))[start_place]
    arriving = np.bincount(start_place)[start_place]

    begun_before = np.searchsorted(np.sort(start[has_length]), start, "left")
    ended_by = np.searchsorted(np.sort(stop[has_length]), start, "right")
    is_cut = begun_before == ended_by
    continues = is_cut & (leaving >= arriving)

    # The episode before may be among the rows that were left out.
    may_follow_omitted = is_cut & np.isin(start, stop[~has_failed(y)]) & (complete.positions is not None)
    is_unclear = ((leaving > 0) | may_follow_omitted) & ~continues
    if is_unclear.any():
        positions = np.flatnonzero(is_unclear) if complete.positions is None else complete.positions[is_unclear]
        warn(
            f"In {rows_text(positions)}, a row may continue an earlier one, but frailty_truncated=True reads it as "
            "another subject's entry. To say which rows are one subject's, give the column of subjects, as in "
            "frailty_truncated='person'.",
            DataWarning,
        )
    return continues


def first_entries(complete: Complete, cluster: np.ndarray) -> np.ndarray:
    """Which rows begin a subject's follow-up. Subjects may be numbered within their clusters."""
    entry = complete.y.entry
    assert entry is not None
    subject = complete.codes("id")
    if subject is None:
        return ~_continuations(complete, cluster, entry)
    subject = cluster * (subject.max() + 1) + subject
    is_first = _earliest_of_each(subject, entry)

    order = np.lexsort((entry, subject))
    start, stop = tie_ranks(entry[order], complete.y.time[order])
    overlaps = np.zeros(len(order), bool)
    overlaps[order[1:]] = ~is_first[order[1:]] & (start[1:] < stop[:-1])
    problem = "frailty_truncated= must name the subjects within clusters, but one subject's rows overlap at {rows}."
    refuse(overlaps, problem, complete.positions)
    return is_first
