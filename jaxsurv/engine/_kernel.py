"""The fast path: value, score and information of a chunk of rows.

A row depends on the coefficients only through a few slots. Autodiff takes its derivatives in those, and matrix
products with the design turn them into derivatives in the coefficients.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, PartitionSpec

from jaxsurv._types import PyTree
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.wrappers._conditional import WithBackground
from jaxsurv.engine.tables._integrands import BY_LANE, Tables, distribution_at
from jaxsurv.likelihood._rows import hazard_terms, is_right_censored, row_log_likelihood
from jaxsurv.likelihood._surv import Surv
from jaxsurv.numerics._autodiff import Tree, batch_max, once, with_partials
from jaxsurv.numerics._settings import standard_promotion
from jaxsurv.runtime._devices import AXIS, split
from jaxsurv.runtime._programs import Program

from ._chunks import Blocks
from ._parametrisation import Parametrisation

# Of a bordered Hessian: the intercepts' corner, an edge for each design, and the lower triangle of their products.
Pieces = tuple[Array, list[Array], list[list[Array]]]

_dot = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


@custom_vmap
def _weighted_gram(weight: Array, left: Array, right: Array | None) -> Array:
    return _dot(left * weight, (left if right is None else right).T)


@_weighted_gram.def_vmap
def _weighted_gram_of_batch(
    size: int, batched: list[bool | None], weight: Array, left: Array, right: Array | None
) -> tuple[Array, bool]:
    if batched[1] or batched[2] or size < len(left) / 2:
        axes = [0 if flag else None for flag in batched]
        return jax.vmap(_weighted_gram.fun, in_axes=axes)(weight, left, right), True
    # Replicates share their design, so products of column pairs are formed once and meet all weights in one matmul.
    if right is not None:
        return _dot(weight, (left[:, None] * right).reshape(-1, left.shape[-1]).T).reshape(size, len(left), -1), True
    i, j = np.triu_indices(len(left))
    position = np.zeros((len(left),) * 2, int)
    position[i, j] = position[j, i] = np.arange(len(i))
    return _dot(weight, (left[i] * left[j]).T)[:, position], True


@custom_vmap
def _edge_and_gram(rows: Array, weight: Array, x: Array) -> tuple[Array, Array]:
    """rows·xᵀ and x·diag(weight)·xᵀ. As one product, they read the design once."""
    both = _dot(jnp.vstack([rows, x * weight]), x.T)
    return both[: len(rows)], both[len(rows) :]


@_edge_and_gram.def_vmap
def _edge_and_gram_of_batch(
    size: int, batched: list[bool], *args: Array
) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    def apart(rows: Array, weight: Array, x: Array) -> tuple[Array, Array]:
        return (_dot(rows, x.T), _weighted_gram(weight, x, None))

    return jax.vmap(apart, in_axes=[0 if flag else None for flag in batched])(*args), (True, True)


def _predictors(parametrisation: Parametrisation, z: Array, block: Blocks) -> tuple[Array, list[Array]]:
    """The intercepts, and what each design adds to its slot."""
    first = len(parametrisation.slots)
    intercepts, shifts = z[:first], []
    for design in block.designs[: len(parametrisation.targets)]:
        shifts.append(_dot(z[first : first + len(design)], design))
        first += len(design)
    if block.offset is not None:
        shifts[0] += block.offset
    return intercepts, shifts


def _outcomes(block: Blocks) -> Surv:
    # XLA cancels this exponential against the family's logarithm, the slowest operation in most passes.
    return block.y if block.log_time is None else block.y._replace(time=jnp.exp(block.log_time))


def has_factors(block: Blocks) -> bool:
    """Whether some events may depend on a frailty other than as its multiple: in an interval, or over a background."""
    return block.y.upper is not None or block.background is not None


def _frailty_terms(d: Distribution, block: Blocks, before_entry: bool) -> tuple[Array, Array]:
    """Those of `hazard_terms`. An event over a background has no log-hazard, and its hazard is its second term."""
    y = _outcomes(block)
    log_hazard, cumulative = hazard_terms(d, y, before_entry)
    if block.background is None:
        return log_hazard, cumulative
    if y.upper is None:
        cumulative = jnp.insert(cumulative, 1, 0.0, axis=0)
    is_factor = y.event & (block.background > 0)
    second = jnp.where(is_factor, jnp.exp(jnp.where(is_factor, log_hazard, 0.0)), cumulative[1])
    return jnp.where(is_factor, 0.0, log_hazard), cumulative.at[1].set(second)


def _rows(
    parametrisation: Parametrisation,
    block: Blocks,
    intercepts: Array,
    shifts: list[Array],
    tables: Tables | None,
    any_censored: bool | None = None,
) -> Array:
    d, y = distribution_at(parametrisation, intercepts, shifts, tables), _outcomes(block)
    if block.multipliers is not None:
        log_hazard, cumulative = _frailty_terms(d, block, len(block.multipliers) > 1 + has_factors(block))
        return log_hazard - jnp.where(block.multipliers != 0, block.multipliers * cumulative, 0).sum(0)
    if block.background is None:
        return row_log_likelihood(d, y, any_censored)
    # As in flexsurv, the value leaves out survival from the background alone, which no parameter affects.
    entry = 0.0 if y.entry is None else y.entry
    constant = block.background * (jnp.maximum(jnp.maximum(y.time, 0), entry) - entry)
    return row_log_likelihood(WithBackground._unchecked(baseline=d, background=block.background), y) + constant


def _by_censoring(parametrisation: Parametrisation, block: Blocks, compute: Callable[[bool | None], Tree]) -> Tree:
    """Blocks of events skip a costly tail. The branch lies outside autodiff, which would trace it many times over."""
    is_plain = is_right_censored(block.y) and block.background is None and block.multipliers is None
    if not (parametrisation.has_direct_density and is_plain):
        return compute(None)
    censored = batch_max(jnp.any(~block.y.event).astype(jnp.int32)) > 0
    return lax.cond(censored, partial(compute, True), partial(compute, False))


def block_sums(parametrisation: Parametrisation, z: Array, block: Blocks, tables: Tables | None) -> Pieces:
    """The pieces of the bordered Hessian [[value, scoreᵀ], [score, Hessian]], as a nested list of matrices."""
    intercepts, shifts = _predictors(parametrisation, z, block)
    targets, designs = parametrisation.targets, block.designs[: len(parametrisation.targets)]

    def weighted(values: Array) -> Array:
        return jnp.where(block.weight > 0, block.weight * values, 0)

    if not parametrisation.reverse_mode:

        def derivatives(any_censored: bool | None) -> tuple[Array, Array, Array]:
            rows = lambda at: _rows(parametrisation, block, at, shifts, tables, any_censored)
            (value, scores), (_, hessians) = with_partials(partial(with_partials, rows), intercepts)
            return weighted(value), weighted(scores), weighted(hessians)

        value, scores, hessians = once(_by_censoring(parametrisation, block, derivatives))
        value, score, hessian = value.sum(-1), scores.sum(-1), hessians.sum(-1)
        row_scores, row_hessians = [scores[slot] for slot in targets], [hessians[:, slot] for slot in targets]
    else:
        total = lambda at, shifts: weighted(_rows(parametrisation, block, at, shifts, tables)).sum()
        in_reverse = lambda at: jax.value_and_grad(total, (0, 1))(at, shifts)
        (value, (score, row_scores)), (_, (hessian, row_hessians)) = with_partials(in_reverse, intercepts)

    corner = jnp.block([[value[None, None], score[None]], [score[:, None], hessian]])
    edges, grams = [], []
    for a, (g, h, x) in enumerate(zip(row_scores, row_hessians, designs, strict=True)):
        edge, gram = _edge_and_gram(jnp.vstack([g, h]), h[targets[a]], x)
        edges.append(edge)
        grams.append([*(_weighted_gram(h[targets[b]], x, designs[b]) for b in range(a)), gram])
    return corner, edges, grams


def assemble(pieces: Pieces) -> Array:
    corner, edges, grams = pieces

    def gram(a: int, b: int) -> Array:
        return grams[a][b] if b <= a else grams[b][a].T

    return jnp.block(
        [[corner, *edges], *([edge.T, *(gram(a, b) for b in range(len(edges)))] for a, edge in enumerate(edges))]
    )


def _block_at(blocks: Blocks, index: Array) -> Blocks:
    return jax.tree.map(lambda values: lax.dynamic_index_in_dim(values, index, keepdims=False), blocks)


@standard_promotion()
def chunk_sums(
    parametrisation: Parametrisation, single: bool, z: Array, blocks: Blocks, count: Array, tables: Tables | None = None
) -> Array:
    """The bordered Hessian of the first `count` blocks. With `single`, blocks are computed in float32."""

    def narrow(tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x.astype(jnp.float32) if single and x.dtype != bool else x, tree)

    sizes = [design.shape[1] for design in blocks.designs[: len(parametrisation.targets)]]
    border = len(parametrisation.slots) + 1

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, z.dtype)

    grams = [[zeros(size, other) for other in sizes[: a + 1]] for a, size in enumerate(sizes)]

    def add(index: Array, totals: Pieces) -> Pieces:
        return jax.tree.map(
            jnp.add, totals, block_sums(parametrisation, *narrow((z, _block_at(blocks, index))), tables)
        )

    return assemble(lax.fori_loop(0, count, add, (zeros(border, border), [zeros(border, s) for s in sizes], grams)))


@lru_cache(maxsize=256)
def sums_program(parametrisation: Parametrisation, single: bool, mesh: Mesh | None) -> Callable[..., Array]:
    def jaxsurv_sums(z: Array, blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
        if mesh is None:
            return chunk_sums(parametrisation, single, z, blocks, count, tables)
        specs = (PartitionSpec(), jax.tree.map(lambda x: split(x, -1), blocks), PartitionSpec(), PartitionSpec())

        def shard(z: Array, blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
            return lax.psum(chunk_sums(parametrisation, single, z, blocks, count, tables), AXIS)

        return jax.shard_map(shard, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False)(
            z, blocks, count, tables
        )

    return Program(jaxsurv_sums, None if mesh is not None else parametrisation.identity(single))


@lru_cache(maxsize=256)
def replicate_sums_program(parametrisation: Parametrisation, mesh: Mesh | None) -> Callable[..., Array]:
    """`chunk_sums` for a batch of coefficients, each with its own weights or outcomes in `own`."""

    def one(z: Array, own: dict[str, PyTree], blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
        if "weight" in own:
            own = own | {"weight": jnp.where(blocks.weight > 0, own["weight"], 0)}
        return chunk_sums(parametrisation, False, z, blocks._replace(**own), count, tables)

    def jaxsurv_replicate_sums(
        z: Array, own: PyTree, blocks: Blocks, count: Array, tables: Tables | None = None
    ) -> Array:
        batch = jax.vmap(one, in_axes=(0, 0, None, None, tables and BY_LANE))
        if mesh is not None:
            apart, whole = PartitionSpec(AXIS), PartitionSpec()
            specs = (apart, apart, whole, whole, tables and Tables(whole, apart))
            batch = jax.shard_map(batch, mesh=mesh, in_specs=specs, out_specs=apart, check_vma=False)
        return batch(z, own, blocks, count, tables)

    return Program(jaxsurv_replicate_sums, None if mesh is not None else parametrisation.identity())


@lru_cache(maxsize=256)
def separate_sums_program(parametrisation: Parametrisation) -> Callable[..., Array]:
    """The bordered Hessian of each block, at coefficients of its own."""

    def jaxsurv_separate_sums(z: Array, blocks: Blocks, tables: Tables | None = None) -> Array:
        one = lambda z, block, tables: assemble(block_sums(parametrisation, z, block, tables))
        return jax.vmap(one, in_axes=(0, 0, tables and BY_LANE))(z, blocks, tables)

    return Program(jaxsurv_separate_sums, parametrisation.identity())


def _block_scores(parametrisation: Parametrisation, z: Array, block: Blocks, tables: Tables | None) -> Array:
    intercepts, shifts = _predictors(parametrisation, z, block)
    found = with_partials(lambda at: _rows(parametrisation, block, at, shifts, tables), intercepts)[1]
    return jnp.where(block.weight > 0, found, 0)


@lru_cache(maxsize=256)
def separate_scores_program(parametrisation: Parametrisation) -> Callable[..., Array]:
    """As `scores_program`, with each block at coefficients of its own."""

    def jaxsurv_separate_scores(z: Array, blocks: Blocks, tables: Tables | None = None) -> Array:
        return jax.vmap(partial(_block_scores, parametrisation), in_axes=(0, 0, tables and BY_LANE))(z, blocks, tables)

    return Program(jaxsurv_separate_scores, parametrisation.identity())


def _for_each_block(function: Callable[[Blocks], Array], height: int, blocks: Blocks, count: Array) -> Array:
    fill = lambda index, found: found.at[index].set(function(_block_at(blocks, index)))
    capacity, rows = blocks.weight.shape
    return lax.fori_loop(0, count, fill, jnp.zeros((capacity, height, rows), blocks.weight.dtype))


@lru_cache(maxsize=256)
def scores_program(parametrisation: Parametrisation) -> Callable[..., Array]:
    """Each row's unweighted score in the slots, as (blocks, slots, rows)."""

    def jaxsurv_scores(z: Array, blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
        scores = lambda block: _block_scores(parametrisation, z, block, tables)
        return _for_each_block(scores, len(parametrisation.slots), blocks, count)

    return Program(jaxsurv_scores, parametrisation.identity())


@lru_cache(maxsize=256)
def predictor_program(parametrisation: Parametrisation) -> Callable[..., Array]:
    """Each row's weighted score in the main slot, and that score's derivatives, as (blocks, 1 + slots, rows)."""

    def jaxsurv_predictor(z: Array, blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
        def of_block(block: Blocks) -> Array:
            intercepts, shifts = _predictors(parametrisation, z, block)
            scores = lambda at: with_partials(lambda at: _rows(parametrisation, block, at, shifts, tables), at)[1]
            found = jax.jvp(scores, (intercepts,), (jnp.eye(len(intercepts), dtype=z.dtype)[main],))
            return jnp.where(block.weight > 0, block.weight * jnp.vstack([found[0][main], found[1]]), 0)

        main = parametrisation.targets[0]
        return _for_each_block(of_block, 1 + len(parametrisation.slots), blocks, count)

    return Program(jaxsurv_predictor, parametrisation.identity())


@lru_cache(maxsize=256)
def cumulative_hazards_program(parametrisation: Parametrisation, before_entry: bool) -> Callable[..., Array]:
    """Those of `_frailty_terms` and their derivatives in the slots, as (blocks, (1 + slots) × terms, rows)."""

    def jaxsurv_cumulative_hazards(z: Array, blocks: Blocks, count: Array, tables: Tables | None = None) -> Array:
        def of_block(block: Blocks) -> Array:
            intercepts, shifts = _predictors(parametrisation, z, block)
            d = lambda at: distribution_at(parametrisation, at, shifts, tables)
            value, slopes = with_partials(lambda at: _frailty_terms(d(at), block, before_entry)[1], intercepts)
            return jnp.where(block.weight > 0, jnp.vstack([value, *slopes]), 0)

        terms = 1 + has_factors(blocks) + before_entry
        return _for_each_block(of_block, (1 + len(parametrisation.slots)) * terms, blocks, count)

    return Program(jaxsurv_cumulative_hazards, parametrisation.identity(before_entry))
