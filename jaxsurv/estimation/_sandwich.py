"""The middle of the sandwich estimator, in one pass over the rows."""

from collections.abc import Iterable

import numpy as np


def are_counts(weight: np.ndarray | None) -> bool:
    return weight is None or bool(np.all(weight == np.round(weight)))


class Meat:
    """Accumulates Σ s·sᵀ over independent units.

    A whole-number weight stands for that many independent copies of its row. A fraction cannot, so then all weights
    are read as sampling weights and enter squared, as they always do within clusters.
    """

    def __init__(self, size: int) -> None:
        self.as_counts, self.as_sampling = np.zeros((size, size)), np.zeros((size, size))
        self.counts = True
        self.by_cluster = np.zeros((size, 0))

    def add(self, scores: np.ndarray, weight: np.ndarray | None, cluster: np.ndarray | None) -> None:
        """`scores` is (entries, rows), unweighted."""
        weighted = scores if weight is None else scores * weight
        if cluster is None:
            self.counts &= are_counts(weight)
            self.as_counts += (product := weighted @ scores.T)
            self.as_sampling += product if weight is None else weighted @ weighted.T
            return
        if (short := cluster.max() + 1 - self.by_cluster.shape[1]) > 0:
            self.by_cluster = np.pad(self.by_cluster, ((0, 0), (0, max(short, self.by_cluster.shape[1] // 2))))
        for totals, values in zip(self.by_cluster, weighted, strict=True):
            np.add.at(totals, cluster, values)


def total_meat(parts: Iterable[Meat]) -> np.ndarray:
    """From each process's part. Cluster codes must mean the same in all."""
    parts = list(parts)
    clusters = np.zeros((len(parts[0].by_cluster), max(part.by_cluster.shape[1] for part in parts)))
    for part in parts:
        clusters[:, : part.by_cluster.shape[1]] += part.by_cluster
    counts = all(part.counts for part in parts)
    return clusters @ clusters.T + sum(part.as_counts if counts else part.as_sampling for part in parts)
