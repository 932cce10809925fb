"""A model is judged by what its fit knew, and not by a new guess."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxsurv as js


@pytest.fixture
def melanoma():
    return js.datasets.load("melanoma")


@pytest.fixture
def recoded(melanoma):
    """Here 2 means censoring, and 0 is the other cause."""
    return melanoma.assign(usual=melanoma["cause"], cause=melanoma["cause"].map({0: 2, 1: 1, 2: 0}))


def test_the_value_that_means_censoring_is_remembered(recoded):
    fit = js.fine_gray("Surv(time, cause) ~ ulcer + age", recoded, cause=1, censored=2)
    want = 0.185695  # riskRegression's Score of FGR, in the usual coding
    close(js.score(fit, recoded, [3000])["brier"], want, atol=1e-5)
    close(js.score(fit, recoded, [3000], outcome="Surv(time, usual)", censored=0)["brier"], want, atol=1e-5)
    close(js.score(fit, recoded, [3000], outcome="Surv(time + 0, cause)")["brier"], want, atol=1e-5)
    with pytest.warns(js.DataWarning, match="'usual' is read as censored where it is 0, though the model read 2"):
        close(js.score(fit, recoded, [3000], outcome="Surv(time, usual)")["brier"], want, atol=1e-5)


def test_fits_that_were_joined_by_hand_show_their_causes(recoded):
    fits = {value: js.cox(f"Surv(time, cause == {value}) ~ ulcer", recoded) for value in (0, 1)}
    want = js.score(js.competing_risks("Surv(time, usual) ~ ulcer", recoded, "cox"), recoded, [3000], cause=1)
    joined = js.multistate({("well", 1): fits[1], ("well", "other"): fits[0]})
    close(js.score(joined, recoded, [3000], cause=1), want)
    with pytest.raises(ValueError, match="The state 1 was fitted as the cause 0"):
        js.score(js.multistate({("well", 1): fits[0], ("well", 2): fits[1]}), recoded, [3000], cause=1)


def test_a_first_level_is_named_where_nothing_is_printed(melanoma):
    dead = melanoma[melanoma["cause"] > 0]
    with pytest.warns(js.DataWarning, match="The first level, '1', is read as censoring"):
        js.score(np.full(len(dead), 0.2), dead, [1500], outcome="Surv(time, factor(cause))", cause=2)
    with pytest.warns(js.DataWarning, match="The first level, '1', is read as censoring"):
        js.split("Surv(time, factor(cause))", dead, [1000])


@pytest.mark.parametrize("call, options", [(js.competing_risks, {"family": "cox"}), (js.aalen_johansen, {})])
def test_every_model_of_causes_remembers_it(call, options, recoded):
    model = call("Surv(time, cause) ~ ulcer", recoded, censored=2, **options)
    usual = call("Surv(time, usual) ~ ulcer", recoded, **options)
    close(js.score(model, recoded, [3000], cause=1), js.score(usual, recoded, [3000], cause=1))
    close(js.calibration(model, recoded, 3000, 2, cause=1), js.calibration(usual, recoded, 3000, 2, cause=1))


def test_models_that_disagree_on_censoring_are_refused(melanoma):
    fits = [js.fine_gray("Surv(time, cause) ~ age", melanoma, 1, censored=value) for value in (0, 2)]
    with pytest.raises(ValueError, match="different values as censoring"):
        js.score(fits, melanoma, [3000])


def test_an_aalen_johansen_estimate_is_the_null_model(melanoma):
    table = js.score(js.aalen_johansen("Surv(time, cause) ~ 1", melanoma), melanoma, [3000], cause=1)
    close(table["brier"], 0.213755519, atol=1e-7)  # the null model of riskRegression's Score


def test_what_cannot_be_scored_is_named(melanoma):
    test = js.logrank("Surv(time, cause == 1) ~ ulcer", melanoma)
    with pytest.raises(TypeError, match="A LogRank cannot be judged"):
        js.score(test, melanoma, [3000], outcome="Surv(time, cause == 1)")


def test_a_fine_gray_model_of_one_true_cause_is_a_cox_model(melanoma):
    formula = "Surv(time, cause == 1) ~ age"
    want = js.score(js.cox(formula, melanoma, "breslow"), melanoma, [3000])
    close(js.score(js.fine_gray(formula, melanoma), melanoma, [3000]), want, 1e-7, 1e-12)


@pytest.mark.parametrize("options", [{"cluster": ["age", "sex"]}, {"weights": "age / 10"}])
def test_options_name_columns_beside_a_surv(options, melanoma):
    fit = js.cox("Surv(time, cause == 1) ~ thickness", melanoma)
    y = js.Surv(melanoma["time"], melanoma["cause"] == 1)
    close(js.score(fit, melanoma, [3000], outcome=y, **options), js.score(fit, melanoma, [3000], **options))


def test_equal_rows_count_as_ties_in_the_auc():
    random = np.random.default_rng(0)
    x = 1 * (random.random(600) < 0.05)
    times = [random.exponential(8 * np.exp(-1.5 * x)), random.exponential(12, 600), random.uniform(1, 15, 600)]
    data = pd.DataFrame({"time": np.min(times, axis=0), "cause": (np.argmin(times, axis=0) + 1) % 3, "x": x})
    data = data.sort_values("time")
    model = js.competing_risks("Surv(time, cause) ~ x", data, "weibull")
    close(js.score(model, data, [8], cause=1)["auc"], 0.5354156, atol=1e-6)  # riskRegression's Score of x itself


def test_calibration_at_the_close_of_a_study():
    life = np.random.default_rng(5).exponential(60, 200)
    data = pd.DataFrame({"time": np.minimum(life, 28), "dead": life < 28})
    close(js.calibration(np.full(200, 0.3), data, 28, outcome="Surv(time, dead)")["observed"], np.mean(life < 28))
    with pytest.raises(js.DataError, match="Nobody is followed to time 29"):
        js.calibration(np.full(200, 0.3), data, 29, outcome="Surv(time, dead)")


def test_a_stratum_that_is_held_out_has_no_risk(veteran):
    fit = js.cox("Surv(time, status) ~ karno + strata(celltype)", veteran)
    with pytest.raises(js.DataError, match="No row has an out-of-fold risk"):
        js.cross_validate(fit, "celltype", [100])
    is_large = veteran["celltype"] == "large"
    with pytest.warns(js.DataWarning, match="The scores leave out"):
        validation = js.cross_validate(fit, np.where(is_large, 0, veteran.index % 3), [1, 100])
    assert validation.risks.isna().all(axis=1).equals(is_large)
    rest = js.score(validation.risks[~is_large], veteran[~is_large], [1, 100], outcome="Surv(time, status)")
    close(validation.scores, rest)


def test_a_replicate_without_a_stratum_predicts_nothing_there(veteran):
    data = veteran.assign(site=np.where(veteran.index < 1, "rare", "common"))
    replicates = js.cox("Surv(time, status) ~ karno + strata(site)", data).bootstrap(8)
    with pytest.warns(js.DataWarning, match="no row of a stratum"):
        table = replicates.predict({"karno": 60, "site": "rare"}, times=[50], each=True)
    assert table["estimate"].isna().tolist() == [replicates.weights(k)[0] == 0 for k in range(8)]


def test_too_many_labels_are_refused_when_rows_were_dropped(veteran):
    fit = js.cox("Surv(time, status) ~ karno", veteran, weights=1 * (veteran.index > 0))
    for model in (fit, pickle.loads(pickle.dumps(fit))):
        with pytest.raises(js.DataError, match="cluster= has 200 labels for 137 rows"):
            js.cross_validate(model, 3, cluster=np.arange(200))
