"""Small predictions, driven from the host, against closed forms and against the route of large ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, cohort
from scipy import special

import jaxsurv as js
from jaxsurv.engine import _from_curves
from jaxsurv.engine._parametrisation import Parametrisation

WEIBULL = Parametrisation.of(js.Weibull(1.0, 1.0))


def on_host(method, shape, scale, argument, given=None):
    argument = np.array(argument, float)
    shifts, given = np.zeros((1, len(argument))), None if given is None else np.full(len(argument), given)
    with np.errstate(all="ignore"):
        return _from_curves.evaluate(WEIBULL, method, np.log([shape, scale]), shifts, argument, given)


@pytest.mark.parametrize("shape, scale", [(0.2, 3.0), (1.5, 1e-9), (1.5, 1e9), (60.0, 2.0)])
def test_values_and_derivatives_in_any_unit(shape, scale):
    p = np.array([1e-12, 0.3, 1 - 1e-9])
    time = scale * (-np.log1p(-p)) ** (1 / shape)
    close(on_host("quantile", shape, scale, p), [time, -time * np.log(time / scale), time], 1e-11)

    def area(shape):
        return scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, (time[1:] / scale) ** shape)

    value, by_shape, by_scale = on_host("restricted_mean", shape, scale, time[1:])
    close([value, by_scale], [area(shape), area(shape) - time[1:] * (1 - p[1:])], 1e-10)
    close(by_shape, (area(shape * np.exp(1e-5)) - area(shape * np.exp(-1e-5))) / 2e-5, 1e-6)


def test_given_survival_so_far():
    close(on_host("quantile", 1.0, 2.0, [0.5], 3.0)[0], 3 + 2 * np.log(2), 1e-12)
    close(on_host("restricted_mean", 1.0, 2.0, [1.0, 3.0, 7.0], 3.0)[0], [1, 3, 5 - 2 * np.exp(-2)], 1e-12)


def test_an_answer_in_doubt_is_left_to_the_family():
    assert np.isnan(on_host("restricted_mean", 1.0, 1.0, [1e14])).all()
    fit = js.fit("Surv(time, event) ~ 1", cohort(300), "exponential")
    close(fit.predict({}, "restricted_mean", times=1e14).estimate, np.exp(-fit.coef.iloc[0]), 1e-9)


@pytest.mark.parametrize("quantity", ["survival", "hazard", "density", "restricted_mean"])
def test_few_rows_get_what_many_do(quantity):
    data = cohort(1100)
    fit = js.fit("Surv(time, event) ~ x + arm", data, "loglogistic")
    close(fit.predict(data[:3], quantity, times=2.5), fit.predict(data, quantity, times=2.5)[:3], 1e-9)


def test_a_user_s_closed_form_is_used():
    class Marked(js.Distribution):
        rate: js.Positive

        def log_survival(self, t):
            return -self.rate * t

        def quantile(self, p):
            return jnp.full_like(p, 7.0) + 0 * self.rate

    assert js.fit("Surv(time, event) ~ 1", cohort(300), Marked).predict({}, "median").estimate[0] == 7
