import jax
import numpy as np
import pandas as pd
import pytest
from helpers import R, close, cohort, dataset, same_fit, split_at

import jaxsurv as js

each_method = pytest.mark.parametrize("ties", ["efron", "breslow"])
CASES = {
    "plain": ("veteran", "Surv(time, status) ~ karno + celltype", {}),
    "episodes": ("heart", "Surv(start, stop, event) ~ age + transplant", {}),
    "strata": ("veteran", "Surv(time, status) ~ karno + age", {"strata": "celltype"}),
    "sampled": ("veteran", "Surv(time, status) ~ karno + age", {"weights": "count / 2.5", "robust": True}),
    "counted": ("veteran", "Surv(time, status) ~ karno + age", {"weights": "count"}),
    "clustered": ("heart", "Surv(start, stop, event) ~ age + transplant", {"strata": "surgery", "cluster": "id"}),
    "offset": ("veteran", "Surv(time, status) ~ karno", {"offset": "age / 50"}),
    "ridge": ("veteran", "Surv(time, status) ~ trt + prior", {"penalty": 20.0}),
}


def fitted(name, ties):
    data, formula, options = CASES[name]
    return js.cox(formula, dataset(data).assign(count=lambda d: 1 + (d.index + 1) % 3), ties, **options)


def same_curve(got, want):
    for column in ("estimate", "se", "lower", "upper"):
        close(got[column], want[column], 1e-6)


@each_method
@pytest.mark.parametrize("name", CASES)
def test_against_coxph(name, ties):
    fit, want = fitted(name, ties), R[ties][name]
    close(fit.coef, want["coef"])
    close(fit.log_likelihood, want["loglik"], 1e-9)
    close(fit.se, want["se"])
    if "martingale" in want:
        for kind in ("martingale", "deviance", "score"):
            close(fit.residuals(kind), want[kind], 1e-6, 1e-9)
        close((fit.residuals("schoenfeld") ** 2).sum(), want["schoenfeld_squares"])
        close(fit.concordance()[:2], want["concordance"])
        for transform, statistics in want["zph"].items():
            close(fit.proportional_hazards_test(transform).statistic, statistics, 1e-6)


@each_method
def test_predictions_against_survfit(ties, veteran):
    fit, want, row = fitted("plain", ties), R[ties], veteran.iloc[[2]]
    same_curve(fit.predict(row, times=[30, 100, 300]), want["survival"])
    same_curve(fitted("counted", ties).predict(row, times=[30, 100]), want["counted_survival"])
    close(fit.baseline_hazard().query("time in [1, 30, 100]").cumulative_hazard, want["baseline"])
    close(fit.baseline_hazard(row).query("time in [30, 100]").survival, want["survival"]["estimate"][:2])
    close(fit.predict(row, "quantile", p=[0.25, 0.5])[["estimate", "lower", "upper"]].T, want["quantile"])
    close(fit.predict(row, "restricted_mean", [200]).estimate, want["restricted_mean"])
    close(
        fit.predict(row, times=[100], given=30).estimate,
        want["survival"]["estimate"][1] / want["survival"]["estimate"][0],
    )
    close((fit.residuals("scaled_schoenfeld") ** 2).mean(), want["scaled_schoenfeld"])
    path = pd.DataFrame({"start": [0, 50], "stop": [50, 400], "age": 2, "transplant": [0, 1]})
    along = fitted("episodes", ties).predict_path(path, times=[30, 100, 300])
    close(along.estimate, want["path"]["estimate"])
    # Past the first episode R's error acts as if the present covariates had always held, so it is no reference.
    close(along.se[0], want["path"]["se"][0])


def test_the_error_along_a_path_is_the_delta_method():
    heart, fit = dataset("heart"), fitted("episodes", "efron")
    path = pd.DataFrame({"start": [0, 50], "stop": [50, 400], "age": 2, "transplant": [0, 1]})

    def with_known(beta):
        known = js.cox("Surv(start, stop, event) ~ 1", heart, offset=f"{beta[0]} * age + {beta[1]} * transplant")
        parts = [
            known.predict(path[k : k + 1], "cumulative_hazard", [t], given=s)
            for k, (s, t) in enumerate([(0, 50), (50, 300)])
        ]
        return np.array([sum(part.estimate[0] for part in parts), sum(part.se[0] ** 2 for part in parts)])

    beta = fit.coef.to_numpy()
    slopes = np.array([(with_known(beta + step) - with_known(beta - step))[0] / 2e-6 for step in 1e-6 * np.eye(2)])
    close(
        fit.predict_path(path, "cumulative_hazard", [300]).se ** 2,
        with_known(beta)[1] + slopes @ fit.vcov @ slopes,
        1e-6,
    )


@each_method
def test_the_fit_is_the_optimum_of_the_jax_likelihood(ties, x64):
    heart = dataset("heart").assign(w=lambda d: 0.5 + d.index % 3)
    fit = js.cox("Surv(start, stop, event) ~ age + transplant", heart, ties, strata="surgery", weights="w")
    y, x = js.Surv(heart.stop, heart.event, heart.start), heart[["age", "transplant"]].to_numpy()
    total = lambda beta, y: js.partial_log_likelihood(x @ beta, y, ties, heart.surgery.to_numpy(), heart.w)
    close(total(fit.coef.to_numpy(), y), fit.log_likelihood, 1e-12)
    close(jax.jit(jax.hessian(total))(fit.coef.to_numpy(), y), -np.linalg.inv(fit.vcov))


def test_the_jax_likelihood_survives_extreme_predictors_in_float32():
    y = js.Surv([1.0, 2.0, 3.0, 4.0], [1, 1, 1, 0], entry=[0.0, 0.0, 2.5, 2.5])
    value, gradient = jax.value_and_grad(js.partial_log_likelihood)(np.array([-200.0, -200, 200, 200]), y)
    close([value, *gradient], [-2 * np.log(2), 0.5, -0.5, 0.5, -0.5], 1e-4)


def test_a_row_that_enters_at_an_event_time_is_not_at_risk_for_it():
    data = pd.DataFrame({"a": [0, 0, 0, 1], "b": [1, 2, 3, 3], "d": [1, 1, 0, 0]})
    close(js.cox("Surv(a, b, d) ~ 1", data).log_likelihood, -2 * np.log(3))


def test_round_off_episodes_and_shifts_change_nothing():
    data = cohort(400).assign(time=lambda d: np.ceil(d.time * 10))
    want = js.cox("Surv(time, event) ~ x + arm", data)
    start = np.random.default_rng(0).integers(10_000, 20_000, 400)
    same_fit(
        js.cox("Surv(time, event) ~ x + arm", data.assign(time=(start + data.time) / 365.25 - start / 365.25)), want
    )
    episodes = js.cox("Surv(start, stop, event) ~ x + arm", split_at(data, [5, 12.5, 30]))
    same_fit(episodes, want)
    close(episodes.baseline_hazard(), want.baseline_hazard())
    shifted = data.assign(x=data.x + 1e6)
    close(
        js.cox("Surv(time, event) ~ x + arm", shifted).predict(shifted[:3], times=[9]),
        want.predict(data[:3], times=[9]),
    )


def test_risk_that_grows_by_many_orders_over_time_loses_no_digits():
    episodes = split_at(cohort(400), [1, 2, 3])
    want = js.cox("Surv(start, stop, event) ~ x", episodes, robust=True)
    same_fit(js.cox("Surv(start, stop, event) ~ I(x - 25 * start)", episodes, robust=True), want)


def test_a_large_cohort_has_a_zero_score(x64):
    data = cohort(70_000).assign(time=lambda d: d.time.round(4))
    fit = js.cox("Surv(time, event) ~ x + arm", data)
    total = lambda beta: js.partial_log_likelihood(data[["x", "arm"]].to_numpy() @ beta, js.Surv(data.time, data.event))
    close(jax.grad(total)(fit.coef.to_numpy()) * fit.se.to_numpy(), 0, atol=1e-7)


def test_profile_limits_lose_the_critical_deviance(veteran):
    fit = js.cox("Surv(time, status) ~ karno + age", veteran)
    for limit in fit.confidence_intervals(method="profile", terms="age").iloc[0]:
        close(
            fit.likelihood_ratio_test(
                js.cox("Surv(time, status) ~ karno", veteran, offset=limit * veteran.age)
            ).p_value,
            0.05,
            1e-5,
        )


def test_trouble_is_named(veteran):
    with pytest.warns(js.ConvergenceWarning, match=r"infinity: alive \(on ph\)\."):
        assert not js.cox("Surv(time, status) ~ karno + alive", veteran.assign(alive=1 - veteran.status)).converged
    with pytest.raises(js.DataError, match="'trt' is constant within strata"):
        js.cox("Surv(time, status) ~ karno + trt", veteran, strata=["trt", "celltype"])
    with pytest.raises(js.DataError, match="interval-censored"):
        js.cox("Surv(lower, upper, type='interval2') ~ treat", dataset("bcdeter"))
    with pytest.raises(js.DataError, match="right-truncated"):
        js.cox("Surv(years, event, right_truncation=limit) ~ 1", dataset("aids"))
    with pytest.warns(js.DataWarning, match="beyond the end of follow-up"):
        js.cox("Surv(time, status) ~ karno", veteran).predict(veteran[:1], times=[5000])
