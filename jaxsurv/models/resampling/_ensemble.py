"""Predictions from many sets of coefficients: the replicates of a bootstrap, or normal draws."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, warn
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.inference._intervals import critical_value
from jaxsurv.models.results._fitted_model import FittedModel, PointPredictor
from jaxsurv.models.results._query import Quantity, Question
from jaxsurv.models.results._report import Printable
from jaxsurv.models.results._standardisation import CohortQuestion

from ._limits import is_bca, limits, spread

# The gradients of some quantities, as an `InfluenceFunction` takes them → the BCa constant of each
Acceleration = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-3  # of central differences, in standard errors


class Bca(NamedTuple):
    """What the BCa limits of a prediction need."""

    accelerate: Acceleration
    nudged: np.ndarray  # further sets of coefficients, at which the prediction is wanted too
    gradients: Callable[[np.ndarray], Iterable[np.ndarray]]  # from those values; a part of the quantities at a time


def _central_differences(steps: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """From the values with each coefficient raised by its step, and then with each lowered."""
    above, below = np.split(values, 2)
    widths = np.where(steps > 0, 2 * steps, np.inf)
    return [(above - below).reshape(len(widths), -1) / widths[:, None]]


class Members(Printable, ABC):
    """Many sets of internal coefficients, and the table of any quantity that depends on them."""

    _noun: ClassVar[str]  # for one set

    @abstractmethod
    def _estimate(self) -> np.ndarray:
        """The fitted set."""

    @abstractmethod
    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the usable sets, and their internal coefficients."""

    @abstractmethod
    def _warn_of_undefined(self, estimate: np.ndarray, draws: np.ndarray, is_quantile: bool) -> None: ...

    def _row_weights(self, member: int) -> np.ndarray | None:
        return None

    def _table(
        self,
        values_at: PointPredictor,
        frame: Callable[[dict[str, np.ndarray]], pd.DataFrame],
        level: float,
        each: bool,
        bca: Bca | None = None,
        is_quantile: bool = False,
    ) -> pd.DataFrame:
        """`values_at` is given the fitted coefficients first, then those of the members."""
        critical_value(level)
        members, internal = self._members()
        weights = lambda k: self._row_weights(int(members[k - 1])) if k else None
        fitted = self._estimate()
        # Nudged coefficients join the same batch, so that the gradient of any quantity costs no other program.
        nudged = bca.nudged if bca else np.zeros((0, len(fitted)))
        values = values_at(np.vstack([fitted, internal, nudged]), weights)
        (estimate,), draws, at_nudged = np.split(values, [1, 1 + len(members)])
        self._warn_of_undefined(estimate, draws, is_quantile)
        if each:
            return _each_table(self._noun, frame, members, estimate, draws)
        acceleration = None
        if bca and estimate.size:
            with np.errstate(all="ignore"):
                parts = [bca.accelerate(gradient) for gradient in bca.gradients(at_nudged)]
            acceleration = np.concatenate(parts).reshape(estimate.shape)
        lower, upper = limits(estimate, draws, level, acceleration)
        return frame({"estimate": estimate, "se": spread(draws), "lower": lower, "upper": upper})


class Ensemble(Members):
    """Many sets of coefficients of one model."""

    _model: FittedModel

    @abstractmethod
    def _acceleration(self) -> Acceleration:
        """Raises ValueError where predictions have no BCa limits."""

    def _estimate(self) -> np.ndarray:
        return self._model.internal

    def _bca(self, method: str, exact_gradients: Callable[[], Iterable[np.ndarray]]) -> Bca | None:
        """Nudged coefficients give the gradient of any quantity, unless it rests on a baseline too."""
        if not is_bca(method):
            return None
        accelerate = self._acceleration()
        fitted = self._estimate()
        if not self._model.predicts_from_coefficients:
            return Bca(accelerate, np.zeros((0, len(fitted))), lambda _: exact_gradients())
        steps = _STEP * np.sqrt(np.abs(np.diag(self._model.internal_covariance)))
        nudged = np.vstack([fitted + np.diag(steps), fitted - np.diag(steps)])
        return Bca(accelerate, nudged, partial(_central_differences, steps))

    def predict(
        self,
        new: Frame | None = None,
        quantity: Quantity | None = None,
        times: NumberColumn | None = None,
        given: NumberColumn | None = None,
        level: float = 0.95,
        *,
        p: NumberColumn | None = None,
        method: str = "percentile",
        each: bool = False,
    ) -> pd.DataFrame:
        """Predict as the fit does, from each set of coefficients, and give the standard error and limits.

        Args:
            new: The rows, as a frame or a dictionary.
            quantity: Any quantity that the fit's `predict` takes, with the same default.
            times: A list for all rows, or each row's own.
            given: A time to which the row is known to have survived.
            level: The confidence level.
            p: For quantiles, the fractions that have failed.
            method: 'percentile' or, for a bootstrap, 'bca' for bias-corrected and accelerated limits.
            each: Whether to give the value from each set of coefficients, in place of their summary.

        Returns:
            A table laid out as that of the fit's `predict`. Its `estimate` is the fit's own. With `each`, it has a
                first column `replicate` or `draw`, that set's own `estimate`, and no standard error or limits.
        """
        quantity = self._model.default_quantity if quantity is None else quantity
        query, at = self._model.point_predictor(Question(new, quantity, times, p, given))
        bca = self._bca(method, lambda: self._model.prediction_gradients(query, str(quantity)))
        return self._table(at, query.frame, level, each, bca, is_quantile=quantity in ("median", "quantile"))

    def standardise(
        self,
        data: Frame | Scan,
        quantity: str | None = None,
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
        method: str = "percentile",
        each: bool = False,
    ) -> pd.DataFrame:
        """Average over a cohort as the fit does, for each set of coefficients, and summarise the averages.

        Args:
            data: The cohort, as a frame or a `scan`.
            quantity: Any quantity that the fit's `standardise` takes, with the same default.
            times: The times at which to give it.
            at: Values to give every row in turn, as in {'hormon': [0, 1]}.
            contrast: 'difference' or 'ratio' compares each later setting of `at` with the first.
            weights: A column by which to weight the mean.
            level: The confidence level.
            method: 'percentile' or, for a bootstrap, 'bca' for bias-corrected and accelerated limits.
            each: Whether to give the value from each set of coefficients, in place of their summary.

        Returns:
            A table laid out as that of the fit's `standardise`. Its `estimate` is the fit's own. With `each`, it has a
                first column `replicate` or `draw`, that set's own `estimate`, and no standard error or limits.
        """
        quantity = self._model.default_quantity if quantity is None else quantity
        cohort = self._model.cohort_curves(CohortQuestion(data, quantity, times, at, contrast, weights))
        return self._table(cohort.estimates, cohort.frame, level, each, self._bca(method, cohort.gradients))

    def _warn_of_undefined(self, estimate: np.ndarray, draws: np.ndarray, is_quantile: bool) -> None:
        if self._model.predicts_from_coefficients:
            is_lost = np.isnan(draws)
            cause = "the hazard is negative or undefined there, or an integral failed"
        else:
            # A Cox quantile is NaN as a matter of course, where a curve stops short of it.
            is_lost = np.isnan(draws) & ~np.isnan(estimate) & (not is_quantile)
            cause = "a resample that has no row of a stratum has no baseline for it. Draw within strata, with strata="
        if count := is_lost.any(axis=(1, 2)).sum():
            warn(
                f"A prediction is NaN in {count:,} of {len(draws):,} {self._noun}s, and so are its limits: {cause}. "
                "See which with each=True.",
                DataWarning,
            )


def _each_table(
    noun: str,
    frame: Callable[[dict[str, np.ndarray]], pd.DataFrame],
    members: np.ndarray,
    estimate: np.ndarray,
    draws: np.ndarray,
) -> pd.DataFrame:
    # The layout says where each value goes. A row with missing covariates has none.
    layout = frame({"estimate": np.arange(estimate.size, dtype=float).reshape(estimate.shape)})
    values = np.full((len(members), len(layout)), np.nan)
    values[:, layout["estimate"].notna().to_numpy()] = draws.reshape(len(members), estimate.size)
    table = layout.iloc[np.tile(np.arange(len(layout)), len(members))].reset_index(drop=True)
    table.insert(0, noun, np.repeat(members, len(layout)), allow_duplicates=True)
    return table.assign(estimate=values.reshape(-1))
