"""The result of a parametric fit. It holds state; the work is done in other modules."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._catalogue import TITLES
from jaxsurv.estimation._chunks import Chunk
from jaxsurv.estimation._devices import Placement
from jaxsurv.estimation._objective import Objective
from jaxsurv.estimation._packed_rows import PackedRows
from jaxsurv.models.resampling import _bootstrap
from jaxsurv.models.results import _profile
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._concordance import Concordance
from jaxsurv.models.results._regression_fit import FitStatistics, RegressionFit, plots

from . import _predict, _ratios, _residuals, _simulation, _standardise
from ._equation import Equation

_EFFECT_TITLES = {"ph": "proportional hazards", "aft": "accelerated failure time", "po": "proportional odds"}


class Solved(NamedTuple):
    """What it takes to go on from a solution."""

    objective: Objective
    chunks: list[Chunk]
    unit: float
    x: np.ndarray
    information: np.ndarray
    reported: np.ndarray

    def packed(self) -> PackedRows:
        return PackedRows(self.objective.packing, Placement.of(Placement.of().devices[:1]), self.unit, self.chunks)

    def shifts(self, z: np.ndarray) -> np.ndarray:
        """What each design adds to its slot, for every row."""
        shifts = np.empty((len(self.objective.parametrisation.targets), sum(chunk.size for chunk in self.chunks)))
        for blocks, count, rows, size in self.chunks:
            for k, (own, x) in enumerate(zip(self.objective.coordinates.slopes, blocks.designs, strict=True)):
                shift = z[own] @ x[:count, : own.stop - own.start]
                if k == 0 and blocks.offset is not None:
                    shift += blocks.offset[:count]
                shifts[k, rows] = shift.reshape(-1)[:size]
        return shifts


class Fit(RegressionFit):
    """A fitted parametric model, from `js.fit` or `js.load`. Print it for a table."""

    def __init__(
        self, coefficients: Coefficients, facts: FitStatistics, model: Equation, periods: np.ndarray | None
    ) -> None:
        super().__init__(coefficients, facts, None)
        self._model, self._periods = model, periods

    def distribution(self, new: Any = None) -> Distribution:
        """The fitted distribution, with one set of parameters for each row of `new`.

        With an effect it is the wrapper around the baseline; that baseline is taken at the mean of the covariates
        where this is the same model. Like any distribution it computes in float32 unless JAX's x64 mode is on.
        """
        return _simulation.distribution_for(self._model, self._model.encoder.new_rows(new), scalar=new is None)

    def predict(
        self,
        new: Any = None,
        quantity: Any = "survival",
        times: Any = None,
        given: Any = None,
        level: float | None = 0.95,
        *,
        p: Any = None,
    ) -> pd.DataFrame:
        """A long table: `row` (a position in `new`), `time` or `p`, `estimate`, `se`, `lower` and `upper`.

        Args:
            quantity: 'survival', 'hazard', 'cumulative_hazard', 'density', 'restricted_mean' or
                'mean_residual_life' at `times`; 'quantile' at `p`; 'median'; 'mean'; or a function of one row's
                distribution, `f(d)`, or with `times`, `f(d, t)`.
            times: a list for all rows; or each row's own, as a column name or an array of shape (rows, k).
            given: condition on survival to this time: a number, a column name or one a row.
                Times, asked and answered, still count from the origin.
            level: of the delta-method limits. None skips them and the standard error.
        """
        return _predict.predict(self._model, new, quantity, times, p, given, level)

    def standardise(
        self,
        data: Any,
        quantity: str = "survival",
        times: Any = None,
        *,
        at: dict[str, Any] | None = None,
        contrast: str | None = None,
        weights: str | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """The mean 'survival' or 'restricted_mean' of a cohort, or its marginal 'hazard'.

        Args:
            data: the cohort, as a frame or a `scan`. The limits treat its covariates as fixed.
            at: values to give every row in turn, as in {'hormon': [0, 1]}. Several columns give every combination.
            contrast: 'difference' or 'ratio' compares each later setting of `at` with the first.
            weights: a column by which to weight the mean.
        """
        return _standardise.standardise(self._model, data, quantity, times, at, contrast, weights, level)

    def hazard_ratio_curve(self, new: Any, reference: Any, times: Any, level: float = 0.95) -> pd.DataFrame:
        """The hazard of each row of `new` over that of the one row `reference`, at each time, laid out as `predict`."""
        return _ratios.hazard_ratio_curve(self._model, new, reference, times, level)

    def residuals(self, kind: str = "martingale") -> Any:
        """'martingale', 'deviance' or 'cox_snell' as a Series, or 'score' as a frame; unweighted, one a row used."""
        with jax.enable_x64(True):
            return _residuals.residuals(self, kind)

    def concordance(self) -> Concordance:
        """Harrell's C between the observed times and the fitted medians: `.estimate`, `.se` and counts of pairs."""
        return _residuals.concordance_of(self)

    def simulate(
        self, new: Any = None, seed: int = 0, *, censoring: Any = None, end: Any = None, entry: Any = None
    ) -> pd.DataFrame:
        """Draw an outcome for each row of `new`: its covariates, with `time`, `event` and any `entry`.

        The options are those of `js.simulate`, and may also name columns. Without them nothing is censored.
        """
        return _simulation.simulate_rows(
            self._model, self._training.data if new is None else new, seed, censoring, end, entry
        )

    def pieces(self, level: float = 0.95) -> pd.DataFrame:
        """For a piecewise fit, each piece's events, exposure, and rate at covariates 0 with its standard error.

        In the counts, an interval-censored row fails at the middle of its interval.
        """
        periods = self._model.parametrisation.family._periods()
        if periods is None or periods.discrete or self._periods is None:
            raise ValueError("Only a fit with family=js.piecewise(...) has pieces.")
        rates = self.summary(level).xs("Intercept", level="term")
        columns = {
            "start": periods.times,
            "stop": (*periods.times[1:], np.inf),
            "events": self._periods[2],
            "exposure": self._periods[1],
        }
        estimates = {"rate": rates["natural"], "se": (rates["natural"] * rates["se"]).where(rates["natural"] > 0, 0.0)}
        estimates |= {"lower": rates["natural_lower"], "upper": rates["natural_upper"]}
        return pd.DataFrame(columns | {name: values.to_numpy() for name, values in estimates.items()})

    def plot(self, quantity: str = "survival", new: Any = None, **options: Any) -> Any:
        """Draw the fit over the nonparametric estimate, and return the axes. See `js.plots.fitted`."""
        return plots().fitted(self, quantity, new, **options)

    def _log_ratios(self, kind: str) -> tuple[list[str], np.ndarray, np.ndarray]:
        return _ratios.log_ratios(self, kind)

    @property
    def _internal(self) -> np.ndarray:
        return self._model.z

    def _point_predictor(self, *query: Any) -> Any:
        return _predict.point_predictor(self._model, *query)

    def _profile(self, position: int) -> _profile.Profile:
        return _profile.parametric_profile(self, position)

    def _replicates(self, *options: Any) -> Any:
        return _bootstrap.parametric_replicates(self, *options)

    def _influence(self) -> np.ndarray:
        return _bootstrap.parametric_influence(self)

    def _likelihood_kind(self) -> str:
        time = "continuous" if self._model.parametrisation.family._continuous else "discrete"
        return f"in {time} time" + " with a background hazard" * self._facts.relative

    def _title(self) -> str:
        name, effect = self._facts.family, self._model.parametrisation.effect
        spelled = name[0].upper() + name[1:].replace("_", " ") if name[0].islower() else name
        title = TITLES.get(name, spelled).replace("(", " (", 1)
        acts = effect in _EFFECT_TITLES and self._slope_positions(str(effect))
        return " ".join(title.split()) + " model" + (f", {_EFFECT_TITLES[str(effect)]}" if acts else "")

    def _ratio_name(self, parameter: str) -> str:
        return _ratios.ratio_name(self._model, parameter)

    def _parameter_name(self, parameter: str) -> str:
        parametrisation = self._model.parametrisation
        for owner, _ in parametrisation.family._walk():
            if (periods := owner._periods()) and parameter.endswith("]"):
                return periods.label(int(parameter[parameter.index("[") + 1 : -1]))
        return parameter
