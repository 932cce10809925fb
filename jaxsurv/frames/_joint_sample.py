"""Pairs the rows of several fits, so that a subject is drawn, left out or summed in all of them together."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, listed, warn
from jaxsurv.inference._units import Units

from ._request import label_codes, warn_if_one_cluster
from ._sample import Sample
from ._types import LabelColumns


def _as_plain_text(label: Hashable) -> str:
    """The same for 7, 7.0 and '007'."""
    try:
        return str(Decimal(str(label)).normalize())
    except ArithmeticError:
        return str(label)


def _kind_of(labels: pd.Series) -> str:
    """Such as 'integer' or 'string', even for a category."""
    return pd.api.types.infer_dtype(labels.astype(object))


def _have_same_columns(labels: Sequence[pd.DataFrame]) -> bool:
    return all(set(frame.columns) == set(labels[0].columns) for frame in labels)


def cluster_columns_text(labels: Sequence[pd.DataFrame]) -> str:
    return listed(dict.fromkeys(" and ".join(map(str, frame.columns)) for frame in labels))


def _check_columns_agree(labels: Sequence[pd.DataFrame], share_frame: bool) -> None:
    """Patient 7 is not centre 7. Only separate frames may call one thing by different names."""
    if _have_same_columns(labels):
        return
    problem = f"The fits have clusters from different columns, {cluster_columns_text(labels)}."
    if share_frame or len({frame.shape[1] for frame in labels}) > 1:
        raise ValueError(f"{problem} Give cluster=, a column whose groups hold all of them.")
    warn(f"{problem} Equal labels are taken to be one cluster. If they are not, give cluster=.", DataWarning)


def joined_codes(labels: Sequence[pd.DataFrame]) -> np.ndarray:
    """Of the rows of each frame in turn. Columns are paired by name if all have the same, and otherwise by position.

    Numbers in one frame are paired with the same numbers as text in another.
    """
    if _have_same_columns(labels):
        labels = [frame[labels[0].columns] for frame in labels]
    joined = pd.concat([frame.set_axis(range(frame.shape[1]), axis=1) for frame in labels], ignore_index=True)
    for position in range(joined.shape[1]):
        values = joined[position]
        is_mixed = pd.api.types.infer_dtype(values) in ("mixed", "mixed-integer")
        if is_mixed and len({_kind_of(frame.iloc[:, position]) for frame in labels}) > 1:
            joined[position] = values.map({label: _as_plain_text(label) for label in values.unique()})
    return label_codes(joined)[0]


def positions_of(sample: Sample) -> np.ndarray:
    return np.arange(sample.size) if sample.positions is None else sample.positions


class JointSample(NamedTuple):
    """Where an array has a value for each row of every fit, the fits come in turn."""

    samples: Sequence[Sample]
    units: Units  # of the rows from which those of the fits come
    source: np.ndarray  # for each row of every fit, its position among those

    @classmethod
    def of_one(cls, sample: Sample, cluster: LabelColumns | None) -> Self:
        return cls([sample], sample.units_by(cluster), np.arange(sample.size))

    @classmethod
    def of(cls, samples: Sequence[Sample], share_frame: bool, cluster: LabelColumns | None) -> Self:
        """By the clusters, if there are any. `share_frame` says that all the fits are known to be of one frame."""
        labels = [each.cluster_labels if cluster is None else each.labels(cluster, "cluster") for each in samples]
        known = [frame for frame in labels if frame is not None]
        if len(known) == len(samples):
            _check_columns_agree(known, share_frame)
            codes = joined_codes(known)
            if cluster is not None:  # the fits have warned of their own
                warn_if_one_cluster(pd.DataFrame(codes))
            weight = np.concatenate([each.weights for each in samples])
            units = Units(len(codes), weight, codes, any(each.units.sampled for each in samples))
            return cls(samples, units, np.arange(len(codes)))
        if share_frame and not known:
            return cls._by_position(samples)
        largest = max(samples, key=lambda each: each.size)
        if known or not all(_is_part(each, largest) for each in samples):
            raise ValueError(
                "It is not clear which rows of the fits are one patient's. Give cluster=, a column that says."
            )
        source = [
            np.arange(each.size) if each.index.equals(largest.index) else largest.index.get_indexer(each.index)
            for each in samples
        ]
        return cls(samples, largest.units, np.concatenate(source))

    @classmethod
    def _by_position(cls, samples: Sequence[Sample]) -> Self:
        """Each row of the frame that some fit used is a unit."""
        positions = np.concatenate([positions_of(each) for each in samples])
        _, first, source = np.unique(positions, return_index=True, return_inverse=True)
        weight = np.concatenate([each.weights for each in samples])[first]
        is_weighted = samples[0].units.weight is not None
        sampled = any(each.units.sampled for each in samples)
        return cls(samples, Units(len(first), weight if is_weighted else None, sampled=sampled), source)

    @property
    def unit_of_row(self) -> np.ndarray:
        return self.units.codes[self.source]

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """Each fit's part of the last axis."""
        return np.split(values, np.cumsum([each.size for each in self.samples])[:-1], axis=-1)

    def weights_under(self, weights: np.ndarray) -> np.ndarray:
        """Of the rows of every fit, when the rows from which they come have these weights."""
        if len(self.samples) == 1:
            return weights
        return (weights / self.units.weights)[self.source] * np.concatenate([each.weights for each in self.samples])


def _is_part(sample: Sample, whole: Sample) -> bool:
    """Whether its rows can be found among those of another, by their labels."""
    if sample.index.equals(whole.index):
        return True
    # A part of a frame that was given new labels would be paired with the wrong rows.
    is_relabelled = sample.size < whole.size and sample.index.equals(pd.RangeIndex(sample.size))
    return whole.index.is_unique and bool(sample.index.isin(whole.index).all()) and not is_relabelled
