"""Deals rows into folds."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.engine._rows import has_failed
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._fitted_rows import FittedRows


def _labelled_folds(rows: FittedRows, labels: LabelColumns, unit: np.ndarray) -> np.ndarray:
    fold = rows.codes(labels, "folds")
    units_in_folds = len(np.unique(unit * (fold.max() + 1) + fold))
    if fold.max() == 0 or units_in_folds > unit.max() + 1:
        raise DataError("folds= must have two or more labels, and keep each cluster in one fold.")
    return fold


def _dealt_folds(rows: FittedRows, count: int, seed: int, unit: np.ndarray) -> np.ndarray:
    """Units are shuffled, and then dealt in order of their events, so that each fold has its share."""
    check_whole_number("folds", count, 2)
    units = int(unit.max()) + 1
    if count > units:
        raise DataError(f"There cannot be {count:,} folds of {units:,} rows or clusters.")
    other_causes = 0 if rows.other_causes is None else rows.other_causes / 2
    events = np.bincount(unit, has_failed(rows.y) + other_causes)
    shuffled = np.random.default_rng(seed).permutation(units)
    order = shuffled[np.argsort(-events[shuffled], kind="stable")]
    fold_of_unit = np.empty(units, np.intp)
    fold_of_unit[order] = np.arange(units) % int(count)
    return fold_of_unit[unit]


def folds_of(rows: FittedRows, folds: int | LabelColumns, seed: int, cluster: np.ndarray | None) -> np.ndarray:
    """Each row's fold, counted from 0. A cluster stays in one fold."""
    check_whole_number("seed", seed, 0)
    unit = np.arange(rows.size) if cluster is None else cluster
    if isinstance(folds, int | float | np.number):
        return _dealt_folds(rows, folds, seed, unit)  # type: ignore[arg-type]
    return _labelled_folds(rows, folds, unit)
