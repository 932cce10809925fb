"""The scale of sampling weights is arbitrary, and errors under them or under clusters are the jackknife's."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort, same_fit, split_at

import jaxsurv as js

Y, NEW = "Surv(time, event) ~ ", {"x": [0.3], "arm": [1]}
PATH = {"start": [0, 2], "stop": [2, 9], "x": [0.0, 1.0], "arm": 1}


def from_curve(curve):
    asked = [
        curve.predict(times=[1, 3]).drop(columns="at_risk"),
        curve.predict(times=np.arange(1, 5, 0.4), given=0.7).drop(columns="at_risk"),
        curve.restricted_mean(4),
    ]
    return [
        *asked,
        curve.restricted_mean_difference(4),
        curve.predict(None, "restricted_mean", [4], given=1).drop(columns="at_risk"),
    ]


def from_cox(fit):
    asked = [fit.predict(NEW, times=np.arange(1, 5, 0.4)), fit.predict(NEW, times=[3], given=1)]
    return [*asked, fit.predict(NEW, "restricted_mean", [4], given=0.5), fit.predict_path(PATH, times=[1, 4])]


def from_regression(fit):
    return [fit.summary(), fit.predict(NEW, "median"), fit.concordance()[:2], fit.bootstrap(4).coef]


def from_cox_fit(fit):
    return [*from_regression(fit), *from_cox(fit), fit.proportional_hazards_test(), fit.baseline_hazard()]


def from_kaplan_meier(curve):
    has_ended = curve.table.survival == 0  # and has no error there
    assert curve.table.se.isna().equals(has_ended)
    return [*from_curve(curve), curve.median(), curve.table.se[~has_ended]]


def from_life_table(table):
    # The last interval of each arm is open, so it has no rate.
    rates = table[["mortality_rate", "hazard"]]
    is_open = table.index % 4 == 3
    assert rates[is_open].isna().all(axis=None)
    return [rates[~is_open], table.loc[:, "survival":]]


RESULTS = {
    "kaplan_meier": lambda d, **o: from_kaplan_meier(js.kaplan_meier(Y + "arm", d, **o)),
    "nelson_aalen": lambda d, **o: from_curve(js.nelson_aalen(Y + "arm", d, **o)),
    "life_table": lambda d, **o: from_life_table(js.life_table(Y + "arm", d, [1, 2, 4], **o)),
    "cox": lambda d, **o: from_cox_fit(js.cox(Y + "x + arm", d, robust=True, **o)),
    "fit": lambda d, **o: from_regression(js.fit(Y + "x + arm", d, js.spline(1), robust=True, **o)),
    "groups": lambda d, **o: [js.fit_groups(Y + "x", d, "arm", f, robust=True, **o).se for f in ("cox", "weibull")],
}


@pytest.fixture
def data():
    rows = cohort(60, seed=3).assign(time=lambda d: np.ceil(d.time * 5) / 5, id=lambda d: d.index // 3)
    return rows.assign(w=np.random.default_rng(0).integers(1, 6, len(rows)))


@pytest.mark.parametrize("cluster", [None, "id"])
@pytest.mark.parametrize("name", RESULTS)
def test_the_scale_of_sampling_weights_changes_nothing(name, cluster, data):
    stated = RESULTS[name](data, weights="w", weight_type="sampling", cluster=cluster)
    for scale in (1.3e-7, 1234.567):
        for got, want in zip(RESULTS[name](data, weights=data.w * scale, cluster=cluster), stated, strict=True):
            close(got, want, 1e-6, 1e-10)


EPISODES = "Surv(start, stop, event) ~ "
ESTIMATES = {
    "kaplan_meier": lambda d, **o: pd.concat(from_curve(js.kaplan_meier(EPISODES + "arm", d, **o))),
    "nelson_aalen": lambda d, **o: pd.concat(from_curve(js.nelson_aalen(EPISODES + "arm", d, **o))),
    "life_table": lambda d, **o: js.life_table(EPISODES + "arm", d, [1, 2, 4], **o).rename(
        columns={"survival": "estimate"}
    ),
    "cox": lambda d, **o: pd.concat(from_cox(js.cox(EPISODES + "x", d, "breslow", strata="arm", **o))),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_errors_are_those_of_the_numerical_jackknife(name, data):
    rows = split_at(data, [1.5]).reset_index(drop=True).assign(id=lambda d: d.id % 8)
    at = lambda weights: ESTIMATES[name](rows, weights=weights, weight_type="sampling", cluster="id")
    base = at(rows.w)
    slopes = [(at(rows.w * (1 + 1e-6 * (rows.id == k))).estimate - base.estimate) / 1e-6 for k in range(8)]
    close(base.se, np.linalg.norm(slopes, axis=0), 1e-4, 1e-9)


def test_rows_alone_are_clusters_of_one(data):
    for name in ("kaplan_meier", "life_table", "cox"):
        alone, clustered = (RESULTS[name](data, weights=data.w / 3, cluster=ids) for ids in (None, data.index))
        for got, want in zip(alone, clustered, strict=True):
            close(got, want, 1e-7, 1e-12)


def test_conditional_survival_against_survfit():  # with start.time = 1.5
    data = pd.DataFrame({"t": [1, 2, 3, 4, 5], "e": [1, 1, 0, 1, 0], "w": [5.5, 0.5, 9.5, 0.5, 0.5]})
    close(js.kaplan_meier("Surv(t, e) ~ 1", data, weights="w").predict(times=[2], given=1.5).se, 0.0585845, 1e-5)


def test_a_robust_cox_model_is_saved_whole(data, tmp_path):
    fit = js.cox(Y + "x + arm", data, weights=data.w / 3, cluster="id")
    fit.save(tmp_path / "model.json")
    for got, want in zip(from_cox(js.load(tmp_path / "model.json")), from_cox(fit), strict=True):
        close(got, want, 1e-12)


def test_the_reading_is_printed_and_can_be_stated(data):
    assert "read as frequencies." in str(js.cox(Y + "x", data, weights="w"))
    assert "read as sampling weights" in str(js.kaplan_meier(Y + "1", data, weights=data.w / 3))
    assert "use weight_type='sampling'" in str(js.cox(Y + "x", data, weights=data.w / 3))
    whole, third = (js.kaplan_meier(Y + "1", data, weights=data.w / k, weight_type="frequency") for k in (1, 3))
    close(third.table.se, whole.table.se * 3**0.5)
    same_fit(
        js.cox(Y + "x", data, weights="w", weight_type="sampling"),
        js.cox(Y + "x", data, weights="w", cluster=data.index),
    )
    with pytest.raises(ValueError, match="there are none"):
        js.cox(Y + "x", data, weight_type="sampling")


@pytest.mark.parametrize("family, options", [("cox", {"strata": "half"}), ("weibull", {})])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_groups_are_separate_fits(family, options, cluster, data):
    data, options = data.assign(half=data.index % 2), options | {"weights": "w", "cluster": cluster}
    table = js.fit_groups(Y + "x", data, "arm", family, **options)
    for arm, rows in data.groupby("arm"):
        want = (js.cox if family == "cox" else js.fit)(Y + "x", rows, **options)
        close(table[table.arm == arm][["coef", "se"]].T, [want.coef, want.se], 1e-6)
        close(table[table.arm == arm].log_likelihood, want.log_likelihood)


@pytest.mark.parametrize("transform", ["km", "rank"])
def test_the_test_of_proportional_hazards_counts_frequencies(transform, data):
    weighted = js.cox(Y + "x + arm", data, "breslow", weights="w")
    repeated = js.cox(Y + "x + arm", data.loc[data.index.repeat(data.w)], "breslow")
    close(weighted.proportional_hazards_test(transform), repeated.proportional_hazards_test(transform))
