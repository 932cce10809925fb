"""Each task for jaxsurv: it prepares the data, and returns the work to time. The work returns estimates to compare."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from cases import Case
from cohorts import SCORED_TIMES, cohort, covariates, formula, risks, strengths
from custom import FAMILIES, Makeham

import jaxsurv as js

Work = Callable[[], Any]


def _family(case: Case) -> Any:
    if case.family == "spline":
        return js.spline(knots=2)
    if case.family == "piecewise":
        return js.piecewise(np.linspace(0, 10, 50)[1:])
    return FAMILIES[case.family, case.written] if case.written else case.family


def _slopes(fit: Any, case: Case) -> np.ndarray:
    assert fit.converged
    coef, se, names = fit.coef, fit.se, covariates(case)
    is_slope = np.array([term in names for term in coef.index.levels[1].tolist()])[coef.index.codes[1]]
    return np.r_[coef.to_numpy()[is_slope], se.to_numpy()[is_slope]]


def regression(case: Case, _: Path) -> Work:
    data, family = cohort(case), _family(case)
    options = {"frailty": "site", "frailty_family": case.frailty} if case.frailty else {}
    return lambda: _slopes(js.fit(formula(case), data, family, effect=case.effect, **options), case)


def cox(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: _slopes(js.cox(formula(case), data), case)


def kaplan_meier(case: Case, _: Path) -> Work:
    data = cohort(case)

    def work() -> Any:
        table = js.kaplan_meier("Surv(time, event) ~ 1", data).table
        return table["survival"].to_numpy()[np.searchsorted(table["time"], [1, 3, 5], "right") - 1]

    return work


def bootstrap(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: (
        js.fit(formula(case), data, case.family)
        .bootstrap(case.count)
        .se["scale" if case.family == "weibull" else "mu"][1:]
    )


def cox_bootstrap(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: js.cox(formula(case), data).bootstrap(case.count).se


def channing_median(case: Case, _: Path) -> Work:
    data, family = js.datasets.load("channing"), Makeham if case.family == "makeham" else case.family
    return lambda: js.fit("Surv(entry, exit, death) ~ gender", data, family).predict(data[:1], "median")["estimate"]


def channing_refits(case: Case, _: Path) -> Work:
    fit = js.fit("Surv(entry, exit, death) ~ gender", js.datasets.load("channing"), _family(case), effect=case.effect)
    return lambda: fit.bootstrap(case.count).se[-1:]


def groups(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: js.fit_groups(formula(case), data, by="site").query("term == 'x0'")["coef"]


def predict(case: Case, _: Path) -> Work:
    data = cohort(case)
    fit = js.fit(formula(case), data[:20_000])
    return lambda: fit.predict(data, "survival", times=np.arange(1.0, 11.0))["lower"][:10].to_list()


def scan(case: Case, folder: Path) -> Work:
    for part in range(case.rows // 1_000_000):
        cohort(case._replace(rows=1_000_000), seed=part).to_parquet(folder / f"part{part:03}.parquet")
    return lambda: _slopes(js.fit(formula(case), js.scan(folder)), case)


def one_pass(case: Case, _: Path) -> Work:
    """Value, score and information. It has no public name, so this reaches into a fit."""
    solution = js.fit(formula(case), cohort(case))._model.solution
    placed = jax.enable_x64(True)(solution.likelihood)()
    return jax.enable_x64(True)(lambda: solution.objective.evaluate(placed, solution.state.x).gradient)


def gram(case: Case, _: Path) -> Work:
    x = np.column_stack([np.ones(case.rows), cohort(case)[covariates(case)]]).copy("C")
    return lambda: (x.T @ x)[0]


def fine_gray(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: _slopes(js.fine_gray(formula(case), data, cause=1), case)


def aalen_johansen(case: Case, _: Path) -> Work:
    data = cohort(case)
    table = lambda: js.aalen_johansen("Surv(time, event) ~ 1", data).predict([1, 3, 5])
    return lambda: table()[["estimate", "se"]].to_numpy().T.ravel()


def occupancy(case: Case, _: Path) -> Work:
    moves = {("well", "ill"): "weibull", ("well", "dead"): "lognormal", ("ill", "dead"): "loglogistic"}
    model = js.multistate(
        {pair: js.fit(formula(case), cohort(case._replace(family=law))) for pair, law in moves.items()}
    )
    data = cohort(case)
    return lambda: model.predict(data, times=np.linspace(0.1, 10, 100))["lower"][:10].to_list()


def survival(case: Case, _: Path) -> Work:
    fit = js.fit(formula(case), data := cohort(case))
    return lambda: fit.predict(data, times=np.linspace(0.1, 10, 100))["lower"][:10].to_list()


def cox_frailty(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: js.cox(formula(case), data, frailty="site").coef["ph"]


def score(case: Case, _: Path) -> Work:
    predicted = risks(data := cohort(case))
    table = lambda: js.score(predicted, data, SCORED_TIMES, outcome="Surv(time, event)")
    return lambda: table()[["brier", "auc", "concordance"]].iloc[-1]


def lasso(case: Case, _: Path) -> Work:
    data = cohort(case)
    x, y = data[covariates(case)].to_numpy(), js.Surv(data["time"], data["event"])
    options = {"strengths": case.rows * strengths(case), "folds": None, "standardise": False, "ties": "breslow"}
    return lambda: js.lasso_path(y, x, **options).coef.iloc[[40, -1]].to_numpy().ravel()


def cross_validation(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: js.cross_validate(js.fit(formula(case), data), times=[1, 3, 5]).scores["auc"]


def fit_and_score(case: Case, _: Path) -> Work:
    data = cohort(case)
    return lambda: js.score(js.fit(formula(case), data), data, [1, 3, 5])["auc"]
