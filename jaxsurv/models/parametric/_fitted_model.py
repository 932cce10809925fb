"""A fitted parametric model, as its public result and other packages see it."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jaxsurv.distributions._catalogue import TITLES
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.frailty._clusters import checked_kind
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._fitted_model import FittedModel, LogRatios, PointPredictor, Refits, required
from jaxsurv.models.results._query import Query, Question
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.models.results._statistics import FitStatistics

from . import _internal, _predict, _ratios, _residuals
from ._equation import Equation
from ._frailty import equation_given
from ._refits import ParametricRefits
from ._solution import ParametricSolution
from ._standardise import ParametricStandardisation

_EFFECT_TITLES = {"ph": "proportional hazards", "aft": "accelerated failure time", "po": "proportional odds"}


class ParametricModel(FittedModel):
    kind = "parametric"
    standardises = True
    predicts_from_coefficients = True
    kept_solution: ParametricSolution | None = None

    def __init__(
        self,
        coefficients: Coefficients,
        statistics: FitStatistics,
        equation: Equation,
        period_totals: np.ndarray | None,
    ) -> None:
        super().__init__(coefficients, statistics, equation.encoder, equation.z, equation.covariance)
        self.equation, self.period_totals = equation, period_totals

    @property
    def solution(self) -> ParametricSolution:
        return required(self.kept_solution)

    @property
    def main_parameter(self) -> str:
        parametrisation = self.equation.parametrisation
        return parametrisation.names[parametrisation.targets[0]]

    def title(self) -> str:
        name, effect = self.statistics.family, self.equation.parametrisation.effect or ""
        spelled = name[0].upper() + name[1:].replace("_", " ") if name[0].islower() else name
        title = TITLES.get(name, spelled).replace("(", " (", 1)
        acts = effect in _EFFECT_TITLES and self.slope_positions(effect)
        return " ".join(title.split()) + " model" + (f", {_EFFECT_TITLES[effect]}" if acts else "")

    def likelihood_kind(self) -> str:
        time = "continuous" if self.equation.parametrisation.family._continuous else "discrete"
        return f"in {time} time" + " with a background hazard" * self.statistics.relative

    def parameter_name(self, parameter: str) -> str:
        for owner, vector in self.equation.parametrisation.family._walk():
            if (periods := owner._periods()) and parameter.startswith(f"{vector.key}["):
                return vector.prefix + periods.label(int(parameter[parameter.index("[") + 1 : -1]))
        return parameter

    def ratio_name(self, parameter: str) -> str:
        return _ratios.ratio_name(self.equation, parameter)

    def log_ratios(self, kind: str) -> LogRatios:
        return _ratios.log_ratios(self, self.equation, kind)

    def step_times(self) -> np.ndarray | None:
        periods = self.equation.parametrisation.family._periods()
        return np.array(periods.times) if periods and periods.discrete else None

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        kind, facts = checked_kind(question.frailty, self.frailty), self.frailty
        equation = equation_given(self.equation, facts, kind) if facts and kind != "marginal" else self.equation
        return _predict.predict(equation, question, level)

    def point_predictor(self, question: Question) -> tuple[Query, PointPredictor]:
        return _predict.point_predictor(self.equation, question)

    def cohort_curves(self, question: CohortQuestion) -> ParametricStandardisation:
        return ParametricStandardisation(self.equation, question)

    def batched_refits(self, devices: Sequence[jax.Device] | None) -> Refits | None:
        return None if self.frailty else ParametricRefits(self.solution, devices, own_arrays=2)

    def outcome_refits(self, devices: Sequence[jax.Device] | None) -> ParametricRefits:
        self.require(Trait.REFITS)
        return ParametricRefits(self.solution, devices, own_arrays=8)

    def internal_of(self, coef: np.ndarray) -> np.ndarray:
        mean_time = abs(self.statistics.total_time / self.statistics.n_obs)
        _internal.warn_of_curvature(self.equation, self.coefficients, coef, mean_time)
        return _internal.internal_of(self.equation, self.coefficients.labels, coef)

    def cumulative_hazard_outcome(self) -> Surv:
        return _residuals.cumulative_hazard_outcome(self.sample, self.solution)
