"""How a vector of link values, some of them moved by covariates, becomes a distribution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._links import LOG, SIMPLEX, UNITLESS, Link
from jaxsurv.distributions._pytree import Parameter
from jaxsurv.distributions._starts import Links
from jaxsurv.distributions.wrappers._effects import EFFECTS
from jaxsurv.distributions.wrappers._frail import FRAIL
from jaxsurv.numerics._settings import double_precision


class Slot(NamedTuple):
    """One scalar on a link scale: a parameter, an element of a vector parameter, or an effect."""

    name: str
    link: Link


def jumps_of(d: Distribution) -> np.ndarray:
    """The times at which the hazard of one distribution jumps, on the host."""
    with double_precision(), jax.transfer_guard("allow"):
        return np.array([float(jump) for jump in d.hazard_jumps()])


def _is_public_code(tree: jax.tree_util.PyTreeDef) -> bool:
    """A user's class may read anything, and constants such as knots come from the data."""
    if (node := tree.node_data()) is None:
        return True
    kind, constants = node
    built_in = kind is tuple or kind.__module__.startswith("jaxsurv.")
    plain = all(isinstance(value, str | bool) for value in constants or ())
    return built_in and plain and all(map(_is_public_code, tree.children()))


@dataclass(frozen=True)
class Parametrisation:
    """Hashable, so programs are compiled once for each parametrisation.

    With an `effect` the main covariates act on an extra, last slot whose own intercept is not a parameter. A `frailty`
    has the slot after the family's, which holds its log variance or, if it is 'known', its log.
    """

    tree: jax.tree_util.PyTreeDef  # of the family, without its effect
    sizes: tuple[int | None, ...]  # for each parameter: how many link values it has, if it is a vector
    effect: str | None = None
    targets: tuple[int, ...] = (0,)  # the slot on which each design acts; the formula's comes first
    frailty: str | None = None

    @classmethod
    def of(
        cls, family: Distribution, effect: str | None = None, regressed: Sequence[str] = (), frailty: str | None = None
    ) -> Self:
        """`regressed` names the slots of the designs after the first."""
        sizes = tuple(
            p.link.free_length(np.shape(getattr(owner, p.name))[-1]) if p.is_vector else None
            for owner, p in family._walk()
        )
        bare = cls(jax.tree.structure(family), sizes, effect, frailty=frailty)
        names = bare.names
        if len(set(names)) < len(names):
            raise ValueError(f"two parameters of this model share a name: {names}")
        main = effect or family.main_parameter or names[0]
        for name in (main, *regressed):
            if name not in names:
                raise ValueError(f"{type(family).__name__} has no parameter {name!r}; it has {names}")
        return cls(bare.tree, sizes, effect, tuple(names.index(name) for name in (main, *regressed)), frailty)

    @cached_property
    def family(self) -> Distribution:
        """With placeholders for values."""
        blank = self.tree.unflatten([0.0] * self.tree.num_leaves)
        sizes = iter(self.sizes)

        def placeholder(_: object, parameter: Parameter) -> EitherArray:
            values = np.full(next(sizes) or (), 0.5)
            return SIMPLEX.invert(0 * values) if parameter.link == SIMPLEX else values

        return blank._mapped(placeholder)

    @cached_property
    def slots(self) -> list[Slot]:
        slots = []
        for (owner, parameter), size in zip(self.family._walk(), self.sizes, strict=True):
            names = [parameter.name] if size is None else [owner._element_name(parameter, j) for j in range(size)]
            slots += [Slot(parameter.prefix + name, parameter.link) for name in names]
        slots += [Slot("frailty", LOG)] * bool(self.frailty)
        return slots + ([Slot(self.effect, UNITLESS)] if self.effect else [])

    @property
    def names(self) -> list[str]:
        return [slot.name for slot in self.slots]

    @property
    def family_slots(self) -> int:
        return len(self.slots) - bool(self.effect) - bool(self.frailty)

    def without_frailty(self) -> Self:
        if not self.frailty:
            return self
        return replace(self, frailty=None, targets=tuple(slot - (slot > self.family_slots) for slot in self.targets))

    def identity(self, *details: object) -> str | None:
        """Text that names a program of this model in any process, or None if the program must not be kept on disk."""
        if not _is_public_code(self.tree):
            return None
        return repr((str(self.tree), self.sizes, self.effect, self.targets, self.frailty, details))

    @cached_property
    def integrates(self) -> bool:
        """Whether survival comes from quadrature of a hazard or a density."""
        return any(owner._integrates_hazard or owner._integrates_density for owner, _ in self.family._walk())

    @cached_property
    def has_jumps(self) -> bool:
        return len(jumps_of(self.family)) > 0

    @property
    def has_direct_density(self) -> bool:
        return self.build(np.zeros(len(self.slots)), [0.0] * len(self.targets))._direct_density

    @property
    def marches(self) -> bool:
        """Whether areas under survival come straight from the hazard."""
        return self.family._marches_on_hazard and self.effect != "po" and not self.frailty

    @property
    def reverse_mode(self) -> bool:
        """Forward mode costs slots² a row but works on any user code. Many slots take the gradient in reverse."""
        return len(self.slots) > 10

    @property
    def effect_shifts_every_slot(self) -> bool:
        return self.family._effect_shifts_every_link(self.effect)

    def __getstate__(self) -> dict[str, object]:
        # Tree definitions do not pickle across JAX versions; a placeholder family does.
        return {
            "tree": self.family,
            "sizes": self.sizes,
            "effect": self.effect,
            "targets": self.targets,
            "frailty": self.frailty,
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, tree=jax.tree.structure(state["tree"]))

    def flatten(self, links: Links) -> np.ndarray:
        values = [np.ravel(links[parameter.key]) for _, parameter in self.family._walk()]
        return np.concatenate([*values, [0.0] * bool(self.effect)])

    def unflatten(self, intercepts: np.ndarray) -> Links:
        names = [parameter.key for _, parameter in self.family._walk()]
        return dict(zip(names, self._linked(intercepts, {}, np)[0], strict=True))

    def _linked(
        self, intercepts: EitherArray, moved: dict[int, EitherArray], xp: ModuleType
    ) -> tuple[list[EitherArray], EitherArray]:
        def value(slot: int) -> EitherArray:
            return intercepts[slot] + moved[slot] if slot in moved else intercepts[slot]

        linked, first = [], 0
        for size in self.sizes:
            own = range(first, first + (size or 1))
            if size is None:
                linked.append(value(first))
            elif moved.keys() & own:
                linked.append(xp.stack(xp.broadcast_arrays(*map(value, own)), axis=-1))
            else:
                linked.append(intercepts[first : own.stop])
            first = own.stop
        return linked, value(first + bool(self.frailty)) if self.effect else None

    def build(self, intercepts: EitherArray, shifts: Sequence[EitherArray]) -> Distribution:
        """The distribution with each design's shift added to its slot."""
        return self.with_frailty(self.with_effect(*self.build_family(intercepts, shifts)), intercepts, shifts)

    def members(self, intercepts: np.ndarray, shifts: Sequence[EitherArray]) -> list[Distribution]:
        """That distribution's parts which have parameters of their own."""
        return list(dict.fromkeys(owner for owner, _ in self.build(intercepts, shifts)._walk()))

    def build_family(self, intercepts: EitherArray, shifts: Sequence[EitherArray]) -> tuple[Distribution, EitherArray]:
        """As `build`, but an effect that needs a wrapper is given apart."""
        xp = jnp if isinstance(intercepts, jax.Array) else np
        linked, effect = self._linked(intercepts, dict(zip(self.targets, shifts, strict=True)), xp)
        if self.family._own_effect and effect is not None:
            return self.family._from_links(iter([linked[0] + effect[..., None]])), None
        return self.family._from_links(iter(linked)), effect

    def with_effect(self, family: Distribution, effect: EitherArray) -> Distribution:
        if self.effect is None or effect is None:
            return family
        wrapper = EFFECTS[self.effect]
        return wrapper._unchecked(baseline=family, _links={}, **{wrapper._parameters[0].name: effect})

    def with_frailty(self, d: Distribution, intercepts: EitherArray, shifts: Sequence[EitherArray]) -> Distribution:
        if not self.frailty:
            return d
        slot = self.family_slots
        value = intercepts[slot] + dict(zip(self.targets, shifts, strict=True)).get(slot, 0.0)
        if self.frailty == "known":
            return EFFECTS["ph"]._unchecked(baseline=d, log_hazard_ratio=value, _links={})
        return FRAIL[self.frailty]._unchecked(baseline=d, frailty=LOG.invert(value), _links={"frailty": value})
