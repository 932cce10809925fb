"""Profile-likelihood limits: where the best fit with one coefficient held falls far enough below the maximum."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.estimation._newton import Settings, State, Status

from ._coefficients import describe

# (value of the coefficient, start or None) → the profiled objective, and a start for the next value
Profile = Callable[[float, Any], tuple[float, Any]]
SETTINGS = Settings(1e-9, max_steps=60, rough=True)


def supremum(state: State) -> float:
    reached = state.status in (Status.CONVERGED, Status.DIVERGING, Status.FLAT)
    return float(state.value + state.decrement / 2) if reached else np.nan


def parametric_profile(fit: Any, position: int) -> Profile:
    solved, z = fit._training.solved, fit._model.z
    objective, packed, entry = solved.objective, solved.packed(), int(solved.reported[position])
    holding = lambda objective, value: replace(objective, held=objective.held | {entry: value})
    if objective.absorbing_times is not None and not holding(objective, z[entry]).absorbs_at(z):
        values = np.where(np.isfinite(found := objective.report(z)[0]), found, z)
        objective = replace(objective, absorbing_times=None)
        z = np.linalg.solve(objective.coordinates.to_user, values - objective.coordinates.user_shift)

    def profile(value: float, start: Any) -> tuple[float, Any]:
        held = holding(objective, value)
        state = held.solve(packed, held.coordinates.nearest_free(z if start is None else start), SETTINGS)
        return supremum(state) * packed.unit, held.coordinates.internal(state.x)

    return profile


def _limit(profile: Profile, estimate: float, peak: float, first_step: float, z: float) -> float:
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


def profile_limits(fit: Any, position: int, z: float) -> tuple[float, float]:
    found = fit._coefficients
    estimate, se = found.values[position], fit._se[position]
    if found.held[position]:
        return (estimate, estimate) if np.isfinite(estimate) else (np.nan, np.nan)
    # Where the estimate ran off, Wald's error is no guide, but the limit on the near side still exists.
    step = z * se if fit.converged else np.fmin(z * se, abs(estimate) / 4 + 1e-8)
    with jax.enable_x64(True):
        profile = fit._profile(position)
        peak, _ = profile(estimate, None)
        limits = _limit(profile, estimate, peak, -step, z), _limit(profile, estimate, peak, step, z)
    if np.isnan(limits).any():
        warn(
            f"A profile limit of {describe(found.labels[position])} could not be found, and is NaN.", ConvergenceWarning
        )
    return limits
