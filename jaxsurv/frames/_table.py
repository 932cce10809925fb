"""Columns by name from pandas, polars, Arrow, a mapping or a matrix."""

import copy
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed
from jaxsurv._types import Untyped
from jaxsurv.likelihood._labels import require_one_order, row_labels

from ._columns import as_column, from_narwhals
from ._types import Frame

if TYPE_CHECKING:
    import narwhals as nw

_Data = TypeVar("_Data")


def missing_column(name: str, available: Iterable[str], role: str = "") -> DataError:
    available = list(available)
    lowered = {column.lower().strip(): column for column in available}
    close = difflib.get_close_matches(name.lower(), lowered, n=1)
    hint = f"Did you mean {lowered[close[0]]!r}?" if close else f"The columns are {listed(available, 12) or 'none'}."
    return DataError(f"There is no column {name!r}{role}. {hint}")


def _is_matrix(data: object) -> bool:
    return isinstance(data, list | tuple | pd.Series) or (hasattr(data, "ndim") and hasattr(data, "dtype"))


def collected(data: _Data) -> _Data:
    """A query or a stream, read once: another reading could give other rows. Anything else is left as it is."""
    if isinstance(data, pd.DataFrame | Mapping) or _is_matrix(data) or data is None:
        return data
    import narwhals as nw

    frame: Untyped = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect().to_native()
    if not isinstance(frame, nw.DataFrame | nw.Series) and hasattr(data, "__arrow_c_stream__"):
        import pyarrow

        return pyarrow.table(data)
    return data


def snapshot(data: Frame | None) -> Frame | None:
    """The frame as it is now, whatever is done to it later. Values are copied only if they can change in place."""
    if isinstance(data, pd.DataFrame):
        copies_on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True
        return data.copy(deep=not copies_on_write)
    if isinstance(data, Mapping):
        return {key: _copied(values) for key, values in data.items()}
    return _copied(data)


def _copied(values: Untyped) -> Untyped:
    if hasattr(values, "clone"):
        return values.clone()
    return copy.deepcopy(values) if isinstance(values, np.ndarray | list | pd.Series | pd.Categorical) else values


def _narwhals_frame(native: Untyped) -> "nw.DataFrame[Untyped]":
    import narwhals as nw

    try:
        return nw.from_native(native, eager_only=True)
    except TypeError:
        raise TypeError(f"data must be a pandas, polars or Arrow frame, not {type(native).__name__}") from None


def _declared_categories(native: Untyped) -> set[str]:
    """The columns of an Arrow table that were categories in pandas or factors in R, whose order somebody chose."""
    metadata = getattr(getattr(native, "schema", None), "metadata", None) or {}
    if b"r" in metadata:
        return set(native.column_names)
    described = native.schema.pandas_metadata.get("columns", []) if b"pandas" in metadata else []
    return {column["field_name"] for column in described if column["pandas_type"] == "categorical"}


def _equally_long(data: Mapping[str, Untyped]) -> tuple[dict[str, Untyped], int]:
    """The columns, with each single value repeated, and their length."""
    is_single = lambda value: (
        isinstance(value, str | bytes) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0
    )
    data = {key: [np.asarray(value)[()]] if is_single(value) else value for key, value in data.items()}
    lengths = {key: len(value) for key, value in data.items()}
    if len(set(lengths.values()) - {1}) > 1:
        raise DataError(f"The columns differ in length: {lengths}")
    size = next(iter(set(lengths.values()) - {1}), 1)
    return {key: value if len(value) == size else as_column(value).repeat(size) for key, value in data.items()}, size


class Table:
    """A view of the caller's data. Rows are known by position; the index only labels results."""

    def __init__(self, data: Frame, first: int = 0) -> None:
        self.source = data = collected(data)
        self.labels = row_labels(data)  # for the check that rows given apart are in the same order
        self.first = first  # the position of row 0, if this is a slice of something longer
        self.index: pd.Index | None = None
        self._data: pd.DataFrame | Mapping[str, object] | nw.DataFrame[Untyped]
        self._convert: Callable[[Untyped], pd.Series] = as_column
        if isinstance(data, pd.DataFrame):
            self._data, self.index, keys, self.size = data, data.index, list(data.columns), len(data)
        elif isinstance(data, Mapping):
            self._data, self.size = _equally_long(data)
            keys, self.labels = list(data), require_one_order({repr(key): value for key, value in data.items()})
        elif _is_matrix(data):
            matrix = (
                np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
            )
            if matrix.ndim not in (1, 2):
                raise DataError(f"Covariates must be a matrix with one row an observation, not of shape {matrix.shape}")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            self._data = {f"x{j}": column for j, column in enumerate(matrix.T)}
            if matrix.dtype.kind == "f":  # for thousands of columns, sharing one index saves much of the time
                self._convert = partial(pd.Series, index=pd.RangeIndex(len(matrix)), copy=False)
            keys, self.size = list(self._data), len(matrix)
        else:
            self._data = _narwhals_frame(data)
            keys, self.size, declared = self._data.columns, len(self._data), _declared_categories(data)
            self._convert = lambda series: from_narwhals(series, series.name in declared)
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))

    def column(self, name: str) -> pd.Series:
        if name not in self._keys:
            raise missing_column(name, self.names)
        if len(self._keys) < len(self.names) and self.names.count(name) > 1:
            raise DataError(f"There are {self.names.count(name)} columns named {name!r}. Rename all but one.")
        return self._convert(self._data[self._keys[name]])

    def take(self, rows: np.ndarray) -> "Table":
        columns = {name: self.column(name).array.take(rows) for name in self.names}
        return Table(pd.DataFrame(columns, pd.RangeIndex(len(rows)), copy=False))

    def slices(self, names: list[str], rows: int) -> Iterator["Table"]:
        columns = {name: self.column(name) for name in names}
        for start in range(0, self.size, rows):
            part = {name: column.array[start : start + rows] for name, column in columns.items()}
            yield Table(pd.DataFrame(part, pd.RangeIndex(min(rows, self.size - start)), copy=False), start)
