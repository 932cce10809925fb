"""What `family=` accepts: names, classes, instances, and what builders such as `spline` return."""

from functools import cache

import numpy as np

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._catalogue import ALIASES, NAMED
from jaxsurv.distributions._mistakes import check_formulas, placeholder_of
from jaxsurv.distributions._starts import Links
from jaxsurv.engine._rows import Source


class Family:
    """A family that is ready to meet the data."""

    continuous = True
    lifetimes = True  # negative times are errors

    @property
    def name(self) -> str:
        raise NotImplementedError

    def instance(self, source: Source) -> Distribution:
        """A member, with placeholders for its parameters."""
        raise NotImplementedError

    def start(self, member: Distribution) -> Links:
        """The link values that the caller gave for the parameters of `instance`. Any others are searched for."""
        return {}

    def parts(self) -> list[Distribution]:
        """The distributions that it was built from."""
        return []

    def __repr__(self) -> str:
        return self.name


class _Given(Family):
    def __init__(self, member: Distribution, is_start: bool) -> None:
        self.member, self.lifetimes = member, member._origin == 0 or not member._continuous
        self.continuous = member._continuous
        if member._batch_shape():
            raise ValueError("A distribution given as the family must have one value for each parameter")
        check_formulas(member)
        self.is_start = is_start

    @property
    def name(self) -> str:
        cls = type(self.member)
        return next((name for name, named in NAMED.items() if named is cls), cls.__name__)

    def instance(self, source: Source) -> Distribution:
        return self.member

    def start(self, member: Distribution) -> Links:
        given = [(p, np.asarray(getattr(owner, p.name), float)) for owner, p in member._walk() if self.is_start]
        # A vector of equal values is there only to give a length.
        return {p.key: p.link.apply(value) for p, value in given if not p.is_vector or np.ptp(value) > 0}

    def parts(self) -> list[Distribution]:
        return [self.member]


FamilyLike = str | type[Distribution] | Distribution | Family


@cache
def _built_in(name: str) -> Family:
    return _Given(placeholder_of(NAMED[name]), is_start=False)


def as_family(family: FamilyLike) -> Family:
    if isinstance(family, Family):
        return family
    if isinstance(family, Distribution):
        return _Given(family, is_start=True)
    if isinstance(family, str):
        name = ALIASES.get(family.lower(), family.lower())
        if name not in NAMED:
            raise ValueError(
                f"There is no family {family!r}. Choose from {', '.join(NAMED)}, or pass a class of your own."
            )
        return _built_in(name)
    if not (isinstance(family, type) and issubclass(family, Distribution)):
        raise TypeError(
            f"family must be a name, a subclass of js.Distribution, or a call such as js.spline(); got {family!r}"
        )
    return _Given(placeholder_of(family), is_start=False)
