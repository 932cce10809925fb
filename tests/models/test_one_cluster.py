"""Robust errors from a single cluster are 0 whatever the data, so every way to ask for them warns."""

import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    size = 120
    cause = rng.integers(0, 3, size)
    columns = {"time": rng.exponential(size=size), "event": cause > 0, "cause": cause, "x": rng.normal(size=size)}
    return pd.DataFrame(columns | {"site": "Leeds", "arm": np.arange(size) % 2, "id": np.arange(size)})


def _competing(data):
    return js.competing_risks("Surv(time, cause) ~ x", data, "cox")


ANALYSES = {
    "parametric": lambda data: js.fit(FORMULA, data, "exp", cluster="site"),
    "term": lambda data: js.cox(FORMULA + " + cluster(site)", data),
    "values": lambda data: js.cox(FORMULA, data, cluster=np.zeros(len(data))),
    "fine_gray": lambda data: js.fine_gray("Surv(time, cause) ~ x", data, cause=1, cluster="site"),
    "kaplan_meier": lambda data: js.kaplan_meier("Surv(time, event) ~ arm", data, cluster="site"),
    "aalen_johansen": lambda data: js.aalen_johansen("Surv(time, cause) ~ 1", data, cluster="site"),
    "score": lambda data: js.score(js.cox(FORMULA, data), data, [0.5], cluster="site"),
    "bootstrap": lambda data: js.cox(FORMULA, data).bootstrap(5, cluster="site"),
    "multi_state_bootstrap": lambda data: _competing(data).bootstrap(5, cluster="site"),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_one_cluster_warns_once(data, name):
    with pytest.warns(js.DataWarning, match="every row in one cluster") as caught:
        ANALYSES[name](data)
    assert len(caught) == 1


def test_one_cluster_in_a_scan_warns(data, tmp_path):
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=50)
    with pytest.warns(js.DataWarning, match="every row in one cluster"):
        js.fit(FORMULA, js.scan(tmp_path / "rows.parquet"), "exp", cluster="site")


def test_only_the_rows_that_are_used_count(data):
    other_site_is_weightless = data.assign(site=data["arm"], weight=data["arm"])
    with pytest.warns(js.DataWarning, match="every row in one cluster"):
        js.cox(FORMULA, other_site_is_weightless, cluster="site", weights="weight")


def test_clusters_that_differ_only_in_the_middle_do_not_warn(data):
    fit = js.cox(FORMULA, data.assign(site=data["id"].between(40, 80)), cluster="site")
    assert fit.se.iloc[0] > 1e-6


def test_a_curve_that_lies_in_one_cluster_is_named(data):
    first_arm_is_one_site = data.assign(site=data["id"] * data["arm"])
    with pytest.warns(js.DataWarning, match=r"each lie in one cluster.*: 'arm=0'\.$"):
        js.kaplan_meier("Surv(time, event) ~ arm", first_arm_is_one_site, cluster="site")
