"""A file can hold anything. Using it must run none of its code, and take no more memory than its size explains."""

import functools
import json
import operator
import random
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close

import jaxsurv as js
from jaxsurv.cli._main import main
from jaxsurv.models.saving._save import outline

CODE = "open('marker', 'w').close()"
FIXTURES = sorted(path.name for path in DATA.glob("model_v*_*.json") if "expected" not in path.name)


@pytest.fixture(autouse=True)
def nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert not (tmp_path / "marker").exists()


@pytest.fixture
def melanoma():
    return js.datasets.load("melanoma")


def saved_with(fit, old, new):
    fit.save("model.json")
    with open("model.json", encoding="utf-8") as file:
        text = file.read()
    assert old in text
    with open("model.json", "w", encoding="utf-8") as file:
        file.write(text.replace(old, new))
    return "model.json"


MODELS = {
    "cox": lambda data: js.cox("Surv(time, cause == 1) ~ age", data),
    "fine_gray": lambda data: js.fine_gray("Surv(time, cause) ~ age", data, 1),
    "causes": lambda data: js.competing_risks("Surv(time, cause) ~ age", data, "cox"),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_outcome_runs_no_code(name, melanoma, capsys):
    path = saved_with(MODELS[name](melanoma), "Surv(time", f"Surv(time + 0 * ({CODE} == 1)")
    model = js.load(path)
    cause = None if name == "cox" else 1
    uses = [
        lambda: js.score(model, melanoma, [1000], cause=cause),
        lambda: js.calibration(model, melanoma, 1000, cause=cause),
    ]
    if name != "fine_gray":
        uses.append(lambda: (model if name == "cox" else model[1]).predict(melanoma, "expected_events"))
    if name == "causes":
        uses.append(lambda: js.score(js.multistate(model.fits), melanoma, [1000], cause=1))
    for use in uses:
        with pytest.raises(js.DataError, match="trusted=True"):
            use()
    melanoma.to_csv("rows.csv", index=False)
    assert main(["score", path, "rows.csv", "--times", "1000", *(["--cause", "1"] if cause else [])]) == 1
    assert "trusted" in capsys.readouterr().err


def test_an_unusual_outcome_opens_and_can_be_trusted(melanoma):
    fit = js.cox("Surv(time, (cause == 1).astype(int)) ~ age", melanoma)
    fit.save("model.json")
    want = js.score(fit, melanoma, [1000])
    close(js.score(js.load("model.json", trusted=True), melanoma, [1000]), want, 1e-12)
    close(js.score(js.load("model.json"), melanoma, [1000], outcome="Surv(time, cause == 1)"), want, 1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "I([age] * 10**9)",
        "I(age + len('a' * 10**9))",
        "I(age + 10**10**9)",
        "I(age + (1 << 10**10))",
        "poly(age, degree=10**9)",
        "bs(age, df=4, degree=10**6)",
        "cut(age, 10**9)",
        "ns(age, df=floor(1e9))",
        "np.sqrt(age, dtype='(100000,)f8')",
        "I(bs(age, df=4) * age)",
        "I(age @ age)",
        "np.zeros(10**10)",
        "np.where(np.where(age))",
        "I(age + eval('1'))",
        "age.apply(print)",
    ],
)
def test_a_term_of_unbounded_size_or_effect_is_refused(term, melanoma):
    path = saved_with(js.cox("Surv(time, cause == 1) ~ log(age)", melanoma), "log(age)", term)
    with pytest.raises(js.DataError):
        js.load(path)


@pytest.mark.parametrize(
    "term, age",
    [
        ("I(age * 1000000000)", "text"),
        ("I((is.na(C(age)) + 1) << (is.na(C(age)) + 10**11))", 50),
        ("I((is.na(C(age)) + 2) ** (is.na(C(age)) + 10**11))", 50),
    ],
)
def test_values_that_python_would_let_grow_are_refused_when_they_are_met(term, age, melanoma):
    path = saved_with(js.cox("Surv(time, cause == 1) ~ log(age)", melanoma), "log(age)", term)
    with pytest.raises(js.DataError, match="needs numbers|at most 1,000"):
        js.load(path).predict({"age": [age]}, times=[1000])


def test_an_offset_is_one_column(melanoma):
    fit = js.cox("Surv(time, cause == 1) ~ sex + offset(log(age))", melanoma)
    with pytest.raises(js.DataError):
        js.load(saved_with(fit, "log(age)", "bs(age, df=4)"))


@pytest.mark.parametrize(
    "term",
    [
        "np.clip(age, 30, 70) + I(sqrt(thickness).clip(1, 3)) + pmin(age, 50)",
        "ifelse(age > 50, age - 50, 0) + I(thickness^2) + I(age %in% c(50, 51, 52))",
        "cut(age, c(0, 50, Inf)) + cut(thickness, 2) + relevel(factor(sex), ref='1')",
        "poly(age, 2, raw=TRUE) + ns(thickness, knots=c(2)) + center(sex) + factor(ulcer, labels=c('no', 'yes'))",
    ],
)
def test_everyday_terms_need_no_trust(term, melanoma):
    fit = js.cox(f"Surv(time, cause == 1) ~ {term}", melanoma)
    fit.save("model.json")
    close(js.load("model.json").predict(melanoma[:9], times=[1000]), fit.predict(melanoma[:9], times=[1000]), 0)


@pytest.mark.parametrize("special", ["frailty", "cluster"])
def test_labels_of_clusters_are_saved_only_on_request(special, melanoma):
    people = pd.Categorical([f"patient{k // 5}" for k in range(len(melanoma))], ordered=True)
    data = melanoma.assign(person=people)
    fit = js.cox(f"Surv(time, cause == 1) ~ age + {special}(factor(person))", data)
    fit.save("model.json")
    with open("model.json", encoding="utf-8") as file:
        assert "patient" not in file.read()
    if special == "frailty":
        fit.save("model.json", clusters=True)
        by_name = js.cox("Surv(time, cause == 1) ~ age", data, frailty="person")
        ask = lambda model: model.predict(data[::50], times=[1000], frailty="cluster")
        close(ask(js.load("model.json")), ask(by_name), 1e-9)


STRANGE_VALUES = [None, True, -1, 0, 10**9, 10**400, 1e300, "", "nan", CODE, f"I({CODE})", [], [[]], {}, [10**9]]


def places_in(value, path=()):
    """Every part of a file, but only the first and last items of a list."""
    if isinstance(value, dict):
        keys = list(value)
    else:
        keys = sorted({0, len(value) - 1}) if isinstance(value, list) and value else []
    for key in keys:
        yield (*path, key)
        yield from places_in(value[key], (*path, key))


def edit(saved, chance):
    """One change, after which the outline is mended, as it would be by anyone who meant the change."""
    *path, key = chance.choice(list(places_in(saved)))
    owner = functools.reduce(operator.getitem, path, saved)
    action = chance.random()
    if action < 0.1:
        del owner[key]
    elif action < 0.4 and isinstance(owner[key], list):
        owner[key] = owner[key] * chance.choice([0, 2, 50])
    elif action < 0.4 and isinstance(owner[key], str):
        owner[key] = owner[key].replace(")", f" + ({CODE} == 1))")
    else:
        owner[key] = chance.choice(STRANGE_VALUES)
    if "outline" in saved:
        saved["outline"] = outline(saved)
    return (*path, key)


def use(model, rows):
    """Parametric predictions are left out, since each changed family would be compiled anew."""
    first = next(iter(model.fits.values())) if isinstance(model, js.MultiState) else model
    has_causes = isinstance(model, js.MultiState | js.FineGrayFit)
    uses = [lambda: str(model), model.summary, lambda: js.score(model, rows[:0], [900])]
    if not isinstance(first, js.Fit):
        uses += [
            lambda: model.predict(rows, times=[900]),
            lambda: js.score(model, rows, [90], cause=has_causes or None),
        ]
    for call in uses:
        try:
            call()
        except ValueError:  # of which DataError is one
            continue


@pytest.mark.parametrize("name", FIXTURES)
def test_an_edited_file_loads_safely_or_is_refused(name, edits=25):
    text = (DATA / name).read_text()
    rows = js.datasets.load("veteran" if "_v1_" in name else "melanoma")[::4]
    chance = random.Random(name)
    refused = 0
    for _ in range(edits):
        saved = json.loads(text)
        place = edit(saved, chance)
        with open("model.json", "w", encoding="utf-8") as file:
            json.dump(saved, file)
        tracemalloc.start()
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                use(js.load("model.json"), rows)
        except js.DataError:
            refused += 1
        except Exception as error:
            error.add_note(f"after an edit at {place}")
            raise
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 200e6, place
    assert refused > edits / 3
