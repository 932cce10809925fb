"""Evaluates a quantity of the fitted distribution, and its derivatives in the slots, for a flat list of elements."""

from collections.abc import Callable, Hashable
from enum import Enum, auto
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.wrappers._conditional import Conditional
from jaxsurv.engine.tables._extents import Extent, span_of_times, whole_range
from jaxsurv.engine.tables._integrands import BY_LANE, Tables, distribution_at, integrands
from jaxsurv.engine.tables._tabulation import tabulate
from jaxsurv.numerics._autodiff import with_partials
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement, in_threads
from jaxsurv.runtime._programs import Program

from ._parametrisation import Parametrisation

Quantity = Callable[[Distribution, Array], Array]
_FEW_ROWS = 16


def element_program(
    parametrisation: Parametrisation,
    quantity: Quantity,
    derivatives: bool,
    one_by_one: bool = False,
    sets: bool = False,
    name: str | None = None,
    quick: bool = False,
) -> Program:
    """(intercepts, shifts, argument, given) → the value, then any derivatives, as (1 + slots, elements).

    With `sets`, the intercepts, the shifts and the result have a first axis for sets of coefficients. A quantity with
    a `name` is the same in every process. One that stacks several values gives them on a further axis, after the slots.
    """

    def value(intercepts: Array, tables: Tables | None, shifts: Array, argument: Array, given: Array | None) -> Array:
        d = distribution_at(parametrisation, intercepts, list(shifts), tables)
        return quantity(d if given is None else Conditional._unchecked(baseline=d, given=given, _links={}), argument)

    def of_set(intercepts: Array, shifts: Array, argument: Array, given: Array | None, tables: Tables | None) -> Array:
        batch = jax.vmap(value, in_axes=(None, None, 1, 0, 0)) if one_by_one else value

        def function(at: Array) -> Array:
            found = batch(at, tables, shifts, argument, given)
            return jnp.broadcast_to(found, np.broadcast_shapes(jnp.shape(found), argument.shape))

        if not derivatives:
            return function(intercepts)[None]
        values, partials = with_partials(function, intercepts)
        return jnp.concatenate([values[None], partials])

    def jaxsurv_elements(
        intercepts: Array, shifts: Array, argument: Array, given: Array | None, tables: Tables | None = None
    ) -> Array:
        each = jax.vmap(of_set, (0, 0, None, None, tables and BY_LANE)) if sets else of_set
        return each(intercepts, shifts, argument, given, tables)

    return Program(jaxsurv_elements, name and parametrisation.identity(name, derivatives, one_by_one, sets), quick)


@lru_cache(maxsize=512)
def shared_element_program(
    parametrisation: Parametrisation, quantity: Quantity, derivatives: bool, sets: bool = False, quick: bool = False
) -> Program:
    """For a quantity of our own: a function of a module, or a tuple of settings that prints the same in any process."""
    name = repr(quantity) if isinstance(quantity, tuple) else f"{quantity.__module__}.{quantity.__name__}"
    return element_program(parametrisation, quantity, derivatives, False, sets, name, quick)


# Tables by what they cover, for a caller that asks about one model many times.
KeptTables = dict[Hashable, Tables | None]


class Needs(Enum):
    """Of the integral of a family that has no closed survival."""

    NOTHING = auto()  # or it is left to the adaptive rule
    ARGUMENTS = auto()  # its values at the arguments, which are times
    EVERYWHERE = auto()


def block_size(parametrisation: Parametrisation, elements: int, needs: Needs, is_area: bool) -> int:
    """Quadrature holds hundreds of nodes for each element, and thousands where its integrand is an integral too."""
    tabulated = needs is not Needs.NOTHING and integrands(parametrisation)
    depth = is_area + (parametrisation.integrates and not tabulated and not (is_area and parametrisation.marches))
    small, large = [(256, 16384), (32, 1024), (8, 64)][depth]
    return small if elements <= 4 * small else large


def _tables(
    parametrisation: Parametrisation,
    needs: Needs,
    intercepts: np.ndarray,
    shifts: np.ndarray,
    times: list[np.ndarray],
    kept: KeptTables,
) -> Tables | None:
    by_design = np.moveaxis(shifts, -2, 0).reshape(shifts.shape[-2], -1)
    spans = np.column_stack([by_design.min(axis=1), by_design.max(axis=1)])
    with np.errstate(all="ignore"):
        stretch = np.exp(-intercepts[..., -1:] - shifts[..., 0, :]) if parametrisation.effect == "aft" else 1.0
        low, high = span_of_times(values * stretch for values in times)
    key = intercepts.tobytes(), spans.tobytes(), low, high
    if key not in kept:
        kept[key] = _tabulated(parametrisation, needs, intercepts, spans, low, high)
    return kept[key]


def _tabulated(
    parametrisation: Parametrisation, needs: Needs, intercepts: np.ndarray, spans: np.ndarray, low: float, high: float
) -> Tables | None:
    """For each lane of intercepts, over these spans of the designs' shifts and from time `low` to `high`."""
    placement = Placement.single()
    lanes = np.atleast_2d(intercepts)
    served = integrands(parametrisation)
    extent = Extent(low, high, spans, relative=True)
    if needs is Needs.EVERYWHERE:
        whole = whole_range(parametrisation, lanes, spans, placement)
        extent = whole._replace(latest=max(whole.latest, high))
    is_large = len(lanes) > 1 or any(own.design is not None and np.ptp(spans[own.design]) > 0 for own in served)
    if is_large and all(own.is_density for own in served):
        extent = extent._replace(floor=1e-9, relative=False)
    tables = tabulate(parametrisation, lanes, extent, placement)
    return tables and tables._replace(lane=np.arange(len(lanes), dtype=np.int32).reshape(intercepts.shape[:-1]))


def _few_distinct(shifts: np.ndarray) -> list[np.ndarray]:
    """The elements that share each value of the shifts, or nothing if there are many values."""
    columns = shifts.reshape(-1, shifts.shape[-1])
    if len(np.unique(columns[0])) > _FEW_ROWS:
        return []
    codes = np.unique(columns, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)] if codes.max() < _FEW_ROWS else []


def evaluate(
    parametrisation: Parametrisation,
    compiled: Callable[..., Array],
    needs: Needs,
    block: int,
    intercepts: np.ndarray,
    shifts: np.ndarray,
    argument: np.ndarray,
    given: np.ndarray | None,
    fall_back: bool = True,
    kept: KeptTables | None = None,
) -> np.ndarray:
    """Run an element program over any number of elements.

    What a table cannot give comes from the adaptive rule, or else is NaN. With no table, that rule always serves.
    """
    placement = Placement.single()
    kept = {} if kept is None else kept

    def at(elements: np.ndarray | slice, block: int, tables: Tables | None) -> np.ndarray:
        tables, own = (
            placement.put(tables),
            jax.tree.map(lambda values: values[..., elements], (shifts, argument, given)),
        )
        size = len(own[1])

        def run(start: int) -> np.ndarray:
            index: np.ndarray | slice = slice(start, start + block)
            if start + block > size:
                index = np.minimum(np.arange(start, start + block), size - 1)
            args = (intercepts, *(None if values is None else values[..., index] for values in own))
            return jax.device_get(compiled(*placement.put(args), tables))[..., : size - start]

        with double_precision():
            first = run(0)
        return np.concatenate([first, *in_threads(run, range(block, size, block), placement.threads)], axis=-1)

    everything = slice(None)
    if needs is Needs.NOTHING or not integrands(parametrisation):
        return at(everything, block, None)
    moved = [integrand.design for integrand in integrands(parametrisation) if integrand.design is not None]
    if shifts[..., moved, :].any() and (rows := _few_distinct(shifts[..., moved, :])):
        # A table in time alone for each row is cheaper than one in the parameter too, and holds both tails in full.
        parts = []
        for row in rows:
            own_intercepts, own_shifts = intercepts.copy(), shifts[..., row]
            own_intercepts[..., [parametrisation.targets[k] for k in moved]] += own_shifts[..., moved, 0]
            own_shifts[..., moved, :] = 0
            inputs = own_intercepts, own_shifts, argument[row], None if given is None else given[row]
            parts.append(evaluate(parametrisation, compiled, needs, block, *inputs, fall_back, kept))
        return np.concatenate(parts, axis=-1)[..., np.argsort(np.concatenate(rows))]
    times = [argument] * (needs is Needs.ARGUMENTS) + ([] if given is None else [given])
    if (tables := _tables(parametrisation, needs, intercepts, shifts, times, kept)) is None:
        return at(everything, min(block, 32), None)
    found = at(everything, block, tables)
    lost = np.flatnonzero(~np.isfinite(found).reshape(-1, len(argument)).all(axis=0) & ~np.isnan(argument))
    if len(lost) and fall_back:
        found[..., lost] = at(lost, min(block, 32), None)
    return found
