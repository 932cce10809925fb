"""Counts rows in a way that splitting their follow-up into episodes does not change.

A spell is a stretch of follow-up over which nothing in the model changes. A row continues a spell if it enters at the
time at which a row with the same covariates is censored. Such a time and covariates are a junction. With Eⱼ the weight
that is censored at junction j, and Sⱼ the weight that enters there, min(Eⱼ, Sⱼ) continues. So a row i that enters at j
begins

    cᵢ = wᵢ·(1 − min(Eⱼ, Sⱼ)/Sⱼ)

spells, and any other row begins wᵢ. A cut adds the same weight to Eⱼ and to Sⱼ, so it leaves Σ cᵢ·f(xᵢ) as it was for
every function f of the covariates. No label of the subject is needed.

Two subjects can meet by chance, as when ages are whole years. So a junction counts only at a time that no row spans, as
after `split`, or if no two rows with its covariates are ever at risk together, so that they can all be one subject's.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.engine._rows import Rows, has_failed
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import tie_ranks

from ._request import Complete

_LEVELS = 2**32  # into which a column's range is cut, so that round-off in a term does not tell equal rows apart


def _refined(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Hashes of 64 bits, which are equal where both the keys and the values are."""
    extent = np.ptp(values)
    if extent == 0:
        return keys
    levels = np.rint((values - values.min()) / extent * _LEVELS).astype(np.uint64)
    return pd.util.hash_array(keys) ^ levels


def _is_spanned(times: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Whether some row begins before each time and ends after it."""
    begun = np.searchsorted(np.sort(start), times, "left")
    ended = np.searchsorted(np.sort(stop), times, "right")
    return begun > ended


def _has_company(pattern: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """For each row, whether any two rows of its pattern of covariates overlap in time."""
    order = np.lexsort((start, pattern))
    overlaps = (np.diff(pattern[order]) == 0) & (start[order][1:] < stop[order][:-1])
    return np.isin(pattern, pattern[order][1:][overlaps])


class Spells(NamedTuple):
    """The rows that are censored at a junction and those that enter at one, with the junction of each."""

    leaving: np.ndarray
    leaving_at: np.ndarray
    entering: np.ndarray
    entering_at: np.ndarray

    @classmethod
    def of(cls, y: Surv, columns: Iterable[np.ndarray], with_lone_pairs: bool = False) -> Self:
        """`columns` hold all that two episodes of one spell share, with one value a row.

        `with_lone_pairs` also counts a junction at a time when just one row leaves and just one enters.
        """
        no_rows = np.zeros(0, np.intp)
        if y.entry is None:
            return cls(no_rows, no_rows, no_rows, no_rows)
        failed = has_failed(y)
        start, stop = tie_ranks(y.entry, y.time)
        has_length = stop > start
        is_censored = has_length & ~failed
        has_entry = (has_length | failed) & np.isfinite(y.entry)
        is_leaving = is_censored & np.isin(stop, start[has_entry])
        is_entering = has_entry & np.isin(start, stop[is_censored])
        if not is_leaving.any():
            return cls(no_rows, no_rows, no_rows, no_rows)

        keys = np.zeros(len(start), np.uint64)
        for column in columns:
            keys = _refined(keys, column.astype(float))
        pattern = pd.factorize(keys)[0]
        has_company = _has_company(pattern, start, stop)
        spans = start[has_length], stop[has_length]
        every_time = np.arange(stop.max() + 1)
        may_be_chance = _is_spanned(every_time, *spans)
        if with_lone_pairs:
            traffic = np.bincount(np.r_[stop[is_leaving], start[is_entering]], minlength=len(every_time))
            may_be_chance &= traffic > 2
        leaving = np.flatnonzero(is_leaving & ~(has_company & may_be_chance[stop]))
        entering = np.flatnonzero(is_entering & ~(has_company & may_be_chance[start]))

        times = np.r_[stop[leaving], start[entering]]
        junctions = pd.factorize(pattern[np.r_[leaving, entering]] * (stop.max() + 1) + times)[0]
        leaving_at, entering_at = np.split(junctions, [len(leaving)])
        return cls(leaving, leaving_at, entering, entering_at)

    def _traffic(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eⱼ and Sⱼ, under these weights of the rows."""
        junctions = len(self.leaving) + len(self.entering)  # at most
        censored = np.bincount(self.leaving_at, weights[self.leaving], junctions)
        entered = np.bincount(self.entering_at, weights[self.entering], junctions)
        return censored, entered

    def _begun(self, weights: np.ndarray) -> np.ndarray:
        """How many spells begin at each junction."""
        censored, entered = self._traffic(weights)
        return np.maximum(entered - censored, 0)

    def counts(self, weights: np.ndarray) -> np.ndarray:
        """How many spells each row begins, under these weights of the rows."""
        if not len(self.entering):
            return weights
        censored, entered = self._traffic(weights)
        share_continuing = np.minimum(censored, entered) / np.where(entered > 0, entered, 1)
        counts = weights.astype(float)
        counts[self.entering] *= 1 - share_continuing[self.entering_at]
        return counts

    def share(self, part: np.ndarray, whole: np.ndarray) -> float:
        """The share of the spells that is kept when the rows' weights fall from `whole` to `part`."""
        if not len(self.entering):
            return float(part.sum() / whole.sum())
        is_elsewhere = np.ones(len(whole), np.bool_)
        is_elsewhere[self.entering] = False
        begun_in_whole = self._begun(whole)
        # Leaving out an episode must not make a new spell of the one that follows it.
        begun_in_part = np.minimum(self._begun(part), begun_in_whole)
        kept = part[is_elsewhere].sum() + begun_in_part.sum()
        return float(kept / (whole[is_elsewhere].sum() + begun_in_whole.sum()))

    def is_end(self, weights: np.ndarray) -> np.ndarray:
        """Whether each row's exit ends a spell, and is not just a cut in one."""
        censored, entered = self._traffic(weights)
        some_stop = censored > entered * (1 + 1e-12)
        is_end = weights > 0
        is_end[self.leaving] &= some_stop[self.leaving_at]
        return is_end


def subjects_of(y: Surv, columns: Iterable[np.ndarray]) -> np.ndarray:
    """A code for each row, shared by the episodes of a spell. Rows that are alike at a junction are paired in order."""
    spells = Spells.of(y, columns, with_lone_pairs=True)

    def places(junctions: np.ndarray) -> np.ndarray:
        """Tell apart the rows of one junction."""
        turn = pd.Series(junctions).groupby(junctions).cumcount().to_numpy()
        return junctions * len(y) + turn

    _, leaving, entering = np.intersect1d(places(spells.leaving_at), places(spells.entering_at), return_indices=True)
    earliest = np.arange(len(y))
    earliest[spells.entering[entering]] = spells.leaving[leaving]
    while not np.array_equal(earliest, earliest[earliest]):
        earliest = earliest[earliest]
    return np.unique(earliest, return_inverse=True)[1]


def shared_by_episodes(complete: Complete, rows: Rows) -> Iterator[np.ndarray]:
    """Two episodes of one spell of a regression share their columns, offset, stratum and cluster."""
    for design in rows.designs:
        yield from design
    for values in (rows.offset, complete.codes("strata"), complete.codes("cluster")):
        if values is not None:
            yield values


def joined_episodes(y: Surv, subject: np.ndarray) -> tuple[Surv, np.ndarray]:
    """An outcome for each subject, from its first entry to its last exit, and the row of that exit."""
    assert y.entry is not None
    order = np.lexsort((y.time, y.entry, subject))
    first = order[np.diff(subject[order], prepend=-1) != 0]
    last = order[np.diff(subject[order], append=-1) != 0]
    return y[last]._replace(entry=y.entry[first]), last


def is_entering_late(y: Surv) -> np.ndarray:
    """For each row, whether it is not yet at risk at the first exit."""
    if y.entry is None:
        return np.zeros(len(y), bool)
    start, stop = tie_ranks(y.entry, y.time)
    return start >= stop.min()


def seem_to_be_episodes(y: Surv, cluster: np.ndarray | None) -> bool:
    """Whether every row that enters late takes the place of one in its cluster that is censored just then.

    It is enough that some do, if the clusters are like subjects: none has two rows at risk together.
    """
    is_late = is_entering_late(y)
    if y.entry is None or not is_late.any():
        return False
    start, stop = tie_ranks(y.entry, y.time)
    base = 0 if cluster is None else cluster * (stop.max() + 1)
    places = pd.factorize(np.r_[(base + start)[is_late], (base + stop)[~y.event]])[0]
    entering, leaving = (np.bincount(part, minlength=len(places)) for part in np.split(places, [is_late.sum()]))
    if np.all(entering <= leaving):
        return True
    return cluster is not None and bool(np.any(entering * leaving)) and not _has_company(cluster, start, stop).any()
