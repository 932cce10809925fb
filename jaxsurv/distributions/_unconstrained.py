"""Moves the distributions inside any pytree to their link scales, and back."""

from collections.abc import Callable, Iterable
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from jaxsurv._forks import fork_safe
from jaxsurv._types import PyTree

from ._base import Distribution
from ._links import Link
from ._pytree import Parameter, ParameterTree, common_dtype


class Unconstrained:
    """The link values of a distribution, with none of its fields or methods, so that they cannot pass for it."""

    def __init__(self, structure: jax.tree_util.PyTreeDef, values: Iterable[PyTree]) -> None:
        self._structure, self._values = structure, tuple(values)

    def _named(self) -> list[tuple[str, PyTree]]:
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self._structure, range(len(self._values))))
        return [(jax.tree_util.keystr(path).removeprefix("."), self._values[index]) for path, index in paths]

    def _disguised(self) -> Distribution:
        return jax.tree.unflatten(self._structure, self._values)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"an unconstrained distribution has no {name!r}; call js.constrain on it first")

    def __repr__(self) -> str:
        return f"Unconstrained[{type(self._disguised()).__name__}]({', '.join(f'{n}={v}' for n, v in self._named())})"


jax.tree_util.register_pytree_with_keys(
    Unconstrained,
    lambda free: ([(jax.tree_util.GetAttrKey(name), value) for name, value in free._named()], free._structure),
    Unconstrained,
    lambda free: (free._values, free._structure),
)


def is_distribution(node: object) -> bool:
    """On either scale."""
    return isinstance(node, Distribution | Unconstrained)


@fork_safe
def _converted(d: Distribution, convert: Callable[[Link, Array], Array]) -> Distribution:
    dtype = common_dtype(d)

    def value(owner: ParameterTree, parameter: Parameter) -> Array | None:
        given = getattr(owner, parameter.name)  # None in a tree from which it has been filtered out
        return None if given is None else convert(parameter.link, jnp.asarray(given, dtype))

    return d._mapped(value)


def links_of(tree: PyTree) -> list[Link | None]:
    """For each leaf, its link, or None if it lies outside any distribution."""
    links: list[Link | None] = []
    for node in jax.tree.leaves(tree, is_leaf=is_distribution):
        if isinstance(node, Distribution):
            links += jax.tree.leaves(node._mapped(lambda owner, p: None if getattr(owner, p.name) is None else p.link))
        else:
            links += [None] * len(jax.tree.leaves(node))
    return links


def unconstrain(tree: PyTree) -> PyTree:
    """Put every distribution in a pytree on its link scales, where an optimiser or a sampler may move it freely.

    Each distribution becomes a pytree of link values, which serves only as input to `constrain`. Everything else is
    left as it is. It works under `jit`, `vmap` and `grad`.

    Args:
        tree: A distribution, or any pytree that holds some, such as a dictionary or an Equinox module.

    Returns:
        The tree, with the log of each positive parameter, the logit of each probability, and so on.

    Raises:
        ValueError: The tree is unconstrained already.
    """

    def convert(path: tuple[object, ...], node: object) -> object:
        if isinstance(node, Unconstrained):
            where = jax.tree_util.keystr(path)
            raise ValueError(f"the distribution{where and ' at '}{where} is already unconstrained")
        if not isinstance(node, Distribution):
            return node
        values, structure = jax.tree.flatten(_converted(node, Link.apply), is_leaf=lambda leaf: leaf is None)
        return Unconstrained(structure, values)

    return jax.tree.map_with_path(convert, tree, is_leaf=is_distribution)


def constrain(free: PyTree) -> PyTree:
    """Turn the result of `unconstrain` back into distributions, whose parameters are in range whatever its values.

    Args:
        free: A pytree from `unconstrain`, perhaps with new values in its leaves.

    Returns:
        The tree, with each distribution on its natural scale.

    Raises:
        ValueError: The tree holds a distribution that is on its natural scale already.
    """

    def convert(path: tuple[object, ...], node: object) -> object:
        if isinstance(node, Distribution):
            where = jax.tree_util.keystr(path)
            raise ValueError(
                f"the {type(node).__name__}{where and ' at '}{where} is already on its natural scale; "
                "js.constrain takes the result of js.unconstrain"
            )
        return _converted(node._disguised(), Link.invert) if isinstance(node, Unconstrained) else node

    return jax.tree.map_with_path(convert, free, is_leaf=is_distribution)
