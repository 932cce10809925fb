"""What the readers of all kinds of file share: the user's settings, decoding, failure, and the choice of a table."""

import contextlib
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd

from jaxsurv._errors import DataError, DataWarning, listed, warn

DateOrder = Literal["day", "month", "year"]  # the part that is written first


class Dialect(NamedTuple):
    """What the user has said about a file. The rest is found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    date_order: DateOrder | None = None
    latest_year: int | None = None  # that a year of two digits may mean


class Candidate(NamedTuple):
    """One of the tables in a file: a sheet of a workbook, or a data set of a transport file."""

    name: str
    n_wanted: int  # how many of the analysis's columns it has, or -1 if it has no header
    is_hidden: bool = False


def decoded(content: bytes, encoding: str | None, source: object) -> str:
    """Text of no stated encoding is UTF-8 if it can be, and otherwise Windows-1252, with a warning."""
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise DataError(f"{source} is not valid {encoding}: {error}") from None
    text = content.decode("cp1252", errors="replace")
    is_partly_utf8 = re.search(rb"[\xc2-\xc5][\x80-\xbf]", content)
    if "\ufffd" in text or is_partly_utf8:
        raise DataError(f"{source} is neither UTF-8 nor Windows-1252 text throughout. Give --encoding.")
    warn(f"{source} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give --encoding.", DataWarning)
    return text


def decoded_fields(fields: Sequence[bytes], encoding: str | None, source: object) -> list[str]:
    """Text fields of a binary file, all in one encoding. A field ends at its first zero byte."""
    if not fields:
        return []
    joined = b"\0".join(field.partition(b"\0")[0] for field in fields)
    text = unicodedata.normalize("NFC", decoded(joined, encoding, source))
    return [field.strip() for field in text.split("\0")]


@contextlib.contextmanager
def foreign_reader(path: Path, kind: str) -> Iterator[None]:
    """Around another library's reader: its failure becomes a DataError, and what it prints becomes a warning."""
    remarks = io.StringIO()
    try:
        with contextlib.redirect_stdout(remarks):
            yield
    except DataError:
        raise
    except Exception as error:  # the readers fail in many ways
        reason = " ".join(str(error).split()) or type(error).__name__
        raise DataError(f"{path} is not a readable {kind}: {reason}") from None
    remark = " ".join(remarks.getvalue().split())
    if remark:
        warn(f"{path} was read with this remark: {remark[:300]}", DataWarning)


def missing_extra(extra: str, kind: str, error: ImportError) -> ImportError:
    return ImportError(f'Reading {kind} needs an extra: pip install "jaxsurv[{extra}]". {error}')


def _requested_table(tables: Sequence[Candidate], request: str, path: Path, noun: str) -> Candidate:
    """By its name, or by its number. Hidden tables count, unless leaving them out leads to a likelier one."""
    named = [table for table in tables if table.name == request]
    named += [table for table in tables if table.name.casefold() == request.casefold()]
    if named:
        return named[0]
    number = int(request) if request.isdecimal() else 0
    if not 1 <= number <= len(tables):
        names = listed([table.name for table in tables], 12)
        raise DataError(f"{path} has no {noun} {request!r}. Its {noun}s are {names}.")
    visible = [table for table in tables if not table.is_hidden]
    readings = [tables[number - 1], *visible[number - 1 : number]]
    chosen = max(readings, key=lambda table: (not table.is_hidden, table.n_wanted))
    if any(table.is_hidden for table in tables[:number]):  # so there are two ways to count
        warn(f"{path} has hidden {noun}s, and {noun} {number} was taken to be {chosen.name!r}.", DataWarning)
    return chosen


def chosen_table(tables: Sequence[Candidate], request: str | None, path: Path, noun: str) -> int:
    """The position of the table that was asked for, or else of the one with the most wanted columns."""
    if not tables:
        raise DataError(f"{path} has no rows of data.")
    if request is not None:
        return tables.index(_requested_table(tables, request, path, noun))
    most = max(table.n_wanted for table in tables)
    leaders = [table for table in tables if table.n_wanted == most]
    leaders = [table for table in leaders if not table.is_hidden] or leaders
    chosen = leaders[0]
    if len(leaders) > 1 and most >= 0:
        names = listed([table.name for table in leaders], 12)
        raise DataError(f"{path} has the {noun}s {names}. Choose one with --sheet.")
    if chosen.is_hidden:  # often an old copy, so it must not stand in for a table whose column was renamed
        rivals = [table.name for table in tables if not table.is_hidden and table.n_wanted > 0]
        if rivals:
            raise DataError(
                f"In {path}, the hidden {noun} {chosen.name!r} has more of the columns than {listed(rivals)}. "
                "Choose one with --sheet."
            )
        warn(f"The hidden {noun} {chosen.name!r} of {path} was read, because no other has the columns.", DataWarning)
    return tables.index(chosen)


def frame_of(header: Sequence[str], columns: dict[str, pd.Series], n_rows: int, path: Path) -> pd.DataFrame:
    """Columns that were not read keep their names, so that a misspelling can be answered with a suggestion."""
    if not n_rows:
        raise DataError(f"{path} has no rows of data.")
    return pd.DataFrame({name: columns.get(name, False) for name in header if name}, range(n_rows))
