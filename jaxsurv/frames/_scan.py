"""Parquet files, read a batch at a time."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped

from ._table import Table, missing_column

BATCH_ROWS = 2**18
_SUFFIXES = (".parquet", ".parq", ".pq")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKERS = {
    "_delta_log": "a Delta",
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json": "an Iceberg",
    "_spark_metadata": "a Spark streaming",
    "snapshot/snapshot-*": "a Paimon",
}


def pyarrow() -> Untyped:
    try:
        import pyarrow.dataset
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Reading Parquet needs pyarrow: install jaxsurv with its extra, [parquet].") from None
    return pyarrow


class File(NamedTuple):
    path: Path
    kinds: dict[str, str]  # of each column
    partition: dict[str, str]  # from folders named key=value
    group_sizes: list[int]
    fingerprint: str


def _kind(dtype: Untyped) -> str:
    types = pyarrow().types
    if types.is_dictionary(dtype):
        return _kind(dtype.value_type)
    if types.is_integer(dtype) or types.is_floating(dtype) or types.is_decimal(dtype) or types.is_boolean(dtype):
        return "numbers"
    return "text" if "string" in str(dtype) else str(dtype).partition("[")[0]


def _require_loose_files(folder: Path) -> None:
    """A table's folder also holds files that were replaced or deleted, which only its log can tell."""
    formats = [name for marker, name in _TABLE_MARKERS.items() if any(folder.glob(marker))]
    if formats:
        raise DataError(
            f"{folder} is {formats[0]} table, whose files do not all belong to it. Export it to plain Parquet, or read "
            "it into a frame with its own library."
        )


def _files_under(root: Path) -> list[Path]:
    """Those that Arrow finds, less any that are plainly not Parquet."""
    pa = pyarrow()
    try:
        listing = pa.dataset.dataset(str(root), schema=pa.schema([]), format="parquet").files
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot list the files under {root}: {error}") from None
    paths = sorted(root / os.path.relpath(path, root) for path in listing)
    for folder in {root.resolve(), *root.resolve().parents, *(folder for path in paths for folder in path.parents)}:
        _require_loose_files(folder)
    found: dict[Path, Path] = {}
    for path in paths:
        with path.open("rb") as file:
            is_parquet = path.suffix.lower() in _SUFFIXES or file.read(4) == b"PAR1"
        if is_parquet and (first := found.setdefault(path.resolve(), path)) != path:
            raise DataError(f"{path} and {first} are one file, which would be counted twice. Remove the link.")
    return list(found.values())


def _inspect(path: Path, root: Path) -> File:
    pa = pyarrow()
    try:
        with pa.parquet.ParquetFile(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"{path} is not a readable Parquet file: {error}") from None
    with path.open("rb") as raw:
        raw.seek(max(path.stat().st_size - 2**16, 0))
        fingerprint = hashlib.sha256(str(path.relative_to(root)).encode() + raw.read()).hexdigest()
    pairs = (part.split("=", 1) for part in path.relative_to(root).parts[:-1] if "=" in part)
    partition = {unquote(key): unquote(value) for key, value in pairs}
    kinds = dict.fromkeys(partition, "keys") | {field.name: _kind(field.type) for field in schema}
    sizes = [metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]
    return File(
        path, kinds, {key: value for key, value in partition.items() if key not in schema.names}, sizes, fingerprint
    )


def _typed_keys(texts: set[str]) -> dict[str, object]:
    """The value of each key of a partition: numbers if all are, and otherwise text."""
    texts = texts - {_NO_KEY}
    for pattern, kind in ((r"[+-]?\d{1,18}", int), (r"[+-]?(\d{1,15}(\.\d*)?|\.\d+)([eE][+-]\d+)?", float)):
        if all(re.fullmatch(pattern, text) for text in texts):
            return {text: kind(text) for text in texts}
    return {text: text for text in texts}


def _renamed(table: Untyped, names: dict[str, str]) -> Untyped:
    """With the description that tells which columns were categories in pandas."""
    described = table.schema.pandas_metadata or {"columns": []}
    for column in described["columns"]:
        column["field_name"] = names.get(column["field_name"], column["field_name"])
    metadata = (table.schema.metadata or {}) | {b"pandas": json.dumps(described)}
    return table.rename_columns([names[name] for name in table.column_names]).replace_schema_metadata(metadata)


def _state_of(path: Path) -> tuple[int, int]:
    return path.stat().st_size, path.stat().st_mtime_ns


class ParquetFiles:
    """The files behind a `Scan`, and the reading of them."""

    def __init__(self, files: list[File]) -> None:
        self.files, self._states = files, [_state_of(file.path) for file in files]
        self.columns = [
            name
            for name in dict.fromkeys(n for file in files for n in file.kinds)
            if not name.startswith("__index_level_")
        ]
        self.n_rows = sum(sum(file.group_sizes) for file in files)
        self.own_names: dict[str, str] = {}  # of columns that are asked for by another
        self._keys = {
            name: _typed_keys({file.partition[name] for file in files if name in file.partition})
            for name in {name for file in files for name in file.partition}
        }

    def _with_partition(self, table: Untyped, file: File, columns: Sequence[str]) -> Untyped:
        pa = pyarrow()
        for name in set(columns) & set(file.partition):
            levels, own = (
                pa.array(list(set(self._keys[name].values())) or [""]),
                self._keys[name].get(file.partition[name]),
            )
            table = table.append_column(name, pa.repeat(pa.scalar(own, levels.type), len(table)).dictionary_encode())
        return table

    def _check_schemas(self, columns: Sequence[str]) -> None:
        for name in columns:
            first = next((file for file in self.files if file.kinds.get(name, "null") != "null"), None)
            if first is None and name not in self.columns:
                raise missing_column(name, self.columns)
            for file in self.files:
                if first and (kind := file.kinds.get(name, "nothing")) not in (first.kinds[name], "null"):
                    raise DataError(
                        f"The files' schemas differ: {name!r} holds {kind} in {file.path}, "
                        f"but {first.kinds[name]} in {first.path}."
                    )

    def row_groups(self, rank: int, count: int) -> Iterator[tuple[int, int, int]]:
        """This share's files and row groups, with the first row of each. Shares are contiguous and about equal."""
        before = 0
        for k, file in enumerate(self.files):
            for group, (size, first) in enumerate(
                zip(file.group_sizes, np.cumsum([0, *file.group_sizes]), strict=False)
            ):
                if size and (before + size // 2) * count // self.n_rows == rank:
                    yield k, group, int(first)
                before += size

    def tables(self, columns: Sequence[str], rank: int = 0, count: int = 1) -> Iterator[tuple[Path, Table]]:
        """These columns of share `rank` of `count`, a batch at a time, each with the path of its file."""
        pa = pyarrow()
        asked = {self.own_names.get(name, name): name for name in columns}
        self._check_schemas(columns := list(asked))
        groups: dict[int, list[tuple[int, int]]] = {}
        for k, group, first in self.row_groups(rank, count):
            groups.setdefault(k, []).append((group, first))
        for k, own in groups.items():
            file, first = self.files[k], own[0][1]
            try:
                if _state_of(file.path) != self._states[k]:
                    raise OSError("it has changed since js.scan was called")
                with pa.parquet.ParquetFile(
                    file.path, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
                ) as reader:
                    stored = [name for name in columns if name not in file.partition]
                    for batch in reader.iter_batches(BATCH_ROWS, [group for group, _ in own], stored):
                        table = self._with_partition(pa.Table.from_batches([batch]), file, columns)
                        if self.own_names:
                            table = _renamed(table, asked)
                        yield file.path, Table(table, first)
                        first += len(table)
            except (pa.ArrowException, OSError) as error:
                raise DataError(f"{file.path} is not a readable Parquet file: {error}") from None


class Scan:
    """Parquet data that are streamed, not loaded. Make one with `js.scan`.

    Args:
        files: The files that `js.scan` found, with what it read from their footers.

    Attributes:
        columns: The names of the columns, including those that come from folders named key=value.
        n_rows: The number of rows in all the files.
    """

    def __init__(self, files: list[File]) -> None:
        self._parquet = ParquetFiles(files)
        self.columns: list[str] = self._parquet.columns
        self.n_rows: int = self._parquet.n_rows

    def __repr__(self) -> str:
        return f"Scan({len(self._parquet.files):,} files, {self.n_rows:,} rows, {len(self.columns):,} columns)"


def files_of(scan: Scan) -> ParquetFiles:
    """The package's way into a scan. It is a function because a method would be public."""
    return scan._parquet  # noqa: SLF001


def scan(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> Scan:
    """Open Parquet data to give `js.fit` or `js.compare` in place of a frame, without loading their rows.

    Only the columns that the model uses are read, once for each pass, so the files must not change after this call.
    After `jax.distributed.initialize`, a fit to a scan is joint: every process must make the same call.

    Args:
        path: A Parquet file, a folder of them, or a list of either. A folder is searched to any depth, except for
            names that begin with a dot or an underscore, and links are followed. Folders named key=value give
            categorical columns, whose levels are numbers if they all look like numbers.

    Returns:
        A `Scan` of all the files.

    Raises:
        FileNotFoundError: A path does not exist.
        DataError: There are no Parquet files, one of them cannot be read, or they belong to a table format such as
            Delta.
        ImportError: pyarrow, which comes with the extra `[parquet]`, is not installed.
    """
    files = []
    for root in map(Path, [path] if isinstance(path, str | os.PathLike) else path):
        if not root.exists():
            raise FileNotFoundError(f"There is no file or folder {root}")
        found = _files_under(root) if root.is_dir() else [root]
        files += [_inspect(file, root if root.is_dir() else root.parent) for file in found]
    if not files:
        raise DataError(f"There are no Parquet files in {path}.")
    return Scan(files)
