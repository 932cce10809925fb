"""Reshaping follow-up changes no estimate, and invents nothing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

import jaxsurv as js

EPISODES = "Surv(tstart, time, event) ~ "


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("status", ["status == 2", "ifelse(status == 2, 1, 0)", "status %in% c(2)", "status - 1"])
def test_an_unknown_status_stays_unknown(status, library):
    lung = js.datasets.load("lung")[["time", "status"]]
    is_known = lung.index % 5 > 0
    episodes = js.split(
        f"Surv(time, {status})", library(lung.assign(status=lung["status"].where(is_known))), [200], id="row"
    )
    assert episodes["event"].isna().equals(episodes["row"] % 5 == 0)
    whole = js.kaplan_meier("Surv(time, status == 2) ~ 1", lung[is_known])
    pieces = js.kaplan_meier(EPISODES + "1", episodes.dropna())
    close(pieces.predict(times=[365])["estimate"], whole.predict(times=[365])["estimate"], 1e-12)


@pytest.mark.parametrize(
    "time, cuts",
    [
        (np.array([2010.2, 2011, 2012, 2013, 2014, 2015]) - 2010.1, [0.1]),
        (np.array([2, 2, 4, 4, 5, 7]) / 12, [0.1666666667, 0.3333333333]),
    ],
)
def test_a_time_within_round_off_of_a_cut_is_on_it(time, cuts):
    data = {"time": time, "event": 1, "x": [1, 0, 0, 1, 1, 0]}
    episodes = js.split("Surv(time, event)", data, cuts)
    assert (episodes["time"] - episodes["tstart"]).min() > 0.05
    close(js.cox(EPISODES + "x", episodes).coef, js.cox("Surv(time, event) ~ x", data).coef)


def test_the_censored_level_of_a_category_need_not_occur():
    data = {"time": [1, 3, 4], "cause": pd.Categorical([1, 2, 1])}
    assert js.split("Surv(time, cause)", data, [2], censored=0)["cause"].tolist() == [1, 0, 2, 0, 1]


def test_events_after_the_end_of_a_history_are_left_out():
    colon = js.datasets.load("colon").query("ill == 0 or time > ill_time")
    entries = {"ill": ("ill_time", "ill"), "dead": ("time", "dead")}
    with pytest.warns(js.DataWarning, match="Entry to 'dead' is left out"):
        rows = js.transition_rows(colon, [("well", "ill"), ("well", "dead")], entries)
    assert rows["event"].sum() == ((colon["ill"] == 1) | (colon["dead"] == 1)).sum()


def test_text_in_arithmetic_is_named():
    with pytest.raises(js.DataError, match="'dose' should hold numbers, but has text such as 'high'"):
        js.cox("Surv(time) ~ I(time + dose)", {"time": [1, 2, 3], "dose": ["1", "high", "2"]})
