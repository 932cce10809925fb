"""One column as a pandas series that keeps its meaning: its categories, its precision, its unit and its time zone."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed
from jaxsurv._types import Untyped
from jaxsurv._units import as_written, in_days

if TYPE_CHECKING:
    import narwhals as nw

Columns = dict[str, pd.Series]
_PLAIN_TYPES = frozenset(map(np.dtype, (np.float64, np.float32, np.float16, np.int64, np.bool_)))
_LONG = 2**53  # from here on, floats merge whole numbers


def _with_gaps(series: "nw.Series[Untyped]", is_flag: bool) -> pd.Series:
    values, missing = series.fill_null(False if is_flag else 0).to_numpy(), series.is_null().to_numpy()
    return pd.Series((pd.arrays.BooleanArray if is_flag else pd.arrays.IntegerArray)(values, missing))


def from_narwhals(series: "nw.Series[Untyped]", declared_order: bool = False) -> pd.Series:
    """An Arrow dictionary lists its values as they came, unless it is ordered or has a `declared_order`."""
    import narwhals as nw

    dtype = series.dtype
    if dtype in (nw.Decimal, nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if series.null_count() and (dtype.is_integer() or dtype == nw.Boolean):
        return _with_gaps(series, dtype == nw.Boolean)
    if series.implementation.is_pyarrow() and not dtype.is_numeric():
        column = series.to_native().to_pandas()
        if isinstance(column.dtype, pd.CategoricalDtype) and not (column.cat.ordered or declared_order):
            return column.cat.reorder_categories(column.cat.categories.sort_values())
        return column
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        values = series.cast(nw.String).to_numpy()
        if isinstance(dtype, nw.Enum):
            return pd.Series(pd.Categorical(values, list(dtype.categories), ordered=True))
        return pd.Series(values, dtype=object if dtype == nw.String else "category")
    column = pd.Series(series.to_numpy(), copy=False)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.to_datetime(column, utc=True).dt.tz_convert(dtype.time_zone)
    return column


def as_column(values: Untyped) -> pd.Series:
    """With its rows labelled from 0, and not copied."""
    if isinstance(values, pd.Series):
        index = values.index
        is_plain = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        return values if is_plain else pd.Series(values.array, name=values.name, copy=False)
    library = type(values).__module__.partition(".")[0]
    if library in ("polars", "pyarrow"):
        import narwhals as nw

        if library == "pyarrow" and not hasattr(values, "chunks"):
            import pyarrow

            values = pyarrow.chunked_array([values])
        return from_narwhals(nw.from_native(values, series_only=True))
    if isinstance(values, list | tuple):
        column = pd.Series(values)
        is_rounded = column.dtype.kind == "f" and column.abs().max() >= _LONG
        return pd.Series(values, dtype=object) if is_rounded else column
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray | np.ndarray):
        return pd.Series(values, copy=False)
    return pd.Series(np.asarray(values))


def is_finite(column: pd.Series) -> bool:
    """A quick test that a column holds plain numbers, none of them missing or infinite."""
    dtype = column.dtype
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fiub":
        return False
    with np.errstate(all="ignore"):
        return dtype.kind != "f" or bool(np.isfinite(np.asarray(column.values).sum()))


def missing_values(column: pd.Series) -> np.ndarray | None:
    """Which values are missing, or None if none is."""
    if is_finite(column):
        return None
    missing = column.isna().to_numpy()
    if column.dtype.kind == "f":
        missing = missing | np.isnan(column.to_numpy(float, na_value=np.nan))
    return missing if missing.any() else None


def holds_long_numbers(column: pd.Series) -> bool:
    """Whether it holds Python's integers or decimals, as `plain` leaves those that floats would merge."""
    return column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) in ("integer", "decimal")


def _from_long_numbers(column: pd.Series, are_integers: bool) -> pd.Series:
    floats = pd.Series(column.to_numpy(float, na_value=np.nan))
    if not floats.abs().max() >= _LONG and (are_integers or floats.nunique() == column.nunique()):
        return floats.astype(np.int64) if are_integers and not column.hasnans else floats
    if column.hasnans or not (floats == floats.round()).all() or any(value != int(value) for value in column):
        return column
    return pd.Series([int(value) for value in column], dtype=np.int64 if floats.abs().max() < 2**63 else object)


def plain(column: pd.Series) -> pd.Series:
    """Numbers of any storage as NumPy's, whole ones in 64 bits, so that arithmetic cannot overflow or meet pd.NA."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (isinstance(dtype, np.dtype) and dtype in _PLAIN_TYPES):
        return column
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiub":
        return plain(as_column(column.array.__arrow_array__()))
    kind: str = dtype.kind
    if kind == "O":
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        if inferred in ("integer", "decimal"):
            return _from_long_numbers(column, inferred == "integer")
        if inferred == "timedelta":
            return pd.to_timedelta(column)
        if inferred in ("date", "datetime"):
            zones = {str(getattr(value, "tzinfo", None)) for value in column.dropna()}
            return pd.to_datetime(column, utc=len(zones) > 1 and "None" not in zones)
        kind = (
            "f" if inferred in ("floating", "mixed-integer-float", "empty") else "b" if inferred == "boolean" else "O"
        )
    if kind not in "fiub":
        return column
    if kind == "f" or column.hasnans:
        is_short = kind == "f" and getattr(dtype, "itemsize", 8) == 4
        return pd.Series(column.to_numpy(np.float32 if is_short else float, na_value=np.nan))
    if kind == "u" and len(column) and column.max() >= 2**63:
        return pd.Series(column.tolist(), dtype=object)
    return pd.Series(column.to_numpy(bool if kind == "b" else np.int64))


def _stored_numbers(values: Untyped, name: str) -> np.ndarray:
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiub":
        values = plain(values if isinstance(values, pd.Series) else pd.Series(np.atleast_1d(values)))
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "fiubm":
            values = pd.Series(np.asarray(values))
        values = values.astype(float) if holds_long_numbers(values) else values
        if values.dtype.kind == "M":
            raise DataError(f"{name!r} holds dates. Subtract a start date to get a duration, which is read as days.")
        if values.dtype.kind not in "fiubm":
            raise text_for_numbers(values, name)
    return in_days(values)


def as_numbers(values: Untyped, name: str) -> np.ndarray:
    """A column or an expression's value as float64, integers or booleans. Durations become days."""
    numbers = _stored_numbers(values, name)
    return numbers.astype(float, copy=False) if numbers.dtype.kind == "f" else numbers


def as_times(values: Untyped, name: str) -> np.ndarray:
    """As float64. Times are compared with other times, so short floats are read as the decimals that they show."""
    return as_written(_stored_numbers(values, name))


def text_for_numbers(values: pd.Series, name: str, advice: str = "") -> DataError:
    distinct = pd.Series(values.dropna().unique()).astype(str)
    words = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    if len(words):
        return DataError(f"{name!r} should hold numbers, but has text such as {listed(words, 3)}.{advice}")
    return DataError(f"{name!r} holds numbers stored as text. Convert it with pandas.to_numeric.{advice}")


def _merged_categories(parts: list[pd.Series]) -> pd.CategoricalDtype:
    """The order of a part that has every level, if the others agree with it. Otherwise levels are sorted."""
    lists = [part.cat.categories for part in parts]
    longest, ordered = max(lists, key=len), all(part.cat.ordered for part in parts)
    if all(own.isin(longest).all() and np.all(np.diff(longest.get_indexer(own)) > 0) for own in lists):
        return pd.CategoricalDtype(longest, ordered)
    if ordered:
        raise DataError(f"The files give the levels of {parts[0].name!r} different orders, such as {listed(longest)}.")
    return pd.CategoricalDtype(longest.append(lists).unique().sort_values())


def stacked_columns(parts: list[pd.Series]) -> pd.Series:
    """One column from its parts in several files. The order of the parts does not decide that of the levels."""
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        dtype = _merged_categories(parts)
        parts = [part.cat.set_categories(dtype.categories, ordered=bool(dtype.ordered)) for part in parts]
    elif len({part.dtype.kind for part in parts}) > 1 and any(
        p.dtype.kind == "i" and p.abs().max() >= _LONG for p in parts
    ):
        parts = [part.astype(object) for part in parts]
    return pd.concat(parts, ignore_index=True)
