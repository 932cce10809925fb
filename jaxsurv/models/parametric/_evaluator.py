"""Evaluates one quantity of a parametric model, with its derivatives, by whichever route is cheapest."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv._types import EitherArray
from jaxsurv.distributions._base import Distribution
from jaxsurv.engine import _elements, _from_curves
from jaxsurv.engine._elements import Needs
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.models.results._query import Quantity

from ._equation import Equation, Offset

_ELEMENTS_A_BLOCK = 2**17
# The distribution's method behind each quantity, and the function that turns its value into the quantity.
_METHODS: dict[str, tuple[str, str]] = {
    "survival": ("log_survival", "negative"),  # as the cumulative hazard, which keeps its digits in both tails
    "cumulative_hazard": ("log_survival", "negative"),
    "hazard": ("log_hazard", "exp"),
    "log_hazard": ("log_hazard", "positive"),
    "density": ("log_prob", "exp"),
    "quantile": ("quantile", "positive"),
    "median": ("quantile", "positive"),
    "mean": ("mean", "positive"),
    "restricted_mean": ("restricted_mean", "positive"),
    "mean_residual_life": ("mean_residual_life", "positive"),
}


class NamedQuantity(NamedTuple):
    """Hashable by value, so programs are shared. Away from the edges it skips their guards, to compile faster."""

    method: str
    finish: str
    inside: bool

    @classmethod
    def of(cls, quantity: str, inside: bool) -> "NamedQuantity":
        return cls(*_METHODS[quantity], inside)

    def __call__(self, d: Distribution, argument: Array) -> Array:
        method = getattr(d, f"_{self.method}" if self.inside else self.method)
        return getattr(jnp, self.finish)(method() if self.method == "mean" else method(argument))


def _user_quantity(function: Callable[..., ArrayLike], takes_time: bool) -> _elements.Quantity:
    def quantity(d: Distribution, t: Array) -> Array:
        value = jnp.asarray(function(d, t) if takes_time else function(d), float)
        if value.shape:
            raise ValueError(
                f"A function to predict must return one number for one row, not shape {value.shape}. Use times=."
            )
        return value

    return quantity


def _needs(parametrisation: Parametrisation, quantity: Quantity) -> Needs:
    # A user's function must get the family itself, and no stand-in.
    if callable(quantity) or ("mean" in quantity and parametrisation.marches):
        return Needs.NOTHING
    keeps_density = parametrisation.effect in (None, "aft") and not parametrisation.frailty
    if quantity == "mean" and parametrisation.family._integrates_density and keeps_density:
        return Needs.NOTHING
    if _METHODS[quantity][0] == "log_hazard" and parametrisation.marches:
        return Needs.NOTHING
    return Needs.ARGUMENTS if _METHODS[quantity][0].startswith("log_") else Needs.EVERYWHERE


def _on_host(parametrisation: Parametrisation, quantity: str, derivatives: bool, *inputs: EitherArray) -> np.ndarray:
    method, finish = _METHODS[quantity]
    with np.errstate(all="ignore"):
        found = _from_curves.evaluate(parametrisation, method, *inputs)
        if finish == "exp":
            found = np.exp(found[0]) * np.vstack([np.ones_like(found[0]), found[1:]])
    return (-found if finish == "negative" else found)[: None if derivatives else 1]


class Evaluator:
    """One quantity of a model at given arguments, for any rows and any internal coefficients."""

    def __init__(
        self,
        equation: Equation,
        quantity: Quantity,
        arguments: np.ndarray,
        rows: int,
        derivatives: bool,
        takes_time: bool = True,
        sets: int = 1,
    ) -> None:
        """`sets` is how many sets of coefficients `in_batches` will be given."""
        self.equation, self.width, parametrisation = equation, arguments.shape[1], equation.parametrisation
        elements = rows * self.width
        self._needs, is_area = _needs(parametrisation, quantity), callable(quantity) or "mean" in quantity
        self._block = _elements.block_size(parametrisation, sets * elements, self._needs, is_area)
        # Sets with few elements share a block. Powers of 4 keep the shapes to compile few.
        self._together = max(self._block // 4 ** math.ceil(math.log2(elements or 1) / 2), 1) if sets > 1 else 1
        self._block //= self._together
        self._on_host: Callable[..., np.ndarray] | None = None
        if callable(quantity):
            # Never cached: a closure may have changed since the last call.
            self._program = _elements.element_program(
                parametrisation, _user_quantity(quantity, takes_time), derivatives, True, self._together > 1
            )
        else:
            low, high = (0, 1) if _METHODS[quantity][0] == "quantile" else (parametrisation.family._origin, np.inf)
            inside = bool(np.all(~(arguments <= low) & ~(arguments >= high)))
            self._program = _elements.shared_element_program(
                parametrisation, NamedQuantity.of(quantity, inside), derivatives, self._together > 1
            )
            if inside and sets == 1 and _from_curves.serves(parametrisation, _METHODS[quantity][0], elements):
                self._on_host = partial(_on_host, parametrisation, quantity, derivatives)
        self.rows_a_block = max(_ELEMENTS_A_BLOCK * 4 // max(equation.slots, 4) // max(self.width, 1), 1)

    def __call__(
        self,
        z: np.ndarray,
        designs: list[np.ndarray],
        offset: Offset,
        arguments: np.ndarray,
        given: np.ndarray | None = None,
    ) -> np.ndarray:
        """The value, then any derivatives in the slots, as (1 + slots, rows, arguments a row)."""
        shifts = self.equation.shifts(z, designs, offset)
        rows = shifts.shape[-1]
        flat = np.broadcast_to(arguments, (rows, self.width)).reshape(-1)
        given = None if given is None else np.repeat(given, self.width)
        intercepts, shifts = z[..., : self.equation.slots], np.repeat(shifts, self.width, -1)

        def compiled(kept: np.ndarray | slice) -> np.ndarray:
            inputs = intercepts, shifts[..., kept], flat[kept], None if given is None else given[kept]
            return _elements.evaluate(self.equation.parametrisation, self._program, self._needs, self._block, *inputs)

        if self._on_host is None or not len(flat):
            found = compiled(slice(None))
        else:
            found = self._on_host(intercepts, shifts, flat, given)
            if (lost := ~np.isfinite(found).all(axis=0)).any():
                found[:, lost] = compiled(lost)
        return found.reshape(*z.shape[:-1], -1, rows, self.width)

    def in_batches(
        self,
        zs: np.ndarray,
        designs: list[np.ndarray],
        offset: Offset,
        arguments: np.ndarray,
        given: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """A few rows of `zs` at a time: their span, and the result of a call for each."""
        for start in range(0, len(zs), self._together):
            batch = zs[np.minimum(np.arange(start, start + self._together), len(zs) - 1)]
            found = self(batch if self._together > 1 else batch[0], designs, offset, arguments, given)
            yield slice(start, start + len(batch)), found.reshape(len(batch), *found.shape[-3:])[: len(zs) - start]
