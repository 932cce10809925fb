"""Where blocks live and programs run: one device, or a mesh over which rows are sharded."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import chain, islice
from typing import Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jaxsurv._forks import require_jax_threads
from jaxsurv._types import PyTree
from jaxsurv.numerics._settings import double_precision

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

AXIS = "shard"
MOST_SCRATCH_BYTES = 2**30
_SMALLEST_BLOCK, _LARGEST_BLOCK = 4096, 131072  # on an accelerator
CORES = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 16)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="jaxsurv")


def _transfer_guard() -> str:
    return getattr(jax.config, "jax_transfer_guard", None) or "allow"  # JAX adds its settings at run time


def with_present_settings(function: Callable[[_Item], _Result]) -> Callable[[_Item], _Result]:
    """For another thread, which has settings of its own. It computes in float64."""
    guard, device = _transfer_guard(), jax.default_device.value
    # Stating the default would count as another setting, with programs of its own.
    guarded = nullcontext if guard == "allow" else partial(jax.transfer_guard, guard)

    def run(item: _Item) -> _Result:
        with double_precision(), guarded(), jax.default_device(device):
            return function(item)

    return run


def in_threads(function: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = CORES) -> Iterator[_Result]:
    """`map` in float64, in order, with few results in flight. XLA runs a loop over small blocks on one core only."""
    items = iter(items)
    first, run = list(islice(items, 2)), with_present_settings(function)
    # A worker that waited for the pool could wait for ever.
    if threads == 1 or len(first) < 2 or threading.current_thread().name.startswith("jaxsurv_"):
        yield from map(run, chain(first, items))
        return
    pending: deque[Future[_Result]] = deque()
    for item in chain(first, items):
        pending.append(_pool(os.getpid()).submit(run, item))
        if len(pending) > 2 * threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


@dataclass(frozen=True)
class Placement:
    devices: tuple[jax.Device, ...]

    @classmethod
    def of(cls, devices: jax.Device | Sequence[jax.Device] | None = None) -> Self:
        """By default JAX's default device if one is set, or all local accelerators, or one CPU device with threads."""
        if devices is None:
            if isinstance(chosen := jax.default_device.value, jax.Device):
                return cls((chosen,))
            local = jax.local_devices(backend=chosen)
            return cls(tuple(local[:1] if local[0].platform == "cpu" else local))
        devices = [devices] if isinstance(devices, jax.Device) else list(devices)
        if (
            not devices
            or not all(isinstance(device, jax.Device) for device in devices)
            or len(set(devices)) < len(devices)
        ):
            raise ValueError(f"devices must be distinct JAX devices, such as jax.local_devices(); got {devices}")
        if any(device.process_index != jax.process_index() for device in devices):
            raise ValueError("devices must belong to this process; use jax.local_devices()")
        return cls(tuple(devices))

    @classmethod
    def single(cls) -> Self:
        return cls(cls.of().devices[:1])

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def threads(self) -> int:
        return CORES if self.on_cpu and len(self.devices) == 1 else 1

    @property
    def shares_memory(self) -> bool:
        """Whether programs may read host arrays where they lie. Explicit transfers take as long as a small pass."""
        return self._is_default_cpu and _transfer_guard() == "allow" and not jax.default_device.value

    @cached_property
    def _is_default_cpu(self) -> bool:
        return self.on_cpu and self.devices == (jax.local_devices()[0],)

    @cached_property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (AXIS,)) if len(self.devices) > 1 else None

    def free_bytes(self) -> float:
        """On the fullest device. It is infinite where devices do not say, as a CPU does not."""
        known = [stats for device in self.devices if (stats := device.memory_stats()) and "bytes_limit" in stats]
        return min((stats["bytes_limit"] - stats.get("bytes_in_use", 0) for stats in known), default=math.inf)

    def holds(self, size: int) -> bool:
        """Whether so many bytes can stay on each device, and leave room to work."""
        return size <= self.free_bytes() / 2

    def scratch_bytes(self) -> float:
        """What one call may use on each device."""
        return min(max(self.free_bytes() / 4, 2**20), MOST_SCRATCH_BYTES)

    def chunk_shape(self, rows: int, numbers_a_row: int) -> tuple[int, int]:
        """Blocks in a chunk, and rows in a block, where the work on a row holds so many numbers at once.

        A block should fit a CPU's cache, or fill an accelerator. There, padding at most doubles the data.
        """
        if self.on_cpu:
            capacity, block = (16, 256) if rows <= 4096 else (64, 1024)
            return capacity, block * len(self.devices)
        each = 2 ** math.ceil(math.log2(max(rows / len(self.devices), _SMALLEST_BLOCK)))
        block = min(each, _LARGEST_BLOCK, 2 ** max(int(math.log2(self.scratch_bytes() / 8 / numbers_a_row)), 6))
        return min(each // block, 8), block * len(self.devices)

    def put(self, tree: PyTree, axis: int | None = None) -> PyTree:
        """On the devices: split along `axis`, or whole on each."""
        if self.shares_memory:
            return tree
        if (mesh := self.mesh) is None:
            return jax.device_put(tree, self.devices[0])
        require_jax_threads()  # even the smallest program needs them to run on several devices
        return jax.device_put(tree, jax.tree.map(lambda x: NamedSharding(mesh, split(x, axis)), tree))

    def get(self, array: jax.Array) -> np.ndarray:
        return np.asarray(array) if self.shares_memory else jax.device_get(array)


def split(x: ArrayLike, axis: int | None) -> PartitionSpec:
    return PartitionSpec() if axis is None else PartitionSpec(*[None] * (axis % np.ndim(x)), AXIS)
