"""From checked rows to sorted risk sets, and from a solution to the parts of a fitted model."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxsurv._errors import DataError
from jaxsurv.distributions._links import LOG
from jaxsurv.engine._basis import learn_basis
from jaxsurv.engine._rows import InMemory, Rows
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._factors import Factor, sorted_levels
from jaxsurv.frames._sample import Reading, Sample
from jaxsurv.frames.formula._expression import Expression
from jaxsurv.inference._solution import Solution
from jaxsurv.inference._units import kind_of_errors
from jaxsurv.likelihood._ties import require_right_censored
from jaxsurv.models.lasso._candidates import learn_encoder
from jaxsurv.models.results._checks import require_events
from jaxsurv.models.results._clusters import LABEL
from jaxsurv.models.results._coefficients import Fixed, held_values
from jaxsurv.models.results._estimates import Naming, Setting, results_of, warn_of_trouble
from jaxsurv.runtime._devices import Placement
from jaxsurv.solvers._coordinates import Basis, Layout
from jaxsurv.solvers._newton import Settings
from jaxsurv.solvers._objective import Objective, Optimum
from jaxsurv.solvers._penalties import ridges
from jaxsurv.solvers._warm_start import settings_for, solve_from_sample

from ._equation import CoxEquation
from ._fitted_model import CoxModel
from ._likelihood import PartialLikelihood
from ._passes import placement_for
from ._risk_sets import RiskSets

_Model = TypeVar("_Model", bound=CoxModel)


class CoxChoices(NamedTuple):
    """The options of `cox` that are not columns."""

    ties: str
    penalty: float
    weight_type: str | None
    robust: bool = False
    fixed: Fixed | None = None
    frailty_family: str = "gamma"
    devices: Sequence[jax.Device] | None = None

    @property
    def is_efron(self) -> bool:
        return self.ties == "efron"


def _strata_levels(reading: Reading, strata: np.ndarray | None) -> tuple[list[Factor], np.ndarray]:
    """The factors that name the strata, and each stratum's level of each."""
    if strata is None:
        return [], np.zeros((1, 0), np.intp)
    some_row = np.zeros(strata.max() + 1, np.intp)
    some_row[strata] = np.arange(len(strata))
    labels = reading.complete.options["strata"].iloc[some_row].reset_index(drop=True)
    named = reading.request.options["strata"]
    expressions = named if isinstance(named, list) else [Expression("strata", "_0", ("strata",))]
    coded = [sorted_levels(labels[name]) for name in labels.columns]
    factors = [Factor(expression, levels) for expression, (_, levels) in zip(expressions, coded, strict=True)]
    return factors, np.column_stack([codes for codes, _ in coded])


def with_cox_design(reading: Reading) -> Reading:
    """The baseline takes the place of an intercept, so factors are coded as if there were one."""
    reading.request.designs[0] = reading.request.designs[0]._replace(intercept=True)
    return reading.with_outcome(require_right_censored(reading.complete.y, "A Cox model"))


def centred_within(rows: Rows, strata: np.ndarray | None) -> tuple[Rows, np.ndarray]:
    """Each stratum's baseline absorbs its means. Taking them out keeps risks comparable and shows what is constant."""
    columns, counts = [*rows.designs[0], rows.offset], np.array([rows.size]) if strata is None else np.bincount(strata)
    centres = np.zeros((len(columns), len(counts)))
    for j, column in enumerate(columns):
        if column is not None and (strata is not None or column is rows.offset):
            centres[j] = column.mean() if strata is None else np.bincount(strata, column) / counts
            centred = column - centres[j, 0 if strata is None else strata]
            columns[j] = centred * (np.abs(centred).max() > 1e-12 * np.abs(centres[j]).max())
    return rows._replace(designs=[columns[:-1]], offset=columns[-1]), centres  # type: ignore[list-item]


class CoxProblem:
    """A regression on risk sets. A subclass may give the rows other risk sets than Cox's."""

    family = "cox"

    def __init__(self, reading: Reading, choices: CoxChoices, for_lasso: bool = False) -> None:
        self.reading = reading = with_cox_design(reading)
        self.choices = choices
        self.encoder, rows, self.candidates = learn_encoder(reading, for_lasso)
        self.sample = Sample.of(reading, choices.weight_type)
        self._strata_factors, self._strata_levels = _strata_levels(reading, self.sample.strata)
        self.rows, self._centres = centred_within(rows, self.sample.strata)
        # The source's own sample carries each row's position in place of a cluster.
        self.source = InMemory(self.rows._replace(cluster=np.arange(rows.size)))
        require_events(self.source.census.events)
        self.names = self.encoder.designs[0].names
        self.basis = self._learn_basis()
        self.unit = self.source.census.mean_weight
        self.errors = kind_of_errors(self.sample.units.cluster is not None, choices.robust, choices.weight_type)

    def with_offset(self, encoder: Encoder, predictor: np.ndarray, centre: float) -> "CoxProblem":
        """`predictor` is in the timeline's order."""
        changed = copy.copy(self)
        changed.encoder = encoder
        changed.sets = self.sets.changed(offset=self.sets.rows.offset + predictor)
        changed._centres = self._centres + centre  # noqa: SLF001
        return changed

    def _learn_basis(self) -> Basis:
        try:
            return learn_basis(self.source, 0, self.names, True, self.choices.penalty > 0)
        except DataError as error:
            within = "" if self.sample.strata is None else " within strata"
            raise DataError(str(error).replace("is constant", f"is constant{within}")) from None

    def specified(self, with_frailty: bool = False) -> tuple[Objective, Naming]:
        """A frailty's log variance is the first entry of z, and the last coefficient."""
        slots = [LABEL] if with_frailty else []
        labels = [*slots, *(("ph", name) for name in self.names)]
        reported = np.roll(np.arange(len(labels)), -len(slots))
        held = held_values(self.choices.fixed or {}, labels, reported, [LOG] * len(slots))
        layout = Layout(
            has_units=(False,) * len(slots), targets=(None,), bases=(self.basis,), variance=0 if with_frailty else None
        )
        objective = Objective(layout=layout, held=held, penalties=ridges(self.choices.penalty, [len(self.names)]))
        return objective, Naming(labels, reported, ["log"] * len(labels), set(held))

    @cached_property
    def sets(self) -> RiskSets:
        return RiskSets.of(self.rows, self.sample.strata, self.basis, self.choices.is_efron, self.sample.positions)

    def likelihood_of(self, sets: RiskSets, unit: float, rows: np.ndarray | slice) -> PartialLikelihood:
        """`sets` hold these of the problem's rows."""
        placement = placement_for(self.choices.devices) if sets is self.sets and not self.candidates else None
        return PartialLikelihood(sets, unit, placement and Placement.of(placement.devices[:1]))

    def likelihood(self) -> PartialLikelihood:
        return self.likelihood_of(self.sets, self.unit, slice(None))

    def maximum(self, objective: Objective, likelihood: PartialLikelihood) -> Optimum:
        few = self.source.sample
        start = objective.coordinates.nearest_free(np.zeros(len(self.names)))
        settings = settings_for(self.rows.size)
        if few.size == self.rows.size or len(self._strata_levels) >= few.size / 50 or not len(start):
            return Optimum(objective, objective.solve(likelihood, start, settings))
        chosen = np.asarray(few.cluster)
        strata = None if self.sample.strata is None else np.unique(self.sample.strata[chosen], return_inverse=True)[1]
        sets = RiskSets.of(few, strata, self.basis, self.choices.is_efron)
        sampled = self.likelihood_of(sets, self.source.census.weight / few.size, chosen)
        rough = objective.solve(sampled, start, Settings(0.1, 10, rough=True))
        return Optimum(objective, solve_from_sample(objective, likelihood, sampled, rough, self.rows.size, settings))

    def model(self, kind: type[_Model], optimum: Optimum, likelihood: PartialLikelihood, naming: Naming) -> _Model:
        """Warns if the fit has not converged."""
        sample = self.sample
        reading = self.reading
        z = optimum.z
        errors = "model" if self.candidates else self.errors
        meat = None
        if errors != "model":
            with np.errstate(all="ignore"):
                ((order, scores),) = likelihood.scores(z)
                meat = sample.units.take(order).covariance(scores)
        census = self.source.census
        dropped = reading.complete.dropped
        setting = Setting(
            reading.request, self.family, census, dropped, sample.units.sampled, errors, self.choices.penalty
        )
        coefficients, statistics, covariance = results_of(optimum, naming, setting, meat)
        warn_of_trouble(statistics)

        has_frailty = optimum.objective.layout.variance is not None
        equation = CoxEquation(
            self.encoder,
            self.basis,
            self._centres,
            self._strata_factors,
            self._strata_levels,
            beta=np.zeros(0),
            covariance=covariance[np.ix_(naming.reported, naming.reported)],
            episode_columns=reading.request.episode_columns,
            frailty=self.choices.frailty_family if has_frailty else None,
        )
        model = kind(coefficients, statistics, equation.at(z), self.choices.ties)
        model.kept_sample = sample
        model.kept_solution = Solution(
            optimum.objective, optimum.state, likelihood.opener(), self.unit, naming.reported, sample.size
        )
        return model

    def fitted(self) -> CoxModel:
        objective, naming = self.specified()
        likelihood = self.likelihood()
        return self.model(CoxModel, self.maximum(objective, likelihood), likelihood, naming)
