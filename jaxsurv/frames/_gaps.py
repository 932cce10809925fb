"""An expression's value in every row of a table, the incomplete ones too."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxsurv._types import Untyped
from jaxsurv.frames.formula._expression import Expression

from ._causes import cause_values
from ._columns import as_times, plain
from ._encoder import complete_table
from ._table import Table


def _with_gaps(expression: Expression, table: Table, read: Callable[[Untyped, str], pd.Series]) -> pd.Series:
    """It is missing wherever a fit would drop the row. Left to itself, `status == 2` would be false there."""
    if expression.is_column:
        return read(plain(table.column(expression.columns[0])), expression.name)
    rows, positions = complete_table(table, list(expression.columns), set(expression.required_columns), {}, None)
    values = read(expression.evaluate({name: rows.column(name) for name in rows.names}), expression.name)
    if not expression.columns:
        return values.repeat(table.size).reset_index(drop=True)
    if positions is None:
        return values
    values = values.astype(float) if values.dtype.kind == "b" else values
    return values.set_axis(positions).reindex(pd.RangeIndex(table.size))


def times_with_gaps(expression: Expression, table: Table) -> np.ndarray:
    return _with_gaps(expression, table, lambda value, name: pd.Series(as_times(value, name))).to_numpy(float)


def labels_with_gaps(expression: Expression, table: Table) -> pd.Series:
    return _with_gaps(expression, table, cause_values)
