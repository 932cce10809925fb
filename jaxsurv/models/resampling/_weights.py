"""The weights of bootstrap replicates. Replicate i depends only on the seed and i."""

from dataclasses import replace

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.engine._rows import are_counts
from jaxsurv.frames._joint_sample import JointSample


def random_for(seed: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([seed, stream])


class Resampler:
    """Units are clusters, or else rows. A row with a frequency is that many units, and so is a frailty's cluster."""

    def __init__(self, joint: JointSample, seed: int, method: str, strata: np.ndarray | None = None) -> None:
        self.joint = joint
        self.seed = seed
        self.method = method
        self.cluster = cluster = joint.units.cluster
        self.weight = joint.units.weight
        self.copies = joint.units.copies
        if method == "cases" and not are_counts(self.copies):
            raise ValueError("Fractional frequencies cannot be drawn as cases. Use method='bayesian'.")
        self.units = joint.units.distinct
        self.strata = strata
        if strata is not None and cluster is not None:
            self.strata = np.zeros(self.units, np.intp)
            self.strata[cluster] = strata
            if np.any(self.strata[cluster] != strata):
                raise DataError("A cluster lies in more than one stratum, so clusters cannot be drawn within strata.")
        # Small replicates share a generator, because making one costs more than their draws.
        self._together = max(2**15 // self.units, 1)
        self._last: tuple[int, np.ndarray] | None = None

    def _draw(self, random: np.random.Generator, units: int, copies: np.ndarray | None) -> np.ndarray:
        shape, total = (self._together, units), units if copies is None else copies.sum()
        if self.method == "bayesian":
            draws = random.standard_exponential(shape) if copies is None else random.standard_gamma(copies, shape)
            return draws * (total / draws.sum(axis=1, keepdims=True))
        if copies is not None:
            return random.multinomial(int(total), copies / total, self._together).astype(float)
        picks = random.integers(units, size=shape) + units * np.arange(self._together)[:, None]
        return np.bincount(picks.reshape(-1), minlength=picks.size).reshape(shape).astype(float)

    def _stream(self, stream: int) -> np.ndarray:
        last = self._last
        if last is not None and last[0] == stream:
            return last[1]
        random = random_for(self.seed, stream)
        if self.strata is None:
            counts = self._draw(random, self.units, self.copies)
        else:
            counts = np.empty((self._together, self.units))
            for units in np.split(np.argsort(self.strata, kind="stable"), np.cumsum(np.bincount(self.strata))[:-1]):
                counts[:, units] = self._draw(random, len(units), None if self.copies is None else self.copies[units])
        self._last = (stream, counts)
        return counts

    def weights(self, replicate: int) -> np.ndarray:
        """Of the rows of every fit."""
        stream, position = divmod(replicate, self._together)
        counts = self._stream(stream)[position]
        counts = counts if self.cluster is None else counts[self.cluster]
        is_multiple = self.weight is not None and self.copies is None
        return self.joint.weights_under(counts * self.weight if is_multiple else counts)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_last": None}

    def acceleration(self, influence: np.ndarray) -> np.ndarray:
        """The BCa constant of each coefficient, from each row's unweighted influence on it."""
        copies = np.ones(self.units) if self.copies is None else self.copies
        of_one_copy = self.joint.units if self.copies is None else replace(self.joint.units, weight=None)
        influence = of_one_copy.totals(influence.T).T
        strata = np.zeros(self.units, np.intp) if self.strata is None else self.strata
        means = (
            np.column_stack([np.bincount(strata, copies * column) for column in influence.T])
            / np.bincount(strata, copies)[:, None]
        )
        influence = influence - means[strata]
        with np.errstate(invalid="ignore", divide="ignore"):
            influence /= np.abs(influence).max(axis=0)  # the scale cancels, and the cubes could overflow
            return np.nan_to_num(copies @ influence**3 / (6 * (copies @ influence**2) ** 1.5))
