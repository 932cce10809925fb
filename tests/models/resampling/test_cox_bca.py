"""BCa limits for predictions that rest on a baseline. The acceleration is checked by refitting with nudged weights."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, jackknife_influences, two_causes
from scipy import stats

import jaxsurv as js

NEW = pd.DataFrame({"x": [0.5, np.nan, -0.3], "arm": [0, 0, 1]})
LEVEL = 0.8

pytestmark = pytest.mark.filterwarnings("ignore:Rows with missing values give NaN")


@pytest.fixture(scope="module")
def rows():
    """With late entry, tied times, and sites whose risks differ."""
    rows = two_causes(320, seed=4, late=True, sites=14)
    pace = np.random.default_rng(1).lognormal(0, 1, 14)[rows.site]
    entry = np.floor(8 * rows.entry * pace) / 8
    time = np.ceil(8 * rows.time * pace) / 8
    return rows.assign(entry=entry, time=time, event=rows.cause > 0, w=0.5 + rows.site % 3 / 2)


def acceleration_by_refits(estimate, units, weights):
    influences = jackknife_influences(estimate, units, weights)
    influences -= influences.mean(axis=0)
    return np.sum(influences**3, axis=0) / (6 * np.sum(influences**2, axis=0) ** 1.5)


def bca_limits(estimate, draws, acceleration):
    """Of one quantity (Efron 1987)."""
    bias = stats.norm.ppf(stats.percentileofscore(draws, estimate, "mean") / 100)
    sides = bias + stats.norm.interval(LEVEL)
    return np.quantile(draws, stats.norm.cdf(bias + sides / (1 - acceleration * sides)))


def check_limits(boot, ask, accelerations, tolerance):
    """`ask` puts one question to a fit or its bootstrap. The tolerance is on the acceleration."""
    table = ask(boot, level=LEVEL, method="bca").dropna(subset="estimate")
    draws = ask(boot, each=True).dropna(subset="estimate").estimate.to_numpy().reshape(-1, len(table))
    assert np.abs(accelerations).max() > 5 * tolerance
    for row, of_row, acceleration in zip(table.itertuples(), draws.T, accelerations, strict=True):
        least, most = (bca_limits(row.estimate, of_row, acceleration + side * tolerance) for side in (-1, 1))
        assert np.all((least <= [row.lower, row.upper]) & ([row.lower, row.upper] <= most))


def check_questions(fitted, questions, rows, tolerance):
    def estimates(weights):
        fit = fitted(weights)
        return np.concatenate([ask(fit, level=None).estimate.dropna() for ask in questions])

    boot = fitted(rows.w).bootstrap(30, method="bayesian")
    sizes = [ask(boot).estimate.count() for ask in questions]
    accelerations = np.split(acceleration_by_refits(estimates, rows.site, rows.w), np.cumsum(sizes)[:-1])
    for ask, of_question in zip(questions, accelerations, strict=True):
        check_limits(boot, ask, of_question, tolerance)


def cox_questions(rows):
    return [
        lambda model, **options: model.predict(NEW, times=[0.8, 3], **options),
        lambda model, **options: model.predict(NEW, "cumulative_hazard", times=[3], given=1.0, **options),
        lambda model, **options: model.predict(NEW, "restricted_mean", times=[2, 4], given=0.5, **options),
        lambda model, **options: model.standardise(rows, times=[1, 2], at={"arm": [0, 1]}, contrast="ratio", **options),
        lambda model, **options: model.standardise(rows[:20], "restricted_mean", times=[1, 3], **options),
    ]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox(rows, ties):
    formula = "Surv(entry, time, event) ~ x + strata(arm)"
    fitted = lambda weights: js.cox(formula, rows, ties, cluster="site", weights=weights)
    check_questions(fitted, cox_questions(rows), rows, 1e-5)


def test_cox_with_a_frailty(rows):
    formula = "Surv(entry, time, event) ~ x + arm"
    fitted = lambda weights: js.cox(formula, rows, frailty="site", weights=weights, weight_type="sampling")
    assert fitted(rows.w).frailty.variance > 0.1
    # The frailties' part in the baseline's error is exact only at some times.
    check_questions(fitted, cox_questions(rows), rows, 1e-3)


def test_fine_gray(rows):
    formula = "Surv(entry, time, cause) ~ x + strata(arm)"
    questions = [
        lambda model, **options: model.predict(NEW, times=[0.8, 3], **options),
        lambda model, **options: model.standardise(rows, times=[1, 2], **options),
    ]
    fitted = lambda weights: js.fine_gray(formula, rows, 1, cluster="site", weights=weights)
    check_questions(fitted, questions, rows, 1e-5)


def test_a_median_has_the_acceleration_of_survival_at_that_time(rows):
    rows = rows.assign(time=rows.time + rows.index / 10_000)
    fitted = lambda weights: js.cox("Surv(entry, time, event) ~ x", rows, cluster="site", weights=weights)
    fit = fitted(rows.w)
    medians = fit.predict(NEW.dropna(), "median").estimate.to_numpy()[:, None]
    survival = lambda weights: fitted(weights).predict(NEW.dropna(), times=medians, level=None).estimate
    ask = lambda model, **options: model.predict(NEW, "median", **options)
    check_limits(fit.bootstrap(60), ask, acceleration_by_refits(survival, rows.site, rows.w), 1e-5)


def test_a_time_before_any_event_has_limits_of_one(rows):
    table = js.cox("Surv(time, event) ~ x", rows).bootstrap(5).predict({"x": 0}, times=[0.01], method="bca")
    close(table[["estimate", "lower", "upper"]], [[1, 1, 1]])


def test_a_frailty_with_very_many_strata_is_refused(rows):
    boot = js.cox("Surv(time, event) ~ x", rows, strata=rows.index // 2, frailty="site").bootstrap(2, method="bayesian")
    with pytest.raises(ValueError, match="over 100 strata"):
        boot.predict({"x": 0, "strata": 0}, times=[0.1], method="bca")


def test_limits_of_a_cumulative_hazard_follow_a_vast_offset(rows):
    boot = js.cox("Surv(time, event) ~ x + offset(known)", rows.assign(known=0.0)).bootstrap(30)
    table = boot.predict({"x": 1, "known": [0, 250, -260]}, "cumulative_hazard", times=[1], method="bca")
    limits = table[["lower", "upper"]].to_numpy() / np.exp([[0], [250], [-260]])
    close(limits, limits[[0, 0, 0]], 1e-9)


def test_no_horizons_give_an_empty_table(rows):
    fit = js.cox("Surv(time, event) ~ x", rows, frailty="site")
    assert fit.predict({"x": 0}, "restricted_mean", times=[]).empty
