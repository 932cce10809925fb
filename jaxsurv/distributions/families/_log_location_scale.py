"""Any law on the real line as the law of log time."""

from functools import lru_cache
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxsurv.distributions import _derived
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import Positive, Unitless
from jaxsurv.distributions._starts import log_time_moments

from ._location_scale import OnLogTime, Placed
from ._real_line import OnRealLine
from ._standard_laws import DistributionLaw


@lru_cache(maxsize=256)
def _interned(structure: Any, values: tuple[float, ...]) -> Distribution:
    # Equal standards become one object, so they share compiled programs.
    return jax.tree.unflatten(structure, values)


class LogLocationScale(OnLogTime):
    """log T = loc + scale·Z, where Z follows `standard`.

    `standard` is `ExtremeValue`, `Logistic` or `Normal`, one of their instances, or an instance of your own family
    whose `log_survival` holds on the whole real line. Its parameters are constants.
    """

    standard: Any
    loc: Unitless
    scale: Positive

    main_parameter: ClassVar[str | None] = "loc"

    def __post_init__(self) -> None:
        standard = self.standard
        if isinstance(standard, type) and issubclass(standard, Distribution):
            standard = standard(0.0, 1.0) if issubclass(standard, OnRealLine) else standard()
        own = isinstance(standard, Distribution) and not standard._is_built_in
        if not isinstance(standard, OnRealLine) and not (own and standard._defined != {"log_hazard"}):
            raise TypeError("standard must be a distribution with a log_survival on the real line, such as js.Normal")
        values, structure = jax.tree.flatten(standard)
        self.__dict__["standard"] = _interned(structure, tuple(float(value) for value in values))
        super().__post_init__()

    def _placed(self) -> Placed:
        if not isinstance(self.standard, OnRealLine):
            return Placed(DistributionLaw(self.standard), self.loc, self._linked("scale"))
        law, loc, log_scale = self.standard._placed()
        return Placed(law, self.loc + self.scale * loc, self._linked("scale") + float(log_scale))

    def moment(self, r: Array) -> Array:
        return OnLogTime._moment(self, r) if isinstance(self.standard, OnRealLine) else _derived.moment(self, r)

    def variance(self) -> Array:
        return OnLogTime._variance(self) if isinstance(self.standard, OnRealLine) else _derived.variance(self)

    @classmethod
    def starting_values(cls, time: np.ndarray, event: np.ndarray) -> dict[str, Any]:
        return dict(zip(("loc", "scale"), log_time_moments(time, event), strict=True))
