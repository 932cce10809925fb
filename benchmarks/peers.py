"""The same tasks for the Python peers. They run in an environment of their own, because lifelines needs pandas 2."""

from bisect import bisect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case
from cohorts import SCORED_TIMES, cohort, covariates, formula, risks, strengths

Work = Callable[[], Any]


class Survival:
    """PyPI's `survival`, a port of R's package to Rust."""

    def __init__(self) -> None:
        import survival

        self.library, self.__version__ = survival, survival.__version__
        survival.survreg, survival.coxph, survival.survfit  # noqa: B018  (loaded on first use, which is not to be timed)

    def _slopes(self, fit: Any, first: int, case: Case) -> np.ndarray:
        own = slice(first, first + case.columns)
        return np.r_[self.library.coef(fit)[own], np.sqrt(np.diag(self.library.vcov(fit)))[own]]

    def _fit(self, case: Case, data: Any) -> np.ndarray:
        return self._slopes(self.library.survreg(formula(case), data, dist=case.family), 1, case)

    def regression(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        return lambda: self._fit(case, data)

    def cox(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        return lambda: self._slopes(self.library.coxph(formula(case), data), 0, case)

    def kaplan_meier(self, case: Case, _: Path) -> Work:
        data = cohort(case)

        def work() -> Any:
            curve = self.library.survfit("Surv(time, event) ~ 1", data)
            return [curve.surv[k - 1] for k in (bisect(curve.time, t) for t in (1, 3, 5))]

        return work

    def _refits(self, case: Case, fit: Callable[[Any], Any]) -> Work:
        data, random = cohort(case), np.random.default_rng(0)
        refit = lambda: fit(data.take(random.integers(case.rows, size=case.rows)))[: case.columns]
        return lambda: np.std([refit() for _ in range(case.count)], axis=0, ddof=1)

    def bootstrap(self, case: Case, _: Path) -> Work:
        return self._refits(case, lambda rows: self._fit(case, rows))

    def cox_bootstrap(self, case: Case, _: Path) -> Work:
        return self._refits(case, lambda rows: self.library.coef(self.library.coxph(formula(case), rows)))

    def groups(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        return lambda: [self._fit(case, group)[0] for _, group in data.groupby("site")]


class Lifelines:
    def __init__(self) -> None:
        import lifelines

        self.library, self.__version__ = lifelines, lifelines.__version__

    def regression(self, case: Case, _: Path) -> Work:
        data, names = cohort(case), covariates(case)
        fitter, parameter = {
            "weibull": (self.library.WeibullAFTFitter, "lambda_"),
            "lognormal": (self.library.LogNormalAFTFitter, "mu_"),
            "loglogistic": (self.library.LogLogisticAFTFitter, "alpha_"),
            "gengamma": (self.library.GeneralizedGammaRegressionFitter, "mu_"),
        }[case.family]
        # In any order but the alphabetical one, lifelines mislabels the standard errors.
        regressors = {"lambda_": "1", "mu_": " + ".join(names), "sigma_": "1"}
        options = {"regressors": regressors} if case.family == "gengamma" else {}

        def work() -> Any:
            fit = fitter().fit(data, "time", "event", **options)
            return np.r_[fit.params_[parameter][names], fit.standard_errors_[parameter][names]]

        return work

    def cox(self, case: Case, _: Path) -> Work:
        data = cohort(case)

        def work() -> Any:
            fit = self.library.CoxPHFitter().fit(data, "time", "event")
            return np.r_[fit.params_, fit.standard_errors_]

        return work

    def kaplan_meier(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        return lambda: self.library.KaplanMeierFitter().fit(data["time"], data["event"]).predict([1, 3, 5])


class Comprisk:
    def __init__(self) -> None:
        import comprisk

        self.library, self.__version__ = comprisk, comprisk.__version__

    def fine_gray(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        x, outcome = data[covariates(case)].to_numpy(), {name: data[name].to_numpy() for name in ("time", "event")}

        def work() -> Any:
            fit = self.library.FineGrayRegression().fit(x, **outcome)  # with its quicker, model-based errors
            return np.r_[fit.coef_, fit.se_]

        return work


class ScikitSurvival:
    def __init__(self) -> None:
        import sksurv
        from sksurv import linear_model, metrics, util

        self.models, self.metrics, self.__version__ = linear_model, metrics, sksurv.__version__
        self.outcome = lambda data: util.Surv.from_arrays(data["event"], data["time"])

    def score(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        y, risk, metrics, times = self.outcome(data), risks(data), self.metrics, SCORED_TIMES
        # Its concordance takes time in proportion to the square of the rows, so it is asked for only the last.
        return lambda: [
            metrics.brier_score(y, y, 1 - risk, times)[1][-1],
            metrics.cumulative_dynamic_auc(y, y[y["time"] < y["time"].max()], risk[y["time"] < y["time"].max()], times)[
                0
            ][-1],
            metrics.concordance_index_ipcw(y, y, risk[:, -1], times[-1])[0],
        ]

    def lasso(self, case: Case, _: Path) -> Work:
        data = cohort(case)
        x, y = data[covariates(case)].to_numpy(), self.outcome(data)
        model = self.models.CoxnetSurvivalAnalysis(alphas=strengths(case), l1_ratio=1.0)
        return lambda: model.fit(x, y).coef_[:, [40, -1]].T.ravel()
