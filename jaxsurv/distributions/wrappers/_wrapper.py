"""The base of distributions that modify another."""

from typing import Any

from jax import Array

from jaxsurv.distributions._base import Distribution


def inherited(name: str) -> Any:
    """A trait that a wrapper takes from its baseline."""
    return property(lambda self: getattr(self.baseline, name))


class Wrapper(Distribution):
    """Subclasses define `log_hazard`, and `_tails` from the baseline's."""

    baseline: Distribution

    _origin = inherited("_origin")
    _smooth_in_log_time = inherited("_smooth_in_log_time")
    _allows_event_at_zero = inherited("_allows_event_at_zero")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.baseline._continuous:
            raise ValueError(
                f"{type(self).__name__} needs a continuous baseline; covariates on Discrete act on its link"
            )

    def log_cdf(self, t: Array) -> Array:
        return self._tails(t)[1]

    def hazard_jumps(self) -> list[Any]:
        return self.baseline.hazard_jumps()
