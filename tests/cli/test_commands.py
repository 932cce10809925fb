import gzip
import io
import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from helpers import DATA, close

import jaxsurv as js
from jaxsurv.runtime._programs import _loads_quietly

FORMULA = "Surv(weeks, relapse) ~ treat + dose"


@pytest.fixture
def clean(gehan):
    return gehan.assign(
        weeks=gehan.weeks + 0.25, dose=1000.5 + 37 * gehan.pair, treat=gehan.treat.replace("control", "contrôle")
    )


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def with_gaps(frame):
    return text(frame) + "".join(f"1,3,1,6-MP,{spelling}\n" for spelling in ("NA", "n/a", ".", "", "#N/A", "NULL", "-"))


def workbook(sheets):
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, startrow=2, startcol=1, index=False)
            writer.sheets[name]["A1"] = "Time to relapse"
    return content.getvalue()


def stata(frame, **options):
    frame.to_stata(content := io.BytesIO(), write_index=False, version=118, **options)
    return content.getvalue()


VARIANTS = {
    "bom": lambda d: text(d.iloc[:, 1:]).encode("utf-8-sig"),
    "utf-16 tabs": lambda d: text(d, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda d: text(d).encode("utf-16-be"),
    "windows-1252": lambda d: text(d).replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": lambda d: text(d, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda d: text(d, decimal=",").encode(),
    "thousands": lambda d: text(d.assign(dose=d.dose.map("{:,}".format))).encode(),
    "title": lambda d: ("Time to relapse, in weeks,,,\nExported,2020,,,\n\n" + text(d)).encode(),
    "blank rows": lambda d: text(d).replace("\n", "\n\n,,,,\n").encode(),
    "spaces": lambda d: text(d).replace(",", " , ").encode(),
    "missing": lambda d: with_gaps(d).encode(),
    "true and false": lambda d: text(d.assign(relapse=d.relapse.map({1: "TRUE", 0: "FALSE"}))).encode(),
    "yes and no": lambda d: text(d.assign(relapse=d.relapse.map({1: "Yes", 0: "no"}))).encode(),
    "gzip": lambda d: gzip.compress(text(d).encode()),
    "parquet": lambda d: d.to_parquet(),
    "other case": lambda d: text(d.rename(columns=str.upper)).encode(),
    "parquet in another case": lambda d: d.rename(columns=str.title).to_parquet(),
    "workbook": lambda d: workbook({"Notes": pd.DataFrame({"About": ["dose"]}), "Data": d}),
    "workbook with text": lambda d: workbook(
        {"Data": d.assign(dose=d.dose.astype(object).mask(d.index % 2 == 0, d.dose.map(" {} ".format)))}
    ),
    "stata": lambda d: stata(d.astype({"treat": "category"}), value_labels={"relapse": {0: "well", 1: "relapsed"}}),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_gives_the_clean_result(variant, clean, run, tmp_path):
    (tmp_path / "data").write_bytes(VARIANTS[variant](clean))
    code, out, err = run("cox", tmp_path / "data", FORMULA, "--json")
    assert code == 0, err
    got, want = pd.DataFrame(json.loads(out)["coefficients"]), js.cox(FORMULA, clean)
    assert got.term.tolist() == ["treat[T.contrôle]", "dose"]
    close(got.coef, want.coef, 1e-10)
    assert ("Dropped 7 of 49" in err) == (variant == "missing")


@pytest.mark.parametrize(
    "content, message",
    [
        ("t;d\n1,234;1\n2,500;0\n", "--decimal"),
        ("t;d\n1,5;1\n2.5;0\n", "mixes decimal marks"),
        ("t,d\n1,1\n2,5,1\n", "Line 3"),
        ("t,d\n1,1\n2", "Line 3"),
        ("t,d,t\n1,1,2\n", "more than one column named 't'"),
        ("t,d\n1,1\n<2,0\n", "'<2'"),
        ("t,d\n1,1\n2,2\n", "d == 2"),
        ("tt,d\n1,1\n", "Did you mean 'tt'"),
        ("t,d\n", "no rows"),
        ("", "no rows"),
        ("PK\x03\x04", "spreadsheet"),
    ],
)
def test_errors_are_one_line(content, message, run, tmp_path):
    (tmp_path / "data.csv").write_text(content)
    code, out, err = run("km", tmp_path / "data.csv", "Surv(t, d) ~ 1")
    assert code == 1 and not out and message in err and err.count("\n") == 1


@pytest.mark.parametrize("twin", ["Control", "control."])
def test_labels_that_look_alike_stay_apart_with_a_warning(twin, gehan, run, tmp_path):
    gehan.assign(treat=gehan.treat.mask(gehan.index == 0, twin)).to_csv(tmp_path / "data.csv")
    code, out, err = run("km", tmp_path / "data.csv", "Surv(weeks, relapse) ~ treat")
    assert code == 0 and twin in out and "look alike" in err and repr(twin) in err


def test_fit_save_and_predict(clean, run, tmp_path):
    clean.to_csv(data := tmp_path / "data.csv", index=False)
    model, picture = tmp_path / "m.json", tmp_path / "p.png"
    code, out, _ = run(
        "fit", data, FORMULA, "--family", "spline:1", "--bootstrap", 20, "--save", model, "--plot", picture
    )
    assert code == 0 and "20 replicates" in out and picture.read_bytes()[:4] == b"\x89PNG"
    out = run("predict", model, data, "--times", "5,10")[1]
    close(pd.read_csv(io.StringIO(out)), js.fit(FORMULA, clean, js.spline(1)).predict(clean, times=[5, 10]))
    assert "overwrite the data" in run("fit", data, FORMULA, "--save", data)[2]


def test_km_compare_and_exit_codes(run):
    formula = "Surv(weeks, relapse) ~ treat"
    close(json.loads(run("km", "gehan", formula, "--json")[1])["logrank"]["statistic"], 16.79294, 1e-6)
    assert run("compare", "gehan", formula, "--families", "exp", "weibull")[1].splitlines()[1].startswith("weibull")
    assert run("fit", "gehan", "Surv(weeks, relapse) ~ I(1 - relapse)")[0] == 3
    assert "no family 'wiebull'" in run("fit", "gehan", formula, "--family", "wiebull")[2]
    assert "no file" in run("fit", "nowhere.csv", formula)[2]


def test_help_imports_no_jax_and_a_run_fills_the_cache(tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "jaxsurv"]
    imported = subprocess.run([*command, "fit", "--help"], capture_output=True, text=True, check=True).stderr
    assert not {line.rpartition("|")[2].strip() for line in imported.splitlines()} & {"jax", "pandas", "numpy"}
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}
    subprocess.run(
        [*command, "fit", "gehan", "Surv(weeks, relapse) ~ 1"], env=environment, capture_output=True, check=True
    )
    assert any((tmp_path / "jaxsurv").glob("*.program")) == _loads_quietly()  # an older jaxlib keeps nothing


def test_a_sheet_is_chosen_or_asked_for(clean, run, tmp_path):
    (path := tmp_path / "data.xlsx").write_bytes(workbook({"Half": clean[::2], "All": clean}))
    assert "'Half', 'All'. Choose one with --sheet" in run("cox", path, FORMULA)[2]
    assert ["42 rows" in run("cox", path, FORMULA, "--sheet", sheet)[1] for sheet in ("all", "1")] == [True, False]
    assert "no sheet 'x'" in run("cox", path, FORMULA, "--sheet", "x")[2]


def test_a_sas_transport_file(run):
    facts = json.loads(run("cox", DATA / "gehan.xpt", "Surv(weeks, relapse) ~ treat", "--json")[1])
    close([facts["n_events"], facts["coefficients"][0]["coef"]], [30, 1.5721], 1e-4)  # as MASS prints it


def test_a_name_that_two_columns_could_mean_is_not_guessed(run, tmp_path):
    (tmp_path / "data.csv").write_text("Time,TIME\n1,2\n")
    assert "no column 'time'" in run("km", tmp_path / "data.csv", "Surv(time) ~ 1")[2]


def test_times_with_zones(run, tmp_path):
    (tmp_path / "data.csv").write_text("a,b\n2020-01-01T00:00+06:00,2020-01-02T00:00Z\n")
    assert json.loads(run("km", tmp_path / "data.csv", "Surv(b - a) ~ 1", "--json")[1])["table"][0]["time"] == 1.25
