"""Starts for a wide search, where nothing is known of the parameters but their links.

A positive parameter may be a pure number, a time, a rate, a threshold below every failure or a bound above them, and a
real one may also be the log of any of those. Each guess is made from the data's own times, so it suits any unit.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxsurv.distributions._links import Link
from jaxsurv.distributions._starts import threshold_just_below

_QUANTILES = (0.03, 0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.9, 0.97)
_SHAPES = np.log([0.4, 0.7, 1.0, 1.5, 2.5, 4.0, 8.0, 20.0])
_CHANGES_KIND = 0.15
_MOST_WITH_THRESHOLD = 16


def _kinds(link: Link, failures: np.ndarray, latest: float) -> list[np.ndarray]:
    """For each kind of thing that a parameter may be, link values across its likely range."""
    if link.name not in ("log", "identity"):
        return [np.linspace(-2.0, 2.0, 7)]
    times, pure = np.log(np.quantile(failures, _QUANTILES)), np.array([-2.0, -1.0, -0.3, 0.1, 0.5, 1.0, 2.0, 5.0])
    ends = np.log(np.r_[failures.min() * np.array([0.3, 0.7, 0.95]), latest * np.array([1.05, 2.0])])
    if link.name == "log":
        return [_SHAPES, times, -times, ends]
    if not link.has_units:
        return [pure, times, -times]
    return [pure, times, -times, np.exp(times), pure / latest, np.exp(ends)]


class Guesses:
    """Of the intercepts, whose links are given."""

    def __init__(self, links: Sequence[Link], time: np.ndarray, failed: np.ndarray) -> None:
        size = np.abs(time)
        failures = size[failed & (size > 0)]
        failures = failures if len(failures) else np.ones(1)
        self._links, self._kinds = links, [_kinds(link, failures, size.max() or 1.0) for link in links]
        self._threshold = threshold_just_below(failures)
        self._log_elapsed = np.log(np.mean(failures) - self._threshold)
        self._random = np.random.default_rng(0)

    def one_changed(self, around: np.ndarray, slot: int) -> list[np.ndarray]:
        """`around`, with each guess in turn in one slot."""
        values = np.concatenate(self._kinds[slot])
        return list(np.where(np.arange(len(around)) == slot, values[:, None], around))

    def with_threshold(self, slot: int) -> list[np.ndarray]:
        """With a threshold in one slot, and in the others pure numbers, or times and rates that count from it."""
        link, levels = self._links[slot], (0.0, self._log_elapsed, -self._log_elapsed)
        if link.name != "log" and not link.has_units:
            return []
        others = len(self._links) - 1
        if len(levels) ** others <= _MOST_WITH_THRESHOLD:
            rest = np.array(list(itertools.product(levels, repeat=others)))
        else:
            rest = self._random.choice(levels, (_MOST_WITH_THRESHOLD, others))
        return list(np.insert(rest, slot, link.apply(self._threshold), axis=1))

    def all_changed(self, around: np.ndarray | None) -> np.ndarray:
        """A random guess in every slot, mostly of the kind that its value in `around` suggests."""
        values = []
        for slot, kinds in enumerate(self._kinds):
            if around is None or self._random.random() < _CHANGES_KIND:
                kind = kinds[self._random.integers(len(kinds))]
            else:
                distance = [abs(np.median(kind) - around[slot]) / (np.ptp(kind) + 1e-300) for kind in kinds]
                kind = kinds[np.argmin(distance * self._random.uniform(0.5, 1.5, len(kinds)))]
            values.append(self._random.choice(kind))
        return np.array(values)
