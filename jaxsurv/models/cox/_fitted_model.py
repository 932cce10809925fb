"""A fitted Cox model, as its public result and other packages see it."""

from collections.abc import Sequence

import jax
import numpy as np
import pandas as pd

from jaxsurv.frames._factors import Factor
from jaxsurv.inference._tests import Test, chi_squared, wald_statistic
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.results._clusters import checked_kind
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._fitted_model import FittedModel, LogRatios, PointPredictor, Profile, Refits
from jaxsurv.models.results._fitted_rows import required
from jaxsurv.models.results._query import Query, Question
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation
from jaxsurv.models.results._statistics import FitStatistics

from . import _predict
from ._equation import Baseline, CoxEquation
from ._fitted_rows import CoxRefits, CoxRows
from ._standardise import CoxStandardisation
from ._sums import Sums


class CoxModel(FittedModel):
    kind = "cox"
    name = "Cox"
    likelihood_name = "Partial log-likelihood"
    kept_rows: CoxRows | None
    known_tests: dict[str, Test] | None = None

    def __init__(
        self,
        coefficients: Coefficients,
        statistics: FitStatistics,
        equation: CoxEquation,
        ties: str,
        rows: CoxRows | None = None,
        baseline: Baseline | None = None,
    ) -> None:
        """It needs either its rows or the baseline that they gave."""
        internal = np.append(equation.beta, [equation.log_variance] * bool(equation.frailty))
        super().__init__(coefficients, statistics, equation.encoder, internal, equation.covariance, rows)
        self.equation, self.ties, self._baseline = equation, ties, baseline

    @property
    def rows(self) -> CoxRows:
        return required(self.kept_rows)

    @property
    def baseline(self) -> Baseline:
        if self._baseline is None:
            self._baseline = self.rows.baseline(self.rows.cluster is not None or self.statistics.weights == "sampling")
        return self._baseline

    def baseline_under(self, beta: np.ndarray, weights: np.ndarray | None) -> Baseline:
        """For estimates alone: that of a refit with these weights, or else the fit's own."""
        if weights is None:
            return self.baseline._replace(influence=None)
        sets = self.rows.sets_under(weights)
        return Baseline.of(sets, Sums.of(sets, beta)).unknown_in(self.rows.strata_without(weights))

    @property
    def strata_factors(self) -> list[Factor]:
        return self.equation.strata_factors

    @property
    def main_parameter(self) -> str:
        return "ph"

    @property
    def sample_size(self) -> float:
        return self.statistics.n_events

    def title(self) -> str:
        strata = f", {len(self.equation.strata):,} strata" if self.strata_factors else ""
        return f"Cox proportional hazards model ({self.ties.capitalize()} ties{strata})"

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

    def null_tests(self) -> dict[str, Test]:
        own, size = self.statistics, len(self.internal)
        if (
            self.known_tests is None
            and self.kept_rows
            and size
            and self.converged
            and not (own.penalty or self.frailty)
        ):
            null, score = self.rows.null_statistics(is_robust := own.errors != "model")
            statistics = {} if is_robust else {"likelihood ratio": 2 * (own.log_likelihood - null)}
            statistics |= {"Wald": wald_statistic(self.internal, self.internal_covariance), "score": score}
            self.known_tests = {name: chi_squared(value, size) for name, value in statistics.items()}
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

        def at(beta: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
            return _predict.values_for(
                self.equation, self.baseline_under(beta, weights), beta, rows, query, quantity, 1.0
            )[0]

        return query, lambda betas, weights: np.array([at(beta, weights(k)) for k, beta in enumerate(betas)])

    def cohort_curves(self, question: CohortQuestion) -> Standardisation:
        return CoxStandardisation(self.equation, self.baseline, self.baseline_under, question)

    def profile(self, position: int) -> Profile:
        return self.rows.profile(self.equation.basis, self.statistics.penalty, position)

    def refits(self, devices: Sequence[jax.Device] | None) -> Refits:
        return CoxRefits(self.rows, devices)

    def influence(self) -> np.ndarray:
        return self.rows.influence()

    def cumulative_hazard_outcome(self) -> Surv:
        rows = self.rows
        return Surv(np.maximum(rows.y.event - rows.martingale(), 0), rows.y.event)
