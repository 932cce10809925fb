"""Reads the arguments of `predict` and lays out its answer, for every kind of model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError
from jaxsurv._limits import require_memory
from jaxsurv.frames._columns import as_column, as_times
from jaxsurv.frames._encoder import Encoder, NewRows
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.likelihood._labels import common_labels, row_labels

AT_TIMES = ("survival", "hazard", "cumulative_hazard", "density", "restricted_mean", "mean_residual_life")
QUANTITIES = (*AT_TIMES, "quantile", "median", "mean")


# A name, or a function of one row's distribution and perhaps a time.
Quantity = str | Callable[..., ArrayLike]

# The position of a set of coefficients → the row weights behind it, if it is a refit's
SetWeights = Callable[[int], np.ndarray | None]


class Question(NamedTuple):
    """The arguments of `predict`, as they were given."""

    new: Frame | None
    quantity: Quantity
    times: NumberColumn | None = None
    p: NumberColumn | None = None
    given: NumberColumn | None = None
    frailty: str | None = None


class Query(NamedTuple):
    """A question, read and checked."""

    new: NewRows
    column: str | None  # 'time', 'p' or None
    arguments: np.ndarray  # (rows or 1, values a row), for all the rows
    given: np.ndarray | None  # one a row

    def _for_complete(self, values: np.ndarray) -> np.ndarray:
        return values if self.new.complete is None or len(values) < self.new.size else values[self.new.complete]

    @property
    def complete_arguments(self) -> np.ndarray:
        return self._for_complete(self.arguments)

    @property
    def complete_given(self) -> np.ndarray | None:
        return None if self.given is None else self._for_complete(self.given)

    def frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """From (complete rows, values a row) arrays to the long table."""
        size, width = self.new.size, self.arguments.shape[1]
        table = {"row": np.repeat(np.arange(size), width)}
        if self.column:
            table[self.column] = np.broadcast_to(self.arguments, (size, width)).flatten()
        for name, values in columns.items():
            if self.new.complete is not None:
                known, values = values, np.full((size, width), np.nan)
                values[self.new.complete] = known
            table[name] = values.reshape(-1)
        return pd.DataFrame(table, copy=False)


def numbers(values: ArrayLike, name: str) -> np.ndarray:
    flat = as_times(as_column(values if np.ndim(values) == 1 else np.ravel(values)), name).copy()
    if np.isnan(flat).any():
        raise DataError(f"{name} has missing values.")
    return flat.reshape(np.shape(values))


def check_quantity(quantity: Quantity, known: tuple[str, ...]) -> str:
    if quantity not in known:
        raise ValueError(f"There is no quantity {quantity!r} here. Choose from {', '.join(known)}.")
    return str(quantity)


def read_query(encoder: Encoder, question: Question, also: tuple[str, ...] = ()) -> Query:
    new, quantity, times, p, given, _ = question
    takes_times = quantity in AT_TIMES or (callable(quantity) and times is not None)
    column = "time" if takes_times else "p" if quantity == "quantile" else None
    for name, value, wanted in (("times", times, column == "time"), ("p", p, column == "p")):
        if (value is None) == wanted:
            raise TypeError(f"Predicting {quantity!r} {'needs' if wanted else 'takes no'} {name}=.")
    asked = times if times is not None else p if p is not None else 0.5
    rows = encoder.new_rows(new, (*also, *(value for value in (asked, given) if isinstance(value, str))))

    per_row = {
        "given=": row_labels(given),
        f"{column}s=": row_labels(asked) if isinstance(asked, pd.DataFrame) else None,
    }
    common_labels({"the new data": rows.table.labels} | per_row)

    def read(value: NumberColumn, name: str) -> np.ndarray:
        return as_times(rows.table.column(value), value)[:, None] if isinstance(value, str) else numbers(value, name)

    arguments = np.atleast_2d(read(asked, "p" if column == "p" else "times"))
    if arguments.ndim > 2 or len(arguments) not in (1, rows.size):
        raise ValueError(
            f"Give a list for all rows, a column name, or an array of {rows.size:,} rows; got shape {arguments.shape}."
        )
    require_memory(
        6 * rows.size * arguments.shape[1], f"A prediction for {rows.size:,} rows at {arguments.shape[1]:,} values"
    )
    if column == "p" and np.any((arguments < 0) | (arguments > 1)):
        raise ValueError("p must lie between 0 and 1.")
    if given is None:
        return Query(rows, column, arguments, None)
    survived = read(given, "given").reshape(-1)
    if len(survived) not in (1, rows.size) or np.isinf(survived).any():
        raise ValueError("given must be a finite time, a column name, or one time a row.")
    return Query(rows, column, arguments, np.broadcast_to(survived, rows.size))
