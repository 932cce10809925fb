"""Averages Cox predictions over the frailty. `parts` are a cumulative hazard, its variance and its gradient."""

import numpy as np

from jaxsurv.engine._frailty_integrals import FrailtyIntegrals

from ._equation import CoxEquation


def averaged_hazard(equation: CoxEquation, hazard: np.ndarray) -> np.ndarray:
    """The marginal cumulative hazard, and its derivatives in the conditional one and in the log variance."""
    if not equation.frailty:
        return np.array([hazard, np.ones_like(hazard), np.zeros_like(hazard)])
    flat, integrals = np.minimum(np.ravel(hazard), 1e200), FrailtyIntegrals(str(equation.frailty))
    if not flat.size:
        return np.zeros((3, *np.shape(hazard)))
    with np.errstate(all="ignore"):
        found = integrals.moments(np.zeros(flat.size, np.intp), flat, equation.log_variance)
    return np.reshape(
        np.where(flat == 0, 0.0, [np.maximum(-found.value, 0), found.mean, -found.score]), (3, *np.shape(hazard))
    )


def averaged(
    equation: CoxEquation, before: np.ndarray, parts: np.ndarray, between: np.ndarray | float = 0.0
) -> np.ndarray:
    """The marginal parts over a span, from the conditional ones before it and over it.

    `between` is the covariance of those two hazards if the coefficients were known.
    """
    start, stop = averaged_hazard(equation, before[0]), averaged_hazard(equation, before[0] + parts[0])
    change = stop[1] - start[1]
    found = stop[1] * parts + change * before
    found[0] = np.maximum(stop[0] - start[0], 0)
    found[1] = stop[1] ** 2 * parts[1] + change**2 * before[1] + 2 * stop[1] * change * between
    found[2 + len(equation.beta)] += stop[2] - start[2]
    return np.where(parts[0] == 0, 0.0, found)
