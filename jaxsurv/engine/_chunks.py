"""Packs rows into chunks of fixed shape, so that programs are compiled once and blocks stay in cache."""

import math
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt

from jaxsurv._types import EitherArray
from jaxsurv.distributions._edges import almost_zero
from jaxsurv.likelihood._surv import Surv
from jaxsurv.runtime._devices import Placement, in_threads
from jaxsurv.solvers._coordinates import Basis

from ._basis import stacked
from ._parametrisation import Parametrisation
from ._rows import Rows


class Blocks(NamedTuple):
    """Arrays of shape (blocks, rows), or (blocks, columns, rows) for designs. Padding repeats a row, with weight 0."""

    y: Surv  # without its time, if that is held as a logarithm
    log_time: EitherArray
    weight: EitherArray
    offset: EitherArray
    background: EitherArray
    designs: tuple[EitherArray, ...]
    multipliers: EitherArray = None  # of the cumulative hazards in `hazard_terms`, as (blocks, terms, rows)


class Chunk(NamedTuple):
    blocks: Blocks
    count: EitherArray  # of blocks in use
    rows: np.ndarray | slice  # which of the packed rows it holds, in order
    size: int

    def in_use(self) -> Blocks:
        return jax.tree.map(lambda blocks: blocks[: self.count], self.blocks)

    def joined(self, blocks: EitherArray) -> np.ndarray:
        """From blocks to one value a row, on the last axis."""
        return np.concatenate(list(blocks[: self.count]), axis=-1)[..., : self.size]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The reverse, padded with zeros."""
        capacity, block = self.blocks.weight.shape
        return np.moveaxis(spread_over_blocks(values, capacity, block, padding=0.0), -2, 0)

    @property
    def nbytes(self) -> int:
        return sum(blocks.nbytes for blocks in jax.tree.leaves(self.blocks))


class Packing(NamedTuple):
    """Everything that decides what a chunk looks like."""

    capacity: int  # blocks in a chunk
    block: int  # rows in a block
    widths: tuple[int, ...]
    bases: tuple[Basis, ...]
    offset_centre: float
    log_time: bool
    from_zero: bool  # times are lifetimes, so 0 is the edge of the support
    events_first: bool  # so that whole blocks can skip a costly tail
    numbers_a_row: int  # that a pass holds at once, at most


def padded_width(columns: int, rows: int) -> int:
    """Few distinct widths, so that similar formulas share a program; tight where padding would cost real time."""
    if rows > 200_000 and columns <= 4:
        return 4 if columns else 0
    step = 2 ** max(2, math.ceil(math.log2(max(columns, 1))) - (2 if columns <= 64 else 4))
    return max(12, math.ceil(columns / step) * step)


def _numbers_a_row(parametrisation: Parametrisation, widths: tuple[int, ...], spans: int) -> int:
    """Each derivative of each span of time is held, at every node of any quadrature."""
    slots, family = len(parametrisation.slots), parametrisation.family
    has_nodes = parametrisation.integrates or any(owner._direct_density for owner, _ in family._walk())
    derivatives = (slots + 1) ** 2
    return 4 * sum(widths) + derivatives * spans * (160 if has_nodes else 6)


def plan(
    parametrisation: Parametrisation, sample: Rows, size: int, bases: tuple[Basis, ...], placement: Placement
) -> Packing:
    y, family, widths = (
        sample.y,
        parametrisation.family,
        tuple(padded_width(len(basis.centre), size) for basis in bases),
    )
    right_censored = y.upper is None and y.entry is None and y.right_truncation is None
    numbers_a_row = _numbers_a_row(parametrisation, widths, 1 if right_censored else 6)
    return Packing(
        *placement.chunk_shape(size, numbers_a_row),
        widths=widths,
        bases=bases,
        offset_centre=0.0 if sample.offset is None else float(sample.offset.mean()),
        log_time=family._smooth_in_log_time and right_censored and sample.background is None,
        from_zero=family._origin == 0,
        events_first=family._direct_density and right_censored,
        numbers_a_row=numbers_a_row,
    )


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike) -> np.ndarray:
    # The CPU back end shares, rather than copies, a buffer that is aligned to 64 bytes.
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def spread_over_blocks(values: np.ndarray, capacity: int, block: int, padding: float | None = None) -> np.ndarray:
    """From (..., rows) to (..., capacity, block). The last block in use is filled with the last row, or `padding`."""
    *leading, rows = values.shape
    flat = aligned_zeros((*leading, capacity * block), values.dtype)
    flat[..., :rows] = values
    flat[..., rows : math.ceil(rows / block) * block] = values[..., -1:] if padding is None else padding
    return flat.reshape(*leading, capacity, block)


def _design_blocks(columns: list[np.ndarray], size: int, basis: Basis, width: int, packing: Packing) -> np.ndarray:
    blocks = aligned_zeros((packing.capacity, width, packing.block), np.float64)
    whole, rest = divmod(size, packing.block)
    centres = basis.centre
    if basis.mix is not None:
        columns, centres = list(basis.apply(stacked(columns, size))), np.zeros(len(columns))
    for j, (column, centre) in enumerate(zip(columns, centres, strict=True)):
        np.subtract(column[: size - rest].reshape(whole, packing.block), centre, out=blocks[:whole, j])
        if rest:
            blocks[whole, j, :rest] = column[size - rest :] - centre
            blocks[whole, j, rest:] = column[-1] - centre
    return blocks


def inside_support(y: Surv, weight: np.ndarray) -> tuple[Surv, np.ndarray]:
    """An event at 0 moves just inside the support. A row censored at 0 says nothing, and gets weight 0."""
    if y.time.min() > 0:
        return y, weight
    early = y.time <= 0
    time = np.where(early & y.event, almost_zero(y.time), y.time)
    if y.upper is None and y.right_truncation is None:
        empty = early & ~y.event
        time, weight = np.where(empty, time.max() or 1.0, time), np.where(empty, 0.0, weight)
    return y._replace(time=time), weight


def to_blocks(rows: Rows, packing: Packing) -> Blocks:
    y, weight = inside_support(rows.y, rows.weights) if packing.from_zero else (rows.y, rows.weights)

    def spread(values: np.ndarray, padding: float | None = None) -> np.ndarray:
        return spread_over_blocks(values, packing.capacity, packing.block, padding)

    designs = zip(rows.designs, packing.bases, packing.widths, strict=True)
    return Blocks(
        y=jax.tree.map(spread, y._replace(time=None) if packing.log_time else y),
        log_time=spread(np.log(y.time)) if packing.log_time else None,
        weight=spread(weight, 0.0),
        offset=None if rows.offset is None else spread(rows.offset - packing.offset_centre),
        background=None if rows.background is None else spread(rows.background),
        designs=tuple(_design_blocks(columns, rows.size, basis, width, packing) for columns, basis, width in designs),
    )


def pack(rows: Rows, packing: Packing, placement: Placement) -> list[Chunk]:
    """Chunks of nearly equal size, as many as keep the placement's threads equally busy."""
    if not placement.on_cpu:
        # A sample, or the end of a scan, is not padded to the size of the whole.
        capacity, block = placement.chunk_shape(rows.size, packing.numbers_a_row)
        packing = packing._replace(capacity=capacity, block=block)
    blocks = math.ceil(rows.size / packing.block)
    count = math.ceil(blocks / packing.capacity)
    if blocks * packing.block > 4096 and blocks > 1:
        count = math.ceil(count / placement.threads) * placement.threads
    step = math.ceil(blocks / count) * packing.block

    def chunk(start: int) -> Chunk:
        index: np.ndarray | slice = slice(start, min(start + step, rows.size))
        if packing.events_first:
            index = start + np.argsort(~rows.y.event[index], kind="stable")
        part = rows.take(index)
        return Chunk(to_blocks(part, packing), np.int32(math.ceil(part.size / packing.block)), index, part.size)

    return list(in_threads(chunk, range(0, rows.size, step)))
