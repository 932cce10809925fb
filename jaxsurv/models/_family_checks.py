"""Checks of a fitted family that its likelihood cannot make."""

from typing import Any

import jax
import numpy as np

from .._errors import DataWarning, warn
from ..distributions._royston_parmar import RoystonParmar, spline_basis
from ..estimation._basis import stacked
from ..estimation._rows import Rows, representative_times
from ..numerics._autodiff import derivative
from ._model import Model


def _warn_of_negative_hazard(spline: RoystonParmar) -> None:
    x, gamma = np.linspace(spline.knots[0], spline.knots[-1], 200), np.atleast_2d(spline.coefficients)[:, 1:]
    falls = (gamma @ np.array([np.ones_like(x), *spline_basis(x, spline.knots)[1]])).min(axis=0) < 0
    if falls.any():
        warn(
            f"The fitted hazard goes negative between times {np.exp(x[falls][0]):.3g} and {np.exp(x[falls][-1]):.3g}, "
            "so survival rises there. Use fewer knots, or fewer time-varying terms.",
            DataWarning,
        )


@jax.jit
def _both_hazards(d: Any, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.numpy.exp(d._log_hazard(t)), -derivative(d._log_survival, t)


def _require_one_hazard(d: Any, sample: Rows) -> None:
    """A slip in one of a user's two formulas would give estimates for no distribution at all."""
    times = representative_times(sample.y)
    # Off the data's own times, where a hazard may jump.
    times = np.quantile(times[times > 0], [0.1, 0.3, 0.5, 0.7, 0.9]) * 0.9973 if times.max() > 0 else np.ones(5)
    one = jax.tree.map(lambda values: np.ravel(values)[0], d)
    stated, implied = jax.device_get(_both_hazards(*jax.device_put((one, times))))
    if (differ := np.abs(stated - implied) > 1e-4 * np.abs(stated) + 1e-12 / times).any():
        raise ValueError(
            f"{type(d).__name__}'s log_hazard and log_survival disagree: for {one} at t = {times[differ][0]:.4g} "
            f"they give the hazards {stated[differ][0]:.6g} and {implied[differ][0]:.6g}. Mend one, or define only one."
        )


def check_family(model: Model, sample: Rows) -> None:
    is_suspect = lambda d: (
        isinstance(d, RoystonParmar) or (len(d._defined) > 1 and "log_hazard" in d._defined and not d._is_built_in)
    )
    if not any(is_suspect(owner) for owner, _ in model.structure.family._walk()):
        return
    rows = sample.take(slice(None, None, max(sample.size // 4096, 1)))
    designs = [basis.apply(stacked(x, rows.size)) for basis, x in zip(model.bases, rows.designs, strict=True)]
    d = model.structure.build(model.z[: model.slots], list(model.shifts(model.z, designs, 0.0)))
    for owner in dict.fromkeys(owner for owner, _ in d._walk()):
        if isinstance(owner, RoystonParmar):
            _warn_of_negative_hazard(owner)
        elif is_suspect(owner):
            _require_one_hazard(owner, rows)
