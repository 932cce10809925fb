"""Families that are awkward to integrate or to scan, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, cohort
from jax.scipy.stats import norm

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")


class Burst(js.Distribution):
    usual: js.Positive
    raised: js.Positive

    def log_hazard(self, t):
        return jnp.log(jnp.where((t >= 365) & (t < 372), self.raised, self.usual))


class DeclaredBurst(Burst):
    def hazard_jumps(self):
        return [372, 365]


class Step(js.Distribution):
    before: js.Positive
    after: js.Positive
    change: js.Positive

    def log_hazard(self, t):
        return jnp.log(jnp.where(t < self.change, self.before, self.after))

    def hazard_jumps(self):
        return [self.change]


class ExponentiatedWeibull(js.Distribution):
    shape: js.Positive
    power: js.Positive

    def log_survival(self, t):
        return jnp.log1p(-((-jnp.expm1(-((t / 10) ** self.shape))) ** self.power))


class Bounded(js.Distribution):
    end: js.Positive

    def log_survival(self, t):
        return jnp.where(t < self.end, 2 * jnp.log1p(-jnp.where(t < self.end, t / self.end, 0.5)), -jnp.inf)


def test_a_declared_burst_is_integrated():
    d, twin = DeclaredBurst(5e-4, 0.05), js.PiecewiseExponential([5e-4, 0.05, 5e-4], [365, 372])
    for t in (100.0, 365.0, 370.0, 500.0, 1825.0):
        close(d.cumulative_hazard(t), 5e-4 * t + 0.0495 * np.clip(t - 365, 0, 7), 1e-10)
    close([d.mean(), d.median()], [twin.mean(), twin.median()], 1e-8)


def test_a_fit_warns_of_a_burst_that_was_not_declared():
    twin = js.PiecewiseExponential([5e-4, 0.05, 5e-4], [365, 372])
    y = js.simulate(twin, jax.random.key(0), 500, end=2000.0)
    inside = (y.time >= 365) & (y.time < 372)
    exposure = np.clip(y.time - 365, 0, 7).sum()
    rates = [(y.event & ~inside).sum() / (y.time.sum() - exposure), (y.event & inside).sum() / exposure]
    close(np.exp(js.fit(y, family=DeclaredBurst).coef), rates)
    with pytest.warns(js.DataWarning, match="hazard_jumps"):
        js.fit(y[:80], family=Burst(5e-4, 0.05))


def test_round_off_does_not_decide_whether_a_burst_is_found():
    class NoisyBurst(Burst):
        frequency: js.Real

        def log_hazard(self, t):
            return super().log_hazard(t) + 1e-14 * jnp.sin(self.frequency * jnp.log(t))

    t = np.linspace(400, 2000, 80)
    for frequency in 1e6 * np.arange(12.0):
        close(NoisyBurst(5e-4, 0.05, frequency).cumulative_hazard(t), 5e-4 * t + 0.0495 * 7)


def test_derivatives_in_the_place_of_a_jump():
    close(jax.grad(lambda change: Step(0.1, 0.5, change).cumulative_hazard(5.0))(3.0), -0.4)
    close(jax.grad(lambda change: Step(0.1, 0.5, change).median())(3.0), 0.8)
    close([jax.grad(Step(0.1, 0.5, 3.0).cumulative_hazard)(t) for t in (2.0, 5.0)], [0.1, 0.5])


@pytest.mark.parametrize(
    "shape, power, want",
    # The hazard rises at first if shape·power > 1, and in the end if shape > 1.
    [(2, 0.3, "bathtub"), (3, 0.2, "bathtub"), (0.8, 0.5, "decreasing"), (0.5, 4, "unimodal"), (2, 2, "increasing")],
)
def test_round_off_in_a_tail_is_not_a_shape(shape, power, want):
    assert ExponentiatedWeibull(shape, power).hazard_shape() == want


def test_shapes_under_a_bounded_support():
    assert (Bounded(10).hazard_shape(), Bounded(10).mean_residual_life_shape()) == ("increasing", "decreasing")


def test_a_survival_that_does_not_start_at_one_is_reported():
    class Untruncated(js.Distribution):
        mean_time: js.Real
        sd: js.Positive

        def log_survival(self, t):
            return norm.logsf(t, self.mean_time, self.sd)

    with pytest.warns(js.DataWarning, match="not at 1"):
        js.fit("Surv(time, event) ~ 1", cohort(200), Untruncated)


def test_a_spline_that_falls_for_a_new_row_is_reported():
    fit = js.fit("Surv(time, event) ~ x", cohort(2000), js.spline(0), ancillary={"gamma1": "x"})
    slope = fit.coef["gamma1"]
    with pytest.warns(js.DataWarning, match="negative"):
        fit.predict(pd.DataFrame({"x": [0, -2 * slope["Intercept"] / slope["x"]]}), times=[1.0])


def test_an_interval_on_a_gompertz_plateau():
    want = 0.1 * np.expm1(-40.0) + np.log(0.1) - 40 + np.log(-np.expm1(-0.1))
    close(js.log_likelihood(js.Gompertz(-0.1, 0.01), js.Surv.interval(400.0, 401.0)), want, 1e-12)


def test_random_censoring_and_a_random_end_are_independent():
    d = js.Exponential(1.0)
    close(js.simulate(d, jax.random.key(0), 20_000, censoring=d, end=d).event.mean(), 1 / 3, atol=0.01)
