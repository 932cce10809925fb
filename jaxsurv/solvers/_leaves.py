"""Sorts the leaves of `mle`'s starting tree into parameters and constants."""

import dataclasses
import sys
from collections.abc import Iterator, Sequence
from numbers import Number

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv._types import EitherArray, PyTree
from jaxsurv.distributions._pytree import as_real
from jaxsurv.distributions._unconstrained import constrain, is_distribution, links_of, unconstrain


def _is_numeric(leaf: object) -> bool:
    return isinstance(leaf, Number | Array) or hasattr(leaf, "__array__")


def _is_module(node: object) -> bool:
    """Whether the node mixes settings with its weights, as the layers of a network do."""
    if (equinox := sys.modules.get("equinox")) and isinstance(node, equinox.Module):
        return True
    return dataclasses.is_dataclass(node) and not all(map(_is_numeric, jax.tree.leaves(node)))


def _is_parameter(leaf: EitherArray, module: object) -> bool:
    if not _is_numeric(leaf):
        return False
    dtype = leaf.dtype if isinstance(leaf, Array) else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError("init holds complex numbers; give their real and imaginary parts as separate parameters")
    if module is None:
        return not (dtype == np.bool_ or jnp.issubdtype(dtype, jax.dtypes.prng_key))
    # Equinox's own layers keep their weights in arrays. A plain float there is a setting, such as a dropout rate.
    is_setting = isinstance(leaf, float) and type(module).__module__.startswith("equinox.")
    return jnp.issubdtype(dtype, jnp.floating) and not is_setting


def _fitted(tree: PyTree, module: object = None) -> Iterator[bool]:
    """For each leaf, whether it is a parameter. `module` is the nearest one around the tree."""
    for node in jax.tree.leaves(tree, lambda node: node is not module and (is_distribution(node) or _is_module(node))):
        if is_distribution(node):
            yield from [True] * len(jax.tree.leaves(node))
        elif node is not module and _is_module(node):
            yield from _fitted(node, node)
        else:
            yield _is_parameter(node, module)


class Leaves:
    """The parameters of a tree as a list, and the ways from such a list back to a tree."""

    def __init__(self, init: PyTree) -> None:
        named, self._structure = jax.tree.flatten_with_path(init)
        self._all = [leaf for _, leaf in named]
        self._is_fitted = list(_fitted(init))
        self._free_structure = jax.tree.structure(unconstrain(init))
        self.values = [as_real(leaf) for leaf in self.of(init)]
        self.names = self._chosen([jax.tree_util.keystr(path) or "params" for path, _ in named])
        self.is_unitless = self._chosen([link is not None and not link.has_units for link in links_of(init)])

    def _chosen(self, items: Sequence[PyTree]) -> list[PyTree]:
        return [item for item, is_fitted in zip(items, self._is_fitted, strict=True) if is_fitted]

    def _merged(self, values: Sequence[Array], constants: Sequence[object]) -> list[object]:
        given = iter(values)
        return [next(given) if fitted else other for fitted, other in zip(self._is_fitted, constants, strict=True)]

    def of(self, tree: PyTree) -> list[Array]:
        """The parameters of a whole tree."""
        return self._chosen(jax.tree.leaves(tree))

    def whole(self, values: Sequence[Array]) -> PyTree:
        return jax.tree.unflatten(self._structure, self._merged(values, self._all))

    def bare(self, values: Sequence[Array]) -> PyTree:
        """Shaped like the starting tree, with None for each constant."""
        return jax.tree.unflatten(self._structure, self._merged(values, [None] * len(self._all)))

    def linked(self, values: Sequence[Array]) -> list[Array]:
        return self.of(unconstrain(self.whole(values)))

    def natural(self, linked: Sequence[Array]) -> list[Array]:
        return self.of(constrain(jax.tree.unflatten(self._free_structure, self._merged(linked, self._all))))
