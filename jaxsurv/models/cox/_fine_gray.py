"""`fine_gray`: proportional subdistribution hazards, and its result."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, NoReturn, Unpack

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.engine._replicates import SETTINGS as REPLICATE_SETTINGS
from jaxsurv.frames._causes import read_causes
from jaxsurv.frames._table import collected
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.inference._sandwich import kind_of_errors
from jaxsurv.inference._tests import Test
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._fitted_model import PointPredictor, Refits, Replicates
from jaxsurv.models.results._plot_options import StatePlotOptions
from jaxsurv.models.results._query import Query, Question, SetWeights, check_quantity
from jaxsurv.models.results._regression_fit import RegressionFit
from jaxsurv.models.results._standardisation import CohortQuestion
from jaxsurv.solvers._newton import State

from ._equation import Baseline
from ._fitted_model import CoxModel
from ._fitted_rows import CoxRows
from ._passes import Passes
from ._problem import CoxProblem
from ._risk_sets import RiskSets
from ._solving import solve
from ._subdistribution import Influences, with_lingering
from ._sums import Sums

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class FineGrayRows(CoxRows):
    competing: np.ndarray  # in the timeline's order

    def sets_under(self, weights: np.ndarray) -> RiskSets:
        return with_lingering(self.sets.reweighted(weights), self.competing)

    @property
    def other_causes(self) -> np.ndarray:
        return self.sets.in_input_order(self.competing)

    def internal_influence(self, sums: Sums) -> np.ndarray:
        return self.bread @ Influences(self.sets, sums, self.competing).scores()

    def baseline(self, is_robust: bool) -> Baseline:
        sums, weights = self.sums(), self.sets.weights
        mass = weights if self.sampled or self.cluster is not None else np.sqrt(weights)
        return Influences(self.sets, sums, self.competing).baseline(
            self.internal_influence(sums), mass, self.sets.in_order(self.cluster)
        )

    def batch_size(self) -> int:
        return 1

    def with_weights(self, weights: np.ndarray) -> Replicates:
        """Each replicate has its own estimate of censoring."""
        states = [
            solve(Passes(self.sets_under(own), None), self.coordinates, self.unit, self.beta, REPLICATE_SETTINGS)
            for own in weights
        ]
        return self.replicates(State(*map(np.array, zip(*states, strict=True))))


class FineGrayModel(CoxModel):
    kind = "fine_gray"
    name = "Fine–Gray"
    likelihood_name = "Pseudo log-likelihood"
    default_quantity = "incidence"
    kept_rows: FineGrayRows | None

    def title(self) -> str:
        return f"Fine–Gray model of the cause {self.statistics.cause}"

    def ratio_name(self, parameter: str) -> str:
        return "subdistribution ratio"

    def null_tests(self) -> dict[str, Test]:
        return {}

    def _as_survival(self, question: Question) -> Question:
        if question.given is not None:
            raise ValueError(
                "A Fine–Gray model cannot take given=, as it ignores the other causes. Use js.competing_risks."
            )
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

    def refits(self, devices: Sequence[jax.Device] | None) -> Refits:
        if devices is not None:
            raise ValueError("A Fine–Gray model is refitted on the host, so it takes no devices=.")
        assert isinstance(self.rows, FineGrayRows)
        return self.rows

    def cohort_curves(self, question: CohortQuestion) -> NoReturn:
        raise ValueError("A Fine–Gray model has no standardised curves. Use js.competing_risks.")

    def cumulative_hazard_outcome(self) -> NoReturn:
        raise ValueError("A Fine–Gray model has no Cox–Snell residuals.")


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


def fine_gray(
    formula: str,
    data: Frame,
    cause: Hashable = None,
    *,
    censored: Hashable = None,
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
        formula: A formula whose outcome is Surv(time, cause).
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        cause: The cause of interest.
        censored: The value that means no event: by default 0, or a category's first level.
        cluster: Labels of dependent rows, as a column or one value a row.
        weights: As for `js.cox`.
        weight_type: As for `js.cox`.
        offset: A known term of the log subdistribution hazard.
        penalty: As for `js.cox`.
        missing: 'drop' leaves out incomplete rows and warns, and 'raise' refuses them.

    Returns:
        The fit. Print it for a table, and check `converged`.

    Raises:
        DataError: If the data cannot be fitted, as when the cause has no events or rows enter late.
    """
    data, penalty = collected(data), checked_penalty(penalty)
    request, complete, index, causes = read_causes(
        formula, data, missing, censored, cluster=cluster, weights=weights, offset=offset
    )
    if complete.y.entry is not None and complete.y.entry.any():
        raise DataError("A Fine–Gray model cannot take delayed entry or start-stop rows. Use js.competing_risks.")
    is_own = causes.codes == (position := causes.position(cause))
    problem = CoxProblem(
        request,
        complete._replace(y=complete.y._replace(event=is_own, entry=None)),
        index,
        data,
        False,
        penalty,
        weight_type,
    )
    competing = (complete.y.event & ~is_own)[problem.sets.timeline.order]
    problem.sets = with_lingering(problem.sets, competing)

    def for_sample(sets: RiskSets, chosen: np.ndarray) -> RiskSets:
        return with_lingering(sets, (complete.y.event & ~is_own)[chosen][sets.timeline.order])

    state = problem.solve(Passes(problem.sets, None), for_sample)
    plain = problem.fitted_rows(state)
    rows = FineGrayRows(**{own.name: getattr(plain, own.name) for own in fields(plain)}, competing=competing)
    with np.errstate(all="ignore"):
        inverse = problem.sandwich(rows, Influences(problem.sets, rows.sums(), competing).scores())
    coefficients, statistics, equation = problem.results(
        state, rows, inverse, kind_of_errors(rows.cluster is not None, True, None)
    )
    statistics = replace(statistics, family="fine_gray", cause=str(causes.levels[position]), coding=causes.coding)
    return FineGrayFit(FineGrayModel(coefficients, statistics, equation, "breslow", rows))
