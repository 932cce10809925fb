from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import WeibullBySurvival, close, cohort, dataset
from scipy import stats

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x + arm"


@pytest.fixture
def data():
    return cohort(300).assign(site=np.arange(300) // 10, w=1 + np.arange(300) % 3)


@pytest.mark.parametrize(
    "options, resampling",
    [
        ({}, {}),
        ({}, {"method": "bayesian", "strata": "arm"}),
        ({"weights": "w", "penalty": 2.0}, {}),
        ({"effect": "ph", "cluster": "site", "offset": "w / 10"}, {}),
        ({"family": "gamma"}, {"cluster": "site"}),
        ({"family": WeibullBySurvival, "ancillary": {"shape": "arm"}}, {}),
        ({"family": js.piecewise(np.linspace(0.3, 3.3, 11))}, {"method": "bayesian"}),
    ],
)
def test_a_replicate_is_a_plain_fit_with_its_weights(options, resampling, data):
    boot = js.fit(FORMULA, data, **options).bootstrap(5, seed=3, **resampling)
    close(boot.coef.iloc[4], js.fit(FORMULA, data, **options | {"weights": boot.weights(4)}).coef, 1e-7, 1e-8)


def test_weights_respect_the_design(data):
    fit = js.fit(FORMULA, data)
    assert (pd.Series(fit.bootstrap(2, cluster="site").weights(1)).groupby(data.site).nunique() == 1).all()
    assert (
        pd.Series(fit.bootstrap(2, strata="arm").weights(1)).groupby(data.arm).sum().tolist()
        == data.groupby("arm").size().tolist()
    )
    assert js.fit(FORMULA, data, weights="w").bootstrap(2).weights(1).sum() == data.w.sum()
    with pytest.raises(js.DataError, match="more than one stratum"):
        fit.bootstrap(2, cluster="site", strata="arm")


@pytest.mark.parametrize("method", ["cases", "bayesian", "parametric"])
def test_seeds_batches_and_standard_errors(method, data, capsys):
    fit = js.fit(FORMULA, data)
    boot = fit.bootstrap(500, seed=1, method=method, progress=True)
    assert "500/500" in capsys.readouterr().err
    close(fit.bootstrap(120, seed=1, method=method, batch_size=7).coef, boot.coef[:120], 1e-10)
    assert not np.allclose(fit.bootstrap(3, seed=2, method=method).coef, boot.coef[:3])
    close(boot.se, fit.se, 0.2)
    close(boot.interval(0.9).T, boot.coef.quantile([0.05, 0.95]))
    close(boot.predict(data[:2], "median").se, fit.predict(data[:2], "median").se, 0.2)


def test_bca_against_scipy():
    time = np.random.default_rng(0).lognormal(0, 1.2, 40)
    boot = js.fit(js.Surv(time, True), family="exp").bootstrap(20_000)
    want = stats.bootstrap(
        [time], lambda t, axis: -np.log(t.mean(axis)), n_resamples=20_000, random_state=0
    ).confidence_interval
    close(boot.interval(method="bca"), want, 0, 0.025)
    assert np.abs(boot.interval().to_numpy() - want).max() > 0.05
    # An exponential's median is log 2 times the mean, and its survival a function of the mean too.
    means = np.exp(-np.array(want)[::-1])
    close(boot.predict({}, "median", method="bca")[["lower", "upper"]].iloc[0], np.log(2) * means, 0.025)
    survival = boot.standardise({"any": [0]}, times=[0, 1], method="bca")[["lower", "upper"]]
    close(-np.log(survival), [[0, 0], 1 / means], 0.025, 1e-12)


def test_bca_of_a_contrast_of_clusters_against_scipy():
    time = np.random.default_rng(1).lognormal(0, 1.0, (2, 60))
    data = pd.DataFrame({"time": time.reshape(-1), "arm": np.repeat([0, 1], 60), "pair": np.tile(np.arange(60), 2)})
    boot = js.fit("Surv(time, time > 0) ~ arm", data, "exp").bootstrap(2000, cluster="pair")
    gain = lambda a, b, axis: np.exp(-4 / b.mean(axis)) - np.exp(-4 / a.mean(axis))
    question = {"data": data[:1], "times": [4], "at": {"arm": [0, 1]}, "contrast": "difference"}
    # SciPy is given the same replicates, so only its jackknife differs from the influence function.
    same = SimpleNamespace(bootstrap_distribution=boot.standardise(**question, each=True).estimate.to_numpy())
    counts = boot.weights(7)[:60].astype(int)
    close(same.bootstrap_distribution[7], gain(*np.repeat(time, counts, axis=1), 0), 1e-6)
    want = stats.bootstrap(time, gain, paired=True, n_resamples=0, bootstrap_result=same).confidence_interval
    error = lambda method: np.abs(
        boot.standardise(**question, method=method)[["lower", "upper"]].to_numpy() - want
    ).max()
    assert error("bca") < 0.1 * error("percentile")


def test_failed_replicates_are_flagged(data):
    data["rare"] = (data.event == 0) & (data.index % 4 == 0) | (data.index == data.event.idxmax())
    with pytest.warns(js.ConvergenceWarning, match="of 60 replicates"):
        boot = js.fit(FORMULA + " + rare", data).bootstrap(60)
    assert boot.converged.tolist() == [boot.weights(k)[data.event.idxmax()] > 0 for k in range(60)]
    assert boot.coef.isna().all(axis=1).sum() == boot.n_failed > 0 and np.isfinite(boot.se).all()


def test_a_period_without_events_in_a_resample_is_no_failure(gehan):
    boot = js.fit("Surv(weeks, relapse) ~ treat", gehan, js.discrete()).bootstrap(20, strata="treat")
    assert boot.n_failed == 0 and np.isinf(boot.coef.to_numpy()).any() and np.isfinite(boot.se["logit"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["entry", "interval", "current_status", "left", "truncated"])
def test_parametric_bootstrap_reproduces_each_kind_of_observation(kind):
    random = np.random.default_rng(2)
    time, visit = 3 * random.weibull(1.5, 900), random.uniform(0.5, 5, 900)
    y = {
        "entry": lambda: js.Surv(np.minimum(time, 6)[time > visit], (time < 6)[time > visit], visit[time > visit]),
        "interval": lambda: js.Surv.interval(np.minimum(np.floor(time), 4), np.where(time < 4, np.ceil(time), np.inf)),
        "current_status": lambda: js.Surv.interval(
            np.where(time < visit, 0, visit), np.where(time < visit, visit, np.inf)
        ),
        "left": lambda: js.Surv.interval(np.where(time < 1.5, 0, time), np.maximum(time, 1.5)),
        "truncated": lambda: js.Surv(time[time < 2 * visit], True, right_truncation=2 * visit[time < 2 * visit]),
    }[kind]()
    fit = js.fit(y)
    boot = fit.bootstrap(300, method="parametric")
    close(boot.se, fit.se, 0.15)
    assert np.all(np.abs(boot.coef.mean() - fit.coef) < 0.3 * fit.se)


def test_simulated_data_refit_to_the_model(data):
    fit = js.fit(FORMULA, data)
    new = fit.simulate(
        data.sample(6000, replace=True, random_state=0), seed=1, censoring=js.Exponential(0.1), end=6, entry=0.2
    )
    again = js.fit("Surv(entry, time, event) ~ x + arm", new)
    assert new.time.max() == 6 and np.all(np.abs(again.coef - fit.coef) < 3.5 * again.se)
    pd.testing.assert_frame_equal(fit.simulate(data, seed=4), fit.simulate(data, seed=4))


@pytest.mark.parametrize("options", [{}, {"effect": "ph", "weights": "w"}])
def test_groups_equal_separate_fits(options):
    data = cohort(3000).assign(
        site=lambda d: np.sqrt(d.index).astype(int) // 4 + 3 * (d.index < 144), w=lambda d: 1 + d.index % 3
    )
    data = data.assign(time=data.time * 10.0 ** (data.site % 3), event=data.event * (data.site != 7)).sample(
        frac=1, random_state=0
    )
    with pytest.warns(js.ConvergenceWarning, match="1 of 11 groups.*'7'"):
        table = js.fit_groups(FORMULA, data, by="site", **options)
    assert table[~table.converged].site.unique().tolist() == [7]
    for site in (3, 8, 13):
        want, got = js.fit(FORMULA, data[data.site == site], **options), table[table.site == site]
        close(got[["coef", "se"]], want.summary()[["coef", "se"]], 1e-6)
        close(got.log_likelihood, want.log_likelihood)


def test_cox_bootstrap():
    kidney = dataset("kidney")
    fit = js.cox("Surv(time, status) ~ age + sex", kidney, cluster="id")
    boot = fit.bootstrap(200)
    close(boot.coef.iloc[7], js.cox("Surv(time, status) ~ age + sex", kidney, weights=boot.weights(7)).coef, 1e-6)
    close(boot.se, fit.se, 0.35)
    assert np.isfinite(boot.interval(method="bca")).all(axis=None)
    band = boot.predict(kidney[:1], times=[30]).iloc[0]
    assert band.lower < band.estimate < band.upper


def test_round_off_in_the_times_does_not_change_the_parametric_bootstrap(data):
    entry = np.arange(len(data)) % 30 / 10
    summed = data.assign(entry=entry, time=entry + np.ceil(10 * data.time) / 10)
    rounded = summed.assign(time=summed.time.round(1))
    assert summed.time.nunique() > rounded.time.nunique()
    replicates = lambda rows: js.fit("Surv(entry, time, event) ~ x", rows).bootstrap(20, method="parametric").coef
    close(replicates(summed), replicates(rounded), 1e-6)
