"""Royston–Parmar splines."""

from typing import Annotated, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import Coerced, EitherArray
from jaxsurv.distributions._base import Distribution, Ratios
from jaxsurv.distributions._links import IDENTITY, VECTOR
from jaxsurv.distributions._pytree import Parameter
from jaxsurv.distributions._starts import Links, centre_and_spread, extreme_value_start, log_times

from ._piecewise import increasing_numbers
from ._standard_laws import ExtremeValueLaw, Law, LogisticLaw, NormalLaw

LAWS: dict[str, Law] = {"hazard": ExtremeValueLaw(), "odds": LogisticLaw(), "normal": NormalLaw()}


def checked_scale(scale: str) -> str:
    if scale not in LAWS:
        raise ValueError(f"scale must be 'hazard', 'odds' or 'normal', got {scale!r}")
    return scale


def spline_basis(x: EitherArray, knots: tuple[float, ...]) -> tuple[list[EitherArray], list[EitherArray]]:
    """The natural cubic basis after 1 and x, and its derivative. Works on NumPy and JAX arrays."""
    first, *inner, last = knots
    # Past the last knot the cubes cancel to a line, which is continued exactly.
    inside, beyond = x.clip(max=last), (x - last).clip(min=0)
    low = (inside - first).clip(min=0)
    values, slopes = [], []
    for knot in inner:
        share, part = (last - knot) / (last - first), (inside - knot).clip(min=0)
        slopes.append(3 * (part**2 - share * low**2))
        values.append(part**3 - share * low**3 + slopes[-1] * beyond)
    return values, slopes


class RoystonParmar(Distribution):
    """A transform of survival is a natural cubic spline in log time. Where the spline falls, the hazard is NaN.

    Args:
        coefficients: One for each knot, along the last axis: flexsurv's gamma0, gamma1, ...
        knots: Strictly increasing log times, the two boundary knots included.
        scale: The transform: the log cumulative hazard ('hazard'), the log odds of failure ('odds') or the probit of
            failure ('normal').
    """

    coefficients: Annotated[Coerced, IDENTITY, VECTOR]
    knots: Coerced
    scale: str = "hazard"

    main_parameter: ClassVar[str | None] = "gamma0"
    _can_fall: ClassVar[bool] = True
    _smooth_in_log_time: ClassVar[bool] = True
    _allows_event_at_zero: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        self.__dict__["knots"] = increasing_numbers(self.knots, "knots")
        super().__post_init__()
        checked_scale(self.scale)
        if len(self.knots) < 2 or np.shape(self.coefficients)[-1] != len(self.knots):
            raise ValueError("there must be as many coefficients as knots, counting the two boundary knots")

    def _element_name(self, parameter: Parameter, position: int) -> str:
        return f"gamma{position}"

    def _label(self) -> str:
        return "spline"

    def _falling_times(self) -> np.ndarray:
        x, gamma = np.linspace(self.knots[0], self.knots[-1], 200), np.atleast_2d(self.coefficients)[:, 1:]
        slopes = gamma @ np.array([np.ones_like(x), *spline_basis(x, self.knots)[1]])
        return np.exp(x[slopes.min(axis=0) < 0])

    def _spline(self, x: Array) -> tuple[Array, Array]:
        """The spline at log time x, and its slope."""
        gamma = [self.coefficients[..., j] for j in range(len(self.knots))]
        values, slopes = spline_basis(x, self.knots)
        value = gamma[0] + gamma[1] * x + sum(g * v for g, v in zip(gamma[2:], values, strict=True))
        return value, gamma[1] + sum(g * s for g, s in zip(gamma[2:], slopes, strict=True))

    def log_hazard(self, t: Coerced) -> Array:
        x = jnp.log(t)
        value, slope = self._spline(x)
        log_slope = jnp.where(slope < 0, jnp.nan, jnp.log(jnp.where(slope < 0, 1.0, slope)))
        return LAWS[self.scale].log_hazard(value) + log_slope - x

    def log_survival(self, t: Coerced) -> Array:
        return LAWS[self.scale].log_survival(self._spline(jnp.log(t))[0])

    def log_cdf(self, t: Coerced) -> Array:
        return LAWS[self.scale].log_cdf(self._spline(jnp.log(t))[0])

    def _ratios(self) -> Ratios:
        by_scale: dict[str, Ratios] = {"hazard": {"ph": 1.0}, "odds": {"po": 1.0}}
        return by_scale.get(self.scale, {})

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        # A rising line is feasible for any censoring and truncation.
        x = log_times(time)
        loc, scale = extreme_value_start(x, event) if self.scale == "hazard" else centre_and_spread(x)
        return [{"coefficients": np.r_[-loc / scale, 1 / scale, np.zeros(len(self.knots) - 2)]}]
