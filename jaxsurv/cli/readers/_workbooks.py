"""Finds the table in a workbook: its sheet, its header below any title, and the values that its cells show."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv.frames._columns import plain

from ._cells import Cells
from ._excel import KIND, Block, Sheet, Unsaved, sheets_of
from ._reading import Candidate, Dialect, chosen_table, foreign_reader, frame_of
from ._wanted import Wanted

_ROWS_SEARCHED = 60
_RECALCULATE = "Open the workbook in a spreadsheet program, recalculate it and save it."

Rows = list[list[object]]


class _Header(NamedTuple):
    row: int
    n_wanted: int


def _text(cell: object) -> str:
    return "" if cell is None or isinstance(cell, Unsaved) else unicodedata.normalize("NFC", str(cell)).strip()


def _is_number(cell: object) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _cell(rows: Rows, row: int, column: int) -> object:
    return rows[row][column] if row < len(rows) and column < len(rows[row]) else None


def _put(rows: Rows, row: int, column: int, value: object) -> None:
    rows.extend([] for _ in range(len(rows), row + 1))
    rows[row].extend([None] * (column + 1 - len(rows[row])))
    rows[row][column] = value


def _address(row: int, column: int) -> str:
    """As a spreadsheet names the cell, such as C2."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"


def _find_header(rows: Iterable[list[object]], wanted: Wanted) -> _Header:
    scores = [wanted.header_score(map(_text, row)) for row in islice(rows, _ROWS_SEARCHED)] or [(-1, -1)]
    best = max(scores)
    return _Header(scores.index(best), n_wanted=best[0])


def _chosen_sheet(content: bytes, path: Path, wanted: Wanted, request: str | None) -> Sheet:
    sheets = sheets_of(content, path)
    with foreign_reader(path, KIND):
        candidates = [
            Candidate(sheet.name, _find_header(sheet.rows(), wanted).n_wanted, sheet.is_hidden) for sheet in sheets
        ]
    return sheets[chosen_table(candidates, request, path, "sheet")]


def _fill(rows: Rows, block: Block, columns: Iterable[int]) -> None:
    """Gives the value of a merged cell, which is kept in its top left corner, to its cells in these columns."""
    value = _cell(rows, block.rows.start, block.columns.start)
    for column in columns:
        for row in range(block.rows.start, min(block.rows.stop, len(rows))):
            _put(rows, row, column, value)


def _is_caption(rows: Rows, block: Block) -> bool:
    """Text that is merged across columns and has its row to itself, as a footnote has."""
    value = _cell(rows, block.rows.start, block.columns.start)
    if len(block.columns) == 1 or not isinstance(value, str):
        return False
    return not any(_text(cell) for k, cell in enumerate(rows[block.rows.start]) if k not in block.columns)


def _fill_body(rows: Rows, merged: list[Block], used: list[int], body: list[int]) -> None:
    """Fills the merged cells below the header, and says so, because they may be one record or several."""
    in_body = set(body)
    shared = []
    for block in merged:
        columns = [k for k in used if k in block.columns]
        is_in_header = not body or block.rows.start < body[0]
        if not columns or is_in_header or _is_caption(rows, block):
            continue
        _fill(rows, block, columns)
        if len(columns) > 1 or len(in_body.intersection(block.rows)) > 1:
            shared.append(block)
    if shared:
        first = shared[0]
        span = f"{_address(first.rows[0], first.columns[0])}:{_address(first.rows[-1], first.columns[-1])}"
        warn(f"The value of a merged cell, such as {span}, counts in every row and column that it spans.", DataWarning)


def _is_formula(cell: object) -> bool:
    """One that has no value: it was never calculated, or was saved as its own text."""
    return cell is Unsaved.UNCALCULATED or bool(re.match(r"=[\w.]+\(", _text(cell)))


def _is_totals_row(rows: Rows, row: int, used: list[int]) -> bool:
    """Whether its wanted cells are formulas without values, beside at most a label such as Total."""
    cells = [_cell(rows, row, k) for k in used]
    values = [cell for cell in cells if _text(cell) and not _is_formula(cell)]
    has_only_label = len(values) <= 1 and all(isinstance(cell, str) for cell in values)
    return has_only_label and any(map(_is_formula, cells))


def _check_formulas(name: str, cells: dict[int, object], column: int) -> None:
    """`cells` are those of one column, by their rows."""
    uncalculated = [row for row, cell in cells.items() if cell is Unsaved.UNCALCULATED]
    empty = [row for row, cell in cells.items() if cell is Unsaved.EMPTY]
    has_only_empty = bool(empty) and not any(map(_text, cells.values()))
    if uncalculated or has_only_empty:
        address = _address((uncalculated or empty)[0], column)
        raise DataError(f"The formula in cell {address} of {name!r} has no saved value. {_RECALCULATE}")
    if empty:
        warn(
            f"Cells of {name!r} such as {_address(empty[0], column)} count as missing. They hold empty text, or "
            f"formulas that were never calculated. If so: {_RECALCULATE}",
            DataWarning,
        )


def _column(name: str, values: list[object], wanted: Wanted, mark: str | None) -> pd.Series:
    """A cell that holds a number needs no guessing. Any text beside it is read as that of a CSV file."""
    is_flag = wanted.is_flag(name)
    is_text = wanted.is_text(name)
    is_number = np.array([_is_number(cell) for cell in values])
    if is_number.any() and not is_text:
        rest = Cells(name, pd.Series(["" if _is_number(cell) else _text(cell) for cell in values], dtype=object))
        converted = rest.convert(mark or rest.usual_mark, is_flag, is_text)
        if converted.dtype.kind in "fi":
            numbers = np.where(is_number, np.array(values, object), converted.astype(float).astype(object))
            return plain(pd.Series(numbers, dtype=object).infer_objects())
    text = Cells(name, pd.Series([_text(cell) for cell in values], dtype=object))
    return text.convert(mark or text.usual_mark, is_flag, is_text)


def read_workbook(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    sheet = _chosen_sheet(content, path, wanted, dialect.sheet)
    with foreign_reader(path, KIND):
        rows = list(sheet.rows())
        layout = sheet.layout()
    for row, column in layout.uncalculated:
        _put(rows, row, column, Unsaved.UNCALCULATED)
    # A row that only continues merged cells is no record, so this is settled before they are filled.
    filled = [k for k, row in enumerate(rows) if any(cell is Unsaved.UNCALCULATED or _text(cell) for cell in row)]
    if not filled:
        raise DataError(f"{path} has no rows of data.")
    for block in layout.merged:
        _fill(rows, block, block.columns[:1])

    top = _find_header(rows, wanted).row
    header = wanted.respelled([_text(cell) for cell in rows[top]])
    used = wanted.used(header, path)
    body = [row for row in filled if row > top]
    while body and used and all(_cell(rows, body[0], k) == rows[top][k] for k in used):
        del body[0]  # the header is merged over several rows
    _fill_body(rows, layout.merged, used, body)
    totals = body.pop() if len(body) > 1 and _is_totals_row(rows, body[-1], used) else None
    checked = [row for row in range(top + 1, len(rows)) if row != totals]
    for k in used:  # the rows that seem blank are checked too, because they may hold nothing but formulas
        _check_formulas(header[k], {row: _cell(rows, row, k) for row in checked}, k)
    if totals is not None:
        warn(
            f"The last row, {totals + 1}, was left out, because its formulas have no saved values. "
            f"If it is a record and not a row of totals: {_RECALCULATE}",
            DataWarning,
        )
    if not body:
        raise DataError(f"{path} has no rows of data.")

    columns = {}
    for k in used:
        columns[header[k]] = _column(header[k], [_cell(rows, row, k) for row in body], wanted, dialect.decimal)
    return frame_of(header, columns, len(body), path)
