"""A fit finds the highest proper peak from the class alone, in any unit of time, and pays little where there is one."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import WeibullBySurvival, close, cohort
from scipy import optimize, stats

import jaxsurv as js
from jaxsurv.solvers._objective import Objective

# Aarset (1987): the lives of 50 devices.
DEVICES = [0.1, 0.2, 1, 1, 1, 1, 1, 2, 3, 6, 7, 11, 12, 18, 18, 18, 18, 18, 21, 32, 36, 40, 45, 46, 47, 50, 55, 60, 63]
DEVICES += [63, 67, 67, 67, 67, 72, 75, 79, 82, 82, 83, 84, 84, 84, 85, 85, 85, 85, 85, 86, 86]


class TwoWeibulls(js.Distribution):
    share: js.Probability
    shape1: js.Positive
    scale1: js.Positive
    shape2: js.Positive
    scale2: js.Positive

    def log_survival(self, t):
        first, second = (t / self.scale1) ** self.shape1, (t / self.scale2) ** self.shape2
        return jnp.logaddexp(jnp.log(self.share) - first, jnp.log1p(-self.share) - second)


class LateWeibull(js.Distribution):
    shape: js.Positive
    scale: js.Positive
    location: js.Positive

    def log_survival(self, t):
        return -((jnp.maximum(t - self.location, 0) / self.scale) ** self.shape)


class Pareto(js.Distribution):
    xi: js.Real
    sigma: js.Positive

    def log_survival(self, t):
        return -jnp.log1p(self.xi * t / self.sigma) / self.xi


class Makeham(js.Distribution):
    background: js.Positive
    rate: js.Positive
    shape: js.Real

    def cumulative_hazard(self, t):
        return self.background * t + self.rate * jnp.expm1(self.shape * t) / self.shape


THRESHOLDS = pytest.mark.parametrize("family", [LateWeibull, js.shifted("weibull")], ids=str)


def fit(time, family, event=1):
    return js.fit("Surv(t, e) ~ 1", pd.DataFrame({"t": time, "e": event}), family)


def height(time, family, event=1, unit=1.0):
    """The log-likelihood of a fit in another unit of time, brought back to this one."""
    found = fit(np.multiply(time, unit), family, event)
    assert found.converged
    return found.log_likelihood + found.n_events * np.log(unit)


@pytest.mark.parametrize("unit", [1.0, 1e-5])
@pytest.mark.parametrize("family", [TwoWeibulls, js.mixture(["weibull", "weibull"])], ids=str)
def test_a_mixture_passes_a_lower_peak_and_the_spikes_on_ties(family, unit):
    close(height(DEVICES, family, unit=unit), -212.93, 0, atol=0.01)


@pytest.mark.parametrize("family", [Makeham, js.additive(["exponential", "gompertz"])], ids=str)
def test_added_hazards_find_the_wear_out_and_not_only_the_early_failures(family):
    time = np.array(DEVICES)

    def loss(x):
        background, wear = np.exp(x[0]), np.exp(x[1] + x[2] * (time - 85))
        return np.sum(background * time + (wear - np.exp(x[1] - 85 * x[2])) / x[2] - np.log(background + wear))

    close(height(time, family), -optimize.minimize(loss, [-4.0, 0.0, 1.0]).fun)


@THRESHOLDS
@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_a_threshold_with_censored_rows_below_it(family, unit, gbsg):
    close(height((gbsg.years * 365.25).round(), family, gbsg.status, unit), -2625.719, 0, atol=2e-3)


@THRESHOLDS
@pytest.mark.parametrize("threshold, shape, rows", [(1000.0, 2.5, 200), (2.0, 1.6, 10_000)])
def test_a_threshold_far_from_zero_or_below_a_row_outside_the_sample(family, threshold, shape, rows):
    time = threshold + np.random.default_rng(1).weibull(shape, rows)
    best = stats.weibull_min.fit(time, shape, loc=threshold, scale=1.0)
    close(height(time, family), stats.weibull_min.logpdf(time, *best).sum(), 0, atol=0.01)


@pytest.mark.slow
@THRESHOLDS
def test_a_threshold_with_no_maximum_says_so(family):
    with pytest.warns(js.ConvergenceWarning, match="without limit.*shape below 1"):
        assert not fit(5 + np.random.default_rng(0).weibull(0.6, 100), family).converged


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_a_support_that_ends(unit):
    time = stats.genpareto(-0.3, scale=490).rvs(300, random_state=1)
    close(height(time, Pareto, unit=unit), stats.genpareto.logpdf(time, *stats.genpareto.fit(time, floc=0)).sum(), 1e-7)


def test_a_plain_family_searches_briefly_and_on_few_rows(monkeypatch):
    sizes, evaluate = [], Objective.evaluate

    def counted(objective, packed, *args, **options):
        sizes.append(sum(chunk.size for chunk in packed.chunks))
        return evaluate(objective, packed, *args, **options)

    monkeypatch.setattr(Objective, "evaluate", counted)
    assert js.fit("Surv(time, event) ~ x + arm", cohort(20_000), WeibullBySurvival).converged
    assert sum(size <= 1000 for size in sizes) <= 30 and sum(size > 1000 for size in sizes) <= 14
