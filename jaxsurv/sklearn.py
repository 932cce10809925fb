"""Estimators for scikit-learn, with scikit-survival's names for their methods. They need the `sklearn` extra."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from narwhals.dependencies import is_into_dataframe
from numpy.typing import ArrayLike

from .inference._units import Units

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError:
    raise ImportError("These estimators need scikit-learn: install jaxsurv with its extra, [sklearn].") from None

from ._errors import DataError, DataWarning, listed, warn
from ._types import Untyped
from .frames._columns import as_column, as_numbers
from .frames._spells import Spells
from .frames._table import Table, collected
from .frames._types import Frame
from .inference._concordance import concordance
from .likelihood._surv import Surv, as_outcome, refuse
from .models.cox._fitting import cox
from .models.cox._result import CoxFit
from .models.parametric._families import FamilyLike
from .models.parametric._fitting import fit
from .models.parametric._result import Fit
from .models.results._query import numbers
from .models.results._steps import is_beyond, steps_taken, warn_beyond_follow_up

__all__ = ["CoxRegressor", "ParametricRegressor"]

# Checked covariates: a frame whose columns have the names of the fit's terms, or a matrix of numbers.
_Covariates = pd.DataFrame | np.ndarray
_AT_ORIGIN = {"survival": 1.0, "cumulative_hazard": 0.0}
_MOST_KEPT_VALUES = 10_000_000


def _predicted(model: Fit | CoxFit, covariates: _Covariates, quantity: str, times: np.ndarray) -> np.ndarray:
    """As (rows, times)."""
    table = model.predict(covariates, quantity, times, level=None)
    return table["estimate"].to_numpy().reshape(len(covariates), len(times))


class _StepFunction(NamedTuple):
    """One row's curve under a Cox model, which says nothing of the time after follow-up."""

    x: np.ndarray
    y: np.ndarray
    first: float  # its value before the first step

    def __call__(self, times: ArrayLike) -> np.ndarray:
        at = numbers(times, "times")
        if is_beyond(at, self.x[-1]).any():
            warn_beyond_follow_up(self.x[-1])
        values = np.append(self.first, self.y)[steps_taken(self.x, at.ravel())]
        return values.reshape(at.shape)[()]


class _Cohort:
    """Evaluates a parametric model for one of its rows at a time.

    A scorer asks each row in turn about the same times. So when a second row is asked about them, all rows are
    evaluated in one call, which is far quicker than a call for each.
    """

    def __init__(self, model: Fit, covariates: _Covariates, quantity: str) -> None:
        self._model = model
        self._covariates = covariates.copy()
        self._quantity = quantity
        self._last: tuple[np.ndarray, np.ndarray | None] = (np.zeros(0), None)  # times, and all rows' values there

    def values(self, row: int, times: np.ndarray) -> np.ndarray:
        last_times, of_all_rows = self._last
        is_repeated = np.array_equal(times, last_times)
        if not is_repeated or len(self._covariates) * len(times) > _MOST_KEPT_VALUES:
            self._last = (times, None)
            return _predicted(self._model, self._covariates[row : row + 1], self._quantity, times)[0]
        if of_all_rows is None:
            of_all_rows = _predicted(self._model, self._covariates, self._quantity, times)
            self._last = (times, of_all_rows)
        return of_all_rows[row].copy()


class _ModelFunction(NamedTuple):
    """One row's curve under a parametric model, which is exact at any time. `y` holds its values at `x`."""

    x: np.ndarray
    y: np.ndarray
    cohort: _Cohort
    row: int

    def __call__(self, times: ArrayLike) -> np.ndarray:
        at = numbers(times, "times")
        if not at.size:
            return at
        return self.cohort.values(self.row, at.ravel()).reshape(at.shape)[()]


def _as_pandas(data: Frame) -> pd.DataFrame | None:
    """A frame of any library, with its names and categories; None for anything else."""
    if isinstance(data, pd.DataFrame):
        return data.reset_index(drop=True)
    if not is_into_dataframe(data):
        return None
    table = Table(data)
    return pd.DataFrame({name: table.column(name) for name in table.names}, copy=False)


def _checked_outcome(y: Surv | np.ndarray, rows: int) -> Surv:
    """Without any labels of its rows, which are paired with those of X by position, as everywhere in scikit-learn."""
    if isinstance(y, list) and y and all(isinstance(item, Surv) for item in y):  # as scikit-learn's splitters leave it
        y = jax.tree.map(lambda *values: np.array(values), *y)
    outcome = as_outcome(y)
    if outcome is None:
        raise DataError("y must be a js.Surv, or a structured array with a field of events and one of times.")
    if np.shape(outcome.time) != (rows,):
        raise DataError(f"X has {rows:,} rows, but y has the shape {np.shape(outcome.time)}. Give one outcome a row.")
    for times in (outcome.time, outcome.entry, outcome.right_truncation):
        if times is not None:
            refuse(np.isnan(times), "y is missing in {rows}. Drop those rows from both X and y.")
    return outcome._replace()


def _checked_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if np.shape(sample_weight) != (rows,):
        raise DataError(
            f"X has {rows:,} rows, but sample_weight has the shape {np.shape(sample_weight)}. Give one weight a row."
        )
    weights = as_numbers(as_column(sample_weight), "sample_weight").astype(float)
    refuse(~np.isfinite(weights), "sample_weight is missing or infinite in {rows}.")
    refuse(weights < 0, "sample_weight is negative in {rows}, which weights cannot be.")
    if not weights.any():
        raise DataError("No rows are left: every sample_weight is zero.")
    return weights


def _columns_as_numbers(covariates: _Covariates) -> Iterator[np.ndarray]:
    for _, column in pd.DataFrame(covariates).items():
        yield column.to_numpy(float) if pd.api.types.is_float_dtype(column) else pd.factorize(column)[0]


def _exit_times(outcome: Surv, covariates: _Covariates, weights: np.ndarray | None) -> np.ndarray:
    """Sorted and distinct. A time at which follow-up is only cut into episodes is not one of them."""
    spells = Spells.of(outcome, _columns_as_numbers(covariates))
    times = outcome.time[spells.is_end(np.ones(len(covariates)) if weights is None else weights)]
    return np.unique(times[np.isfinite(times)])


class _Regressor(BaseEstimator):  # type: ignore[misc]
    fit_: Fit | CoxFit
    lasso: float
    lasso_exempt: Sequence[str]
    _columns: list[str] | None  # the fit's names for the columns of X, in their order; None if X was a matrix

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> Fit | CoxFit:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Untyped:
        tags: Tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _validated(self, data: Frame, reset: bool) -> _Covariates:
        """After scikit-learn's checks of the columns' names and number. A frame keeps its categories."""
        data = collected(data)
        frame = _as_pandas(data)
        if frame is not None and frame.empty:
            raise DataError(f"X is empty: it has the shape {frame.shape}.")
        keeps_frame = frame is not None and (reset or self._columns is not None)
        try:
            return validate_data(self, data if frame is None else frame, reset=reset, skip_check_array=keeps_frame)
        except ValueError as error:
            raise DataError(str(error)) from None

    def _new_covariates(self, data: Frame) -> _Covariates:
        """Paired with the fitted columns by position. Where both have names, scikit-learn has checked their order."""
        check_is_fitted(self)
        covariates = self._validated(data, reset=False)
        if self._columns is None:
            return covariates
        frame = pd.DataFrame(covariates)
        labels = [str(label) for label in frame.columns]
        if isinstance(covariates, pd.DataFrame) and labels != self._columns and set(labels) == set(self._columns):
            warn(
                f"The columns of X are labelled {listed(frame.columns)}, which is not their order in the fit. They are "
                "paired by position, as scikit-learn does with labels that are not text. Reorder or name them.",
                DataWarning,
            )
        return frame.set_axis(self._columns, axis=1)

    def _exempt(self) -> Sequence[str]:
        """By the fit's names. Without a lasso there are none, so that a search can include a strength of 0."""
        if not self.lasso or self.lasso_exempt is None:
            return ()
        are_several = isinstance(self.lasso_exempt, Iterable) and not isinstance(self.lasso_exempt, str)
        names = [str(name) for name in self.lasso_exempt] if are_several else [str(self.lasso_exempt)]
        if self._columns is None or hasattr(self, "feature_names_in_"):
            return names
        by_position = {f"x{position}": column for position, column in enumerate(self._columns)}
        return [by_position.get(name, name) for name in names]

    def fit(self, X: Frame, y: Surv | np.ndarray, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Args:
            X: The covariates, as a matrix or as a pandas, polars or Arrow frame.
            y: The outcomes, as scikit-survival's structured array or a `js.Surv`.
            sample_weight: A weight for each row. A row of weight 0 is left out.

        Returns:
            The estimator, with the jaxsurv fit as `fit_`, its slopes as `coef_`, and as `unique_times_` the distinct
                times at which follow-up ends or covariates change.
        """
        for name in ("fit_", "coef_", "unique_times_"):  # or a fit that fails would leave them beside the new columns
            if hasattr(self, name):
                delattr(self, name)
        covariates = self._validated(X, reset=True)
        outcome = _checked_outcome(y, len(covariates))
        weights = _checked_weights(sample_weight, len(covariates))
        self._columns = [str(label) for label in covariates.columns] if isinstance(covariates, pd.DataFrame) else None
        self.fit_ = self._fitted(outcome, covariates, weights)
        self.coef_ = self.fit_.coef.drop(index="Intercept", level="term", errors="ignore").to_numpy()
        self.unique_times_ = _exit_times(outcome, covariates, weights)
        return self

    def predict(self, X: Frame) -> np.ndarray:
        """Give a risk score, which is higher for those who are expected to fail sooner.

        Args:
            X: The covariates.

        Returns:
            A Cox model's linear predictor, or a parametric model's log cumulative hazard at the middle of
                `unique_times_`.
        """
        covariates = self._new_covariates(X)
        if isinstance(self.fit_, CoxFit):
            return self.fit_.predict(covariates, "linear_predictor", level=None)["estimate"].to_numpy()
        middle = np.median(self.unique_times_, keepdims=True)
        cumulative_hazard = _predicted(self.fit_, covariates, "cumulative_hazard", middle)[:, 0]
        return np.log(np.clip(cumulative_hazard, 1e-300, 1e300))

    def score(self, X: Frame, y: Surv | np.ndarray, sample_weight: ArrayLike | None = None) -> float:
        """Compute Harrell's concordance of the risk scores.

        Args:
            X: The covariates.
            y: The outcomes.
            sample_weight: A weight for each row.

        Returns:
            The concordance, which is 0.5 by chance and at most 1. It is NaN, with a warning, if no two rows are in a
                known order.
        """
        risk = self.predict(X)
        refuse(np.isnan(risk), "X must have a complete row for each outcome, but has missing values in {rows}.")
        outcome = _checked_outcome(y, len(risk))
        weights = _checked_weights(sample_weight, len(risk))
        estimate = concordance(outcome, risk, Units(len(risk), weights)).estimate
        if np.isnan(estimate):
            warn("No row is known to have outlived an event, so there is no concordance.", DataWarning)
        return estimate

    def _curves(self, data: Frame, quantity: str, as_array: bool) -> np.ndarray:
        covariates = self._new_covariates(data)
        times = self.unique_times_
        values = _predicted(self.fit_, covariates, quantity, times)  # (rows, times)
        if as_array:
            return values
        if isinstance(self.fit_, CoxFit):
            first_values = np.where(np.isnan(values[:, 0]), np.nan, _AT_ORIGIN[quantity])
            steps = (_StepFunction(times, curve, first) for curve, first in zip(values, first_values, strict=True))
            return np.fromiter(steps, object)
        cohort = _Cohort(self.fit_, covariates, quantity)
        return np.fromiter((_ModelFunction(times, curve, cohort, row) for row, curve in enumerate(values)), object)

    def predict_survival_function(self, X: Frame, return_array: bool = False) -> np.ndarray:
        """Predict each row's survival at `unique_times_`.

        Args:
            X: The covariates.
            return_array: Whether to give a matrix of rows by times.

        Returns:
            That matrix, or for each row a function of time, with those times as `x` and its values there as `y`. A
                parametric model's is exact at any time. A Cox model's has steps, and warns of times after follow-up.
        """
        return self._curves(X, "survival", return_array)

    def predict_cumulative_hazard_function(self, X: Frame, return_array: bool = False) -> np.ndarray:
        """Predict each row's cumulative hazard at `unique_times_`.

        Args:
            X: The covariates.
            return_array: Whether to give a matrix of rows by times.

        Returns:
            As for `predict_survival_function`.
        """
        return self._curves(X, "cumulative_hazard", return_array)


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
        self.lasso = lasso
        self.penalty = penalty
        self.ties = ties
        self.lasso_exempt = lasso_exempt

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> CoxFit:
        return cox(
            y,
            data,
            self.ties,
            weights=weights,
            penalty=self.penalty,
            lasso=self.lasso,
            lasso_exempt=self._exempt(),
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
        self.family = family
        self.effect = effect
        self.lasso = lasso
        self.penalty = penalty
        self.lasso_exempt = lasso_exempt

    def _fitted(self, y: Surv, data: Frame, weights: ArrayLike | None) -> Fit:
        return fit(
            y,
            data,
            self.family,
            effect=self.effect,
            weights=weights,
            penalty=self.penalty,
            lasso=self.lasso,
            lasso_exempt=self._exempt(),
            missing="raise",
        )
