"""Expressions in a formula mean what they do in R, or are refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same_fit

import jaxsurv as js
from jaxsurv.frames.formula._terms import parse_terms

OUTCOME = "Surv(years, status) ~ "
TERMS = {
    "I(age^2)": lambda d: d.age * d.age,
    "I(nodes + age^2 / 100)": lambda d: d.nodes + d.age * d.age / 100,
    "I((age - 50)^2)": lambda d: (d.age - 50) * (d.age - 50),
    "I(age**-1)": lambda d: 1 / d.age,
    "I(pgr**6 / 1e18)": lambda d: (d.pgr / 1000) ** 6,
    "I(pgr * pgr * pgr * pgr * pgr * pgr / 1e18)": lambda d: (d.pgr / 1000) ** 6,
    "I((age > 50) + (nodes > 3) + (grade == 3))": lambda d: np.sum([d.age > 50, d.nodes > 3, d.grade == 3], axis=0),
    "I((age > 50) - (nodes > 3))": lambda d: 1.0 * (d.age > 50) - 1.0 * (d.nodes > 3),
    "I(-(age > 50) + np.isin(grade, [1, 2]) + np.isin(grade, [2]))": lambda d: (
        d.grade.map({1: 1, 2: 2, 3: 0}) - 1.0 * (d.age > 50)
    ),
    "I(~hormon)": lambda d: 1 - d.hormon,
    "I(hormon | (nodes > 3))": lambda d: np.maximum(d.hormon, 1.0 * (d.nodes > 3)),
}


@pytest.mark.parametrize("term", TERMS)
def test_operators_are_arithmetic_and_logic(term, gbsg, tmp_path):
    data = gbsg.assign(column=TERMS[term](gbsg))
    got, want = js.cox(OUTCOME + term, data), js.cox(OUTCOME + "column", data)
    same_fit(got, want)
    got.save(tmp_path / "model.json")
    loaded = js.load(tmp_path / "model.json", trusted="isin" in term)
    close(loaded.predict(data[:5], times=[2]), want.predict(data[:5], times=[2]))


def test_a_caret_in_quotes_or_between_terms_is_left_alone(gbsg):
    data = gbsg.assign(**{"m^2": gbsg["size"], "unit": np.where(gbsg.hormon, "a^b", "c")})
    same_fit(js.cox(OUTCOME + "(`m^2` + I(unit == 'a^b'))^2", data), js.cox(OUTCOME + "size * hormon", data))


def test_sums_of_conditions_are_whole_levels(gbsg):
    fit = js.cox(OUTCOME + "C((age > 50) + (nodes > 3))", gbsg)
    assert [term[-5:] for _, term in fit.coef.index] == ["[T.1]", "[T.2]"]


@pytest.mark.parametrize(
    "formula, message",
    [
        ("Surv(years, status & hormon == 0) ~ age", "brackets"),
        ("Surv(years, status == 1 | hormon == 1) ~ age", "brackets"),
        (OUTCOME + "I(age > 50 & hormon)", "brackets"),
        (OUTCOME + "I(grade & hormon)", "0 or 1"),
    ],
)
def test_logic_that_python_would_misread_is_refused(formula, message, gbsg):
    with pytest.raises(ValueError, match=message):
        js.cox(formula, gbsg)


@pytest.mark.parametrize("options", [{"offset": "age / age.max()"}, {"strata": "(age > age.median())"}])
def test_an_option_that_predictions_would_misread_is_refused(options, gbsg):
    with pytest.raises(js.DataError, match="all the rows at once"):
        js.cox(OUTCOME + "nodes", gbsg, **options)


def test_a_scan_refuses_what_needs_a_whole_column(gbsg, tmp_path):
    gbsg[:300].to_parquet(tmp_path / "a.parquet")
    gbsg[300:].to_parquet(tmp_path / "b.parquet")
    for formula, options in [
        ("Surv(years / years.max(), status) ~ age", {}),
        (OUTCOME + "age", {"weights": "nodes / nodes.mean()"}),
    ]:
        assert js.fit(formula, gbsg, **options).converged
        with pytest.raises(js.DataError, match="all the rows at once"):
            js.fit(formula, js.scan(tmp_path), **options)
    by_row = "Surv(years * 12, np.where(status == 1, years * 13, np.inf), type='interval2') ~ age"
    same_fit(js.fit(by_row, js.scan(tmp_path)), js.fit(by_row, gbsg))


@pytest.mark.parametrize("terms", ["1", "age", "nodes + age + nodes", " age+1 + meno "])
def test_a_sum_of_columns_reads_as_formulaic_would(terms, gbsg):
    assert parse_terms(terms, tuple(gbsg.columns)) == parse_terms(f"({terms})", tuple(gbsg.columns))


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
@pytest.mark.parametrize(
    "condition",
    [
        "day %in% c('2019-03-13', '2019-03-14')",
        "day.isin(['2019-03-13', '2019-03-14'])",
        "day.isin(values=c('2019-03-13', '2019-03-14'))",
        "np.isin(day, ('2019-03-13', '2019-03-14'))",
        "np.isin(day, ['2019-03-15'], invert=True)",
        "time.isin({'1', '2'})",
    ],
)
def test_dates_and_numbers_are_found_among_quoted_ones(condition, zone):
    data = {"time": [1, 2, 3], "day": pd.date_range("2019-03-13", periods=3, tz=zone)}
    curve = js.kaplan_meier(f"Surv(time, {condition}) ~ 1", data)
    assert curve.predict(times=[3])["estimate"].item() == pytest.approx(1 / 3)
