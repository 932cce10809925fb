"""Any law on the real line as the law of log time."""

from functools import lru_cache
from typing import ClassVar

import jax
import numpy as np
from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions import _derived
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import Positive, Unitless
from jaxsurv.distributions._starts import StartingValues, log_time_moments

from ._location_scale import OnLogTime, Placed
from ._standard_laws import DistributionLaw


@lru_cache(maxsize=256)
def _interned(structure: jax.tree_util.PyTreeDef, values: tuple[float, ...]) -> Distribution:
    # Equal standards become one object, so they share compiled programs.
    standard = jax.tree.unflatten(structure, values)
    standard.__dict__["_origin"] = -np.inf  # so that its formulas may not take their argument to be positive
    return standard


def _holds_on_real_line(standard: Distribution) -> bool:
    """A user's own formula is taken on trust; a hazard or density alone is integrated from 0, so it cannot."""
    return standard._is_standard_law or not (
        standard._is_built_in or standard._integrates_hazard or standard._integrates_density
    )


class LogLocationScale(OnLogTime):
    """log T = loc + scale·Z, where Z follows `standard`.

    Args:
        standard: `ExtremeValue`, `Logistic` or `Normal`, one of their instances, or an instance of your own family
            whose `log_survival` holds on the whole real line. Its parameters are constants.
        loc: The location of log time.
        scale: The scale of log time, which is positive.
    """

    standard: Coerced
    loc: Unitless
    scale: Positive

    main_parameter: ClassVar[str | None] = "loc"

    def __post_init__(self) -> None:
        standard = self.standard
        if isinstance(standard, type) and issubclass(standard, Distribution):
            standard = self.standard(0.0, 1.0) if standard._is_standard_law else standard()
        if not (isinstance(standard, Distribution) and _holds_on_real_line(standard)):
            raise TypeError("standard must be a distribution with a log_survival on the real line, such as js.Normal")
        values, structure = jax.tree.flatten(standard)
        self.__dict__["standard"] = _interned(structure, tuple(float(value) for value in values))
        super().__post_init__()

    def _placed(self) -> Placed:
        if not self.standard._is_standard_law:
            return Placed(DistributionLaw(self.standard), self.loc, self._linked("scale"))
        law, loc, log_scale = self.standard._placed()
        return Placed(law, self.loc + self.scale * loc, self._linked("scale") + float(log_scale))

    def moment(self, r: Coerced) -> Array:
        return OnLogTime._moment(self, r) if self.standard._is_standard_law else _derived.moment(self, r)

    def variance(self) -> Array:
        return OnLogTime._variance(self) if self.standard._is_standard_law else _derived.variance(self)

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> StartingValues:
        return dict(zip(("loc", "scale"), log_time_moments(time, event), strict=True))
