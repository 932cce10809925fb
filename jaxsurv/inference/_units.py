"""The independent units of a sample, and the one rule by which weights enter a variance.

With Uᵢ the unweighted influence of row i, every robust variance is Σ over units of (Σᵢ mᵢ·Uᵢ)². A unit is a cluster, or
else a row. The mass mᵢ is the weight wᵢ, unless that counts independent copies of the unit: w copies add w·U² and not
(w·U)², so the mass is then √wᵢ.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxsurv.engine._rows import are_counts
from jaxsurv.numerics._either import sums_by

# Of one process: Σ s·sᵀ over the rows that are units, and each cluster's total as (quantities, clusters).
_Share = tuple[np.ndarray, np.ndarray]


def are_sampling_weights(is_weighted: bool, is_fractional: bool, weight_type: str | None) -> bool:
    """Unless the caller says, they are if any is fractional."""
    if weight_type not in (None, "frequency", "sampling"):
        raise ValueError(f"weight_type must be 'frequency' or 'sampling', got {weight_type!r}")
    if weight_type and not is_weighted:
        raise ValueError("weight_type says how to read weights=, but there are none.")
    return is_fractional if weight_type is None else weight_type == "sampling"


def kind_of_errors(clustered: bool, robust: bool, weight_type: str | None) -> str:
    return "clustered" if clustered else "robust" if robust or weight_type == "sampling" else "model"


@dataclass(frozen=True)
class Units:
    """Each array has one value a row."""

    size: int  # the number of rows
    weight: np.ndarray | None = None
    cluster: np.ndarray | None = None  # codes from 0
    sampled: bool = False  # whether the weights are sampling weights, and not frequencies
    # Whether a frequency counts copies of the whole cluster. Otherwise the copies of a row share its cluster.
    copies_clusters: bool = False

    @classmethod
    def of(cls, size: int, weight: np.ndarray | None, weight_type: str | None, cluster: np.ndarray | None) -> Self:
        return cls(size, weight, cluster, are_sampling_weights(weight is not None, not are_counts(weight), weight_type))

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size) if self.weight is None else self.weight

    @property
    def weight_type(self) -> str | None:
        return None if self.weight is None else "sampling" if self.sampled else "frequency"

    @property
    def codes(self) -> np.ndarray:
        """Each row's unit."""
        return np.arange(self.size) if self.cluster is None else self.cluster

    @property
    def distinct(self) -> int:
        """The number of units, without their copies."""
        return self.size if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def has_one_cluster(self) -> bool:
        """A sandwich is then 0, and says nothing."""
        return self.cluster is not None and self.distinct == 1

    @property
    def copies(self) -> np.ndarray | None:
        """How many independent copies there are of each unit; None if the weights do not count such copies."""
        if self.weight is None or self.sampled:
            return None
        if self.cluster is None:
            return self.weight
        if not self.copies_clusters:
            return None
        copies = np.zeros(self.distinct)
        copies[self.cluster] = self.weight
        return copies

    @property
    def count(self) -> float:
        """The number of units, with their copies."""
        copies = self.copies
        return self.distinct if copies is None else float(copies.sum())

    @property
    def mass(self) -> np.ndarray:
        counts_copies = not self.sampled and (self.cluster is None or self.copies_clusters)
        return np.sqrt(self.weights) if counts_copies else self.weights

    def take(self, rows: np.ndarray | slice) -> Self:
        """The rows at these positions, whose clusters keep their codes."""
        weight = None if self.weight is None else self.weight[rows]
        cluster = None if self.cluster is None else self.cluster[rows]
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return replace(self, size=size, weight=weight, cluster=cluster)

    def subset(self, rows: np.ndarray | slice) -> Self:
        """These rows, with their clusters numbered from 0 again."""
        taken = self.take(rows)
        if taken.cluster is None:
            return taken
        return replace(taken, cluster=np.unique(taken.cluster, return_inverse=True)[1])

    def joining(self, groups: np.ndarray) -> Self:
        """For rows that are dependent within `groups`, each of which has one weight and lies in one cluster."""
        if self.cluster is not None:
            return self
        return replace(self, cluster=groups, copies_clusters=self.weight_type == "frequency")

    def totals(self, influence: np.ndarray) -> np.ndarray:
        """Σᵢ mᵢ·Uᵢ in each unit, from (..., rows) to (..., units)."""
        with_mass = influence if self.weight is None else influence * self.mass
        return with_mass if self.cluster is None else sums_by(with_mass, self.cluster, self.distinct)

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Of some quantities, from each row's unweighted influence on them as (quantities, rows)."""
        totals = self.totals(influence)
        return totals @ totals.T

    def variance(self, influence: np.ndarray) -> float:
        """Of one quantity."""
        return float(self.covariance(influence[None])[0, 0])


def _with_room(totals: np.ndarray, clusters: int) -> np.ndarray:
    """Padded with zeros to at least so many clusters, and by half as many again so that it is seldom copied."""
    short = clusters - totals.shape[1]
    return totals if short <= 0 else np.pad(totals, ((0, 0), (0, max(short, totals.shape[1] // 2))))


def covariance_in_parts(
    parts: Iterable[tuple[np.ndarray, Units]],
    quantities: int,
    gather: Callable[[_Share], list[_Share]] = lambda share: [share],
) -> np.ndarray:
    """As `Units.covariance`, a part of the rows at a time. `gather` collects the shares of all processes.

    A cluster may lie in several parts and processes, if it has one code in all.
    """
    of_rows = np.zeros((quantities, quantities))
    by_cluster = np.zeros((quantities, 0))
    for influence, units in parts:
        if units.cluster is None:
            of_rows += units.covariance(influence)
            continue
        by_cluster = _with_room(by_cluster, units.distinct)
        for totals, values in zip(by_cluster, influence * units.mass, strict=True):
            np.add.at(totals, units.cluster, values)
    each_of_rows, each_by_cluster = zip(*gather((of_rows, by_cluster)), strict=True)
    joined = np.zeros((quantities, max(share.shape[1] for share in each_by_cluster)))
    for share in each_by_cluster:
        joined[:, : share.shape[1]] += share
    return sum(each_of_rows) + joined @ joined.T
