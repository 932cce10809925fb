"""Checks of a fitted family that its likelihood cannot make."""

import jax
import numpy as np

from jaxsurv._errors import DataWarning, warn
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._shapes import member_of
from jaxsurv.estimation._basis import stacked
from jaxsurv.estimation._integrands import all_integrands
from jaxsurv.estimation._rows import Rows, representative_times
from jaxsurv.estimation._tabulation import sampled_integrals
from jaxsurv.frames._encoder import NewRows
from jaxsurv.numerics._autodiff import derivative

from ._equation import Equation


def _warn_of_negative_hazard(d: Distribution) -> None:
    if len(falls := d._falling_times()):
        warn(
            f"The fitted hazard goes negative between times {falls[0]:.3g} and {falls[-1]:.3g}, "
            "so survival rises there. Use fewer knots, or fewer time-varying terms.",
            DataWarning,
        )


def _first_member(d: Distribution) -> Distribution:
    return member_of(d, (0,) * len(d._batch_shape()))


@jax.jit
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


@jax.jit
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


@jax.jit
def _adaptive_spans(d: Distribution, start: jax.Array, stop: jax.Array) -> jax.Array:
    return -d._span(start, stop)[0]


def _warn_of_missed_hazard(d: Distribution, latest: float, tables: list[tuple[np.ndarray, np.ndarray]]) -> None:
    """A rule can step over a short burst, which the sum over many short spans finds.

    That sum checks the adaptive rule over long spans, and `tables` of times and integrals such as refits read.
    """
    edges = np.linspace(0, latest, 481)
    read = np.array([(times[-1], integrals[0, -1]) for times, integrals in tables]).reshape(-1, 2)
    asked = np.r_[edges[15::15], read[:, 0]]
    fine = np.sort(np.r_[edges, np.resize(asked[::-1], 32)])
    ends = np.r_[fine[:-1], np.zeros(32)], np.r_[fine[1:], asked[:32]]
    found = jax.device_get(_adaptive_spans(*jax.device_put((d, *ends))))
    summed, direct = np.r_[0, np.cumsum(found[:-32])][np.searchsorted(fine, asked)], np.r_[found[-32:], read[:, 1]]
    if (missed := np.abs(summed - direct) > 1e-5 * summed + 1e-9).any():
        warn(
            f"{type(d).__name__}'s hazard has a jump or a burst that integration can miss, so this fit and its "
            f"predictions may be wrong: H({asked[missed][0]:.4g}) comes out as {direct[missed][0]:.6g}, not "
            f"{summed[missed][0]:.6g}. Give the family hazard_jumps() or log_survival().",
            DataWarning,
        )


def _check_integrals(equation: Equation, shifts: np.ndarray, sample: Rows) -> None:
    """At the first row's parameters."""
    parametrisation, times = equation.parametrisation, representative_times(sample.y)
    intercepts, latest = equation.z[: equation.slots].copy(), float(times.max())
    np.add.at(intercepts, list(parametrisation.targets), shifts[:, 0])
    if not (latest > 0 and np.isfinite(intercepts).all()):
        return
    in_tables = []
    for integrand in all_integrands(parametrisation):
        part = _first_member(integrand.part_at(intercepts))
        earliest, shares = float(times[times > 0].min()) / 4, (1.0,) if integrand.is_density else (1.0, 0.83, 0.61)
        found = [
            table for share in shares if (table := sampled_integrals(integrand, intercepts, earliest, share * latest))
        ]
        in_tables.append(type(part))
        if not integrand.is_density:
            _warn_of_missed_hazard(part, latest, found)
        elif found and abs((total := found[0][1][:, 0].sum()) - 1) > 1e-6:
            raise ValueError(
                f"{type(part).__name__}'s density integrates to {total:.6g} over positive times, not to 1, for {part}. "
                "Is a constant or a factor of 1/t missing? If some never fail, define the survival instead."
            )
    for member in _members(equation, shifts):
        if member._integrates_hazard and type(member) not in in_tables:
            _warn_of_missed_hazard(_first_member(member), latest, [])


def _members(equation: Equation, shifts: np.ndarray) -> list[Distribution]:
    d = equation.parametrisation.build(equation.z[: equation.slots], list(shifts))
    return list(dict.fromkeys(owner for owner, _ in d._walk()))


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
        _check_integrals(equation, shifts, sample)
    for member in _members(equation, shifts):
        if member._can_fall:
            _warn_of_negative_hazard(member)
        elif not member._is_built_in and member._continuous and "log_survival" in member._defined:
            if len(member._defined) > 1:
                _require_one_hazard(member, rows)
            if member._origin == 0:
                _warn_of_mass_at_zero(member)
