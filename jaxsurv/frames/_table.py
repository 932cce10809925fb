"""Columns by name from pandas, polars, Arrow, a mapping or a matrix."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed
from jaxsurv._types import Untyped

from ._types import Frame

if TYPE_CHECKING:
    import narwhals as nw

Columns = dict[str, pd.Series]


def missing_column(name: str, available: Iterable[str], role: str = "") -> DataError:
    available = list(available)
    lowered = {column.lower().strip(): column for column in available}
    close = difflib.get_close_matches(name.lower(), lowered, n=1)
    hint = f"Did you mean {lowered[close[0]]!r}?" if close else f"The columns are {listed(available, 12) or 'none'}."
    return DataError(f"There is no column {name!r}{role}. {hint}")


def _from_narwhals(series: "nw.Series[Untyped]") -> pd.Series:
    import narwhals as nw

    dtype = series.dtype
    if series.implementation.is_pyarrow() and not dtype.is_numeric():
        return series.to_native().to_pandas()
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        values = series.cast(nw.String).to_numpy()
        if dtype == nw.String:
            return pd.Series(values, dtype=object)
        return pd.Series(
            pd.Categorical(values, categories=list(dtype.categories) if isinstance(dtype, nw.Enum) else None)
        )
    if series.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        return pd.Series(
            pd.arrays.IntegerArray(series.cast(nw.Int64).fill_null(0).to_numpy(), series.is_null().to_numpy())
        )
    return pd.Series((series.cast(nw.Float64) if dtype == nw.Decimal else series).to_numpy(), copy=False)


def _narwhals_frame(native: Untyped) -> "nw.DataFrame[Untyped]":
    import narwhals as nw

    try:
        frame = nw.from_native(native)
    except TypeError:
        raise TypeError(f"data must be a pandas, polars or Arrow frame, not {type(native).__name__}") from None
    return frame.collect() if isinstance(frame, nw.LazyFrame) else frame


def _equally_long(data: Mapping[str, Untyped]) -> tuple[dict[str, Untyped], int]:
    """The columns, with each single value repeated, and their length."""
    data = {key: np.atleast_1d(value) if np.ndim(value) == 0 else value for key, value in data.items()}
    lengths = {key: len(value) for key, value in data.items()}
    if len(set(lengths.values()) - {1}) > 1:
        raise DataError(f"The columns differ in length: {lengths}")
    size = next(iter(set(lengths.values()) - {1}), 1)
    return {key: np.repeat(value, size) if len(value) != size else value for key, value in data.items()}, size


def _by_position(values: Untyped) -> pd.Series:
    """A column with its rows labelled from 0, and not copied."""
    index = values.index if isinstance(values, pd.Series) else None
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return values
    return pd.Series(getattr(values, "array", values), copy=False)


class Table:
    """A view of the caller's data. Rows are known by position; the index only labels results."""

    def __init__(self, data: Frame, first: int = 0) -> None:
        self.source = data
        self.first = first  # the position of row 0, if this is a slice of something longer
        self.index: pd.Index | None = None
        self._data: pd.DataFrame | Mapping[str, object] | nw.DataFrame[Untyped]
        self._convert: Callable[[Untyped], pd.Series] = _by_position
        if isinstance(data, pd.DataFrame):
            self._data, self.index, keys, self.size = data, data.index, list(data.columns), len(data)
        elif isinstance(data, Mapping):
            self._data, self.size = _equally_long(data)
            keys = list(data)
        elif isinstance(data, list | tuple | pd.Series) or (hasattr(data, "ndim") and hasattr(data, "dtype")):
            matrix = (
                np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
            )
            if matrix.ndim not in (1, 2):
                raise DataError(f"Covariates must be a matrix with one row an observation, not of shape {matrix.shape}")
            matrix = matrix[:, None] if matrix.ndim == 1 else matrix
            self._data = {f"x{j}": column for j, column in enumerate(matrix.T)}
            keys, self.size = list(self._data), len(matrix)
        else:
            self._data = _narwhals_frame(data)
            keys, self.size, self._convert = self._data.columns, len(self._data), _from_narwhals
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))

    def column(self, name: str) -> pd.Series:
        if name not in self._keys:
            raise missing_column(name, self.names)
        if len(self._keys) < len(self.names) and self.names.count(name) > 1:
            raise DataError(f"There are {self.names.count(name)} columns named {name!r}. Rename all but one.")
        return self._convert(self._data[self._keys[name]])

    def slices(self, names: list[str], rows: int) -> Iterator["Table"]:
        columns = {name: self.column(name) for name in names}
        for start in range(0, self.size, rows):
            part = {name: column.array[start : start + rows] for name, column in columns.items()}
            yield Table(pd.DataFrame(part, pd.RangeIndex(min(rows, self.size - start)), copy=False), start)


def is_finite(column: pd.Series) -> bool:
    """A quick test that a column holds plain numbers, none of them missing or infinite."""
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "fiub":
        return False
    with np.errstate(all="ignore"):
        return column.dtype.kind != "f" or bool(np.isfinite(column.to_numpy().sum()))


def missing_values(column: pd.Series) -> np.ndarray | None:
    """Which values are missing, or None if none is."""
    if is_finite(column):
        return None
    missing = column.isna().to_numpy()
    if column.dtype.kind == "f":
        missing = missing | np.isnan(column.to_numpy(float, na_value=np.nan))
    return missing if missing.any() else None


def plain(column: pd.Series) -> pd.Series:
    """Numbers of any storage as 64-bit NumPy values, so that arithmetic in a formula cannot overflow or meet pd.NA."""
    dtype = column.dtype
    if dtype in (np.float64, np.int64, np.bool_) or isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiub":
        return plain(column.array.__arrow_array__().to_pandas())
    kind: str = dtype.kind
    if kind == "O":
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        kinds = {"integer": "i", "boolean": "b", "timedelta": "m", "date": "M", "datetime": "M"}
        kind = "f" if inferred in ("floating", "mixed-integer-float", "decimal", "empty") else kinds.get(inferred, "O")
        if kind in "mM":
            return pd.to_timedelta(column) if kind == "m" else pd.to_datetime(column)
    if kind not in "fiub":
        return column
    if kind == "f" or column.hasnans:
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    return pd.Series(column.to_numpy(bool if kind == "b" else np.int64))


def as_numbers(values: Untyped, name: str) -> np.ndarray:
    """A column or an expression's value as floats, integers or booleans. Durations become days."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        values = plain(values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values)))
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "fiub":
            values = values.astype(float)
        if values.dtype.kind == "m":
            values = values / pd.Timedelta(days=1)
        if values.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates. Subtract a start date to get a duration, which is read as days.")
        if values.dtype.kind not in "fiub":
            raise text_for_numbers(values, name)
    return np.asarray(values)


def text_for_numbers(values: pd.Series, name: str, advice: str = "") -> DataError:
    distinct = pd.Series(values.dropna().unique()).astype(str)
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    if len(words):
        return DataError(f"{name!r} should hold numbers, but has text such as {listed(words, 3)}.{advice}")
    return DataError(f"{name!r} holds numbers stored as text. Convert it with pandas.to_numeric.{advice}")
