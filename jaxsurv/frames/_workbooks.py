"""Reads a sheet of an Excel workbook, whose table may lie below a title."""

import datetime
import io
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, listed

from ._cells import Cells
from ._columns import plain
from ._wanted import Wanted

_ROWS_SEARCHED = 60


def _text(cell: object) -> str:
    return "" if pd.isna(cell) else unicodedata.normalize("NFC", str(cell)).strip()


def _sheets(content: bytes, path: Path, sheet: str | None) -> dict[str, pd.DataFrame]:
    try:
        with pd.ExcelFile(io.BytesIO(content), "openpyxl" if content.startswith(b"PK") else "xlrd") as book:
            names = list(map(str, book.sheet_names))
            matches = [n for n in names if n == sheet] or [n for n in names if n.casefold() == str(sheet).casefold()]
            numbered = names[int(sheet) - 1 :][:1] if sheet and sheet.isdigit() and int(sheet) else []
            chosen = names if sheet is None else (matches or numbered)
            found = {
                name: pd.read_excel(book, name, header=None, dtype=object, keep_default_na=False) for name in chosen
            }
    except ImportError as error:
        raise ImportError(f"Reading a workbook needs jaxsurv's extra, [excel]. {error}") from None
    except Exception as error:  # the readers fail in many ways
        raise DataError(f"{path} is an archive or a damaged spreadsheet: {error}") from None
    if not found:
        raise DataError(f"{path} has no sheet {sheet!r}. Its sheets are {listed(names, 12)}.")
    return found


def _header(cells: pd.DataFrame, wanted: Wanted) -> tuple[tuple[int, int], int]:
    scores = [wanted.header_score(map(_text, row)) for row in cells[:_ROWS_SEARCHED].to_numpy()] or [(-1, -1)]
    return max(scores), scores.index(max(scores))


def _column(name: str, cells: pd.Series, wanted: Wanted, mark: str | None) -> pd.Series:
    """A cell that holds a number needs no guessing. Any text beside it is read as that of a CSV file."""
    cells = cells.map(lambda cell: cell / datetime.timedelta(days=1) if isinstance(cell, datetime.timedelta) else cell)
    is_number = cells.map(lambda cell: isinstance(cell, int | float) and not isinstance(cell, bool)).astype(bool)
    kinds = wanted.is_flag(name), wanted.is_text(name)
    if is_number.any() and not kinds[1]:
        rest = Cells(name, cells.mask(is_number, "").map(_text))
        if (converted := rest.convert(mark or rest.usual_mark, *kinds)).dtype.kind in "fi":
            numbers = pd.Series(np.where(is_number, cells, converted.astype(float).astype(object)), dtype=object)
            return plain(numbers.infer_objects())
    text = Cells(name, cells.map(_text))
    return text.convert(mark or text.usual_mark, *kinds)


def read_workbook(content: bytes, path: Path, wanted: Wanted, sheet: str | None, mark: str | None) -> pd.DataFrame:
    """Unless a `sheet` is named, that is the one with the most wanted columns."""
    sheets = _sheets(content, path, sheet)
    headers = {name: _header(cells, wanted) for name, cells in sheets.items()}
    most = max(score[0] for score, _ in headers.values())
    chosen, *others = (name for name, (score, _) in headers.items() if score[0] == most)
    if others and most >= 0:
        raise DataError(f"{path} has the sheets {listed([chosen, *others], 12)}. Choose one with --sheet.")
    cells, above = sheets[chosen].to_numpy(), headers[chosen][1]
    rows = [row for row in cells[above + 1 :] if any(map(_text, row))]
    if not rows:
        raise DataError(f"{path} has no rows of data.")
    header, body = wanted.respelled([_text(cell) for cell in cells[above]]), np.array(rows, object)
    found = {
        header[k]: _column(header[k], pd.Series(body[:, k], dtype=object), wanted, mark)
        for k in wanted.used(header, path)
    }
    return pd.DataFrame({name: found.get(name, False) for name in header if name}, range(len(rows)))
