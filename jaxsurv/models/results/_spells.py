"""Counts rows in a way that splitting their follow-up into episodes does not change.

A spell is a stretch of follow-up over which nothing in the model changes. A row continues a spell if it enters at the
time at which a row with the same covariates is censored. Such a time and covariates are a junction. With Eⱼ the weight
that is censored at junction j, and Sⱼ the weight that enters there, min(Eⱼ, Sⱼ) continues. So a row i that enters at j
begins

    cᵢ = wᵢ·(1 − min(Eⱼ, Sⱼ)/Sⱼ)

spells, and any other row begins wᵢ. A cut adds the same weight to Eⱼ and to Sⱼ, so it leaves Σ cᵢ·f(xᵢ) as it was for
every function f of the covariates. No label of the subject is needed.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv.estimation._rows import has_failed
from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import is_new_time

_LEVELS = 2**32  # into which a column's range is cut, so that round-off in a term does not tell equal rows apart


def _tied_codes(times: np.ndarray) -> np.ndarray:
    """A code for each time, which is shared by times that differ only by round-off."""
    distinct, position = np.unique(times, return_inverse=True)
    return np.r_[0, np.cumsum(is_new_time(np, distinct))][position]


def _refined(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Hashes of 64 bits, which are equal where both the keys and the values are."""
    extent = np.ptp(values)
    if extent == 0:
        return keys
    levels = np.rint((values - values.min()) / extent * _LEVELS).astype(np.uint64)
    return pd.util.hash_array(keys) ^ levels


class Spells(NamedTuple):
    """The rows that are censored at a junction and those that enter at one, with the junction of each."""

    leaving: np.ndarray
    leaving_at: np.ndarray
    entering: np.ndarray
    entering_at: np.ndarray

    @classmethod
    def of(cls, y: Surv, columns: Iterable[np.ndarray]) -> Self:
        """`columns` hold all that two episodes of one spell share, with one value a row."""
        no_rows = np.zeros(0, np.intp)
        if y.entry is None:
            return cls(no_rows, no_rows, no_rows, no_rows)
        failed = has_failed(y)
        has_length = failed | (y.time > y.entry)
        leaving = np.flatnonzero(has_length & ~failed)
        entering = np.flatnonzero(has_length & np.isfinite(y.entry))
        if not len(leaving):
            return cls(no_rows, no_rows, no_rows, no_rows)

        exits, entries = np.split(_tied_codes(np.r_[y.time[leaving], y.entry[entering]]), [len(leaving)])
        meets_entry = np.isin(exits, entries)
        meets_exit = np.isin(entries, exits)
        if not meets_entry.any():
            return cls(no_rows, no_rows, no_rows, no_rows)

        leaving = leaving[meets_entry]
        entering = entering[meets_exit]
        rows = np.r_[leaving, entering]
        keys = np.r_[exits[meets_entry], entries[meets_exit]].astype(np.uint64)
        for column in columns:
            keys = _refined(keys, column[rows].astype(float))
        leaving_at, entering_at = np.split(pd.factorize(keys)[0], [len(leaving)])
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
