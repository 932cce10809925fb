"""The marginal likelihood of rows that share frailties, in two passes of the block kernel.

The first gives each row's cumulative hazards, and so each cluster's posterior. The second is the ordinary pass, with
those hazards multiplied by posterior means. What is left of the Hessian is the posterior variance of the score.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy

from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE, negligible_log_variance

from ._frailty_integrals import NO_FACTORS, Factors, FrailtyIntegrals, Moments, Nodes
from ._kernel import cumulative_hazards_program, has_factors
from ._packed_rows import PackedRows
from ._parametrisation import Parametrisation


class Posteriors(NamedTuple):
    """In the entries of z without the frailty's, and then that one."""

    moments: Moments
    slopes: np.ndarray  # of each cluster's mean, as (clusters, entries)
    multipliers: np.ndarray  # (terms, rows)
    rest: np.ndarray  # the bordered Hessian that the second pass leaves out


def _factors_of(plain: PackedRows, cluster: np.ndarray) -> tuple[np.ndarray, Factors]:
    """The rows whose events are factors of the frailty's integral, in order of cluster. Their hazards are left 0."""
    assert isinstance(plain.chunks, list)
    kinds = plain.chunks[0].blocks
    if not has_factors(kinds):
        return np.zeros(0, np.intp), NO_FACTORS
    is_exact = np.zeros(len(cluster), bool)
    in_interval = np.zeros(len(cluster), bool)
    background = np.zeros(len(cluster))
    each_y = (jax.tree.map(chunk.joined, chunk.blocks.y) for chunk in plain.chunks)
    y = jax.tree.map(lambda *parts: np.concatenate(parts), *each_y)
    if y.upper is not None:
        in_interval = ~y.event & np.isfinite(y.upper)
    if kinds.background is not None:
        background = plain.joined(lambda blocks: blocks.background)
        is_exact = y.event & (background > 0)
        if y.upper is not None:
            start = np.maximum(y.time, 0 if y.entry is None else y.entry)
            background = background * np.where(in_interval, y.upper - start, 1)
    rows = np.flatnonzero(is_exact | in_interval)
    rows = rows[np.argsort(cluster[rows], kind="stable")]
    return rows, Factors(np.zeros(len(rows)), background[rows], is_exact[rows], cluster[rows])


class ClusteredRows(PackedRows):
    """Its parametrisation has a frailty. Arrays of rows are in the order of the chunks."""

    def __init__(
        self, parametrisation: Parametrisation, plain: PackedRows, cluster: np.ndarray, entering: np.ndarray | None
    ) -> None:
        """`entering` marks the rows to whose entry a cluster had to survive, if it was seen only for that reason.

        It and `cluster` are in the caller's order.
        """
        assert isinstance(chunks := plain.chunks, list)
        vars(self).update(vars(plain))
        self.plain = plain
        self.parametrisation = parametrisation
        self.integrals = FrailtyIntegrals(str(parametrisation.frailty))
        self.given_cluster = cluster
        self.entering = entering
        self.truncated = entering is not None
        self._entering_in_order = np.zeros(0, bool) if entering is None else entering[self.order]
        joined = plain.joined
        self.cluster, self.count = cluster[self.order], int(cluster.max()) + 1
        self.row_weight, event = joined(lambda blocks: blocks.weight), joined(lambda blocks: blocks.y.event)
        self.weight = np.zeros(self.count)
        self.weight[self.cluster[self.row_weight > 0]] = self.row_weight[self.row_weight > 0]
        self._designs = [
            np.concatenate(
                [chunk.joined(chunk.blocks.designs[k][:, : len(basis.centre)]).T for chunk in chunks],
                out=np.empty((len(cluster), len(basis.centre))),
            )
            for k, basis in enumerate(plain.packing.bases)
        ]
        self._factor_rows, self._factors = _factors_of(plain, self.cluster)
        self.events = np.bincount(self.cluster[event], minlength=self.count)
        self.events -= np.bincount(self._factors.owner[self._factors.is_exact], minlength=self.count)
        self.failures = self.events + np.bincount(self._factors.owner, minlength=self.count)
        self.least_log_variance = negligible_log_variance(self.failures, self.weight)
        self._layout = scipy.sparse.csc_array((self.row_weight, self.cluster, np.arange(len(cluster) + 1)))

    def opener(self) -> Callable[[], "ClusteredRows"]:
        return partial(_opened, self.parametrisation, self.plain.opener(), self.given_cluster, self.entering)

    def reweighted(self, weights: np.ndarray) -> Self:
        changed = copy.copy(self)
        weight = weights[self.order]
        changed.row_weight, changed.weight = weight * (self.row_weight > 0), np.zeros(self.count)
        changed.weight[self.cluster] = weight
        changed.least_log_variance = negligible_log_variance(self.failures, changed.weight)
        changed.plain = self.plain.with_fields(weight=changed.row_weight)
        return changed

    def _totals(self, targets: tuple[int, ...], term: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's sum of a cumulative hazard and of its gradient, from the rows' (1 + slots, rows)."""
        over = lambda values: scipy.sparse.csc_array((values, self._layout.indices, self._layout.indptr))
        slopes = [over(term[1 + slot]) @ x for slot, x in zip(targets, self._designs, strict=True)]
        value, *slots = (np.bincount(self.cluster, values, self.count) for values in term)
        return value, np.column_stack([*slots, *slopes, np.zeros(self.count)])

    def _with_factors(
        self, targets: tuple[int, ...], term: np.ndarray, hazard: np.ndarray, gradient: np.ndarray, log_variance: float
    ) -> tuple[np.ndarray, Moments, np.ndarray, np.ndarray, np.ndarray]:
        """The clusters that have factors, their moments and slopes, the factors' mean pulls, and more Hessian."""
        is_used = self.row_weight[self._factor_rows] > 0
        rows = self._factor_rows[is_used]
        members, owner = np.unique(self.cluster[rows], return_inverse=True)
        is_certain = term[0, rows] > 1e100  # the interval reaches the end of the support
        slots = np.where(is_certain, 0, term[1:, rows]).T
        each = np.column_stack(
            [slots, *(slots[:, [s]] * x[rows] for s, x in zip(targets, self._designs, strict=True)), 0 * owner]
        )
        size = each.shape[1]
        pulls = np.zeros(term.shape[1])
        factors = Factors(*(part[is_used] for part in self._factors))
        factors = factors._replace(hazard=np.minimum(term[0, rows], 1e100), owner=owner)

        def visit(own: slice, its: slice, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
            mine, weight, slopes = owner[its] - own.start, self.weight[members[own]], each[its]
            chance = nodes.weight[:, mine]
            pull = np.where((chance > 0) & ~is_certain[its], nodes.pull, 0)
            pulls[rows[its]] = mean = np.sum(chance * pull, axis=0)
            bend = np.sum(np.where((chance > 0) & ~is_certain[its], chance * nodes.bend, 0), axis=0)
            scores = np.add.reduceat(
                (pull - mean)[:, :, None] * slopes, np.searchsorted(mine, np.arange(len(weight))), 1
            )
            direct = -nodes.frailty[:, :, None] * gradient[members[own]]
            direct[:, :, -1] = nodes.score
            weighted = ((nodes.weight * weight)[:, :, None] * scores).reshape(-1, size).T
            hessian = weighted @ (direct + scores / 2).reshape(-1, size)
            hessian += hessian.T - (slopes.T * (bend * weight[mine])) @ slopes
            return hessian, np.einsum("kc,kcp->cp", nodes.weight * nodes.frailty, scores)

        moments, found = self.integrals.in_blocks(self.events[members], hazard[members], factors, log_variance, visit)
        hessians, slopes = zip(*found, strict=True)
        return members, moments, np.concatenate(slopes), pulls, np.sum(hessians, axis=0)

    def _bordered(self, moments: Moments, gradient: np.ndarray) -> np.ndarray:
        weight, found = self.weight, np.zeros((1 + gradient.shape[1],) * 2)
        found[1:, 1:] = (gradient.T * (weight * moments.variance)) @ gradient
        found[-1, 1:] = found[1:, -1] = -(weight * moments.cross) @ gradient
        found[0, 0], found[-1, -1] = weight @ moments.value, weight @ moments.curvature
        found[0, -1] = found[-1, 0] = weight @ moments.score
        return found

    def posteriors(self, z: np.ndarray, with_slopes: bool = False) -> Posteriors:
        variance_slot = self.parametrisation.family_slots
        plain = self.plain.parametrisation
        log_variance = max(z[variance_slot], LEAST_LOG_VARIANCE)
        program = cumulative_hazards_program(plain, self.truncated)
        by_row = np.hstack(list(self.plain.by_row(program, np.delete(z, variance_slot))))
        # As (terms, value and derivatives, rows). The terms are the cumulative hazard at risk, then the hazard of any
        # factor, then any cumulative hazard before entry.
        terms = by_row.reshape(1 + len(plain.slots), -1, len(self.cluster)).swapaxes(0, 1)
        if self.truncated:  # the hazard before a later episode is already in the subject's earlier ones
            terms[-1][:, ~self._entering_in_order] = 0
        hazard, gradient = self._totals(plain.targets, terms[0] + terms[-1] if self.truncated else terms[0])
        moments = self.integrals.moments(self.events, hazard, log_variance)
        multipliers = np.zeros((len(terms), len(self.cluster)))
        rest = np.zeros((1 + len(z),) * 2)
        slopes = np.zeros(gradient.shape if with_slopes else 0)
        if self.row_weight[self._factor_rows].any():
            members, their_moments, their_slopes, pulls, rest[1:, 1:] = self._with_factors(
                plain.targets, terms[1], hazard, gradient, log_variance
            )
            multipliers[1] = -pulls
            for whole, part in zip(moments, their_moments, strict=True):
                whole[members] = part
            if with_slopes:
                slopes[members] = their_slopes
        rest += self._bordered(moments, gradient)
        multipliers[0] = moments.mean[self.cluster]
        if with_slopes:
            slopes -= moments.variance[:, None] * gradient
            slopes[:, -1] = moments.cross
        if self.truncated:
            hazard, gradient = self._totals(plain.targets, terms[-1])
            entering = self.integrals.moments(0 * self.events, hazard, log_variance)
            rest -= self._bordered(entering, gradient)
            multipliers[-1] = (moments.mean - entering.mean)[self.cluster] * self._entering_in_order
            moments = moments._replace(score=moments.score - entering.score)
        rest[0, 0] += np.sum(np.where(multipliers != 0, multipliers * terms[:, 0], 0) @ self.row_weight)
        return Posteriors(moments, slopes, multipliers, rest)

    def sums(self, z: np.ndarray, single: bool = False, rough: bool = False) -> np.ndarray:
        own = self.parametrisation.family_slots
        with np.errstate(all="ignore"):
            found = self.posteriors(z)
            second = self.plain.with_fields(multipliers=found.multipliers)
            found.rest[:-1, :-1] += second.sums(np.delete(z, own))
        order = np.r_[0, 1 + in_order_of_z(self.parametrisation, len(z))]
        return found.rest[np.ix_(order, order)]

    def scores(self, z: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
        """They add up to the clusters' scores. That of the variance is shared equally among a cluster's rows."""
        own = self.parametrisation.family_slots
        found = self.posteriors(z)
        shared = np.empty(len(self.cluster))
        shared[self.order] = (found.moments.score / np.bincount(self.cluster))[self.cluster]
        second = self.plain.with_fields(multipliers=found.multipliers)
        for rows, scores in second.scores(np.delete(z, own)):
            yield rows, np.insert(scores, own, shared[rows], axis=0)


def _opened(
    parametrisation: Parametrisation, plain: Callable[[], PackedRows], cluster: np.ndarray, entering: np.ndarray | None
) -> ClusteredRows:
    return ClusteredRows(parametrisation, plain(), cluster, entering)


def in_order_of_z(parametrisation: Parametrisation, size: int) -> np.ndarray:
    """Where each entry of z is, among entries that have the frailty's last."""
    return np.insert(np.arange(size - 1), parametrisation.family_slots, size - 1)
