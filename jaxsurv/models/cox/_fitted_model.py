"""A fitted Cox model, as its public result and other packages see it."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import jax
import numpy as np
import pandas as pd

from jaxsurv.frames._factors import Factor
from jaxsurv.inference._tests import Test, chi_squared, wald_statistic
from jaxsurv.inference._units import Units
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.frailty._clusters import checked_kind
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._fitted_model import FittedModel, InfluenceFunction, LogRatios, PointPredictor, Refits
from jaxsurv.models.results._query import Query, Question
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.solvers._newton import covariance

from . import _predict
from ._equation import Baseline, CoxEquation
from ._errors import Derivatives
from ._likelihood import PartialLikelihood
from ._refits import CoxRefits
from ._row_curve import prediction_gradients
from ._standardise import CoxStandardisation


class CoxModel(FittedModel):
    kind = "cox"
    name = "Cox"
    likelihood_name = "Partial log-likelihood"
    traits_of_kind: ClassVar[set[Trait]] = {Trait.COX}
    known_tests: dict[str, Test] | None = None

    def __init__(
        self,
        coefficients: Coefficients,
        statistics: FitStatistics,
        equation: CoxEquation,
        ties: str,
        baseline: Baseline | None = None,
    ) -> None:
        """Without a `baseline`, it must be given its sample and its solution."""
        super().__init__(coefficients, statistics, equation.encoder, equation.internal, equation.covariance)
        self.equation = equation
        self.ties = ties
        self._baseline = baseline

    @property
    def likelihood(self) -> PartialLikelihood:
        likelihood = self.solution.likelihood()
        assert isinstance(likelihood, PartialLikelihood)
        return likelihood

    @property
    def sorted_units(self) -> Units:
        """In the timeline's order."""
        return self.sample.units.take(self.likelihood.sets.timeline.order)

    def _estimated_baseline(self) -> Baseline:
        is_robust = self.sample.units.cluster is not None or self.statistics.weights == "sampling"
        return self.likelihood.baseline(self.internal, self.solution.bread, self.sorted_units if is_robust else None)

    @property
    def baseline(self) -> Baseline:
        if self._baseline is None:
            self._baseline = self._estimated_baseline()
        return self._baseline

    def baseline_under(self, internal: np.ndarray, weights: np.ndarray | None) -> Baseline:
        """For estimates alone: that of a refit with these weights, or else the fit's own."""
        baseline = self.baseline._replace(influence=None)
        if weights is None:
            return baseline
        with np.errstate(all="ignore"):
            sums = self.likelihood.reweighted(weights).risk_sums(internal)
        strata = self.sample.strata
        is_empty = np.zeros(1, bool) if strata is None else np.bincount(strata, weights) == 0
        return baseline._replace(hazard=sums.hazard, scale=sums.risks.scale).unknown_in(is_empty)

    def martingale(self) -> np.ndarray:
        likelihood = self.likelihood
        return self.sample.y.event - likelihood.sets.in_input_order(likelihood.risk_sums(self.internal).expected)

    def linear_predictor(self) -> np.ndarray:
        """Of the fitted rows, without any frailty."""
        sets = self.likelihood.sets
        return sets.in_input_order(sets.rows.predictor(self.equation.beta))

    @property
    def strata_factors(self) -> list[Factor]:
        return self.equation.strata_factors

    @property
    def main_parameter(self) -> str:
        return "ph"

    @property
    def sample_size(self) -> float:
        return self.statistics.n_events

    def _strata_in_title(self) -> str:
        return f", {len(self.equation.strata):,} strata" if self.strata_factors else ""

    def title(self) -> str:
        return f"Cox proportional hazards model ({self.ties.capitalize()} ties{self._strata_in_title()})"

    def likelihood_kind(self) -> str:
        strata = " and ".join(sorted(factor.expression.name for factor in self.strata_factors))
        within = f" in {len(self.equation.strata):,} strata by {strata}" if strata else " and no strata"
        return f"partial, with {self.ties.capitalize()} ties{within}"

    def ratio_name(self, parameter: str) -> str:
        return "hazard ratio"

    def log_ratios(self, kind: str) -> LogRatios:
        if kind != "ph":
            raise ValueError("A Cox model has hazard ratios, not time ratios. Use js.fit with effect='aft'.")
        terms = self.encoder.designs[0].names
        return LogRatios(terms, self.coefficients.values[: len(terms)], np.eye(len(terms), len(self.internal)))

    def _null_statistics(self) -> dict[str, float]:
        sums = self.likelihood.risk_sums(0 * self.internal)
        is_robust = self.statistics.errors != "model"
        score = sums.gradient()
        variance = self.sorted_units.covariance(sums.scores()) if is_robust else sums.information()
        statistics = {} if is_robust else {"likelihood ratio": 2 * (self.statistics.log_likelihood - sums.value())}
        statistics["Wald"] = wald_statistic(self.internal, self.internal_covariance)
        statistics["score"] = score @ covariance(np, variance) @ score
        return statistics

    def null_tests(self) -> dict[str, Test]:
        is_plain = not (self.statistics.penalty or self.frailty or any(self.coefficients.held))
        size = len(self.internal)
        if self.known_tests is None and self.kept_solution and size and self.converged and is_plain:
            self.known_tests = {name: chi_squared(value, size) for name, value in self._null_statistics().items()}
        return self.known_tests or {}

    def step_times(self) -> np.ndarray:
        return np.unique(self.baseline.time)

    def last_time(self) -> float:
        return float(self.baseline.last_time.max())

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        checked_kind(question.frailty, None)
        return _predict.predict(self.equation, self.baseline, question, level)

    def point_predictor(self, question: Question) -> tuple[Query, PointPredictor]:
        quantity, query, rows = _predict.prepare(self.equation, self.baseline, question)

        def at(internal: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
            baseline = self.baseline_under(internal, weights)
            return _predict.values_for(self.equation.at(internal), baseline, rows, query, quantity, 1.0)[0]

        return query, lambda sets, weights: np.array([at(internal, weights(k)) for k, internal in enumerate(sets)])

    def prediction_gradients(self, query: Query, quantity: str) -> Iterator[np.ndarray]:
        return prediction_gradients(self.equation, self.baseline, query, quantity)

    def _influence_on_coefficients(self) -> np.ndarray:
        """Of each row in the timeline's order, on all that the equation's covariance holds."""
        return self.solution.internal_influence()[:, self.likelihood.sets.timeline.order]

    def influence_function(self) -> InfluenceFunction:
        """Row i has the influence gᵀ·bᵢ + aᵀ·sᵢ, with g and a as in `_errors.py`.

        bᵢ is its influence on the coefficients, and sᵢ that on the baseline's steps if those were known.
        """
        likelihood = self.likelihood
        sums = likelihood.risk_sums(self.internal)
        on_coefficients = self._influence_on_coefficients()

        def influence(gradients: np.ndarray) -> np.ndarray:
            derivatives = Derivatives.of_stack(self.equation, gradients)
            by_coefficients = derivatives.gradient(self.baseline).T @ on_coefficients
            by_steps = np.array([likelihood.influence_on_sum(sums, column) for column in derivatives.in_steps.T])
            return likelihood.sets.in_input_order(by_coefficients + by_steps).T

        return influence

    def cohort_curves(self, question: CohortQuestion) -> Standardisation:
        return CoxStandardisation(self.equation, self.baseline, self.baseline_under, question)

    def batched_refits(self, devices: Sequence[jax.Device] | None) -> Refits | None:
        likelihood = self.likelihood
        is_plain = type(likelihood) is PartialLikelihood  # in any other, the weights change more than the sums
        return CoxRefits(self.solution, likelihood.sets, devices) if is_plain else None

    def cumulative_hazard_outcome(self) -> Surv:
        self.require(Trait.COX_SNELL)
        event = self.sample.y.event
        return Surv(np.maximum(event - self.martingale(), 0), event)
