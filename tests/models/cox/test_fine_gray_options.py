"""Fine–Gray with strata and delayed entry, its standardised curves and its test of proportional hazards."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, jackknife_errors, two_causes

import jaxsurv as js

LATE = "Surv(entry, time, cause)"
NEW = pd.DataFrame({"x": [0.5, -1.0], "arm": [0, 1]})


@pytest.fixture(scope="module")
def melanoma():
    """Without ties, and with invented times of entry."""
    rows = js.datasets.load("melanoma")
    number = np.arange(len(rows))
    return rows.assign(time=rows.time + number / 1000, entry=number * 37 % 11 * 130 * (number % 3 > 0))


# From R's survival 3.5.3: finegray, coxph and survfit. Its errors take the weights as known.
@pytest.mark.parametrize(
    ("is_late", "strata", "coef", "se", "incidence"),
    [
        (False, "sex", [0.095290080015, 1.1270682041], [0.0380112, 0.2988146], [0.29315283911, 0.39913505863]),
        (True, None, [0.054689704174, 1.1107798774], [0.0443962, 0.3403497], [0.35585906034, 0.35585906034]),
        (True, "sex", [0.046649733524, 1.0723296657], [0.0489490, 0.3384718], [0.31833199182, 0.39703992977]),
    ],
)
def test_it_is_rs_finegray(melanoma, is_late, strata, coef, se, incidence):
    rows = melanoma.query("entry < time") if is_late else melanoma
    outcome = LATE if is_late else "Surv(time, cause)"
    fit = js.fine_gray(f"{outcome} ~ thickness + ulcer", rows, 1, strata=strata)
    close(fit.coef, coef, 1e-6)
    close(fit.se, se, 0.04)
    assert ("2 strata" in str(fit)) == bool(strata)
    close(fit.predict({"thickness": [3, 3], "ulcer": [1, 1], "sex": [0, 1]}, times=[2000]).estimate, incidence, 1e-6)


@pytest.mark.parametrize("is_late", [True, False])
@pytest.mark.parametrize("strata", [None, "arm"])
def test_errors_are_the_jackknifes(is_late, strata):
    """Without late entry they follow cmprsk, which drops terms of the order of one over the number at risk."""
    rows = two_causes(260, seed=1, late=is_late)
    weights = 0.5 + np.arange(len(rows)) % 3 / 2
    if is_late:
        rows = rows.assign(time=np.ceil(rows.time * 8) / 8, entry=np.floor(rows.entry * 8) / 8)

    def results(weights, column):
        fit = js.fine_gray(f"{LATE} ~ x", rows, 1, strata=strata, cluster="site", weights=weights)
        contrast = fit.standardise(rows, times=[1, 3], at={"x": [0, 1]}, contrast="difference")
        tables = fit.predict(NEW, times=[1, 3]), fit.standardise(rows, times=[1, 3]), contrast
        return np.concatenate([fit.se if column == "se" else fit.coef, *(table[column] for table in tables)])

    want = jackknife_errors(lambda weights: results(weights, "estimate"), rows.site, weights)
    close(results(weights, "se"), want, 1e-5 if is_late else 5e-3)


def test_with_no_covariates_its_steps_are_aalen_johansens():
    """Geskus (2011) shows that the product of one less each step is one less that estimate, under any ties."""
    rows = two_causes(200, late=True)
    rows = rows.assign(time=np.ceil(rows.time * 4) / 4, entry=np.floor(rows.entry * 4) / 4)
    times = np.unique(rows.time[rows.cause == 1])
    cumulative = js.fine_gray(f"{LATE} ~ 1", rows, 1).predict(None, "cumulative_hazard", times).estimate
    want = js.aalen_johansen(f"{LATE} ~ 1", rows).predict(times, "incidence").query("state == 1").estimate
    close(1 - np.cumprod(1 - np.diff(cumulative, prepend=0)), want, 1e-10)


def test_a_standardised_curve_is_the_mean_prediction_also_in_the_bootstrap():
    rows = two_causes(150, late=True)
    fit = js.fine_gray(f"{LATE} ~ x + strata(arm)", rows, 1)
    close(fit.standardise(rows, times=[2]).estimate, [fit.predict(rows, times=[2]).estimate.mean()], 1e-12)
    replicates = fit.bootstrap(2)
    again = js.fine_gray(f"{LATE} ~ x + strata(arm)", rows, 1, weights=replicates.weights(1))
    close(
        replicates.standardise(rows, times=[2], each=True).estimate[1:],
        again.standardise(rows, times=[2]).estimate,
        1e-5,
    )


def test_a_saved_model_does_not_guess_the_covariances_of_its_strata(tmp_path):
    rows = two_causes(150)
    js.fine_gray("Surv(time, cause) ~ x + strata(arm)", rows, 1, cluster="site").save(tmp_path / "model.json")
    with pytest.raises(ValueError, match="Give level=None"):
        js.load(tmp_path / "model.json").standardise(rows, times=[2])


def proportional(random, size, drifts):
    """Fine and Gray's design, with late entry. If it `drifts`, x only reverses the order of the cause's times."""
    x = random.normal(size=size)
    share = 1 - 0.5 ** np.exp(0.5 * x)
    draw = random.random(size)
    is_own = draw < share
    own_time = -np.log(1 - 2 * (1 - (1 - np.minimum(draw, share * 0.999999)) ** np.exp(-0.5 * x)))
    time = np.where(is_own, own_time * np.exp(drifts * x), random.exponential(size=size))
    entry = np.maximum(random.uniform(-0.5, 0.7, size), 0)
    end = entry + random.uniform(0.5, 4, size)
    columns = {"entry": entry, "time": np.minimum(time, end), "cause": (time < end) * (2 - is_own), "x": x}
    return pd.DataFrame(columns).query("time > entry")


def test_the_test_of_proportional_hazards_has_its_size_and_some_power():
    random = np.random.default_rng(0)

    def p_value(drifts):
        fit = js.fine_gray(f"{LATE} ~ x", proportional(random, 300, drifts), 1)
        return fit.proportional_hazards_test().p_value["x"]

    under_null = np.array([p_value(0) for _ in range(300)])
    assert 0.02 < np.mean(under_null < 0.05) < 0.09 and 0.42 < np.mean(under_null < 0.5) < 0.58
    assert np.median([p_value(1) for _ in range(5)]) < 1e-3


def test_grays_test_has_its_size_when_groups_enter_differently():
    def p_value(seed, effect):
        rows = pd.concat([two_causes(150, seed).assign(arm=0), two_causes(300, seed + 1000, late=True).assign(arm=1)])
        return js.gray_test(f"{LATE} ~ arm", rows[(rows.arm == 0) | (rows.x > effect)], 1).p_value

    under_null = np.array([p_value(seed, -np.inf) for seed in range(300)])
    assert 0.02 < np.mean(under_null < 0.05) < 0.09 and 0.42 < np.mean(under_null < 0.5) < 0.58
    assert p_value(0, 0.5) < 0.01


def seen_from(start, rows):
    return rows.assign(entry=start).query("time > entry")


def test_grays_test_starts_when_every_group_of_a_stratum_has_entered():
    rows = two_causes(600).assign(region=lambda rows: rows.site % 2)
    rows = seen_from(0.8 * rows.arm * rows.region, rows)
    with pytest.warns(js.DataWarning, match="from before every group was at risk"):
        got = js.gray_test(f"{LATE} ~ arm", rows, 1, strata="region")
    # The same test without entry times, as cmprsk gives it, on a clock that starts with each stratum.
    restarted = rows.assign(time=rows.time - 0.8 * rows.region).query("time > 0")
    close(got.statistic, js.gray_test("Surv(time, cause) ~ arm", restarted, 1, strata="region").statistic, 1e-10)


def test_a_lone_early_row_does_not_move_the_start_of_grays_test():
    rows = two_causes(300)
    rows = seen_from(0.3 + 0.7 * rows.arm, rows)
    lone = rows[:1].assign(entry=0, time=0.1, cause=0, arm=1)
    with pytest.warns(js.DataWarning, match="from before every group was at risk"):
        got = js.gray_test(f"{LATE} ~ arm", pd.concat([rows, lone]), 1)
    close(got.statistic, js.gray_test("Surv(time, cause) ~ arm", rows.query("time > 1"), 1).statistic, 1e-10)


def test_grays_test_warns_of_a_gap_in_a_group():
    rows = two_causes(200)
    lone = rows[:1].assign(time=0.1, cause=0, arm=1)
    with pytest.warns(js.DataWarning, match="nobody at risk at time 0.1"):
        js.gray_test(f"{LATE} ~ arm", pd.concat([seen_from(0.8 * rows.arm, rows), lone]), 1)


def test_episodes_do_not_change_grays_test(melanoma):
    episodes = js.split("Surv(time, cause)", melanoma, [500, 1500.5, 3000])
    want = js.gray_test("Surv(time, cause) ~ ulcer", melanoma, 1, strata="sex").statistic
    close(js.gray_test("Surv(tstart, time, cause) ~ ulcer", episodes, 1, strata="sex").statistic, want, 1e-10)


def test_a_risk_set_that_fails_whole_is_named():
    rows = two_causes(100, late=True)
    rows = pd.concat(
        [rows.assign(entry=rows.entry + 1, time=rows.time + 1), rows[:1].assign(entry=0, time=0.5, cause=2)]
    )
    with pytest.raises(js.DataError, match="Everyone at risk at time 0.5 fails"):
        js.fine_gray(f"{LATE} ~ x", rows, 1)
    of_other_arm = rows[:1].assign(entry=0, time=2, cause=0, arm=1 - rows.arm.iloc[0])
    with pytest.raises(js.DataError, match="Everyone at risk at time 0.5 fails"):
        js.gray_test(f"{LATE} ~ arm", pd.concat([rows, of_other_arm]), 1)


def test_episodes_whose_covariates_change_ask_for_their_subjects():
    episodes = js.split("Surv(time, cause)", two_causes(100), [1.0], id="person")
    formula = "Surv(tstart, time, cause) ~ x + I(x * episode)"
    with pytest.warns(js.DataWarning, match="give its label as cluster="):
        unlinked = js.fine_gray(formula, episodes, 1)
    close(js.fine_gray(formula, episodes, 1, cluster="person").coef, unlinked.coef)


def test_late_entry_is_seen_where_more_are_censored_at_each_time():
    """On such a grid, cmprsk's rule for ties would give another estimate than Geskus's."""
    rows = two_causes(400)
    rows = rows.assign(time=np.ceil(rows.time), entry=1.0 * (rows.index % 40 == 0), person=rows.index).query(
        "time > entry"
    )
    assert 0 < rows.entry.sum() < np.sum((rows.time == 1) & (rows.cause == 0))
    times = np.unique(rows.time[rows.cause == 1])
    cumulative = (
        js.fine_gray(f"{LATE} ~ 1", rows, 1, cluster="person").predict(None, "cumulative_hazard", times).estimate
    )
    want = js.aalen_johansen(f"{LATE} ~ 1", rows).predict(times, "incidence").query("state == 1").estimate
    close(1 - np.cumprod(1 - np.diff(cumulative, prepend=0)), want, 1e-10)


def test_cuts_at_each_subjects_own_time_change_nothing():
    rows = two_causes(100)
    episodes = pd.concat([rows.assign(time=rows.time / 3, cause=0), rows.assign(entry=rows.time / 3)])
    close(js.fine_gray(f"{LATE} ~ arm", episodes, 1).summary(), js.fine_gray(f"{LATE} ~ arm", rows, 1).summary())
