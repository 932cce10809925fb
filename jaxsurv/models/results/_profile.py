"""Profile-likelihood limits: where the best fit with one coefficient held falls far enough below the maximum."""

import numpy as np

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._newton import Settings, State, Status

from ._coefficients import describe
from ._fitted_model import FittedModel, Profile

SETTINGS = Settings(1e-9, max_steps=60, rough=True)


def supremum(state: State) -> float:
    reached = state.status in (Status.CONVERGED, Status.DIVERGING, Status.FLAT)
    return float(state.value + state.decrement / 2) if reached else np.nan


def limit_of(profile: Profile, estimate: float, peak: float, first_step: float, z: float) -> float:
    """By false position on the root of the deviance, which is nearly linear in the coefficient."""
    inside, outside, start, step = (0.0, 0.0), None, None, 1.0
    for attempt in range(60):
        value, reached = profile(estimate + step * first_step, start)
        if np.isnan(value):
            step = (inside[0] + step) / 2
            continue
        root = np.sqrt(max(2 * (peak - value), 0))
        if abs(root - z) < 1e-7:
            return estimate + step * first_step
        if root < z:
            inside, start = (step, root), reached
        else:
            outside = (step, root)
        if outside is None:
            if step > 200 or (step > 8 and root < 1e-2):
                return first_step * np.inf
            step *= min(1.02 * z / max(root, 1e-9), 2.5)
        else:
            share = 0.5 if attempt % 4 == 3 else (z - inside[1]) / (outside[1] - inside[1])
            step = inside[0] + share * (outside[0] - inside[0])
    return np.nan


def profile_limits(model: FittedModel, position: int, z: float) -> tuple[float, float]:
    found = model.coefficients
    estimate, se = found.values[position], found.se[position]
    if found.held[position]:
        return (estimate, estimate) if se == 0 else (np.nan, np.nan)
    # Where the estimate ran off, Wald's error is no guide, but the limit on the near side still exists.
    step = z * se if model.converged else np.fmin(z * se, abs(estimate) / 4 + 1e-8)
    with double_precision():
        profile = model.profile(position)
        peak, _ = profile(estimate, None)
        limits = limit_of(profile, estimate, peak, -step, z), limit_of(profile, estimate, peak, step, z)
    if np.isnan(limits).any():
        warn(
            f"A profile limit of {describe(found.labels[position])} could not be found, and is NaN.", ConvergenceWarning
        )
    return limits
