"""A hazard integrated by a shared table gives what its closed form does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import WeibullByHazard, close, cohort, same_fit, split_at
from scipy import stats

import jaxsurv as js
from jaxsurv.engine.tables import _tabulation

FORMULA, EPISODES = "Surv(time, event) ~ x + arm", "Surv(start, stop, event) ~ x + arm"


@pytest.fixture(autouse=True)
def _no_fallback(monkeypatch, request):
    """These tests are of the tables, so a fit must not get by on the adaptive rule."""

    def checked(parametrisation, lanes, extent, placement, rough=False):
        tables = tabulate(parametrisation, lanes, extent, placement, rough)
        assert tables is not None or rough or "adaptive" in request.node.name
        return tables

    tabulate = _tabulation.tabulate
    monkeypatch.setattr(_tabulation, "tabulate", checked)


class Seasonal(js.Distribution):
    rate: js.Positive
    swing: js.Real

    def hazard(self, t):
        return self.rate * (1 + jnp.tanh(self.swing) * jnp.cos(20 * t))


class ClosedSeasonal(js.Distribution):
    rate: js.Positive
    swing: js.Real

    def cumulative_hazard(self, t):
        return self.rate * (t + jnp.tanh(self.swing) * jnp.sin(20 * t) / 20)


@pytest.mark.parametrize("effect", ["ph", "aft", None])
def test_an_infinite_start_and_many_orders_of_magnitude(effect):
    data = cohort(1500, shape=0.4)
    assert data.time.max() > 1e8 * data.time.min()
    got, want = (js.fit(FORMULA, data, family, effect=effect) for family in (WeibullByHazard, "weibull"))
    same_fit(got, want)
    close(got.predict(data[:9], times=[1e-9, 2, 90]), want.predict(data[:9], times=[1e-9, 2, 90]), 1e-6)


@pytest.mark.slow
def test_short_episodes_and_everything_after_a_fit(tmp_path):
    data = split_at(cohort(400), [1, 1 + 1e-9, 2]).assign(site=lambda d: d.index % 3)
    got, want = (js.fit(EPISODES, data, family, effect="ph", cluster="site") for family in (WeibullByHazard, "weibull"))
    same_fit(got, want)
    close(got.bootstrap(9, cluster=data.index).coef, want.bootstrap(9, cluster=data.index).coef, 1e-6)
    for quantity, options in [("quantile", {"p": [1e-15, 0.5], "given": 0.0}), ("mean", {})]:
        close(got.predict(data[:3], quantity, **options), want.predict(data[:3], quantity, **options), 1e-6)
    tables = [js.fit_groups(EPISODES, data, "site", family, effect="ph") for family in (WeibullByHazard, "weibull")]
    close(tables[0][["coef", "se"]], tables[1][["coef", "se"]], 1e-6)
    data.to_parquet(tmp_path / "rows.parquet")
    same_fit(js.fit(EPISODES, js.scan(tmp_path), WeibullByHazard, effect="ph", cluster="site"), want)


def test_a_seasonal_hazard():
    data = cohort(1500)
    same_fit(js.fit(FORMULA, data, Seasonal), js.fit(FORMULA, data, ClosedSeasonal), 1e-6)


def test_declared_jumps_under_interval_censoring():
    class Steps(js.Distribution):
        early: js.Positive
        late: js.Positive

        def hazard(self, t):
            return jnp.where(t < 1.5, self.early, self.late)

        def hazard_jumps(self):
            return [1.5]

    formula, data = "Surv(np.floor(time), np.ceil(time), type='interval2') ~ x", cohort(400)
    same_fit(js.fit(formula, data, Steps), js.fit(formula, data, js.piecewise([1.5])))


def test_covariates_on_two_parameters_take_the_adaptive_rule():
    data, options = cohort(200), {"ancillary": {"shape": "arm"}}
    same_fit(js.fit(FORMULA, data, WeibullByHazard(1.4, 2.5), **options), js.fit(FORMULA, data, **options))


def test_a_likelihood_of_one_s_own_shares_a_table_or_falls_back(x64):
    class Wave(js.Distribution):
        speed: js.Positive

        def hazard(self, t):
            return 0.5 / jnp.sqrt(t) + 1 + jnp.cos(self.speed * t)

    stop = np.geomspace(1e-6, 10, 300)
    start = np.where(np.arange(300) % 2, stop * (1 - 1e-12), 0)
    y, gap = js.Surv(stop, False, entry=start), stop - start

    def exact(speed):
        wave = 2 * jnp.cos(speed * (start + stop) / 2) * jnp.sin(speed * gap / 2) / speed
        return -2 * (gap / (start**0.5 + stop**0.5) + gap + wave)

    def with_slope(rows):
        total = lambda speed: (lambda values: (values.sum(), values))(rows(speed))
        return jax.jit(jax.grad(total, has_aux=True))

    got, want = (
        with_slope(lambda s: js.log_likelihood(js.ProportionalHazards(Wave(s), np.log(2)), y)),
        with_slope(exact),
    )
    for speed in (1.0, 200.0):  # the second is too fast for the table
        close(got(speed)[1], want(speed)[1], 1e-8)
        close(got(speed)[0], want(speed)[0], 1e-7)


def test_a_density_with_very_thin_tails_needs_no_adaptive_rule():
    class InverseGaussian(js.Distribution):
        mean_time: js.Positive
        shape: js.Positive
        main_parameter = "mean_time"

        def prob(self, t):
            exponent = self.shape * (t - self.mean_time) ** 2 / (2 * self.mean_time**2 * t)
            return jnp.sqrt(self.shape / (2 * jnp.pi * t**3)) * jnp.exp(-exponent)

    x = np.arange(300) % 2
    time = np.random.default_rng(0).wald(12 + 6 * x, 30)
    # The last row is censored so far out that a first table has too few digits for it.
    data = {"t": np.r_[np.minimum(time, 20), 230], "e": np.r_[time < 20, False], "x": np.r_[x, 0]}
    fit = js.fit("Surv(t, e) ~ x", data, InverseGaussian(14.0, 25.0), weights=np.r_[np.ones(300), 1e-3])
    level, slope, shape = np.exp(fit.coef)
    law = stats.invgauss(level * slope ** data["x"] / shape, scale=shape)
    terms = np.where(data["e"], law.logpdf(data["t"]), law.logsf(data["t"]))
    close(fit.log_likelihood, terms[:-1].sum() + 1e-3 * terms[-1], 1e-9)
