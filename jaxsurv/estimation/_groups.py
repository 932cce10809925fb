"""One fit for each of many groups. A group is cut into small blocks, so groups of any size share one program."""

from collections.abc import Iterator

import jax
import numpy as np

from ._chunks import to_blocks
from ._devices import Placement, in_threads
from ._extents import extent_of
from ._integrands import Tables
from ._kernel import separate_sums_program
from ._newton import Evaluation, Settings, State, maximise_each
from ._objective import Objective
from ._packed_rows import pad, padded_positions, unpad
from ._rows import Rows
from ._tabulation import through_tables

_ROWS_A_CALL, _ROWS_A_BATCH = 8192, 2**18


def _solve_batch(
    objective: Objective, rows: Rows, sizes: np.ndarray, block: int, start: np.ndarray, placement: Placement
) -> State:
    """`rows` are sorted by group."""
    counts = -(-sizes // block)
    first_block, group = np.cumsum(counts) - counts, np.repeat(np.arange(len(sizes)), counts)
    within = ((np.arange(len(group)) - first_block[group]) * block)[:, None] + np.arange(block)
    padded = rows.take(((np.cumsum(sizes) - sizes)[group, None] + np.minimum(within, sizes[group, None] - 1)).ravel())
    padded = padded._replace(weight=padded.weights * (within < sizes[group, None]).ravel())
    blocks = to_blocks(padded, objective.packing._replace(capacity=len(group), block=block))
    unit = np.add.reduceat(rows.weights, np.cumsum(sizes) - sizes) / sizes
    positions, length = padded_positions(objective.parametrisation, objective.packing)
    compiled, lanes = separate_sums_program(objective.parametrisation), _ROWS_A_CALL // block

    def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
        z = objective.coordinates.internal(x)
        owner = np.repeat(np.arange(len(members)), counts[members])
        starts = np.cumsum(counts[members]) - counts[members]
        wanted = first_block[members][owner] + np.arange(len(owner)) - starts[owner]
        padded_z = pad(z, positions, length)

        def run(first: int) -> np.ndarray:
            picked = np.minimum(np.arange(first, first + lanes), len(owner) - 1)
            own_z, own_blocks = padded_z[owner[picked]], jax.tree.map(lambda values: values[wanted[picked]], blocks)
            lane = owner[picked] - owner[first]

            def sums(tables: Tables | None) -> np.ndarray:
                return jax.device_get(
                    compiled(*placement.put((own_z, own_blocks, tables and tables._replace(lane=lane))))
                )

            extent = lambda: extent_of(objective.parametrisation, own_z, [own_blocks])
            present = padded_z[owner[first] : owner[picked[-1]] + 1]
            found = through_tables(objective.parametrisation, present, extent, placement, sums)
            assert found is not None
            return unpad(found[: len(owner) - first], positions)

        parts = np.concatenate([run(0), *in_threads(run, range(lanes, len(owner), lanes), placement.threads)])
        with np.errstate(all="ignore"):
            return objective.coordinates.evaluation(z, np.add.reduceat(parts, starts), unit[members])

    return maximise_each(evaluate, np.tile(start, (len(sizes), 1)), objective.coordinates.gauge, Settings(1e-8, 100))


def solve_groups(objective: Objective, rows: Rows, codes: np.ndarray, start: np.ndarray) -> Iterator[State]:
    """The solutions for groups 0, 1, 2, ..., a batch at a time. Value and information are per mean weight."""
    placement = Placement.of(Placement.of().devices[:1])
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    block = 32 if sizes.mean() < 512 else 256
    ends = np.cumsum(sizes)
    batch = np.cumsum(-(-sizes // block) * block) // _ROWS_A_BATCH
    for groups in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1):
        part = rows.take(order[ends[groups[0]] - sizes[groups[0]] : ends[groups[-1]]])
        yield _solve_batch(objective, part, sizes[groups], block, start, placement)
