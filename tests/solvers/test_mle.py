import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close, cohort

import jaxsurv as js


def regression(params, y, x, weights=1.0, penalty=0.0):
    d = js.AcceleratedFailureTime(params["baseline"], x @ params["beta"])
    return weights * js.log_likelihood(d, y) - penalty * jnp.sum(params["beta"] ** 2) / len(x)


def problem(n=300):
    data = cohort(n)
    fit = js.fit("Surv(time, event) ~ x + arm", data)
    return (
        {"baseline": js.Weibull(1.0, 1.0), "beta": np.zeros(2)},
        js.Surv(data.time, data.event),
        data[["x", "arm"]].to_numpy(),
        fit,
    )


@pytest.mark.parametrize("double, tolerance", [(True, 1e-8), (False, 2e-3)])
def test_mle_equals_fit(double, tolerance):
    init, y, x, fit = problem()
    with jax.enable_x64(double):
        found = js.mle(regression, init, y, x)
    natural = fit.summary().natural.to_numpy()[:2]
    assert found.converged and found.params["beta"].dtype == (np.float64 if double else np.float32)
    close(np.hstack(jax.tree.leaves(found.params)), [*natural, *fit.coef.iloc[2:]], tolerance)
    close(np.hstack(jax.tree.leaves(found.std_errors)), fit.se * [*natural, 1, 1], tolerance)
    close(found.log_likelihood, fit.log_likelihood, tolerance)


def test_gradients_through_the_optimum_match_finite_differences(x64):
    init, y, x, _ = problem(60)

    @jax.jit
    def estimate(v):
        moved = js.Surv(y.time ** (1 + v[0]), y.event)
        return js.mle(regression, init, moved, x + v[1] * x**2, 1 + v[2] * x[:, 1], 1 + v[3]).params["beta"][0]

    close(
        jax.grad(estimate)(np.zeros(4)), [(estimate(step) - estimate(-step)) / 2e-5 for step in 1e-5 * np.eye(4)], 1e-6
    )


def test_a_power_study_is_one_vmap(x64):
    def trial(key, end):
        return js.mle(js.log_likelihood, js.Exponential(1.0), js.simulate(js.Exponential(2.0), key, 100, end=end))

    found = jax.vmap(trial)(jax.random.split(jax.random.key(0), 400), jnp.ones(400).at[0].set(1e-9))
    assert found.converged.tolist() == [False] + [True] * 399
    assert 0.91 < np.mean(np.abs(found.params.rate - 2)[1:] < 1.96 * found.std_errors.rate[1:]) < 0.98


def test_failure_warns_and_names_the_parameter(x64):
    with pytest.warns(js.ConvergenceWarning, match=r"\['unused'\]"):
        assert not js.mle(lambda p: -((p["used"] - 1) ** 2), {"used": 0.0, "unused": 1.0}).converged


def test_the_solver_leaves_a_saddle_and_follows_a_curved_valley(x64):
    close(jnp.abs(js.mle(lambda p: p[0] ** 2 - p[0] ** 4 / 2 - p[1] ** 2, jnp.zeros(2)).params), [1, 0], atol=1e-9)
    close(js.mle(lambda p: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, jnp.array([-1.2, 1.0])).params, [1, 1])


@pytest.mark.slow
def test_an_optimiser_stuck_in_a_valley_has_not_converged():
    init, y, x, fit = problem(3000)
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 1000))
    assert js.mle(regression, init, y, x, optimizer=adam).converged
    with pytest.warns(js.ConvergenceWarning):
        stuck = js.mle(regression, init, y, x + [300, 0], optimizer=adam)
    assert not stuck.converged and stuck.log_likelihood < fit.log_likelihood - 10


def test_lbfgs(x64):
    init, y, x, fit = problem()
    found = js.mle(regression, init, y, x, optimizer=optax.lbfgs(), covariance=True)
    assert found.converged and found.steps < 100
    close([found.params["beta"], found.std_errors["beta"]], [fit.coef.iloc[2:], fit.se.iloc[2:]], 1e-6)
    with pytest.warns(js.ConvergenceWarning):
        assert js.mle(regression, init, y, x, optimizer=optax.sgd(1e-4), max_steps=3).covariance is None
