"""JAX's strict modes of promotion change no result."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import WeibullByHazard, close, cohort

import jaxsurv as js
from jaxsurv.runtime._devices import in_threads


@pytest.fixture(autouse=True)
def _strict():
    # Set globally, since a context would not reach the worker threads.
    chosen = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
    before = {name: getattr(jax.config, name) for name in chosen}
    for name, value in chosen.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_models(tmp_path):
    data, formula, new = cohort(200), "Surv(time, event) ~ arm", {"arm": 0}
    control = data[data.arm == 0]
    mean = control.time.sum() / control.event.sum()
    fit = js.fit(formula, data, "exponential")
    fit.save(tmp_path / "fit.json")
    close(js.load(tmp_path / "fit.json").predict(new, "mean").estimate, mean)
    close(fit.bootstrap(50, seed=0).predict(new, "mean").se, mean / control.event.sum() ** 0.5, 0.4)
    close(fit.residuals("martingale").sum(), 0, atol=1e-6)
    assert len(js.fit_groups("Surv(time, event) ~ 1", data, by="arm", family="exponential")) == 2
    assert js.cox(formula, data).converged
    assert fit.plot() is not None
    plt.close("all")


def test_worker_threads():
    close(list(in_threads(lambda n: (jnp.ones((1, 2)) * jnp.arange(2) * n).sum(), range(3), threads=2)), [0, 1, 2])


@pytest.mark.parametrize("family", [js.Weibull, WeibullByHazard, js.Gamma])
def test_arrays_and_their_gradients(family):
    # Each family is the unit exponential here, and its second parameter a scale or a rate.
    t, sign = jnp.array([[1, 2]]), -1 if family is js.Gamma else 1
    y = js.Surv(t, np.array([[True, False]]), entry=0.5)

    def quantities(second):
        d = family(jnp.ones(2), second)
        return jnp.stack([js.log_likelihood(d, y).sum(), d.log_survival(t).sum(), d.median().sum()])

    close(jax.jit(jax.jacrev(quantities))(1.0), sign * np.array([1, 3, 2 * np.log(2)]), 1e-3)


def test_the_other_array_functions():
    d = js.Exponential(jnp.array([1.0, 2.0]))
    assert js.simulate(d, jax.random.key(0), (3, 2), end=jnp.array([1, 2]), entry=0.1).time.shape == (3, 2)
    close(js.calibrate(d, "rate", t=1, survival=0.5).rate, np.log(2), 1e-5)
    close(jax.grad(js.partial_log_likelihood)(jnp.zeros(2), js.Surv([1, 2])), [0.5, -0.5], 1e-6)


@pytest.mark.parametrize("options", [{}, {"optimizer": optax.lbfgs()}])
def test_mle_leaves_the_users_function_strict(options):
    y = js.Surv([1.0, 2.0, 3.0])
    close(js.mle(js.log_likelihood, js.Exponential(1.0), y, **options).params.rate, 0.5, 1e-3)
    with pytest.raises(ValueError, match="rank_promotion"):
        js.mle(lambda p: p * jnp.ones((3, 2)), jnp.ones(2), **options)
