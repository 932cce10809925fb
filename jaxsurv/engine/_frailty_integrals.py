"""Integrals over a cluster's frailty Z, on the host.

A cluster with D events and a cumulative hazard H contributes E[Zᴰ·exp(−Z·H)·Π φ(Z·a + b)]. The factors are its other
events. One in an interval has φ(u) = 1 − exp(−u), where a and b are the cumulative excess and background hazards there.
One at an exact time with a background has φ(u) = u, where a and b are the hazards then.

Derivatives of the log are moments of the posterior (Louis 1982). The parameter λ is the log variance: of a gamma Z with
mean 1, or of a normal log Z with mean 0.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from jaxsurv.numerics._either import sums_by, totals_before
from jaxsurv.runtime._devices import in_threads

FAMILIES = ("gamma", "lognormal")
_COUNTS, _TOLERANCE = (12, 16, 20, 24, 32, 48, 64, 96, 128, 192, 256, 360), 1e-7
_NUMBERS_A_BLOCK = 2**16
_Result = TypeVar("_Result")


class Moments(NamedTuple):
    value: np.ndarray  # the log of the integral
    mean: np.ndarray  # of Z, which is −∂/∂H
    variance: np.ndarray  # ∂²/∂H²
    score: np.ndarray  # ∂/∂λ
    cross: np.ndarray  # the mean's derivative in λ
    curvature: np.ndarray  # ∂²/∂λ²


class Factors(NamedTuple):
    hazard: np.ndarray  # a
    background: np.ndarray  # b
    is_exact: np.ndarray
    owner: np.ndarray  # the cluster, sorted

    def at(self, frailty: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """log φ, its derivative in a, and minus its second derivative. `frailty` has a column for each factor."""
        total = frailty * self.hazard + self.background
        within = np.minimum(total, 700)
        log_factor = np.log(-np.expm1(-within))
        pull = frailty / np.expm1(within)
        bend = (frailty / (2 * np.sinh(within / 2))) ** 2
        if not self.is_exact.any():
            return log_factor, pull, bend
        log_factor = np.where(self.is_exact, np.log(total), log_factor)
        pull = np.where(self.is_exact, frailty / total, pull)
        return log_factor, pull, np.where(self.is_exact, pull**2, bend)


class Nodes(NamedTuple):
    """Of the posteriors, as (nodes, clusters)."""

    weight: np.ndarray
    frailty: np.ndarray  # less its mean
    score: np.ndarray  # of the prior in λ, less its mean
    pull: np.ndarray  # the derivative of each factor's log in its hazard, as (nodes, factors)
    bend: np.ndarray  # minus its second derivative


NO_FACTORS = Factors(np.zeros(0), np.zeros(0), np.zeros(0, bool), np.zeros(0, np.intp))


def _gamma_moments(events: np.ndarray, hazard: np.ndarray, log_variance: float) -> Moments:
    theta = np.exp(log_variance)
    steps = theta * np.arange(events.max(initial=0))
    share = steps / (1 + steps)
    rising = totals_before(np.array([np.log1p(steps), share, share * (1 - share)])).take(events, axis=1)
    log, left, shape = np.log1p(theta * hazard), 1 / (1 + theta * hazard), 1 / theta + events
    spent, mean = hazard * left, (1 + theta * events) * left
    return Moments(
        rising[0] - shape * log,
        mean,
        theta * mean * left,
        rising[1] + log / theta - mean * hazard,
        theta * (events - hazard) * left**2,
        rising[2] - log / theta + spent * (2 - mean),
    )


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = scipy.special.roots_hermitenorm(count)
    return nodes[weights > 0, None], np.log(weights[weights > 0, None]) + nodes[weights > 0, None] ** 2 / 2


def _stretched(count: int, spread: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `_hermite`, for each cluster, where the log posterior falls only at this `rate` as log Z runs to −∞.

    A background can explain every event, and a gamma prior then leaves that long tail. The trapezoid rule in u, with
    log Z = mode + width·sinh(u), reaches it with few nodes.
    """
    width = np.minimum(2 * spread, 1)
    low = -np.arcsinh((25 / rate + 7 * spread) / width)
    high = np.arcsinh(np.minimum(8 * spread, 12) / width)
    step = (high - low) / (count - 1)
    u = low + step * np.arange(count)[:, None]
    return width / spread * np.sinh(u), np.log(width / spread * np.cosh(u) * step)


def _gamma_constants(shape: float) -> tuple[float, float, float]:
    """ν·log ν − ν − log Γ(ν), and its derivatives in λ = −log ν. They cancel badly where ν is large."""
    if shape > 100:
        first, third = 1 / (12 * shape), 1 / (360 * shape**3)
        return np.log(shape / (2 * np.pi)) / 2 - first + third, -0.5 - first + 3 * third, -first + 9 * third
    gap = shape * (np.log(shape) - scipy.special.digamma(shape))
    trigamma = scipy.special.polygamma(1, shape)
    return shape * np.log(shape) - shape - scipy.special.gammaln(shape), -gap, gap + shape - shape**2 * trigamma


def _modes(
    is_gamma: bool, precision: float, events: np.ndarray, hazard: np.ndarray, factors: Factors
) -> tuple[np.ndarray, np.ndarray]:
    """Of log Z, and the spread there. The log posterior is concave, unless there is a background."""
    over = lambda values: sums_by(values, factors.owner, len(events)) if len(factors.owner) else 0.0
    a = factors.hazard
    likely_events = events + over(a / np.maximum(a + factors.background, 1e-300))
    exposure = hazard + over(np.minimum(a, 2) / 2 * ~factors.is_exact)
    mode = np.log((likely_events + precision) / (exposure + precision))
    reach = 2.0
    for _ in range(60):
        z = np.exp(mode)
        _, pull, bend = factors.at(z[factors.owner])
        slope = events - hazard * z + over(pull * a) - precision * (z - 1 if is_gamma else mode)
        concave_part = hazard * z + precision * (z if is_gamma else 1)
        curvature = np.maximum(concave_part + over((bend * a - pull) * a), concave_part / 4)
        mode = mode + np.clip(slope / curvature, -reach, reach)
        reach *= 0.95
        if not np.max(slope**2 / curvature) > 1e-5:
            break
    return mode, curvature**-0.5


def _by_quadrature(
    family: str, count: int, events: np.ndarray, hazard: np.ndarray, factors: Factors, log_variance: float
) -> tuple[Moments, Nodes, float]:
    """Adaptive quadrature in log Z, with the sum of the clusters' errors.

    The nodes are u = log Z = mode + spread·x, and arrays of them are (nodes, clusters). The log integrand is
    ℓ(u) = D·u − Z·H + Σ log φ − penalty(u). Integration by parts gives the posterior means E[ℓ′] = 0 and
    E[(u − mode)·ℓ′] = −1 exactly, and the error is by how much the rule misses them.
    """
    precision = np.exp(-log_variance)
    is_gamma = family == "gamma"
    mode, spread = _modes(is_gamma, precision, events, hazard, factors)
    if is_gamma and factors.background.any():
        sure_events = events + sums_by(1.0 * (factors.background == 0), factors.owner, len(events))
        x, log_weight = _stretched(count, spread, sure_events + precision)
    else:
        x, log_weight = _hermite(count)
    log_z = np.minimum(mode + spread * x, 300)
    z = np.exp(log_z)
    penalty = precision * (np.expm1(log_z) - log_z) if is_gamma else precision / 2 * log_z**2
    constants = _gamma_constants(precision) if is_gamma else (-(log_variance + np.log(2 * np.pi)) / 2, -0.5, 0.0)
    exposure = hazard * z
    log_terms = log_weight + events * log_z - exposure - penalty
    slope = events - exposure - precision * (z - 1 if is_gamma else log_z)
    pull = bend = np.zeros((len(z), 0))
    if len(factors.owner):
        log_factor, pull, bend = factors.at(z[:, factors.owner])
        log_terms += sums_by(log_factor, factors.owner, len(events))
        slope += sums_by(pull * factors.hazard, factors.owner, len(events))

    top = log_terms.max(axis=0)
    weight = np.exp(log_terms - top)
    total = weight.sum(axis=0)
    weight /= total
    expected = lambda values: np.einsum("kc,kc->c", weight, values)
    mean = expected(z)
    mean_penalty = expected(penalty)
    centred_z = np.where(weight > 0, z - mean, 0)
    centred_penalty = np.where(weight > 0, penalty - mean_penalty, 0)
    moments = Moments(
        value=top + np.log(total * spread) + constants[0],
        mean=mean,
        variance=expected(centred_z * centred_z),
        score=mean_penalty + constants[1],
        cross=expected(centred_z * centred_penalty),
        curvature=expected(centred_penalty * centred_penalty) - mean_penalty + constants[2],
    )
    weighted_slope = weight * slope
    error = np.abs(spread * weighted_slope.sum(axis=0)) + np.abs(spread * np.sum(x * weighted_slope, axis=0) + 1)
    return moments, Nodes(weight, centred_z, centred_penalty, pull, bend), float(error.sum())


class FrailtyIntegrals:
    """Takes as many nodes as the last clusters needed, and more if the error check asks."""

    def __init__(self, family: str) -> None:
        self.family, self.error, self._rung = family, 0.0, 2

    def in_blocks(
        self,
        events: np.ndarray,
        hazard: np.ndarray,
        factors: Factors,
        log_variance: float,
        visit: Callable[[slice, slice, Nodes], _Result],
    ) -> tuple[Moments, list[_Result]]:
        """By quadrature. `visit` is given each block's clusters, their factors and their nodes."""
        work = np.arange(len(events)) + np.searchsorted(factors.owner, np.arange(len(events)))

        def of_block(own: slice) -> tuple[Moments, _Result, float]:
            rows = slice(*np.searchsorted(factors.owner, [own.start, own.stop]))
            mine = Factors(*(part[rows] for part in factors))
            mine = mine._replace(owner=mine.owner - own.start)
            with np.errstate(all="ignore"):
                found = _by_quadrature(self.family, count, events[own], hazard[own], mine, log_variance)
                return found[0], visit(own, rows, found[1]), found[2]

        while True:
            count = _COUNTS[self._rung]
            cuts = [*np.unique(work // (_NUMBERS_A_BLOCK // count), return_index=True)[1], len(events)]
            moments, results, errors = zip(*in_threads(of_block, map(slice, cuts[:-1], cuts[1:])), strict=True)
            self.error = sum(errors) / len(events)
            if not self.error > _TOLERANCE or count == _COUNTS[-1]:
                break
            self._rung = min(self._rung + 1 + (self.error > 1e2 * _TOLERANCE), len(_COUNTS) - 1)
        self._rung -= self._rung > 0 and self.error < 1e-3 * _TOLERANCE
        return Moments(*np.concatenate(moments, axis=1)), list(results)

    def moments(self, events: np.ndarray, hazard: np.ndarray, log_variance: float) -> Moments:
        """Of clusters with no factors."""
        if self.family == "gamma":
            return _gamma_moments(events, hazard, log_variance)
        return self.in_blocks(events, hazard, NO_FACTORS, log_variance, lambda *_: None)[0]
