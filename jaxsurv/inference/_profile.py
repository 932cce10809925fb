"""Profile-likelihood limits: where the best fit with one coefficient held falls far enough below the maximum."""

import numpy as np

from ._solution import Profile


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
