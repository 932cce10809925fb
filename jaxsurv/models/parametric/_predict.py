"""Predictions of a parametric model, with delta-method intervals, in blocks."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxsurv._errors import DataWarning, rows_text, warn
from jaxsurv.distributions._base import Distribution
from jaxsurv.estimation import _elements
from jaxsurv.estimation._elements import Needs
from jaxsurv.estimation._parametrisation import Parametrisation
from jaxsurv.models.results._fitted_model import PointPredictor
from jaxsurv.models.results._intervals import (
    INTERVAL_COLUMNS,
    Interval,
    critical_value,
    log_limits,
    plain_limits,
    restricted_mean_limits,
    survival_columns,
)
from jaxsurv.models.results._query import QUANTITIES, Quantity, Query, Question, check_quantity, read_query

from ._equation import Equation, Offset
from ._family_checks import check_new_rows

_ELEMENTS_A_BLOCK = 2**17
# The distribution's method behind each quantity, and the function that turns its value into the quantity.
_METHODS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "survival": ("log_survival", jnp.negative),  # as the cumulative hazard, which keeps its digits in both tails
    "cumulative_hazard": ("log_survival", jnp.negative),
    "hazard": ("log_hazard", jnp.exp),
    "log_hazard": ("log_hazard", jnp.positive),
    "density": ("log_prob", jnp.exp),
    "quantile": ("quantile", jnp.positive),
    "median": ("quantile", jnp.positive),
    "mean": ("mean", jnp.positive),
    "restricted_mean": ("restricted_mean", jnp.positive),
    "mean_residual_life": ("mean_residual_life", jnp.positive),
}


class NamedQuantity(NamedTuple):
    """Hashable by value, so programs are shared. Away from the edges it skips their guards, to compile faster."""

    method: str
    finish: Callable[[Array], Array]
    inside: bool

    @classmethod
    def of(cls, quantity: str, inside: bool) -> "NamedQuantity":
        return cls(*_METHODS[quantity], inside)

    def __call__(self, d: Distribution, argument: Array) -> Array:
        method = getattr(d, f"_{self.method}" if self.inside else self.method)
        return self.finish(method() if self.method == "mean" else method(argument))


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
    if _METHODS[quantity][0] == "log_hazard" and parametrisation.marches:
        return Needs.NOTHING
    return Needs.ARGUMENTS if _METHODS[quantity][0].startswith("log_") else Needs.EVERYWHERE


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
        if callable(quantity):
            # Never cached: a closure may have changed since the last call.
            self._program = _elements.element_program(
                parametrisation, _user_quantity(quantity, takes_time), derivatives, True, self._together > 1
            )
        else:
            low, high = (0, 1) if _METHODS[quantity][0] == "quantile" else (parametrisation.family._origin, np.inf)
            inside = bool(np.all(~(arguments <= low) & ~(arguments >= high)))
            self._program = _elements.shared_element_program(
                parametrisation, NamedQuantity.of(quantity, inside), derivatives, False, self._together > 1
            )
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
        found = _elements.evaluate(
            self.equation.parametrisation,
            self._program,
            self._needs,
            self._block,
            z[..., : self.equation.slots],
            np.repeat(shifts, self.width, -1),
            flat,
            given,
        )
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


def _blocks(
    evaluator: Evaluator, query: Query
) -> Iterator[tuple[slice, list[np.ndarray], Offset, np.ndarray, np.ndarray | None]]:
    arguments, given = query.complete_arguments, query.complete_given
    for part, designs, offset in (
        evaluator.equation.blocks(query.new, evaluator.rows_a_block) if evaluator.width else ()
    ):
        yield (
            part,
            designs,
            offset,
            arguments if len(arguments) == 1 else arguments[part],
            None if given is None else given[part],
        )


def _with_limits(
    quantity: Quantity,
    value: np.ndarray,
    se: np.ndarray,
    z: float,
    argument: np.ndarray,
    floor: np.ndarray | float | None,
) -> Interval:
    """`floor` is the least possible lifetime, or None if there is none."""
    if quantity in ("survival", "cumulative_hazard"):
        se = np.where(value == 0, 0.0, se)  # the derivatives of an empty span cancel only to round-off
    if quantity == "survival":
        se = np.where(value == np.inf, 0.0, se)
        return survival_columns(value, se, z)
    se = np.where(np.isfinite(value), np.where(value == 0, np.nan_to_num(se), se), np.nan)
    if quantity in ("hazard", "cumulative_hazard", "density", "mean_residual_life"):
        return value, se, *log_limits(value, se, z)
    if callable(quantity) or floor is None:
        return value, se, *plain_limits(value, se, z)
    if quantity == "restricted_mean":
        return value, se, *restricted_mean_limits(value, se, z, floor, argument)
    return value, se, *log_limits(value, se, z, floor)


def _read(equation: Equation, question: Question) -> Query:
    if not callable(question.quantity):
        check_quantity(question.quantity, QUANTITIES)
    query = read_query(equation.encoder, question)
    check_new_rows(equation, query.new)
    return query


def _evaluator(equation: Equation, question: Question, query: Query, derivatives: bool, sets: int = 1) -> Evaluator:
    takes_time = question.times is not None
    return Evaluator(equation, question.quantity, query.arguments, query.new.count, derivatives, takes_time, sets)


def _warn_of_gaps(query: Query, quantity: Quantity, columns: dict[str, np.ndarray], continuous: bool) -> None:
    def report(bad: np.ndarray, message: str) -> None:
        if len(rows := np.flatnonzero(bad.any(axis=1))):
            warn(
                message.format(rows_text(rows if query.new.complete is None else query.new.complete[rows])), DataWarning
            )

    estimate, is_quantile = columns["estimate"], quantity in ("quantile", "median")
    report(
        np.isnan(estimate),
        "The prediction is NaN in {}: the hazard is negative or undefined there, or an integral failed.",
    )
    if is_quantile:
        report(
            (estimate == np.inf) & (query.complete_arguments < 1),
            f"The {quantity} is infinite in {{}}: too few ever fail.",
        )
    elif quantity in ("mean", "mean_residual_life"):
        reason = "some never fail, or the tail is too heavy. A restricted_mean always exists"
        report(estimate == np.inf, f"The {str(quantity).replace('_', ' ')} is infinite in {{}}: {reason}.")
    if "se" in columns and (continuous or not is_quantile):
        report(
            np.isfinite(estimate) & np.isnan(columns["se"]),
            "The standard error is NaN in {}: the formula has no derivative there, or the fit has no covariance.",
        )


def predict(equation: Equation, question: Question, level: float | None) -> pd.DataFrame:
    quantity = question.quantity
    z = None if level is None else critical_value(level)
    query = _read(equation, question)
    evaluator = _evaluator(equation, question, query, z is not None)
    names = INTERVAL_COLUMNS[: 1 if z is None else 4]
    columns = {name: np.empty((query.new.count, evaluator.width)) for name in names}
    family = equation.parametrisation.family
    least = None if family._origin and family._continuous else 0.0
    for part, designs, offset, arguments, survived in _blocks(evaluator, query):
        found = evaluator(equation.z, designs, offset, arguments, survived)
        value, results = found[0] + 0.0, ()  # type: np.ndarray, tuple[np.ndarray, ...]
        with np.errstate(all="ignore"):
            if z is None:
                results = (np.exp(-value) if quantity == "survival" else value,)
            else:
                se = np.sqrt(equation.variance(found[1:], designs))
                if not family._continuous and quantity in ("quantile", "median"):
                    se[:] = np.nan  # a step function has no useful derivative; the bootstrap gives its limits
                floor = least if survived is None else survived[:, None]
                results = _with_limits(quantity, value, se, z, arguments, floor)
        for name, values in zip(names, results, strict=True):
            columns[name][part] = values
    _warn_of_gaps(query, quantity, columns, family._continuous)
    return query.frame(columns)


def point_predictor(equation: Equation, question: Question) -> tuple[Query, PointPredictor]:
    """The prediction as a function of the internal coefficients."""
    query = _read(equation, question)

    def at(zs: np.ndarray, _: object) -> np.ndarray:
        evaluator = _evaluator(equation, question, query, False, len(zs))
        value = np.empty((len(zs), query.new.count, evaluator.width))
        for part, designs, offset, arguments, survived in _blocks(evaluator, query):
            for sets, found in evaluator.in_batches(zs, designs, offset, arguments, survived):
                value[sets, part] = found[:, 0]
        return np.exp(-value) if question.quantity == "survival" else value

    return query, at
