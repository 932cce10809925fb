import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from helpers import close, slow_if

import jaxsurv as js

inf, nan = np.inf, np.nan


def log_of(tail, other):
    return mp.log(tail) if tail < 0.5 else mp.log1p(-other)


def gamma_tails(a, x):
    return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(a, x, mp.inf, regularized=True)


EXACT = {
    "log_ndtr": lambda x: log_of(mp.ncdf(x), mp.ncdf(-x)),
    "log1mexp": lambda x: log_of(-mp.expm1(x), mp.exp(x)),
    "log_gammainc": lambda a, x: log_of(*gamma_tails(a, x)),
    "log_gammaincc": lambda a, x: log_of(*gamma_tails(a, x)[::-1]),
    "log_betainc": lambda a, b, x: log_of(
        *(mp.betainc(*v, regularized=True) for v in [(a, b, 0, x), (b, a, 0, 1 - x)])
    ),
}
GAMMA = list(itertools.product([1e-3, 0.3, 1.0, 7.5, 400.0], [1e-30, 1e-3, 1.0, 7.5, 380.0, 1e5]))
WIDE = {
    "log_ndtr": [(x,) for x in (-1e5, -40.0, -3.0, 0.0, 1.0, 6.0, 30.0)],
    "log1mexp": [(x,) for x in (-600.0, -40.0, -0.7, -0.69, -1e-20)],
    "log_gammainc": GAMMA,
    "log_gammaincc": GAMMA,
    "log_betainc": list(itertools.product([0.02, 1.0, 300.0], [0.05, 1.0, 40.0], [1e-30, 0.01, 0.5, 1 - 1e-9])),
}
SMOOTH = {
    "log_ndtr": [(-30.0,), (0.0,), (5.0,)],
    "log1mexp": [(-50.0,), (-1.0,), (-1e-9,)],
    "log_gammainc": [(0.3, 0.01), (2.5, 2.5), (40.5, 70.0)],
    "log_gammaincc": [(0.3, 0.01), (2.5, 2.5), (4.5, 900.0)],
    "log_betainc": [(0.4, 2.2, 0.001), (2.5, 2.5, 0.5), (30.5, 3.2, 0.99)],
}
# The arguments, the limit, and the slope in x.
EDGES = {
    "log_ndtr": [(-inf, -inf, 0), (inf, 0, 0), (1e200, 0, 0)],
    "log1mexp": [(0, -inf, 0), (-inf, 0, 0), (1, nan, 0)],
    "log_gammainc": [(2, 0, -inf, 0), (2, inf, 0, 0), (0, 1, 0, 0), (inf, 1, -inf, 0), (-1, 1, nan, 0), (0, 0, nan, 0)],
    "log_gammaincc": [
        (2, 0, 0, 0),
        (1, 0, 0, -1),
        (2, inf, -inf, 0),
        (inf, 1, 0, 0),
        (1, -1, nan, 0),
        (1, nan, nan, 0),
    ],
    "log_betainc": [(2, 3, 0, -inf, 0), (2, 3, 1, 0, 0), (2, 1, 1, 0, 2), (0, 1, 0.5, 0, 0), (1, 1, 2, nan, 0)],
}


@pytest.mark.parametrize("name", EXACT)
def test_values_match_mpmath(name, x64):
    with mp.workdps(50):
        want = [float(EXACT[name](*map(mp.mpf, point))) for point in WIDE[name]]
    close(getattr(js.special, name)(*np.transpose(WIDE[name])), want, 1e-9, atol=1e-300)


@pytest.mark.parametrize("name", [slow_if(name == "log_betainc", name) for name in EXACT])
def test_derivatives_match_mpmath_and_survive_the_edges(name, x64):
    function, smooth, edges = lambda v: getattr(js.special, name)(*v), SMOOTH[name], np.array(EDGES[name])

    def orders(v):
        (value, gradient), (_, hessian) = jax.vmap(
            lambda along: jax.jvp(jax.value_and_grad(function), (v,), (along,)), out_axes=(None, 0)
        )(jnp.eye(len(v)))
        return value, gradient, hessian

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, gradients, hessians = map(np.asarray, jax.jit(jax.vmap(orders))(np.vstack([smooth, edges[:, :-2]])))
    unit = np.eye(edges.shape[1] - 2, dtype=int)
    for point, gradient, hessian in zip(smooth, gradients, hessians, strict=False):
        with mp.workdps(30):
            close(gradient, [mp.diff(EXACT[name], point, i.tolist()) for i in unit], 1e-8)
            close(hessian, [mp.diff(EXACT[name], point, (i + j).tolist()) for i in unit for j in unit], 1e-7, 1e-30)
    close(values[len(smooth) :], edges[:, -2], nans=np.isnan(edges[:, -2]).sum())
    close(gradients[len(smooth) :, -1], edges[:, -1])
    assert np.isfinite(gradients).all() and np.isfinite(hessians).all()


@pytest.mark.slow
def test_a_third_derivative_in_reverse_mode(x64):
    third = jax.jit(jax.grad(jax.grad(jax.grad(js.special.log_gammaincc))))(2.5, 4.0)
    close(third, mp.diff(lambda a: EXACT["log_gammaincc"](a, 4), 2.5, 3), 1e-7)


def test_any_numbers_broadcast_and_keep_their_dtype(x64):
    close(js.special.log_gammaincc([[1], [2]], pd.Series([1, 3])), [-1, -3, np.log(2) - 1, np.log(4) - 3])
    for dtype, tolerance in ((jnp.float32, 1e-5), (jnp.bfloat16, 1e-2)):
        value = js.special.log_gammaincc(1, jnp.array([0.5, 200], dtype))
        assert value.dtype == dtype
        close(value, [-0.5, -200], tolerance)
