"""`fine_gray`: proportional subdistribution hazards, and its result."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Unpack

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, warn
from jaxsurv.frames._causes import OneCause
from jaxsurv.frames._sample import read_regression
from jaxsurv.frames._spells import (
    is_entering_late,
    joined_episodes,
    seem_to_be_episodes,
    shared_by_episodes,
    subjects_of,
)
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._intervals import Limits
from jaxsurv.inference._tests import Test
from jaxsurv.likelihood._ties import without_zero_entry
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._fitted_model import PointPredictor
from jaxsurv.models.results._plot_options import StatePlotOptions
from jaxsurv.models.results._query import Query, Question, SetWeights, check_quantity
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._regression_fit import RegressionFit
from jaxsurv.models.results._standardisation import CohortQuestion, Standardisation

from ._diagnostics import Transform, proportional_hazards_test
from ._equation import Baseline
from ._errors import Derivatives
from ._fitted_model import CoxModel
from ._problem import CoxChoices, CoxProblem
from ._risk_sets import RiskSets
from ._standardise import CoxStandardisation
from ._subdistribution import SubdistributionLikelihood

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _MeanIncidence(CoxStandardisation):
    """One less the mean of what a Cox model calls survival."""

    def __init__(self, model: CoxModel, question: CohortQuestion) -> None:
        check_quantity(question.quantity, ("incidence",))
        super().__init__(model.equation, model.baseline, model.baseline_under, question._replace(quantity="survival"))
        self._model = model

    def from_means(self, means: np.ndarray) -> np.ndarray:
        incidence = -means
        incidence[:, 0] += 1
        return incidence

    def limits(self, value: np.ndarray, se: np.ndarray, z: float) -> Limits:
        lower, upper = super().limits(1 - value, se, z)
        return 1 - upper, 1 - lower

    def variance(self, derivatives: np.ndarray) -> np.ndarray:
        """The baseline has the variance of each stratum's cumulative hazard, but a cluster may lie in several."""
        model = self._model
        if len(self.equation.strata) == 1 or model.statistics.errors != "clustered":
            return super().variance(derivatives)
        if model.kept_solution is None:
            raise ValueError(
                "A saved Fine–Gray model does not hold the covariances that clusters give to its strata, which the "
                "limits of a mean over strata need. Give level=None, or use the fit itself."
            )
        likelihood = model.likelihood
        assert isinstance(likelihood, SubdistributionLikelihood)
        sums = likelihood.risk_sums(model.internal)
        units = model.sorted_units
        of_mean = Derivatives.of_stack(self.equation, derivatives)
        own = np.array([units.variance(likelihood.influence_on_sum(sums, column)) for column in of_mean.in_steps.T])
        return of_mean.variance(self.equation, self.baseline, own)


class FineGrayModel(CoxModel):
    kind = "fine_gray"
    name = "Fine–Gray"
    likelihood_name = "Pseudo log-likelihood"
    default_quantity = "incidence"
    traits_of_kind: ClassVar[set[Trait]] = {Trait.COX, Trait.FINE_GRAY}

    def _estimated_baseline(self) -> Baseline:
        return self.likelihood.baseline(self.internal, self.solution.bread, self.sorted_units)

    def title(self) -> str:
        return f"Fine–Gray model of the cause {self.statistics.cause}{self._strata_in_title()}"

    def ratio_name(self, parameter: str) -> str:
        return "subdistribution ratio"

    def null_tests(self) -> dict[str, Test]:
        return {}

    def _as_survival(self, question: Question) -> Question:
        if question.given is not None:
            self.require(Trait.GIVEN)
        is_incidence = check_quantity(question.quantity, ("incidence", "cumulative_hazard")) == "incidence"
        if question.times is None:
            raise TypeError(f"Predicting {question.quantity!r} needs times=.")
        return question._replace(quantity="survival") if is_incidence else question

    def predict(self, question: Question, level: float | None) -> pd.DataFrame:
        table = super().predict(self._as_survival(question), level)
        opposite = (
            {"estimate": "estimate", "lower": "upper", "upper": "lower"} if question.quantity == "incidence" else {}
        )
        return table.assign(**{name: 1 - table[other] for name, other in opposite.items() if name in table})

    def point_predictor(self, question: Question) -> tuple[Query, PointPredictor]:
        query, at = super().point_predictor(self._as_survival(question))

        def incidence(betas: np.ndarray, weights: SetWeights) -> np.ndarray:
            return 1 - at(betas, weights)

        return query, incidence if question.quantity == "incidence" else at

    def prediction_gradients(self, query: Query, quantity: str) -> Iterator[np.ndarray]:
        """The incidence rises with the cumulative hazard."""
        return super().prediction_gradients(query, "cumulative_hazard")

    def cohort_curves(self, question: CohortQuestion) -> Standardisation:
        return _MeanIncidence(self, question)


class FineGrayFit(RegressionFit):
    """A fitted Fine–Gray model, from `js.fine_gray` or `js.load`. Coefficients are indexed by ('ph', term)."""

    _model: FineGrayModel

    def predict(
        self,
        new: Frame | None = None,
        quantity: str = "incidence",
        times: NumberColumn | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """Predict the chance of having failed from the cause.

        Args:
            new: The rows, as a frame or a dictionary.
            quantity: 'incidence', or the subdistribution's 'cumulative_hazard'.
            times: A list for all rows, or each row's own as a column name or an array of shape (rows, k).
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A long table with `row` (a position in `new`), `time`, `estimate`, `se`, `lower` and `upper`.
        """
        return self._model.predict(Question(new, quantity, times), level)

    def proportional_hazards_test(self, transform: Transform = "km") -> pd.DataFrame:
        """Test whether effects on the subdistribution hazard drift with a function of time.

        The score's variance is a sandwich that allows for the estimate of censoring (Zhou, Fine and Laird 2013).

        Args:
            transform: That function: 'km', 'rank', 'log', 'identity', or your own function of an array of times.

        Returns:
            The score test's `statistic`, `df` and `p_value` for each term, and for all together as `GLOBAL`.
        """
        return proportional_hazards_test(self._model, transform, robust=True)

    def plot(self, new: Frame | None = None, **options: Unpack[StatePlotOptions]) -> "Axes":
        """Draw predicted incidence, with bands.

        Args:
            new: The rows to draw a curve for. By default there is one, at the median covariates.
            **options: Those of `js.plots.incidence`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import incidence

        return incidence(self, new, **options)


class _FineGrayProblem(CoxProblem):
    family = "fine_gray"
    _enters_late = False  # whether any subject does

    def likelihood_of(self, sets: RiskSets, unit: float, rows: np.ndarray | slice) -> SubdistributionLikelihood:
        assert self.sample.other_causes is not None
        return SubdistributionLikelihood(
            sets, unit, self.sample.other_causes[rows][sets.timeline.order], self._enters_late
        )

    def _join_episodes(self) -> None:
        """The sandwich needs each subject as one unit. Rows that only continue another are known to be its."""
        sample = self.sample
        if sample.y.entry is None:
            return
        of_any_cause = sample.of_any_cause
        subjects = subjects_of(of_any_cause, [*shared_by_episodes(self.reading.complete, self.rows), sample.weights])
        of_subjects = joined_episodes(of_any_cause, subjects)[0]
        self._enters_late = bool(is_entering_late(of_subjects).any())
        if sample.units.cluster is not None:
            return
        if seem_to_be_episodes(of_subjects, None):
            warn(
                "Every row that enters late begins where another is censored, but they are taken to be independent "
                "subjects. To say which rows are one subject's, give its label as cluster=.",
                DataWarning,
            )
        if subjects.max() + 1 < sample.size:
            sample.units = sample.units.joining(subjects)

    def fitted(self) -> FineGrayModel:
        self._join_episodes()
        objective, naming = self.specified()
        likelihood = self.likelihood_of(self.sets, self.unit, slice(None))
        likelihood.require_finite_weights()
        return self.model(FineGrayModel, self.maximum(objective, likelihood), likelihood, naming)


def fine_gray(
    formula: str,
    data: Frame,
    cause: Hashable = None,
    *,
    censored: Hashable = None,
    strata: LabelColumns | None = None,
    cluster: LabelColumns | None = None,
    weights: NumberColumn | None = None,
    weight_type: str | None = None,
    offset: NumberColumn | None = None,
    penalty: float = 0.0,
    missing: str = "drop",
) -> FineGrayFit:
    """Fit Fine and Gray's model, in which covariates act on the cumulative incidence of one cause.

    As in cmprsk's crr, ties are Breslow's, and the errors are a sandwich that allows for the estimate of censoring.

    Args:
        formula: A formula whose outcome is Surv(time, cause) or, with Geskus's weights, Surv(entry, time, cause).
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        cause: The cause of interest.
        censored: The value that means no event: by default 0, or a category's first level.
        strata: As for `js.cox`. Each stratum has its own baseline and its own estimate of censoring.
        cluster: Labels of dependent rows, as a column or one value a row. If covariates change between a subject's
            rows, give the subject.
        weights: As for `js.cox`.
        weight_type: As for `js.cox`.
        offset: A known term of the log subdistribution hazard.
        penalty: As for `js.cox`.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted, as when the cause has no events.
    """
    choices = CoxChoices("breslow", checked_penalty(penalty), weight_type, robust=True)
    options = {"strata": strata, "cluster": cluster, "weights": weights, "offset": offset}
    reading = read_regression(OneCause(formula, censored, cause), collected(data), missing, True, (), **options)
    reading = reading.with_outcome(without_zero_entry(reading.complete.y))
    model = _FineGrayProblem(reading, choices).fitted()
    causes = reading.causes
    assert causes
    model.statistics = replace(model.statistics, cause=str(causes.levels[causes.position(cause)]), coding=causes.coding)
    return FineGrayFit(model)
