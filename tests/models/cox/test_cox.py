import jax
import numpy as np
import pandas as pd
import pytest
from helpers import R, close, cohort, dataset, same_fit, split_at

import jaxsurv as js
from jaxsurv.models.cox._passes import bordered_hessian, device_program
from jaxsurv.models.cox._sums import Sums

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
            close(fit.proportional_hazards_test(transform, robust=False).statistic, statistics, 1e-6)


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


@pytest.mark.parametrize("options", [{}, {"cluster": "id"}], ids=["model", "clustered"])
@pytest.mark.parametrize("drift", [5, -5, 300])
def test_a_covariate_that_drifts_with_time_predicts_as_one_that_does_not(drift, options):
    rows = split_at(cohort(200).assign(id=lambda d: d.index), range(1, 6)).assign(far=lambda d: d.x + drift * d.start)
    path = pd.DataFrame({"start": range(6), "stop": range(1, 7), "x": 0.0, "far": drift * np.arange(6)})
    want, got = (js.cox(f"Surv(start, stop, event) ~ {x}", rows, **options) for x in ("x", "far"))
    same_fit(got, want, 1e-6)
    close(got.predict_path(path, times=[2, 5.5]), want.predict_path(path, times=[2, 5.5]), 1e-6)
    times = np.linspace(4.2, 5, 9)
    close(got.predict(path[4:5], times=times, given=4), want.predict(path[4:5], times=times, given=4), 1e-6)


@pytest.mark.parametrize("wild", [(1e-9, 1, -999.0), (1e-9, 0, -999.0), (99.0, 0, 999.0), (99.0, 1, 9999.0)])
@pytest.mark.parametrize("strata", [None, "arm"])
def test_a_wild_row_that_says_nothing_changes_nothing(wild, strata, tmp_path):
    data = cohort(200)
    more = pd.concat([data, pd.DataFrame([(*wild, 1)], columns=data.columns)], ignore_index=True)
    want, got = (js.cox("Surv(time, event) ~ x", rows, strata=strata, robust=True) for rows in (data, more))
    same_fit(got, want, 1e-6)
    got.save(tmp_path / "model.json")
    for quantity in ("survival", "restricted_mean"):
        close(
            js.load(tmp_path / "model.json").predict(data[:3], quantity, [2]),
            want.predict(data[:3], quantity, [2]),
            1e-6,
        )
    close(got.residuals()[:200], want.residuals(), 1e-6, 1e-9)
    assert got.bootstrap(5).converged.all()


def test_replicates_are_plain_fits_and_failures_are_flagged(veteran):
    data = veteran.assign(rare=1 * veteran.index.isin([3, 50]))
    with pytest.warns(js.ConvergenceWarning, match="did not converge"):
        boot = js.cox("Surv(time, status) ~ karno + rare", data, strata="trt").bootstrap(30)
    for k in range(30):
        if boot.weights(k)[[3, 50]].any():
            close(
                boot.coef.iloc[k],
                js.cox("Surv(time, status) ~ karno + rare", data, strata="trt", weights=boot.weights(k)).coef,
                1e-6,
            )
        else:
            assert not boot.converged[k]


def test_devices_give_the_hosts_results_under_the_transfer_guard():
    heart, formula = (
        dataset("heart").assign(w=lambda d: 0.5 + d.index % 3),
        "Surv(start, stop, event) ~ age + transplant",
    )
    options = {"strata": "surgery", "weights": "w", "cluster": "id"}
    want = js.cox(formula, heart, **options)
    with jax.transfer_guard("disallow"):
        got = js.cox(formula, heart, devices=jax.devices()[1:], **options)
        replicates = got.bootstrap(7, devices=jax.devices()).coef
        wild = js.cox(
            "Surv(start, stop, event) ~ I(age + 9e4 * (stop < 2)) + transplant",
            heart,
            devices=jax.devices()[1:],
            **options,
        )
    same_fit(got, want, 1e-10)
    close(replicates, want.bootstrap(7).coef, 1e-8)
    assert wild.converged


@pytest.mark.parametrize("result", [bordered_hessian, Sums.gradient, Sums.scores])
def test_the_sums_export_for_cuda(result, x64):
    sets = fitted("clustered", "efron")._model.likelihood.sets
    leaves, tree = jax.tree.flatten((sets.rows, sets.weights, np.zeros(2)))
    flat = jax.jit(lambda *leaves: device_program(result).function(*tree.unflatten(leaves)))
    assert "custom_call" not in jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
