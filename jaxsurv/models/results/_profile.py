"""The profile-likelihood limits of a fit's coefficient."""

import numpy as np

from jaxsurv._errors import ConvergenceWarning, warn
from jaxsurv.inference._profile import limit_of
from jaxsurv.numerics._settings import double_precision

from ._coefficients import describe
from ._fitted_model import FittedModel


def profile_limits(model: FittedModel, position: int, z: float) -> tuple[float, float]:
    found = model.coefficients
    estimate, se = found.values[position], found.se[position]
    if found.held[position]:
        return (estimate, estimate) if se == 0 else (np.nan, np.nan)
    # Where the estimate ran off, Wald's error is no guide, but the limit on the near side still exists.
    step = z * se if model.converged else np.fmin(z * se, abs(estimate) / 4 + 1e-8)
    with double_precision():
        profile = model.solution.profile(position)
        peak, _ = profile(estimate, None)
        limits = limit_of(profile, estimate, peak, -step, z), limit_of(profile, estimate, peak, step, z)
    if np.isnan(limits).any():
        warn(
            f"A profile limit of {describe(found.labels[position])} could not be found, and is NaN.", ConvergenceWarning
        )
    return limits
