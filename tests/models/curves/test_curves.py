import numpy as np
import pandas as pd
import pytest
from helpers import R, close, cohort, dataset, split_at
from scipy import optimize

import jaxsurv as js

BY_ARM, TIMES = "Surv(time, status) ~ trt", [10, 100, 300]


def same_curve(got, want):
    for column in {"estimate", "se", "lower", "upper"} & set(want):
        close(got[column], want[column])


def test_the_sas_example():
    times = [
        "2",
        "6",
        "12",
        "54",
        "56+",
        "68",
        "89",
        "96",
        "96",
        "125+",
        "128+",
        "131+",
        "140+",
        "141+",
        "143",
        "145+",
        "146",
        "148+",
        "162+",
        "168",
        "173+",
        "181+",
    ]
    curve = js.kaplan_meier(
        js.Surv([float(t.strip("+")) for t in times], ["+" not in t for t in times]), conf_type="plain"
    )
    table = curve.table.query("events > 0")
    assert curve.table.columns.tolist() == ["time", "at_risk", "events", "censored", "survival", "se", "lower", "upper"]
    assert table.at_risk.tolist() == [22, 21, 20, 19, 17, 16, 15, 8, 6, 3]
    close(table.survival, [0.9545, 0.9091, 0.8636, 0.8182, 0.7701, 0.7219, 0.6257, 0.5475, 0.4562, 0.3041], 0, 5e-5)
    close(table.se, [0.0444, 0.0613, 0.0732, 0.0822, 0.0904, 0.0967, 0.1051, 0.1175, 0.1285, 0.1509], 0, 5e-5)
    quartiles = [[89, 12, 146], [146, 96, np.nan], [np.nan, 146, np.nan]]
    close(curve.quantile([0.25, 0.5, 0.75]).iloc[:, 1:], quartiles, nans=3)
    close(curve.restricted_mean(168)[["estimate", "se"]], [121.310, 12.514], 0, 5e-4)
    close(curve.restricted_mean(168, variance="sas").se, 13.125, 0, 5e-4)


@pytest.mark.parametrize("conf_type", ["log-log", "log", "plain"])
def test_against_survfit(conf_type, veteran):
    curve, want = js.kaplan_meier(BY_ARM, veteran, conf_type), R["km"][conf_type]
    same_curve(curve.predict(times=TIMES), want)
    close(curve.quantile([0.25, 0.5, 0.75])[["estimate", "lower", "upper"]].T, want["quantile"])


def test_weights_entry_and_means_against_survfit(veteran):
    count = 1 + (veteran.index + 1) % 3
    same_curve(js.kaplan_meier(BY_ARM, veteran, weights=count).predict(times=TIMES), R["km"]["counted"])
    same_curve(js.kaplan_meier(BY_ARM, veteran, weights=count / 2.5).predict(times=TIMES), R["km"]["sampled"])
    same_curve(js.nelson_aalen(BY_ARM, veteran).predict(times=TIMES), R["nelson_aalen"])
    with pytest.warns(js.DataWarning, match="gender = 1 falls to 0 at 65.08"):
        late = js.kaplan_meier("Surv(entry, exit, death) ~ gender", dataset("channing"))
    same_curve(late.predict(times=[80, 90], given=68.01), R["km"]["given"])
    curve, (first, first_se, second, second_se) = js.kaplan_meier(BY_ARM, veteran), R["km"]["restricted_mean"]
    close(curve.restricted_mean(300)[["estimate", "se"]], R["km"]["restricted_mean"])
    close(curve.restricted_mean_difference(300)[["estimate", "se"]], [second - first, np.hypot(first_se, second_se)])
    close(curve.predict({"trt": [2, 1, 2]}, times=[100]).estimate, np.array(R["km"]["log"]["estimate"])[[4, 1, 4]])


def test_logrank_against_survdiff(veteran):
    formula = "Surv(time, status) ~ celltype"
    close(js.logrank(formula, veteran, strata="trt").statistic, R["logrank"]["strata"])
    close(js.logrank(formula, veteran, strata="trt", rho=1).statistic, R["logrank"]["rho"])
    close(js.logrank(formula, veteran).table.expected, R["logrank"]["expected"])
    assert js.logrank(formula, veteran).df == 3


def test_fleming_harrington_by_hand():
    data = pd.DataFrame({"t": [1, 2, 3, 4], "g": [0, 1, 0, 1]})
    # Weights 0, 1/4, 1/2; group 0 is 1/2, 1/3, 1/2 of those at risk.
    close(js.logrank("Surv(t) ~ g", data, gamma=1).statistic, (-1 / 12 + 1 / 4) ** 2 / (2 / 9 / 16 + 1 / 16))


def test_episodes_round_off_and_size_change_nothing():
    data = cohort(9000).assign(time=lambda d: np.ceil(d.time * 10))
    events = lambda curve: curve.table.query("events > 0").drop(columns="censored")
    want = js.kaplan_meier("Surv(time, event) ~ arm", data)
    episodes = split_at(data, [5, 12.5])
    # One curve ends at 0, where it has no error and no limits.
    assert want.table.se.isna().equals(want.table.survival == 0)
    close(events(js.kaplan_meier("Surv(start, stop, event) ~ arm", episodes)), events(want), nans=3)
    close(
        js.logrank("Surv(start, stop, event) ~ arm", episodes).statistic,
        js.logrank("Surv(time, event) ~ arm", data).statistic,
    )
    close(js.kaplan_meier("Surv(time * (1 + 1e-13 * x), event) ~ arm", data).table, want.table, nans=3)
    assert len(js.kaplan_meier(js.Surv(1.7e9 + np.arange(5000.0)[::-1], True)).table) == 5000


def test_curves_with_no_events_or_that_reach_zero():
    curve = js.kaplan_meier("Surv(t, d) ~ d", {"t": [1, 2, 3, 4], "d": [0, 0, 1, 1]})
    assert curve.table.survival.tolist() == [1, 1, 0.5, 0] and "not reached" in str(curve)
    close(curve.median().estimate, [np.nan, 3.5], nans=1)
    with pytest.raises(js.DataError, match="interval-censored.*turnbull"):
        js.kaplan_meier("Surv(lower, upper, type='interval2') ~ 1", dataset("bcdeter"))


def test_life_table_by_hand():
    table = js.life_table(js.Surv([0.5, 0.7, 1.0, 1.5, 2.5, 2.6], [1, 0, 1, 0, 1, 0]), breaks=[1, 2, 3])
    close(table[["at_risk", "events", "censored", "effective"]][:3], [[6, 1, 1, 5.5], [4, 1, 1, 3.5], [2, 1, 1, 1.5]])
    close(table.mortality_rate, [1 / 5.5, 1 / 3.5, 1 / 1.5, np.nan], nans=1)
    close(table.survival, np.cumprod([1, 4.5 / 5.5, 2.5 / 3.5, 0.5 / 1.5]))
    close([table.se[1], table.hazard[0]], [np.sqrt(4.5 / 5.5**3), 0.2])


def test_turnbull_is_kaplan_meier_and_isotonic_regression_where_those_apply(gehan):
    times = [5, 10, 22.5]
    close(
        js.turnbull("Surv(weeks, relapse) ~ treat", gehan).predict(times).estimate,
        js.kaplan_meier("Surv(weeks, relapse) ~ treat", gehan).predict(times).estimate,
    )
    random = np.random.default_rng(0)
    visit = np.sort(random.uniform(0, 3, 2000))
    failed = random.exponential(size=2000) < visit
    curve = js.turnbull(js.Surv.interval(np.where(failed, 0, visit), np.where(failed, visit, np.inf)))
    close(curve.predict(visit).estimate, 1 - optimize.isotonic_regression(failed).x, 0, 1e-7)


def test_turnbull_meets_the_conditions_for_a_maximum():
    data = dataset("bcdeter").query("lower != upper")
    table = js.turnbull("Surv(lower, upper, type='interval2') ~ 1", data).table
    covers = lambda t: (data.lower.to_numpy()[:, None] < t) & (t <= data.upper.fillna(np.inf).to_numpy()[:, None])
    held = covers(table.stop.to_numpy()) @ table.probability.to_numpy()
    close((covers(np.arange(0.5, 70, 0.5)) / held[:, None]).mean(axis=0).max(), 1, 1e-8)
