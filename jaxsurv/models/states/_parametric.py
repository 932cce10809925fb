"""A multi-state model whose transitions are parametric fits."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from jaxsurv.frames._table import Table
from jaxsurv.models.parametric._equation import Equation
from jaxsurv.models.parametric._fitted_model import ParametricModel
from jaxsurv.models.results._query import SetWeights
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import in_threads

from ._hazards import Block, ParametricHazards, cumulative_hazards
from ._process import Process
from ._question import StateQuestion
from ._solver import Solver

_FEW, _MANY = 4, 128  # rows in a call of the solver


class ParametricProcess(Process):
    models: list[ParametricModel]  # type: ignore[assignment]

    @cached_property
    def _equations(self) -> list[Equation]:
        return [model.equation for model in self.models]

    @cached_property
    def _jumps(self) -> np.ndarray:
        """Those of a central row. Refinement finds any that lie elsewhere for other rows."""
        return np.concatenate([equation.hazard_jumps() for equation in self._equations])

    def _solved(
        self, rows: Table, question: StateQuestion, sets: np.ndarray, derivatives: bool
    ) -> Iterator[tuple[slice, slice, tuple[Block, ...], np.ndarray]]:
        """In parts, with the rows' designs, as (value and derivatives, sets × rows, states, times)."""
        solver = Solver(self.graph, self.model_of, self._jumps, self.clock == "reset", question)
        width = (
            _FEW
            if rows.size * len(sets) <= 4 * _FEW or solver.resets and rows.size * len(sets) <= _MANY // 2
            else _MANY
        )
        together, blocks = (
            max(width // rows.size, 1),
            (own.blocks(own.encoder.new_rows(rows), width) for own in self._equations),
        )

        def solve(task: tuple[slice, slice, tuple[Block, ...]]) -> tuple[slice, slice, tuple[Block, ...], np.ndarray]:
            members, own_rows, designs = task
            count = len(sets[members]) * (own_rows.stop - own_rows.start)

            def hazards(times: np.ndarray) -> list[np.ndarray]:
                each = zip(self._equations, self.apart(sets[members]), designs, strict=True)
                found = [cumulative_hazards(*own, times, derivatives) for own in each]
                padding = (0, 0), (0, 0), (0, width - count)
                return found if count == width else [np.pad(own, padding, "edge") for own in found]

            with double_precision(), np.errstate(all="ignore"):
                return *task, solver(hazards).swapaxes(1, 2)[:, :count]

        tasks = (
            (slice(k, k + together), parts[0][0], tuple(part[1:] for part in parts))
            for parts in zip(*blocks, strict=True)
            for k in range(0, len(sets), together)
        )
        yield from map(solve, islice(tasks, 1))  # alone, or every thread would compile
        yield from in_threads(solve, tasks)

    def _by_model(self, found: np.ndarray) -> list[np.ndarray]:
        """The derivatives in each model's slots, as (slots, rows, states × times)."""
        slopes = found[1:].reshape(len(found) - 1, found.shape[1], -1)
        return np.split(slopes, np.cumsum([own.slots for own in self._equations])[:-1])

    def with_variances(self, rows: Table, question: StateQuestion) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = np.zeros((2, rows.size, len(self.states), len(question.times)))
        for _, own, blocks, found in self._solved(rows, question, self.internal[None], True):
            estimate[own] = found[0]
            each = list(zip(self._equations, self._by_model(found), blocks, strict=True))
            if self.unit_influences:
                gradients = [equation.row_gradients(slopes, designs) for equation, slopes, (designs, _) in each]
                of_rows = self.variance_of([gradient.reshape(len(gradient), -1) for gradient in gradients])
            else:
                of_rows = np.sum([equation.variance(slopes, designs) for equation, slopes, (designs, _) in each], 0)
            variance[own] = of_rows.reshape(found[0].shape)
        return estimate, variance

    def estimates(
        self, rows: Table, question: StateQuestion, sets: np.ndarray, refits: SetWeights
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        for members, own, _, found in self._solved(rows, question, sets, False):
            yield members, own, found[0].reshape(len(sets[members]), -1, *found.shape[2:])

    def sums(self, rows: Table, weight: np.ndarray, question: StateQuestion) -> np.ndarray:
        totals = np.zeros((1 + len(self.internal), len(self.states), len(question.times)))
        for _, own, blocks, found in self._solved(rows, question, self.internal[None], True):
            found = found * weight[own, None, None]
            each = zip(self._equations, self._by_model(found), blocks, strict=True)
            totals[0] += found[0].sum(axis=0)
            totals[1:] += np.vstack(
                [equation.summed_gradient(slopes, designs) for equation, slopes, (designs, _) in each]
            ).reshape(totals[1:].shape)
        return totals

    def next_moves(
        self, rows: Table, members: np.ndarray, state: int, clock: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        exits = np.array(self.graph.exits(state))
        times = [ParametricHazards(self.models[self.model_of[k]], rows).drawn(members, clock, random) for k in exits]
        return np.min(times, axis=0), exits[np.argmin(times, axis=0)]
