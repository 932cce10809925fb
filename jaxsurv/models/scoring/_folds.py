"""Deals rows into folds."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.estimation._rows import has_failed
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._fitted_rows import FittedRows


def folds_of(rows: FittedRows, folds: int | LabelColumns, seed: int, cluster: np.ndarray | None) -> np.ndarray:
    """Each row's fold. Clusters stay whole, and are dealt in order of their events, so that each fold has its share."""
    check_whole_number("seed", seed, 0)
    unit = np.arange(rows.size) if cluster is None else cluster
    if not isinstance(folds, int | float | np.number):
        fold = rows.codes(folds, "folds")
        if fold.max() == 0 or len(np.unique(unit * (fold.max() + 1) + fold)) > unit.max() + 1:
            raise DataError("folds= must have two or more labels, and keep each cluster in one fold.")
        return fold
    check_whole_number("folds", folds, 2)  # type: ignore[arg-type]
    if folds > (units := int(unit.max()) + 1):
        raise DataError(f"There cannot be {folds:,} folds of {units:,} rows or clusters.")
    random, others = np.random.default_rng(seed), rows.other_causes
    events = np.bincount(unit, has_failed(rows.y) + (0 if others is None else others / 2))
    order, dealt = random.permutation(units), np.empty(units, np.intp)
    dealt[order[np.argsort(-events[order], kind="stable")]] = np.arange(units) % int(folds)
    return dealt[unit]
