"""Each usual mistake in a user's family is named, with its fix."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, cohort

import jaxsurv as js


def fit(annotations, log_survival, **defaults):
    family = type("Mine", (js.Distribution,), {"__annotations__": annotations, "log_survival": log_survival} | defaults)
    return js.fit("Surv(time, event) ~ 1", cohort(50), family)


@pytest.mark.parametrize(
    "formula, message",
    [
        (lambda d: -d.rate, r"def log_survival\(self, t\)"),
        (lambda d, t, rate: -rate * t, r"def log_survival\(self, t\)"),
        (lambda d, t: None, "returns None"),
        (lambda d, t: (-d.rate * t, t), "returns a tuple"),
        (lambda d, t: -d.rate * t[:, None], r"shape \(7, 1\)"),
        (lambda d, t: jnp.sum(-d.rate * t), "Do not sum"),
        (lambda d, t: -d.rate * t * jnp.ones(3), "one value for each time"),
        (lambda d, t: -np.exp(d.rate) * t, r"NumPy.*line \d+.*jnp.exp"),
        (lambda d, t: -math.exp(d.rate) * t, "math.*jnp.exp"),
        (lambda d, t: -t if d.rate > 1 else -d.rate * t, "jnp.where"),
        (lambda d, t: -d.rate * t if t > 1 else 0.0, "jnp.where"),
        (lambda d, t: -d.rate * t**d.shape, "self.shape, which is not declared"),
    ],
)
def test_a_mistake_in_a_formula(formula, message):
    with pytest.raises(TypeError, match=f"Mine.log_survival .*{message}"):
        fit({"rate": js.Positive}, formula)


@pytest.mark.parametrize(
    "annotations, defaults, message",
    [
        ({"rate": float}, {}, "rate must be.*js.Positive"),
        ({"rate": float}, {"rate": 1.0}, "no parameters.*js.Positive"),
        ({}, {"rate": 1.0}, "no parameters.*js.Positive"),
    ],
)
def test_a_parameter_that_is_not_declared_as_one(annotations, defaults, message):
    with pytest.raises(TypeError, match=message):
        fit(annotations, lambda d, t: -d.rate * t, **defaults)


def test_a_float_with_a_default_is_a_constant():
    found, data = fit({"rate": js.Positive, "power": float}, lambda d, t: -d.rate * t**d.power, power=2.0), cohort(50)
    close(np.exp(found.coef), data.event.sum() / (data.time**2).sum())
