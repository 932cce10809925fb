"""Reads the data files of Stata and SAS."""

import io
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from jaxsurv._errors import DataError, DataWarning, warn
from jaxsurv._types import Untyped

from ._wanted import Wanted

_SAS_MARK = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
_TRANSPORT_ZERO = 16.0**-65  # as pandas reads the 0 of a transport file


def _labelled(column: pd.Series, labels: dict[float, str], name: str) -> pd.Series:
    present = column.dropna().drop_duplicates()
    if not present.isin(labels).all():
        if present.isin(labels).any():
            warn(f"Only some values of {name!r} have labels, so it is read as numbers. Are those codes?", DataWarning)
        return column
    return pd.Series(
        pd.Categorical(column.map(labels), list(dict.fromkeys(labels[value] for value in sorted(present))))
    )


def _stata(content: bytes, wanted: Wanted, _: str | None) -> pd.DataFrame:
    reader: Untyped
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        # pandas has no public list of which labels belong to which column.
        labels, owners = reader.value_labels(), reader._lbllist  # noqa: SLF001
    frame.columns = wanted.respelled(list(frame.columns))
    for name, owner in zip(frame.columns, owners, strict=True):
        is_coded = (wanted.is_flag(name) or wanted.is_number(name)) and not wanted.is_text(name)
        if owner in labels and (wanted.everything or wanted.is_named(name)) and not is_coded:
            frame[name] = _labelled(frame[name], labels[owner], name)
    return frame


def _sas(content: bytes, wanted: Wanted, encoding: str | None) -> pd.DataFrame:
    if content.startswith(b"HEADER RECORD"):
        frame = pd.read_sas(io.BytesIO(content), format="xport", encoding=encoding or "cp1252").replace(
            _TRANSPORT_ZERO, 0.0
        )
    else:
        frame = pd.read_sas(io.BytesIO(content), format="sas7bdat", encoding=encoding or "infer")
    return frame.set_axis(wanted.respelled([str(name) for name in frame.columns]), axis=1)


def _reader(content: bytes, path: Path) -> Callable[[bytes, Wanted, str | None], pd.DataFrame] | None:
    suffixes = {suffix.lower() for suffix in path.suffixes}
    if content.startswith(b"<stata_dta>") or ".dta" in suffixes:
        return _stata
    is_sas = content.startswith(b"HEADER RECORD*******") or content[12:32] == _SAS_MARK
    return _sas if is_sas or suffixes & {".sas7bdat", ".xpt"} else None


def read_statistical_file(content: bytes, path: Path, wanted: Wanted, encoding: str | None) -> pd.DataFrame | None:
    """None if the file is of another kind. Both programs write missing text as blanks."""
    if (reader := _reader(content, path)) is None:
        return None
    try:
        frame = reader(content, wanted, encoding)
    except Exception as error:  # the readers fail in many ways
        raise DataError(f"{path} is not a readable {'Stata' if reader is _stata else 'SAS'} file: {error}") from None
    for name in frame.columns[[dtype.kind == "O" and dtype != "category" for dtype in frame.dtypes]]:
        frame[name] = frame[name].map(lambda cell: (cell.strip() or None) if isinstance(cell, str) else cell)
    return frame
