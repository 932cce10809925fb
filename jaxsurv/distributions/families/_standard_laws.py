"""Standard laws on the real line. A location, a scale and perhaps `exp` turn one into a family."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxsurv.distributions._base import Distribution
from jaxsurv.numerics import _log_concave as log_concave
from jaxsurv.numerics._elementary import (
    EULER_GAMMA,
    HALF_LOG_2PI,
    log1mexp,
    log_cdf_from_log_cumulative_hazard,
    log_cumulative_hazard_from_tails,
    logistic_tails,
)
from jaxsurv.numerics._normal import normal_deviate, normal_tail
from jaxsurv.numerics._roots import increasing_root


def _log_gamma_of_one_plus(x: Array) -> Array:
    return jnp.where(x > -1, gammaln(1 + jnp.where(x > -1, x, 0.0)), jnp.inf)


class Law:
    mean: float
    variance: float

    def tails(self, w: Array) -> log_concave.Tails:
        raise NotImplementedError

    def log_survival(self, w: Array) -> Array:
        return self.tails(w).log_survival

    def log_hazard(self, w: Array) -> Array:
        return self.tails(w).log_hazard

    def log_cdf(self, w: Array) -> Array:
        return self.tails(w).log_cdf

    def both_tails(self, w: Array) -> tuple[Array, Array]:
        return self.tails(w)[:2]

    def log_prob(self, w: Array) -> Array:
        return self.log_hazard(w) + self.log_survival(w)

    def deviate(self, log_survival: Array) -> Array:
        """The w with this log-survival. The argument has the full shape of the result."""
        target = jnp.log(-log_survival)
        excess = lambda x: log_cumulative_hazard_from_tails(*self.both_tails(jnp.sinh(x))) - target
        return jnp.sinh(increasing_root(excess, jnp.arcsinh(normal_deviate(log_survival)), -25.0, 25.0))

    def log_mgf(self, theta: Array) -> Array:
        raise NotImplementedError


class _Elementary(Law):
    def both_tails(self, w: Array) -> tuple[Array, Array]:
        return self.log_survival(w), self.log_cdf(w)


class ExtremeValueLaw(_Elementary):
    mean, variance = -EULER_GAMMA, math.pi**2 / 6

    def log_survival(self, w: Array) -> Array:
        return -jnp.exp(w)

    def log_hazard(self, w: Array) -> Array:
        return w

    def log_cdf(self, w: Array) -> Array:
        return log_cdf_from_log_cumulative_hazard(w)

    def deviate(self, log_survival: Array) -> Array:
        return jnp.log(-log_survival)

    def log_mgf(self, theta: Array) -> Array:
        return _log_gamma_of_one_plus(theta)


class LogisticLaw(_Elementary):
    mean, variance = 0.0, math.pi**2 / 3

    def log_survival(self, w: Array) -> Array:
        return logistic_tails(w).log_survival

    def log_hazard(self, w: Array) -> Array:
        return logistic_tails(w).log_cdf

    log_cdf = log_hazard

    def deviate(self, log_survival: Array) -> Array:
        return log1mexp(log_survival) - log_survival

    def log_mgf(self, theta: Array) -> Array:
        return _log_gamma_of_one_plus(theta) + _log_gamma_of_one_plus(-theta)


class NormalLaw(_Elementary):
    mean, variance = 0.0, 1.0

    def log_survival(self, w: Array) -> Array:
        return normal_tail(w).log_survival

    def log_hazard(self, w: Array) -> Array:
        return normal_tail(w).log_hazard

    def log_cdf(self, w: Array) -> Array:
        return normal_tail(-w).log_survival

    def log_prob(self, w: Array) -> Array:
        return -w * w / 2 - HALF_LOG_2PI

    def deviate(self, log_survival: Array) -> Array:
        return normal_deviate(log_survival)

    def log_mgf(self, theta: Array) -> Array:
        return theta * theta / 2


class GenGammaLaw(Law):
    def __init__(self, Q: Array) -> None:
        self.Q = Q

    def tails(self, w: Array) -> log_concave.Tails:
        return log_concave.gengamma_tails(w, self.Q)

    def log_prob(self, w: Array) -> Array:
        return log_concave.gengamma_log_density(w, self.Q)

    def log_mgf(self, theta: Array) -> Array:
        return log_concave.log_gamma_moment(theta * theta, theta * self.Q, self.Q * self.Q)


class GenFLaw(Law):
    def __init__(self, Q: Array, P: Array) -> None:
        self.Q, self.P = Q, P

    def tails(self, w: Array) -> log_concave.Tails:
        return log_concave.genf_tails(w, self.Q, self.P)

    def log_prob(self, w: Array) -> Array:
        return log_concave.genf_log_density(w, self.Q, self.P)

    def log_mgf(self, theta: Array) -> Array:
        alpha, beta = log_concave.genf_roots(self.Q, self.P)
        delta = alpha + beta
        share = jnp.where(delta > 0, alpha / jnp.where(delta > 0, delta, 1.0), 0.5)
        numerator = log_concave.log_gamma_moment(theta * theta * share, theta * alpha, delta * alpha)
        return numerator + log_concave.log_gamma_moment(theta * theta * (1 - share), -theta * beta, delta * beta)


class DistributionLaw(_Elementary):
    """A distribution's own formulas, read on the whole real line."""

    def __init__(self, d: Distribution) -> None:
        self.distribution = d

    def log_survival(self, w: Array) -> Array:
        return self.distribution._log_survival(w)

    def log_hazard(self, w: Array) -> Array:
        return self.distribution._log_hazard(w)

    def log_cdf(self, w: Array) -> Array:
        return self.distribution._log_cdf(w)
