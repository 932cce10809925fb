"""Harrell's concordance, with its infinitesimal-jackknife standard error, in O(n log n)."""

from typing import NamedTuple

import numpy as np

from jaxsurv.likelihood._surv import Surv
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.likelihood._timeline import Timeline

from ._units import Units


class Concordance(NamedTuple):
    """Of pairs whose order of failure is known, the share in which the first had more risk. Ties count half.

    Attributes:
        estimate: Harrell's C.
        se: Its infinitesimal-jackknife standard error.
        concordant: The weighted number of pairs in which the first to fail had more risk.
        discordant: The number in which it had less.
        tied_risk: The number in which both had the same.
    """

    estimate: float
    se: float
    concordant: float
    discordant: float
    tied_risk: float

    def __float__(self) -> float:
        return self.estimate


def compare_ranks(
    ranks: np.ndarray, weight: np.ndarray, low: np.ndarray, high: np.ndarray, against: np.ndarray
) -> np.ndarray:
    """For each range [low, high) of the ranks, the weight below, at and above `against`. A wavelet matrix."""
    cumulative = lambda values: np.concatenate([[0], np.cumsum(values)])
    within = lambda sums: sums[high] - sums[low]
    whole, below = within(cumulative(weight)), np.zeros(len(low))
    for bit in reversed(range(int(max(ranks.max(initial=0), against.max(initial=0))).bit_length())):
        zero, up = (ranks >> bit) & 1 == 0, (against >> bit) & 1 == 1
        zeros_before = cumulative(zero)
        below += np.where(up, within(cumulative(weight * zero)), 0)
        low, high = (np.where(up, zeros_before[-1] + end - (moved := zeros_before[end]), moved) for end in (low, high))
        ranks, weight = (np.concatenate([values[zero], values[~zero]]) for values in (ranks, weight))
    equal = within(cumulative(weight))
    return np.array([below, equal, whole - below - equal])


def tied_ranks(risk: np.ndarray) -> np.ndarray:
    """Rows with the same covariates must tie, though a matrix product may round them differently."""
    values, ranks = np.unique(risk, return_inverse=True)
    finite = np.abs(values[np.isfinite(values)])
    return np.concatenate([[0], np.cumsum(np.diff(values) > 1e-14 * finite.max(initial=0))])[ranks]


def concordance(y: Surv, risk: np.ndarray, units: Units, strata: np.ndarray | None = None) -> Concordance:
    line = Timeline(require_right_censored(y, "Concordance", "the likelihood or the AIC to judge the fit"), strata)
    event, point = line.event, line.point
    first = np.zeros_like(point) if line.spans.first is None else line.spans.first
    units = units.take(line.order)
    weight = units.weights
    ranks = tied_ranks(risk[line.order])

    # A censored row outlives the events at its own time; tied events are not compared with each other.
    earlier = np.searchsorted(point[event], [first, np.maximum(point + ~event, first)])
    as_later = compare_ranks(ranks[event], weight[event], earlier[0], earlier[1], ranks)[::-1]

    def beyond(key: np.ndarray) -> np.ndarray:
        order = np.argsort(key, kind="stable")
        low = np.searchsorted(key[order], 2 * point[event], "right")
        return compare_ranks(ranks[order], weight[order], low, np.full_like(low, len(key)), ranks[event])

    involved = as_later.copy()
    involved[:, event] += beyond(2 * point + ~event) - (0 if line.spans.first is None else beyond(2 * first - 1))
    concordant, tied, discordant = as_later @ weight
    pairs = concordant + tied + discordant
    if pairs <= 0:
        return Concordance(np.nan, np.nan, 0.0, 0.0, 0.0)
    estimate = (concordant + tied / 2) / pairs
    influence = (involved[0] + involved[1] / 2 - estimate * involved.sum(axis=0)) / pairs
    se = np.sqrt(units.variance(influence))
    return Concordance(*map(float, (estimate, se, concordant, discordant, tied)))
