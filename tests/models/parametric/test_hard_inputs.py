"""Inputs on which users report failures of other libraries."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import WeibullBySurvival, close, cohort, same_fit, split_at

import jaxsurv as js

FORMULA = "Surv(time, event) ~ x + arm"
FAMILIES = [
    "exp",
    "weibull",
    "lnorm",
    "llogis",
    "gompertz",
    "gamma",
    "gengamma",
    "truncated_normal",
    "extreme_value",
    "normal",
]


@pytest.fixture
def data():
    return cohort(300)


@pytest.mark.parametrize("family", [*FAMILIES, WeibullBySurvival])
def test_units_of_time_and_covariates_do_not_matter(family, data):
    want = js.fit(FORMULA, data, family)
    for unit, centre, spread in ((3.15e7, 20_000, 10), (1e-3, 1.7e9, 1e6)):
        moved = data.assign(time=data.time * unit, x=centre + spread * data.x)
        got = js.fit(FORMULA, moved, family)
        assert got.converged
        close(got.log_likelihood + got.n_events * np.log(unit), want.log_likelihood, 1e-9)
        close(got.predict(moved[:3], times=[2 * unit]).iloc[:, 2:], want.predict(data[:3], times=[2]).iloc[:, 2:], 1e-6)


@pytest.mark.parametrize(
    "family",
    ["exp", "weibull", "lnorm", "llogis", "gompertz", "gamma", "truncated_normal", "logistic", WeibullBySurvival],
)
@pytest.mark.parametrize("times", [[9_000, 9_500, 10_000, 10_500, 11_000], [9_998, 9_999, 10_000, 10_001, 10_002]])
def test_five_times_near_ten_thousand_with_one_event(family, times):
    event = [0, 0, 1, 0, 0]
    large, small = (js.fit(js.Surv(np.array(times) / unit, event), family=family) for unit in (1, 1e4))
    assert large.converged and small.converged
    close(large.log_likelihood + np.log(1e4), small.log_likelihood, 1e-7)


@pytest.mark.parametrize(
    "family, effect, far", [("weibull", "ph", 20_000), ("weibull", "aft", 20_000), ("gompertz", "aft", 200)]
)
def test_far_covariates_under_an_effect(family, effect, far, data):
    near, far = (js.fit(FORMULA, data.assign(x=data.x + centre), family, effect=effect) for centre in (0, far))
    close(far.summary().loc[effect], near.summary().loc[effect], 1e-6)


def test_nearly_collinear_powers_keep_their_digits(data):
    data["year"] = 2000 + 8 * data.x
    raw, centred = (js.fit(f"Surv(time, event) ~ {v} + I({v}**2) + I({v}**3)", data) for v in ("year", "x"))
    close(raw.summary().z.iloc[-1], centred.summary().z.iloc[-1], 1e-6)


@pytest.mark.parametrize("family", ["weibull", "lnorm", "llogis", "gompertz"])
def test_a_group_with_no_events_is_named(family, data):
    data["rare"] = (data.event == 0) & (data.index % 5 == 0)
    with pytest.warns(js.ConvergenceWarning, match=r"infinity: rare \(on \w+\)\. "):
        fit = js.fit(FORMULA + " + rare", data, family)
    assert not fit.converged and "NOT CONVERGED" in str(fit)
    close(
        fit.summary().xs("x", level="term"),
        js.fit(FORMULA, data[~data.rare], family).summary().xs("x", level="term"),
        1e-4,
    )


@pytest.mark.parametrize(
    "change, formula, message",
    [
        ({"z": lambda d: d.x}, "Surv(time, event) ~ x + z", "'z' is collinear with 'x'"),
        ({"z": lambda d: 3 + d.x - 2 * d.arm}, FORMULA + " + z", "'z' is collinear with 'x', 'arm'"),
        ({"z": 0.1}, FORMULA + " + z", "'z' is constant"),
        ({"z": "a"}, FORMULA + " + z", "'z' is constant"),
        ({"event": 0}, FORMULA, "no events"),
        ({"status": lambda d: d.event + 1}, "Surv(time, status) ~ x", "'status'.*status == 2"),
        ({"event": "dead"}, FORMULA, "event == 'dead'"),
        ({}, "Surv(time, event) ~ Arm", "no column 'Arm'. Did you mean 'arm'"),
        ({}, "Surv(tim, event) ~ x", "no column 'tim'"),
        ({"time": lambda d: d.time.mask(d.index == 7, -1)}, FORMULA, "'time' is negative in row 7"),
        ({"time": lambda d: d.time.mask(d.index == 7, np.inf)}, FORMULA, "'time' is infinite in row 7"),
        ({"x": lambda d: d.x.mask(d.index == 7, np.inf)}, FORMULA, "'x' is infinite or undefined in row 7"),
        ({}, "Surv(time, event) ~ log(x)", r"'log\(x\)' is infinite or undefined"),
        (
            {"time": lambda d: d.time.mask(d.index == 7, 0), "event": 1},
            FORMULA,
            "event at time 0 in row 7.*Left-censor",
        ),
        (
            {"a": lambda d: 2 * d.time * (d.index == 7)},
            "Surv(a, time, event) ~ x",
            "'a' is after the exit 'time' in row 7",
        ),
        (
            {"a": lambda d: d.time * (d.index == 7), "event": 1},
            "Surv(a, time, event) ~ x",
            "equals the time of the event in row 7",
        ),
        (
            {"b": lambda d: d.time - (d.index == 7) / 1e3},
            "Surv(time, b, type='interval2') ~ x",
            "'time' is above 'b' in row 7",
        ),
        ({"x": lambda d: d.x.astype(str)}, FORMULA, "'x' holds numbers stored as text"),
        ({"time": lambda d: d.time.astype(str)}, FORMULA, "'time' holds numbers stored as text"),
        ({"x": lambda d: "id" + d.index.astype(str)}, FORMULA, "'x' is text with 300 distinct values"),
        ({"x": pd.Timestamp("2020-01-01")}, FORMULA, "'x' holds dates"),
        ({"x": np.nan}, FORMULA, "No rows are left"),
    ],
)
def test_bad_data_are_refused_by_name(change, formula, message, data):
    with pytest.raises(js.DataError, match=message):
        js.fit(formula, data.assign(**change))


def test_an_empty_frame(data):
    with pytest.raises(js.DataError, match="no rows"):
        js.fit(FORMULA, data[:0])


def test_rows_that_add_nothing(data):
    want = js.fit(FORMULA, data)
    same_fit(js.fit(FORMULA, pd.concat([data, data[:9].assign(time=0.0, event=0)])), want)
    spans = pd.concat([data.assign(start=0.0), data[:9].assign(start=data.time, event=0)])
    same_fit(js.fit("Surv(start, time, event) ~ x + arm", spans), want)
    same_fit(js.fit(FORMULA, data.assign(arm=pd.Categorical(data.arm, [7, 0, 5, 1]))), want)


def test_an_event_at_time_zero(data):
    data.loc[0, ["time", "event"]] = 0, 1
    close(js.fit("Surv(time, event) ~ 1", data, "exp").coef, np.log(data.event.sum() / data.time.sum()))
    for family in ("gompertz", "truncated_normal"):
        same_fit(js.fit(FORMULA, data, family), js.fit(FORMULA, data.assign(time=data.time.clip(lower=1e-13)), family))
    for family in (WeibullBySurvival, js.spline(1)):
        with pytest.raises(js.DataError, match="event at time 0 in row 0"):
            js.fit(FORMULA, data, family)


def test_spellings_of_one_outcome(data):
    for open_end in (np.nan, np.inf):
        intervals = data.assign(upper=data.time.where(data.event == 1, open_end))
        same_fit(js.fit("Surv(time, upper, type='interval2') ~ x + arm", intervals), js.fit(FORMULA, data))
    left = js.fit("Surv(time * event, time, type='interval2') ~ x", data)
    same_fit(js.fit("Surv(time, event, type='left') ~ x", data), left)
    same_fit(js.fit("Surv(time, time, 2 - event, type='interval') ~ x", data), left)


def test_three_wide_intervals():
    assert js.fit(js.Surv.interval([1, 10, 100], [10, 100, 1000])).converged


@pytest.mark.parametrize("family", ["weibull", "gompertz", js.spline(2)], ids=str)
def test_episodes_and_weights_change_nothing(family, data):
    same_fit(
        js.fit("Surv(start, stop, event) ~ x + arm", split_at(data, [0.5, 2]), family), js.fit(FORMULA, data, family)
    )
    data["w"] = data.index % 4
    weighted = js.fit(FORMULA, data, family, weights="w", robust=True)
    repeated = js.fit(FORMULA, data.loc[data.index.repeat(data.w)], family, robust=True)
    same_fit(weighted, repeated)
    close([weighted.n_obs, weighted.bic], [repeated.n_obs, repeated.bic])


def test_late_entry_where_survival_underflows():
    wait = np.random.default_rng(0).exponential(size=200)
    close(js.fit(js.Surv(5000 + wait, True, entry=5000.0), family="exp").coef, -np.log(wait.mean()), 1e-8)


@pytest.mark.slow
def test_families_at_their_boundaries(gbsg):
    with pytest.warns(js.ConvergenceWarning, match="k runs to infinity.*Use 'gengamma'"):
        assert js.fit("Surv(years, status) ~ hormon", gbsg, "gengamma.orig")._model.statistics.steps <= 25
    with pytest.warns(js.ConvergenceWarning, match="P runs to 0.*Use 'gengamma'"):
        fit = js.fit("Surv(years, status) ~ hormon", gbsg, "genf")
    assert fit._model.statistics.steps < 40
    close(fit.log_likelihood, js.fit("Surv(years, status) ~ hormon", gbsg, "gengamma").log_likelihood, 1e-8)


def test_untidy_frames_give_the_clean_result(data):
    data["g"] = np.array(["a", "b", "c"])[data.index % 3]
    want = js.fit("Surv(time, event) ~ x + C(arm) + g", data[5:])
    untidy = data.convert_dtypes().rename(columns={"time": "follow up", "x": "x.1"})
    untidy.loc[[0, 1], "x.1"], untidy.loc[2, "arm"], untidy.loc[3, "g"], untidy.loc[4, "event"] = None, None, None, None
    untidy = untidy.sample(frac=1, random_state=0).set_axis(np.arange(300) // 2)
    for frame in (
        untidy,
        untidy.convert_dtypes(dtype_backend="pyarrow"),
        untidy.astype(object),
        pl.from_pandas(untidy),
    ):
        with pytest.warns(js.DataWarning, match=r"Dropped 5 of 300 rows.*x.1 \(2\)"):
            got = js.fit("Surv(`follow up`, event) ~ I(x.1) + C(arm) + g", frame)
        same_fit(got, want)
        assert got.n_dropped == 5 and got.coef.index[3:].equals(want.coef.index[3:])
    with pytest.raises(js.DataError, match="'event' is missing in row"):
        js.fit("Surv(`follow up`, event) ~ g", untidy, missing="raise")


def test_durations_are_days_and_small_integers_do_not_overflow(data):
    same_fit(js.fit(FORMULA, data.assign(time=pd.to_timedelta(data.time, "D"))), js.fit(FORMULA, data))
    data["k"] = data.index % 100
    same_fit(
        js.fit("Surv(time, event) ~ I(k**2)", data.astype({"k": "int8"})), js.fit("Surv(time, event) ~ I(k**2)", data)
    )


def test_levels_and_knots_are_remembered(veteran):
    fit = js.fit("Surv(time, status) ~ bs(karno, df=4) + center(age) + poly(diagtime, 2) + celltype * C(trt)", veteran)
    close(fit.predict(veteran.iloc[[40]], "median").iloc[0, 1:], fit.predict(veteran, "median").iloc[40, 1:], 1e-10)
    with pytest.raises(js.DataError, match="'celltype' has the level 'giant' in row 0"):
        fit.predict(veteran[:1].assign(celltype="giant"), "median")
    with pytest.raises(js.DataError, match="depends on all the rows"):
        js.fit("Surv(time, status) ~ I(age - age.mean())", veteran).predict(veteran[:5], "median")


@pytest.mark.parametrize(
    "terms",
    [
        "karno * celltype",
        "0 + celltype:age + C(trt, contr.sum)",
        "celltype:C(trt) + bs(age, df=4)",
        "0 + celltype + cr(age, df=3, constraints='center')",
    ],
)
def test_terms_are_formulaic_s(terms, veteran):
    from formulaic import model_matrix

    matrix, fit = model_matrix(terms, veteran), js.fit(f"Surv(time, status) ~ {terms}", veteran, "exp")
    assert fit.coef["rate"].index.tolist() == matrix.columns.tolist()
    close(fit.distribution(veteran).rate, np.exp(matrix.to_numpy(float) @ fit.coef))
