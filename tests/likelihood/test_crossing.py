import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsurv as js


def rows(rate, outcomes):
    d, y = js.ProportionalHazards(js.Exponential(np.ones(rate)), 0.0), js.Surv(np.ones(outcomes))
    return jax.eval_shape(lambda d, y: js.log_likelihood(d, y), d, y).shape


@pytest.mark.parametrize("rate, outcomes", [((7, 1), (7,)), ((7,), (7, 1)), ((3, 7, 1), (7,)), ((7, 7), (7,))])
def test_a_column_against_a_row_warns(rate, outcomes):
    with pytest.warns(UserWarning, match=r"rate has the shape .*7.* If the pairing is meant"):
        assert rows(rate, outcomes)[-2:] == (7, 7)


@pytest.mark.parametrize(
    "rate, outcomes",
    [((3, 1), (7,)), ((7, 1), (7, 5)), ((7, 1), (7, 7)), ((7, 1), (1, 7)), ((1, 7), (7, 1)), ((1, 1), (1,))],
)
def test_deliberate_broadcasting_is_quiet(rate, outcomes):
    assert rows(rate, outcomes) == np.broadcast_shapes(rate, outcomes)


@pytest.mark.parametrize("options", [{}, {"optimizer": optax.adam(0.1), "batch_size": 10}])
@pytest.mark.parametrize(
    "terms",
    [
        lambda b, x, t: js.log_likelihood(js.Exponential(jnp.exp(x @ b)), js.Surv(t)).sum(),
        lambda b, x, t: x @ b - jnp.exp(x @ b) * t,
    ],
)
def test_mle_warns_before_it_computes(terms, options):
    with pytest.raises(UserWarning, match="400"):  # the suite turns warnings into errors
        jax.jit(lambda x, t: js.mle(terms, jnp.zeros((1, 1)), x, t, **options))(np.ones((400, 1)), np.ones(400))


def test_square_data_may_give_square_terms():
    y = js.Surv(np.full((4, 4), 2.0))
    found = js.mle(lambda d: js.log_likelihood(d, y), js.Exponential(1.0))
    assert found.params.rate == pytest.approx(0.5, rel=1e-3)
