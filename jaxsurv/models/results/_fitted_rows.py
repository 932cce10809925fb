"""The rows behind a fit, kept for residuals, resampling, profiles and plots."""

import copy
from dataclasses import dataclass, field
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.frames._columns import Columns, as_column
from jaxsurv.frames._request import Complete, label_codes
from jaxsurv.frames._table import Table
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._surv import Surv, refuse


@dataclass
class FittedRows:
    y: Surv
    weight: np.ndarray | None
    cluster: np.ndarray | None
    index: pd.Index  # labels of the rows used
    positions: np.ndarray | None  # of those rows in the caller's data
    data: Frame | None  # that data, for columns that the fit did not use; not pickled
    background: np.ndarray | None = field(default=None, kw_only=True)
    cluster_labels: pd.DataFrame | None = field(default=None, kw_only=True)
    sampled: bool = field(default=False, kw_only=True)  # whether the weights are sampling weights
    # Under a frailty a frequency counts copies of the whole cluster. Otherwise the copies of a row share its cluster.
    copies_clusters: bool = field(default=False, kw_only=True)
    # Columns for predictions that `data` cannot give: options that were given as values, and all after pickling.
    kept_columns: Columns = field(default_factory=dict, kw_only=True)
    kept_frame_size: int | None = field(default=None, kw_only=True)  # of `data`, once pickling has left it behind

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size) if self.weight is None else self.weight

    @property
    def weight_type(self) -> str | None:
        return None if self.weight is None else "sampling" if self.sampled else "frequency"

    @property
    def other_causes(self) -> np.ndarray | None:
        """Which rows failed from a competing cause, if the model knows."""
        return None

    def log_likelihood(self, internal: np.ndarray, weights: np.ndarray) -> float:
        """Under other coefficients and weights, and without any penalty."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"data": None, "kept_frame_size": self._frame_size()}

    def _frame_size(self) -> int | None:
        if self.data is None:
            return self.kept_frame_size
        table = Table(self.data)
        return table.size if table.names else None

    def _used(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Of a frame as long as the caller's. One of any other length is left for the caller to refuse."""
        if self.positions is None or len(frame) <= self.positions[-1] or len(frame) == self.size:
            return frame
        if self._frame_size() not in (None, len(frame)):
            return frame
        return frame.iloc[self.positions].reset_index(drop=True)

    def columns(self, names: list[str]) -> pd.DataFrame:
        """Of the caller's frame, in the rows used."""
        if self.data is None:
            raise ValueError(f"This fit no longer has its frame. In place of {names}, give one value a row.")
        table = Table(self.data)
        return self._used(pd.DataFrame({name: table.column(name) for name in names}))

    def covariates(self, names: list[str]) -> pd.DataFrame:
        """The rows used, as a prediction reads them."""
        from_frame = [name for name in names if name not in self.kept_columns]
        frame = self.columns(from_frame) if from_frame else pd.DataFrame()
        columns = {name: frame[name] for name in from_frame} | self.kept_columns
        return pd.DataFrame({name: columns[name].array for name in names}, pd.RangeIndex(self.size))

    def as_new_rows(self, names: list[str]) -> Frame:
        """The caller's frame if it has these columns, and otherwise the rows used, beside its other columns."""
        if self.data is not None and not self.kept_columns:
            return self.data
        others = [] if self.data is None else Table(self.data).names
        return self.covariates(list(dict.fromkeys([*names, *others]))).set_axis(self.index)

    def detached(self, names: list[str]) -> Self:
        """Without the caller's frame, but for these columns."""
        detached = copy.copy(self)  # which goes through __getstate__
        if self.data is not None:
            covariates = self.covariates(names)
            detached.kept_columns = {name: covariates[name] for name in names}
        return detached

    def labels(self, value: LabelColumns, role: str) -> pd.DataFrame:
        """For the rows used, from column names or from one label a row."""
        if isinstance(value, str) or (
            isinstance(value, list) and len(value) < self.size and all(isinstance(v, str) for v in value)
        ):
            frame = self.columns([value] if isinstance(value, str) else list(map(str, value)))
        else:
            whole = None if self.data is None else Table(self.data).labels
            common_labels({"the data": whole, f"{role}=": row_labels(value)})
            common_labels(
                {
                    "the fitted rows": None if whole is None and self.data is not None else self.index,
                    f"{role}=": row_labels(value),
                }
            )
            frame = self._used(pd.DataFrame({role: as_column(value)}))
        if len(frame) != self.size:
            raise DataError(f"{role}= has {len(frame):,} labels for {self._frame_size() or self.size:,} rows.")
        refuse(frame.isna().any(axis=1).to_numpy(), f"{role}= is missing in {{rows}}.", self.positions)
        return frame

    def codes(self, value: LabelColumns, role: str) -> np.ndarray:
        return label_codes(self.labels(value, role))[0]


R = TypeVar("R", bound=FittedRows)


def required(rows: R | None) -> R:
    if rows is None:
        raise ValueError(
            "This needs the rows that were fitted, which a saved model or a fit to a js.scan does not hold."
        )
    return rows


def snapshot_options(complete: Complete) -> Columns:
    """The options that predictions need and that were given as values, under the names that new rows give them."""
    return {
        role: complete.columns[f"{role}="].copy() for role in ("offset", "strata") if f"{role}=" in complete.columns
    }


def snapshot_labels(complete: Complete) -> pd.DataFrame | None:
    labels = complete.options.get("cluster", complete.options.get("frailty"))
    return None if labels is None else labels.copy()
