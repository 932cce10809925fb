"""A frailty with robust errors, standardised curves, a fixed variance or a background hazard."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, jackknife_errors
from scipy import special, stats

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x + arm"
NEW = pd.DataFrame({"x": [0.5, -1.0], "arm": [0, 1]})


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(3)
    family = np.arange(240) // 4
    x = random.normal(size=240)
    excess = random.exponential(3 / (random.gamma(1.2, 1 / 1.2, 60)[family] * np.exp(0.6 * x)))
    rate = random.choice([0.0, 0.05, 0.15], 240)
    death = np.minimum(excess, random.exponential(size=240) / np.maximum(rate, 1e-9))
    end = random.uniform(2, 8, 240)
    columns = {"time": np.minimum(death, end), "event": death < end, "x": x, "arm": random.integers(2, size=240)}
    return pd.DataFrame(columns | {"family": family, "site": family // 5, "rate": rate, "w": 0.5 + family % 4 / 2})


@pytest.mark.parametrize("law", ["gamma", "lognormal"])
def test_robust_cox_errors_are_the_jackknifes(rows, law):
    def results(weights, column):
        fit = js.cox(FORMULA, rows, frailty="family", frailty_family=law, cluster="site", weights=weights)
        tables = [
            fit.predict(NEW, times=[1, 4]),
            fit.predict(NEW, times=[4], given=1.0),
            fit.predict(NEW, times=[4], frailty="conditional"),
            fit.predict(NEW, "restricted_mean", times=[4], given=1.0),
            fit.standardise(rows, times=[2], at={"arm": [0, 1]}),
            fit.standardise(rows[:20], "restricted_mean", times=[4]),
        ]
        return np.concatenate([fit.se if column == "se" else fit.coef, *(table[column] for table in tables)])

    got = results(rows.w.to_numpy(), "se")
    want = jackknife_errors(lambda weights: results(weights, "estimate"), rows.site, rows.w)
    close(got[:3], want[:3], 1e-4)
    close(got[3:], want[3:], 0.01)  # the frailties' part in the baseline's error is exact only at some times


def test_sampling_weights_make_the_clusters_the_units(rows):
    fit = js.cox(FORMULA, rows, frailty="family", weights="w", weight_type="sampling")
    close(fit.se, js.cox(FORMULA, rows, frailty="family", weights="w", cluster="family").se, 1e-10)
    scaled = js.cox(FORMULA, rows, frailty="family", weights=40 * rows.w, weight_type="sampling")
    close(scaled.predict(NEW, times=[2]).se, fit.predict(NEW, times=[2]).se, 1e-5)


def test_bca_limits_rest_on_each_clusters_influence(rows):
    fit = js.cox(FORMULA, rows, frailty="family")
    change = 1e-4 * (rows.family == 7)
    above, below = (js.cox(FORMULA, rows, frailty="family", weights=1 + side * change).coef for side in (1, -1))
    close(fit.residuals("dfbeta")[rows.family == 7].sum(), (above - below) / 2e-4, 1e-4)

    replicates = fit.bootstrap(40)
    influence = fit.residuals("dfbeta").groupby(rows.family).sum().iloc[:, 0]
    acceleration = np.sum(influence**3) / (6 * np.sum(influence**2) ** 1.5)
    draws = replicates.coef.iloc[:, 0]
    bias = stats.norm.ppf(np.mean(draws < fit.coef.iloc[0]))
    sides = bias + stats.norm.ppf([0.1, 0.9])
    want = np.quantile(draws, stats.norm.cdf(bias + sides / (1 - acceleration * sides)))
    close(replicates.interval(0.8, "bca").iloc[0], want, 1e-6)


@pytest.mark.parametrize("quantity", ["survival", "restricted_mean"])
def test_a_standardised_cox_curve_averages_marginal_predictions(rows, quantity):
    fit = js.cox("Surv(time, event) ~ x + strata(arm)", rows, frailty="family")
    close(fit.standardise(rows, quantity, [3]).estimate, [fit.predict(rows, quantity, [3]).estimate.mean()], 1e-10)
    close(fit.standardise(rows[:1], quantity, [3]).se, fit.predict(rows[:1], quantity, [3]).se, 1e-8)


def test_a_fixed_variance_is_rs_theta(tmp_path):
    """From coxph with frailty(id, theta=0.8, sparse=FALSE), in R's survival 3.5.3."""
    kidney = js.datasets.load("kidney")
    fit = js.cox("Surv(time, status) ~ age + sex", kidney, "breslow", frailty="id", fixed={"frailty": 0.8})
    close(fit.coef, [0.0077768083635, -1.828224355, np.log(0.8)], 1e-6)
    close(fit.se, [0.013776089924, 0.52991877485, 0], 1e-6)
    close([fit.log_likelihood, fit.df], [-182.99327055, 2], 1e-8)
    close(fit.bootstrap(3).coef.iloc[:, -1], [np.log(0.8)] * 3)
    fit.save(tmp_path / "model.json")
    assert "fixed" in str(fit) and str(js.load(tmp_path / "model.json")) == str(fit)


def test_a_fixed_cox_coefficient_is_rs_offset():
    kidney = js.datasets.load("kidney")
    fit = js.cox("Surv(time, status) ~ age + sex", kidney, fixed={"age": 0.01})
    close([*fit.coef, *fit.se, fit.log_likelihood], [0.01, -0.80132368261, 0, 0.29687057241, -184.707102], 1e-7)
    offset = js.cox("Surv(time, status) ~ sex + offset(0.01 * age)", kidney)
    close(fit.predict(kidney[:2], times=[50]), offset.predict(kidney[:2], times=[50]))
    close(fit.bootstrap(3).coef.iloc[:, 1], offset.bootstrap(3).coef.iloc[:, 0], 1e-5)
    close(
        fit.confidence_intervals(method="profile").iloc[1], offset.confidence_intervals(method="profile").iloc[0], 1e-5
    )
    close(fit.proportional_hazards_test().statistic["sex"], offset.proportional_hazards_test().statistic["sex"])
    close(fit.residuals("scaled_schoenfeld").iloc[:, 1], offset.residuals("scaled_schoenfeld").iloc[:, 0], 1e-6)


@pytest.mark.parametrize("fitter", [js.cox, js.fit])
def test_a_ratio_test_needs_a_held_variance_in_both_fits(rows, fitter):
    def fitted(terms, variance):
        frailty = {"frailty": "family", "fixed": {"frailty": variance}} if variance else {}
        return fitter(f"Surv(time, event) ~ {terms}", rows, **frailty)

    larger = fitted("x + arm", 0.8)
    test = larger.likelihood_ratio_test(fitted("x", 0.8))
    close(test.p_value, stats.chi2.sf(test.statistic, 1))
    for variance in (None, 4.0):
        with pytest.raises(ValueError, match="not nested"):
            larger.likelihood_ratio_test(fitted("x", variance))


def excess_log_likelihood(rows, law, coef, lowest=-45):
    """Of a Weibull excess hazard, by the trapezoid rule in the log of the frailty."""
    log_shape, log_scale, log_variance, slope = coef
    log_frailty = np.arange(lowest, 8, 0.05)[:, None]
    frailty = np.exp(log_frailty)
    shape = np.exp(log_shape)
    cumulative = lambda t: (t.to_numpy() / np.exp(log_scale)) ** shape * np.exp(slope * rows.x.to_numpy())
    rate = rows.rate.to_numpy()
    hazard = shape * cumulative(rows.time) / rows.time.to_numpy()
    width = (rows.upper - rows.time).to_numpy()
    is_interval = np.isfinite(width) & (width > 0)
    within = frailty * (cumulative(rows.upper.fillna(rows.time)) - cumulative(rows.time)) + rate * np.nan_to_num(width)
    terms = np.where(width == 0, np.log(rate + frailty * hazard), 0) - frailty * cumulative(rows.time)
    terms += np.log(-np.expm1(-np.where(is_interval, within, np.inf)))
    variance = np.exp(log_variance)
    if law == "gamma":
        prior = stats.gamma(1 / variance, scale=variance).logpdf(frailty) + log_frailty
    else:
        prior = stats.norm(0, np.sqrt(variance)).logpdf(log_frailty)
    by_family = np.add.reduceat(terms, np.arange(0, len(rows), 4), axis=1)
    return np.sum(special.logsumexp(by_family + prior, axis=0) + np.log(0.05))


@pytest.mark.parametrize(("law", "has_intervals"), [("gamma", False), ("lognormal", False), ("gamma", True)])
def test_a_frailty_multiplies_the_excess_hazard_alone(rows, law, has_intervals):
    rows = rows.assign(upper=(rows.time + has_intervals * 0.5 * rows.arm).where(rows.event))
    outcome = "Surv(time, upper, type='interval2')" if has_intervals else "Surv(time, event)"
    fit = js.fit(f"{outcome} ~ x", rows, effect="ph", frailty="family", frailty_family=law, background_hazard="rate")
    coef = fit.coef.to_numpy()
    peak = excess_log_likelihood(rows, law, coef)
    assert fit.converged and fit.frailty.variance > 0.2
    close(fit.log_likelihood, peak, 1e-7)
    # A tenth of a standard error, in any direction, lowers the likelihood by 0.1² / 2.
    for step in 0.1 * np.linalg.cholesky(fit.vcov).T:
        above, below = (excess_log_likelihood(rows, law, coef + side * step) for side in (1, -1))
        close(2 * peak - above - below, 0.01, 0.01)
        assert abs(above - below) < 1e-3


def test_robust_errors_with_a_background_are_the_jackknifes(rows):
    options = {"effect": "ph", "frailty": "family", "background_hazard": "rate", "cluster": "site"}
    fitted = lambda weights: js.fit("Surv(time, event) ~ x", rows, weights=weights, **options)
    close(fitted(rows.w).se, jackknife_errors(lambda weights: fitted(weights).coef, rows.site, rows.w), 1e-3)


def test_a_huge_variance_is_integrated_over_a_background(rows):
    rows = rows.assign(upper=rows.time.where(rows.event))
    fit = js.fit(
        "Surv(time, event) ~ x", rows, effect="ph", frailty="family", background_hazard="rate", fixed={"frailty": 8}
    )
    close(fit.log_likelihood, excess_log_likelihood(rows, "gamma", fit.coef.to_numpy(), lowest=-250), 1e-7)


def test_a_huge_fixed_variance_converges_beside_large_clusters_without_events():
    random = np.random.default_rng(2)
    site = np.arange(1200) // 20
    x = random.normal(size=1200)
    time = random.exponential(size=1200) / (random.gamma(0.2, 5, 60)[site] * np.exp(0.5 * x) + 1e-9)
    rows = pd.DataFrame({"time": np.minimum(time, 5), "event": time < 5, "x": x, "site": site})
    fit = js.cox("Surv(time, event) ~ x", rows, frailty="site", fixed={"frailty": 100})
    assert fit.converged and abs(fit.coef["ph", "x"] - 0.5) < 3 * fit.se["ph", "x"]
