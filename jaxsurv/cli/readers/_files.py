"""Reads a data file as people really save it."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import zlib
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.frames._columns import stacked_columns
from jaxsurv.frames._scan import Scan, files_of, scan

from ._cells import Cells
from ._date_columns import with_dates
from ._excel import XLS_MARK, XLSX_MARK
from ._reading import Dialect, decoded, frame_of
from ._statistical_files import read_transport, statistical_reader
from ._wanted import Wanted
from ._workbooks import read_workbook

if TYPE_CHECKING:
    from _csv import Reader

_LINES_SEARCHED = 60
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _decoded(content: bytes, encoding: str | None, path: Path) -> str:
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    even, odd = (content[k:400:2].count(0) for k in (0, 1))
    if not encoding and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if not encoding and b"\0" in content.rstrip(b"\x1a\0"):
        raise DataError(f"{path} is not a text file, unless it needs --encoding.")
    text = decoded(content, encoding, path).lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise DataError(f"{path} is not a text file.")
    return unicodedata.normalize("NFC", text)


def _records(text: str, delimiter: str) -> "Reader":
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _find_header(text: str, wanted: Wanted, delimiter: str | None) -> tuple[str, int]:
    """The delimiter and the record that show the most wanted names; then the most names; then the first."""
    best: tuple[tuple[int, int], str, int] = ((-1, -1), ",", 0)
    for candidate in [delimiter] if delimiter else ",\t;|":
        try:
            head = list(islice(_records(text[: 2**20], candidate), _LINES_SEARCHED))
        except csv.Error:
            continue
        for position, record in enumerate(head):
            if (score := wanted.header_score(record)) > best[0]:
                best = (score, candidate, position)
    return best[1], best[2]


def _read_cells(text: str, wanted: Wanted, delimiter: str | None, path: Path) -> tuple[list[str], str, pd.DataFrame]:
    """The header, the delimiter, and the wanted columns as text."""
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        delimiter = delimiter or declared[1]
    delimiter, above = _find_header(text, wanted, delimiter)
    reader = _records(text, delimiter)
    try:
        header = wanted.respelled([cell.strip() for cell in next(islice(reader, above, None), [])])
        used = wanted.used(header, path)
        width, rows = max((k + 1 for k, name in enumerate(header) if name), default=0), []
        for record in reader:
            if not "".join(record).strip():
                continue
            if len(record) < width or (len(record) > len(header) and "".join(record[len(header) :]).strip()):
                raise DataError(
                    f"Line {reader.line_num} of {path} has {len(record)} fields, but the header has {width}: "
                    f"{delimiter.join(record)[:60]!r}"
                )
            rows.append([record[k] for k in used])
    except csv.Error as error:
        raise DataError(f"Cannot read line {reader.line_num} of {path}: {error}. Is a quote left open?") from None
    if not header or not rows:
        raise DataError(f"{path} has no rows of data.")
    return header, delimiter, pd.DataFrame(rows, range(len(rows)), [header[k] for k in used], dtype=object)


def scan_for(path: Path, wanted: Wanted) -> Scan:
    source = scan(path)
    files = files_of(source)
    source.columns = wanted.respelled(files.columns)
    files.own_names = {name: own for name, own in zip(source.columns, files.columns, strict=True) if name != own}
    return source


def _read_parquet(path: Path, wanted: Wanted) -> pd.DataFrame:
    source = scan_for(path, wanted)
    names = [source.columns[k] for k in wanted.used(source.columns, path)] or source.columns[:1]
    if not (tables := [table for _, table in files_of(source).tables(names)]):
        raise DataError(f"{path} has no rows of data.")
    found = {name: stacked_columns([table.column(name) for table in tables]) for name in names}
    return pd.DataFrame({name: found.get(name, False) for name in source.columns})


def _read_text(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    header, delimiter, text = _read_cells(_decoded(content, dialect.encoding, path), wanted, dialect.delimiter, path)
    cells = {name: Cells(name, text[name]) for name in text.columns}
    evident = {column.marks[0] for column in cells.values() if len(column.marks) == 1}
    usual = "." if delimiter != ";" and all(column.usual_mark for column in cells.values()) else None
    mark = dialect.decimal or (evident.pop() if len(evident) == 1 else usual)
    converted = {
        name: column.convert(mark, wanted.is_flag(name), wanted.is_text(name)) for name, column in cells.items()
    }
    return frame_of(header, converted, len(text), path)


def _content(path: Path) -> bytes:
    content = path.read_bytes()
    try:
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path} is a damaged gzip file: {error}") from None


def read_file(path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    """The kind of file is told from its content. Columns that are not wanted keep only their names."""
    if is_parquet(path):
        return with_dates(_read_parquet(path, wanted), wanted, dialect)
    content = _content(path)
    is_workbook = content.startswith((XLSX_MARK, XLS_MARK))
    reader = read_workbook if is_workbook else statistical_reader(content, path) or _read_text
    if dialect.sheet is not None and reader not in (read_workbook, read_transport):
        raise ValueError(f"--sheet is for workbooks and SAS transport files, and {path} is neither.")
    return with_dates(reader(content, path, wanted, dialect), wanted, dialect)
