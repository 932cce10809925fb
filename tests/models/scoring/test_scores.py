"""Scores, calibration, cross-validation and the estimators for scikit-learn."""

import pickle

import numpy as np
import pytest
from helpers import close, cohort, dataset, from_r
from sklearn.base import clone
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import linear_model, metrics, util

import jaxsurv as js
from jaxsurv.sklearn import CoxRegressor, ParametricRegressor

R, FORMULA = from_r("scores"), "Surv(time, event) ~ x + arm"


@pytest.fixture
def tied():
    return js.datasets.load("melanoma").assign(time=lambda d: np.ceil(d.time / 100), dead=lambda d: 1 * (d.cause > 0))


@pytest.mark.parametrize(("kind", "event", "cause"), [("single", "dead", None), ("competing", "cause", 1)])
def test_scores_are_riskregressions(tied, kind, event, cause):
    risks = {"a": 1 / (1 + np.exp(2 - tied.thickness / 3)), "b": 0.2 + 0.3 * tied.ulcer}
    risks = {name: np.outer(own, [0.6, 1]) for name, own in risks.items()}
    table = js.score(risks, tied, [10, 25], outcome=f"Surv(time, {event})", cause=cause)
    for name, want in R[kind].items():
        close(table[name][-len(want) :], want, 0.01 if name.endswith("se") else 1e-8)
    if cause is None:
        close(table.harrell[0], R["harrell"])


def test_concordance_and_integrated_brier_are_scikit_survivals():
    data, times = cohort(400), np.array([1.0, 2, 4])
    fit, y = js.fit(FORMULA, data), util.Surv.from_arrays(data.event, data.time)
    table, survival = js.score(fit, data, times), fit.predict(data, times=times).estimate.to_numpy().reshape(-1, 3)
    close(table.concordance, [metrics.concordance_index_ipcw(y, y, -survival[:, 0], t)[0] for t in times])
    close(table.integrated_brier.iloc[-1], metrics.integrated_brier_score(y, y, survival, times))
    close(js.score(1 - survival, y, times), table)
    close(js.score(js.kaplan_meier("Surv(time, event) ~ 1", data), data, times).brier_gain, 0, 0, 1e-12)
    count = 1 + data.index % 3
    close(js.score(fit, data, times, weights=count), js.score(fit, data.loc[data.index.repeat(count)], times))


def test_competing_concordance_counts_wolberss_pairs_and_has_its_error():
    random = np.random.default_rng(0)
    time, cause, risk = random.random(300), random.integers(1, 3, 300), random.random(300).round(1)
    table = js.score(risk, {"t": time, "c": cause}, [0.7], outcome="Surv(t, c)", cause=1, censored=0)
    pairs = ((cause == 1) & (time <= 0.7))[:, None] & ((time[:, None] < time) | (cause == 2))
    value = np.sum(pairs * (wins := (risk[:, None] > risk) + (risk[:, None] == risk) / 2)) / pairs.sum()
    terms = pairs * (wins - value) / pairs.sum()
    close(
        [table.concordance, table.concordance_se],
        [value, np.linalg.norm(terms.sum(0) + terms.sum(1)) * (300 / 299) ** 0.5],
    )


def test_models_of_causes_are_scored_and_calibrated(tied):
    formula = "Surv(time, cause) ~ thickness + ulcer"
    models = [js.fine_gray(formula, tied, 1), js.competing_risks(formula, tied, "cox")]
    risks = [
        models[0].predict(tied, times=[20]).estimate,
        models[1].predict(tied, times=[20]).query("state == 1").estimate,
    ]
    close(
        js.score(models, tied, [20]),
        js.score([own.to_numpy()[:, None] for own in risks], tied, [20], outcome=formula, cause=1),
    )
    table = js.calibration(0.2 + 0.3 * tied.ulcer, tied, 20, outcome=formula, cause=1)
    close(table.predicted, [0.2, 0.5])
    close(table.observed, js.aalen_johansen("Surv(time, cause) ~ ulcer", tied).predict(20).query("state == 1").estimate)


def test_what_cannot_be_scored_is_refused(tied):
    fit = js.cox("Surv(time, dead) ~ ulcer", tied)
    with pytest.raises(js.DataError, match="Nobody is followed beyond"), pytest.warns(js.DataWarning):
        js.score(fit, tied, [60])
    with pytest.warns(js.DataWarning, match="very large weights"):
        js.score(fit, tied, [50])
    with pytest.raises(js.DataError, match="outside 0 to 1"):
        js.score(tied.age, tied, [10], outcome="Surv(time, dead)")
    with pytest.raises(js.DataError, match="Nobody enters before"):
        js.score(fit, tied[tied.time > 12], [10], outcome="Surv(0 * time + 12, time, dead)")


@pytest.mark.parametrize(
    ("fitter", "options"),
    [(js.fit, {}), (js.cox, {}), (js.fit, {"lasso": 9.0}), (js.cox, {"lasso": 9.0}), (js.fit, {"frailty": "site"})],
)
def test_cross_validation_equals_fitting_each_fold(fitter, options):
    data = cohort(240).assign(site=lambda d: d.index // 4)
    found = js.cross_validate(fitter(FORMULA, data, **options), 3, [1, 3])
    assert np.ptp(data.event.groupby(found.fold).sum()) <= 1 + 3 * ("frailty" in options)
    out = found.fold == 1
    part = fitter(FORMULA, data[~out], **options | ({"lasso": 6.0} if "lasso" in options else {}))
    close(found.risks[out], 1 - part.predict(data[out], times=[1, 3]).estimate, 1e-4)
    close(found.scores, js.score(found.risks, data, [1, 3], outcome=FORMULA, cluster=options.get("frailty")))
    if "frailty" in options:
        assert found.fold.groupby(data.site).nunique().max() == 1
    elif fitter is js.fit:
        held = js.log_likelihood(part.distribution(data[out]), js.Surv(data.time[out], data.event[out])).sum()
        close(found.folds.log_likelihood[1], held, 1e-4)


@pytest.mark.parametrize("estimator", [CoxRegressor(), ParametricRegressor()], ids=["cox", "parametric"])
def test_estimators_work_in_scikit_learn_and_with_scikit_survivals_scorers(estimator):
    data = cohort(300).assign(noise=np.cos(np.arange(300)), time=lambda d: d.time.clip(upper=6))
    x, y = data[["x", "arm", "noise"]], util.Surv.from_arrays(data.event * (data.time < 6), data.time)
    name, peer = type(estimator).__name__.lower(), linear_model.CoxPHSurvivalAnalysis().fit(x, y)
    search = GridSearchCV(make_pipeline(StandardScaler(), estimator), {f"{name}__lasso": [0.0, 5, 500]}, cv=2).fit(
        x, js.Surv(y["time"], y["event"])
    )
    assert search.best_params_[f"{name}__lasso"] < 500
    fitted = pickle.loads(pickle.dumps(clone(estimator).set_params(lasso=1.0).fit(x, y)))
    close(fitted.score(x, y), metrics.concordance_index_censored(y["event"], y["time"], fitted.predict(x))[0])
    assert permutation_importance(fitted, x, y, n_repeats=2, random_state=0).importances_mean.argmax() == 0
    for wrap in (metrics.as_integrated_brier_score_scorer, metrics.as_cumulative_dynamic_auc_scorer):
        close(*(wrap(own, [1, 2, 3]).fit(x, y).score(x, y) for own in (estimator, peer)), 0.02)


def test_what_r_gives_of_a_cox_model(tied):
    fit = js.cox("Surv(time, dead) ~ thickness + ulcer + C(age // 40)", tied)
    close(fit.overall_tests().statistic, R["tests"], 1e-6)
    close(fit.residuals("dfbeta")[:5], R["dfbeta"], 1e-5)
    close(fit.predict(tied[:3], "linear_predictor")[["estimate", "se"]].T, list(R["linear"].values()), 1e-6)
    close(np.log(fit.predict(tied[:3], "relative_risk").estimate), R["linear"]["fit"], 1e-6)
    close(fit.predict(tied[2:3], "expected_events").estimate, R["expected"][2], 1e-6)
    tests, own = fit.term_tests(), fit.coef.index[2:]
    close(
        tests.statistic,
        [*fit.summary().z[:2] ** 2, fit.coef[own] @ np.linalg.solve(fit.vcov.loc[own, own], fit.coef[own])],
    )


def test_dfbeta_numbers_at_risk_and_turnbulls_limits():
    data = cohort(300)
    fit, nudged = (
        js.fit(FORMULA, data, weights=np.full(300, 3)),
        js.fit(FORMULA, data, weights=3 + 0.003 * (data.index == 0)),
    )
    close(fit.residuals("dfbeta").iloc[0], 1000 * (nudged.coef - fit.coef), 1e-3)
    curve = js.kaplan_meier("Surv(time, event) ~ 1", data).predict(times=[1, 3])
    close(curve.at_risk, [(data.time >= t).sum() for t in (1, 3)])
    close(
        js.turnbull("Surv(time, event) ~ 1", data).bootstrap([1, 3], 100)[["lower", "upper"]],
        curve[["lower", "upper"]],
        0,
        0.025,
    )
    heart = dataset("heart")
    close(
        js.kaplan_meier("Surv(start, stop, event) ~ 1", heart).predict(times=[30]).at_risk,
        ((heart.start < 30) & (heart.stop >= 30)).sum(),
    )
