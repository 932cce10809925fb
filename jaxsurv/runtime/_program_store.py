"""Keeps compiled programs on disk. Whatever goes wrong here costs only time.

An entry is machine code, so it is read only from a file and a folder that nobody else can have written.
"""

import contextlib
import hashlib
import os
import platform
import stat
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jaxsurv import _IMPORTED_AT

MOST_BYTES = 256 * 2**20
_SUFFIX, _UNFINISHED = ".program", ".unfinished"
_DIGEST_BYTES = hashlib.sha256().digest_size


def _folder() -> Path:
    chosen = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA", "")
    if os.path.isabs(chosen):
        return Path(chosen) / "jaxsurv"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxsurv"


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return True  # it has no such modes, and keeps each user's cache folder private
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class _Source(NamedTuple):
    """The package's files as they were when they were read."""

    digest: str
    stamps: dict[str, tuple[int, ...]]  # by path


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    """It changes whenever the file is written or replaced, even with the text that it had before."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def _source() -> _Source | None:
    """None if a file had already changed since the import."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    stamps = {}
    for path in sorted(root.rglob("*.py")):
        digest.update(f"{path.relative_to(root)}\0".encode() + path.read_bytes())
        status = path.stat()
        last_change = max(status.st_ctime, status.st_mtime)  # on Windows the first is the time of creation
        if last_change >= _IMPORTED_AT:
            return None
        stamps[str(path)] = _stamp(status)
    return _Source(digest.hexdigest(), stamps) if stamps else None


def _source_digest() -> str | None:
    """None if the code in memory may not be the code on disk.

    After an edit, a reload or a late import can bring in the new text at any time. So the files are looked at again for
    each program that is loaded or saved.
    """
    try:
        source = _source()
        if source is None:
            return None
        is_unchanged = all(_stamp(os.stat(path)) == stamp for path, stamp in source.stamps.items())
    except OSError:
        return None
    return source.digest if is_unchanged else None


@cache
def _processor() -> str:
    """Its model and features, or else the name of the machine."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        first = iter(lambda: lines.readline().strip(), "")
        found = [line for line in first if line.lower().startswith(("model", "flags", "features", "cpu part", "isa"))]
        if found:
            return repr(found)
    return repr((platform.node(), platform.processor()))


def is_on() -> bool:
    return os.environ.get("JAXSURV_CACHE", "").strip().lower() not in ("0", "off", "false", "no")


def _name(description: str) -> str | None:
    """Of the entry's file. There is none once the source has changed."""
    source_digest = _source_digest()
    if source_digest is None:
        return None
    setting = source_digest, sys.version, platform.machine(), _processor()
    return hashlib.sha256(f"{setting}{description}".encode()).hexdigest() + _SUFFIX


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def load(description: str) -> bytes | None:
    """What was saved under this description by the same source on the same kind of processor, if it is whole."""
    name = _name(description)
    if name is None:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        path = _folder() / name
        if not (_is_private(path.parent.stat()) and stat.S_ISREG(path.lstat().st_mode)):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_DIGEST_BYTES), file.read()
        if checksum == _checksum(path.name, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def _make_room(folder: Path, needed: int) -> None:
    """Remove the entries that were used longest ago, and any that a process left unfinished."""
    entries = []
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # another process may be doing the same
            status = path.lstat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif path.suffix == _UNFINISHED and status.st_mtime < time.time() - 3600:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        if (needed := needed + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def save(description: str, content: bytes) -> None:
    name = _name(description)
    if name is None:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        size = _DIGEST_BYTES + len(content)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if size > MOST_BYTES or not _is_private(folder.stat()):
            return
        _make_room(folder, size)
        handle, unfinished = tempfile.mkstemp(_UNFINISHED, dir=folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(unfinished, folder / name)
        finally:
            Path(unfinished).unlink(missing_ok=True)
