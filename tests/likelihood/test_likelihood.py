import jax
import numpy as np
import pytest
from helpers import WeibullByHazard, close
from scipy import stats

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")
nan, inf = np.nan, np.inf


@pytest.mark.parametrize(
    "d, twin",
    [
        (js.Weibull(0.7, 3.0), stats.weibull_min(0.7, scale=3)),
        (WeibullByHazard(0.7, 3.0), stats.weibull_min(0.7, scale=3)),
        (js.Gamma(2.5, 0.8), stats.gamma(2.5, scale=1.25)),
    ],
    ids=["weibull", "by_hazard", "gamma"],
)
def test_every_kind_of_row_in_one_outcome(d, twin):
    S, f = twin.sf, twin.pdf
    rows = [
        (2, 2, 0, inf, f(2)),
        (2, nan, 0, inf, S(2)),
        (2, inf, 1, inf, S(2) / S(1)),
        (0, 2, 0, inf, 1 - S(2)),
        (nan, 2, 1, inf, (S(1) - S(2)) / S(1)),
        (2, 3, 1, inf, (S(2) - S(3)) / S(1)),
        (2, 2, 1, 5, f(2) / (S(1) - S(5))),
        (2, nan, 0, 5, (S(2) - S(5)) / (1 - S(5))),
        (2, 9, 1, 5, (S(2) - S(5)) / (S(1) - S(5))),
        (0, nan, 0, inf, 1),
        (2, nan, 2, inf, 1),
    ]
    *parts, probability = np.array(rows).T
    y = js.Surv.interval(*parts)
    total = lambda d: ((values := js.log_likelihood(d, y)).sum(), values)
    gradient, values = jax.jit(jax.grad(total, has_aux=True))(d)
    close(values, np.log(probability), 1e-9, 1e-13)
    assert np.isfinite(jax.tree.leaves(gradient)).all()


def test_nothing_is_clipped_in_either_tail():
    close(js.log_likelihood(js.Weibull(2.0, 1.0), js.Surv([101.0], [1], entry=[100.0])), np.log(202) - 201)
    close(
        js.log_likelihood(js.LogNormal(0.0, 0.1), js.Surv.interval([0.0], [0.001])),
        stats.norm.logcdf(np.log(0.001) * 10),
    )


def test_time_zero_and_missing_values():
    y = js.Surv([0.0, 0.0, nan, 1.0], [0, 1, 1, nan])
    close(js.log_likelihood(js.Exponential(2.0), y), [0, np.log(2), nan, nan], nans=2)
    close(js.log_likelihood(js.Weibull(2.0, 1.0), y), [0, -inf, nan, nan], nans=2)
    close(jax.grad(lambda d: js.log_likelihood(d, y[:1]).sum())(js.Weibull(0.5, 1.0)).shape, 0)


def test_right_censored_rows_pay_nothing_for_other_kinds():
    y = js.Surv([1.0, 2.0], [1, 0])
    assert len(jax.tree.leaves(y)) == 2
    assert "log1p" not in str(jax.make_jaxpr(js.log_likelihood)(js.Weibull(2.0, 1.0), y))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: js.Surv([1, 2], [1, 2]), "event == 2"),
        (lambda: js.Surv([1, inf], [1, 0]), "infinite in row 1"),
        (lambda: js.Surv([1, 2, 3], [1, 0]), "differ in length"),
        (lambda: js.Surv(np.ones((3, 1)), np.ones(3)), "differ in length"),
        (lambda: js.Surv(["1", "2"], [1, 0]), "text"),
        (lambda: js.Surv([1, 2], [1, 0], entry=[0, 3]), "after the exit"),
        (lambda: js.Surv([1, 2], [1, 1], right_truncation=[2, 1]), "row 1"),
        (lambda: js.Surv.interval([1, 3], [2, 2]), "above"),
    ],
)
def test_bad_outcomes(make, message):
    with pytest.raises(js.DataError, match=message):
        make()


def test_simulation_has_the_right_censoring_and_entry():
    y = js.simulate(js.Exponential(1.0), jax.random.key(0), 40_000, censoring=js.Exponential(0.5), end=3.0, entry=1.0)
    assert y.time.min() > 1 and y.time.max() == 3
    close(y.event.mean(), (1 - np.exp(-3)) / 1.5, 0.015)
    with pytest.raises(ValueError, match="never fail"):
        js.simulate(js.Gompertz(-1.0, 0.1), jax.random.key(0), 50)
