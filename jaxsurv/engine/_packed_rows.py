"""The parametric likelihood: sums over all the rows of a fit, wherever their chunks are kept."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Self

import jax
import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.engine.tables._extents import extent_of
from jaxsurv.engine.tables._integrands import Tables, integrands
from jaxsurv.engine.tables._tabulation import through_tables
from jaxsurv.runtime._devices import Placement, in_threads

from ._chunks import Blocks, Chunk, Packing, pack
from ._kernel import scores_program, sums_program
from ._parametrisation import Parametrisation
from ._rows import Rows, Source, merged

_FEW_ROWS = 32768  # for a call of their own
# A chunk's blocks, and the count of those in use, where programs can read them.
PlacedChunk = tuple[Blocks, EitherArray]
Batch = tuple[list[Chunk], list[PlacedChunk]]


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
    """Chunks in memory go to the devices once, if there is room. Others are sent on every pass, one at a time."""

    least_log_variance = -np.inf

    def __init__(
        self,
        parametrisation: Parametrisation,
        packing: Packing,
        unit: float,
        chunks: list[Chunk] | Source,
        placement: Placement | None = None,
    ) -> None:
        """By default the rows go to one device."""
        self.parametrisation = parametrisation
        placement = placement or Placement.single()
        self.packing, self.placement, self.unit, self.chunks = packing, placement, unit, chunks
        own = chunks if isinstance(chunks, list) else []
        self._resident = placement.on_cpu or placement.holds(
            sum(chunk.nbytes for chunk in own) // len(placement.devices)
        )
        self.placed = [self._kept(chunk) for chunk in own]
        self._compiled: set[tuple[Callable[..., jax.Array], bool]] = set()
        self.on_pass: Callable[[], None] = lambda: None

    def of_rows(self, rows: Rows) -> "PackedRows":
        """The same model's likelihood of other rows."""
        unit = 1.0 if rows.weight is None else rows.weight.mean()
        chunks = pack(rows, self.packing, self.placement)
        return PackedRows(self.parametrisation, self.packing, unit, chunks, self.placement)

    def under(self, parametrisation: Parametrisation) -> "PackedRows":
        """Another model's likelihood of the same rows."""
        changed = copy.copy(self)
        changed.parametrisation = parametrisation
        return changed

    def opener(self) -> Callable[[], "PackedRows"]:
        """Gives these rows again. It holds nothing on a device, so it can be kept and pickled."""
        return partial(PackedRows, self.parametrisation, self.packing, self.unit, self.chunks)

    def _place(self, blocks: Blocks, count: EitherArray) -> PlacedChunk:
        return self.placement.put(blocks, axis=-1), self.placement.put(count)

    def _kept(self, chunk: Chunk) -> PlacedChunk:
        return self._place(chunk.blocks, chunk.count) if self._resident else (chunk.blocks, chunk.count)

    def _run(
        self, program: Callable[..., jax.Array], z: np.ndarray, placed: list[PlacedChunk], tables: Tables | None
    ) -> Iterator[np.ndarray]:
        z, tables = self.placement.put((z, tables))

        def launch(chunk: PlacedChunk) -> jax.Array:
            return program(z, *(chunk if self._resident else self._place(*chunk)), tables)

        if len(placed) == 1 or (program, tables is None) not in self._compiled:
            # Alone, or every thread would compile it.
            yield self.placement.get(launch(placed[0]))
            self._compiled.add((program, tables is None))
            placed = placed[1:]
        if self.placement.threads == 1 and self._resident:
            yield from jax.device_get([launch(chunk) for chunk in placed])
        elif placed:
            yield from in_threads(lambda chunk: self.placement.get(launch(chunk)), placed, self.placement.threads)

    def _streamed(
        self, source: Source, program: Callable[..., jax.Array], work: Callable[[Batch], np.ndarray]
    ) -> Iterator[np.ndarray]:
        """A chunk to a thread, so that the next rows are read meanwhile."""
        chunks = (
            chunk for rows in merged(source.batches(), _FEW_ROWS) for chunk in pack(rows, self.packing, self.placement)
        )
        batches = (([chunk], [self._kept(chunk)]) for chunk in chunks)
        if not any(known is program for known, _ in self._compiled):
            yield from map(work, islice(batches, 1))
        yield from in_threads(work, batches, self.placement.threads)

    def sums(self, z: np.ndarray, single: bool = False, rough: bool = False) -> np.ndarray:
        """If `rough`, hard integrals give NaN."""
        parametrisation = self.parametrisation
        positions, length = padded_positions(parametrisation, self.packing)
        program = sums_program(parametrisation, single and not integrands(parametrisation), self.placement.mesh)
        z, total = pad(z, positions, length), np.zeros((length + 1,) * 2)

        def of_batch(batch: Batch) -> np.ndarray:
            extent = lambda: extent_of(parametrisation, z, (chunk.in_use() for chunk in batch[0]))
            run = lambda tables: np.asarray(sum(self._run(program, z, batch[1], tables)))
            found = through_tables(parametrisation, z, extent, self.placement, run, rough)
            return np.full((length + 1,) * 2, np.nan) if found is None else found

        with np.errstate(all="ignore"):
            if isinstance(self.chunks, list):
                total += of_batch((self.chunks, self.placed))
            else:
                total = sum(self._streamed(self.chunks, program, of_batch), total)
            total = unpad(total, positions)
            if not isinstance(self.chunks, list):
                total = np.sum(self.chunks.gather(total), axis=0)
        self.on_pass()
        return total

    def value(self, z: np.ndarray) -> float:
        return float(self.sums(z)[0, 0])

    def by_row(self, program: Callable[..., jax.Array], z: np.ndarray) -> Iterator[np.ndarray]:
        """For each chunk in memory, what a program gives for its rows, which are on the last axis."""
        assert isinstance(self.chunks, list)
        parametrisation = self.parametrisation
        z = pad(z, *padded_positions(parametrisation, self.packing))

        def of_chunk(pair: tuple[Chunk, PlacedChunk]) -> np.ndarray:
            extent = partial(extent_of, parametrisation, z, [pair[0].in_use()])
            run = lambda tables: next(self._run(program, z, [pair[1]], tables))
            return pair[0].joined(through_tables(parametrisation, z, extent, self.placement, run))

        pairs = zip(self.chunks, self.placed, strict=True)
        yield from map(of_chunk, islice(pairs, 1))
        yield from in_threads(of_chunk, pairs, self.placement.threads)

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """For each chunk in memory: which rows it holds, and their unweighted scores in z, as (entries, rows)."""
        assert isinstance(self.chunks, list)
        found = self.by_row(scores_program(self.parametrisation), z)
        for chunk, slots in zip(self.chunks, found, strict=True):
            designs = zip(self.parametrisation.targets, chunk.blocks.designs, self.packing.bases, strict=True)
            yield (
                chunk.rows,
                np.vstack([slots, *(slots[s] * chunk.joined(x[:, : len(b.centre)]) for s, x, b in designs)]),
            )

    @property
    def order(self) -> np.ndarray:
        """Of the rows in the chunks."""
        assert isinstance(self.chunks, list)
        return np.concatenate([np.r_[chunk.rows] for chunk in self.chunks])

    def joined(self, part: Callable[[Blocks], EitherArray]) -> np.ndarray:
        """One part of the blocks, with the rows of every chunk on its last axis."""
        assert isinstance(self.chunks, list)
        return np.concatenate([chunk.joined(part(chunk.blocks)) for chunk in self.chunks], axis=-1)

    def reweighted(self, weights: np.ndarray) -> Self:
        """A row that says nothing keeps its weight of 0."""
        return self.with_fields(weight=weights[self.order] * (self.joined(lambda blocks: blocks.weight) > 0))

    def with_fields(self, **fields: np.ndarray) -> Self:
        """The same rows, with these fields of their blocks. The last axis of each runs over the rows of every chunk."""
        assert isinstance(self.chunks, list)
        changed, ends = copy.copy(self), np.cumsum([chunk.size for chunk in self.chunks])
        changed.chunks, changed.placed = [], []
        for chunk, (placed, count), end in zip(self.chunks, self.placed, ends, strict=True):
            own: dict[str, EitherArray] = {
                name: chunk.spread(values[..., end - chunk.size : end]) for name, values in fields.items()
            }
            changed.chunks.append(chunk._replace(blocks=chunk.blocks._replace(**own)))
            changed.placed.append((placed._replace(**(self.placement.put(own, -1) if self._resident else own)), count))
        return changed
