"""The public result of a Cox fit. It holds state; the work is done in other modules."""

from typing import TYPE_CHECKING, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.inference._concordance import Concordance, concordance
from jaxsurv.models.results._plot_options import FitPlotOptions
from jaxsurv.models.results._predictions import predicted
from jaxsurv.models.results._query import Question
from jaxsurv.models.results._regression_fit import RegressionFit

from . import _diagnostics, _predict
from ._fitted_model import CoxModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CoxFit(RegressionFit):
    """A fitted Cox model, from `js.cox` or `js.load`. Coefficients are indexed by ('ph', term)."""

    _model: CoxModel

    def baseline_hazard(self, reference: Frame | None = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the baseline cumulative hazard, with any frailty set to 1.

        Args:
            reference: The one row whose hazard is wanted. By default its design columns and offset are all 0.
            level: The confidence level of the limits.

        Returns:
            A row for each event time of each stratum, with the strata, `time`, `cumulative_hazard`, `se`, `lower`,
                `upper` and `survival`.
        """
        return self._unless_lasso(_predict.baseline_table(self._model.equation, self._model.baseline, reference, level))

    def predict(
        self,
        new: Frame | None = None,
        quantity: str = "survival",
        times: NumberColumn | None = None,
        given: NumberColumn | None = None,
        level: float | None = 0.95,
        *,
        p: NumberColumn | None = None,
        frailty: str | None = None,
    ) -> pd.DataFrame:
        """Predict a quantity for new rows.

        A quantile's limits are where the curve's own limits cross it. It is NaN if the curve stops short of it.

        Args:
            new: The rows, with any strata, as a frame or a dictionary.
            quantity: 'survival', 'cumulative_hazard' or 'restricted_mean' at `times`; 'quantile' at `p`; or 'median'.
                Also 'linear_predictor' and 'relative_risk', against covariates of 0, and 'expected_events' over each
                row's own follow-up.
            times: A list for all rows, or each row's own as a column name or an array of shape (rows, k).
            given: A time to which the row is known to have survived: a number, a column name or one a row.
            level: The confidence level. None skips the limits and the standard error.
            p: For quantiles, the fractions that have failed.
            frailty: If the model has one: 'marginal', the default, averages over it; 'conditional' sets it to 1; and
                'cluster' uses the posterior mean of each row's cluster, which `new` must name.

        Returns:
            A long table with `row` (a position in `new`), `time` or `p`, `estimate`, `se`, `lower` and `upper`.
        """
        return predicted(self._model, Question(new, quantity, times, p, given, frailty), level)

    def predict_path(
        self,
        path: Frame,
        quantity: str = "survival",
        times: ArrayLike | None = None,
        *,
        start: str | None = None,
        stop: str | None = None,
        id: str | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """Predict for a subject whose covariates change, from the start of its first episode.

        Args:
            path: A row for each episode. Episodes must join with no gap or overlap.
            quantity: 'survival' or 'cumulative_hazard'.
            times: The times at which to give it. Past a path's end it is NaN.
            start: The column of each episode's start. By default it is that of the fitted outcome, or else 'start'.
            stop: The column of each episode's end. By default it is that of the fitted outcome, or else 'stop'.
            id: A column that tells subjects apart.
            level: The confidence level. None skips the limits and the standard error.

        Returns:
            A table laid out as that of `predict`, in which `row` numbers the subjects.
        """
        model = self._model
        default = model.equation.episode_columns or ["start", "stop"]
        columns = start or default[0], stop or default[1], id
        return self._unless_lasso(
            _predict.predict_path(model.equation, model.baseline, path, quantity, times, columns, level)
        )

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give unweighted residuals.

        Args:
            kind: 'martingale', 'deviance', 'cox_snell', 'score' or 'dfbeta', for each row that was fitted; or
                'schoenfeld' or 'scaled_schoenfeld', for each event. The last estimate the coefficients as functions of
                time. A 'dfbeta' is about what a row adds to each coefficient, and so includes its weight.

        Returns:
            A series or, for the last four kinds, a frame with a column for each coefficient. Schoenfeld residuals
                are indexed by time within strata, and the others as the data were.
        """
        return _diagnostics.residuals(self._model, kind)

    def proportional_hazards_test(
        self, transform: _diagnostics.Transform = "km", *, robust: bool | None = None
    ) -> pd.DataFrame:
        """Test whether effects drift with a function of time, as R's cox.zph does.

        Args:
            transform: That function: 'km', 'rank', 'log', 'identity', or your own function of an array of times.
            robust: Whether to take the score's variance from the influence of each row or cluster. By default that is
                done under sampling weights, and otherwise the model's variance is used, as in R.

        Returns:
            The score test's `statistic`, `df` and `p_value` for each term, and for all together as `GLOBAL`.
        """
        return _diagnostics.proportional_hazards_test(self._model, transform, robust)

    def overall_tests(self) -> pd.DataFrame:
        """Test that every coefficient is 0.

        Returns:
            The `statistic`, `df` and `p_value` of the likelihood-ratio, Wald and score tests. Under robust errors the
                last two use the sandwich, and the first is left out.
        """
        if not (tests := self._model.null_tests()):
            raise ValueError(
                "These tests need the rows of a converged fit with covariates, and no penalty, frailty or fixed=."
            )
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"))

    def concordance(self) -> Concordance:
        """Compute Harrell's C of the linear predictor, within strata.

        Returns:
            A named tuple of the `estimate`, its `se`, and the counts of pairs.
        """
        sample = self._model.sample
        return concordance(sample.y, self._model.linear_predictor(), sample.units, sample.strata)

    def plot(self, quantity: str = "survival", new: Frame | None = None, **options: Unpack[FitPlotOptions]) -> "Axes":
        """Draw predicted curves.

        Args:
            quantity: 'survival', 'cumulative_hazard' or 'restricted_mean'.
            new: The rows to draw a curve for. By default they are chosen from the fitted rows.
            **options: Those of `js.plots.fitted`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import fitted

        return fitted(self, quantity, new, **options)
