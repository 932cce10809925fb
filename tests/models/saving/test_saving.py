import functools
import json
import operator
import os
import pickle
import subprocess
import sys

import jax.numpy as jnp
import pandas as pd
import pytest
from helpers import DATA, WeibullBySurvival, close, cohort

import jaxsurv as js

TERMS = "bs(karno, df=4) + celltype + poly(age, 2) + scale(log(diagtime)) + C(trt, contr.sum):I(prior > 0)"


def round_trip(fit, tmp_path, **options):
    fit.save(tmp_path / "model.json")
    return js.load(tmp_path / "model.json", **options)


@pytest.mark.parametrize(
    "call, terms, options",
    [
        (js.fit, TERMS, {"ancillary": {"shape": "trt"}, "offset": "age / 100", "robust": True}),
        (js.fit, "`odd name` + log(`odd name`) + cr(age, df=3, constraints='center') + band", {"effect": "ph"}),
        (js.fit, "karno", {"family": js.spline(2, "odds")}),
        (js.fit, "karno", {"family": js.piecewise([50, 100]), "penalty": 1.0}),
        (js.fit, "karno", {"family": js.LogLocationScale(js.Normal(1.0, 2.0), 3.0, 1.0)}),
        (js.fit, "1", {"family": js.discrete("cloglog")}),
        (js.fit, "karno", {"family": js.discrete()}),
        (js.cox, TERMS, {"strata": ["band", "prior"], "penalty": 0.1}),
        (js.cox, "1", {}),
    ],
)
def test_a_loaded_or_unpickled_model_is_identical(call, terms, options, veteran, tmp_path):
    data = veteran.assign(**{"odd name": veteran.karno, "band": pd.cut(veteran.age, [0, 60, 100])})
    fit = call(f"Surv(time, status) ~ {terms}", data, **options)
    for copy in (round_trip(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(
            copy.predict(data, times=[20, 90]), fit.predict(data, times=[20, 90]), check_exact=True
        )
        assert str(copy) == str(fit)
    close(copy.residuals(), fit.residuals(), 0)


def test_a_new_process_predicts_identically(veteran, tmp_path):
    fit = js.fit(f"Surv(time, status) ~ {TERMS}", veteran)
    fit.save(tmp_path / "m.json")
    code = "import sys, jaxsurv as js; fit = js.load(sys.argv[1]);"
    code += "print(fit.predict(js.datasets.load('veteran'), times=[50]).to_csv())"
    printed = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "m.json"], capture_output=True, text=True, check=True
    ).stdout
    assert printed.strip() == fit.predict(veteran, times=[50]).to_csv().strip()


@pytest.mark.parametrize("name, want", json.loads((DATA / "model_v1_expected.json").read_text()).items())
def test_format_version_1_still_opens(name, want, veteran):
    fit = js.load(DATA / f"model_v1_{name}.json", family=WeibullBySurvival)
    close(fit.predict(veteran[::40], times=[20, 90]), want["predictions"], 1e-10)
    close([fit.aic, fit.n_obs, *fit.coef, *fit.se], want["numbers"], 1e-12)


def test_no_training_rows_are_saved(tmp_path):
    loaded = round_trip(js.fit("Surv(time, event) ~ x", cohort(4000)), tmp_path)
    assert (tmp_path / "model.json").stat().st_size < 3000
    with pytest.raises(ValueError, match="saved model"):
        loaded.residuals()


def test_the_caller_supplies_a_custom_family(veteran, tmp_path):
    class Impostor(WeibullBySurvival):
        def log_survival(self, t):
            return -jnp.log1p((t / self.scale) ** self.shape)

    fit = js.fit("Surv(time, status) ~ karno", veteran, WeibullBySurvival)
    close(
        round_trip(fit, tmp_path, family=WeibullBySurvival).predict(veteran, "median"),
        fit.predict(veteran, "median"),
        0,
    )
    with pytest.raises(js.DataError, match="custom family WeibullBySurvival"):
        round_trip(fit, tmp_path)
    with pytest.raises(js.DataError, match="not the one that was fitted"):
        round_trip(fit, tmp_path, family=Impostor)


@pytest.mark.parametrize(
    "term",
    [
        "open('{mark}', 'w')",
        "np.save('{mark}', karno)",
        "karno.to_csv('{mark}')",
        "karno.__class__",
        "(lambda: karno)()",
        "karno + 9**9**9",
        "[x for x in karno]",
    ],
)
def test_loading_runs_no_code(term, veteran, tmp_path):
    path, mark = tmp_path / "model.json", tmp_path / "mark.npy"
    js.fit("Surv(time, status) ~ log(karno)", veteran).save(path)
    path.write_text(path.read_text().replace("log(karno)", term.format(mark=mark.as_posix())))
    with pytest.raises(js.DataError, match="trusted=True"):
        js.load(path)
    assert not mark.exists()


def test_other_code_needs_trust(veteran, tmp_path):
    fit = js.fit("Surv(time, status) ~ np.arctan(karno)", veteran)
    with pytest.raises(js.DataError, match="trusted=True"):
        round_trip(fit, tmp_path)
    close(round_trip(fit, tmp_path, trusted=True).predict(veteran, "mean"), fit.predict(veteran, "mean"), 0)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "not a saved jaxsurv model"),
        (lambda text: "[1, 2]", "not a saved jaxsurv model"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer"),
        (lambda text: text.replace('"internal": [', '"internal": [0, '), "damaged"),
        (lambda text: text.replace('"encoder"', '"decoder"'), "damaged"),
    ],
)
def test_bad_files(spoil, message, tmp_path):
    (tmp_path / "m.json").write_text(spoil((DATA / "model_v1_weibull.json").read_text()))
    with pytest.raises(js.DataError, match=message):
        js.load(tmp_path / "m.json")


def test_a_failed_save_leaves_the_old_file(gehan, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "m.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        js.fit("Surv(weeks, relapse) ~ 1", gehan).save(tmp_path / "m.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def parts_of(value, path=()):
    items = value.items() if isinstance(value, dict) else list(enumerate(value))[-1:] if isinstance(value, list) else ()
    for key, item in items:
        yield (*path, key)
        yield from parts_of(item, (*path, key))


@pytest.mark.parametrize(
    "call, options", [(js.fit, {"family": js.piecewise([50])}), (js.cox, {"strata": "trt", "cluster": "age"})]
)
def test_a_model_without_any_one_part_is_refused(call, options, veteran, tmp_path):
    call("Surv(time, status) ~ ns(karno, 2) + celltype", veteran[::4], **options).save(path := tmp_path / "m.json")
    text = path.read_text()
    for *owners, last in parts_of(json.loads(text)):
        saved = json.loads(text)
        del functools.reduce(operator.getitem, owners, saved)[last]
        path.write_text(json.dumps(saved))
        with pytest.raises(js.DataError, match="damaged|not a saved"):
            js.load(path)


def expected_of(version):
    expected = json.loads((DATA / f"model_v{version}_expected.json").read_text())
    return [
        pytest.param(f"model_v{version}_{name}.json", want, id=f"{version}-{name}") for name, want in expected.items()
    ]


@pytest.mark.parametrize("name, want", [*expected_of(2), *expected_of(3), *expected_of(4)])
def test_later_format_versions_still_open(name, want):
    fit = js.load(DATA / name)
    table = fit.predict(js.datasets.load("melanoma")[::70], times=[900, 3000], **want["options"])
    lacks_errors = "lasso" in name
    close(table[["estimate", "se"]], want["predictions"], 1e-6, nans=len(table) if lacks_errors else 0)
    close(fit.summary()[["coef", "se"]], want["coefficients"], 1e-12, nans=len(fit.coef) if lacks_errors else 0)


def test_version_3_remembers_what_means_censoring_and_version_2_says_that_it_does_not():
    data = js.datasets.load("melanoma")
    recoded = data.assign(cause=data["cause"].map({0: 2, 1: 1, 2: 0}))
    # riskRegression's Score of FGR, on the same patients in the usual coding.
    close(js.score(js.load(DATA / "model_v3_fine_gray.json"), recoded, [3000])["brier"], 0.185695, atol=1e-5)
    with pytest.warns(js.DataWarning, match="saved without the value that means no event"):
        js.score(js.load(DATA / "model_v2_fine_gray.json"), data, [3000])
