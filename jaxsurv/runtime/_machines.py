"""Exchanges small values among the processes of `jax.distributed`, so that one's failure is everyone's."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsurv._errors import DataError
from jaxsurv._forks import require_jax_threads

from ._messages import from_message, to_message

T = TypeVar("T")


@cache
def _gatherer() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """Over one device of each process. JAX's own `process_allgather` needs all to have equally many."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([first[rank] for rank in sorted(first)]), ("process",))
    return NamedSharding(mesh, PartitionSpec("process")), jax.jit(
        lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec())
    )


def _from_each(values: np.ndarray) -> np.ndarray:
    sharding, replicate = _gatherer()
    own = [jax.device_put(values[None], device) for device in sharding.addressable_devices]
    whole = jax.make_array_from_single_device_arrays((jax.process_count(), *values.shape), sharding, own)
    return jax.device_get(replicate(whole).addressable_data(0))


def _all_gather(payload: bytes) -> list[bytes]:
    require_jax_threads()
    try:
        lengths = _from_each(np.array(len(payload), np.int64))
        # Few distinct sizes, so few programs.
        padded = payload.ljust(1 << int(lengths.max() - 1).bit_length(), b"\0")
        parts = _from_each(np.frombuffer(padded, np.uint8))
    except (RuntimeError, ValueError) as error:
        raise RuntimeError(f"Lost contact with another process of the fit: {error}") from error
    return [part[:length].tobytes() for part, length in zip(parts, lengths, strict=True)]


class Team:
    """Every process must make the same calls. One that raises tells the others at their next `gather`."""

    def __init__(self, together: bool = True, records: Sequence[type] = ()) -> None:
        """`records` are the named tuples that the processes may send each other."""
        self._records = records
        self.rank: int = jax.process_index() if together else 0
        self.count: int = jax.process_count() if together else 1
        self._broken = False

    def gather(self, value: T, error: BaseException | None = None) -> list[T]:
        if self.count == 1:
            return [value]
        report = None if error is None else (isinstance(error, DataError), str(error) or type(error).__name__)
        self._broken = True
        found = [from_message(part, self._records) for part in _all_gather(to_message((value, report), self._records))]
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
