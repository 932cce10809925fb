"""The middle of the sandwich estimator, in one pass over the rows."""

from collections.abc import Iterable

import numpy as np


def are_counts(weight: np.ndarray | None) -> bool:
    return weight is None or bool(np.all(weight == np.round(weight)))


def is_sampled(weight: np.ndarray | None, weight_type: str | None) -> bool:
    """Whether these are sampling weights. Unless the caller says, they are if any is fractional."""
    if weight_type not in (None, "frequency", "sampling"):
        raise ValueError(f"weight_type must be 'frequency' or 'sampling', got {weight_type!r}")
    if weight_type and weight is None:
        raise ValueError("weight_type says how to read weights=, but there are none.")
    return not are_counts(weight) if weight_type is None else weight_type == "sampling"


def kind_of_errors(clustered: bool, robust: bool, weight_type: str | None) -> str:
    return "clustered" if clustered else "robust" if robust or weight_type == "sampling" else "model"


class Meat:
    """Accumulates Σ s·sᵀ over independent units.

    A frequency stands for that many independent copies of its row. Sampling weights enter squared, as any weights do
    within clusters.
    """

    def __init__(self, size: int, sampled: bool) -> None:
        self.sampled, self.of_rows, self.by_cluster = sampled, np.zeros((size, size)), np.zeros((size, 0))

    def add(self, scores: np.ndarray, weight: np.ndarray | None, cluster: np.ndarray | None) -> None:
        """`scores` is (entries, rows), unweighted."""
        weighted = scores if weight is None else scores * weight
        if cluster is None:
            self.of_rows += weighted @ (weighted if self.sampled else scores).T
            return
        if (short := cluster.max() + 1 - self.by_cluster.shape[1]) > 0:
            self.by_cluster = np.pad(self.by_cluster, ((0, 0), (0, max(short, self.by_cluster.shape[1] // 2))))
        for totals, values in zip(self.by_cluster, weighted, strict=True):
            np.add.at(totals, cluster, values)


def total_meat(parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """From each process's `of_rows` and `by_cluster`. Cluster codes must mean the same in all."""
    of_rows, by_cluster = zip(*parts, strict=True)
    clusters = np.zeros((len(of_rows[0]), max(part.shape[1] for part in by_cluster)))
    for part in by_cluster:
        clusters[:, : part.shape[1]] += part
    return clusters @ clusters.T + sum(of_rows)


def meat_of(scores: np.ndarray, weight: np.ndarray | None, cluster: np.ndarray | None, sampled: bool) -> np.ndarray:
    """For rows that are all at hand."""
    meat = Meat(len(scores), sampled)
    meat.add(scores, weight, cluster)
    return total_meat([(meat.of_rows, meat.by_cluster)])
