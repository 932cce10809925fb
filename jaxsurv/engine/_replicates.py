"""Refits one objective many times: replicates share the design, and differ in their weights or outcomes."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxsurv._types import PyTree
from jaxsurv.engine.tables._extents import Extent, extent_of
from jaxsurv.engine.tables._integrands import Tables
from jaxsurv.engine.tables._tabulation import through_tables
from jaxsurv.runtime._devices import Placement, in_threads
from jaxsurv.solvers._newton import Evaluation, State, maximise_each
from jaxsurv.solvers._objective import REFIT_SETTINGS

from ._chunks import Blocks, Chunk, spread_over_blocks
from ._kernel import replicate_sums_program
from ._objective import ParametricObjective
from ._packed_rows import pad, padded_positions, unpad

_BATCH_BYTES = 2**28
_PADDING = {"weight": 0.0}  # any other field repeats its last row


def _trimmed(chunk: Chunk, capacity: int) -> Blocks:
    return jax.tree.map(lambda blocks: blocks[:capacity], chunk.blocks)


class Refitter:
    """`own` is a dict of the fields of `Blocks` that differ, each with one row a replicate and one column a row."""

    def __init__(self, objective: ParametricObjective, chunks: list[Chunk], unit: float, placement: Placement) -> None:
        self.objective, self.chunks, self.unit, self.placement = objective, chunks, unit, placement
        (capacity, self.block), devices = chunks[0].blocks.weight.shape, len(placement.devices)
        self.capacity = min(capacity, 2 ** math.ceil(math.log2(max(chunk.count for chunk in chunks))))
        self._shared = [(_trimmed(chunk, self.capacity), chunk.count) for chunk in chunks]
        if placement.on_cpu or placement.holds(sum(chunk.nbytes for chunk in chunks)):
            self._shared = placement.put(self._shared)
        self.lanes = self._lanes_a_device() * devices
        self._compiled = False

    def _lanes_a_device(self) -> int:
        parametrisation, packing = self.objective.parametrisation, self.objective.packing
        if self.placement.on_cpu:
            # Enough replicates in a call to repay forming the products of columns; few enough to stay in cache.
            is_costly = len(parametrisation.slots) > 4 or parametrisation.family._direct_density
            return max((64 if self.block <= 256 else 16) // (4 if is_costly else 1), 8)
        width = sum(packing.widths)
        each = 8 * (self.block * (packing.numbers_a_row + 4 * self.capacity) + 6 * width**2)
        return 2 ** int(np.clip(np.log2(self.placement.scratch_bytes() / each), 0, 8))

    def batch_size(self, arrays: int) -> int:
        """How many replicates to hold at once, if each has this many arrays of its own."""
        rows = len(self.chunks) * self.capacity * self.block
        each = 8 * (arrays * rows + 6 * self.objective.coordinates.size**2)
        return int(np.clip(_BATCH_BYTES // each // self.lanes, 1, 1024 // self.lanes + 1)) * self.lanes

    def _sums(self, z: np.ndarray, members: np.ndarray, own: list[dict[str, PyTree]]) -> np.ndarray:
        parametrisation = self.objective.parametrisation
        positions, length = padded_positions(parametrisation, self.objective.packing)
        z, compiled = pad(z, positions, length), replicate_sums_program(parametrisation, self.placement.mesh)
        tasks = [(start, k) for start in range(0, len(members), self.lanes) for k in range(len(self.chunks))]

        def run(task: tuple[int, int]) -> np.ndarray:
            start, k = task
            lanes = np.minimum(np.arange(start, start + self.lanes), len(members) - 1)
            mine = (z[lanes], jax.tree.map(lambda values: values[members[lanes]], own[k]))
            distinct, count = lanes[-1] + 1 - start, self.chunks[k].count

            def extent() -> Extent:
                outcomes = {name: jax.tree.map(lambda x: x[:distinct, :count], x) for name, x in mine[1].items()}
                return extent_of(
                    parametrisation, mine[0][:distinct, None], [self.chunks[k].in_use()._replace(**outcomes)]
                )

            def sums(tables: Tables | None) -> np.ndarray:
                tables = tables and Tables(self.placement.put(tables.each), self.placement.put(lanes - start, axis=0))
                return jax.device_get(
                    compiled(*self.placement.put(mine, axis=0), *self.placement.put(self._shared[k]), tables)
                )

            found = through_tables(parametrisation, mine[0][:distinct], extent, self.placement, sums)
            assert found is not None
            return unpad(found, positions)

        def results() -> Iterator[np.ndarray]:
            alone = 0 if self._compiled else 1
            yield from map(run, tasks[:alone])
            yield from in_threads(run, tasks[alone:], self.placement.threads)

        total = np.zeros((len(members), len(positions) + 1, len(positions) + 1))
        with np.errstate(all="ignore"):
            for (start, _), part in zip(tasks, results(), strict=True):
                total[start : start + self.lanes] += part[: len(members) - start]
        self._compiled = True
        return total

    def refit(self, start: np.ndarray, own: dict[str, PyTree]) -> State:
        coordinates = self.objective.coordinates
        spread: Callable[[str, Chunk], PyTree] = lambda name, chunk: jax.tree.map(
            lambda values: spread_over_blocks(values[:, chunk.rows], self.capacity, self.block, _PADDING.get(name)),
            own[name],
        )
        blocks = [{name: spread(name, chunk) for name in own} for chunk in self.chunks]

        def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
            z = coordinates.internal(x)
            return coordinates.evaluation(z, self._sums(z, members, blocks), self.unit)

        return maximise_each(
            evaluate, np.tile(start, (len(jax.tree.leaves(own)[0]), 1)), coordinates.gauge, REFIT_SETTINGS
        )
