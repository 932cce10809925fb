"""Cure models: a fraction never fails."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Ratios
from jaxsurv.distributions._derived import log_complement
from jaxsurv.distributions._links import LOGIT, Probability
from jaxsurv.distributions._starts import Links
from jaxsurv.numerics._elementary import expm1, log1mexp, log_cdf_from_log_cumulative_hazard, softplus

from ._wrapper import Wrapper


class Cure(Wrapper):
    cure: Probability

    main_parameter: ClassVar[str | None] = "cure"
    _keeps_times: ClassVar[bool] = True

    def _log_fractions(self) -> tuple[Array, Array]:
        """The logs of the cured and the susceptible fraction."""
        logit = self._linked("cure")
        return -softplus(-logit), -softplus(logit)

    def _baseline_time_at(self, log_baseline_cdf: Array) -> Array:
        reached = ~(log_baseline_cdf >= 0)
        return jnp.where(reached, self.baseline._time_at(log1mexp(jnp.where(reached, log_baseline_cdf, -1.0))), jnp.inf)

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        # The likelihood may peak both where the censored are cured and where they are merely late.
        censored = float(np.clip(1 - np.mean(event), 0.02, 1 - 0.5 / len(event)))
        of_failures = self.baseline._start_links(time[event], event[event])
        of_all = self.baseline._start_links(time, event)
        trials = [(of_failures, censored), (of_failures, censored / 2), (of_all, censored / 2), (of_all, 0.05)]
        return [links | {"cure": LOGIT.apply(cure)} for starts, cure in trials for links in starts]

    def _advice(self, links: Links) -> str | None:
        return "cure runs to 0: the data show no cured fraction. Fit the family alone." if links["cure"] < -8 else None


class MixtureCure(Cure):
    """S(t) = cure + (1 − cure)·S₀(t): the susceptible follow the baseline.

    Args:
        baseline: The continuous distribution of those who are not cured.
        cure: The fraction that never fails, from 0 to 1.
    """

    def log_hazard(self, t: Coerced) -> Array:
        return self.baseline._log_hazard(t) - softplus(self._linked("cure") - self.baseline._log_survival(t))

    def log_prob(self, t: Coerced) -> Array:
        return self._log_fractions()[1] + self.baseline._log_prob(t)

    def log_survival(self, t: Coerced) -> Array:
        return self._tails(t)[0]

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_cured, log_susceptible = self._log_fractions()
        log_survival, log_cdf = self.baseline._tails(t)
        log_cdf = log_cdf + log_susceptible
        late = jnp.logaddexp(log_cured, log_susceptible + log_survival)
        return jnp.where(log_cdf < -1, log_complement(jnp.minimum(log_cdf, -0.5)), late), log_cdf

    def _time_at(self, log_survival: Array) -> Array:
        return self._baseline_time_at(log1mexp(log_survival) - self._log_fractions()[1])

    # The density needs no tail, and stays finite where the baseline's survival underflows.
    _direct_density: ClassVar[bool] = True

    def _ratios(self) -> Ratios:
        return {"cure": 1.0}


class NonMixtureCure(Cure):
    """S(t) = cure^F₀(t): the cumulative hazard is bounded, and grows as the baseline's CDF.

    Args:
        baseline: The continuous distribution whose CDF is F₀.
        cure: The fraction that never fails, from 0 to 1.
    """

    def log_hazard(self, t: Coerced) -> Array:
        return jnp.log(-self._log_fractions()[0]) + self.baseline._log_prob(t)

    def log_survival(self, t: Coerced) -> Array:
        return -self._log_fractions()[0] * expm1(self.baseline._log_survival(t))

    def _tails(self, t: Array) -> tuple[Array, Array]:
        log_cumulative = jnp.log(-self._log_fractions()[0]) + self.baseline._log_cdf(t)
        return -jnp.exp(log_cumulative), log_cdf_from_log_cumulative_hazard(log_cumulative)

    def _time_at(self, log_survival: Array) -> Array:
        return self._baseline_time_at(jnp.log(log_survival / self._log_fractions()[0]))

    def _ratios(self) -> Ratios:
        return {"cure": 1.0}
