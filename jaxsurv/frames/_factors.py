"""A factor of a formula, with the levels or knots that it learned from the training data."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed
from jaxsurv._types import Untyped
from jaxsurv._units import as_written
from jaxsurv.frames.formula._categories import Categories
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.likelihood._surv import refuse

from ._columns import Columns, as_numbers, holds_long_numbers, plain, text_for_numbers
from ._levels import level_codes

_MOST_IMPLICIT_LEVELS = 200
# A factor's values on some rows: level codes, or a list of numeric columns.
Encoded = np.ndarray | list[np.ndarray]


class Coding(NamedTuple):
    """What is needed of a factor only while the design's columns are being named."""

    contrasts: Untyped = None
    fields: tuple[Hashable, ...] = ()  # of a numeric factor with several columns
    spans_intercept: bool = False
    is_logical: bool = False


def is_categorical(value: Untyped) -> bool:
    if isinstance(value, Categories):
        return True
    if not (np.ndim(value) == 1 and hasattr(value, "dtype")):
        return False
    column = plain(pd.Series(value))
    return column.dtype.kind not in "fiubmM" and not holds_long_numbers(column)


def unwrapped(value: Untyped) -> Untyped:
    return getattr(value, "__wrapped__", value) if type(value).__name__ == "FactorValues" else value


def category_values(value: Untyped) -> pd.Series:
    if isinstance(value, Categories):
        return category_values(value.values)
    return as_labels(pd.Series(unwrapped(value)))


def as_labels(column: pd.Series) -> pd.Series:
    return pd.Series(as_written(column.to_numpy())) if column.dtype in (np.float32, np.float16) else column


def sorted_levels(values: pd.Series) -> tuple[np.ndarray, list[Hashable]]:
    """Codes, and the levels that occur: in the order of a categorical column, else sorted."""
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        codes, levels = pd.factorize(values.astype(str), sort=True)
    return codes, levels.tolist()


def _components(value: Untyped, name: str, size: int | None) -> dict[Hashable, np.ndarray]:
    value = unwrapped(value)
    if isinstance(value, dict | pd.DataFrame):
        return {key: as_numbers(column, name) for key, column in value.items() if not str(key).startswith("__")}
    if np.ndim(value) == 2:
        return dict(enumerate(np.asarray(value, float).T))
    numbers = as_numbers(value, name)
    if size is None or len(numbers) == size:
        return {None: numbers}
    if len(numbers) != 1:
        raise DataError(f"{name!r} gives {len(numbers)} values for {size} rows.")
    return {None: np.broadcast_to(numbers, size)}


def _needs_all_rows(expression: Expression) -> DataError:
    return DataError(
        f"{expression.name!r} depends on all the rows at once, so it would mean something else on other rows. "
        "Compute it as a column before the fit. Among the terms, center() and scale() remember their values."
    )


@dataclass
class Factor:
    expression: Expression
    levels: list[Hashable] | None = None
    state: dict[str, Untyped] = field(default_factory=dict)
    row_wise: bool = True  # a row's value does not depend on which other rows are there

    def encode(self, value: Untyped, size: int, positions: np.ndarray | None) -> Encoded:
        name = self.expression.name
        if self.levels is None:
            columns = list(_components(value, name, size).values())
            with np.errstate(all="ignore"):
                for column in columns:
                    if column.dtype.kind == "f" and not np.isfinite(column.sum()):
                        refuse(~np.isfinite(column), f"{name!r} is infinite or undefined in {{rows}}.", positions)
            return columns
        codes, found = pd.factorize(category_values(value))
        refuse(codes < 0, f"{name!r} is undefined in {{rows}}.", positions)
        recoded = level_codes(found.tolist(), self.levels)
        if unseen := [level for level, code in zip(found.tolist(), recoded, strict=True) if code < 0]:
            levels = listed(self.levels, 10)
            problem = f"{name!r} has the level {listed(unseen)} in {{rows}}, but the model knows only {levels}."
            refuse(recoded[codes] < 0, problem, positions)
        return recoded[codes]

    def values(self, columns: Columns, size: int, positions: np.ndarray | None) -> Encoded:
        if not self.row_wise:
            raise _needs_all_rows(self.expression)
        return self.encode(self.expression.evaluate(columns, self.state), size, positions)


def in_declared_order(value: Categories, levels: list[Hashable], name: str) -> list[Hashable]:
    """Those of the `levels` that it lists, with any reference level first."""
    levels = levels if value.levels is None else [level for level in value.levels if level in set(levels)]
    if (reference := value.reference) is None:
        return levels
    first = int(reference) - 1 if isinstance(reference, int | float) else level_codes([reference], levels)[0]
    if not 0 <= first < len(levels):
        raise DataError(
            f"In {name!r}, ref={reference!r} is not among the levels {listed(levels, 10)}. As in R, a number is a "
            "position from 1, and a level goes in quotes."
        )
    return [levels[first], *levels[:first], *levels[first + 1 :]]


def _learn_levels(value: Untyped, name: str) -> list[Hashable]:
    values = category_values(value)
    levels = sorted_levels(values)[1]
    if isinstance(value, Categories):
        return in_declared_order(value, levels, name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        advice = f" To treat each value as a category, write C({name})."
        if pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().mean() > 0.6:
            raise text_for_numbers(values, name, advice)
        if len(levels) > _MOST_IMPLICIT_LEVELS:
            raise DataError(
                f"{name!r} is text with {len(levels):,} distinct values, such as {listed(levels, 3)}.{advice}"
            )
    return levels


def _is_row_wise(expression: Expression, columns: Columns, state: dict[str, Untyped] | None, value: Untyped) -> bool:
    """Whether the rows with the extreme values get the same values alone, as they would not from `x - x.mean()`."""

    def first_column(value: Untyped) -> pd.Series:
        if is_categorical(value):
            return category_values(value)
        return pd.Series(next(iter(_components(value, expression.name, None).values())), dtype=float, copy=False)

    if expression.is_column or not expression.columns:
        return True
    whole = first_column(value)
    numeric = whole.dtype == float
    rank = whole.to_numpy() if numeric else sorted_levels(whole)[0]
    if len(whole) != len(columns[expression.columns[0]]):
        return False
    for row in set() if np.isnan(rank).all() else {int(np.nanargmin(rank)), int(np.nanargmax(rank))}:
        alone = {name: columns[name].iloc[[row]].reset_index(drop=True) for name in expression.columns}
        try:
            again = first_column(expression.evaluate(alone, state)).iloc[0]
        except DataError:
            return False
        if not (np.isclose(again, whole.iloc[row], 1e-9, 1e-12) if numeric else str(again) == str(whole.iloc[row])):
            return False
    return True


def require_row_wise(expression: Expression, columns: Columns) -> None:
    """For an expression that will be evaluated on other rows too, and that remembers nothing."""
    if not _is_row_wise(expression, columns, None, expression.evaluate(columns)):
        raise _needs_all_rows(expression)


def learn_factor(
    expression: Expression,
    columns: Columns,
    size: int,
    positions: np.ndarray | None,
    state: dict[str, Untyped] | None = None,
) -> tuple[Factor, Coding, Encoded]:
    """The factor, its coding, and its values on these rows. `state` is given if it was learned from more rows."""
    factor = Factor(expression, state=state or {})
    value = expression.evaluate(columns, factor.state)
    if isinstance(value, pd.Series | np.ndarray) and value.ndim == 1 and value.dtype.kind in "fiub":
        coding = Coding(is_logical=value.dtype.kind == "b")
    elif is_categorical(value):
        factor.levels = _learn_levels(value, expression.name)
        coding = Coding(getattr(value, "contrasts", None), spans_intercept=True)
    else:
        metadata = getattr(value, "__formulaic_metadata__", None)
        fields = tuple(getattr(metadata, "column_names", None) or _components(value, expression.name, size))
        coding = Coding(None, () if fields == (None,) else fields, bool(getattr(metadata, "spans_intercept", False)))
    encoded = factor.encode(value, size, positions)
    factor.row_wise = _is_row_wise(expression, columns, factor.state, value)
    return factor, coding, encoded
