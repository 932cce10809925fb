"""The base of distributions that are made of several others."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._pytree import SUBTREES
from jaxsurv.distributions._starts import Links, combinations, prefixed, within

from ._shifted import Shifted
from ._wrapper import from_components

_SPLITS, _MOST_STARTS = 8, 240


def total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


def log_sum(terms: Sequence[Array]) -> Array:
    """A term that is too small to count adds nothing to a derivative either, even a NaN."""
    top = lax.stop_gradient(reduce(jnp.maximum, terms))
    finite = ~jnp.isinf(top)

    def share(term: Array) -> Array:
        counts = finite & ~(term < top - 700)
        return jnp.where(counts, jnp.exp(jnp.where(counts, term - top, 0.0)), 0.0)

    return top + jnp.log(jnp.where(finite, total(map(share, terms)), 1.0))


def _unanimous(answers: Sequence[bool | None]) -> bool | None:
    return False if False in answers else None if None in answers else True


@from_components(_origin=min, _smooth_in_log_time=all, _jumps_within_support=any, _allows_event_at_zero=_unanimous)
class Combination(Distribution):
    """Subclasses define the formulas, and say in `_share_of` which rows a component starts from."""

    components: Annotated[Sequence[Distribution], SUBTREES]

    _keeps_times: ClassVar[bool] = True

    def __post_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.components, list | tuple) or len(self.components) < 2:
            raise ValueError(f"{name} needs a list of two or more distributions, got {self.components!r}")
        self.__dict__["components"] = tuple(self.components)
        super().__post_init__()
        if not all(component._continuous for component in self.components):
            raise ValueError(f"{name} needs continuous components")

    def _parts(self) -> list[Distribution]:
        """The components. Beside one on the real line, a lifetime is given its values at negative times."""
        return [
            part if part._origin == self._origin else Shifted._unchecked(baseline=part, threshold=0.0, _links={})
            for part in self.components
        ]

    def hazard_jumps(self) -> Sequence[Array | float]:
        return [jump for component in self.components for jump in component.hazard_jumps()]

    def _share_of(self, time: np.ndarray, event: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Which rows a component starts from, if it explains the failures from low to high, and which of them fail."""
        raise NotImplementedError

    def _own_start(self, shares: np.ndarray) -> Links:
        return {}

    def _start_links(self, time: np.ndarray, event: np.ndarray) -> list[Links]:
        """Each component takes one stretch of the failures, for several ways to cut them and to hand them out."""
        size, random = len(self.components), np.random.default_rng(0)
        alike = len(set(map(jax.tree.structure, self.components))) == 1
        found = []
        for split in range(_SPLITS):
            cuts = np.sort(random.uniform(0.05, 0.95, size - 1)) if size > 2 else [(split + 0.5) / _SPLITS]
            levels = np.r_[0, cuts, 1]
            edges = np.quantile(time[event], levels, method="nearest")
            for turn in range(1 if alike else size):
                order = np.roll(np.arange(size), turn)
                choices = []
                for (prefix, component), k in zip(self._branches(), order, strict=True):
                    rows, fails = self._share_of(time, event, edges[k], edges[k + 1])
                    choices.append([prefixed(prefix, s) for s in component._start_links(time[rows], fails[rows])])
                own = self._own_start(np.diff(levels)[order])
                found += combinations([*choices, [own]], _MOST_STARTS // _SPLITS // (1 if alike else size))
        return found

    def _order(self, links: Links) -> list[int]:
        """The component that belongs in each place: those of one family rise in their main, or first, parameter."""
        kinds, keys = [], []
        for prefix, component in self._branches():
            own = [np.ravel(links[prefix + p.key]) for _, p in component._walk()]
            kinds.append((jax.tree.structure(component), [len(values) for values in own]))
            keys.append(np.ravel(links.get(f"{prefix}{component.main_parameter}", own[0]))[0])
        order = list(range(len(kinds)))
        for kind in kinds:
            places = [k for k, other in enumerate(kinds) if other == kind]
            for place, k in zip(places, sorted(places, key=keys.__getitem__), strict=True):
                order[place] = k
        return order

    def _reordered(self, links: Links, order: list[int]) -> Links:
        prefixes, moved = [prefix for prefix, _ in self._branches()], dict(links)
        for prefix, k in zip(prefixes, order, strict=True):
            moved |= prefixed(prefix, within(prefixes[k], links))
        return moved

    def _in_order(self, links: Links) -> Links:
        links = super()._in_order(links)
        return self._reordered(links, self._order(links))
