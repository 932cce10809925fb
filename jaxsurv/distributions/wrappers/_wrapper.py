"""The base of distributions that modify another."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import TypeVar

from jax import Array

from jaxsurv._types import Coerced
from jaxsurv.distributions._base import Distribution

D = TypeVar("D", bound=Distribution)


def inherits(*traits: str) -> Callable[[type[D]], type[D]]:
    """Makes a wrapper take these traits from its baseline."""

    def decorate(cls: type[D]) -> type[D]:
        for name in traits:
            setattr(cls, name, property(attrgetter(f"baseline.{name}")))
        return cls

    return decorate


def from_components(**traits: Callable[..., object]) -> Callable[[type[D]], type[D]]:
    """Makes a combination take each trait from those of its components, by the function given."""

    def combined(name: str) -> property:
        return property(lambda d: traits[name]([getattr(component, name) for component in d.components]))

    def decorate(cls: type[D]) -> type[D]:
        for name in traits:
            setattr(cls, name, combined(name))
        return cls

    return decorate


@inherits("_origin", "_smooth_in_log_time", "_allows_event_at_zero", "_jumps_within_support")
class Wrapper(Distribution):
    """Subclasses define `log_hazard`, and `_tails` from the baseline's."""

    baseline: Distribution

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.baseline._continuous:
            raise ValueError(
                f"{type(self).__name__} needs a continuous baseline; covariates on Discrete act on its link"
            )

    def log_cdf(self, t: Coerced) -> Array:
        return self._tails(t)[1]

    def hazard_jumps(self) -> Sequence[Array | float]:
        return self.baseline.hazard_jumps()
