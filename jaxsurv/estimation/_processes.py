"""Exchanges small values among the processes of `jax.distributed`, so that one's failure is everyone's."""

import pickle
from typing import Self, TypeVar

import jax
import numpy as np

from jaxsurv._errors import DataError

T = TypeVar("T")


def _all_gather(payload: bytes) -> list[bytes]:
    from jax.experimental.multihost_utils import process_allgather

    try:
        lengths = process_allgather(np.int64(len(payload)))
        # Few distinct sizes, so few programs.
        padded = payload.ljust(1 << int(lengths.max() - 1).bit_length(), b"\0")
        parts = process_allgather(np.frombuffer(padded, np.uint8))
    except (RuntimeError, ValueError) as error:
        raise RuntimeError(f"Lost contact with another process of the fit: {error}") from error
    return [part[:length].tobytes() for part, length in zip(parts, lengths, strict=True)]


class Team:
    """Every process must make the same calls. One that raises tells the others at their next `gather`."""

    def __init__(self, together: bool = True) -> None:
        self.rank: int = jax.process_index() if together else 0
        self.count: int = jax.process_count() if together else 1
        self._broken = False

    def gather(self, value: T, error: BaseException | None = None) -> list[T]:
        if self.count == 1:
            return [value]
        report = None if error is None else (isinstance(error, DataError), str(error) or type(error).__name__)
        self._broken = True
        found = [pickle.loads(part) for part in _all_gather(pickle.dumps((value, report)))]
        for rank, (_, failure) in enumerate(found):
            if failure and error is None:
                raise (DataError if failure[0] else RuntimeError)(f"On process {rank}: {failure[1]}")
        self._broken = False
        return [value for value, _ in found]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if not self._broken:
            self.gather(None, error)
