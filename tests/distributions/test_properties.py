"""One suite over every family. Integrals are checked against SciPy's quadrature of the survival function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Makeham, WeibullByHazard, WeibullBySurvival, close, slow_if
from scipy import integrate, stats

import jaxsurv as js

FAMILIES = {
    "exponential": (js.Exponential(0.4), stats.expon(scale=2.5)),
    "weibull": (js.Weibull(1.5, 3.0), stats.weibull_min(1.5, scale=3)),
    "lognormal": (js.LogNormal(0.7, 0.6), stats.lognorm(0.6, scale=np.exp(0.7))),
    "loglogistic": (js.LogLogistic(3.5, 2.0), stats.fisk(3.5, scale=2)),
    "gompertz": (js.Gompertz(0.3, 0.15), stats.gompertz(0.5, scale=1 / 0.3)),
    "gamma": (js.Gamma(2.5, 0.8), stats.gamma(2.5, scale=1.25)),
    "gengamma": (js.GenGamma(0.5, 0.4, -0.5), stats.gengamma(4, -1.25, scale=np.exp(0.5) * 4**0.8)),
    "gengamma.orig": (js.GenGammaOrig(1.3, 2.0, 0.7), stats.gengamma(0.7, 1.3, scale=2)),
    "genf.orig": (js.GenFOrig(0.0, 1.0, 2.0, 4.5), stats.f(4, 9)),
    "truncated_normal": (js.TruncatedNormal(1.0, 2.0), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "extreme_value": (js.ExtremeValue(1.0, 2.0), stats.gumbel_l(1, 2)),
    "logistic": (js.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "normal": (js.Normal(1.0, 2.0), stats.norm(1, 2)),
    "log_location_scale": (js.LogLocationScale(js.Logistic, np.log(2), 1 / 3.5), stats.fisk(3.5, scale=2)),
    "spline": (js.RoystonParmar([-1.0, 2.0, 0.0], (-1, 0, 1)), stats.weibull_min(2, scale=np.exp(0.5))),
    "by_hazard": (WeibullByHazard(0.5, 3.0), stats.weibull_min(0.5, scale=3)),
    "by_survival": (WeibullBySurvival(1.5, 3.0), stats.weibull_min(1.5, scale=3)),
    "ph": (js.ProportionalHazards(js.Weibull(2.0, 3.0), np.log(4)), stats.weibull_min(2, scale=1.5)),
    "aft": (js.AcceleratedFailureTime(js.LogNormal(0.0, 0.6), 0.7), stats.lognorm(0.6, scale=np.exp(0.7))),
    "po": (js.ProportionalOdds(js.LogLogistic(3.0, 2.0), np.log(8)), stats.fisk(3, scale=1)),
    "piecewise": (js.PiecewiseExponential([0.4, 0.4, 0.4], [1.0, 2.5]), stats.expon(scale=2.5)),
}
P = np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
SLOW_FUNCTIONS = {"gengamma.orig", "genf.orig"}
SLOW_MEANS = SLOW_FUNCTIONS | {"truncated_normal", "extreme_value", "normal", "spline", "by_survival", "ph", "po"}


def each_family(slow=()):
    cases = [slow_if(name in slow, *pair, name=name) for name, pair in FAMILIES.items()]
    return pytest.mark.parametrize("d, twin", cases)


@each_family(slow=SLOW_FUNCTIONS)
def test_functions_agree_with_scipy_and_each_other(d, twin, x64):
    t = twin.ppf(P)
    close(d.log_survival(t), twin.logsf(t), 1e-8)
    close(d.log_cdf(t), twin.logcdf(t), 1e-8)
    close(d.log_prob(t), twin.logpdf(t), 1e-8, 1e-10)
    close(d.hazard(t) * d.survival(t), d.prob(t), 1e-10)
    close(jax.jvp(d.cumulative_hazard, (t,), (np.ones(5),))[1], d.hazard(t), 1e-7)
    # One call, with the edges, since each compiles a root finder.
    close(d.quantile(np.r_[P, 0, 1, -0.1, 1.1, np.nan]), [*t, *twin.support(), *[np.nan] * 3], 1e-7, 1e-14, nans=3)
    close(d.mortality_rate(t, 0.5), -np.expm1(twin.logsf(t + 0.5) - twin.logsf(t)), 1e-6)

    edges = np.array([-np.inf, -1.0, 0.0, np.inf, np.nan])
    with np.errstate(all="ignore"):
        close(d.survival(edges), twin.sf(edges), nans=1)
        close(d.cdf(edges), twin.cdf(edges), nans=1)
    close(d.prob(edges)[np.array([0, 3])], 0)


@each_family(slow=SLOW_MEANS)
def test_means_agree_with_scipy(d, twin, x64):
    t = twin.ppf(P[1:4])
    area = lambda a: integrate.quad(twin.sf, a, np.inf, epsabs=0, epsrel=1e-11)[0]
    with np.errstate(all="ignore"):
        areas = np.array([area(a) for a in t])
    close(d.mean_residual_life(t), areas / twin.sf(t), 1e-7)
    close(d.restricted_mean(np.append(t, np.inf)), twin.mean() - np.append(areas, 0), 1e-7)
    close(d.variance(), twin.var(), 1e-7)
    close(d.moment(2), twin.moment(2), 1e-7)


@each_family()
def test_float32_stays_finite_and_close(d, twin):
    t = jnp.asarray(twin.ppf([1e-4, 0.5, 1 - 1e-4]), jnp.float32)
    total = lambda d: js.log_likelihood(d, js.Surv(t, jnp.array([True, False, False]))).sum()
    value, gradient = jax.jit(jax.value_and_grad(total))(d)
    assert value.dtype == jnp.float32
    close(value, twin.logpdf(float(t[0])) + twin.logsf(np.asarray(t[1:], float)).sum(), 1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


@pytest.mark.parametrize(
    "special, parent",
    [
        (js.Weibull(1.0, 2.5), js.Exponential(0.4)),
        (js.Gompertz(0.0, 0.4), js.Exponential(0.4)),
        (js.Gamma(1.0, 0.4), js.Exponential(0.4)),
        (js.GenGamma(0.3, 0.5, 0.0), js.LogNormal(0.3, 0.5)),
        (js.GenGamma(0.3, 0.5, 1.0), js.Weibull(2.0, np.exp(0.3))),
        (js.GenGamma(0.3, 0.5, 0.5), js.Gamma(4.0, 4 * np.exp(-0.3))),
        (js.GenF(0.3, 0.5, -0.7, 0.0), js.GenGamma(0.3, 0.5, -0.7)),
        (js.GenF(0.3, 0.5, 0.0, 0.0), js.LogNormal(0.3, 0.5)),
        (js.GenF(0.3, 0.5, 0.0, 1.0), js.LogLogistic(2**0.5 / 0.5, np.exp(0.3))),
        (js.Weibull.from_rate(0.5, 3.0), js.Weibull(3.0, 2.0)),
        (js.MixtureCure(js.Weibull(2.0, 1.0), 0.0), js.Weibull(2.0, 1.0)),
        (Makeham(0.0, 0.15, 0.3), js.Gompertz(0.3, 0.15)),
    ],
    ids=repr,
)
def test_special_cases_equal_their_parents(special, parent, x64):
    t = np.array([1e-3, 0.3, 1.0, 4.0, 30.0])
    close(special.log_survival(t), parent.log_survival(t), 1e-9)
    close(special.log_hazard(t), parent.log_hazard(t), 1e-9, 1e-11)
    close(special.mean(), parent.mean(), 1e-8)
