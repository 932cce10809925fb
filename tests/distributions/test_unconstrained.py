import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxsurv as js


def test_only_distributions_change_scale():
    free = js.unconstrain({"baseline": js.Weibull(2.0, 3.0), "beta": jnp.ones(2), "label": "a"})
    assert free.pop("label") == "a"
    assert [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(free["baseline"])] == [
        ".shape",
        ".scale",
    ]
    moved = js.constrain(jax.tree.map(lambda leaf: leaf - 10, free))
    close([moved["baseline"].scale, moved["beta"][0]], [3 * np.exp(-10), -9], 1e-5)


def test_wrappers_inside_a_module_under_transformations():
    class Model(eqx.Module):
        lifetime: js.Distribution
        activation: object

    model = Model(js.ProportionalHazards(js.MixtureCure(js.Exponential(2.0), 0.2), -0.5), jnp.tanh)
    free = eqx.filter_jit(js.unconstrain)(model)
    close(jax.tree.leaves(free.lifetime), [np.log(2), np.log(0.25), -0.5], 1e-6)
    assert js.constrain(free).activation is jnp.tanh
    slopes = eqx.filter_grad(lambda free: sum(jax.tree.leaves(js.constrain(free).lifetime)))(free)
    close(jax.tree.leaves(slopes), [2, 0.16, 1], 1e-6)
    close(jax.vmap(lambda d: js.constrain(js.unconstrain(d)))(js.Exponential(jnp.array([1, 2]))).rate, [1, 2], 1e-6)


def test_the_two_scales_cannot_be_confused():
    natural = {"d": js.Weibull(2.0, 3.0)}
    free = js.unconstrain(natural)
    for misuse, error, message in [
        (lambda: free["d"].scale, AttributeError, "js.constrain"),
        (lambda: js.log_likelihood(free["d"], js.Surv([1.0])), TypeError, "js.constrain"),
        (lambda: js.unconstrain(free), ValueError, r"\['d'\] is already unconstrained"),
        (lambda: js.mle(lambda p: 0.0, free), ValueError, "already unconstrained"),
        (lambda: js.constrain(natural), ValueError, r"Weibull at \['d'\] is already on its natural scale"),
    ]:
        with pytest.raises(error, match=message):
            misuse()
