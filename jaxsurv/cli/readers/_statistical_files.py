"""Reads the data files of SAS, Stata and SPSS, with their text and value labels."""

import io
import re
import struct
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv._types import Untyped

from ._clocks import sas_timed, spss_timed, stata_timed
from ._reading import Candidate, Dialect, chosen_table, decoded_fields, foreign_reader, frame_of, missing_extra
from ._transport import TRANSPORT_MARK, members_of
from ._wanted import Wanted

Reader = Callable[[bytes, Path, Wanted, Dialect], pd.DataFrame]

_SAS_MARK = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_SAS_ENCODING_BYTE = 70  # it is 0 if the file states none, for which newer versions of pandas guess one
_OLD_STATA_MARK = rb"[\x66-\x73][\x00-\x02]\x01"  # the version, the order of bytes and the type of file
_PROGRAMS = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS", ".sav": "SPSS", ".zsav": "SPSS"}


def _text(column: pd.Series, decode: Callable[[list[Untyped]], list[str]]) -> pd.Series:
    """All three programs write missing text as blanks."""
    codes, distinct = pd.factorize(column)
    labels = [label.strip() or None for label in decode(list(distinct))]
    return pd.Series(np.array([*labels, None], object)[codes], dtype=object)


def _labelled(name: str, column: pd.Series, labels: Mapping[Untyped, str], wanted: Wanted) -> pd.Series:
    """A category with the labels of its codes, in their order, unless the analysis wants the codes."""
    wants_codes = (wanted.is_flag(name) or wanted.is_number(name)) and not wanted.is_text(name)
    if wants_codes or not labels or column.dtype.kind not in "fiu":
        return column
    present = column.dropna().drop_duplicates()
    has_label = present.isin(list(labels))
    if not has_label.all():
        if has_label.any():
            warn(f"Only some values of {name!r} have labels, so it is read as numbers. Are those codes?", DataWarning)
        return column
    levels = list(dict.fromkeys(labels[code] for code in sorted(present)))
    if len(levels) < len(present):
        warn(f"Some codes of {name!r} have the same label, so they count as one level.", DataWarning)
    return pd.Series(pd.Categorical(column.map(labels), levels))


def _sas_column(name: str, column: pd.Series, column_format: str, encoding: str | None, path: Path) -> pd.Series:
    if column.dtype.kind == "f":
        return sas_timed(name, column, column_format)
    return _text(column, lambda fields: decoded_fields(fields, encoding, path))


def read_transport(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    with foreign_reader(path, "SAS transport file"):
        members = members_of(content)
    headers = [
        decoded_fields([variable.name for variable in member.variables], dialect.encoding, path) for member in members
    ]
    candidates = [
        Candidate(member.name, wanted.header_score(header)[0]) for member, header in zip(members, headers, strict=True)
    ]
    chosen = chosen_table(candidates, dialect.sheet, path, "data set")
    member = members[chosen]
    header = wanted.respelled(headers[chosen])
    columns = {}
    for k in wanted.used(header, path):
        variable = member.variables[k]
        values = pd.Series(member.values(variable), dtype=object if variable.is_text else float)
        columns[header[k]] = _sas_column(header[k], values, variable.format, dialect.encoding, path)
    return frame_of(header, columns, len(member.rows), path)


def _has_deleted_rows(content: bytes, reader: Untyped) -> bool:
    """Their count follows the length and the count of the rows, in the record that opens with F7F7F7F7."""
    code = "Q" if reader.U64 else "I"
    sizes = struct.pack(reader.byte_order + 2 * code, reader.row_length, reader.row_count)
    record = re.search(rb"\xf7{4}.{16,36}?" + re.escape(sizes), content, re.DOTALL)
    return record is not None and any(content[record.end() : record.end() + struct.calcsize(code)])


def _read_sas7bdat(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    from pandas.io.sas import sas7bdat

    # Text and dates are left as they are stored, so that both kinds of SAS file are read by the same rules.
    open_file: Untyped = sas7bdat.SAS7BDATReader
    with (
        foreign_reader(path, "SAS file"),
        open_file(io.BytesIO(content), encoding="latin-1", convert_text=False, convert_dates=False) as reader,
    ):
        if _has_deleted_rows(content, reader):  # pandas would read them as data
            raise DataError(f"{path} still holds rows that were deleted. Copy it with a DATA step to remove them.")
        stored = reader.read()
        if len(stored) != reader.row_count:
            raise ValueError(f"it has {len(stored)} of its {reader.row_count} rows, so it was cut short")
    is_stated = content[_SAS_ENCODING_BYTE] != 0 and not reader.inferred_encoding.startswith("unknown")
    encoding = dialect.encoding or (reader.inferred_encoding if is_stated else None)
    header = wanted.respelled(decoded_fields([name.encode("latin-1") for name in stored.columns], encoding, path))
    columns = {
        header[k]: _sas_column(header[k], stored.iloc[:, k], reader.columns[k].format, encoding, path)
        for k in wanted.used(header, path)
    }
    return frame_of(header, columns, len(stored), path)


def _read_stata(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    reader: Untyped
    with foreign_reader(path, "Stata file"):
        if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-1024:]:
            raise ValueError("it was cut short")
        with pd.read_stata(io.BytesIO(content), iterator=True, convert_dates=False) as reader:
            stored = reader.read(convert_categoricals=False)
            # pandas has no public list of the columns' formats, nor of which labels belong to which column.
            formats = reader._fmtlist  # noqa: SLF001
            label_names = reader._lbllist  # noqa: SLF001
            is_unicode = reader._format_version >= 118  # noqa: SLF001
            label_sets = reader.value_labels()

    def decode(texts: list[str]) -> list[str]:
        """Files before Stata 14 state no encoding, and pandas has taken them for Latin-1."""
        if is_unicode:
            return texts
        return decoded_fields([text.encode("latin-1") for text in texts], dialect.encoding, path)

    header = wanted.respelled(decode(list(stored.columns)))
    columns = {}
    for k in wanted.used(header, path):
        name = header[k]
        column = stored.iloc[:, k]
        if column.dtype.kind == "O":
            columns[name] = _text(column, decode)
            continue
        labels = label_sets.get(label_names[k], {})
        labels = dict(zip(labels, decode(list(labels.values())), strict=True))
        columns[name] = _labelled(name, stata_timed(name, column, formats[k]), labels, wanted)
    return frame_of(header, columns, len(stored), path)


def _read_spss(content: bytes, path: Path, wanted: Wanted, dialect: Dialect) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError as error:
        raise missing_extra("spss", "an SPSS file", error) from None
    with foreign_reader(path, "SPSS file"), tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "data.sav")  # the content may have been gzipped, or have come from a pipe
        copy.write_bytes(content)
        stored, about = pyreadstat.read_sav(str(copy), encoding=dialect.encoding, disable_datetime_conversion=True)
    header = wanted.respelled(list(stored.columns))
    columns = {}
    for k in wanted.used(header, path):
        name = header[k]
        stored_name = stored.columns[k]
        if about.readstat_variable_types[stored_name] == "string":
            columns[name] = _text(stored[stored_name], list)
            continue
        column_format = about.original_variable_types[stored_name] or ""
        column = spss_timed(name, stored[stored_name].astype(float), column_format)
        columns[name] = _labelled(name, column, about.variable_value_labels.get(stored_name, {}), wanted)
    return frame_of(header, columns, len(stored), path)


def statistical_reader(content: bytes, path: Path) -> Reader | None:
    """The reader that the content calls for, or None if the file is of another kind."""
    if content.startswith(TRANSPORT_MARK):
        return read_transport
    if content[12:32] == _SAS_MARK:
        return _read_sas7bdat
    if content.startswith(b"<stata_dta>") or re.match(_OLD_STATA_MARK, content):
        return _read_stata
    if content.startswith((b"$FL2", b"$FL3")):
        return _read_spss
    if content.startswith(b"**COMPRESSED**"):
        raise DataError(f"{path} comes from PROC CPORT, which only SAS can read. Write it with the XPORT engine.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in _PROGRAMS:
        raise DataError(f"{path} is not a readable {_PROGRAMS[suffix]} file: it does not begin as one.")
    return None
