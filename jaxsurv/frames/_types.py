"""What callers may pass as data, and as an option with one value a row."""

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike


class ArrowFrame(Protocol):
    """A polars frame, an Arrow table, or anything else that speaks Arrow's stream interface."""

    def __arrow_c_stream__(self) -> object: ...


class LazyFrame(Protocol):
    """A query, such as a lazy polars frame, that is run before its columns are read."""

    def collect(self) -> object: ...


Frame: TypeAlias = pd.DataFrame | ArrowFrame | LazyFrame | Mapping[str, object] | ArrayLike
# A column's name, an expression of columns, or one number a row.
NumberColumn: TypeAlias = str | ArrayLike
# Likewise, or several columns' names, or one label a row.
LabelColumns: TypeAlias = str | Sequence[object] | ArrayLike
