"""Families as a user would write them, each by its log-survival or by its log-hazard alone."""

import jax.numpy as jnp

import jaxsurv as js


class _ShapeAndScale(js.Distribution):
    shape: js.Positive
    scale: js.Positive
    main_parameter = "scale"


class WeibullSurvival(_ShapeAndScale):
    def log_survival(self, t):
        return -((t / self.scale) ** self.shape)


class WeibullHazard(_ShapeAndScale):
    def log_hazard(self, t):
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(t / self.scale)


class LogLogisticSurvival(_ShapeAndScale):
    def log_survival(self, t):
        return -jnp.log1p((t / self.scale) ** self.shape)


class LogLogisticHazard(_ShapeAndScale):
    def log_hazard(self, t):
        ratio = t / self.scale
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(ratio) - jnp.log1p(ratio**self.shape)


class Makeham(js.Distribution):
    background: js.Positive
    rate: js.Positive
    shape: js.Real

    def log_hazard(self, t):
        return jnp.log(self.background + self.rate * jnp.exp(self.shape * t))


# By the built-in family that each is timed against, and the method that it has.
FAMILIES = {
    ("weibull", "log-survival"): WeibullSurvival,
    ("weibull", "log-hazard"): WeibullHazard,
    ("loglogistic", "log-survival"): LogLogisticSurvival,
    ("loglogistic", "log-hazard"): LogLogisticHazard,
    ("gompertz", "log-hazard"): Makeham,
}
