import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsurv as js

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
R = json.loads((DATA / "r_survival.json").read_text())


def from_r(name):
    return json.loads((DATA / f"r_{name}.json").read_text())


def dataset(name):
    return js.datasets.load(name) if name in js.datasets.names() else pd.read_csv(DATA / f"{name}.csv")


def close(got, want, rtol=1e-7, atol=0.0, *, nans=0):
    """NaN is the value of a failure. Where it is the right answer, `nans` says how many there are, in like places."""
    got, want = np.asarray(got, float), np.asarray(want, float)
    assert np.isnan(got).sum() == nans, f"expected {nans} NaN, but got {np.isnan(got).sum()} in {got}"
    np.testing.assert_allclose(got.ravel(), want.ravel() if want.ndim else want, rtol=rtol, atol=atol)


def slow_if(is_slow, *values, name=None):
    """A case for `parametrize`, which `make test` leaves to `make test-slow` if it is slow."""
    return pytest.param(*values, id=name, marks=[pytest.mark.slow] if is_slow else [])


def same_fit(got, want, rtol=1e-7):
    assert got.converged and want.converged
    close(got.coef, want.coef, rtol, atol=rtol * 1e-2)
    close(got.se, want.se, rtol)
    close(got.log_likelihood, want.log_likelihood, 1e-10)


def cohort(n, seed=0, shape=1.4):
    """Weibull times whose log scale is 1 + 0.5·x − 0.4·arm, about a third censored."""
    random = np.random.default_rng(seed)
    x, arm = random.normal(size=n), random.integers(2, size=n)
    time, limit = np.exp(1 + 0.5 * x - 0.4 * arm) * random.weibull(shape, n), random.exponential(6, n)
    return pd.DataFrame({"time": np.minimum(time, limit), "event": (time <= limit).astype(int), "x": x, "arm": arm})


def jackknife_influences(estimate, units, weights=None):
    """Of each unit in turn, by central differences. `estimate` takes one weight a row."""
    weights = np.ones(len(units)) if weights is None else np.asarray(weights, float)
    step = 1e-4

    def influence(unit):
        change = step * weights * (np.asarray(units) == unit)
        return (np.asarray(estimate(weights + change)) - np.asarray(estimate(weights - change))) / (2 * step)

    return np.array([influence(unit) for unit in np.unique(units)])


def jackknife_errors(estimate, units, weights=None):
    """The infinitesimal jackknife."""
    return np.sqrt(np.sum(jackknife_influences(estimate, units, weights) ** 2, axis=0))


def two_causes(size, seed=0, late=False, sites=12):
    """Exponential causes with a known incidence, `first_incidence`. If `late`, some are never seen, having failed."""
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    first = random.exponential(1 / (0.3 * np.exp(0.7 * x)))
    second = random.exponential(1 / 0.2, size)
    entry = late * np.maximum(random.uniform(-0.6, 2, size), 0)
    end = entry + random.uniform(0.5, 7, size)
    time = np.minimum.reduce([first, second, end])
    columns = {
        "entry": entry,
        "time": time,
        "cause": np.select([time == first, time == second], [1, 2], 0),
        "x": x,
        "arm": random.integers(2, size=size),
        "site": random.integers(sites, size=size),
    }
    return pd.DataFrame(columns).query("time > entry").reset_index(drop=True)


def first_incidence(x, time):
    rate = 0.3 * np.exp(0.7 * np.asarray(x))
    return rate / (rate + 0.2) * -np.expm1(-(rate + 0.2) * time)


def split_at(data, cuts):
    """Follow-up as start-stop episodes."""
    edges = [0, *cuts, np.inf]
    parts = [
        data[data.time > a].assign(
            start=a, stop=lambda d, b=b: d.time.clip(upper=b), event=lambda d, b=b: d.event * (d.time <= b)
        )
        for a, b in zip(edges, edges[1:], strict=False)
    ]
    return pd.concat(parts)


class WeibullByHazard(js.Distribution):
    shape: js.Positive
    scale: js.Positive
    main_parameter = "scale"

    def log_hazard(self, t):
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(t / self.scale)


class WeibullBySurvival(js.Distribution):
    shape: js.Positive
    scale: js.Positive
    main_parameter = "scale"

    def log_survival(self, t):
        return -((t / self.scale) ** self.shape)


class Makeham(js.Distribution):
    background: js.Positive
    rate: js.Positive
    shape: js.Real

    def log_hazard(self, t):
        return jnp.log(self.background + self.rate * jnp.exp(self.shape * t))
