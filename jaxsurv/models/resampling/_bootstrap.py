"""The bootstrap of any fit, and its result."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.frames._scan import Scan
from jaxsurv.frames._types import Frame, LabelColumns, NumberColumn
from jaxsurv.models.results import _report
from jaxsurv.models.results._coefficients import describe
from jaxsurv.models.results._fitted_model import CohortQuestion, FittedModel, Replicates
from jaxsurv.models.results._intervals import critical_value
from jaxsurv.models.results._progress import Progress
from jaxsurv.models.results._query import Quantity, Question

from ._redrawing import Redrawer
from ._weights import Resampler


def _percentiles(draws: np.ndarray, p: np.ndarray | float) -> np.ndarray:
    """Along the first axis, as numpy.quantile, but right beside an infinite draw. `p` may vary along the others."""
    if not len(draws):
        return np.full(draws.shape[1:], np.nan)
    ordered = np.sort(draws, axis=0)
    rank = np.broadcast_to(np.nan_to_num(p, nan=0.5) * (len(draws) - 1), draws.shape[1:])
    low, high = (np.take_along_axis(ordered, rounded(rank).astype(int)[None], 0)[0] for rounded in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        value = np.where(np.isinf(low), low, np.where(np.isinf(high), high, low + (high - low) * (rank % 1)))
    return np.where(np.isnan(ordered[-1]) | np.isnan(p), np.nan, value)


def _spread(draws: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return draws.std(axis=0, ddof=1) if len(draws) > 1 else np.full(draws.shape[1:], np.nan)


def _columns(estimate: np.ndarray, draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    limits = {"lower": _percentiles(draws, (1 - level) / 2), "upper": _percentiles(draws, (1 + level) / 2)}
    return {"estimate": estimate, "se": _spread(draws), **limits}


class Bootstrap(_report.Printable):
    """Replicates of a fit, from `fit.bootstrap`. Summaries leave out the replicates that failed."""

    def __init__(self, model: FittedModel, resampler: Resampler, replicates: Replicates) -> None:
        self._model, self._resampler, self._replicates = model, resampler, replicates

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each replicate and a column for each coefficient. It is NaN where the replicate failed."""
        values = np.where(self.converged[:, None], self._replicates.coef, np.nan)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), self._model.index)

    @property
    def converged(self) -> np.ndarray:
        """Whether each replicate reached a proper maximum."""
        return self._replicates.converged.copy()

    @property
    def n_failed(self) -> int:
        """The number of replicates that did not reach a proper maximum."""
        return int(np.count_nonzero(~self.converged))

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return pd.Series(_spread(self._replicates.coef[self.converged]), self._model.index, name="se")

    def weights(self, replicate: int) -> np.ndarray:
        """Give the weights of one replicate. A plain fit with these weights reproduces it.

        Args:
            replicate: Its number, from 0.

        Returns:
            One weight for each row that was fitted.
        """
        if self._resampler.method == "parametric":
            raise ValueError("The parametric bootstrap draws outcomes, not weights.")
        return self._resampler.weights(range(len(self.converged))[replicate]).copy()

    def interval(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """Give confidence limits for the coefficients.

        Args:
            level: The confidence level.
            method: 'percentile', or 'bca' for bias-corrected and accelerated limits.

        Returns:
            A row for each coefficient, with `lower` and `upper` on the link scale.
        """
        z, draws = critical_value(level), self._replicates.coef[self.converged]
        p = [np.asarray(ndtr(side)) for side in (-z, z)]
        if method.lower() == "bca" and len(draws):
            estimate = self._model.coefficients.values
            bias = ndtri(np.mean(draws < estimate, axis=0) + np.mean(draws == estimate, axis=0) / 2)
            with jax.enable_x64(True), np.errstate(invalid="ignore"):
                acceleration = self._resampler.acceleration(self._model.influence())
                p = [ndtr(bias + (bias + side) / (1 - acceleration * (bias + side))) for side in (-z, z)]
        elif method.lower() not in ("percentile", "bca"):
            raise ValueError(f"method must be 'percentile' or 'bca', got {method!r}")
        return pd.DataFrame({"lower": _percentiles(draws, p[0]), "upper": _percentiles(draws, p[1])}, self._model.index)

    def predict(
        self,
        new: Frame | None = None,
        quantity: Quantity = "survival",
        times: NumberColumn | None = None,
        given: NumberColumn | None = None,
        level: float = 0.95,
        *,
        p: NumberColumn | None = None,
    ) -> pd.DataFrame:
        """Predict as the fit does, with the standard error and percentile limits of the replicates' predictions.

        Args:
            new: The rows, as a frame or a dictionary.
            quantity: Any quantity that the fit's `predict` takes.
            times: A list for all rows, or each row's own.
            given: A time to which the row is known to have survived.
            level: The confidence level.
            p: For quantiles, the fractions that have failed.

        Returns:
            A table laid out as that of the fit's `predict`. Its `estimate` is the fit's own.
        """
        critical_value(level)
        query, at = self._model.point_predictor(Question(new, quantity, times, p, given))
        estimate = at(self._model.internal, None)
        draws = [
            at(self._replicates.internal[k], partial(self.weights, int(k))) for k in np.flatnonzero(self.converged)
        ]
        return query.frame(_columns(estimate, np.array(draws).reshape(-1, *estimate.shape), level))

    def standardise(
        self,
        data: Frame | Scan,
        quantity: str = "survival",
        times: ArrayLike | None = None,
        *,
        at: Mapping[str, ArrayLike] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Average over a cohort as a parametric fit does, with bootstrap standard errors and percentile limits.

        Args:
            data: The cohort, as a frame or a `scan`.
            quantity: 'survival', 'restricted_mean' or 'hazard'.
            times: The times at which to give it.
            at: Values to give every row in turn, as in {'hormon': [0, 1]}.
            contrast: 'difference' or 'ratio' compares each later setting of `at` with the first.
            weights: A column by which to weight the mean.
            level: The confidence level.

        Returns:
            A table laid out as that of the fit's `standardise`.
        """
        critical_value(level)
        cohort = self._model.cohort_curves(CohortQuestion(data, quantity, times, at, contrast, weights))
        curves = cohort.estimates(np.vstack([self._model.internal, self._replicates.internal[self.converged]]))
        return cohort.frame(_columns(curves[0], curves[1:], level))

    def _report(self) -> _report.Report:
        found, limits = self._model.coefficients, self.interval().to_numpy()
        grid = [["coefficient", "coef", "bootstrap se", "95% percentile interval"]]
        for label, value, se, (lower, upper) in zip(found.labels, found.values, self.se, limits, strict=True):
            name = describe(label) + (" (intercept)" if label[1] == "Intercept" else "")
            grid.append([name, _report.number(value), _report.number(se), _report.limits_text(lower, upper)])
        sizes = (
            f"{_report.count(len(self.converged), 'replicate')} ({self._resampler.method}), {self.n_failed:,} failed"
        )
        return _report.Report(
            f"Bootstrap: {self._model.title()}", [sizes], [grid], ["Coefficients are on the link scale."]
        )


def _batches(
    model: FittedModel, n: int, resampler: Resampler, size: int | None, devices: Sequence[jax.Device] | None
) -> Iterator[Replicates]:
    ranges = lambda step: (range(first, min(first + step, n)) for first in range(0, n, step))
    if resampler.method == "parametric":
        law = model.outcome_refits(devices)
        redrawer = Redrawer(model.rows, law, resampler.seed)
        return (law.with_outcomes(redrawer.outcomes(members)) for members in ranges(size or law.batch_size()))
    refits = model.refits(devices)
    weights = lambda members: np.array([resampler.weights(k) for k in members])
    return (refits.with_weights(weights(members)) for members in ranges(size or refits.batch_size()))


def run_bootstrap(
    model: FittedModel,
    n: int,
    seed: int,
    method: str,
    cluster: LabelColumns | None,
    strata: LabelColumns | None,
    batch_size: int | None,
    devices: Sequence[jax.Device] | None,
    progress: bool | None,
) -> Bootstrap:
    if method not in ("cases", "bayesian", "parametric"):
        raise ValueError(f"method must be 'cases', 'bayesian' or 'parametric', got {method!r}")
    for name, value, least in (
        ("n", n, 1),
        ("seed", seed, 0),
        ("batch_size", 1 if batch_size is None else batch_size, 1),
    ):
        if not isinstance(value, Integral) or value < least:
            raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")
    rows = model.rows
    if not model.converged:
        raise ValueError(f"A fit that has not converged cannot be bootstrapped. {model.statistics.trouble}")
    clusters = rows.cluster if cluster is None else rows.codes(cluster, "cluster")
    if method == "parametric" and (clusters is not None or strata is not None):
        raise ValueError(
            "The parametric bootstrap draws independent outcomes, so it takes no clusters or strata. Use 'cases'."
        )
    resampler = Resampler(rows, seed, method, clusters, None if strata is None else rows.codes(strata, "strata"))
    parts = []
    with jax.enable_x64(True), Progress("Bootstrap", n, progress) as bar:
        for part in _batches(model, n, resampler, batch_size, devices):
            parts.append(part)
            bar.advance(len(part.converged))
    result = Bootstrap(model, resampler, Replicates(*map(np.concatenate, zip(*parts, strict=True))))
    if result.n_failed:
        warn(
            f"{result.n_failed:,} of {n:,} replicates did not converge, as happens when a resample leaves a group "
            "without events. They are flagged in .converged and left out of summaries, which may then be too narrow.",
            ConvergenceWarning,
        )
    return result
