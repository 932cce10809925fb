"""The exceptions and warnings that every layer shares."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum, auto
from types import FrameType

import numpy as np

_SHOWN = 5


class DataError(ValueError):
    """The data cannot be analysed as given. The message names the column, the rows and the fix."""


class DataWarning(UserWarning):
    """The analysis went ahead, but left something out, such as rows with missing values."""


class ConvergenceWarning(UserWarning):
    """An estimate is not at a proper maximum of the likelihood. The message names the parameter."""


class Topic(Enum):
    """What a warning is about, if a caller inside the package may deal with that itself."""

    DROPPED_ROWS = auto()
    INCOMPLETE_NEW_ROWS = auto()
    BEYOND_FOLLOW_UP = auto()
    INFINITE_PREDICTION = auto()
    CURVE_ENDS_EARLY = auto()
    NO_MAXIMUM = auto()


_handled: ContextVar[frozenset[Topic]] = ContextVar("handled", default=frozenset())


@contextmanager
def handling(*topics: Topic) -> Iterator[None]:
    """Within it, this thread gives no warning on these topics. The user's own filters are left alone."""
    token = _handled.set(_handled.get() | set(topics))
    try:
        yield
    finally:
        _handled.reset(token)


def warn(message: str, category: type[Warning], topic: Topic | None = None) -> None:
    """Warn at the line of the user's code that called into the package."""
    if topic in _handled.get():
        return
    package, level = os.path.dirname(__file__), 1
    frame: FrameType | None = sys._getframe()  # noqa: SLF001 (documented, despite its name)
    while frame and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").partition(".")[0] in ("contextlib", "jax")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], shown: int = _SHOWN) -> str:
    """The first few items, quoted where they are text, and a count of the rest."""
    values = [item.item() if isinstance(item, np.generic) else item for item in items]
    text = ", ".join(repr(value) for value in values[:shown])
    return text if len(values) <= shown else f"{text} and {len(values) - shown:,} more"


def rows_text(positions: np.ndarray | Sequence[int]) -> str:
    """'rows 3, 8 and 12 more', for row positions counted from 0."""
    positions = np.asarray(positions)
    text = ", ".join(str(position) for position in positions[:_SHOWN])
    rest = f" and {len(positions) - _SHOWN:,} more" if len(positions) > _SHOWN else ""
    return f"row{'s' if len(positions) > 1 else ''} {text}{rest}"
