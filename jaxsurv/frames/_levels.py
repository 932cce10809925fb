"""Finds new values among the levels that a model learned, and gives new columns the types of the fitted ones."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import listed
from jaxsurv._units import is_float32_twin
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.likelihood._surv import refuse

from ._columns import Columns


def _text(level: Hashable) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def level_codes(values: Sequence[Hashable], levels: Sequence[Hashable]) -> np.ndarray:
    """−1 for a value that is no level. A saved model holds unusual levels, such as intervals and dates, as text."""
    known = {level: code for code, level in enumerate(levels)}
    if all(value in known for value in values):
        return np.array([known[value] for value in values], np.intp)
    as_text = {_text(level): code for code, level in enumerate(levels)}
    floats = np.array([level if isinstance(level, float) else np.nan for level in levels])

    def code(value: Hashable) -> int:
        twins = np.flatnonzero(is_float32_twin(floats, np.array(value))) if isinstance(value, float) else np.zeros(0)
        return as_text.get(_text(value), twins[0] if len(twins) else -1)

    return np.array([known[value] if value in known else code(value) for value in values], np.intp)


class ColumnType(NamedTuple):
    """What an expression can see of a column, beyond its values."""

    categories: list[Hashable] | None = None
    ordered: bool = False
    zone: str | None = None


def column_types(expressions: Iterable[Expression], columns: Columns) -> dict[str, ColumnType]:
    found = {}
    for expression in expressions:
        for name in () if expression.is_column else expression.columns:
            dtype = columns[name].dtype
            if isinstance(dtype, pd.CategoricalDtype) and (dtype.ordered or ".cat." in expression.code):
                found[name] = ColumnType(dtype.categories.tolist(), bool(dtype.ordered))
            elif isinstance(dtype, pd.DatetimeTZDtype):
                found[name] = ColumnType(zone=str(dtype.tz))
    return found


def with_types(columns: Columns, types: dict[str, ColumnType], positions: np.ndarray | None) -> Columns:
    typed = dict(columns)
    for name, (categories, ordered, zone) in types.items():
        if (column := columns.get(name)) is None:
            continue
        if categories is not None:
            codes, found = pd.factorize(column)
            recoded = np.append(level_codes(found.tolist(), categories), -1)[codes]
            unseen = (recoded < 0) & (codes >= 0)
            problem = f"{name!r} has the level {listed(column[unseen].unique())} in {{rows}}"
            refuse(unseen, f"{problem}, but the model knows only {listed(categories, 10)}.", positions)
            typed[name] = pd.Series(pd.Categorical.from_codes(recoded, pd.Index(categories), ordered))
        elif isinstance(column.dtype, pd.DatetimeTZDtype) and str(column.dtype.tz) != zone:
            typed[name] = column.dt.tz_convert(zone)
    return typed
