"""One fit for each of many groups. A group is cut into small blocks, so groups of any size share one program."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsurv.engine.tables._extents import extent_of
from jaxsurv.engine.tables._integrands import Tables
from jaxsurv.engine.tables._tabulation import through_tables
from jaxsurv.runtime._devices import Placement, in_threads
from jaxsurv.solvers._newton import Evaluation, Settings, State, maximise_each

from ._chunks import to_blocks
from ._kernel import separate_scores_program, separate_sums_program
from ._objective import ParametricObjective
from ._packed_rows import pad, padded_positions, unpad
from ._rows import Rows

_ROWS_A_CALL, _ROWS_A_BATCH = 8192, 2**18
GROUP_SETTINGS = Settings(1e-8, 100)


class SolvedGroups(NamedTuple):
    """A batch of groups. Value and information are per mean weight."""

    state: State
    rows: np.ndarray  # their positions in the input, in order of group
    sizes: np.ndarray
    scores: np.ndarray | None  # of those rows, unweighted, as (entries of z, rows)


def batches_of_groups(codes: np.ndarray, block: int, rows_a_batch: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For groups 0, 1, 2, ..., a batch at a time: their rows in order of group, and their sizes."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    ends, batch = np.cumsum(sizes), np.cumsum(-(-sizes // block) * block) // rows_a_batch
    for groups in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1):
        yield order[ends[groups[0]] - sizes[groups[0]] : ends[groups[-1]]], sizes[groups]


def _solve_batch(
    objective: ParametricObjective,
    rows: Rows,
    sizes: np.ndarray,
    block: int,
    start: np.ndarray,
    with_scores: bool,
    placement: Placement,
) -> tuple[State, np.ndarray | None]:
    """`rows` are sorted by group."""
    parametrisation = objective.parametrisation
    coordinates = objective.coordinates
    counts = -(-sizes // block)
    first_block, group = np.cumsum(counts) - counts, np.repeat(np.arange(len(sizes)), counts)
    within = ((np.arange(len(group)) - first_block[group]) * block)[:, None] + np.arange(block)
    padded = rows.take(((np.cumsum(sizes) - sizes)[group, None] + np.minimum(within, sizes[group, None] - 1)).ravel())
    is_real = within < sizes[group, None]
    blocks = to_blocks(
        padded._replace(weight=padded.weights * is_real.ravel()),
        objective.packing._replace(capacity=len(group), block=block),
    )
    unit = np.add.reduceat(rows.weights, np.cumsum(sizes) - sizes) / sizes
    (positions, length), lanes = padded_positions(parametrisation, objective.packing), _ROWS_A_CALL // block

    def of_blocks(compiled: Callable[..., jax.Array], z: np.ndarray, members: np.ndarray) -> np.ndarray:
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

            extent = lambda: extent_of(parametrisation, own_z, [own_blocks])
            found = through_tables(
                parametrisation, padded_z[owner[first] : owner[picked[-1]] + 1], extent, placement, sums
            )
            assert found is not None
            return found[: len(owner) - first]

        return np.concatenate([run(0), *in_threads(run, range(lanes, len(owner), lanes), placement.threads)])

    def evaluate(x: np.ndarray, members: np.ndarray) -> Evaluation:
        z = coordinates.internal(x)
        parts = unpad(of_blocks(separate_sums_program(parametrisation), z, members), positions)
        with np.errstate(all="ignore"):
            return coordinates.evaluation(
                z, np.add.reduceat(parts, np.cumsum(counts[members]) - counts[members]), unit[members]
            )

    state = maximise_each(evaluate, np.tile(start, (len(sizes), 1)), coordinates.gauge, GROUP_SETTINGS)
    if not with_scores:
        return state, None
    by_row = lambda values: values.swapaxes(0, 1)[:, is_real]
    slots = by_row(
        of_blocks(separate_scores_program(parametrisation), coordinates.internal(state.x), np.arange(len(sizes)))
    )
    designs = zip(parametrisation.targets, blocks.designs, objective.packing.bases, strict=True)
    scores = np.vstack([slots, *(slots[slot] * by_row(x[:, : len(basis.centre)]) for slot, x, basis in designs)])
    return state, scores


def solve_groups(
    objective: ParametricObjective,
    rows: Rows,
    codes: np.ndarray,
    start: np.ndarray,
    with_scores: bool,
    placement: Placement,
) -> Iterator[SolvedGroups]:
    """A batch at a time, on the first device of the placement."""
    one_device = Placement.of(placement.devices[:1])
    block = 32 if rows.size / (codes.max() + 1) < 512 else 256
    for members, sizes in batches_of_groups(codes, block, _ROWS_A_BATCH):
        state, scores = _solve_batch(objective, rows.take(members), sizes, block, start, with_scores, one_device)
        yield SolvedGroups(state, members, sizes, scores)
