"""Validated rows on the host, and what a fit needs from wherever they are kept."""

import operator
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from jaxsurv.likelihood._surv import Surv
from jaxsurv.solvers._warm_start import SMALL_COHORT

T = TypeVar("T")


class Rows(NamedTuple):
    y: Surv
    designs: list[list[np.ndarray]]  # columns, which may be views of the caller's data
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None
    background: np.ndarray | None = None
    cluster: np.ndarray | None = None  # codes from 0

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size) if self.weight is None else self.weight

    def take(self, index: np.ndarray | slice) -> "Rows":
        return jax.tree.map(lambda values: values[index], self)


class Census(NamedTuple):
    """Totals that add over batches of rows."""

    size: int = 0
    weight: float = 0.0
    events: float = 0.0
    time: float = 0.0  # tells whether two fits are of the same data
    events_at_zero: tuple[int, ...] = ()  # positions in the caller's data
    failed_before_zero: tuple[int, ...] = ()
    fractional: int = 0  # batches in which some weight is not a whole number

    @classmethod
    def of(cls, rows: Rows, positions: np.ndarray | None) -> "Census":
        y, failed = rows.y, has_failed(rows.y)

        def total(values: np.ndarray) -> float:
            return float(values.sum() if rows.weight is None else values @ rows.weight)

        def where(bad: np.ndarray) -> tuple[int, ...]:
            return tuple((np.flatnonzero(bad) if positions is None else positions[bad]).tolist())

        lived = representative_times(y) if y.entry is None else representative_times(y) - y.entry
        return cls(
            rows.size,
            float(rows.size if rows.weight is None else rows.weight.sum()),
            float(np.count_nonzero(failed)) if rows.weight is None else total(failed),
            total(lived),
            where(y.event & (y.time == 0)) if y.time.min() <= 0 else (),
            () if y.upper is None else where(y.upper <= 0),
            int(not are_counts(rows.weight)),
        )

    @property
    def mean_weight(self) -> float:
        return self.weight / self.size

    def plus(self, other: "Census") -> "Census":
        return Census(*map(operator.add, self, other))


class Source(Protocol):
    """Rows in memory, on disk, or shared among processes."""

    census: Census
    has_sampling_weights: bool
    sample: Rows  # all the rows of a small cohort, else a weighted few

    def batches(self, clusters: bool = False) -> Iterable[Rows]:
        """This process's rows. They need have their clusters only if those are asked for."""

    def gather(self, value: T) -> list[T]:
        """`value` from every process."""


def are_counts(weight: np.ndarray | None) -> bool:
    return weight is None or bool(np.all(weight == np.round(weight)))


def has_failed(y: Surv) -> np.ndarray:
    return y.event if y.upper is None else y.event | np.isfinite(y.upper)


def representative_times(y: Surv) -> np.ndarray:
    """One time a row: its event or censoring time, or a point in its interval."""
    if y.upper is None:
        return y.time
    bounded = np.isfinite(y.upper)
    upper = np.where(bounded, y.upper, 0.0)
    lower = np.where(np.isfinite(y.time), y.time, np.minimum(upper, 0))
    return np.where(bounded, (lower + upper) / 2, lower)


def sample_size(rows: int) -> int:
    return rows if rows <= SMALL_COHORT else int(np.clip(rows // 8, 2048, 32768))


def subsample(rows: Rows, size: int) -> Rows:
    """About `size` rows, weighted to stand for all. Rare events are kept, since they hold the information."""
    if size >= rows.size:
        return rows
    random, failed = np.random.default_rng(0), has_failed(rows.y)

    def evenly(among: int, wanted: int) -> np.ndarray:
        wanted = min(max(wanted, 1), among)
        return np.minimum(
            ((np.arange(wanted) + random.random(wanted)) * (among / max(wanted, 1))).astype(int), among - 1
        )

    if np.count_nonzero(failed) > rows.size / 5:
        index = evenly(rows.size, size)
        stands_for = np.full(len(index), rows.size / len(index))
    else:
        groups = [group for group in (np.flatnonzero(failed), np.flatnonzero(~failed)) if len(group)]
        picks = [group[evenly(len(group), size // len(groups))] for group in groups]
        index = np.concatenate(picks)
        stands_for = np.concatenate([np.full(len(p), len(g) / len(p)) for g, p in zip(groups, picks, strict=True)])
    taken = rows.take(index)
    return taken._replace(weight=taken.weights * stands_for)


def concatenate(parts: list[Rows]) -> Rows:
    if any(part.weight is not None for part in parts):
        parts = [part._replace(weight=part.weights) for part in parts]
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def merged(batches: Iterable[Rows], size: int) -> Iterator[Rows]:
    """Small batches joined, until each has at least so many rows."""
    waiting: list[Rows] = []
    for rows in batches:
        waiting.append(rows)
        if sum(part.size for part in waiting) >= size:
            yield concatenate(waiting) if len(waiting) > 1 else rows
            waiting = []
    if waiting:
        yield concatenate(waiting)


class InMemory:
    def __init__(self, rows: Rows, positions: np.ndarray | None = None, has_sampling_weights: bool = False) -> None:
        self.has_sampling_weights = has_sampling_weights
        self.rows, self.census = rows, Census.of(rows, positions)
        self.sample = subsample(rows, sample_size(rows.size))

    def batches(self, clusters: bool = False) -> Iterable[Rows]:
        return [self.rows]

    def gather(self, value: T) -> list[T]:
        return [value]
