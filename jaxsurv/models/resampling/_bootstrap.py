"""The bootstrap of any fit, and its result."""

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._newton import State, Status, covariance
from jaxsurv.estimation._replicates import Refitter
from jaxsurv.models.parametric._residuals import free_scores
from jaxsurv.models.parametric._standardise import Standardisation
from jaxsurv.models.results import _report
from jaxsurv.models.results._coefficients import describe
from jaxsurv.models.results._intervals import critical_value
from jaxsurv.models.results._progress import Progress

from ._redrawing import Redrawer
from ._weights import Resampler


class Replicates(NamedTuple):
    internal: np.ndarray
    coef: np.ndarray
    converged: np.ndarray


def _own_outcomes(redrawer: Redrawer, replicates: range, log_time: bool) -> dict[str, Any]:
    y = jax.tree.map(lambda *values: np.array(values), *redrawer.outcomes(replicates))
    # A row that was censored at 0 has no weight, and needs only a harmless time.
    time = np.where((y.time == 0) & (y.upper is None), 1.0, y.time)
    return {"y": y._replace(time=None), "log_time": np.log(time)} if log_time else {"y": y._replace(time=time)}


def parametric_replicates(
    fit: Any, n: int, resampler: Resampler, batch_size: int | None, devices: Any
) -> Iterator[Replicates]:
    solved = fit._training.solved
    objective, refitter = (
        solved.objective,
        Refitter(solved.objective, solved.chunks, solved.unit, Placement.of(devices)),
    )
    redrawer = Redrawer(fit, resampler.seed) if resampler.method == "parametric" else None
    size = batch_size or refitter.batch_size(8 if redrawer else 2)
    for first in range(0, n, size):
        members = range(first, min(first + size, n))
        if redrawer:
            state = refitter.refit(solved.x, _own_outcomes(redrawer, members, objective.packing.log_time))
        else:
            state = refitter.refit(solved.x, {"weight": np.array([resampler.weights(k) for k in members])})
        z, converged = objective.coordinates.internal(state.x), state.status == Status.CONVERGED
        coef = objective.reported_values(z)
        for k in np.flatnonzero(~converged):
            # A resample with no events in some period is no failure: that period's hazard is 0.
            if limits := objective.at_limits(State(*(field[k] for field in state))):
                converged[k], coef[k, list(limits)] = True, np.array(list(limits.values())) * np.inf
        yield Replicates(z, coef[:, solved.reported], converged)


def parametric_influence(fit: Any) -> np.ndarray:
    solved = fit._training.solved
    to_reported = solved.objective.report(fit._model.z)[1][solved.reported] @ solved.objective.coordinates.from_free
    return free_scores(fit) @ covariance(np, solved.information) @ to_reported.T


def _percentiles(draws: np.ndarray, p: Any) -> np.ndarray:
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


class Bootstrap:
    """Replicates of a fit, from `fit.bootstrap`. Summaries leave out the replicates that failed."""

    def __init__(self, fit: Any, resampler: Resampler, replicates: Replicates) -> None:
        self._fit, self._resampler, self._replicates = fit, resampler, replicates

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each replicate and a column for each coefficient; NaN where the replicate failed."""
        values = np.where(self.converged[:, None], self._replicates.coef, np.nan)
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="replicate"), self._fit._index)

    @property
    def converged(self) -> np.ndarray:
        """Whether each replicate reached a proper maximum."""
        return self._replicates.converged.copy()

    @property
    def n_failed(self) -> int:
        """How many did not."""
        return int(np.count_nonzero(~self.converged))

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each coefficient over the replicates."""
        return pd.Series(_spread(self._replicates.coef[self.converged]), self._fit._index, name="se")

    def weights(self, replicate: int) -> np.ndarray:
        """The weight of each fitted row in one replicate. A plain fit with these weights reproduces it."""
        if self._resampler.method == "parametric":
            raise ValueError("The parametric bootstrap draws outcomes, not weights.")
        return self._resampler.weights(range(len(self.converged))[replicate]).copy()

    def interval(self, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """`lower` and `upper` limits of the coefficients, by 'percentile' or 'bca' (bias-corrected and accelerated)."""
        z, draws = critical_value(level), self._replicates.coef[self.converged]
        p: Any = [ndtr(-z), ndtr(z)]
        if method.lower() == "bca" and len(draws):
            estimate = self._fit._coefficients.values
            bias = ndtri(np.mean(draws < estimate, axis=0) + np.mean(draws == estimate, axis=0) / 2)
            with jax.enable_x64(True), np.errstate(invalid="ignore"):
                acceleration = self._resampler.acceleration(self._fit._influence())
                p = [ndtr(bias + (bias + side) / (1 - acceleration * (bias + side))) for side in (-z, z)]
        elif method.lower() not in ("percentile", "bca"):
            raise ValueError(f"method must be 'percentile' or 'bca', got {method!r}")
        return pd.DataFrame({"lower": _percentiles(draws, p[0]), "upper": _percentiles(draws, p[1])}, self._fit._index)

    def predict(
        self,
        new: Any = None,
        quantity: Any = "survival",
        times: Any = None,
        given: Any = None,
        level: float = 0.95,
        *,
        p: Any = None,
    ) -> pd.DataFrame:
        """As the fit's `predict`, with the standard error and percentile limits of the replicates' predictions."""
        critical_value(level)
        at: Callable[..., np.ndarray]
        query, at = self._fit._point_predictor(new, quantity, times, p, given)
        estimate = at(self._fit._internal, None)
        draws = [at(self._replicates.internal[k], lambda k=k: self.weights(k)) for k in np.flatnonzero(self.converged)]
        return query.frame(_columns(estimate, np.array(draws).reshape(-1, *estimate.shape), level))

    def standardise(
        self,
        data: Any,
        quantity: str = "survival",
        times: Any = None,
        *,
        at: dict[str, Any] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """As a parametric fit's `standardise`, with bootstrap standard errors and percentile limits."""
        critical_value(level)
        if not hasattr(self._fit, "standardise"):
            raise ValueError("Only a parametric fit has standardised curves.")
        job = Standardisation(self._fit._model, data, quantity, times, at, contrast, weights)
        curves = job.curves(np.vstack([self._fit._internal, self._replicates.internal[self.converged]]), False)[:, :, 0]
        return job.frame(_columns(curves[0], curves[1:], level))

    def _report(self) -> _report.Report:
        found, limits = self._fit._coefficients, self.interval().to_numpy()
        grid = [["coefficient", "coef", "bootstrap se", "95% percentile interval"]]
        for label, value, se, (lower, upper) in zip(found.labels, found.values, self.se, limits, strict=True):
            name = describe(label) + (" (intercept)" if label[1] == "Intercept" else "")
            grid.append([name, _report.number(value), _report.number(se), _report.limits_text(lower, upper)])
        sizes = (
            f"{_report.count(len(self.converged), 'replicate')} ({self._resampler.method}), {self.n_failed:,} failed"
        )
        return _report.Report(
            f"Bootstrap: {self._fit._title()}", [sizes], [grid], ["Coefficients are on the link scale."]
        )

    def __repr__(self) -> str:
        return _report.as_text(self._report())

    def _repr_html_(self) -> str:
        return _report.as_html(self._report())


def run_bootstrap(
    fit: Any, n: int, seed: int, method: str, cluster: Any, strata: Any, batch_size: Any, devices: Any, progress: Any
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
    training = fit._training
    if not fit.converged:
        raise ValueError(f"A fit that has not converged cannot be bootstrapped. {fit._facts.trouble}")
    clusters = training.cluster if cluster is None else training.codes(cluster, "cluster")
    if method == "parametric" and (clusters is not None or strata is not None):
        raise ValueError(
            "The parametric bootstrap draws independent outcomes, so it takes no clusters or strata. Use 'cases'."
        )
    resampler = Resampler(
        training, seed, method, clusters, None if strata is None else training.codes(strata, "strata")
    )
    parts = []
    with jax.enable_x64(True), Progress("Bootstrap", n, progress) as bar:
        for part in fit._replicates(n, resampler, batch_size, devices):
            parts.append(part)
            bar.advance(len(part.converged))
    result = Bootstrap(fit, resampler, Replicates(*map(np.concatenate, zip(*parts, strict=True))))
    if result.n_failed:
        warn(
            f"{result.n_failed:,} of {n:,} replicates did not converge, as happens when a resample leaves a group "
            "without events. They are flagged in .converged and left out of summaries, which may then be too narrow.",
            ConvergenceWarning,
        )
    return result
