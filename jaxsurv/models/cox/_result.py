"""The result of a Cox fit. It holds state; the work is done in other modules."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._concordance import Concordance, concordance
from jaxsurv.models.results._regression_fit import FitStatistics, RegressionFit, plots

from . import _diagnostics, _predict
from ._equation import Baseline, CoxEquation
from ._risk_sets import Sums


class CoxFit(RegressionFit):
    """A fitted Cox model, from `js.cox` or `js.load`. Coefficients are indexed ('ph', term)."""

    def __init__(
        self,
        coefficients: Coefficients,
        facts: FitStatistics,
        model: CoxEquation,
        ties: str,
        baseline: Baseline | None = None,
    ) -> None:
        super().__init__(coefficients, facts, None)
        self._model, self._ties, self._known_baseline = model, ties, baseline

    def _sums(self) -> Sums:
        with np.errstate(all="ignore"):
            return Sums(self._training.sets, self._model.beta)

    @property
    def _baseline(self) -> Baseline:
        if self._known_baseline is None:
            self._known_baseline = Baseline.of(self._sums())
        return self._known_baseline

    def baseline_hazard(self, reference: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The cumulative hazard at each event time of each stratum, with its standard error and limits.

        It is that of a row whose design columns and offset are all 0, or of the one row `reference`.
        """
        return _predict.baseline_table(self._model, self._baseline, reference, level)

    def predict(
        self,
        new: Any = None,
        quantity: str = "survival",
        times: Any = None,
        given: Any = None,
        level: float | None = 0.95,
        *,
        p: Any = None,
    ) -> pd.DataFrame:
        """As `Fit.predict`, for 'survival', 'cumulative_hazard', 'restricted_mean', 'quantile' and 'median'.

        A quantile's limits are where the curve's own limits cross it; it is NaN if the curve stops short of it.
        """
        return _predict.predict(self._model, self._baseline, new, quantity, times, p, given, level)

    def predict_path(
        self,
        path: Any,
        quantity: str = "survival",
        times: Any = None,
        *,
        start: str | None = None,
        stop: str | None = None,
        id: str | None = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame:
        """'survival' or 'cumulative_hazard' for a subject whose covariates change, from its first start to `times`.

        `path` has a row for each episode. `start` and `stop` name its time columns: by default those of the fitted
        outcome, else 'start' and 'stop'. `id` names a column that tells subjects apart. Past a path's end it is NaN.
        """
        default = self._model.episode_columns or ["start", "stop"]
        return _predict.predict_path(
            self._model, self._baseline, path, quantity, times, [start or default[0], stop or default[1], id], level
        )

    def residuals(self, kind: str = "martingale") -> Any:
        """Unweighted residuals. For each row used: 'martingale', 'deviance', 'cox_snell' or 'score'.

        For each event, indexed by time within strata: 'schoenfeld', or 'scaled_schoenfeld', which estimate β(t).
        """
        return _diagnostics.residuals(self, kind)

    def proportional_hazards_test(self, transform: Any = "km") -> pd.DataFrame:
        """Score tests that each term's effect, and any at all, drifts with g(time), as R's cox.zph.

        `transform` is g: 'km', 'rank', 'log', 'identity' or a function.
        """
        return _diagnostics.proportional_hazards_test(self, transform)

    def concordance(self) -> Concordance:
        """Harrell's C of the linear predictor, within strata: `.estimate`, `.se` and counts of pairs."""
        training = self._training
        risk = _diagnostics.in_input_order(self, self._model.beta @ training.sets.x + training.sets.offset)
        return concordance(training.y, risk, training.weight, training.strata, training.cluster)

    def plot(self, quantity: str = "survival", new: Any = None, **options: Any) -> Any:
        """Draw predicted curves, and return the axes. See `js.plots.fitted`."""
        return plots().fitted(self, quantity, new, **options)

    @property
    def _internal(self) -> np.ndarray:
        return self._model.beta

    def _point_predictor(self, new: Any, quantity: Any, times: Any, p: Any, given: Any) -> Any:
        query, rows = _predict.prepare(self._model, self._baseline, new, quantity, times, p, given)

        def at(beta: np.ndarray, weights: Any) -> np.ndarray:
            baseline = (
                self._baseline if weights is None else Baseline.of(Sums(self._training.reweighted(weights()), beta))
            )
            return _predict.values_for(self._model, baseline, beta, rows, query, quantity, 1.0)[0]

        return query, at

    def _profile(self, position: int) -> Any:
        return self._training.profile(self._model.basis, self._facts.penalty, self._model.beta, position)

    def _replicates(self, n: int, resampler: Any, *_: Any) -> Any:
        return self._training.replicates(self._model.beta, n, resampler)

    def _influence(self) -> np.ndarray:
        sums, coordinates = self._sums(), self._training.coordinates
        influence = np.linalg.solve(sums.information() + coordinates.penalty[1:, 1:], sums.scores())
        return _diagnostics.in_input_order(self, coordinates.to_user[1:, 1:] @ influence).T

    def _log_ratios(self, kind: str) -> tuple[list[str], np.ndarray, np.ndarray]:
        if kind != "ph":
            raise ValueError("A Cox model has hazard ratios, not time ratios. Use js.fit with effect='aft'.")
        return self._model.encoder.designs[0].names, self._coefficients.values, np.eye(len(self._model.beta))

    def _likelihood_kind(self) -> str:
        strata = " and ".join(sorted(factor.expression.name for factor in self._model.strata_factors))
        within = f" in {len(self._model.strata):,} strata by {strata}" if strata else " and no strata"
        return f"partial, with {self._ties.capitalize()} ties{within}"

    def _title(self) -> str:
        strata = f", {len(self._model.strata):,} strata" if self._model.strata_factors else ""
        return f"Cox proportional hazards model ({self._ties.capitalize()} ties{strata})"

    def _ratio_name(self, parameter: str) -> str:
        return "hazard ratio"
