"""The hazard of one fit for some new rows, as the steps that a product integral multiplies, and their derivatives."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxsurv.engine._basis import stacked
from jaxsurv.frames._table import Table
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.parametric._equation import Equation, Offset
from jaxsurv.models.parametric._evaluator import Evaluator
from jaxsurv.models.parametric._fitted_model import ParametricModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._steps import steps_taken

Block = tuple[list[np.ndarray], Offset]  # the designs and the offset of some rows
Span = tuple[float, float]  # a step at its start has passed, unless that is 0


class Slopes(NamedTuple):
    """The derivatives of some rows' occupancies in one fit."""

    in_coefficients: np.ndarray  # (coefficients, rows, states)
    points: np.ndarray  # of a Cox baseline
    in_steps: np.ndarray  # (those points, rows, states)


class Steps(NamedTuple):
    time: np.ndarray
    chance: np.ndarray  # of making the transition at each step, as (steps, rows)
    pull_back: Callable[[np.ndarray], Slopes]  # from derivatives in those chances, as (rows, steps, states)


def _within(times: np.ndarray, span: Span) -> np.ndarray:
    first, stop = steps_taken(times, np.array(span))
    return np.arange(first if span[0] else 0, stop)


class CoxHazards:
    is_continuous = False

    def __init__(self, model: CoxModel, rows: Table) -> None:
        self._model = model
        self._covariates = model.equation.covariates(model.encoder.new_rows(rows, model.equation.strata_columns))
        self._internal = model.internal
        self._baseline = model.baseline
        self.stratum = self._covariates.stratum
        self.count = len(model.baseline.time)
        self.last_time = model.baseline.last_time[self.stratum].min()

    def under(self, internal: np.ndarray, weights: np.ndarray | None) -> Self:
        """Those of a refit."""
        changed = copy.copy(self)
        vars(changed).update(_internal=internal, _baseline=self._model.baseline_under(internal, weights))
        return changed

    def steps(self, block: np.ndarray, span: Span, derivatives: bool) -> Steps:
        """For rows of one stratum."""
        baseline = self._baseline
        of_stratum = baseline.points(self.stratum[block[0]])
        points = of_stratum.start + _within(baseline.time[of_stratum], span)
        x = self._covariates.x[:, block]
        scale = np.zeros(len(points)) if baseline.scale is None else baseline.scale[points]
        risk = np.exp(np.minimum(self._internal @ x + self._covariates.offset[block] - scale[:, None], 300))
        chance = risk * baseline.hazard[points, None]

        def pull_back(slopes: np.ndarray) -> Slopes:
            in_log_risk = np.einsum("kr,rks->rs", chance, slopes)
            return Slopes(x[:, :, None] * in_log_risk, points, (slopes * risk.T[:, :, None]).swapaxes(0, 1))

        return Steps(baseline.time[points], chance, pull_back)


def cumulative_hazards(
    equation: Equation, sets: np.ndarray, block: Block, times: np.ndarray, derivatives: bool
) -> np.ndarray:
    """As (1 + slots, times, sets × rows)."""
    rows, is_later = block[0][0].shape[1], times > 0
    found = np.zeros((1 + derivatives * equation.slots, len(times), len(sets), rows))
    if is_later.any():
        evaluator = Evaluator(equation, "cumulative_hazard", times[None, is_later], rows, derivatives, sets=len(sets))
        for members, values in evaluator.in_batches(sets, *block, times[None, is_later]):
            found[:, len(times) - is_later.sum() :, members] = values.transpose(1, 3, 0, 2)
    return found.reshape(*found.shape[:2], -1)


class ParametricHazards:
    last_time = np.inf

    def __init__(self, model: ParametricModel, rows: Table) -> None:
        self._equation = model.equation
        self._new = model.encoder.new_rows(rows)
        self._internal = model.internal
        self._step_times = model.step_times()
        self.is_continuous = self._step_times is None
        self.stratum = np.zeros(rows.size, np.intp)
        self.count = 0 if self._step_times is None else len(self._step_times)

    def under(self, internal: np.ndarray, weights: np.ndarray | None) -> Self:
        """Those of a refit."""
        changed = copy.copy(self)
        vars(changed).update(_internal=internal)
        return changed

    def jumps(self) -> np.ndarray:
        return self._equation.hazard_jumps()

    def _block(self, rows: np.ndarray) -> Block:
        equation = self._equation
        designs = [
            basis.apply(stacked([x[rows] for x in columns], len(rows)))
            for basis, columns in zip(equation.bases, self._new.designs, strict=True)
        ]
        return designs, 0.0 if self._new.offset is None else self._new.offset[rows] - equation.offset_centre

    def _steps(self, block: np.ndarray, time: np.ndarray, chances: np.ndarray) -> Steps:
        """`chances` is (1 + slots, steps, rows), with any derivatives."""

        def pull_back(slopes: np.ndarray) -> Slopes:
            in_slots = np.einsum("pkr,rks->prs", np.where(chances[0] < 1, chances[1:], 0), slopes)
            in_coefficients = self._equation.row_gradients(in_slots, self._block(block)[0])
            return Slopes(in_coefficients, np.zeros(0, np.intp), np.zeros((0, *in_slots.shape[1:])))

        return Steps(time, chances[0], pull_back)

    def steps(self, block: np.ndarray, span: Span, derivatives: bool) -> Steps:
        """Of a discrete family."""
        assert self._step_times is not None
        time = self._step_times[_within(self._step_times, span)]
        if not len(time):
            return self._steps(block, time, np.zeros((1 + derivatives * self._equation.slots, 0, len(block))))
        evaluator = Evaluator(self._equation, "hazard", time[None], len(block), derivatives)
        return self._steps(block, time, evaluator(self._internal, *self._block(block), time[None]).swapaxes(1, 2))

    def cumulative(self, block: np.ndarray, times: np.ndarray, derivatives: bool) -> np.ndarray:
        """As (1 + slots, times, rows)."""
        return cumulative_hazards(self._equation, self._internal[None], self._block(block), times, derivatives)

    def half_steps(self, block: np.ndarray, edges: np.ndarray, derivatives: bool) -> Steps:
        """Of a continuous family: two equal steps in the middle of each cell, which together have its whole hazard."""
        cumulative = self.cumulative(block, edges, derivatives)
        halves = np.diff(cumulative, axis=1) / 2
        halves[0, np.isposinf(cumulative[0, 1:])] = np.inf  # the support has ended
        chances = np.concatenate([-np.expm1(-halves[:1]), np.exp(-halves[0]) * halves[1:]])
        return self._steps(block, np.repeat((edges[1:] + edges[:-1]) / 2, 2), np.repeat(chances, 2, axis=1))

    def drawn(self, rows: np.ndarray, clock: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Times of the transition, for rows that have not made it by the times on their `clock`."""
        shares = np.maximum(random.random((len(rows), 1)), 1e-16)
        evaluator = Evaluator(self._equation, "quantile", shares, len(rows), False)
        return evaluator(self._internal, *self._block(rows), shares, clock if clock.any() else None).ravel()


Hazard = CoxHazards | ParametricHazards


def hazards_of(model: FittedModel, rows: Table) -> Hazard:
    if isinstance(model, CoxModel):
        return CoxHazards(model, rows)
    assert isinstance(model, ParametricModel)
    return ParametricHazards(model, rows)
