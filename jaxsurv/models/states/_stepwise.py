"""Occupancy as a product of the matrices by which a process jumps, with its derivatives in every step.

Where a row's chances of leaving a state at one time add up to more than 1, they are scaled down to 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsurv.models.results._steps import steps_taken
from jaxsurv.processes._graph import Graph

from ._hazards import Steps
from ._products import carried, discounted_lengths, onward_products, running_products
from ._question import StateQuestion


class Schedule(NamedTuple):
    """The steps of every transition, for a block of rows, placed in one sequence of turns."""

    time: np.ndarray  # of each turn. It never falls.
    steps: list[Steps]  # of each transition
    turns: list[np.ndarray]  # of each of its steps

    @classmethod
    def of(cls, steps: list[Steps], is_continuous: list[bool]) -> "Schedule":
        """True steps at one time share a turn, and their chances add.

        The half steps of continuous transitions have turns of their own, in order and then in reverse. That is
        Strang's splitting, whose error falls with the square of a cell's width.
        """
        places = []
        for k, (each, continuous) in enumerate(zip(steps, is_continuous, strict=True)):
            there_and_back = [k - 2 * len(steps), -1 - k] if continuous else [0]
            places.append(each.time + 1j * np.resize(there_and_back, len(each.time)))
        sequence = np.unique(np.concatenate(places))  # complex numbers sort by their real parts first
        return cls(sequence.real, steps, [np.searchsorted(sequence, each) for each in places])


def _jumps(graph: Graph, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """As (turns, rows, states, states), and what each state's chances were divided by."""
    rows = schedule.steps[0].chance.shape[1]
    jumps = np.zeros((len(schedule.time), rows, graph.size, graph.size))
    for source, target, steps, turns in zip(graph.sources, graph.targets, schedule.steps, schedule.turns, strict=True):
        jumps[turns, :, source, target] = steps.chance
    total = jumps.sum(axis=-1)
    excess = np.maximum(total, 1)
    jumps /= excess[..., None]
    states = np.arange(graph.size)
    jumps[..., states, states] = 1 - total / excess
    return jumps, excess


def solve_stepwise(
    graph: Graph, schedule: Schedule, question: StateQuestion, derivatives: bool
) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
    """For each time: its position, values as (rows, states), and their derivatives in each transition's chances.

    A chance moves the occupancy of its source, before its turn, from the course of the source to that of the target.
    The derivatives are (rows, steps, states), and are carried on from one time to the next.
    """
    jumps, excess = _jumps(graph, schedule)
    time = schedule.time
    size = graph.size
    discount = question.discount
    before = running_products(jumps)[:, :, question.start]
    columns = size if discount is None else 2 * size
    slopes = [np.zeros((*steps.chance.T.shape, columns)) for steps in schedule.steps] if derivatives else []
    areas = np.zeros_like(before[0])
    low = 0
    since = question.given
    for position in np.argsort(question.times):
        end = question.times[position]
        high = int(steps_taken(time, end))
        lengths = None
        if discount is not None:
            lengths = discounted_lengths(np.concatenate([[since], time[low:high], [end]]) - question.given, discount)
            areas = areas + np.tensordot(lengths, before[low : high + 1], 1)
        onward = onward_products(jumps[low:high], lengths) if derivatives else jumps
        for slope, source, target, turns in zip(slopes, graph.sources, graph.targets, schedule.turns, strict=False):
            first, stop = np.searchsorted(turns, [low, high])
            slope[:, :first] = carried(slope[:, :first], onward[0])
            at = turns[first:stop]
            after = onward[at - low + 1]
            scaled = excess[at, :, source, None]
            of_all_exits = np.einsum("krs,krsd->krd", jumps[at, :, source], after)
            instead = np.where(scaled > 1, of_all_exits, after[:, :, source])
            moved = before[at, :, source, None] / scaled
            change = moved * (after[:, :, target] - instead)  # (steps, rows, columns)
            slope[:, first:stop] += change.swapaxes(0, 1)
        yield position, before[high] if discount is None else areas, [slope[..., -size:] for slope in slopes]
        low = high
        since = end


def stepwise_values(graph: Graph, schedule: Schedule, question: StateQuestion) -> np.ndarray:
    """As (rows, states, times)."""
    each = {position: values for position, values, _ in solve_stepwise(graph, schedule, question, False)}
    return np.stack([each[position] for position in range(len(question.times))], axis=-1)
