"""Sums over all the rows of a fit, wherever their chunks are kept."""

from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from jaxsurv._types import EitherArray

from ._chunks import Blocks, Chunk, Packing, pack
from ._devices import Placement, in_threads
from ._kernel import scores_program, sums_program
from ._parametrisation import Parametrisation
from ._rows import Rows, Source

# A chunk's blocks, and the count of those in use, where programs can read them.
PlacedChunk = tuple[Blocks, EitherArray]


def padded_positions(parametrisation: Parametrisation, packing: Packing) -> tuple[np.ndarray, int]:
    """Where each entry of z sits in the padded vector that programs take, and that vector's length."""
    first = len(parametrisation.slots)
    positions = [np.arange(first)]
    for basis, width in list(zip(packing.bases, packing.widths, strict=True))[: len(parametrisation.targets)]:
        positions.append(first + np.arange(len(basis.centre)))
        first += width
    return np.concatenate(positions), first


def pad(z: np.ndarray, positions: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((*z.shape[:-1], length))
    padded[..., positions] = z
    return padded


def unpad(sums: np.ndarray, positions: np.ndarray) -> np.ndarray:
    kept = np.concatenate([[0], positions + 1])
    if kept[-1] == len(kept) - 1:
        return sums[..., : len(kept), : len(kept)]
    return sums[..., kept[:, None], kept]


class PackedRows:
    """Chunks in memory go to the devices once. Others are read, packed and sent on every pass."""

    def __init__(self, packing: Packing, placement: Placement, unit: float, chunks: list[Chunk] | Source) -> None:
        self.packing, self.placement, self.unit, self.chunks = packing, placement, unit, chunks
        self._placed = [self._place(chunk) for chunk in chunks] if isinstance(chunks, list) else []
        self._compiled: set[Callable[..., jax.Array]] = set()
        self.on_pass: Callable[[], None] = lambda: None

    @classmethod
    def of_rows(cls, rows: Rows, packing: Packing, placement: Placement) -> "PackedRows":
        return cls(
            packing, placement, 1.0 if rows.weight is None else rows.weight.mean(), pack(rows, packing, placement)
        )

    def _place(self, chunk: Chunk) -> PlacedChunk:
        return self.placement.put(chunk.blocks, axis=-1), self.placement.put(chunk.count)

    def _run(
        self, program: Callable[..., jax.Array], z: np.ndarray, placed: Iterable[PlacedChunk]
    ) -> Iterator[np.ndarray]:
        if placed is self._placed and len(self._placed) == 1:
            yield self.placement.get(program(self.placement.put(z), *self._placed[0]))
            return
        on_device, placed = self.placement.put(z), iter(placed)

        def launch(chunk: PlacedChunk) -> jax.Array:
            return program(on_device, *chunk)

        if program not in self._compiled and (first := next(placed, None)):
            # Alone, or every thread would compile it.
            yield self.placement.get(launch(first))
            self._compiled.add(program)
        if self.placement.threads == 1 and self._placed:
            yield from jax.device_get([launch(chunk) for chunk in placed])
        else:
            yield from in_threads(lambda chunk: self.placement.get(launch(chunk)), placed, self.placement.threads)

    def _streamed(self, source: Source) -> Iterator[PlacedChunk]:
        for rows in source.batches():
            yield from map(self._place, pack(rows, self.packing, self.placement))

    def sums(self, parametrisation: Parametrisation, z: np.ndarray, single: bool = False) -> np.ndarray:
        """The bordered Hessian [[value, scoreᵀ], [score, Hessian]] at z."""
        positions, length = padded_positions(parametrisation, self.packing)
        program, z = sums_program(parametrisation, single, self.placement.mesh), pad(z, positions, length)
        total = np.zeros((length + 1,) * 2)
        with np.errstate(all="ignore"):
            for part in self._run(
                program, z, self._placed if isinstance(self.chunks, list) else self._streamed(self.chunks)
            ):
                total += part
            total = unpad(total, positions)
            if not isinstance(self.chunks, list):
                total = np.sum(self.chunks.gather(total), axis=0)
        self.on_pass()
        return total

    def scores(
        self, parametrisation: Parametrisation, z: np.ndarray
    ) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """For each chunk in memory: which rows it holds, and their unweighted scores in z, as (entries, rows)."""
        assert isinstance(self.chunks, list)
        z = pad(z, *padded_positions(parametrisation, self.packing))

        def by_row(blocks: np.ndarray, chunk: Chunk) -> np.ndarray:
            return np.concatenate(list(blocks[: chunk.count]), axis=-1)[:, : chunk.size]

        for chunk, blocks in zip(self.chunks, self._run(scores_program(parametrisation), z, self._placed), strict=True):
            slots = by_row(blocks, chunk)
            designs = zip(parametrisation.targets, chunk.blocks.designs, self.packing.bases, strict=True)
            yield (
                chunk.rows,
                np.vstack([slots, *(slots[s] * by_row(x[:, : len(b.centre)], chunk) for s, x, b in designs)]),
            )
