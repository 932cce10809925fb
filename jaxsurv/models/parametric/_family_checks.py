"""Checks of a fitted family that its likelihood cannot make."""

from functools import partial

import jax
import numpy as np

from jaxsurv._errors import DataWarning, warn
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._shapes import member_of
from jaxsurv.engine._basis import stacked
from jaxsurv.engine._rows import Rows, representative_times
from jaxsurv.frames._encoder import NewRows
from jaxsurv.numerics._autodiff import derivative
from jaxsurv.runtime._programs import Program

from ._equation import Equation
from ._integral_checks import check_integrals


def _warn_of_negative_hazard(d: Distribution) -> None:
    if len(falls := d._falling_times()):
        warn(
            f"The fitted hazard goes negative between times {falls[0]:.3g} and {falls[-1]:.3g}, "
            "so survival rises there. Use fewer knots, or fewer time-varying terms.",
            DataWarning,
        )


def _first_member(d: Distribution) -> Distribution:
    return member_of(d, (0,) * len(d._batch_shape()))


@partial(Program, quick=True)
def _both_hazards(d: Distribution, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.numpy.exp(d._log_hazard(t)), -derivative(d._log_survival, t)


def _require_one_hazard(d: Distribution, sample: Rows) -> None:
    """A slip in one of a user's two formulas would give estimates for no distribution at all."""
    times = representative_times(sample.y)
    # Off the data's own times, where a hazard may jump.
    times = np.quantile(times[times > 0], [0.1, 0.3, 0.5, 0.7, 0.9]) * 0.9973 if times.max() > 0 else np.ones(5)
    one = _first_member(d)
    stated, implied = jax.device_get(_both_hazards(*jax.device_put((one, times))))
    if not np.any(implied * times > 1e-8):
        # The slip may have sent the fit to where both hazards vanish, so they are compared at ordinary values.
        one, times = one._from_links(np.full_like(o._linked(p.name), 0.3) for o, p in one._walk()), times / times[2]
        stated, implied = jax.device_get(_both_hazards(*jax.device_put((one, times))))
    if (differ := np.abs(stated - implied) > 1e-4 * np.abs(stated) + 1e-12 / times).any():
        raise ValueError(
            f"{type(d).__name__}'s {' and '.join(sorted(d._sources))} disagree: "
            f"for {one} at t = {times[differ][0]:.4g} "
            f"they give the hazards {stated[differ][0]:.6g} and {implied[differ][0]:.6g}. Mend one, or define only one."
        )


@partial(Program, quick=True)
def _earliest_log_survivals(d: Distribution) -> jax.Array:
    return d._log_survival(jax.numpy.array([1e-100, 1e-70]))


def _warn_of_mass_at_zero(d: Distribution) -> None:
    earliest, later = jax.device_get(_earliest_log_survivals(jax.device_put(_first_member(d))))
    if np.isfinite(earliest) and abs(earliest) > 1e-6 and np.isclose(earliest, later, 1e-6, 0):
        warn(
            f"{type(d).__name__}'s survival starts at {np.exp(earliest):.4g}, not at 1. For a lifetime, "
            "it must tend to 1 as t tends to 0.",
            DataWarning,
        )


def _members(equation: Equation, shifts: np.ndarray) -> list[Distribution]:
    return equation.parametrisation.members(equation.z[: equation.slots], list(shifts))


def check_new_rows(equation: Equation, new: NewRows) -> None:
    """With time-varying terms, a spline that rises for every fitted row may still fall for a new one."""
    if len(equation.bases) == 1 or not any(d._can_fall for d, _ in equation.parametrisation.family._walk()):
        return
    extremes = []
    for _, designs, offset in equation.blocks(new, 2**16):
        shifts = equation.shifts(equation.z, designs, offset)
        spread = np.arange(0, shifts.shape[1], max(new.count // 1024, 1))
        extremes.append(shifts[:, np.r_[shifts.argmin(axis=1), shifts.argmax(axis=1), spread]])
    for member in _members(equation, np.hstack(extremes)) if extremes else ():
        if member._can_fall:
            _warn_of_negative_hazard(member)


def check_family(equation: Equation, sample: Rows) -> None:
    is_sound = lambda d: d._is_built_in and not d._can_fall
    if all(is_sound(owner) for owner, _ in equation.parametrisation.family._walk()):
        return
    rows = sample.take(slice(None, None, max(sample.size // 4096, 1)))
    designs = [basis.apply(stacked(x, rows.size)) for basis, x in zip(equation.bases, rows.designs, strict=True)]
    shifts = equation.shifts(equation.z, designs, 0.0)
    if equation.parametrisation.integrates:
        check_integrals(equation, shifts[:, 0], sample)
    for member in _members(equation, shifts):
        if member._can_fall:
            _warn_of_negative_hazard(member)
        elif not member._is_built_in and member._continuous and "log_survival" in member._defined:
            if len(member._defined) > 1:
                _require_one_hazard(member, rows)
            if member._origin == 0:
                _warn_of_mass_at_zero(member)
