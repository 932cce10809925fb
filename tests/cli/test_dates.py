"""Dates and missing values in text. The durations were counted on a calendar."""

import io

import pandas as pd
import pytest
from helpers import close

import jaxsurv as js

DURATION = "Surv(exit - entry) ~ 1"


@pytest.fixture
def dates(tmp_path):
    def write(*rows, header="entry;exit"):
        path = tmp_path / "dates.csv"
        path.write_text("\n".join([header, *rows]), encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    "row, days",
    [
        ("14.03.2019;02.04.2019", 19),
        ("14. 3. 2019;2. 4. 2019", 19),
        ("3/14/2019;4/2/2019", 19),
        ("02-03-2019;21-03-2019", 19),
        ("2019/3/14;2019.04.02", 19),
        ("2019年3月14日;2019-4-2", 19),
        ("14MAR2019;02apr2019", 19),
        ("14-Mar-2019;2019-Apr-02", 19),
        ("Thursday, March 14, 2019;2nd April 2019", 19),
        ("14. März 2019;2 de abril de 2019", 19),
        ("1er févr. 2019;Sept. 1 2019", 212),
        ("14.03.2019;4/22/2019", 39),
        ("2019-03-14;22/04/2019", 39),
        ("01/01/2020;02/02/2020", 32),
        ("14.03.2019 06:00;15.03.2019 18:00:00", 1.5),
        ("3/14/2019 12:00 AM;3/14/2019 12:00 PM", 0.5),
        ("3/14/2019 6:00 am;3/14/2019 6:00:00 p.m.", 0.5),
        ("14MAR2019:06:00:00;15MAR2019:12:00:00.000", 1.25),
        ("14/03/2019 06:00 +06:00;14/03/2019 06:00 GMT", 0.25),
    ],
)
def test_dates_as_people_write_them(row, days, dates, run):
    assert run.times(dates(row), DURATION) == [days]
    assert not run.warnings


@pytest.mark.parametrize(
    "row, option, days",
    [
        ("01/02/2020;03/04/2020", "--day-first", 62),
        ("01/02/2020;03/04/2020", "--month-first", 62),
        ("01.02.2020;01.03.2020", "--day-first", 29),
        ("01.02.2020;01.03.2020", "--month-first", 1),
        ("01/02/03;02/02/04", "--year-first", 366),
    ],
)
def test_an_open_order_is_asked_for(row, option, days, dates, run):
    message = run.refusal(dates(row), DURATION)
    assert "could be swapped" in message and option in message
    assert run.times(dates(row), DURATION, option) == [days]


def test_years_of_two_digits(dates, run):
    path = dates("31/12/99;02/01/00", "31DEC68;01JAN69")
    assert run.times(path, DURATION) == [1, 2]
    assert "31/12/99 in 'entry' is 1999-12-31" in run.warnings
    assert run.times(dates("28FEB00;01MAR00"), DURATION, "--latest-year", 2030) == [2]
    assert run.times(dates("28FEB00;01MAR00"), DURATION, "--latest-year", 1999) == [1]  # 1900 had no leap day
    assert not run.warnings


def test_dates_that_look_like_numbers(dates, run):
    assert run.times(dates("20190314;20190402", "20190314;NA"), DURATION) == [19]
    assert "read as dates" in run.warnings
    assert run.times(dates("20190314;2019-04-02"), DURATION) == [19]
    assert run.times(dates("14032019;02042019"), DURATION) == [19]
    assert run.times(dates("3142019;4022019"), DURATION) == [19]
    assert "could be swapped" in run.refusal(dates("01022020;03042020"), DURATION)
    assert run.times(dates("14;20190314"), DURATION) == [20190300]
    assert run.times(dates("190314;190402"), DURATION) == [88]
    assert "If they are dates" in run.warnings
    assert run.times(dates("43538;43557"), DURATION) == [19]
    assert not run.warnings


@pytest.mark.parametrize(
    "rows, options, message",
    [
        (["14/03/2019;04/22/2019"], [], "'entry' has the day first, but 04/22/2019 in 'exit' has the month first"),
        (["14/03/2019;01/01/2020", "03/14/2019;01/01/2020"], [], "Write them alike"),
        (["14.03.2019;04/05/2019"], [], "04/05/2019 in 'exit' could be swapped"),
        (["14/03/2019;15/03/2019"], ["--month-first"], "does not have the month first"),
        (["14/03/2019;15/03/2019"], ["--year-first"], "does not start with its year"),
        (["99/03/14;99/03/15"], [], "--year-first"),
        (["14.03.2019;31.04.2019"], [], "impossible dates: '31.04.2019'"),
        (["2019-01-01;2019-02-29"], [], "impossible dates: '2019-02-29'"),
        (["14.03.2019;14.03.2019 25:00"], [], "impossible dates"),
        (["20190314;20190402", "20190314;20190403", "20190314;99999999"], [], "impossible dates"),
        (["14.03.2019;15.03.2019", "14.03.2019;ongoing"], [], "but also 'ongoing'"),
        (["14.03.2019;15.03.2019", "14.03.2019;43540"], [], "but also '43540'"),
        (["03/2019;04/2019"], [], "a day, a month and a year, but has '03/2019'"),
        (["2019-03;2019-04"], [], "a day, a month and a year"),
        (["14.03.2019;15.03.2019 10:00Z", "14.03.2019;15.03.2019 10:00"], [], "15.03.2019 10:00 has none"),
    ],
)
def test_doubtful_dates_are_refused(rows, options, message, dates, run):
    assert message in run.refusal(dates(*rows), DURATION, *options)


def test_missing_dates(dates, run):
    path = dates("14.03.2019;15.03.2019", "14.03.2019;", "unknown;15.03.2019", "#REF!;15.03.2019")
    assert run.times(path, DURATION) == [1]
    assert "Dropped 3 of 4" in run.warnings


def test_a_column_that_a_spreadsheet_converted_by_half(dates, run):
    run.times(dates("2019-02-01;14/03/2020", "14/03/2019;14/03/2020"), DURATION)
    assert "swapped the day and the month" in run.warnings


def test_dates_that_are_labels_stay_text(dates, run):
    path = dates("1;01/02/03", "2;02/02/03", header="time;batch")
    for formula in ("Surv(time) ~ batch", "Surv(time) ~ factor(batch)", "Surv(time) ~ I(batch == '01/02/03')"):
        assert sorted(run.times(path, formula)) == [1, 2]


def test_dates_are_compared_as_dates(dates, run):
    path = dates("1;14.03.2019", "2;02.04.2019", "3;01.01.2020", header="time;entry")
    assert [row["at_risk"] for row in run.curve(path, "Surv(time) ~ I(entry > '2019-03-31')")] == [1, 2, 1]
    assert "year-month-day" in run.refusal(path, "Surv(time) ~ I(entry > '01.04.2019')")


def test_a_quoted_date_cannot_swap_its_day_and_month(dates, run):
    path = dates("01.04.2019;20.04.2019", "04.01.2019;20.04.2019")
    assert "year-month-day" in run.refusal(path, "Surv(exit - entry) ~ I(entry == '01.04.2019')")
    assert run.times(path, "Surv(exit - entry) ~ I(entry == '2019-04-01')") == [106, 19]


def test_a_minus_sign_among_terms_subtracts_nothing(dates, run):
    rows = [f"{time};{'ABBAB'[time % 5]};{'fm'[time % 2]}" for time in range(1, 11)]
    path = dates(*rows, header="time;arm;sex")
    assert run.curve(path, "Surv(time) ~ (arm + sex - sex)") == run.curve(path, "Surv(time) ~ arm")


@pytest.mark.parametrize("kind", [str, "category"])
def test_dates_that_parquet_holds_as_text(kind, tmp_path, run):
    frame = pd.DataFrame({"entry": ["14.03.2019", " "], "exit": ["2019-04-02", "2019-04-03"]})
    frame.astype(kind).to_parquet(tmp_path / "dates.parquet")
    assert run.times(tmp_path / "dates.parquet", DURATION) == [19]


@pytest.mark.parametrize("layout", ["%d.%m.%Y", "%Y%m%d"])
def test_a_saved_model_reads_the_same_dates(layout, gehan, run, tmp_path):
    born = pd.Timestamp("1950-01-13") + pd.to_timedelta(40 * gehan.pair, unit="D")
    data = gehan.assign(born=born, seen=pd.Timestamp("1960-03-14"))
    fit = js.cox("Surv(weeks, relapse) ~ I((seen - born) / 365.25)", data)
    fit.save(tmp_path / "model.json")
    data.to_csv(tmp_path / "data.csv", date_format=layout)
    out = run("predict", tmp_path / "model.json", tmp_path / "data.csv", "--times", 10)[1]
    close(pd.read_csv(io.StringIO(out)), fit.predict(data, times=[10]))


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#WERT!", "Err:502"])
def test_the_errors_of_a_spreadsheet_are_missing(error, dates, run):
    assert run.times(dates("1;A", f"{error};A", f"3;{error}", header="time;arm"), "Surv(time) ~ arm") == [1]
    assert "Dropped 2 of 3" in run.warnings
