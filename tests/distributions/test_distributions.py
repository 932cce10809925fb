import dataclasses
import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from helpers import Makeham, WeibullByHazard, WeibullBySurvival, close
from scipy import special, stats

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")


def gompertz_residual_life(t):
    z = mp.mpf("0.02") * mp.exp(t / 10)
    return mp.exp(z) * mp.e1(z) * 10


def weibull_residual_life(t):
    z = (t / 3) ** 1.5
    return 2 * mp.exp(z) * mp.gammainc(mp.mpf(2) / 3, z)


@pytest.mark.parametrize(
    "d, exact",
    [
        (js.Weibull(1.5, 3.0), weibull_residual_life),
        (WeibullBySurvival(1.5, 3.0), weibull_residual_life),
        (js.Gamma(2.5, 2.0), lambda t: mp.gammainc(3.5, 2 * t) / mp.gammainc(2.5, 2 * t) / 2 - t),
        (js.Gompertz(0.1, 0.002), gompertz_residual_life),
        (js.LogLogistic(2.0, 3.0), lambda t: 3 * mp.atan(3 / t) * (1 + (t / 3) ** 2)),
        (js.LogNormal(0.0, 0.5), lambda t: mp.exp(0.125) * mp.ncdf(0.5 - 2 * mp.log(t)) / mp.ncdf(-2 * mp.log(t)) - t),
        (js.TruncatedNormal(1.0, 2.0), lambda t: 2 * mp.npdf((t - 1) / 2) / mp.ncdf((1 - t) / 2) + 1 - t),
    ],
    ids=lambda value: type(value).__name__,
)
def test_mean_residual_life_where_survival_is_1e_minus_300(d, exact):
    t = d._time_at(jnp.log(jnp.array([0.5, 1e-20, 1e-300])))
    with mp.workdps(60):
        close(d.mean_residual_life(t), [float(exact(mp.mpf(float(u)))) for u in t], 1e-8)


def test_infinite_answers_are_inf():
    heavy, plateau = js.LogLogistic(np.array([0.5, 1.0, 1.5]), 2.0), js.Gompertz(-0.5, 0.25)
    assert np.isinf(heavy.mean()).tolist() == np.isinf(heavy.mean_residual_life(3.0)).tolist() == [True, True, False]
    assert np.isinf(heavy.variance()).all()
    assert plateau.mean() == plateau.median() == plateau.variance() == plateau.mean_residual_life(1.0) == np.inf
    close(plateau.survival(np.inf), np.exp(-0.5))
    assert js.MixtureCure(js.Weibull(2.0, 1.0), 0.2).mean() == np.inf
    close(js.NonMixtureCure(js.Weibull(2.0, 1.0), 0.2).survival(np.inf), 0.2)


def test_hazard_at_the_edges():
    t = np.array([-1.0, 0.0, np.inf])[:, None]
    for family in (js.Weibull, WeibullByHazard):
        close(family(np.array([0.5, 1.0, 2.0]), 4.0).hazard(t), [[0, 0, 0], [np.inf, 0.25, 0], [0, 0.25, np.inf]])
    close(js.Gamma(2.5, 3.0).hazard(t), [0, 0, 3])
    close(js.Weibull(2.0, 1.0).mean_residual_life(t), [1 + np.pi**0.5 / 2, np.pi**0.5 / 2, 0])
    gradient = jax.grad(lambda d: d.survival(t).sum() + d.cdf(t).sum())(js.Weibull(0.5, 4.0))
    close(jax.tree.leaves(gradient), 0)


def test_hazard_alone_is_integrated_past_an_infinite_start():
    class LogLogisticByHazard(js.Distribution):
        shape: js.Positive

        def log_hazard(self, t):
            return jnp.log(self.shape) + (self.shape - 1) * jnp.log(t) - jnp.log1p(t**self.shape)

    t = np.array([1e-9, 1.0, 1e9])
    close(LogLogisticByHazard(0.5).log_survival(t), -np.log1p(t**0.5), 1e-10)


def test_quantiles_and_samples_are_differentiable():
    step = 1e-6
    slope = jax.grad(lambda shape: js.Gamma(shape, 1.0).quantile(0.3))(2.5)
    close(slope, (special.gammaincinv(2.5 + step, 0.3) - special.gammaincinv(2.5 - step, 0.3)) / (2 * step), 1e-7)
    draw = lambda scale: WeibullBySurvival(1.5, scale).sample(jax.random.key(0), (2000,))
    draws, slopes = jax.jvp(draw, (3.0,), (1.0,))
    close(slopes, draws / 3)
    assert stats.kstest(draws, stats.weibull_min(1.5, scale=3).cdf).pvalue > 0.01


def test_tail_derivatives_agree_in_both_modes_through_q_of_zero():
    log_survival = lambda Q: js.GenGamma(0.0, 1.0, Q).log_survival(2.0)
    Q, w = np.array([-1e-9, 0.0, 1e-9]), np.log(2.0)
    forward = jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(log_survival))))(Q)
    close(jax.jit(jax.vmap(jax.grad(jax.grad(log_survival))))(Q), forward[1], 1e-7)
    close(jax.grad(log_survival)(0.0), -(w * w + 2) / 6 * stats.norm.pdf(w) / stats.norm.sf(w), 1e-9)


@pytest.mark.parametrize(
    "d, hazard, residual_life",
    [
        (js.Exponential(2.0), "constant", "constant"),
        (
            js.Weibull([0.5, 1.0, 2.0], 1.0),
            ["decreasing", "constant", "increasing"],
            ["increasing", "constant", "decreasing"],
        ),
        (js.Gamma([0.5, 2.0], 1.0), ["decreasing", "increasing"], ["increasing", "decreasing"]),
        (js.Gompertz([-0.5, 0.5], 1.0), ["decreasing", "increasing"], ["undefined", "decreasing"]),
        (js.LogLogistic([0.8, 2.0], 1.0), ["decreasing", "unimodal"], ["undefined", "bathtub"]),
        (js.LogNormal(0.0, 1.0), "unimodal", "bathtub"),
        (js.TruncatedNormal(1.0, 1.0), "increasing", "decreasing"),
        (js.GenGamma(0.0, 1.0, 2.0), "bathtub", "unimodal"),
        (
            WeibullBySurvival([0.5, 1.0, 2.0], 1e6),
            ["decreasing", "constant", "increasing"],
            ["increasing", "constant", "decreasing"],
        ),
        (js.ProportionalOdds(js.LogLogistic(3.0, 1.0), 1.0), "unimodal", "bathtub"),
        (js.PiecewiseExponential([1.0, 3.0, 1.0, 3.0], [1, 2, 3]), "other", "other"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_shapes(d, hazard, residual_life):
    assert np.array_equal(d.hazard_shape(), hazard)
    assert np.array_equal(d.mean_residual_life_shape(), residual_life)


def test_calibration_table():
    solve = lambda d, name: getattr(js.calibrate(d, name, t=3, survival=np.exp(-3)), name)
    close(1 / solve(js.Weibull([0.5, 1.5], 1.0), "scale"), [3, 0.69336], 0, 5e-6)
    close(np.exp(-solve(js.LogNormal(0.0, [1, 1 / 3]), "meanlog")), [1.73033, 0.57716], 0, 5e-6)
    close(solve(js.Gamma([2, 3], 1.0), "rate"), [1.58301, 2.10054], 0, 5e-6)
    with pytest.raises(ValueError, match="no value of shape"):
        solve(js.Weibull(1.0, 10.0), "shape")


def test_log_time_maps_and_generating_functions():
    for d in (js.Weibull(1.5, 3.0), js.LogNormal(0.3, 0.5), js.LogLogistic(2.0, 3.0)):
        close(d.log_time().survival(np.log(2.0)), d.survival(2.0))
        close(jax.tree.leaves(type(d).from_log_time(d.log_time())), jax.tree.leaves(d))
    close(js.ExtremeValue(1.0, 2.0).mgf([0.3, -0.6]), [np.exp(0.3) * special.gamma(1.6), np.inf])
    close(js.Gamma(2.5, 2.0).mgf([1.0, 2.0]), [2**2.5, np.inf])


def test_discrete():
    d = js.Discrete([0.2, 0.5, 1.0], [1, 2, 5])
    close(d.pmf([1, 2, 3, 5]), [0.2, 0.4, 0, 0.4])
    close(d.hazard([1, 2, 3]), [0.2, 0.5, 0])
    close(d.survival([0, 1, 2, 4, 5]), [1, 0.8, 0.4, 0.4, 0])
    close(d.survival([1, 2, 5, 6], inclusive=True), [1, 0.8, 0.4, 0])
    close(d.quantile([0.1, 0.2, 0.6, 0.61, 1]), [1, 1, 2, 5, 5])
    close(
        [d.mean(), d.variance(), d.restricted_mean(3), d.mean_residual_life(1), d.mortality_rate(1)],
        [3, 2.8, 2.2, 2.5, 0.5],
    )
    close(js.log_likelihood(d, js.Surv([2, 2, 5], [1, 0, 1], entry=[0, 0, 1])), np.log([0.4, 0.4, 0.5]))


def test_piecewise_puts_a_break_in_the_later_piece():
    d = js.PiecewiseExponential([0.5, 2.0], [1.0])
    close(d.hazard([0, 0.99, 1.0]), [0.5, 0.5, 2.0])
    close(d.mean(), 2 * (1 - np.exp(-0.5)) + np.exp(-0.5) / 2)
    close(js.ProportionalHazards(d, np.log(2)).mean(), 1 - np.exp(-1) + np.exp(-1) / 4)


def test_a_subclass_does_not_inherit_closed_forms_that_no_longer_hold():
    class Doubled(js.Exponential):
        def log_hazard(self, t):
            return super().log_hazard(t) + jnp.log(2.0)

    close([Doubled(0.5).survival(1.0), Doubled(0.5).median()], [np.exp(-1), np.log(2)])


def test_distributions_are_immutable_checked_pytrees():
    d = Makeham(0.1, 0.2, 0.3)
    assert jax.tree.leaves(pickle.loads(pickle.dumps(d))) == [0.1, 0.2, 0.3]
    assert js.Weibull(np.ones((3, 1)), np.ones(4)).survival(np.ones((2, 1, 1))).shape == (2, 3, 4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        d.rate = 1.0
    with pytest.raises(ValueError, match="scale must be positive"):
        js.Weibull(1.0, -2.0)
    with pytest.raises(TypeError, match="must define log_hazard"):
        type("Empty", (js.Distribution,), {})()
