"""The public result of a parametric fit. It holds state; the work is done in other modules."""

from typing import TYPE_CHECKING, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.distributions._base import Distribution
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.inference._concordance import Concordance
from jaxsurv.models.results._plot_options import FitPlotOptions
from jaxsurv.models.results._predictions import predicted
from jaxsurv.models.results._query import Quantity, Question
from jaxsurv.models.results._refusals import Trait
from jaxsurv.models.results._regression_fit import RegressionFit
from jaxsurv.numerics._settings import double_precision

from . import _periods, _ratios, _residuals, _simulation
from ._fitted_model import ParametricModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(RegressionFit):
    """A fitted parametric model, from `js.fit` or `js.load`. Print it for a table."""

    _model: ParametricModel

    def distribution(self, new: Frame | None = None) -> Distribution:
        """Give the fitted distribution of each new row, for use in JAX.

        With an effect it is the wrapper around the baseline; that baseline is taken at the mean of the covariates
        where this is the same model. Like any distribution it computes in float32 unless JAX's x64 mode is on.

        Args:
            new: The rows, as a frame or a dictionary. A model without covariates needs none.

        Returns:
            One distribution that holds a set of parameters for each row.
        """
        equation = self._model.equation
        return _simulation.distribution_for(equation, equation.encoder.new_rows(new), scalar=new is None)

    def predict(
        self,
        new: Frame | None = None,
        quantity: Quantity = "survival",
        times: NumberColumn | None = None,
        given: NumberColumn | None = None,
        level: float | None = 0.95,
        *,
        p: NumberColumn | None = None,
        frailty: str | None = None,
    ) -> pd.DataFrame:
        """Predict a quantity for new rows, with delta-method limits.

        Args:
            new: The rows, as a frame or a dictionary. A model without covariates needs none.
            quantity: 'survival', 'hazard', 'cumulative_hazard', 'density', 'restricted_mean' or
                'mean_residual_life' at `times`; 'quantile' at `p`; 'median'; 'mean'; or a function of one row's
                distribution, `f(d)`, or with `times`, `f(d, t)`. Also the 'linear_predictor', the 'relative_risk'
                against covariates of 0, and 'expected_events' over each row's own follow-up.
            times: A list for all rows, or each row's own as a column name or an array of shape (rows, k).
            given: A time to which the row is known to have survived: a number, a column name or one a row.
                Times, asked and answered, still count from the origin.
            level: The confidence level. None skips the limits and the standard error.
            p: For quantiles, the fractions that have failed, given in the same ways as `times`.
            frailty: If the model has one: 'marginal', the default, averages over it; 'conditional' sets it to 1; and
                'cluster' uses the posterior mean of each row's cluster, which `new` must name.

        Returns:
            A long table with `row` (a position in `new`), `time` or `p`, `estimate`, `se`, `lower` and `upper`.
        """
        return predicted(self._model, Question(new, quantity, times, p, given, frailty), level)

    def hazard_ratio_curve(self, new: Frame, reference: Frame, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Compare the hazard of each new row with that of a reference, over time.

        Args:
            new: The rows whose hazard is the numerator.
            reference: The one row whose hazard is the denominator.
            times: The times at which to compare them.
            level: The confidence level of the limits.

        Returns:
            A table laid out as that of `predict`.
        """
        return self._unless_lasso(_ratios.hazard_ratio_curve(self._model.equation, new, reference, times, level))

    def residuals(self, kind: str = "martingale") -> pd.Series | pd.DataFrame:
        """Give an unweighted residual for each row that was fitted.

        Args:
            kind: 'martingale', 'deviance', 'cox_snell', 'score' or 'dfbeta'. The last is about what a row adds to each
                coefficient, and so includes its weight.

        Returns:
            A series with the index of the data or, for the last two, a frame with a column for each coefficient.
        """
        with double_precision():
            return _residuals.residuals(self._model, self._model.solution, kind)

    def concordance(self) -> Concordance:
        """Compute Harrell's C between the observed times and the fitted medians.

        Returns:
            A named tuple of the `estimate`, its `se`, and the counts of pairs.
        """
        return _residuals.concordance_of(self._model.sample, self._model.solution)

    def simulate(
        self,
        new: Frame | None = None,
        seed: int = 0,
        *,
        censoring: _simulation.TimeSource | None = None,
        end: _simulation.TimeSource | None = None,
        entry: _simulation.TimeSource | None = None,
    ) -> pd.DataFrame:
        """Draw an outcome for each row from the fitted model. Without `censoring` or `end`, nothing is censored.

        Args:
            new: The rows; by default, those of the fit.
            seed: The seed of the draws.
            censoring: A distribution of censoring times, the times themselves, or a column that holds them.
            end: The time at which follow-up ends, given in the same ways.
            entry: The time of entry, given in the same ways.

        Returns:
            The model's covariates, with `time`, `event` and any `entry`.
        """
        self._model.require(Trait.SIMULATION)
        data = self._model.sample.as_new_rows(self._model.columns) if new is None else new
        return _simulation.simulate_rows(self._model.equation, data, seed, censoring, end, entry)

    def pieces(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the pieces of a piecewise exponential fit.

        Args:
            level: The confidence level of the limits.

        Returns:
            Each piece's `start`, `stop`, `events` and `exposure`, and its `rate` at covariates 0 with `se`, `lower`
                and `upper`. In the counts, an interval-censored row fails at the middle of its interval.
        """
        periods, totals = self._model.equation.parametrisation.family._periods(), self._model.period_totals
        if periods is None or periods.discrete or totals is None:
            raise ValueError("Only a fit with family=js.piecewise(...) has pieces.")
        summary = self.summary(level)
        return _periods.piece_table(periods, totals, summary[summary.index.get_level_values("term") == "Intercept"])

    def plot(self, quantity: str = "survival", new: Frame | None = None, **options: Unpack[FitPlotOptions]) -> "Axes":
        """Draw the fit over the nonparametric estimate.

        Args:
            quantity: 'survival', 'hazard', 'cumulative_hazard' or another quantity that is predicted at times.
            new: The rows to draw a curve for. By default they are chosen from the fitted rows.
            **options: Those of `js.plots.fitted`.

        Returns:
            The matplotlib axes.
        """
        from jaxsurv.plots import fitted

        return fitted(self, quantity, new, **options)
