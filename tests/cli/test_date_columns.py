"""Which columns are read as dates. Durations were counted on a calendar, and conditions worked out by eye."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import close

import jaxsurv as js

ENTRIES = pd.to_datetime(["2019-03-14", "2019-04-14", "2020-01-20"])


@pytest.fixture(params=["%Y-%m-%d", "%d.%m.%Y", "%Y%m%d", "%d%m%Y", "xlsx", "parquet"])
def saved(request, tmp_path):
    def write(frame):
        path = tmp_path / f"data.{request.param if request.param.isalpha() else 'csv'}"
        if request.param == "xlsx":
            frame.to_excel(path, index=False)
        elif request.param == "parquet":
            frame.to_parquet(path)
        else:
            frame.to_csv(path, index=False, date_format=request.param)
        return path

    return write


@pytest.fixture
def csv(tmp_path):
    def write(*lines):
        path = tmp_path / "lines.csv"
        path.write_text("\n".join(lines))
        return path

    return write


def event_times(run, path, condition):
    return [row["time"] for row in run.curve(path, f"Surv(time, {condition}) ~ 1") if row["events"]]


@pytest.mark.parametrize(
    "condition, times",
    [
        ("entry == '2019-03-14'", [1]),
        ("'2019-03-14' != entry", [2, 3]),
        ("entry %in% c('2019-03-14', '2020-01-20')", [1, 3]),
        ("entry.isin(['2019-04-14'])", [2]),
        ("(entry %in% c('2019-03-14')) | (entry > '2019-12-31')", [1, 3]),
        ("entry.between('2019-04-01', '2019-05-01')", [2]),
        ("entry > '2019-04-01'", [2, 3]),
        ("entry <= '2019-06-30'", [1, 2]),
        ("entry + time > '2019-04-15'", [2, 3]),
        ("entry >= '2019-04'", [2, 3]),
        ("entry < 'May 2019'", [1, 2]),
    ],
)
def test_a_quoted_date_is_compared_with_dates(condition, times, saved, run):
    path = saved(pd.DataFrame({"time": [1, 2, 3], "entry": ENTRIES}))
    assert event_times(run, path, condition) == times


@pytest.mark.parametrize(
    "condition, times",
    [
        ("exit > entry + 30", [2, 3]),
        ("exit == entry + 20", [1]),
        ("exit.gt(entry + 30)", [2, 3]),
        ("entry < exit - wait", [3]),
        ("exit - entry == wait", [2]),
    ],
)
def test_a_date_is_compared_with_a_shifted_one(condition, times, saved, run):
    exits = ENTRIES + pd.to_timedelta([20, 35, 50], unit="D")
    path = saved(pd.DataFrame({"time": [1, 2, 3], "entry": ENTRIES, "exit": exits, "wait": 35}))
    assert event_times(run, path, condition) == times


@pytest.mark.parametrize("condition", ["a + b == ab", "month >= '2019-02'"])
def test_text_is_still_joined_and_ordered_as_text(condition, csv, run):
    path = csv("time,a,b,ab,month", "1,p,q,pq,2019-02", "2,p,q,qp,2019-01", "3,r,s,rs,2019-11")
    assert event_times(run, path, condition) == [1, 3]


def test_times_of_day_are_found_in_a_list(csv, run):
    path = csv("time,entry", "1,14.03.2019 12:00", "2,14.03.2019 00:00", "3,14.03.2019 13:00")
    assert event_times(run, path, "entry %in% c('2019-03-14T12:00', '2019-03-14')") == [1, 2]


@pytest.mark.parametrize(
    "entry, condition, message",
    [
        ("43538", "entry > '2019-04-01'", "is compared with the date 2019-04-01"),
        ("190314", "entry == '2019-03-14'", "is compared with the date 2019-03-14"),
        ("03/2019", "entry %in% c('2019-03-14')", "is compared with the date 2019-03-14"),
        ("14.03.2019", "entry == '2019-02-30'", "such a day"),
        ("14.03.2019", "entry == '2019-03-14T00:00Z'", "has a time zone"),
        ("2019-03-14", "entry == '14.03.2019'", "year-month-day"),
        ("2019-03-14", "entry == '20190314'", "year-month-day"),
        ("20190314", "(exit - entry > 0) & (entry == 20190314)", "compared with a number"),
        ("20190314", "(exit - entry > 0) & (entry %in% c('2019-03-14'))", "one by one"),
    ],
)
def test_a_comparison_that_cannot_be_right_stops(entry, condition, message, csv, run):
    assert message in run.refusal(csv("time,entry,exit", f"1,{entry},20190414"), f"Surv(time, {condition}) ~ 1")


def test_columns_that_meet_are_read_alike(csv, run):
    path = csv("time,died,last", "1,14.03.2019,2019-03-14", "2,15.03.2019,2019-03-16")
    assert event_times(run, path, "died == last") == [1]


@pytest.mark.parametrize(
    "values, condition",
    [
        (["01.03.2019", "", "01.02.2019"], "!is.na(died)"),
        (["14.03.2019", "", "03.2019"], "!is.na(died)"),
        (["10.1.20", "alive", "11.1.20"], "died != 'alive'"),
        (["2019-03-14", "alive", "2019-03-14"], "died == '2019-03-14'"),
        (["2019-03-14", "alive", "2019-03-15"], "(died != 'alive') & (died <= '2019-06-30')"),
        (["01.03.2019", "alive", "01.03.2019"], "died == last"),
    ],
)
def test_an_outcome_that_is_not_calculated_with_stays_text(values, condition, csv, run):
    path = csv("time,died,last", *(f"{time},{value},01.03.2019" for time, value in enumerate(values, 1)))
    assert event_times(run, path, condition) == [1, 3]
    assert not run.warnings


@pytest.mark.parametrize(
    "duration, days",
    [
        ("pmin(b, c) - pmax(a, d)", 31),
        ("(b) - (a)", 31),
        ("ifelse(is.na(b), c, b) - a", 31),
        ("np.minimum(b, c) + 1 - I(a)", 32),
    ],
)
def test_compact_dates_inside_other_expressions(duration, days, csv, run):
    assert run.times(csv("a,b,c,d", "20190314,20190414,20190501,20190301"), f"Surv({duration}) ~ 1") == [days]
    assert "read as dates" in run.warnings


@pytest.mark.parametrize("row", ["201903141200,201904150000", "20190314120000,20190415000000", "140320191200,15042019"])
def test_compact_dates_with_a_time_of_day(row, csv, run):
    assert run.times(csv("a,b", row), "Surv(b - a) ~ 1") == [31.5]


@pytest.mark.parametrize("placeholder, shown", [("99999999", "'9999-99-99'"), ("0", "'0'"), ("-9", "'-9'")])
def test_compact_dates_among_many_placeholders(placeholder, shown, csv, run):
    path = csv("a,b", *[f"20190314,{placeholder}"] * 1500, "20190314,20190401")
    assert shown in run.refusal(path, "Surv(b - a) ~ 1")


@pytest.mark.parametrize(
    "row, outcome, message",
    [
        ("20190314,20190414", "as.numeric(b) - as.numeric(a)", "read as dates"),
        ("20190314,20190414", "b / 365 - a / 365", "read as numbers"),
        ("20190314,20190414", "20191231 - a", "read as numbers"),
        ("20190314,20190414", "a, b, 1", "read as numbers"),
        ("20190314,99999999", "b - a", "read as numbers"),
        ("20190314,99991231", "b - a", "read as numbers"),
        ("14.03.2019,31.12.9999", "b - a", "9999"),
        ("14032019,13042019", "1, a < b", "read as numbers"),
        ("201903,202005", "b - a", "read as numbers"),
    ],
)
def test_doubtful_arithmetic_is_never_silent(row, outcome, message, csv, run):
    assert message in run("km", csv("a,b", row), f"Surv({outcome}) ~ 1")[2]


@pytest.mark.parametrize(
    "terms, without_dates",
    [
        ("I(entry == '2019-03-14')", "I(wave == 0)"),
        ("I(entry %in% c('2019-03-14'))", "I(wave == 0)"),
        ("entry.between('2019-04-01', '2019-05-01')", "I(wave == 1)"),
        ("pair + strata(entry > '2019-04-01')", "pair + strata(wave > 0)"),
        ("pair + offset((entry - born) / 36500)", "pair + offset(days / 36500)"),
        ("factor(entry)", "factor(wave)"),
        ("pair + strata(entry)", "pair + strata(wave)"),
        ("factor(entry) + I(pair * (entry == '2019-03-14'))", "factor(wave) + I(pair * (wave == 0))"),
    ],
)
def test_a_saved_model_reads_dates_in_any_form(terms, without_dates, gehan, saved, run, tmp_path):
    data = gehan[["weeks", "relapse", "pair"]].assign(wave=np.arange(len(gehan)) % 3, days=700 * gehan.pair)
    data["entry"] = ENTRIES[data.wave]
    data["born"] = data.entry - pd.to_timedelta(data.days, unit="D")
    data.to_csv(tmp_path / "iso.csv")
    model = tmp_path / "model.json"
    assert run("cox", tmp_path / "iso.csv", f"Surv(weeks, relapse) ~ {terms}", "--save", model)[0] == 0

    code, out, err = run("predict", model, saved(data), "--times", 10)
    assert code == 0, err
    expected = js.cox(f"Surv(weeks, relapse) ~ {without_dates}", data).predict(data, times=[10])
    close(pd.read_csv(io.StringIO(out)).estimate, expected.estimate)


def test_the_outcome_of_a_saved_model(gehan, saved, run, tmp_path):
    data = gehan.assign(entry=ENTRIES[0], exit=ENTRIES[0] + pd.to_timedelta(gehan.weeks, unit="D"))
    js.cox("Surv(exit - entry, relapse) ~ pair", data).save(tmp_path / "model.json")
    arguments = ("score", tmp_path / "model.json", saved(data), "--times", 10)
    code, out, _ = run(*arguments)
    assert code == 0 and out == run(*arguments, "--outcome", "Surv(weeks, relapse)")[1]


def test_the_dates_of_an_option(gehan, saved, run):
    data = gehan.assign(entry=ENTRIES[0], born=ENTRIES[0] - pd.to_timedelta(700 * gehan.pair, unit="D"))
    arguments = ("cox", saved(data), "Surv(weeks, relapse) ~ pair", "--offset")
    assert run(*arguments, "(entry - born) / 700")[:2] == run(*arguments, "pair")[:2]
