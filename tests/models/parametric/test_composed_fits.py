"""Fits of families that are built from other families."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import WeibullBySurvival, close
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.cli._inputs import family_of

FORMULA, PAIR = "Surv(time, event) ~ arm", js.mixture(["weibull", "weibull"])


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    early, arm = random.random(400) < 0.3, random.integers(2, size=400)
    time = np.where(early, random.weibull(1.5, 400), 8 * random.weibull(4, 400)) * np.exp(0.4 * arm)
    return pd.DataFrame({"time": np.minimum(time, 13), "event": time < 13, "arm": arm})


@pytest.fixture(scope="module")
def fit(data):
    return js.fit(FORMULA, data, PAIR)


def test_a_mixture_against_scipy(fit, data):
    def loss(x):
        laws = [stats.weibull_min(np.exp(x[k]), scale=np.exp(x[k + 1] + x[5] * data.arm)) for k in (0, 2)]
        first, second = (np.where(data.event, law.pdf(data.time), law.sf(data.time)) for law in laws)
        return -np.log((np.exp(x[4]) * first + second) / (1 + np.exp(x[4]))).sum()

    best = optimize.minimize(loss, [0.4, 0, 1.4, 2, -0.8, 0.4])
    names = ["weibull0.shape", "weibull0.scale", "weibull1.shape", "weibull1.scale", "weights0", "aft"]
    assert list(fit.coef.index.unique(0)) == names
    close(fit.coef, best.x, atol=1e-4)
    close(fit.log_likelihood, -best.fun)


@pytest.mark.slow
def test_components_keep_their_order_in_any_unit(fit, data):
    for unit in (1e-3, 1e4):
        other = js.fit(FORMULA, data.assign(time=data.time * unit), PAIR)
        close(other.coef, fit.coef + np.log(unit) * np.array([0, 1, 0, 1, 0, 0]), 1e-6)


@pytest.mark.slow
def test_instances_and_held_values_choose_the_order(data):
    started = js.fit(FORMULA, data, js.mixture([js.Weibull(4.0, 8.0), js.Weibull(1.5, 1.0)]))
    assert started.coef["weibull0.scale", "Intercept"] > started.coef["weibull1.scale", "Intercept"]
    held = js.fit(FORMULA, data, PAIR, fixed={"weights0": 0.7})
    close(held.distribution({"arm": 0}).baseline.weights, [0.7, 0.3])
    assert held.coef["weibull0.scale", "Intercept"] > held.coef["weibull1.scale", "Intercept"]


def test_a_mixture_is_bootstrapped_and_pickled(fit):
    close(fit.bootstrap(60, seed=0).coef.std(), fit.se, 0.4)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_nested_builders_with_a_custom_family_are_saved(data, tmp_path):
    family = js.additive(["exponential", js.shifted(WeibullBySurvival)])
    fit = js.fit("Surv(time, event) ~ 1", data, family, fixed={"shifted_weibullbysurvival.threshold": 2.0})
    fit.save(tmp_path / "model.json")
    loaded = js.load(tmp_path / "model.json", family)
    rate, shape, scale, _ = np.exp(fit.coef)
    close(loaded.predict({}, times=[1, 5]).estimate, np.exp([-rate, -5 * rate - (3 / scale) ** shape]))


@pytest.mark.parametrize(
    "text, name",
    [
        ("shifted:gamma", "shifted(gamma)"),
        ("mixture:shifted:weibull+spline:1", "mixture(shifted(weibull), spline(1 knot, hazard))"),
        ("mixture:[additive:exp+gompertz]+lnorm", "mixture(additive(exponential, gompertz), lognormal)"),
    ],
)
def test_the_command_line_names_them(text, name):
    assert family_of(text).name == name
