"""Against R survival, flexsurv and mpmath."""

import json

import jax
import numpy as np
import pytest
from helpers import DATA, close, dataset, slow_if

import jaxsurv as js

FITS = json.loads((DATA / "fits.json").read_text())
POINTS = json.loads((DATA / "tails.json").read_text())
DISTRIBUTIONS = dict.fromkeys(point["distribution"] for point in POINTS)


@pytest.mark.filterwarnings("ignore:Dropped 1 of 228")
@pytest.mark.parametrize("case", [slow_if("veteran genf" in case["name"], case, name=case["name"]) for case in FITS])
def test_fit(case):
    data, options, expect = dataset(case["data"]), dict(case["options"]), case["expect"]
    if isinstance(options.get("family"), dict):
        arguments = dict(options["family"])
        options["family"] = getattr(js, arguments.pop("builder"))(**arguments)
    result = getattr(js, case["call"])(case["formula"], data, **options)

    assert getattr(result, "converged", True)
    if "log_likelihood" in expect:
        close(result.log_likelihood, expect["log_likelihood"], 0, 1e-4)
    if "statistic" in expect:
        close(result.statistic, expect["statistic"], 1e-8)
    for row in expect.get("coef", []):
        close(result.coef[row["parameter"], row["term"]], row["estimate"], 0, 0.002 * row["se"])
        close(result.se[row["parameter"], row["term"]], row["se"], 0.005)
    for want in expect.get("predictions", []):
        got = result.predict(data.iloc[[want["row"]]], want["quantity"], times=want["times"])
        for column in {"estimate", "se"} & set(want):
            close(got[column], want[column], 1e-3)
    for want in expect.get("table", []):
        got = result.table.iloc[np.argmin(np.abs(result.table["time"] - want["time"]))]
        close(got[list(want)], list(want.values()), 1e-7)


@pytest.mark.parametrize("name", [slow_if(name == "GenF", name) for name in DISTRIBUTIONS])
def test_tails(name, x64):
    points = [point for point in POINTS if point["distribution"] == name]

    def at(values):
        return getattr(js, name)(**dict(zip(points[0]["params"], values, strict=True)))

    def gradient(values, t):
        found = jax.grad(lambda values: at(values).log_survival(t))(values)
        return found, found

    values = np.array([list(point["params"].values()) for point in points], float)
    t = np.array([point["t"] for point in points], float)
    hessians, gradients = jax.jit(jax.vmap(jax.jacfwd(gradient, has_aux=True)))(values, t)
    d = at(values.T)
    for k, point in enumerate(points):
        close(d.log_survival(t)[k], point["log_survival"], 1e-9, 1e-290)
        close(d.log_cdf(t)[k], point["log_cdf"], 1e-9, 1e-290)
        close(d.log_hazard(t)[k], point["log_hazard"], 1e-9, 1e-9 + 1e-14 * abs(point["log_survival"]))
        for got, key, tolerance in ((gradients, "gradient", 1e-7), (hessians, "hessian", 1e-6)):
            want = np.asarray(point[f"log_survival_{key}"])
            close(got[k], want, 0, 1e-12 + tolerance * np.abs(want).max())
