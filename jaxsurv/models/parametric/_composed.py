"""Builders of families from other families: cure models, mixtures, added hazards and thresholds."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._starts import Links, prefixed
from jaxsurv.distributions.wrappers._additive import Additive
from jaxsurv.distributions.wrappers._cure import MixtureCure, NonMixtureCure
from jaxsurv.distributions.wrappers._mixture import Mixture
from jaxsurv.distributions.wrappers._shifted import Shifted
from jaxsurv.engine._rows import Source

from ._families import Family, FamilyLike, as_family


class _Composed(Family):
    def __init__(
        self, builder: str, families: Sequence[FamilyLike], compose: Callable[[list[Distribution]], Distribution]
    ) -> None:
        self.builder, self.families, self.compose = builder, [as_family(family) for family in families], compose
        self.lifetimes = all(family.lifetimes for family in self.families)

    @property
    def name(self) -> str:
        return f"{self.builder}({', '.join(family.name for family in self.families)})"

    def instance(self, source: Source) -> Distribution:
        return self.compose([family.instance(source) for family in self.families])

    def start(self, member: Distribution) -> Links:
        given: Links = {}
        for family, (prefix, child) in zip(self.families, member._branches(), strict=True):
            given |= prefixed(prefix, family.start(child))
        return given

    def parts(self) -> list[Distribution]:
        return [part for family in self.families for part in family.parts()]


# These two have names, so that a family can be pickled.
def _equal_mixture(members: list[Distribution]) -> Distribution:
    return Mixture(members, np.ones(len(members)))


def _wrapped(wrapper: Callable[[Distribution, float], Distribution], members: list[Distribution]) -> Distribution:
    return wrapper(members[0], 0.5)


def _several(builder: str, families: Sequence[FamilyLike]) -> Sequence[FamilyLike]:
    if not isinstance(families, list | tuple) or len(families) < 2:
        raise ValueError(
            f"js.{builder} takes a list of two or more families, such as ['weibull', 'weibull']; got {families!r}"
        )
    return families


def mixture(families: Sequence[FamilyLike]) -> Family:
    """Build a model in which each subject follows one of several families, and it is not known which.

    A component's parameters carry its name, as in 'lognormal.sdlog', and its position if the family is repeated, as
    in 'weibull0.shape'. The coefficients 'weights0', 'weights1', ... are the logs of each share over the last. The
    formula's covariates act as `effect='aft'`, or as 'ph' if a hazard jumps or a component is on the real line. See
    `Mixture`.

    Args:
        families: Two or more continuous families that `js.fit` takes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Composed("mixture", _several("mixture", families), _equal_mixture)


def additive(families: Sequence[FamilyLike]) -> Family:
    """Build a model whose hazard is the sum of several, as for a bathtub curve or competing modes of failure.

    Parameters are named as in `mixture`. The formula's covariates act as proportional hazards. See `Additive`.

    Args:
        families: Two or more continuous families that `js.fit` takes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Composed("additive", _several("additive", families), Additive)


def shifted(family: FamilyLike) -> Family:
    """Build a model in which nothing fails before a positive 'threshold', and the time after it follows `family`.

    The formula's covariates act as they do on `family`. See `Shifted`.

    Args:
        family: Any continuous family of positive lifetimes that `js.fit` takes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Composed("shifted", [family], partial(_wrapped, Shifted))


def mixture_cure(family: FamilyLike) -> Family:
    """Build a model in which a fraction never fails, and the rest follow `family`.

    The formula's covariates act on the log odds of cure, and `ancillary` on the other parameters. See `MixtureCure`.

    Args:
        family: Any continuous family that `js.fit` takes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Composed("mixture_cure", [family], partial(_wrapped, MixtureCure))


def nonmixture_cure(family: FamilyLike) -> Family:
    """Build a model in which a fraction never fails, and the cumulative hazard grows as the CDF of `family`.

    The formula's covariates act on the log odds of cure, and `ancillary` on the other parameters. See `NonMixtureCure`.

    Args:
        family: Any continuous family that `js.fit` takes.

    Returns:
        A family to give to `js.fit`.
    """
    return _Composed("nonmixture_cure", [family], partial(_wrapped, NonMixtureCure))
