"""Adds a shared frailty to any regression, starting from its maximum without one."""

import numpy as np

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.engine._frailty_integrals import FrailtyIntegrals
from jaxsurv.solvers._newton import Settings, Status
from jaxsurv.solvers._objective import Likelihood, Objective, Optimum
from jaxsurv.solvers._variance import FIRST_LOG_VARIANCE
from jaxsurv.solvers._warm_start import settings_for, solve_from_sample

_ROUGH = Settings(1e-2, 30, rough=True)
_LEAST_GAIN = 1e-7  # in the log-likelihood, below which the variance is taken to be 0


def held_without(held: dict[int, float], slot: int) -> dict[int, float]:
    """The same values, by their entries in the model that lacks the frailty's slot."""
    return {entry - (entry > slot): value for entry, value in held.items() if entry != slot}


def maximum_with_frailty(
    objective: Objective, likelihood: Likelihood, plain: Optimum, size: int, sampled: Likelihood | None = None
) -> Optimum:
    """`likelihood` has `size` rows, and `sampled` has a few of its clusters. The variance may be estimated as 0."""
    slot = objective.layout.variance
    assert slot is not None
    objective = objective.holding({entry + (entry >= slot): value for entry, value in plain.objective.held.items()})
    start = objective.coordinates.nearest_free(np.insert(plain.z, slot, FIRST_LOG_VARIANCE))
    settings = settings_for(size)
    rough = sampled and objective.solve(sampled, start, _ROUGH)
    if sampled and rough and rough.status == Status.CONVERGED:
        state = solve_from_sample(objective, likelihood, sampled, rough, size, settings)
    else:
        state = objective.solve(likelihood, start, settings)
    gains_nothing = state.status == Status.AT_BOUNDARY or state.value <= plain.state.value + _LEAST_GAIN
    if gains_nothing and slot not in objective.held:
        return plain._replace(objective=objective.without_variance())
    return Optimum(objective, state, None if state.status == Status.CONVERGED else plain.obstacle)


def warn_if_inexact(integrals: FrailtyIntegrals) -> None:
    if integrals.error > 1e-4:
        warn(
            f"The integrals over the frailty are good only to about {integrals.error:.0e} for each cluster, "
            "as its variance is huge.",
            ConvergenceWarning,
        )
