"""The rows behind a fit, kept for residuals, resampling, profiles and plots."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.frames._request import label_codes
from jaxsurv.frames._table import Table
from jaxsurv.likelihood._surv import Surv, refuse


@dataclass
class FittedRows:
    y: Surv
    weight: np.ndarray | None
    cluster: np.ndarray | None
    index: Any  # labels of the rows used
    positions: np.ndarray | None  # of those rows in the caller's data
    data: Any  # that data, for columns that the fit did not use; not pickled

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size) if self.weight is None else self.weight

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"data": None}

    def _used(self, frame: pd.DataFrame) -> pd.DataFrame:
        whole = self.positions is not None and len(frame) > self.positions[-1] and len(frame) != self.size
        return frame.iloc[self.positions].reset_index(drop=True) if whole else frame

    def columns(self, names: list[str]) -> pd.DataFrame:
        """Of the caller's frame, in the rows used."""
        if self.data is None:
            raise ValueError(f"This fit no longer has its frame. In place of {names}, give one value a row.")
        table = Table(self.data)
        return self._used(pd.DataFrame({name: table.column(name) for name in names}))

    def labels(self, value: Any, role: str) -> pd.DataFrame:
        """For the rows used, from column names or from one label a row."""
        if isinstance(value, str) or (
            isinstance(value, list) and len(value) < self.size and all(isinstance(v, str) for v in value)
        ):
            frame = self.columns([value] if isinstance(value, str) else value)
        else:
            frame = self._used(pd.DataFrame({role: value.array if isinstance(value, pd.Series) else np.asarray(value)}))
        if len(frame) != self.size:
            raise DataError(f"{role}= has {len(frame):,} labels for {self.size:,} rows.")
        refuse(frame.isna().any(axis=1).to_numpy(), f"{role}= is missing in {{rows}}.", self.positions)
        return frame

    def codes(self, value: Any, role: str) -> np.ndarray:
        return label_codes(self.labels(value, role))[0]


def snapshot(data: Any) -> Any:
    """The frame as it is now, without copying its values."""
    return data.copy(deep=False) if isinstance(data, pd.DataFrame) else dict(data) if isinstance(data, dict) else data
