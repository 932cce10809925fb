"""A multi-state model in which some transitions have steps: Cox fits, or discrete families.

Any continuous transitions beside them are cut into steps too, on a mesh that is halved until the answer settles.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxsurv.frames._table import Table
from jaxsurv.models.results._query import SetWeights
from jaxsurv.models.results._steps import is_beyond, warn_beyond_follow_up
from jaxsurv.numerics._either import members_of, totals_before
from jaxsurv.numerics._settings import double_precision

from ._hazards import Hazard, ParametricHazards, Slopes, Span, hazards_of
from ._process import Process
from ._question import StateQuestion
from ._stepwise import Schedule, solve_stepwise, stepwise_values

_NUMBERS_A_BLOCK = 2**21
_FIRST_CELLS = 64
_USUAL_CELLS = 1024  # by which the size of a block is chosen
_MOST_CELLS = 2**15  # unless the true steps alone are more
_LONGEST_RISE = 0.02  # of log(1 + cumulative hazard) in a cell of the first mesh
_MOST_SPLITS = 30
_TOLERANCE = 2e-6
_MOST_ERROR = 1e-4


class _Solved(NamedTuple):
    """For some rows at one time."""

    block: np.ndarray
    position: int  # of the time
    values: np.ndarray  # (rows, states)
    slopes: list[Slopes]  # of each fit


def _first_mesh(continuous: list[ParametricHazards], block: np.ndarray, span: Span, marks: np.ndarray) -> np.ndarray:
    """With an edge at each of the `marks` and at each jump of a hazard, and small cells where a hazard is high."""
    marks = np.concatenate([marks, *(hazard.jumps() for hazard in continuous)])
    edges = np.union1d(np.linspace(*span, _FIRST_CELLS + 1), np.clip(marks, *span))
    for _ in range(_MOST_SPLITS):
        cumulative = np.hstack([hazard.cumulative(block, edges, False)[0] for hazard in continuous])
        rise = np.diff(np.log1p(np.minimum(cumulative - cumulative[0], 1e3)), axis=0)
        is_long = np.nan_to_num(rise).max(axis=1) > _LONGEST_RISE
        if not is_long.any() or len(edges) > _MOST_CELLS:
            break
        edges = np.union1d(edges, ((edges[1:] + edges[:-1]) / 2)[is_long])
    return edges


class SteppedProcess(Process):
    def _hazards(self, rows: Table, question: StateQuestion | None) -> list[Hazard]:
        """Of each fit. Warns if the question goes beyond what a Cox fit has seen."""
        hazards = [hazards_of(model, rows) for model in self.models]
        last = min(hazard.last_time for hazard in hazards)
        if question and is_beyond(question.times.max(), last):
            warn_beyond_follow_up(last)
        return hazards

    def _blocks(self, hazards: list[Hazard], members: np.ndarray) -> Iterator[np.ndarray]:
        """Rows that share their strata, few enough to hold a matrix for each at every turn."""
        steps = sum(hazard.count for hazard in hazards)
        turns = steps + 4 * (steps + _USUAL_CELLS) * sum(hazard.is_continuous for hazard in hazards)
        size = max(_NUMBERS_A_BLOCK // (turns * self.graph.size**2 + 1), 1)
        strata = np.unique([hazard.stratum[members] for hazard in hazards], axis=1, return_inverse=True)[1].ravel()
        return (members[own[k : k + size]] for own in members_of(strata) for k in range(0, len(own), size))

    def _schedule(
        self, hazards: list[Hazard], block: np.ndarray, question: StateQuestion, derivatives: bool
    ) -> tuple[Schedule, np.ndarray | float]:
        """Also NaN for each row whose error stays large, and 0 for the others, as (rows, 1)."""
        span = question.given, question.times.max()
        true_steps = {
            k: each.steps(block, span, derivatives) for k, each in enumerate(hazards) if not each.is_continuous
        }
        continuous = {
            k: each for k, each in enumerate(hazards) if isinstance(each, ParametricHazards) and each.is_continuous
        }

        def on_mesh(edges: np.ndarray, derivatives: bool) -> Schedule:
            steps = true_steps | {k: each.half_steps(block, edges, derivatives) for k, each in continuous.items()}
            return Schedule.of([steps[k] for k in self.model_of], [k in continuous for k in self.model_of])

        if not continuous:
            return on_mesh(np.zeros(0), derivatives), 0.0
        marks = np.concatenate([question.times, *(steps.time for steps in true_steps.values())])
        edges = _first_mesh(list(continuous.values()), block, span, marks)
        size = 1.0 if question.most is None else np.maximum(question.most, 1e-300)
        coarse = stepwise_values(self.graph, on_mesh(edges, False), question)
        while True:
            edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
            schedule = on_mesh(edges, False)
            fine = stepwise_values(self.graph, schedule, question)
            error = np.max(np.abs(fine - coarse) / size, axis=(1, 2)) / 3  # halving takes off three quarters of it
            if not np.any(error > _TOLERANCE) or len(edges) > _MOST_CELLS:
                lost = np.where(error <= _MOST_ERROR, 0.0, np.nan)[:, None]
                return on_mesh(edges, True) if derivatives else schedule, lost
            coarse = fine

    def _with_derivatives(self, rows: Table, question: StateQuestion) -> Iterator[_Solved]:
        hazards = self._hazards(rows, question)
        for block in self._blocks(hazards, np.arange(rows.size)):
            with _computing():
                schedule, lost = self._schedule(hazards, block, question, True)
            for position, values, in_chances in solve_stepwise(self.graph, schedule, question, True):
                slopes = []
                for k in range(len(self.models)):
                    served = [transition for transition, own in enumerate(self.model_of) if own == k]
                    total = reduce(np.add, (in_chances[transition] for transition in served))
                    slopes.append(schedule.steps[served[0]].pull_back(total))
                yield _Solved(block, position, values + lost, slopes)

    def with_variances(self, rows: Table, question: StateQuestion) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = np.zeros((2, rows.size, len(self.states), len(question.times)))
        for block, position, values, slopes in self._with_derivatives(rows, question):
            each_fit = []
            for size, (in_coefficients, points, in_steps) in zip(self.derivative_sizes, slopes, strict=True):
                derivatives = np.zeros((size, *values.shape))
                derivatives[: len(in_coefficients)] = in_coefficients
                derivatives[len(in_coefficients) + points] = in_steps
                each_fit.append(derivatives.reshape(size, values.size))
            estimate[block, :, position] = values
            of_block = self.variance_of(each_fit).reshape(values.shape)
            variance[block, :, position] = np.where(np.isfinite(values), of_block, np.nan)
        return estimate, variance

    def sums(self, rows: Table, weight: np.ndarray, question: StateQuestion) -> np.ndarray:
        sizes = self.derivative_sizes
        totals = np.zeros((1 + sum(sizes), len(self.states), len(question.times)))
        for block, position, values, slopes in self._with_derivatives(rows, question):
            totals[0, :, position] += weight[block] @ values
            each_fit = np.split(totals[1:, :, position], np.cumsum(sizes)[:-1])
            for total, (in_coefficients, points, in_steps) in zip(each_fit, slopes, strict=True):
                total[: len(in_coefficients)] += weight[block] @ in_coefficients
                total[len(in_coefficients) + points] += weight[block] @ in_steps
        return totals

    def estimates(
        self, rows: Table, question: StateQuestion, sets: np.ndarray, refits: SetWeights
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        fitted = self._hazards(rows, question)
        for k, joined in enumerate(sets):
            weights = refits(k)
            each_weights: Sequence[np.ndarray | None] = [None] * len(fitted)
            if weights is not None:
                each_weights = np.split(weights, np.cumsum([model.sample.size for model in self.models])[:-1])
            each = zip(fitted, self.apart(joined), each_weights, strict=True)
            hazards = [hazard.under(internal, its_weights) for hazard, internal, its_weights in each]
            values = np.empty((1, rows.size, len(self.states), len(question.times)))
            for block in self._blocks(hazards, np.arange(rows.size)):
                with _computing():
                    schedule, lost = self._schedule(hazards, block, question, False)
                values[0, block] = stepwise_values(self.graph, schedule, question) + np.asarray(lost)[..., None]
            yield slice(k, k + 1), slice(None), values

    def _next_steps(
        self, hazards: list[Hazard], members: np.ndarray, clock: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws of when the first of these stepped hazards is taken, and of which."""
        when = np.full(len(members), np.inf)
        which = np.zeros(len(members), np.intp)
        for block in self._blocks(hazards, members):
            with _computing():
                steps = [hazard.steps(block, (0.0, np.inf), False) for hazard in hazards]
            time, _, turns = Schedule.of(steps, [False] * len(steps))
            own = np.searchsorted(members, block)
            chances = np.zeros((len(steps), len(time) + 1, len(block)))
            for of_exit, each, its_turns in zip(chances, steps, turns, strict=True):
                of_exit[its_turns] = each.chance
            chances[:, :-1] *= (time[:, None] > clock[own]) | (clock[own] == 0)
            with np.errstate(divide="ignore"):
                spent = totals_before(-np.log1p(-np.minimum(chances.sum(axis=0), 1)).T)[:, 1:-1]
            passed = np.sum(spent < random.standard_exponential((len(block), 1)), axis=1)
            shares = np.cumsum(chances[:, passed, np.arange(len(block))], axis=0)
            when[own] = np.append(time, np.inf)[passed]
            which[own] = np.sum(shares < random.random(len(block)) * shares[-1], axis=0)
        return when, which

    def next_moves(
        self, rows: Table, members: np.ndarray, state: int, clock: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        hazards = self._hazards(rows, None)
        exits = {transition: hazards[self.model_of[transition]] for transition in self.graph.exits(state)}
        stepped = np.array([transition for transition, hazard in exits.items() if not hazard.is_continuous], np.intp)
        when = np.full(len(members), np.inf)
        by = np.zeros(len(members), np.intp)
        if len(stepped):
            when, which = self._next_steps([exits[transition] for transition in stepped], members, clock, random)
            by = stepped[which]
        for transition, hazard in exits.items():
            if isinstance(hazard, ParametricHazards) and hazard.is_continuous:
                drawn = hazard.drawn(members, clock, random)
                by = np.where(drawn < when, transition, by)
                when = np.minimum(drawn, when)
        return when, by


@contextmanager
def _computing() -> Iterator[None]:
    with double_precision(), np.errstate(all="ignore"):
        yield
