"""Reads a CSV, TSV or Parquet file as people really save it."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxsurv._errors import DataError, DataWarning, warn

from ._cells import Cells
from ._scan import files_of, pyarrow, scan

if TYPE_CHECKING:
    from _csv import Reader

_LINES_SEARCHED = 60
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Wanted(NamedTuple):
    """What the analysis expects of a column, by its name. It finds the header, and leaves other columns unread."""

    is_named: Callable[[str], bool]
    everything: bool = False
    is_flag: Callable[[str], bool] = lambda _: False  # yes and no mean 1 and 0
    is_text: Callable[[str], bool] = lambda _: False


class Dialect(NamedTuple):
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


def is_parquet(path: Path) -> bool:
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _decoded(content: bytes, encoding: str | None, path: Path) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a spreadsheet or an archive. Save its table as CSV.")
    encoding = encoding or next((name for bom, name in _BOMS if content.startswith(bom)), None)
    even, odd = (content[k:400:2].count(0) for k in (0, 1))
    if not encoding and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(f"{path} is not valid {encoding}: {error}") from None
        text = content.decode("cp1252", errors="replace")
        if re.search("[\ufffd\0]", text) or re.search(rb"[\xc2-\xc5][\x80-\xbf]", content):
            raise DataError(f"{path} is neither UTF-8 nor Windows-1252 text throughout. Give --encoding.") from None
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give --encoding.", DataWarning
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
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
            names = {cell.strip() for cell in record if re.search(r"[^\W\d]", cell)}
            score = (sum(map(wanted.is_named, names)), sum(bool(cell.strip()) for cell in record))
            if names and score > best[0]:
                best = (score, candidate, position)
    return best[1], best[2]


def _read_cells(text: str, wanted: Wanted, delimiter: str | None, path: Path) -> tuple[list[str], str, pd.DataFrame]:
    """The header, the delimiter, and the wanted columns as text."""
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        delimiter = delimiter or declared[1]
    delimiter, above = _find_header(text, wanted, delimiter)
    reader = _records(text, delimiter)
    try:
        header = [cell.strip() for cell in next(islice(reader, above, None), [])]
        used = [k for k, name in enumerate(header) if name and (wanted.everything or wanted.is_named(name))]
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
    if repeated := [header[k] for k in used if header.count(header[k]) > 1]:
        raise DataError(f"{path} has more than one column named {repeated[0]!r}.")
    return header, delimiter, pd.DataFrame(rows, range(len(rows)), [header[k] for k in used], dtype=object)


def read_file(path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    """Columns that are not wanted keep only their names, so that a misspelling can be answered with a suggestion."""
    if is_parquet(path):
        source = scan(path)
        names = [name for name in source.columns if wanted.everything or wanted.is_named(name)] or source.columns[:1]
        tables = [table.source for _, table in files_of(source).tables(names)]
        if not tables:
            raise DataError(f"{path} has no rows of data.")
        frame = pyarrow().concat_tables(tables, promote_options="permissive").to_pandas(ignore_metadata=True)
        return frame.assign(**dict.fromkeys(set(source.columns) - set(names), False))

    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError) as error:
        raise DataError(f"{path} is a damaged gzip file: {error}") from None
    header, delimiter, text = _read_cells(_decoded(content, dialect.encoding, path), wanted, dialect.delimiter, path)
    cells = {name: Cells(name, text[name]) for name in text.columns}
    evident = {column.marks[0] for column in cells.values() if len(column.marks) == 1}
    has_commas = any(column.marks and column.text.str.contains(",").any() for column in cells.values())
    usual = "." if delimiter != ";" and not has_commas else None
    mark = dialect.decimal or (evident.pop() if len(evident) == 1 else usual)
    converted = {
        name: column.convert(mark, wanted.is_flag(name), wanted.is_text(name)) for name, column in cells.items()
    }
    return pd.DataFrame({name: converted.get(name, False) for name in header if name}, text.index)
