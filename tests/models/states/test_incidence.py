"""Aalen–Johansen estimates, Gray's test and the Fine–Gray model."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, from_r

import jaxsurv as js

R, TIMES, OUTCOME = from_r("states"), [4, 10, 17], "Surv(time, cause)"


@pytest.fixture
def tied():
    data = js.datasets.load("melanoma")
    data = data.assign(time=np.ceil(data.time / 200), who=np.arange(1, len(data) + 1))
    return data.assign(share=0.5 + data.who % 4 / 3, site=data.who % 30, entry=np.minimum(data.time - 1, data.who % 5))


def jackknife(estimate, units, weights=1.0):
    """The infinitesimal one, by differences."""
    nudged = lambda unit, step: np.asarray(estimate(weights * (1 + step * (units == unit))))
    return np.sqrt(sum(((nudged(unit, 1e-4) - nudged(unit, -1e-4)) / 2e-4) ** 2 for unit in np.unique(units)))


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [("tied", OUTCOME, {}), ("entry", "Surv(entry, time, cause)", {}), ("weighted", OUTCOME, {"weights": "share"})],
)
def test_incidence_is_survfits(tied, name, outcome, options):
    estimate = js.aalen_johansen(f"{outcome} ~ 1", tied, **options)
    few, many = estimate.predict(TIMES), estimate.predict(np.arange(1, 20)).query("time in @TIMES")
    for table in (few, many):
        close(table.estimate, R[name]["estimate"], 1e-9)
        close(table.se, R[name]["se"], 1e-8, 1e-12)
    close(few.groupby("time").estimate.sum(), 1, 1e-12)


def test_time_lost_and_clustered_errors(tied):
    close(js.aalen_johansen(f"{OUTCOME} ~ 1", tied).restricted_mean(15).estimate, R["lost"], 1e-9)
    for quantity, times in (("time_in_state", [6, 15]), ("occupancy", np.arange(3, 15))):
        read = lambda w, q=quantity, t=times: js.aalen_johansen(
            "Surv(entry, time, cause) ~ 1", tied, weights=w, cluster=tied.site % 7
        ).predict(t, q)
        close(read(tied.share).se, jackknife(lambda w: read(w).estimate, tied.site % 7, tied.share), 1e-6, 1e-9)  # noqa: B023


def test_frequencies_are_copies_and_sampling_weights_have_no_scale(tied):
    count = 1 + tied.who % 3
    copies = tied.loc[tied.index.repeat(count)].reset_index(drop=True)
    for read in (
        lambda data, **o: js.aalen_johansen(f"{OUTCOME} ~ sex", data, **o).predict(TIMES)[["estimate", "se"]],
        lambda data, **o: js.fine_gray(f"{OUTCOME} ~ ulcer", data, 1, **o).predict(tied[:1], times=TIMES),
    ):
        close(read(tied, weights=count), read(copies), 1e-7, 1e-12)
        close(read(tied, weights=100 * count, weight_type="sampling"), read(tied, weights=count / 7), 1e-7, 1e-12)
    close(
        js.gray_test(f"{OUTCOME} ~ sex", tied, 1, weights=count).statistic,
        js.gray_test(f"{OUTCOME} ~ sex", copies, 1).statistic,
    )


def test_one_cause_gives_kaplan_meier_and_cox(veteran):
    table = js.aalen_johansen("Surv(time, status) ~ trt", veteran).predict([30, 200], "incidence")
    curves = js.kaplan_meier("Surv(time, status) ~ trt", veteran).predict(times=[30, 200])
    close(table.estimate, 1 - curves.estimate)
    close(table.se, curves.se)
    fit, cox = (
        js.fine_gray("Surv(time, status) ~ karno", veteran),
        js.cox("Surv(time, status) ~ karno", veteran, "breslow", cluster=veteran.index.to_numpy()),
    )
    close(fit.summary(), cox.summary(), 1e-6)
    close(fit.predict(veteran[:2], times=[30, 200]).se, cox.predict(veteran[:2], times=[30, 200]).se, 1e-6)


def test_grays_test_is_cmprsks(tied):
    data = tied.assign(arm=tied.who % 3)
    close([js.gray_test(f"{OUTCOME} ~ ulcer", data, k).statistic for k in (1, 2)], R["gray_plain"], 1e-8)
    close([js.gray_test(f"{OUTCOME} ~ arm", data, k, strata="sex", rho=1).statistic for k in (1, 2)], R["gray"], 1e-8)


def test_fine_gray_is_crr(tied, tmp_path):
    fit, want = js.fine_gray(f"{OUTCOME} ~ thickness + ulcer", tied, cause=1), R["fine_gray"]
    close(fit.coef, want["coef"], 1e-6)
    close(fit.se, want["se"], 1e-6)
    close(fit.log_likelihood, want["loglik"], 1e-9)
    table = fit.predict({"thickness": 3, "ulcer": 1}, times=TIMES)
    close(table.estimate, want["incidence"], 1e-6)
    fit.save(tmp_path / "fit.json")
    close(js.load(tmp_path / "fit.json").predict({"thickness": 3, "ulcer": 1}, times=TIMES), table, 1e-12)
    assert "subdistribution ratio" in repr(fit)
    close(fit.bootstrap(150).se, fit.se, 0.3)


def test_fine_gray_prediction_errors_are_the_jackknifes():
    data = js.datasets.load("melanoma")
    data = data.assign(time=data.time + data.index / 1000, site=data.index % 9)
    read = lambda w: js.fine_gray(f"{OUTCOME} ~ ulcer + age", data, 1, weights=w, cluster="site").predict(
        data[:2], times=[1000, 3000]
    )
    # The influence of censoring is that of its Nelson–Aalen estimate, which is only near the Kaplan–Meier's.
    close(read(None).se, jackknife(lambda w: read(w).estimate, data.site), 2e-3)


def test_causes_may_be_text_or_categories(tied):
    names, want = {0: "alive", 1: "melanoma", 2: "other"}, js.fine_gray(f"{OUTCOME} ~ age", tied, 1).coef
    text = tied.assign(cause=tied.cause.map(names))
    close(js.fine_gray(f"{OUTCOME} ~ age", text, "melanoma", censored="alive").coef, want)
    close(js.fine_gray(f"{OUTCOME} ~ age", text.astype({"cause": "category"}), "melanoma").coef, want)
    assert js.competing_risks(f"{OUTCOME} ~ age", text, "cox", censored="alive").states[1:] == ["melanoma", "other"]
    with pytest.raises(js.DataError, match="not clear which value"):
        js.aalen_johansen(f"{OUTCOME} ~ 1", text)


def test_bad_causes_and_histories_are_refused(tied):
    with pytest.raises(js.DataError, match="no events of the cause 3"):
        js.fine_gray(f"{OUTCOME} ~ age", tied, cause=3)
    for single in (js.kaplan_meier, js.fit, js.cox):
        with pytest.raises(js.DataError, match="aalen_johansen"):
            single(f"{OUTCOME} ~ sex", tied)
    rows = pd.DataFrame({"id": 1, "start": [0, 1], "stop": [2, 3], "to": [1, 2], "now": [0, 0]})
    with pytest.raises(js.DataError, match="overlap"):
        js.aalen_johansen("Surv(start, stop, to) ~ 1", rows, id="id", censored=0)
    with pytest.raises(js.DataError, match="impossible"):
        js.aalen_johansen("Surv(start, stop, to) ~ 1", rows.assign(start=[0, 2]), id="id", state="now", censored=0)


def test_split_is_survsplit(veteran):
    episodes = js.split("Surv(time, status)", veteran, at=[30, 100])
    for name, want in R["split"].items():
        close(episodes[name], want, 0)
    close(
        js.cox("Surv(tstart, time, status) ~ karno", episodes).coef, js.cox("Surv(time, status) ~ karno", veteran).coef
    )
