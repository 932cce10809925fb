"""`mle` on modules, with optimisers that read the tree, and when it fails."""

import inspect

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import close

import jaxsurv as js

pytestmark = pytest.mark.usefixtures("x64")
DATA = np.array([1.0, 2.0, 6.0])


class Model(eqx.Module):
    net: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    spread: js.Normal
    offset: float
    power: int
    counts: jax.Array
    name: str


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_a_module_keeps_its_settings(optimizer):
    net = eqx.nn.MLP(1, "scalar", 4, 0, use_final_bias=False, key=jax.random.key(0))
    model = Model(net, eqx.nn.Dropout(0.3, inference=True), js.Normal(0.0, 1.0), 0.0, 2, jnp.arange(2), "mine")

    def terms(p):
        m = p["model"]
        fitted = jnp.array([m.dropout(m.net(jnp.ones(1))), m.offset, p["a"]])
        return -((fitted - DATA) ** m.power) / 2, m.spread.log_prob(DATA)

    found = js.mle(terms, {"model": model, "a": 0, "flag": True}, optimizer=optimizer, covariance=True)
    fitted, errors, sd = found.params["model"], found.std_errors["model"], DATA.std()
    close([fitted.net.layers[0].weight[0, 0], fitted.offset, found.params["a"]], DATA, 1e-6)
    close(jax.tree.leaves((fitted.spread, errors.spread)), [3, sd, sd / 3**0.5, sd / 6**0.5], 1e-6)
    assert (fitted.power, fitted.name, fitted.dropout.p, fitted.counts.tolist()) == (2, "mine", 0.3, [0, 1])
    assert found.params["flag"] is True and errors.power is None and found.covariance.shape == (5, 5)
    assert found.status == 0 and found.reason == ""


def test_frozen_parameters_are_no_failure():
    init = {"d": js.Normal(0.0, 3.0), "unused": jnp.tanh}
    labels = jax.tree.unflatten(jax.tree.structure(init), ["go", "stay", "go"])
    for optimizer in (
        optax.multi_transform({"go": optax.sgd(1.0), "stay": optax.set_to_zero()}, labels),
        optax.chain(optax.sgd(1.0), optax.masked(optax.set_to_zero(), jax.tree.map(lambda s: s == "stay", labels))),
    ):
        found = js.mle(lambda p: p["d"].log_prob(DATA), init, optimizer=optimizer, covariance=True)
        assert found.converged and jax.tree.leaves(found.params["d"])[1] == 3
        close(jax.tree.leaves((found.params["d"], found.std_errors["d"])), [3, 3, 3**0.5, 0], 1e-6)


def test_a_parameter_may_be_released_late():
    late = optax.sgd(lambda step: jnp.where(step < 300, 0.0, 0.5))
    optimizer = optax.multi_transform({"early": optax.sgd(0.5), "late": late}, ["early", "late"])
    close(js.mle(lambda p: -((jnp.array(p) - 3) ** 2) / 2, [0.0, 0.0], optimizer=optimizer).params, 3)


# Older releases of optax take a number, and newer ones a key.
NOISE_SEED = jax.random.key(0) if "key" in inspect.signature(optax.add_noise).parameters else 0


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.5), 50),
        optax.sgd(lambda step: jnp.where(step < 100, 1e-30, 0.5)),
        optax.chain(optax.add_noise(0.0, 1.0, NOISE_SEED), optax.sgd(0.5)),
    ],
)
def test_a_pause_does_not_end_the_search(optimizer):
    found = js.mle(lambda p: -((p - 3) ** 2) / 2, 0.0, optimizer=optimizer, max_steps=5000)
    assert found.converged and found.steps < 5000
    close(found.params, 3, 1e-7)


@pytest.mark.parametrize(
    "terms, options, status, words",
    [
        (lambda p: jnp.log(p["a"] - 1), {}, 1, "not finite. Try other initial values"),
        (lambda p: jnp.log(p["a"] - 1), {"optimizer": optax.sgd(0.1)}, 1, "not finite. Try other initial values"),
        (lambda p: jnp.sqrt(p["a"]), {}, 2, r"gradient is not finite in .*\['a'\]"),
        (lambda p: -jnp.cosh(p["a"] - 9), {"max_steps": 2}, 3, "Raise max_steps"),
        (lambda p: -jnp.exp(p["a"]), {}, 4, r"infinity.*\['a'\]"),
        (lambda p: 0 * p["a"], {}, 5, r"flat.*\['a'\]"),
        (lambda p: -((p["a"] - 3) ** 2), {"optimizer": optax.sgd(0.0)}, 7, "learning rate"),
    ],
)
def test_a_failure_gives_its_reason(terms, options, status, words):
    with pytest.warns(js.ConvergenceWarning, match=words) as caught:
        found = js.mle(terms, {"a": 0.0}, **options)
    assert not found.converged and found.status == status and found.reason in str(caught[0].message)


def test_reasons_pass_through_jit_and_vmap():
    found = jax.jit(jax.vmap(lambda start: js.mle(lambda p: jnp.log(p) - p, start)))(jnp.array([2.0, -1.0]))
    assert found.status.tolist() == [0, 1] and found.reason[0] == "" and "not finite" in found.reason[1]
    assert js.Estimate(1.0, None, None, 0.0, True, 3).reason == ""
