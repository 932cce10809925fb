"""The parts of a model that have no closed survival, and the program that evaluates what they must integrate."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv._types import EitherArray, PyTree
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.wrappers._tabulated import Tabulated, with_stand_ins
from jaxsurv.engine._chunks import aligned_zeros
from jaxsurv.engine._parametrisation import Parametrisation, jumps_of
from jaxsurv.numerics._autodiff import with_partials
from jaxsurv.numerics._integral_table import NODES, Reader
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._programs import Program

_CELLS_A_STEP, _STEPS_A_CALL = 32, 32


class Integrand(NamedTuple):
    """The hazard or the density of one part. A table holds it with its first and second derivatives in `slots`."""

    parametrisation: Parametrisation
    position: int  # among the parts that integrate
    slots: tuple[int, ...]
    is_density: bool
    design: int | None = None  # the design that moves one of those slots
    jumps: tuple[float, ...] = ()

    def part_at(self, intercepts: EitherArray) -> Distribution:
        return parts_at(self.parametrisation, intercepts)[self.position]

    def jumps_at(self, intercepts: np.ndarray) -> tuple[float, ...]:
        return tuple(jumps_of(self.part_at(intercepts)).tolist())

    @property
    def components(self) -> int:
        return (len(self.slots) + 1) * (len(self.slots) + 2) // 2


class Tables(NamedTuple):
    each: PyTree  # a Table for each of `integrands`
    lane: EitherArray


BY_LANE = Tables(None, 0)  # as `in_axes`


def _parts(family: Distribution) -> list[Distribution]:
    found: list[Distribution] = []

    def note(part: Distribution) -> Distribution:
        found.append(part)
        return part

    with_stand_ins(family, note)
    return found


def parts_at(parametrisation: Parametrisation, intercepts: EitherArray) -> list[Distribution]:
    return _parts(parametrisation.build_family(intercepts, [0.0] * len(parametrisation.targets))[0])


@lru_cache(maxsize=256)
def all_integrands(parametrisation: Parametrisation) -> tuple[Integrand, ...]:
    """Without their designs and jumps."""
    size = len(parametrisation.slots)
    spoilt = [parts_at(parametrisation, np.where(np.arange(size) == slot, np.nan, 0.3)) for slot in range(size)]
    found = []
    for k, part in enumerate(spoilt[0]):
        slots = tuple(s for s in range(size) if any(np.isnan(x).any() for x in jax.tree.leaves(spoilt[s][k])))
        found.append(Integrand(parametrisation, k, slots, part._integrates_density))
    return tuple(found)


@lru_cache(maxsize=256)
def integrands(parametrisation: Parametrisation) -> tuple[Integrand, ...]:
    """Those that a table can serve: at most one of their slots has covariates, and their jumps stay put."""
    if not parametrisation.integrates:
        return ()
    size, designs = len(parametrisation.slots), {slot: k for k, slot in enumerate(parametrisation.targets)}
    found = []
    for integrand in all_integrands(parametrisation):
        moved = [designs[slot] for slot in integrand.slots if slot in designs]
        jumps = integrand.jumps_at(np.full(size, 0.3))
        if len(moved) <= 1 and jumps == integrand.jumps_at(np.linspace(0.5, 0.9, size)):
            found.append(integrand._replace(design=moved[0] if moved else None, jumps=jumps))
    return tuple(found)


def _taylor_terms(integrand: Integrand, intercepts: Array, shifts: Sequence[Array]) -> Array:
    """Weights that are 1 for the value and 0 for the rest, but that give a table's components as their derivatives."""
    change = (intercepts - lax.stop_gradient(intercepts))[np.array(integrand.slots, int)]
    if integrand.design is not None and integrand.parametrisation.reverse_mode:
        shift, slot = shifts[integrand.design], integrand.parametrisation.targets[integrand.design]
        change = change + (shift - lax.stop_gradient(shift))[..., None] * (np.array(integrand.slots) == slot)
    i, j = np.triu_indices(len(integrand.slots))
    products = change[..., i] * change[..., j] * np.where(i == j, 0.5, 1.0).astype(change.dtype)
    return jnp.concatenate([jnp.ones((*change.shape[:-1], 1), change.dtype), change, products], -1)


def distribution_at(
    parametrisation: Parametrisation, intercepts: Array, shifts: Sequence[Array], tables: Tables | None
) -> Distribution:
    """As `Parametrisation.build`. The tables must have been made at these intercepts."""
    family, effect = parametrisation.build_family(intercepts, shifts)
    if tables is not None:
        served = {
            own.position: (own, table) for own, table in zip(integrands(parametrisation), tables.each, strict=True)
        }
        positions = iter(range(len(_parts(family))))

        def stand_in(part: Distribution) -> Distribution:
            if (position := next(positions)) not in served:
                return part
            integrand, table = served[position]
            shift = None if integrand.design is None else shifts[integrand.design]
            reader = Reader(
                table, _taylor_terms(integrand, intercepts, shifts), tables.lane, shift, parametrisation.effect == "aft"
            )
            return Tabulated._unchecked(baseline=part, reader=reader, _links={})

        family = with_stand_ins(family, stand_in)
    return parametrisation.with_frailty(parametrisation.with_effect(family, effect), intercepts, shifts)


@lru_cache(maxsize=256)
def _jet_program(integrand: Integrand) -> Program:
    slots = np.array(integrand.slots, int)
    i, j = np.triu_indices(len(slots))

    def of_cell(intercepts: Array, t: Array) -> Array:
        def value(own: Array) -> Array:
            part = integrand.part_at(intercepts.at[slots].set(own))
            return jnp.exp((part._log_prob if integrand.is_density else part._log_hazard)(t))

        (plain, first), (_, second) = with_partials(partial(with_partials, value), intercepts[slots])
        return jnp.where(plain == 0, 0.0, jnp.concatenate([plain[None], first, second[i, j]]))

    def jaxsurv_integrand(intercepts: Array, times: Array, count: Array) -> Array:
        def fill(k: Array, jets: Array) -> Array:
            return jets.at[k].set(jax.vmap(of_cell, out_axes=1)(intercepts[k], times[k]))

        return lax.fori_loop(0, count, fill, jnp.zeros((len(times), integrand.components, *times.shape[1:])))

    return Program(jaxsurv_integrand)


def jets(integrand: Integrand, intercepts: np.ndarray, times: np.ndarray, placement: Placement) -> np.ndarray:
    """For each row of `intercepts`, at `times` of shape (cells, NODES), as (components, rows, cells, NODES)."""
    compiled, size = _jet_program(integrand._replace(design=None, jumps=())), len(intercepts) * len(times)
    capacity, placement = _CELLS_A_STEP * _STEPS_A_CALL, Placement.of(placement.devices[:1])
    found = np.empty((integrand.components, -(-size // _CELLS_A_STEP), _CELLS_A_STEP, NODES))

    def run(start: int) -> None:
        steps = min(-(-(size - start) // _CELLS_A_STEP), _STEPS_A_CALL)
        row, cell = np.divmod(np.minimum(np.arange(start, start + steps * _CELLS_A_STEP), size - 1), len(times))
        arguments = []
        for values in (intercepts[row], times[cell]):
            arguments.append(padded := aligned_zeros((_STEPS_A_CALL, _CELLS_A_STEP, values.shape[1]), np.float64))
            padded[:steps] = values.reshape(steps, _CELLS_A_STEP, -1)
        result = placement.get(compiled(*placement.put((*arguments, np.int32(steps)))))
        found[:, start // _CELLS_A_STEP :][:, :steps] = result[:steps].swapaxes(0, 1)

    with double_precision():
        for start in range(0, size, capacity):
            run(start)
    return found.reshape(len(found), -1, NODES)[:, :size].reshape(len(found), len(intercepts), *times.shape)
