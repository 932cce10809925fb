"""Deals rows into folds."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.engine._rows import has_failed
from jaxsurv.frames._joint_sample import JointSample, joined_codes
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._checks import check_whole_number


def _labelled_folds(joint: JointSample, labels: LabelColumns) -> np.ndarray:
    fold = joined_codes([sample.labels(labels, "folds") for sample in joint.samples])
    unit = joint.unit_of_row
    units_in_folds = len(np.unique(unit * (fold.max() + 1) + fold))
    if fold.max() == 0 or units_in_folds > unit.max() + 1:
        raise DataError("folds= must have two or more labels, and keep each cluster in one fold.")
    return fold


def _dealt_folds(joint: JointSample, count: int, seed: int, with_other_causes: bool) -> np.ndarray:
    """Units are shuffled, and then dealt in order of their events, so that each fold has its share of every kind."""
    check_whole_number("folds", count, 2)
    units = joint.units.distinct
    if count > units:
        raise DataError(f"There cannot be {count:,} folds of {units:,} rows or clusters.")
    marks = np.concatenate([has_failed(sample.y) / (k + 1) for k, sample in enumerate(joint.samples)])
    other_causes = joint.samples[0].other_causes
    if with_other_causes and other_causes is not None:
        marks += other_causes / 2
    unit = joint.unit_of_row
    events = np.bincount(unit, marks)
    shuffled = np.random.default_rng(seed).permutation(units)
    order = shuffled[np.argsort(-events[shuffled], kind="stable")]
    fold_of_unit = np.empty(units, np.intp)
    fold_of_unit[order] = np.arange(units) % int(count)
    return fold_of_unit[unit]


def is_count(folds: int | LabelColumns) -> bool:
    return isinstance(folds, int | float | np.number)


def folds_of(joint: JointSample, folds: int | LabelColumns, seed: int, with_other_causes: bool = False) -> np.ndarray:
    """The fold of each row of every fit, counted from 0. A unit stays in one fold."""
    check_whole_number("seed", seed, 0)
    if is_count(folds):
        return _dealt_folds(joint, folds, seed, with_other_causes)  # type: ignore[arg-type]
    return _labelled_folds(joint, folds)
