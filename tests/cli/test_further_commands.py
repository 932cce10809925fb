"""The commands for competing risks, frailties, the lasso and scores give what the library does."""

import io
import json

import pandas as pd
import pytest
from helpers import close

import jaxsurv as js
from jaxsurv.cli._main import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def printed(*arguments):
        assert main(list(arguments)) == 0
        return capsys.readouterr().out

    return printed


def test_causes_in_a_file_are_estimated_saved_and_scored(run):
    data, formula = js.datasets.load("melanoma"), "Surv(time, cause) ~ ulcer"
    data.assign(cause=data.cause.map({0: "alive", 1: "melanoma", 2: "other"})).to_csv("rows.csv", index=False)
    common = "incidence", "rows.csv", formula, "--censored", "alive"
    close(
        json.loads(run(*common, "--json", "--plot", "a.png"))["gray"][0]["statistic"],
        js.gray_test(formula, data, 1).statistic,
    )
    run(*common, "--fine-gray", "melanoma", "--save", "direct.json", "--plot", "b.png")
    run(*common, "--family", "cox", "--save", "causes.json", "--plot", "c.png")
    models = [js.fine_gray(formula, data, 1), js.competing_risks(formula, data, "cox")]
    for name, model in zip(("direct.json", "causes.json"), models, strict=True):
        table = pd.read_csv(io.StringIO(run("predict", name, "rows.csv", "--times", "1000")))
        close(table[["estimate", "se"]], model.predict(data, times=[1000])[["estimate", "se"]])
    scores = json.loads(
        run("score", "direct.json", "causes.json", "rows.csv", "--times", "1000", "--censored", "alive", "--json")
    )
    close([own["brier"] for own in scores], js.score(models, data, [1000]).brier)


def test_frailty_and_lasso(run):
    data, formula = js.datasets.load("kidney"), "Surv(time, status) ~ age + sex"
    found = json.loads(run("fit", "kidney", formula, "--frailty", "id", "--json"))
    close(found["frailty"]["variance"], js.fit(formula, data, frailty="id").frailty.variance)
    found = json.loads(run("cox", "kidney", formula, "--lasso", "12", "--json", "--plot", "a.png"))
    close([own["coef"] for own in found["coefficients"]], js.cox(formula, data, lasso=12.0).coef)
