"""Checks, after a fit, of the integrals behind a family that has no closed survival."""

from functools import partial

import jax
import numpy as np

from jaxsurv._errors import DataWarning, warn
from jaxsurv.distributions._base import Distribution
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.engine._rows import Rows, representative_times
from jaxsurv.engine.tables._integrands import Integrand, all_integrands
from jaxsurv.engine.tables._tabulation import sampled_integrals
from jaxsurv.runtime._programs import Program

from ._equation import Equation

_COARSE_STEPS, _FINE_STEPS, _ADAPTIVE_SPANS = 8, 480, 16


@partial(Program, quick=True)
def _adaptive_cumulative_hazard(d: Distribution, t: jax.Array) -> jax.Array:
    return -d._log_survival(t)


def _require_unit_area(integrand: Integrand, intercepts: np.ndarray, earliest: float, latest: float) -> None:
    table = sampled_integrals(integrand, intercepts, earliest, latest, _FINE_STEPS)
    if table and abs((total := table[1][:, 0].sum()) - 1) > 1e-6:
        part = integrand.part_at(intercepts)
        raise ValueError(
            f"{type(part).__name__}'s density integrates to {total:.6g} over positive times, not to 1, for {part}. "
            "Is a constant or a factor of 1/t missing? If some never fail, define the survival instead."
        )


def _warn_of_missed_hazard(integrand: Integrand, intercepts: np.ndarray, earliest: float, latest: float) -> None:
    """A rule can step over a short burst. So a fine table checks the adaptive rule, and a refit's coarse tables."""
    part, asked = integrand.part_at(intercepts), np.linspace(0, latest, _ADAPTIVE_SPANS + 1)[1:]
    direct = jax.device_get(_adaptive_cumulative_hazard(*jax.device_put((part, asked))))
    for share in (1.0, 0.83, 0.61):
        if coarse := sampled_integrals(integrand, intercepts, earliest, share * latest, _COARSE_STEPS):
            asked, direct = np.append(asked, coarse[0][-1]), np.append(direct, coarse[1][0, -1])
    if not (fine := sampled_integrals(integrand, intercepts, earliest, 1.001 * latest, _FINE_STEPS, asked)):
        return
    summed = np.interp(asked, fine[0], fine[1][0])
    if (missed := np.abs(summed - direct) > 1e-5 * summed + 1e-9).any():
        warn(
            f"{type(part).__name__}'s hazard has a jump or a burst that integration can miss, so this fit and its "
            f"predictions may be wrong: H({asked[missed][0]:.4g}) comes out as {direct[missed][0]:.6g}, not "
            f"{summed[missed][0]:.6g}. Give the family hazard_jumps() or log_survival().",
            DataWarning,
        )


def _integrating_parts(parametrisation: Parametrisation, intercepts: np.ndarray) -> list[tuple[Integrand, np.ndarray]]:
    """With their intercepts. A part that no table serves, as inside a threshold, is taken as a model by itself."""
    found = [(integrand, intercepts) for integrand in all_integrands(parametrisation)]
    served = {type(integrand.part_at(intercepts)) for integrand, _ in found}
    for part in parametrisation.members(intercepts, [0.0] * len(parametrisation.targets)):
        if (part._integrates_hazard or part._integrates_density) and type(part) not in served:
            own = np.concatenate([np.ravel(owner._linked(p.name)) for owner, p in part._walk()])
            found += [(integrand, own) for integrand in all_integrands(Parametrisation.of(part))]
    return found


def check_integrals(equation: Equation, shifts: np.ndarray, sample: Rows) -> None:
    """At the parameters of one row, whose `shifts` are given."""
    times, intercepts = representative_times(sample.y), equation.z[: equation.slots].copy()
    np.add.at(intercepts, list(equation.parametrisation.targets), shifts)
    if not (times.max() > 0 and np.isfinite(intercepts).all()):
        return
    for integrand, own in _integrating_parts(equation.parametrisation, intercepts):
        check = _require_unit_area if integrand.is_density else _warn_of_missed_hazard
        check(integrand, own, float(times[times > 0].min()) / 4, float(times.max()))
