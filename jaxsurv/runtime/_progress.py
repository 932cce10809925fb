"""A one-line progress bar on stderr."""

import sys
import time
from typing import Self

_WIDTH = 24


class Progress:
    """`wanted=None` shows it on a terminal, and only once the work has proved long."""

    def __init__(self, label: str, total: int | None, wanted: bool | None) -> None:
        self.label, self.total, self.done = label, total, 0
        self._on = bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted
        self._began = time.monotonic()
        self._next = self._began + (2.0 if wanted is None else 0.0)
        self._shown = 0

    def restart(self, label: str, total: int | None) -> None:
        self.label, self.total, self.done = label, total, 0

    def advance(self, amount: int = 1) -> None:
        self.done += amount
        if self._on and time.monotonic() >= self._next:
            self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        count = f"{self.done:,}"
        if self.total:
            filled = min(_WIDTH * self.done // self.total, _WIDTH)
            count = f"[{'#' * filled}{'.' * (_WIDTH - filled)}] {count}/{self.total:,}"
        line = f"{self.label} {count}  {now - self._began:.0f} s"
        print("\r" + line.ljust(self._shown), end="", file=sys.stderr, flush=True)
        self._shown, self._next = len(line), now + 0.2

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shown:
            self._draw()
            print(file=sys.stderr)
