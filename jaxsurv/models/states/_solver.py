"""Drives the occupancy solvers from the host, and refines their meshes until the errors are small.

Cumulative hazards come in with their derivatives, so one compiled program serves a graph whatever its families.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import PyTree
from jaxsurv.processes._flow import Flow, divided, first_edges, flow
from jaxsurv.processes._graph import Graph
from jaxsurv.processes._renewal import SPARE_CELLS, at_times, later_moves
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._programs import Program

from ._question import StateQuestion

# Times → each model's cumulative hazard and then its derivatives, as (1 + slots, times, rows).
Hazards = Callable[[np.ndarray], list[np.ndarray]]

_STEP_TOLERANCE, _TOLERANCE, _MOST_ERROR = 1e-7, 1e-6, 1e-4
_STEPS_A_CALL, _MOST_STEPS, _MOST_ROUNDS = 16, 40_000, 16
_CELLS, _MOST_CELLS = 256, 2**14


def _with_tangents(function: Callable[..., PyTree], values: tuple[Array, ...], tangents: tuple[Array, ...]) -> PyTree:
    """Each result, stacked on its derivatives."""
    if not len(tangents[0]):
        return jax.tree.map(lambda own: own[None], function(*values))
    value, slopes = jax.vmap(lambda *own: jax.jvp(function, values, own), out_axes=(None, 0))(*tangents)
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), value, slopes)


@lru_cache(maxsize=64)
def _flow_program(graph: Graph, model_of: tuple[int, ...]) -> Program:
    def jaxsurv_flow(start: Array, hazards: list[Array], is_open: Array, nodes: Array, discount: Array) -> Flow:
        owners = np.concatenate([np.full(len(own) - 1, k) for k, own in enumerate(hazards)])
        slopes = jnp.concatenate([jnp.where(jnp.isfinite(own[0]), own[1:], 0) for own in hazards])
        cumulative = jnp.where(is_open[:, None], jnp.stack([hazards[k][0] for k in model_of], 1), 0)
        tangents = slopes[:, :, None] * ((owners[:, None] == np.array(model_of)) & is_open)[:, None, :, None]
        return _with_tangents(
            lambda p, h: flow(graph, p, h, nodes, discount), (start[0], cumulative), (start[1:], tangents)
        )

    return Program(jaxsurv_flow, repr((graph, model_of)))


@lru_cache(maxsize=64)
def _renewal_program(graph: Graph, start: int) -> Program:
    def jaxsurv_renewal(first: Array, later: Array) -> list[Array]:
        return _with_tangents(
            lambda *own: later_moves(graph, start, *own), (first[0], later[0]), (first[1:], later[1:])
        )

    return Program(jaxsurv_renewal, repr((graph, start)))


def _run(program: Program, *arguments: PyTree) -> PyTree:
    return jax.device_get(program(*Placement.single().put(arguments)))


class Solver:
    """Results are (value and derivatives, states, rows, times), and NaN where the error stays large."""

    def __init__(
        self, graph: Graph, model_of: list[int], jumps: np.ndarray, resets: bool, question: StateQuestion
    ) -> None:
        self.graph, self.model_of, self.jumps, self.question = graph, tuple(model_of), jumps, question
        self.resets = resets and graph.has_later_exits(question.start)
        self._edges: np.ndarray | None = None  # the mesh that served the first rows, from which the others start

    def _over(
        self,
        graph: Graph,
        hazards: Hazards,
        begin: np.ndarray,
        is_open: np.ndarray,
        clock: float,
        edges: np.ndarray,
        discount: float,
    ) -> Flow:
        """With the start as a first step."""
        nodes, size = divided(np, edges, 4), 4 * _STEPS_A_CALL
        found, program = hazards(clock + nodes), _flow_program(graph, self.model_of)
        p = np.zeros((1 + sum(len(own) - 1 for own in found), 1, graph.size, found[0].shape[-1]))
        p[0] = begin[:, None]
        parts = [Flow(p, 0 * p, 0 * p[:, :, 0])]
        for first in range(0, len(nodes) - 1, size):
            own = np.minimum(np.arange(first, first + size + 1), len(nodes) - 1)
            arguments = (
                parts[-1].occupancy[:, -1],
                [h[:, own] for h in found],
                is_open,
                nodes[own],
                np.float64(discount),
            )
            parts.append(_run(program, *arguments))
        return Flow(*(np.concatenate(own, axis=1)[:, : len(edges)] for own in zip(*parts, strict=True)))

    def _refined(
        self,
        graph: Graph,
        hazards: Hazards,
        begin: np.ndarray,
        is_open: np.ndarray,
        clock: float,
        edges: np.ndarray,
        discount: float,
    ) -> tuple[np.ndarray, Flow]:
        for remaining in range(_MOST_ROUNDS, -1, -1):
            found = self._over(graph, hazards, begin, is_open, clock, edges, discount)
            error = found.error[0, 1:]
            excess = np.max(error, axis=1, where=error < np.inf, initial=0) / _STEP_TOLERANCE
            if not remaining or excess.max(initial=0) <= 1 or len(edges) > _MOST_STEPS:
                break
            quarters = divided(np, edges, 4)[:-1].reshape(-1, 4)
            edges = np.union1d(edges, np.concatenate([quarters[excess > 0.3, 2], quarters[excess > 10].ravel()]))
        is_lost = ~(np.cumsum(found.error[0], axis=0) <= _MOST_ERROR)[:, None]
        return edges, found._replace(
            occupancy=np.where(is_lost, np.nan, found.occupancy), area=np.where(is_lost, np.nan, found.area)
        )

    def _first_edges(self, times: np.ndarray, clock: float) -> np.ndarray:
        return np.unique(first_edges(np, times, self.jumps - clock))

    def _sojourn_means(self, hazards: Hazards, begin: np.ndarray, clock: float, lattice: np.ndarray) -> np.ndarray:
        graph, edges = self.graph.sojourns(), self._first_edges(lattice, clock)
        edges, found = self._refined(graph, hazards, begin, np.ones(len(graph.sources), bool), clock, edges, 0.0)
        return (
            np.moveaxis(np.add.reduceat(found.area, np.searchsorted(edges, lattice[:-1]) + 1, axis=1), 1, -1)
            / lattice[1]
        )

    def _later_moves(self, hazards: Hazards, clock: float, found: np.ndarray) -> np.ndarray:
        """Early times may need a lattice of their own, and any a finer one."""
        question, states = self.question, np.arange(self.graph.sojourns().size)
        times, cells, pending = question.elapsed, _CELLS, np.flatnonzero(question.elapsed > 0)
        while len(pending):
            top = times[pending].max()
            lattice = np.arange(cells + 1) * top / (cells - SPARE_CELLS)
            later = self._sojourn_means(hazards, states < self.graph.size, 0.0, lattice)
            first = self._sojourn_means(hazards, states == question.start, clock, lattice) if clock else later
            levels = _run(_renewal_program(self.graph, question.start), first, later)
            values, error = at_times(np, levels, lattice[1], times[pending], question.discount)
            error = np.nan_to_num(error[0]).max(axis=0) / (1 if question.discount is None else times[pending])
            is_done = (error.max(axis=0) <= _TOLERANCE) | ((cells == _MOST_CELLS) & (times[pending] > top / 3))
            found[..., pending[is_done]] += np.where(error <= _MOST_ERROR, values, np.nan)[..., is_done]
            pending = pending[~is_done]
            cells = min(4 * cells, _MOST_CELLS) if (times[pending] > top / 3).any() else cells
        return found

    def __call__(self, hazards: Hazards) -> np.ndarray:
        question, graph = self.question, self.graph
        clock, discount = question.given - question.entered, question.discount or 0.0
        is_open = (np.array(graph.sources) == question.start) | (not self.resets)
        edges = self._first_edges(question.elapsed, clock) if self._edges is None else self._edges
        edges, found = self._refined(
            graph, hazards, np.arange(graph.size) == question.start, is_open, clock, edges, discount
        )
        self._edges = edges if self._edges is None else self._edges
        values = found.occupancy if question.discount is None else np.cumsum(found.area, axis=1)
        values = np.moveaxis(values[:, np.searchsorted(edges, question.elapsed)], 1, -1)
        return self._later_moves(hazards, clock, values) if self.resets else values
