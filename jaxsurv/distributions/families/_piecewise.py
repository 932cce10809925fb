"""The piecewise exponential distribution."""

from collections.abc import Sequence
from typing import Annotated, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._limits import MOST_PIECES, require_at_most
from jaxsurv._types import Coerced
from jaxsurv._units import as_written, in_days
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import LOG, VECTOR
from jaxsurv.distributions._periods import Periods
from jaxsurv.distributions._pytree import Numbers, Parameter
from jaxsurv.distributions._shapes import shape_of_curve
from jaxsurv.distributions._starts import Links, crude_rate
from jaxsurv.numerics._autodiff import pick
from jaxsurv.numerics._elementary import exprel


def increasing_numbers(values: Numbers, what: str) -> tuple[float, ...]:
    numbers = as_written(in_days(values))
    if numbers.ndim != 1 or not np.all(np.isfinite(numbers)) or np.any(np.diff(numbers) <= 0):
        raise ValueError(f"{what} must be a list of finite, strictly increasing numbers, got {values!s}")
    return tuple(numbers.tolist())


def checked_breaks(values: Numbers) -> tuple[float, ...]:
    require_at_most(np.size(values), MOST_PIECES, "There are {} breaks")
    breaks = increasing_numbers(values, "breaks")
    if breaks and breaks[0] <= 0:
        raise ValueError(f"breaks are the positive times between pieces; leave out {breaks[0]:g}")
    return breaks


class PiecewiseExponential(Distribution):
    """The hazard is `rates[k]` from `breaks[k − 1]` up to, not including, `breaks[k]`.

    The first piece starts at 0 and the last has no end, so there is one rate more than there are breaks.

    Args:
        rates: The hazard on each piece, along the last axis.
        breaks: The positive, strictly increasing times between the pieces.
    """

    rates: Annotated[Coerced, LOG, VECTOR]
    breaks: Coerced

    _allows_event_at_zero: ClassVar[bool | None] = True

    def __post_init__(self) -> None:
        self.__dict__["breaks"] = checked_breaks(self.breaks)
        super().__post_init__()
        if np.shape(self.rates)[-1] != len(self.breaks) + 1:
            raise ValueError(f"{len(self.breaks)} breaks need {len(self.breaks) + 1} rates, got {self.rates}")

    def _element_name(self, parameter: Parameter, position: int) -> str:
        return f"{parameter.name}[{position}]"

    def _label(self) -> str:
        return "piecewise"

    def _periods(self) -> Periods:
        return Periods((0.0, *self.breaks), discrete=False)

    def _effect_shifts_every_link(self, effect: str | None) -> bool:
        return effect == "ph" and self._is_built_in

    def _starts_of_pieces(self) -> Array:
        return jnp.asarray((0.0, *self.breaks), self.rates.dtype)

    def _piece(self, t: Array) -> Array:
        return jnp.sum(t[..., None] >= self._starts_of_pieces()[1:], axis=-1)

    def _cumulative_at_starts(self) -> Array:
        whole = self.rates[..., :-1] * jnp.diff(self._starts_of_pieces())
        return jnp.cumsum(jnp.concatenate([jnp.zeros_like(self.rates[..., :1]), whole], axis=-1), axis=-1)

    def log_hazard(self, t: Coerced) -> Array:
        return pick(self._linked("rates"), self._piece(t))

    def log_survival(self, t: Coerced) -> Array:
        piece = self._piece(t)
        within = t - self._starts_of_pieces()[piece]
        return -pick(self._cumulative_at_starts(), piece) - pick(self.rates, piece) * within

    def _time_at(self, log_survival: Array) -> Array:
        cumulative = self._cumulative_at_starts()
        piece = jnp.sum(-log_survival[..., None] > cumulative[..., 1:], axis=-1)
        return self._starts_of_pieces()[piece] - (log_survival + pick(cumulative, piece)) / pick(self.rates, piece)

    def _area(self, start: Array, stop: Array) -> Array:
        """∫ S/S(start) from start to stop."""
        edges = jnp.clip(self._starts_of_pieces(), start[..., None], stop[..., None])
        widths = jnp.diff(jnp.concatenate([edges, stop[..., None]], axis=-1), axis=-1)
        drops = self.rates * widths
        before = jnp.cumsum(jnp.concatenate([jnp.zeros_like(drops[..., :1]), drops[..., :-1]], axis=-1), axis=-1)
        return jnp.sum(jnp.exp(-before) * widths * exprel(-drops), axis=-1)

    def restricted_mean(self, t: Coerced) -> Array:
        return self._area(jnp.zeros_like(t), t)

    def mean_residual_life(self, t: Coerced) -> Array:
        last = jnp.maximum(t, self._starts_of_pieces()[-1])
        tail = jnp.exp(self._log_survival(last) - self._log_survival(t)) / self.rates[..., -1]
        return jnp.where(self.rates[..., -1] == 0, jnp.inf, self._area(t, last) + tail)

    def mean(self) -> Array:
        return self._mean_residual_life(self._full(0.0))

    def hazard_jumps(self) -> Sequence[Array | float]:
        return list(self.breaks)

    def _hazard_shape(self) -> str:
        with np.errstate(divide="ignore"):
            return shape_of_curve(np.log(self.rates), noise=0.0)

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        return [{"rates": np.full(len(self.breaks) + 1, np.log(crude_rate(time, event)))}]
