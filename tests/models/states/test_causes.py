"""How causes and histories are read, where they meet missing values, weights and other options."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_fit

import jaxsurv as js


@pytest.fixture
def melanoma():
    return js.datasets.load("melanoma").assign(ward=lambda rows: rows.index // 5)


@pytest.mark.parametrize("cause", ["factor(cause)", "as.factor(cause)", "factor(cause, levels=c(0, 2, 1))"])
def test_a_factor_names_the_causes(cause, melanoma):
    model = js.competing_risks(f"Surv(time, {cause}) ~ ulcer", melanoma, "cox")
    close(model[1].coef, 1.47171036, atol=1e-6)  # R's coxph(Surv(time, cause == 1) ~ ulcer)


@pytest.mark.parametrize(
    "call, options",
    [
        (js.aalen_johansen, {}),
        (js.gray_test, {"cause": "b"}),
        (js.fine_gray, {"cause": "b"}),
        (js.competing_risks, {"family": "cox"}),
    ],
)
def test_the_printout_names_a_first_level_that_means_censoring(call, options, melanoma):
    data = melanoma.assign(cause=pd.Categorical.from_codes(melanoma["cause"], ["a", "b", "c"]))
    assert "The first level, 'a', is read as censoring" in str(call("Surv(time, cause) ~ ulcer", data, **options))
    assert "first level" not in str(call("Surv(time, cause) ~ ulcer", data, censored="a", **options))


def test_nobody_need_be_censored():
    data = {"time": [1, 2, 3, 4], "cause": ["relapse", "death", "relapse", "relapse"]}
    with pytest.warns(js.DataWarning, match="no row is read as censored"):
        table = js.aalen_johansen("Surv(time, cause) ~ 1", data, censored="censored").predict([3], "incidence")
    assert dict(zip(table["state"], table["estimate"], strict=True)) == pytest.approx({"death": 0.25, "relapse": 0.5})
    with pytest.raises(js.DataError, match="never has the value 'relaps'"):
        js.aalen_johansen("Surv(time, cause) ~ 1", data, censored="relaps")


@pytest.mark.parametrize("special", ["cluster(ward)", "strata(sex)", "offset(thickness / 10)"])
def test_a_cause_with_its_own_terms_keeps_the_formulas_options(special, melanoma):
    model = js.competing_risks(f"Surv(time, cause) ~ ulcer + {special}", melanoma, "cox", terms={1: "age"})
    same_fit(model[1], js.cox(f"Surv(time, cause == 1) ~ age + {special}", melanoma))


def test_causes_that_drop_different_rows_are_drawn_together(melanoma):
    melanoma.loc[0, "sex"] = melanoma.loc[204, "age"] = np.nan
    with pytest.warns(js.DataWarning, match="Dropped 1 of 205"):
        model = js.competing_risks("Surv(time, cause) ~ sex", melanoma, "cox", terms={2: "age"})
    # With each row as its own cluster, the same rows are drawn.
    by_row = js.multistate(model.fits).bootstrap(3, cluster=np.arange(205))
    close(model.bootstrap(3).coef, by_row.coef)


def test_a_fine_gray_bootstrap_predicts_incidence(melanoma):
    fit = js.fine_gray("Surv(time, cause) ~ ulcer", melanoma, 1)
    ask = lambda model: model.predict({"ulcer": 1}, times=[2000])["estimate"]
    close(ask(fit.bootstrap(3)), ask(fit))


def test_those_censored_before_any_move_count_in_the_starting_occupancy():
    data = {
        "id": range(8),
        "start": 0.0,
        "stop": [2, 3, 4, 5, 1, 1, 3, 5],
        "state": ["well"] * 4 + ["ill"] * 4,
        "entered": ["dead", "none", "dead", "none", "none", "none", "dead", "none"],
    }
    for rows in (data, js.split("Surv(start, stop, entered)", data, [0.5, 1.5], censored="none")):
        for subject in ("id", None):
            curves = js.aalen_johansen(
                "Surv(start, stop, entered) ~ 1", rows, id=subject, state="state", censored="none"
            )
            start = curves.predict([0]).set_index("state")
            close(start.loc["ill", "estimate"], 0.5)
    whole = js.aalen_johansen("Surv(start, stop, entered) ~ 1", data, id="id", state="state", censored="none")
    close(whole.predict([0]).set_index("state").loc["ill", "se"], np.sqrt(0.5 * 0.5 / 8))  # the binomial error


@pytest.fixture
def stays():
    colon = js.datasets.load("colon").query("ill == 0 or time > ill_time")
    moves = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
    rows = js.transition_rows(colon, moves, {"ill": ("ill_time", "ill"), "dead": ("time", "dead")})
    rows = rows.drop_duplicates(["id", "start"]).reset_index(drop=True)
    return rows.assign(is_kept=(rows["id"] % 4 > 0) | (rows["start"] > 0))


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_row_that_is_left_out_still_moves_its_subject(stays):
    def occupancy(rows, **options):
        return js.aalen_johansen("Surv(start, stop, entered) ~ treated", rows, id="id", **options).predict([4])

    stated = occupancy(stays[stays["is_kept"]], state="origin")[["estimate", "se"]]
    close(occupancy(stays.assign(treated=stays["treated"].where(stays["is_kept"])))[["estimate", "se"]], stated)
    close(occupancy(stays, weights=1 * stays["is_kept"])[["estimate", "se"]], stated)
    with pytest.raises(js.DataError, match="The state is unknown"):
        occupancy(stays.assign(entered=stays["entered"].where(stays["is_kept"])))
