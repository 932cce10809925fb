import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort
from scipy import stats

import jaxsurv as js
from jaxsurv.engine import _elements

FORMULA = "Surv(time, event) ~ x + arm"
NEW = pd.DataFrame({"x": [0.3, -1.0], "arm": [1, 0], "w": [2, 1]})
TIMES = np.array([0.5, 2.0])


@pytest.fixture(scope="module")
def data():
    return cohort(300).assign(site=np.arange(300) // 10, w=1 + np.arange(300) % 3)


@pytest.fixture(scope="module")
def fit(data):
    return js.fit(FORMULA, data)


def each(draws, *args, **options):
    return draws.predict(*args, **options, each=True).estimate.to_numpy().reshape(len(draws.coef), -1)


def linear(coef, parameter, new):
    terms = coef[parameter]
    return terms.to_numpy() @ new.assign(Intercept=1.0)[terms.columns].to_numpy().T


def test_draws_agree_with_the_delta_method_in_few_calls(fit, monkeypatch):
    draws, want, calls, evaluate = fit.draws(20_000), fit.predict(NEW, "median"), [], _elements.evaluate
    monkeypatch.setattr(_elements, "evaluate", lambda *args: calls.append(1) or evaluate(*args))
    close(draws.predict(NEW, "median"), want, 0.02)
    assert len(calls) < 10 and "20,000 draws" in repr(draws)
    close(fit.draws(3).coef, draws.coef[:3])
    assert not np.allclose(fit.draws(3, seed=1).coef, draws.coef[:3])


@pytest.mark.parametrize(
    "options",
    [
        {"ancillary": {"shape": "arm"}},
        {"effect": "ph", "cluster": "site", "offset": "w / 10"},
        {"effect": "ph", "penalty": 5.0, "weights": "w", "robust": True},
        {"effect": "ph", "fixed": {"scale": 2.0, ("ph", "x"): 0.2}},
    ],
)
def test_a_loaded_model_predicts_from_each_draws_own_coefficients(options, data, tmp_path):
    fit = js.fit(FORMULA, data.assign(x=data.x + 3), **options)
    fit.save(tmp_path / "fit.json")
    draws = js.load(tmp_path / "fit.json").draws(20_000)
    coef, unit = draws.coef, np.where(fit.se > 0, fit.se, 1)
    close((coef.mean() - fit.coef) / unit, 0, 0, 0.03)
    close((coef.cov() - fit.vcov) / np.outer(unit, unit), 0, 0, 0.04)
    shape, scale = (np.exp(linear(coef, name, NEW))[..., None] for name in ("shape", "scale"))
    effect = linear(coef, "ph", NEW) + ("offset" in options) * NEW.w.to_numpy() / 10 if "effect" in options else 0
    want = stats.weibull_min(shape, scale=scale).sf(TIMES) ** np.exp(effect)[..., None]
    close(each(draws, NEW, times=TIMES), want.reshape(len(coef), -1), 1e-9)
    close(draws.standardise(NEW, times=TIMES, each=True).estimate, want.mean(axis=1).reshape(-1), 1e-9)


def test_nearly_collinear_terms_of_a_scan(data, tmp_path):
    twin = lambda frame: frame.assign(twin=frame.x + 1e-4 * frame.w)
    twin(data).to_parquet(tmp_path / "rows.parquet")
    draws = js.fit("Surv(time, event) ~ x + twin", js.scan(tmp_path / "rows.parquet")).draws(5)
    shape, scale = (np.exp(linear(draws.coef, name, twin(NEW))) for name in ("shape", "scale"))
    close(each(draws, twin(NEW), "median"), stats.weibull_min(shape, scale=scale).median(), 1e-8)


def test_a_period_without_events_keeps_its_hazard_of_0(data):
    quiet = data.assign(event=data.event * ~data.time.between(1, 1.5))
    with pytest.warns(js.DataWarning, match="no events"):
        draws = js.fit(FORMULA, quiet, js.piecewise([1, 1.5])).draws(5)
    rates = np.exp(draws.coef.xs("Intercept", axis=1, level="term").to_numpy())
    want = (rates @ [1, 0.5, 0.5])[:, None] * np.exp(linear(draws.coef, "ph", NEW))
    assert (rates[:, 1] == 0).all()
    close(each(draws, NEW, "cumulative_hazard", [2.0]), want, 1e-9)


def test_each_keeps_incomplete_rows_and_takes_functions(fit):
    draws = fit.draws(3)
    with pytest.warns(js.DataWarning):
        table = draws.predict(NEW.assign(x=[np.nan, 0.0]), lambda d: d.shape, each=True)
    assert list(table) == ["draw", "row", "estimate"] and table.estimate[::2].isna().all()
    close(table.estimate[1::2], np.exp(draws.coef["shape", "Intercept"]))


def test_a_distant_baseline_is_not_passed_over(data):
    far = lambda shift, effect: js.fit(FORMULA, data.assign(x=data.x + shift), effect=effect)
    with pytest.warns(js.DataWarning, match="Centre the covariates"):
        far(100, "ph").draws(50).predict(NEW.assign(x=100), "median")
    with pytest.raises(ValueError, match="Centre the covariates"):
        far(1e5, "ph").draws(50).predict(NEW, "median")
    fit, new = far(100, "aft"), NEW.assign(x=100)  # here the move of the baseline is linear
    close(fit.draws(4000).predict(new, "median").se, fit.predict(new, "median").se, 0.05)


def test_refusals(fit, data):
    with pytest.warns(js.ConvergenceWarning):
        lost = js.fit("Surv(time, event) ~ x + gone", data.assign(gone=1 - data.event))
    cox = js.cox(FORMULA, data)
    for call, words in [
        (lost.draws, "not converged"),
        (cox.draws, "Cox model has no draws"),
        (lambda: fit.draws(0), "n must be"),
        (lambda: fit.draws(seed=0.5), "seed must be"),
        (lambda: fit.draws(2).predict(NEW, "median", method="bca"), "no 'bca' limits"),
        (lambda: fit.draws(2).predict(NEW, "median", method="wald"), "method must be"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
