"""What cross-validation needs of a model, whether that is one regression or a graph of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import listed
from jaxsurv.frames._joint_sample import JointSample, positions_of
from jaxsurv.frames._types import LabelColumns
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._refusals import Trait, traits_among
from jaxsurv.models.states._process import Process
from jaxsurv.processes._graph import position_of

from ._trial import Outcomes


class Refit(NamedTuple):
    """Of one regression, without one fold."""

    model: FittedModel
    internal: np.ndarray
    weights: np.ndarray
    converged: bool


def refits_without(model: FittedModel, fold: np.ndarray, count: int) -> Iterator[Refit]:
    """One for each of the `count` folds."""
    without = lambda k: model.sample.weights * (fold != k)
    if model.selection:
        for weights in map(without, range(count)):
            chosen = model.selection.under(weights)
            yield Refit(chosen, chosen.internal, weights, chosen.converged)
        return
    if model.statistics.lasso:
        raise ValueError("A lasso fit that was pickled no longer has the columns that it chose from.")
    refits = model.refits(None)
    size = refits.batch_size()
    for first in range(0, count, size):
        weights = np.array([without(k) for k in range(first, min(first + size, count))])
        replicates = refits.with_weights(weights)
        yield from map(Refit, [model] * len(weights), replicates.internal, weights, replicates.converged)


class Scored(NamedTuple):
    """The rows whose risks are predicted and judged."""

    rows: np.ndarray  # their positions among those of the first regression
    outcomes: Outcomes
    covariates: pd.DataFrame


class Validated(ABC):
    models: Sequence[FittedModel]
    joint: JointSample
    title: str
    formulas: list[str]
    with_other_causes = False  # whether its one regression predicts incidence among them

    @abstractmethod
    def scored(self) -> Scored: ...

    @abstractmethod
    def risks(self, refits: Sequence[Refit], new: pd.DataFrame, times: np.ndarray, start: float) -> np.ndarray:
        """As (times, rows), for subjects who are event-free at the `start`."""


class ValidatedRegression(Validated):
    def __init__(self, model: FittedModel, cluster: LabelColumns | None, cause: Hashable) -> None:
        if cause is not None and str(cause) != model.statistics.cause:
            raise ValueError(f"This fit is not of the cause {cause!r}. cause= chooses among competing risks.")
        model.require(*traits_among({Trait.OTHER_CLUSTERS: cluster is not None}))
        self.models = [model]
        self.joint = JointSample.of_one(model.sample, cluster)
        self.title = model.title()
        self.formulas = [model.statistics.formula]
        self.with_other_causes = Trait.FINE_GRAY in model.traits

    def scored(self) -> Scored:
        (model,) = self.models
        sample = model.sample
        y = sample.of_any_cause if self.with_other_causes else sample.y
        outcomes = Outcomes.of(y, sample.y.event, self.joint.units)
        return Scored(np.arange(sample.size), outcomes, sample.covariates(model.columns_of_refits))

    def risks(self, refits: Sequence[Refit], new: pd.DataFrame, times: np.ndarray, start: float) -> np.ndarray:
        ((model, internal, weights, _),) = refits
        given = None if self.with_other_causes else start or None
        predictor = model.point_predictor(Question(new, "cumulative_hazard", times, given=given))[1]
        hazard = predictor(internal[None], lambda _: weights)[0]
        return -np.expm1(-hazard.T)


class ValidatedStates(Validated):
    def __init__(self, process: Process, cluster: LabelColumns | None, cause: Hashable) -> None:
        self._process = process
        self._cause = cause
        self.models = process.models
        self.joint = process.joint_sample(cluster)
        self.title = process.title
        self.formulas = [model.statistics.formula for model in process.models]

    def _own_exit(self) -> int:
        """The transition of the cause."""
        process = self._process
        if not process.is_competing:
            raise ValueError(
                "A state that is entered can be left again, so there is no incidence to score. Leave out times=."
            )
        causes = [process.states[target] for target in process.graph.targets]
        if self._cause is None and len(causes) > 1:
            raise TypeError(f"Say which cause is to be scored, with cause=. The causes are {listed(causes, 12)}.")
        return 0 if self._cause is None else position_of(self._cause, causes)

    def _common_rows(self) -> list[np.ndarray]:
        """The rows that every regression has, by their positions in each."""
        samples = self.joint.samples
        if self._process.shares_frame:
            positions = [positions_of(sample) for sample in samples]
            common = reduce(np.intersect1d, positions)
            return [np.searchsorted(each, common) for each in positions]
        if not all(np.array_equal(sample.y.time, samples[0].y.time) for sample in samples):
            raise ValueError("Scores need every cause to be fitted to the same rows, as js.competing_risks does.")
        return [np.arange(samples[0].size)] * len(samples)

    def scored(self) -> Scored:
        own = self._process.model_of[self._own_exit()]
        rows = self._common_rows()
        events = [model.sample.y.event[each] for model, each in zip(self.models, rows, strict=True)]
        y = self.models[0].sample.y[rows[0]]._replace(event=np.any(events, axis=0))
        outcomes = Outcomes.of(y, events[own], self.joint.units.subset(self.joint.source[rows[0]]))
        columns: dict[str, ArrayLike] = {}
        for model, each in zip(self.models, rows, strict=True):
            covariates = model.sample.covariates(model.columns_of_refits)
            columns |= {name: covariates[name].array.take(each) for name in model.columns_of_refits}
        return Scored(rows[0], outcomes, pd.DataFrame(columns, pd.RangeIndex(len(y))))

    def risks(self, refits: Sequence[Refit], new: pd.DataFrame, times: np.ndarray, start: float) -> np.ndarray:
        process = self._process.with_models([refit.model for refit in refits])
        question = process.question("incidence", times, None, start, None, 0.0)
        internal = np.concatenate([refit.internal for refit in refits])
        weights = np.concatenate([refit.weights for refit in refits])
        incidence = process.point_values(
            process.subjects(new, question).rows, question, internal[None], lambda _: weights
        )[0]
        return incidence[:, self._own_exit()].T
