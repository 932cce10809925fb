"""Shared frailties, in parametric and Cox models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import WeibullByHazard, close, same_fit, split_at
from scipy import stats

import jaxsurv as js

KIDNEY, FORMULA, FAMILIES = "Surv(time, status) ~ age + sex", "Surv(time, event) ~ x", ["gamma", "lognormal"]
GRID = np.linspace(-45, 9, 5401)  # of the log frailty


@pytest.fixture
def kidney():
    return js.datasets.load("kidney")


def clustered(sizes, seed=0, family="gamma", variance=0.6):
    random = np.random.default_rng(seed)
    site = np.repeat(np.arange(len(sizes)), sizes)
    draw = (
        random.gamma(1 / variance, variance, len(sizes))
        if family == "gamma"
        else random.lognormal(0, variance**0.5, len(sizes))
    )
    x, limit = random.normal(size=len(site)), random.exponential(8, len(site))
    time = 3 * (random.exponential(size=len(site)) / draw[site] / np.exp(0.5 * x)) ** (1 / 1.4)
    return pd.DataFrame({"time": np.minimum(time, limit), "event": 1 * (time <= limit), "x": x, "site": site})


def log_prior(family, variance):
    if family == "gamma":
        return stats.loggamma(1 / variance, loc=np.log(variance)).logpdf(GRID)
    return stats.norm(0, variance**0.5).logpdf(GRID)


def weibull_hazards(coef, x, time):
    log_shape, log_scale, _, slope = coef
    return (time / np.exp(log_scale)) ** np.exp(log_shape) * np.exp(slope * x)


def brute_force(coef, data, family, truncated=False):
    """The marginal log-likelihood, by the trapezoid rule."""
    hazard = lambda name: weibull_hazards(coef, data.x, data[name]).to_numpy()[:, None] * np.exp(GRID)
    is_exact, is_bounded = (
        (data.time == data.upper).to_numpy(),
        ((data.time < data.upper) & (data.upper < np.inf)).to_numpy(),
    )
    rows = -hazard("time") + (0 if truncated else hazard("entry"))
    rows[is_exact] += np.log(hazard("time")[is_exact] * np.exp(coef[0]) / data.time.to_numpy()[is_exact, None])
    rows[is_bounded] += np.log(-np.expm1((hazard("time") - hazard("upper"))[is_bounded]))

    def total(terms):
        sums = pd.DataFrame(terms).groupby(data.site.to_numpy()).sum().to_numpy() + log_prior(family, np.exp(coef[2]))
        return np.sum(np.logaddexp.reduce(sums, axis=1) + np.log(0.01))

    return total(rows) - (total(-hazard("entry")) if truncated else 0)


def assert_is_maximum(fit, log_likelihood):
    coef, root = fit.coef.to_numpy(), np.linalg.cholesky(fit.vcov)
    close(fit.log_likelihood, peak := log_likelihood(coef), 0, 1e-5)
    for direction in np.random.default_rng(0).normal(size=(3, len(coef))):
        step = 0.01 * root @ direction / np.linalg.norm(direction)
        above, below = log_likelihood(coef + step), log_likelihood(coef - step)
        assert abs(above - below) < 2e-6
        close(2 * peak - above - below, 1e-4, 1e-3)


def test_kidney_fits_are_those_found_in_r(kidney):
    # The parametric likelihoods were maximised in R, and the Cox variance was profiled with coxph.
    for family, value, coef, se in [
        ("gamma", -332.187817751, -0.672972669748, 0.504133),
        ("lognormal", -333.030184026, -0.5231787685, 0.633384),
    ]:
        fit = js.fit(KIDNEY, kidney, effect="ph", frailty="id", frailty_family=family)
        close(
            [fit.log_likelihood, fit.coef["frailty", "Intercept"], fit.se["frailty", "Intercept"]],
            [value, coef, se],
            2e-5,
        )
    fit = js.cox(KIDNEY + " + frailty(id)", kidney, "breslow")
    close([*fit.coef["ph"], fit.frailty.variance], [0.00546350266, -1.556392514, 0.39731334], 1e-4)
    close(fit.frailty.kendalls_tau, 0.39731334 / 2.39731334, 1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("truncated", [False, True])
def test_every_kind_of_censoring_with_entry(family, truncated):
    data = clustered([1, 2, 3, 6] * 8, seed=3)
    kind = np.arange(len(data)) % 4
    data["upper"] = np.where(data.event == 0, np.inf, np.where(kind < 2, data.time, 1.3 * data.time))
    data["entry"] = np.where(kind % 3 == 0, 0, 0.2 * data.time)
    data["time"] *= np.where(data.event == 0, 1, np.array([1, 1, 0.7, 0])[kind])
    y = js.Surv.interval(data.time, data.upper, entry=data.entry)
    fit = js.fit(y, data[["x"]], effect="ph", frailty=data.site, frailty_family=family, frailty_truncated=truncated)
    assert fit.converged
    assert_is_maximum(fit, lambda coef: brute_force(coef, data, family, truncated))


def test_quadrature_holds_for_tiny_and_huge_clusters():
    from jaxsurv.engine._frailty_integrals import NO_FACTORS, FrailtyIntegrals

    events, hazard = np.array([1, 2, 2, 50, 10_000]), np.array([0.1, 0.3, 9, 20, 30_000])
    closed, by_nodes = (
        FrailtyIntegrals("gamma").moments(events, hazard, -0.3),
        FrailtyIntegrals("gamma").in_blocks(events, hazard, NO_FACTORS, -0.3, lambda *_: None)[0],
    )
    close(by_nodes, closed, 1e-5, 1e-7)
    grid = np.linspace(-30, 20, 200_001)
    terms = (events - 1)[:, None] * grid - hazard[:, None] * np.exp(grid) + stats.norm(0, 2).logpdf(grid)
    found = FrailtyIntegrals("lognormal").moments(events - 1, hazard, np.log(4))
    close(found.value, np.logaddexp.reduce(terms, axis=1) + np.log(2.5e-4), 0, 1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_cox_maximises_the_marginal_likelihood_of_a_step_hazard(family):
    # With a jump at every event time, that is a piecewise exponential model of rounded times.
    data = clustered([6] * 30, seed=2, family=family, variance=1.5).assign(
        time=lambda d: np.minimum(np.ceil(d.time), 4)
    )
    options, new = {"frailty": "site", "frailty_family": family}, {"x": [0.5], "site": [7]}
    cox, pieces = (
        js.cox(FORMULA, data, "breslow", **options),
        js.fit(FORMULA, data, js.piecewise(np.arange(1, 4) + 1e-9), **options),
    )
    assert cox.frailty.variance > 0.1
    close(cox.summary()[["coef", "se"]], pieces.summary().loc[cox.coef.index, ["coef", "se"]], 1e-5)
    close(
        [cox.frailty.test.statistic, *cox.frailty.limits()],
        [pieces.frailty.test.statistic, *pieces.frailty.limits()],
        1e-5,
    )
    close(cox.frailty.clusters(), pieces.frailty.clusters(), 1e-5)
    for kind, given in (("marginal", None), ("marginal", 1), ("conditional", None), ("cluster", None)):
        mine, other = (fit.predict(new, times=[2, 3], given=given, frailty=kind) for fit in (cox, pieces))
        close(mine.estimate, other.estimate, 1e-5)
        close(mine.se, other.se, 0.1 if kind == "cluster" else 1e-4)  # their log frailties' variances are approximate
    area, last = cox.predict(new, "restricted_mean", [3], given=1), cox.predict(new, times=[2], given=1)
    close([area.estimate - 2, area.se], [last.estimate, last.se])


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_average_over_the_frailty(family):
    data = clustered([4] * 50, family=family)
    fit, times = js.fit(FORMULA, data, effect="ph", frailty="site", frailty_family=family), np.array([1e-4, 2, 300])
    coef, new = fit.coef.to_numpy(), {"x": [1.0], "site": [3]}
    survival = lambda c: (
        np.exp(log_prior(family, np.exp(c[2])) - np.outer(weibull_hazards(c, 1, times), np.exp(GRID))).sum(1) * 0.01
    )
    gradient = np.array([(survival(coef + step) - survival(coef - step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    table = fit.predict(new, times=times)
    close(table.estimate, survival(coef), 1e-7)
    close(table.se, np.sqrt(np.diag(gradient.T @ fit.vcov.to_numpy() @ gradient)), 1e-4)
    close(fit.predict(new, times=fit.predict(new, "median").estimate).estimate, 0.5)
    own, mean = data[data.site == 3], fit.frailty.clusters().estimate[3]
    weight = np.exp(
        log_prior(family, np.exp(coef[2]))
        + own.event.sum() * GRID
        - weibull_hazards(coef, own.x, own.time).sum() * np.exp(GRID)
    )
    close(mean, weight @ np.exp(GRID) / weight.sum(), 1e-6)
    for kind, factor in (("conditional", 1), ("cluster", mean)):
        close(
            fit.predict(new, "cumulative_hazard", times, frailty=kind).estimate,
            factor * weibull_hazards(coef, 1, times),
        )
    close(fit.residuals("cox_snell")[own.index], mean * weibull_hazards(coef, own.x, own.time))


@pytest.mark.parametrize("fitter", [js.fit, js.cox])
def test_intervals_cover_the_truth(fitter):
    covered, options = [], {"effect": "ph"} if fitter is js.fit else {}
    for seed in range(40):
        fit = fitter(FORMULA, clustered([4] * 100, seed), frailty="site", **options)
        table = fit.summary().loc[[("ph", "x"), ("frailty", "Intercept")]]
        covered.append((table.lower < [0.5, np.log(0.6)]) & (table.upper > [0.5, np.log(0.6)]))
    assert np.all(np.mean(covered, axis=0) >= 0.85)


@pytest.mark.parametrize("fitter", [js.fit, js.cox])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_variance_of_zero_gives_the_plain_fit(fitter, family, tmp_path):
    data = clustered([3] * 40, variance=1e-6).sort_values("time").assign(site=np.arange(120) % 20)
    fit, plain = fitter(FORMULA, data, frailty="site", frailty_family=family), fitter(FORMULA, data)
    assert fit.converged and fit.frailty.variance == 0 and fit.frailty.test.p_value == 1
    close(fit.summary().drop("frailty"), plain.summary(), 1e-6)
    assert fit.frailty.limits()[0] == 0 < fit.frailty.limits()[1] < 1 and "estimated as 0" in repr(fit)
    fit.save(tmp_path / "fit.json")
    close(js.load(tmp_path / "fit.json").predict({"x": 1}, times=[2]), plain.predict({"x": 1}, times=[2]), 1e-6)


@pytest.mark.parametrize("fitter", [js.fit, js.cox])
def test_weights_episodes_bootstrap_and_saving(fitter, tmp_path):
    data, options = clustered([4] * 60, seed=5), {"ties": "breslow"} if fitter is js.cox else {}
    data["site"] = data.site.map("ward {}".format)
    fit = fitter(FORMULA, data, frailty="site", **options)
    same_fit(fitter("Surv(start, stop, event) ~ x", split_at(data, [1, 3]), frailty="site", **options), fit, 1e-6)
    doubled = pd.concat([data, data[:80].assign(site=lambda d: d.site + " again")])
    same_fit(
        fitter(FORMULA, data, frailty="site", weights=1 + (data.index < 80), **options),
        fitter(FORMULA, doubled, frailty="site", **options),
        1e-6,
    )
    close(fit.likelihood_ratio_test(fitter(FORMULA, data, **options)), fit.frailty.test)
    close(fit.frailty.test.p_value, stats.chi2(1).sf(fit.frailty.test.statistic) / 2)

    boot = fit.bootstrap(40)
    close(boot.coef.iloc[3], fitter(FORMULA, data, frailty="site", weights=boot.weights(3), **options).coef, 1e-4)
    close(boot.predict(data[:1], times=[2]).se, fit.predict(data[:1], times=[2]).se, 0.35)

    fit.save(tmp_path / "bare.json")
    fit.save(tmp_path / "whole.json", clusters=True)
    assert "ward" not in (tmp_path / "bare.json").read_text() and repr(js.load(tmp_path / "bare.json")) == repr(fit)
    for copy in (js.load(tmp_path / "whole.json"), pickle.loads(pickle.dumps(fit))):
        for kind in ("marginal", "cluster"):
            close(copy.predict(data[:2], times=[2], frailty=kind), fit.predict(data[:2], times=[2], frailty=kind))
    with pytest.raises(ValueError, match="clusters=True"):
        js.load(tmp_path / "bare.json").frailty.clusters()


def test_a_users_hazard_fixed_variances_and_robust_errors():
    data = clustered([4] * 200, seed=6)
    fit = js.fit(FORMULA, data, effect="ph", frailty="site")
    same_fit(js.fit(FORMULA, data, WeibullByHazard, effect="ph", frailty="site"), fit, 1e-5)
    at_limit = js.fit(FORMULA, data, effect="ph", frailty="site", fixed={"frailty": fit.frailty.limits()[1]})
    close(2 * (fit.log_likelihood - at_limit.log_likelihood), stats.chi2(1).ppf(0.95), 1e-5)
    robust = js.fit(FORMULA, data, effect="ph", frailty="site", cluster=data.site // 25)
    nudged = lambda k, step: (
        js.fit(FORMULA, data, effect="ph", frailty="site", weights=1 + step * (data.site // 25 == k)).coef
    )
    close(robust.se, np.sqrt(sum(((nudged(k, 1e-3) - nudged(k, -1e-3)) / 2e-3) ** 2 for k in range(8))), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frailty": np.zeros(76)}, "only one cluster"),
        ({"frailty": np.r_[np.nan, np.arange(75) // 2]}, "label .* is missing"),
        ({"frailty": "id", "weights": "time"}, "weights= must be the same"),
        ({"frailty_family": "lognormal"}, "needs frailty="),
        ({"frailty": "id", "frailty_family": "stable"}, "'gamma' or 'lognormal'"),
    ],
)
def test_bad_frailties_are_refused(kidney, options, message):
    for fitter in (js.fit, js.cox):
        with pytest.raises(ValueError, match=message):
            fitter(KIDNEY, kidney, **options)
