import jax
import numpy as np
import pandas as pd
import pytest
from helpers import R, close, cohort, dataset
from scipy import optimize, stats

import jaxsurv as js

VETERAN = "Surv(time, status) ~ karno + age"


@pytest.fixture
def fit(veteran):
    return js.fit(VETERAN, veteran)


def weibull_of(coef, row):
    return stats.weibull_min(np.exp(coef[0]), scale=np.exp(coef[1] + coef[2] * row.karno + coef[3] * row.age))


@pytest.mark.parametrize(
    "quantity, options, exact",
    [
        ("survival", {"times": [90]}, lambda d: d.sf(90)),
        ("hazard", {"times": [90]}, lambda d: d.pdf(90) / d.sf(90)),
        ("cumulative_hazard", {"times": [90]}, lambda d: -d.logsf(90)),
        ("density", {"times": [90]}, lambda d: d.pdf(90)),
        ("quantile", {"p": 0.2}, lambda d: d.ppf(0.2)),
        ("mean", {}, lambda d: d.mean()),
        ("restricted_mean", {"times": [90]}, lambda d: d.expect(ub=90) + 90 * d.sf(90)),
        ("mean_residual_life", {"times": [90]}, lambda d: d.expect(lb=90, conditional=True) - 90),
        (lambda d: d.survival(30.0) - d.survival(60.0), {}, lambda d: d.sf(30) - d.sf(60)),
        (lambda d, t: d.mortality_rate(t, 7.0), {"times": [90]}, lambda d: 1 - d.sf(97) / d.sf(90)),
        ("survival", {"times": [90], "given": 30}, lambda d: d.sf(90) / d.sf(30)),
        ("median", {"given": 30}, lambda d: d.isf(d.sf(30) / 2)),
        ("mean", {"given": 30}, lambda d: d.expect(lb=30, conditional=True)),
        (
            "restricted_mean",
            {"times": [90], "given": 30},
            lambda d: (d.expect(lb=30, ub=90) + 90 * d.sf(90)) / d.sf(30),
        ),
    ],
)
def test_predictions_and_their_errors_against_scipy(quantity, options, exact, fit, veteran):
    at = lambda coef: exact(weibull_of(coef, veteran.iloc[5]))
    coef = fit.coef.to_numpy()
    slopes = np.array([(at(coef + step) - at(coef - step)) / (2 * step.sum()) for step in 1e-4 * np.diag(fit.se)])
    got = fit.predict(veteran.iloc[[5]], quantity, **options).iloc[0]
    close([got.estimate, got.se], [at(coef), np.sqrt(slopes @ fit.vcov @ slopes)], 1e-5)
    assert got.lower < got.estimate < got.upper


def test_median_and_concordance_against_survreg(fit, veteran):
    close(fit.predict(veteran[:3], "median")[["estimate", "se"]].T, list(R["survreg"]["median"].values()))
    close(fit.concordance()[:2], R["survreg"]["concordance"])


def test_limits_stay_in_range_at_the_edges(fit, veteran):
    times = [0, 1e-6, 50, 1e5, np.inf]
    survival = fit.predict(veteran[:1], times=times)
    close(survival.iloc[[0, -1], 2:], [[1, 0, 1, 1], [0, 0, 0, 0]])
    assert survival.lower.between(0, survival.estimate).all() and survival.upper.between(survival.estimate, 1).all()
    means = fit.predict(veteran[:1], "restricted_mean", times)
    assert (means.upper <= means.time).all() and (means.lower >= 0).all()
    close(fit.predict(veteran[:1], times=[10, 30], given=30).iloc[:, 2:], [[1, 0, 1, 1]] * 2)
    close(fit.predict(veteran[:1], times=[50], given=0), fit.predict(veteran[:1], times=[50]))


def test_layout_order_and_blocks(fit, veteran):
    many = veteran.sample(30_000, replace=True, random_state=0)
    grid = fit.predict(many, times=[90, 10, 50, 70, 20])
    assert grid.columns.tolist() == ["row", "time", "estimate", "se", "lower", "upper"]
    assert grid.row.tolist() == np.repeat(np.arange(30_000), 5).tolist() and grid.time[:2].tolist() == [90, 10]
    close(grid.estimate[::5], weibull_of(fit.coef.to_numpy(), many).sf(90))
    own = fit.predict(many, times="time", level=None)
    assert own.columns.tolist() == ["row", "time", "estimate"]
    close(own.estimate, weibull_of(fit.coef.to_numpy(), many).sf(many.time), 1e-7)
    close(fit.predict(many, times=many[["time"]].to_numpy(), level=None), own)
    with pytest.warns(js.DataWarning, match="'age' in row 1"):
        assert fit.predict(veteran[:3].assign(age=[50, None, 60]), "mean").estimate.isna().tolist() == [
            False,
            True,
            False,
        ]
    assert fit.predict(veteran[:0], times=[1]).empty


def test_profile_interval_of_an_exponential_rate(gehan):
    fit = js.fit("Surv(weeks, relapse) ~ 1", gehan, "exp")
    drop = lambda v: 60 * (np.exp(v) - 1 - v) - stats.chi2.ppf(0.95, 1)
    close(
        fit.confidence_intervals(method="profile"),
        np.log(30 / 541) + np.array([optimize.brentq(drop, 0, b) for b in (-2, 2)]),
        1e-6,
    )


@pytest.mark.parametrize("effect", [None, "ph"])
def test_profile_limits_lose_the_critical_deviance(effect, veteran):
    fit = js.fit(VETERAN, veteran, effect=effect)
    for key, limits in fit.confidence_intervals(0.9, "profile").iterrows():
        for limit in limits:
            test = fit.likelihood_ratio_test(js.fit(VETERAN, veteran, effect=effect, fixed={key: limit}))
            close([test.p_value, test.df], [0.1, 1], 1e-5)


def test_a_diverging_coefficient_has_a_one_sided_profile_interval():
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6], "d": [1, 1, 1, 0, 0, 0], "g": [0, 0, 0, 0, 1, 1]})
    with pytest.warns(js.ConvergenceWarning):
        fit = js.fit("Surv(t, d) ~ g", data, "exp")
    close(
        fit.confidence_intervals(method="profile", terms="g"),
        [-np.inf, np.log(np.expm1(stats.chi2.ppf(0.95, 1) / 6) * 10 / 11)],
        1e-5,
    )


def test_likelihood_ratio_test_refuses_what_it_cannot_test(fit, veteran):
    with pytest.raises(ValueError, match="same rows"):
        fit.likelihood_ratio_test(js.fit("Surv(time, status) ~ karno", veteran[1:]))
    with pytest.raises(ValueError, match="not nested"):
        fit.likelihood_ratio_test(js.fit(VETERAN, veteran, "lnorm"))
    with pytest.raises(ValueError, match="robust"):
        fit.likelihood_ratio_test(js.fit("Surv(time, status) ~ karno", veteran, robust=True))


@pytest.mark.parametrize(
    "model, options",
    [
        (js.cox, {"strata": "celltype"}),
        (js.cox, {"ties": "breslow"}),
        (js.fit, {"background_hazard": "age / 1e5"}),
        (js.fit, {"family": js.discrete()}),
    ],
)
def test_likelihoods_of_different_kinds_are_not_compared(model, options, veteran, tmp_path):
    data = veteran.assign(time=np.minimum(np.ceil(veteran.time / 50), 5), status=veteran.status * (veteran.time < 250))
    model("Surv(time, status) ~ karno + trt", data, **options).save(tmp_path / "large.json")
    large = js.load(tmp_path / "large.json")
    assert large.likelihood_ratio_test(model("Surv(time, status) ~ karno", data, **options)).df == 1
    with pytest.raises(ValueError, match="do not compare"):
        large.likelihood_ratio_test(model("Surv(time, status) ~ karno", data))


def test_the_table_claims_no_more_than_the_model_does(veteran):
    formula = "Surv(time, status) ~ karno + trt"
    assert "hazard ratio" in repr(js.fit(formula, veteran, effect="ph", ancillary={"shape": "age"}))
    assert "hazard ratio" not in repr(js.fit(formula, veteran, effect="ph", ancillary={"shape": "trt"}))
    assert "robust=True" in repr(js.cox(formula, veteran, weights="age / 50"))
    assert "robust=True" not in repr(js.cox(formula, veteran, weights="age"))


def test_survival_is_certain_up_to_the_condition(fit, veteran):
    found = fit.predict(veteran, times=[7, 33.3], given=33.3)
    assert (found[["estimate", "lower", "upper"]] == 1).all(axis=None) and not found.se.any()


def test_compare_ranks_and_survives_a_failure():
    data = cohort(400)
    table = js.compare("Surv(time, event) ~ x", data, ["exp", "lnorm", "weibull"])
    assert table.family[0] == "weibull" and table.aic.is_monotonic_increasing and table.delta_aic[0] == 0
    data.loc[0, ["time", "event"]] = 0, 1
    table = js.compare("Surv(time, event) ~ x", data, ["weibull", "exp"])
    assert table.converged.tolist() == [True, False] and "time 0" in table.note[1]


def test_residuals(fit, veteran):
    cumulative = -weibull_of(fit.coef.to_numpy(), veteran).logsf(veteran.time)
    martingale = veteran.status - cumulative
    close(fit.residuals("cox_snell"), cumulative)
    close(fit.residuals("martingale"), martingale)
    close(
        fit.residuals("deviance"),
        np.sign(martingale) * np.sqrt(-2 * (martingale + veteran.status * np.log(cumulative))),
    )
    scores = fit.residuals("score")
    close(scores["scale", "age"], -np.exp(fit.coef.iloc[0]) * martingale * veteran.age)
    close(js.fit(VETERAN, veteran, robust=True).vcov, fit.vcov @ scores.T @ scores @ fit.vcov, 1e-6)


def test_residuals_keep_their_rows_when_the_engine_sorts_them(veteran):
    fit = js.fit(VETERAN, veteran.set_axis(veteran.index[::-1]), "gamma")
    with jax.enable_x64(True):
        close(fit.residuals("cox_snell"), fit.distribution(veteran).cumulative_hazard(veteran.time))
    assert fit.residuals().index.equals(veteran.index[::-1])


def test_interval_censored_martingale_residuals_sum_to_zero():
    fit = js.fit("Surv(lower, upper, type='interval2') ~ treat", dataset("bcdeter"))
    close(fit.residuals().sum(), 0, atol=1e-8)
