import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close, cohort, dataset, same_fit
from scipy import optimize, stats

import jaxsurv as js

GBSG = "Surv(years, status) ~ hormon + nodes"


@pytest.mark.parametrize("scale, family", [("hazard", "weibull"), ("odds", "llogis"), ("normal", "lnorm")])
def test_a_spline_with_no_knots_is_its_parent(scale, family, gbsg):
    spline, parent = js.fit(GBSG, gbsg, js.spline(0, scale)), js.fit(GBSG, gbsg, family)
    close(spline.log_likelihood, parent.log_likelihood, 1e-10)
    close(spline.predict(gbsg[:2], times=[1, 9]), parent.predict(gbsg[:2], times=[1, 9]), 1e-6)


def test_knots_by_count_or_position_and_in_any_unit(gbsg):
    counted = js.fit(GBSG, gbsg, js.spline(2))
    same_fit(js.fit(GBSG, gbsg, js.spline(np.quantile(np.log(gbsg.years[gbsg.status == 1]), [1 / 3, 2 / 3]))), counted)
    close(
        js.fit(GBSG, gbsg.assign(years=gbsg.years * 3e7), js.spline(2)).hazard_ratios(), counted.hazard_ratios(), 1e-6
    )
    with pytest.raises(js.DataError, match="log times"):
        js.fit(GBSG, gbsg, js.spline([2.0, 4.0]))


def test_time_varying_effects(gbsg):
    fit = js.fit("Surv(years, status) ~ hormon", gbsg, js.spline(0), ancillary={"gamma1": "hormon"})
    arms = [
        js.fit("Surv(years, status) ~ 1", gbsg[gbsg.hormon == arm]).predict(quantity="hazard", times=[1, 4])
        for arm in (1, 0)
    ]
    ratio = fit.hazard_ratio_curve({"hormon": 1}, {"hormon": 0}, [1, 4])
    close(ratio.estimate, arms[0].estimate / arms[1].estimate)
    close(ratio.se / ratio.estimate, np.hypot(*(arm.se / arm.estimate for arm in arms)), 1e-6)
    with pytest.raises(ValueError, match="constant hazard ratio"):
        fit.hazard_ratios()


def test_splines_start_under_truncation_and_interval_censoring():
    for name, formula in (
        ("channing", "Surv(entry, exit, death) ~ gender"),
        ("bcdeter", "Surv(lower, upper, type='interval2') ~ treat"),
    ):
        fit = js.fit(formula, dataset(name), js.spline(1))
        assert fit.converged and fit.log_likelihood > js.fit(formula, dataset(name)).log_likelihood


def test_a_negative_hazard_is_reported():
    random = np.random.default_rng(0)
    time = np.r_[random.uniform(1, 1.3, 100), random.uniform(50, 65, 100)]
    with pytest.warns(js.DataWarning, match="hazard goes negative between"):
        js.fit(js.Surv(time, True), family=js.spline(3))


@pytest.mark.parametrize("builder", [js.mixture_cure, js.nonmixture_cure])
def test_cure_models_recover_the_truth(builder):
    random = np.random.default_rng(3)
    x, u = random.integers(2, size=4000), random.random(4000)
    cure = stats.logistic.cdf(-0.5 + 0.8 * x)
    failed = (1 - u) / (1 - cure) if builder is js.mixture_cure else np.log(u) / np.log(cure)
    time, limit = stats.weibull_min(1.5, scale=2).ppf(np.minimum(failed, 1)), random.uniform(0, 15, 4000)
    fit = js.fit(js.Surv(np.minimum(time, limit), time <= limit), x, builder("weibull"))
    assert fit.converged and np.all(np.abs(fit.coef - [np.log(1.5), np.log(2), -0.5, 0.8]) < 3 * fit.se)
    close(fit.predict([[0]], times=[np.inf]).estimate, stats.logistic.cdf(fit.coef["cure", "Intercept"]))


def test_cure_models_agree_with_lifelines(gbsg):
    want = json.loads((DATA / "lifelines_cure.json").read_text())
    for name in ("mixture_cure", "nonmixture_cure"):
        fit = js.fit(GBSG, gbsg, getattr(js, name)("weibull"))
        order = ["cure", "scale", "shape"]
        close([fit.coef.loc[order], fit.se.loc[order]], [want[name]["coef"], want[name]["se"]], 1e-4)
        close(fit.log_likelihood, want[name]["log_likelihood"], 1e-9)
    fit = js.fit("Surv(years, status) ~ 1", gbsg, js.mixture_cure("weibull"))
    close([fit.distribution().cure, fit.log_likelihood], list(want["no_covariates"].values()), 1e-4)


def test_a_few_early_failures_among_thousands():
    failures = stats.weibull_min(0.5, scale=28).ppf((np.arange(28) + 0.5) / 28)
    y = js.Surv(np.r_[failures, np.full(4128, 1370.0)], np.arange(4156) < 28)
    fit = js.fit(y, family=js.mixture_cure("weibull"))

    def loss(v):
        d, susceptible = stats.weibull_min(np.exp(v[0]), scale=np.exp(v[1])), stats.logistic.sf(v[2])
        return -np.log(susceptible * d.pdf(failures)).sum() - 4128 * np.log1p(-susceptible * d.cdf(1370))

    assert fit.converged
    close(1 - fit.distribution().cure, 0.0068, 0.03)
    close(fit.coef, optimize.minimize(loss, [-0.7, 3.3, 5], method="Nelder-Mead", options={"xatol": 1e-8}).x, 1e-5)


def test_relative_survival_is_the_excess_hazard():
    data = cohort(300).assign(b=0.1)
    plain = np.exp(js.fit("Surv(time, event) ~ 1", data, "exp").coef)
    close(np.exp(js.fit("Surv(time, event) ~ 1", data, "exp", background_hazard="b").coef), plain - 0.1)
    formula = "Surv(time / 2, time * 2, type='interval2', entry=time / 4) ~ 1"
    close(
        np.exp(js.fit(formula, data, "exp", background_hazard="b").coef),
        np.exp(js.fit(formula, data, "exp").coef) - 0.1,
    )


def test_what_takes_the_background_as_constant_says_so():
    fit = js.fit("Surv(time, event) ~ 1", cohort(300), "exp", background_hazard="0.01 * (1 + time)")
    for work in (fit.residuals, lambda: fit.bootstrap(5, method="parametric")):
        with pytest.warns(js.DataWarning, match="constant since entry"):
            work()


def test_standardised_curves_are_means_of_predictions(gbsg):
    fit, times = js.fit(GBSG, gbsg), [1, 5]
    mean = lambda quantity, arm: (
        fit.predict(gbsg.assign(hormon=arm), quantity, times).groupby("time").estimate.mean().to_numpy()
    )
    at = {"hormon": [0, 1]}
    close(fit.standardise(gbsg, "survival", times, at=at).estimate, [mean("survival", 0), mean("survival", 1)])
    close(fit.standardise(gbsg, "hazard", times, at={"hormon": 1}).estimate, mean("density", 1) / mean("survival", 1))
    close(
        fit.standardise(gbsg, "survival", times, at=at, contrast="ratio").estimate,
        mean("survival", 1) / mean("survival", 0),
    )
    difference = fit.standardise(gbsg, "restricted_mean", times, at=at, contrast="difference")
    close(difference.estimate, mean("restricted_mean", 1) - mean("restricted_mean", 0))
    close(fit.standardise(gbsg[:1], "survival", times).iloc[:, 1:], fit.predict(gbsg[:1], times=times).iloc[:, 2:])
    weighted = fit.standardise(gbsg, "survival", times, weights="grade")
    close(weighted, fit.standardise(gbsg.loc[gbsg.index.repeat(gbsg.grade)], "survival", times))


def test_standardised_errors_match_the_bootstrap():
    data = cohort(1000)
    fit = js.fit("Surv(time, event) ~ x + arm", data)
    boot = fit.bootstrap(600)
    for quantity, contrast in (("survival", None), ("survival", "difference"), ("hazard", "ratio")):
        tables = [
            source.standardise(data, quantity, [1, 3], at={"arm": [0, 1]}, contrast=contrast) for source in (fit, boot)
        ]
        pd.testing.assert_series_equal(tables[0].estimate, tables[1].estimate)
        close(tables[0].se, tables[1].se, 0.12)
