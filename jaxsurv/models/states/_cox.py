"""A multi-state model whose transitions are Cox fits. Occupancy is the product integral of their increments.

Where a row's increments out of a state add up to more than 1, they are scaled down to 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxsurv.frames._table import Table
from jaxsurv.models.cox._equation import Baseline, Covariates
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.cox._predict import members_of
from jaxsurv.models.cox._standardise import variance_of
from jaxsurv.models.results._query import SetWeights
from jaxsurv.models.results._steps import is_beyond, steps_taken, warn_beyond_follow_up
from jaxsurv.numerics._either import totals_before

from ._process import Process
from ._products import carried, discounted_lengths, onward_products, running_products
from ._question import StateQuestion

_NUMBERS_A_BLOCK = 2**21


class _Steps(NamedTuple):
    """Of one model, for rows of one stratum."""

    points: np.ndarray  # in its baseline
    at: np.ndarray  # among the times of all the models
    risk: np.ndarray  # (points, rows)
    hazard: np.ndarray  # likewise


class CoxProcess(Process):
    models: list[CoxModel]  # type: ignore[assignment]

    def _covariates(self, rows: Table) -> list[Covariates]:
        return [own.equation.covariates(own.encoder.new_rows(rows, own.equation.strata_columns)) for own in self.models]

    def _blocks(self, covariates: list[Covariates], members: np.ndarray) -> Iterator[np.ndarray]:
        """Rows that share their strata, few enough to hold a matrix for each at every time."""
        size = max(_NUMBERS_A_BLOCK // (sum(len(own.baseline.time) for own in self.models) * self.graph.size**2 + 1), 1)
        strata = np.unique([own.stratum[members] for own in covariates], axis=1, return_inverse=True)[1].ravel()
        return (members[own[k : k + size]] for own in members_of(strata) for k in range(0, len(own), size))

    def _steps(
        self,
        covariates: list[Covariates],
        block: np.ndarray,
        betas: list[np.ndarray],
        baselines: list[Baseline],
        span: tuple[float, float],
    ) -> tuple[np.ndarray, list[_Steps]]:
        found = []
        for rows, baseline in zip(covariates, baselines, strict=True):
            own = baseline.points(rows.stratum[block[0]])
            first, stop = own.start + steps_taken(baseline.time[own], np.array(span))
            found.append(np.arange(first if span[0] else own.start, stop))
        time, steps = (
            np.unique(np.concatenate([own.time[points] for own, points in zip(baselines, found, strict=True)])),
            [],
        )
        for rows, beta, baseline, points in zip(covariates, betas, baselines, found, strict=True):
            log_risk = (
                beta @ rows.x[:, block]
                + rows.offset[block]
                - (0.0 * points if baseline.scale is None else baseline.scale[points])[:, None]
            )
            risk = np.exp(np.minimum(log_risk, 300))
            steps.append(
                _Steps(points, np.searchsorted(time, baseline.time[points]), risk, risk * baseline.hazard[points, None])
            )
        return time, steps

    def _jumps(self, count: int, steps: list[_Steps]) -> tuple[np.ndarray, np.ndarray]:
        """As (times, rows, states, states), and what each state's increments were divided by."""
        jumps, states = np.zeros((count, steps[0].risk.shape[1], *[self.graph.size] * 2)), np.arange(self.graph.size)
        for source, target, k in zip(self.graph.sources, self.graph.targets, self.model_of, strict=True):
            jumps[steps[k].at, :, source, target] = steps[k].hazard
        total = jumps.sum(axis=-1)
        jumps /= (excess := np.maximum(total, 1))[..., None]
        jumps[..., states, states] = 1 - total / excess
        return jumps, excess

    def _solve(
        self, time: np.ndarray, steps: list[_Steps], question: StateQuestion, derivatives: bool
    ) -> Iterator[tuple[int, np.ndarray, list[np.ndarray]]]:
        """For each time: its position, values as (rows, states), and their derivatives in each model's increments."""
        (jumps, excess), size, discount = self._jumps(len(time), steps), self.graph.size, question.discount
        before, columns = running_products(jumps)[:, :, question.start], size if discount is None else 2 * size
        slopes = [np.zeros((*own.risk.T.shape, columns)) for own in steps] if derivatives else []
        areas, low, since = np.zeros_like(before[0]), 0, question.given
        for position in np.argsort(question.times):
            high, lengths = int(steps_taken(time, end := question.times[position])), None
            if discount is not None:
                lengths = discounted_lengths(
                    np.concatenate([[since], time[low:high], [end]]) - question.given, discount
                )
                areas = areas + np.tensordot(lengths, before[low : high + 1], 1)
            onward = onward_products(jumps[low:high], lengths) if derivatives else jumps
            for k, own in enumerate(slopes):
                first, stop = np.searchsorted(steps[k].at, [low, high])
                own[:, :first], at = carried(own[:, :first], onward[0]), steps[k].at[first:stop]
                for source, target, _ in (
                    each
                    for each in zip(self.graph.sources, self.graph.targets, self.model_of, strict=True)
                    if each[2] == k
                ):
                    after, scaled = onward[at - low + 1], excess[at, :, source, None]
                    instead = np.where(
                        scaled > 1, np.einsum("krs,krsd->krd", jumps[at, :, source], after), after[:, :, source]
                    )
                    own[:, first:stop] += (
                        before[at, :, source, None] / scaled * (after[:, :, target] - instead)
                    ).swapaxes(0, 1)
            yield position, before[high] if discount is None else areas, [own[..., -size:] for own in slopes]
            low, since = high, end

    def _with_derivatives(
        self, rows: Table, question: StateQuestion
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]]:
        """For some rows and a time: the values, and derivatives in each model's coefficients and in some points."""
        covariates, baselines = self._covariates(rows), [own.baseline for own in self.models]
        self._warn_if_late(covariates, question)
        for block in self._blocks(covariates, np.arange(rows.size)):
            time, steps = self._steps(
                covariates, block, self.apart(self.internal), baselines, (question.given, question.times.max())
            )
            for position, values, slopes in self._solve(time, steps, question, True):
                each = zip(covariates, steps, slopes, strict=True)
                yield (
                    block,
                    position,
                    values,
                    [
                        (
                            x.x[:, block, None] * np.einsum("kr,rks->rs", own.hazard, slope),
                            own.points,
                            (slope * own.risk.T[:, :, None]).swapaxes(0, 1),
                        )
                        for x, own, slope in each
                    ],
                )

    def _warn_if_late(self, covariates: list[Covariates], question: StateQuestion) -> None:
        last = min(
            own.baseline.last_time[rows.stratum].min() for own, rows in zip(self.models, covariates, strict=True)
        )
        if is_beyond(question.times.max(), last):
            warn_beyond_follow_up(last)

    def with_variances(self, rows: Table, question: StateQuestion) -> tuple[np.ndarray, np.ndarray]:
        estimate, variance = np.zeros((2, rows.size, len(self.states), len(question.times)))
        for block, position, values, slopes in self._with_derivatives(rows, question):
            estimate[block, :, position] = values
            for model, (in_beta, points, in_steps) in zip(self.models, slopes, strict=True):
                derivatives = np.zeros((len(in_beta) + len(model.baseline.time), *values.shape))
                derivatives[: len(in_beta)], derivatives[len(in_beta) + points] = in_beta, in_steps
                variance[block, :, position] += variance_of(
                    model.equation, model.baseline, derivatives.reshape(len(derivatives), -1)
                ).reshape(values.shape)
        return estimate, variance

    def _sizes(self) -> np.ndarray:
        return np.array([len(own.internal) + len(own.baseline.time) for own in self.models])

    def sums(self, rows: Table, weight: np.ndarray, question: StateQuestion) -> np.ndarray:
        totals = np.zeros((1 + self._sizes().sum(), len(self.states), len(question.times)))
        for block, position, values, slopes in self._with_derivatives(rows, question):
            totals[0, :, position] += weight[block] @ values
            for own, (in_beta, points, in_steps) in zip(
                np.split(totals[1:, :, position], np.cumsum(self._sizes())[:-1]), slopes, strict=True
            ):
                own[: len(in_beta)] += weight[block] @ in_beta
                own[len(in_beta) + points] += weight[block] @ in_steps
        return totals

    def variance_of(self, derivatives: np.ndarray) -> np.ndarray:
        each = zip(self.models, np.split(derivatives, np.cumsum(self._sizes())[:-1]), strict=True)
        return np.sum([variance_of(model.equation, model.baseline, own) for model, own in each], axis=0)

    def estimates(
        self, rows: Table, question: StateQuestion, sets: np.ndarray, refits: SetWeights
    ) -> Iterator[tuple[slice, slice, np.ndarray]]:
        covariates = self._covariates(rows)
        self._warn_if_late(covariates, question)
        for k, joined in enumerate(sets):
            betas, weights, found = (
                self.apart(joined),
                refits(k),
                np.empty((1, rows.size, len(self.states), len(question.times))),
            )
            apart = (
                [None] * len(betas)
                if weights is None
                else np.split(weights, np.cumsum([own.rows.size for own in self.models])[:-1])
            )
            baselines = [
                model.baseline_under(beta, own) for model, beta, own in zip(self.models, betas, apart, strict=True)
            ]
            for block in self._blocks(covariates, np.arange(rows.size)):
                time, steps = self._steps(covariates, block, betas, baselines, (question.given, question.times.max()))
                for position, values, _ in self._solve(time, steps, question, False):
                    found[0, block, :, position] = values
            yield slice(k, k + 1), slice(None), found

    def next_moves(
        self, rows: Table, members: np.ndarray, state: int, clock: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        covariates, baselines, exits = (
            self._covariates(rows),
            [own.baseline for own in self.models],
            np.array(self.graph.exits(state)),
        )
        when, by = np.full(len(members), np.inf), np.zeros(len(members), np.intp)
        for block in self._blocks(covariates, members):
            time, steps = self._steps(covariates, block, self.apart(self.internal), baselines, (0.0, np.inf))
            own, increments = np.searchsorted(members, block), np.zeros((len(exits), len(time) + 1, len(block)))
            for total, k in zip(increments, exits, strict=True):
                total[steps[self.model_of[k]].at] = steps[self.model_of[k]].hazard
            increments[:, :-1] *= (time[:, None] > clock[own]) | (clock[own] == 0)
            with np.errstate(divide="ignore"):
                spent = totals_before(-np.log1p(-np.minimum(increments.sum(axis=0), 1)).T)[:, 1:-1]
            passed = np.sum(spent < random.standard_exponential((len(block), 1)), axis=1)
            shares = np.cumsum(increments[:, passed, np.arange(len(block))], axis=0)
            when[own], by[own] = (
                np.append(time, np.inf)[passed],
                exits[np.sum(shares < random.random(len(block)) * shares[-1], axis=0)],
            )
        return when, by
