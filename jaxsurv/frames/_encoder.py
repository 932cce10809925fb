"""Turns a frame into design columns in the same way at the fit and at every prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, Topic, listed, rows_text, warn
from jaxsurv._limits import MOST_COLUMNS
from jaxsurv.engine._rows import Rows
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.likelihood._surv import refuse

from ._columns import Columns, as_numbers, missing_values
from ._design import Design, lay_out
from ._factors import Coding, Encoded, Factor, learn_factor
from ._levels import ColumnType, column_types, with_types
from ._request import Complete, Request, take_rows
from ._table import Table
from ._types import Frame


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for. Designs and offset hold only the complete ones."""

    table: Table
    size: int
    complete: np.ndarray | None  # positions; None if all are
    designs: list[list[np.ndarray]]
    offset: np.ndarray | None
    columns: Columns

    @property
    def count(self) -> int:
        return self.size if self.complete is None else len(self.complete)

    @property
    def numbers(self) -> list[np.ndarray]:
        """Every design column, and any offset."""
        columns = [column for design in self.designs for column in design]
        return columns if self.offset is None else [*columns, self.offset]


def first_equal_rows(columns: Sequence[Encoded], size: int) -> np.ndarray:
    """For each row, the position of the first that has the same value in every column."""
    codes = np.zeros(size, np.intp)
    for column in columns:
        column_codes, values = pd.factorize(np.asarray(column))
        codes = pd.factorize(codes * len(values) + column_codes)[0]
    return np.unique(codes, return_index=True)[1][codes]


def _arrays(rows: Complete, designs: list[Design], encoded: dict[str, Encoded]) -> Rows:
    columns, options = [design.columns(encoded) for design in designs], rows.options
    return Rows(rows.y, columns, options.get("weights"), options.get("offset"), options.get("background_hazard"))


def _complete_columns(
    table: Table, needed: list[str], required: set[str], overrides: Mapping[str, object], incomplete: str | None
) -> tuple[Columns, np.ndarray | None]:
    fixed = {name: pd.Series([value]).repeat(table.size).reset_index(drop=True) for name, value in overrides.items()}
    columns = {name: fixed[name] if name in fixed else table.column(name) for name in needed}
    gaps = {name: gap for name in needed if name in required and (gap := missing_values(columns[name])) is not None}
    if not gaps:
        return take_rows(columns, None), None
    lacks = np.any(list(gaps.values()), axis=0)
    if incomplete:
        rows = rows_text(table.first + np.flatnonzero(lacks))
        warn(
            f"Rows with missing values {incomplete}: {listed(gaps)} in {rows}.", DataWarning, Topic.INCOMPLETE_NEW_ROWS
        )
    return take_rows(columns, np.flatnonzero(~lacks)), np.flatnonzero(~lacks)


def complete_table(
    table: Table, needed: list[str], required: set[str], overrides: Mapping[str, object], incomplete: str | None
) -> tuple[Table, np.ndarray | None]:
    """The rows that are complete, with `overrides` set in every one, and their positions if some are not."""
    columns, complete = _complete_columns(table, needed, required, overrides, incomplete)
    return Table(
        pd.DataFrame(columns, pd.RangeIndex(table.size if complete is None else len(complete)), copy=False)
    ), complete


def _plain_factor(expression: Expression, column: pd.Series) -> tuple[Factor, Coding, Encoded]:
    values = np.asarray(column.values)
    return Factor(expression), Coding(is_logical=values.dtype == bool), [as_numbers(values, expression.name)]


@dataclass
class Encoder:
    factors: dict[str, Factor]
    designs: list[Design]
    offset: Expression | None = None
    from_matrix: bool = False
    types: dict[str, ColumnType] = field(default_factory=dict)
    folded: tuple[Design, np.ndarray] | None = None  # columns that are added to the offset, and their slopes
    width: int = 0  # how many columns the data had, if a lasso left some out

    @classmethod
    def of(
        cls,
        request: Request,
        learned: dict[str, tuple[Factor, Coding]],
        columns: Columns,
        rows: int,
        most_columns: int = MOST_COLUMNS,
    ) -> Self:
        """`columns` need only have the right types. `rows` is how many will be encoded at a time."""
        factors = {name: factor for name, (factor, _) in learned.items()}
        codings = {name: coding for name, (_, coding) in learned.items()}
        designs = [lay_out(terms, factors, codings, rows, most_columns) for terms in request.designs]
        offset = request.options.get("offset")
        # Offsets given as values are looked for in a column of this name in new data.
        named = offset[0] if isinstance(offset, list) else Expression("offset", "_0", ("offset",))
        expression = None if offset is None else named
        for role in ("offset", "strata"):
            is_array = isinstance(request.options.get(role), pd.Series)
            if is_array and any(role in factor.columns for factor in request.factors):
                warn(
                    f"Predictions read {role}= from a column of that name, which is also a covariate. Rename it.",
                    DataWarning,
                )
        return cls(factors, designs, expression, not request.has_formula, column_types(request.expressions, columns))

    @classmethod
    def learn(cls, request: Request, rows: Complete, most_columns: int = MOST_COLUMNS) -> tuple[Self, Rows]:
        """From rows in memory; also those rows as arrays."""
        request.require_row_wise(rows.columns, ("offset", "strata"))  # predictions evaluate them again
        found = {
            e.name: _plain_factor(e, rows.columns[e.columns[0]])
            if e.is_column and e.columns[0] in rows.finite
            else learn_factor(e, rows.columns, rows.size, rows.positions)
            for e in request.factors
        }
        encoder = cls.of(
            request,
            {name: (factor, coding) for name, (factor, coding, _) in found.items()},
            rows.columns,
            rows.size,
            most_columns,
        )
        return encoder, _arrays(rows, encoder.designs, {name: encoded for name, (_, _, encoded) in found.items()})

    def folding(self, kept: np.ndarray, slopes: np.ndarray) -> Self:
        """With these columns of the first design moved into the offset, and without the others."""
        folded = self.designs[0].only(kept)
        used = {name for design in (folded, *self.designs[1:]) for parts in design.products for name, _ in parts}
        factors = {name: own for name, own in self.factors.items() if name in used}
        return replace(
            self,
            factors=factors,
            designs=[folded.only([]), *self.designs[1:]],
            folded=(folded, slopes),
            width=len(self.columns),
        )

    def arrays(self, rows: Complete) -> Rows:
        columns = with_types(rows.columns, self.types, rows.positions)
        encoded = {name: f.values(columns, rows.size, rows.positions) for name, f in self.factors.items()}
        return _arrays(rows, self.designs, encoded)

    @property
    def _expressions(self) -> list[Expression]:
        return [*(factor.expression for factor in self.factors.values()), *([self.offset] if self.offset else [])]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self._expressions for name in expression.columns))

    @property
    def required_columns(self) -> set[str]:
        return {name for expression in self._expressions for name in expression.required_columns}

    def new_rows(
        self,
        new: Frame | Table | None,
        also: tuple[str, ...] = (),
        incomplete: str | None = "give NaN",
    ) -> NewRows:
        """`also` names further columns that a row needs.

        `incomplete` ends the warning about rows with missing values; None silences it.
        """
        needed = list(dict.fromkeys([*self.columns, *also]))
        if new is None and needed:
            raise TypeError(f"Give the rows to predict for, with the columns {listed(needed, 12)}.")
        table = new if isinstance(new, Table) else Table({} if new is None else new)
        if self.from_matrix and table.names[:1] == ["x0"] and table.index is None and not isinstance(new, dict):
            width = self.width or len(needed)
            if len(table.names) == 1 and table.size == width and np.asarray(new).ndim == 1:
                table = Table(np.asarray(new)[None])
            if len(table.names) > width or len(table.names) < self.width:
                raise DataError(f"The model has {width} covariates, but the new data have {len(table.names)}.")
        columns, complete = _complete_columns(table, needed, {*also, *self.required_columns}, {}, incomplete)
        count = table.size if complete is None else len(complete)
        columns = with_types(columns, self.types, complete)
        if count == 0:
            designs = [[np.zeros(0)] * len(design.names) for design in self.designs]
            return NewRows(table, table.size, complete, designs, None, columns)
        encoded = {name: factor.values(columns, count, complete) for name, factor in self.factors.items()}
        offset = None
        if self.offset:
            offset = np.broadcast_to(as_numbers(self.offset.evaluate(columns), self.offset.name), count).astype(float)
            refuse(~np.isfinite(offset), f"{self.offset.name!r} is infinite or undefined in {{rows}}.", complete)
        if self.folded:
            terms = (
                slope * column for column, slope in zip(self.folded[0].columns(encoded), self.folded[1], strict=True)
            )
            offset = sum(terms, np.zeros(count) if offset is None else offset)
        return NewRows(
            table, table.size, complete, [design.columns(encoded) for design in self.designs], offset, columns
        )
