"""Estimators for scikit-learn, with scikit-survival's names for their methods. They need the `sklearn` extra."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise ImportError("These estimators need scikit-learn: install jaxsurv with its extra, [sklearn].") from None

from ._errors import DataError
from ._types import Untyped
from .frames._types import Frame
from .likelihood._surv import Surv, as_outcome
from .models.cox._fitting import cox
from .models.cox._result import CoxFit
from .models.parametric._families import FamilyLike
from .models.parametric._fitting import fit
from .models.parametric._result import Fit
from .models.results._concordance import concordance
from .models.results._steps import steps_taken

__all__ = ["CoxRegressor", "ParametricRegressor"]


class _StepFunction(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    first: float  # its value before the first step

    def __call__(self, times: ArrayLike) -> np.ndarray:
        return np.append(self.first, self.y)[steps_taken(self.x, np.atleast_1d(times))].reshape(np.shape(times))[()]


def _outcome(y: Surv | np.ndarray) -> Surv:
    if isinstance(y, list) and y and isinstance(y[0], Surv):  # as scikit-learn's splitters leave it
        return jax.tree.map(lambda *values: np.array(values), *y)
    if (outcome := as_outcome(y)) is None:
        raise DataError("y must be a js.Surv, or a structured array with a field of events and one of times.")
    return outcome


class _Regressor(BaseEstimator):  # type: ignore[misc]
    fit_: Fit | CoxFit

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> Fit | CoxFit:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Untyped:
        tags: Tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _checked(self, data: Frame, reset: bool) -> Frame:
        if not reset:
            check_is_fitted(self)
        # A frame keeps its categories, and is paired with y by position, as everywhere in scikit-learn.
        checked = validate_data(self, data, reset=reset, skip_check_array=isinstance(data, pd.DataFrame))
        return checked.reset_index(drop=True) if isinstance(checked, pd.DataFrame) else checked

    def _frame(self, data: Frame) -> Frame:
        checked, names = self._checked(data, False), getattr(self, "feature_names_in_", None)
        if self._from_frame == isinstance(checked, pd.DataFrame):
            return checked
        return pd.DataFrame(np.asarray(checked), columns=names) if self._from_frame else np.asarray(checked)

    def fit(self, X: Frame, y: Surv | np.ndarray, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Args:
            X: The covariates, as a matrix or a frame.
            y: The outcomes, as scikit-survival's structured array or a `js.Surv`.
            sample_weight: A weight for each row.

        Returns:
            The estimator, with the jaxsurv fit as `fit_`, its slopes as `coef_`, and the fitted rows' distinct times as
                `unique_times_`.
        """
        outcome, weights = _outcome(y), None if sample_weight is None else np.asarray(sample_weight)
        self._from_frame = isinstance(X, pd.DataFrame)
        self.fit_ = self._fitted(outcome._replace(), self._checked(X, True), weights)
        self.coef_ = self.fit_.coef.drop(index="Intercept", level="term", errors="ignore").to_numpy()
        self.unique_times_ = np.unique(outcome.time[np.isfinite(outcome.time)])
        return self

    def predict(self, X: Frame) -> np.ndarray:
        """Give a risk score, which is higher for those who are expected to fail sooner.

        Args:
            X: The covariates.

        Returns:
            A Cox model's linear predictor, or a parametric model's log cumulative hazard at the middle of
                `unique_times_`.
        """
        new = self._frame(X)
        if isinstance(self.fit_, CoxFit):
            return self.fit_.predict(new, "linear_predictor", level=None)["estimate"].to_numpy()
        middle = [np.median(self.unique_times_)]
        return np.log(
            np.clip(
                self.fit_.predict(new, "cumulative_hazard", middle, level=None)["estimate"].to_numpy(), 1e-300, 1e300
            )
        )

    def score(self, X: Frame, y: Surv | np.ndarray, sample_weight: ArrayLike | None = None) -> float:
        """Compute Harrell's concordance of the risk scores.

        Args:
            X: The covariates.
            y: The outcomes.
            sample_weight: A weight for each row.

        Returns:
            The concordance, which is 0.5 by chance and at most 1.
        """
        risk, outcome = self.predict(X), _outcome(y)
        if len(risk) != len(outcome) or np.isnan(risk).any():
            raise DataError("X must have a complete row for each outcome.")
        return concordance(outcome, risk, None if sample_weight is None else np.asarray(sample_weight, float)).estimate

    def _curves(self, data: Frame, quantity: str, first: float, as_array: bool) -> np.ndarray:
        new, times = self._frame(data), self.unique_times_
        values = self.fit_.predict(new, quantity, times, level=None)["estimate"].to_numpy().reshape(-1, len(times))
        return values if as_array else np.fromiter((_StepFunction(times, own, first) for own in values), object)

    def predict_survival_function(self, X: Frame, return_array: bool = False) -> np.ndarray:
        """Predict each row's survival at `unique_times_`.

        Args:
            X: The covariates.
            return_array: Whether to give a matrix of rows by times.

        Returns:
            That matrix, or for each row a step function of time, with its times as `x` and its values as `y`.
        """
        return self._curves(X, "survival", 1.0, return_array)

    def predict_cumulative_hazard_function(self, X: Frame, return_array: bool = False) -> np.ndarray:
        """Predict each row's cumulative hazard at `unique_times_`.

        Args:
            X: The covariates.
            return_array: Whether to give a matrix of rows by times.

        Returns:
            As for `predict_survival_function`.
        """
        return self._curves(X, "cumulative_hazard", 0.0, return_array)


class CoxRegressor(_Regressor):
    """Cox's model, as `js.cox` fits it.

    Args:
        lasso: The strength of the lasso on the summed log-likelihood. Columns are not standardised.
        penalty: The ridge penalty.
        ties: 'efron' or 'breslow'.
        lasso_exempt: Columns on which the lasso does not act. Those of a matrix are named x0, x1 and so on.
    """

    def __init__(
        self, *, lasso: float = 0.0, penalty: float = 0.0, ties: str = "efron", lasso_exempt: Sequence[str] = ()
    ) -> None:
        self.lasso, self.penalty, self.ties, self.lasso_exempt = lasso, penalty, ties, lasso_exempt

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> CoxFit:
        exempt = self.lasso_exempt if self.lasso else ()
        return cox(
            y,
            data,
            self.ties,
            weights=weights,
            penalty=self.penalty,
            lasso=self.lasso,
            lasso_exempt=exempt,
            missing="raise",
        )


class ParametricRegressor(_Regressor):
    """A parametric model, as `js.fit` fits it.

    Args:
        family: Any family that `js.fit` takes.
        effect: 'ph', 'aft' or 'po'. By default covariates act on the family's main parameter.
        lasso: The strength of the lasso on the summed log-likelihood. Columns are not standardised.
        penalty: The ridge penalty.
        lasso_exempt: Columns on which the lasso does not act. Those of a matrix are named x0, x1 and so on.
    """

    def __init__(
        self,
        family: FamilyLike = "weibull",
        *,
        effect: str | None = None,
        lasso: float = 0.0,
        penalty: float = 0.0,
        lasso_exempt: Sequence[str] = (),
    ) -> None:
        self.family, self.effect, self.lasso, self.penalty, self.lasso_exempt = (
            family,
            effect,
            lasso,
            penalty,
            lasso_exempt,
        )

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> Fit:
        exempt = self.lasso_exempt if self.lasso else ()
        return fit(
            y,
            data,
            self.family,
            effect=self.effect,
            weights=weights,
            penalty=self.penalty,
            lasso=self.lasso,
            lasso_exempt=exempt,
            missing="raise",
        )
