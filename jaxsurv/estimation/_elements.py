"""Evaluates a quantity of the fitted distribution, and its derivatives in the slots, for a flat list of elements."""

from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jax import Array

from jaxsurv._types import EitherArray
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions.wrappers._conditional import Conditional

from ._devices import Placement, in_threads, program
from ._kernel import with_partials
from ._parametrisation import Parametrisation

Quantity = Callable[[Distribution, Array], Array]


def element_program(
    parametrisation: Parametrisation,
    quantity: Quantity,
    derivatives: bool,
    one_by_one: bool = False,
    sets: bool = False,
) -> Callable[..., Array]:
    """(intercepts, shifts, argument, given) → the value, then any derivatives, as (1 + slots, elements).

    With `sets`, the intercepts, the shifts and the result have a first axis for sets of coefficients.
    """

    def value(intercepts: Array, shifts: Array, argument: Array, given: Array | None) -> Array:
        d = parametrisation.build(intercepts, list(shifts))
        return quantity(d if given is None else Conditional._unchecked(baseline=d, given=given, _links={}), argument)

    def jaxsurv_elements(intercepts: Array, *args: EitherArray) -> Array:
        batch = jax.vmap(value, in_axes=(None, 1, 0, 0)) if one_by_one else value

        def function(at: Array) -> Array:
            return jax.numpy.broadcast_to(batch(at, *args), args[1].shape)

        return jax.numpy.vstack(with_partials(function, intercepts)) if derivatives else function(intercepts)[None]

    return program(jax.vmap(jaxsurv_elements, (0, 0, None, None)) if sets else jaxsurv_elements)


shared_element_program = lru_cache(maxsize=512)(element_program)


def block_size(parametrisation: Parametrisation, elements: int, integrates: bool) -> int:
    """Quadrature holds hundreds of nodes for each element, and thousands where the hazard is integrated too."""
    small, large = [(256, 16384), (32, 1024), (8, 64)][parametrisation.integrates + integrates]
    return small if elements <= 4 * small else large


def evaluate(
    compiled: Callable[..., Array],
    block: int,
    intercepts: np.ndarray,
    shifts: np.ndarray,
    argument: np.ndarray,
    given: np.ndarray | None,
) -> np.ndarray:
    """Run an element program over any number of elements."""
    placement, size = Placement.of(Placement.of().devices[:1]), len(argument)

    def run(start: int) -> np.ndarray:
        index: np.ndarray | slice = slice(start, start + block)
        if start + block > size:
            index = np.minimum(np.arange(start, start + block), size - 1)
        args = (intercepts, shifts[..., index], argument[index], None if given is None else given[index])
        return jax.device_get(compiled(*placement.put(args)))[..., : size - start]

    with jax.enable_x64(True):
        first = run(0)
    return np.concatenate([first, *in_threads(run, range(block, size, block), placement.threads)], axis=-1)
