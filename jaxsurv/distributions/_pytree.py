"""Turns a class of annotated parameters into an immutable pytree, and walks such trees."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsurv._types import EitherArray, PyTree
from jaxsurv._units import in_days
from jaxsurv.numerics._settings import standard_promotion

from ._links import SIMPLEX, VECTOR, Link
from ._one_by_one import FORMULAS, one_by_one

# What users may pass as numbers: a scalar, a list, a NumPy or JAX array, or a pandas Series.
Numbers: TypeAlias = jax.Array | npt.ArrayLike
SUBTREES = "a tuple of subtrees"


class Parameter(NamedTuple):
    name: str
    link: Link
    is_vector: bool
    prefix: str = ""  # names the component that it belongs to, as in "weibull1."

    @property
    def key(self) -> str:
        """Its name within the whole tree."""
        return self.prefix + self.name


def as_real(x: Numbers) -> EitherArray:
    """Numbers as floats, left on the host so that they take the precision of the later computation."""
    if isinstance(x, jax.Array | float):
        return x
    if isinstance(x, int):
        return float(x)
    if isinstance(x, list | tuple) and any(isinstance(item, jax.Array) for item in jax.tree.leaves(x)):
        return jnp.asarray(x)
    array = in_days(x)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"expected numbers, got {x!r:.60}")
    return array if array.dtype.kind == "f" else array.astype(float)


@standard_promotion()
def common_dtype(*trees: PyTree) -> np.dtype:
    return jnp.result_type(float, *jax.tree.leaves(trees))


def as_hashable(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    return tuple(as_hashable(item) for item in value) if isinstance(value, list | tuple | range) else value


def _resolved(cls: type, annotation: object) -> object:
    if not isinstance(annotation, str):
        return annotation
    from . import _links

    # Under `from __future__ import annotations`, the name `js` may be local to the function that made the class.
    name = annotation.rpartition(".")[2]
    if name in ("Positive", "Real", "Probability", "RealVector", "PositiveVector", "Simplex"):
        return getattr(_links, name)
    try:
        return eval(annotation, vars(sys.modules[cls.__module__]))
    except NameError:
        return annotation


def _checked_shares(value: EitherArray, what: str) -> EitherArray:
    """Equal values, such as zeros given only for their length, stand for equal shares."""
    if np.shape(value)[-1] < 2:
        raise ValueError(f"{what} must have two or more elements")
    if isinstance(value, jax.core.Tracer):
        return value
    shares = np.asarray(value)
    if not np.any(np.abs(shares.sum(axis=-1) - 1) > 1e-5):
        return value
    if np.ptp(shares) == 0:
        return np.full(shares.shape, 1 / shares.shape[-1])
    raise ValueError(f"{what} must sum to 1, got {value}")


@dataclass_transform(frozen_default=True, eq_default=False)
class ParameterTree:
    """Fields annotated with a link are leaves, fields annotated with a tree class are subtrees, the rest are static."""

    _parameters = ()  # type: tuple[Parameter, ...]
    _children = ()  # type: tuple[str, ...]
    _static = ()  # type: tuple[str, ...]
    _written = {}  # type: dict[str, Callable[..., PyTree]]  # the formulas of a user's class, as they were written
    # Link values, where the tree was built from them: exact, and valid even if the natural value overflows.
    _links = None  # type: dict[str, EitherArray] | None

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        doc = cls.__doc__
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__doc__ = doc or cls.__doc__
        assert dataclasses.is_dataclass(cls)
        kinds = {field.name: _resolved(cls, field.type) for field in dataclasses.fields(cls)}
        kinds.pop("main_parameter", None)
        notes = {name: getattr(kind, "__metadata__", ()) for name, kind in kinds.items()}
        cls._parameters = tuple(
            Parameter(name, link, VECTOR in notes[name])
            for name in kinds
            for link in [note for note in notes[name] if isinstance(note, Link)][-1:]
        )
        cls._children = tuple(
            name
            for name, kind in kinds.items()
            if SUBTREES in notes[name] or (isinstance(kind, type) and issubclass(kind, ParameterTree))
        )
        if not cls.__module__.startswith("jaxsurv."):
            written = {name: vars(cls)[name] for name in FORMULAS if callable(vars(cls).get(name))}
            cls._written = cls._written | written
            if any(parameter.is_vector for parameter in cls._parameters):
                for name, formula in written.items():
                    setattr(cls, name, one_by_one(formula))
        leaves = {parameter.name for parameter in cls._parameters}
        dynamic = [name for name in kinds if name in leaves or name in cls._children]
        cls._static = tuple(name for name in kinds if name not in dynamic)

        def flatten(tree: ParameterTree) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
            keyed = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in dynamic]
            return keyed, tuple(getattr(tree, name) for name in cls._static)

        def unflatten(static: tuple[object, ...], values: Iterable[PyTree]) -> ParameterTree:
            return cls._unchecked(**dict(zip((*dynamic, *cls._static), (*values, *static), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, link, is_vector, _ in self._parameters:
            value = self.__dict__[name] = as_real(getattr(self, name))
            if is_vector and np.shape(value)[-1:] in ((), (0,)):
                raise ValueError(f"{type(self).__name__}: {name} must be a sequence of one or more numbers")
            if link == SIMPLEX:
                value = self.__dict__[name] = _checked_shares(value, f"{type(self).__name__}: {name}")
            low, high = link.bounds
            if not isinstance(value, jax.core.Tracer) and np.any(
                (np.asarray(value) < low) | (np.asarray(value) > high)
            ):
                allowed = "be positive" if high == np.inf else "lie between 0 and 1"
                raise ValueError(f"{type(self).__name__}: {name} must {allowed}, got {value}")
        for name in self._children:
            if not all(isinstance(child, ParameterTree) for child in self._subtrees(name)):
                raise TypeError(f"{type(self).__name__}: {name} must be a distribution, such as js.Weibull(1.5, 10.0)")
        for name in self._static:
            self.__dict__[name] = as_hashable(getattr(self, name))

    def __repr__(self) -> str:
        names = (*self._children, *(parameter.name for parameter in self._parameters), *self._static)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)}' for name in names)})"

    @classmethod
    def _unchecked(cls, **fields: object) -> Self:
        tree = object.__new__(cls)
        tree.__dict__.update(fields)
        return tree

    def _link_of(self, parameter: Parameter) -> Link:
        return parameter.link

    def _element_name(self, parameter: Parameter, position: int) -> str:
        """What one element of a vector parameter is called among the coefficients."""
        return f"{parameter.name}{position}"

    def _label(self) -> str:
        """What it is called as a component of another tree."""
        return type(self).__name__.lower()

    def _subtrees(self, name: str) -> tuple[Self, ...]:
        held = getattr(self, name)
        return held if isinstance(held, tuple) else (held,)

    def _branches(self) -> list[tuple[str, Self]]:
        """Each direct child, after the prefix of its parameters' names. Only those in a tuple have one."""
        branches = []
        for name in self._children:
            children = self._subtrees(name)
            labels = [child._label() for child in children]
            for position, (label, child) in enumerate(zip(labels, children, strict=True)):
                prefix = f"{label}{position}." if labels.count(label) > 1 else f"{label}."
                branches.append((prefix if isinstance(getattr(self, name), tuple) else "", child))
        return branches

    def _with_children(self, replace: Callable[[PyTree], PyTree]) -> Self:
        """A copy with each direct child replaced, in the order of `_walk`."""
        declared = (*self._children, *(parameter.name for parameter in self._parameters), *self._static, "_links")
        fields = {name: getattr(self, name) for name in declared}
        for name in self._children:
            held = fields[name]
            fields[name] = tuple(map(replace, held)) if isinstance(held, tuple) else replace(held)
        return self._unchecked(**fields)

    def _linked(self, name: str) -> EitherArray:
        """A parameter on its link scale."""
        if self._links and name in self._links:
            return self._links[name]
        parameter = next(parameter for parameter in self._parameters if parameter.name == name)
        return self._link_of(parameter).apply(getattr(self, name))

    def _walk(self) -> Iterator[tuple["ParameterTree", Parameter]]:
        """Every parameter with its owner, subtrees first."""
        for prefix, child in self._branches():
            for owner, parameter in child._walk():
                yield owner, parameter._replace(prefix=prefix + parameter.prefix)
        for parameter in self._parameters:
            yield self, parameter._replace(link=self._link_of(parameter))

    def _mapped(self, natural: Callable[["ParameterTree", Parameter], object]) -> Self:
        """A copy with new parameter values, asked for in the order of `_walk`."""
        copy = self._with_children(lambda child: child._mapped(natural))
        vars(copy).update({p.name: natural(self, p._replace(link=self._link_of(p))) for p in self._parameters})
        del vars(copy)["_links"]
        return copy

    def _from_links(self, linked: Iterator[EitherArray]) -> Self:
        """A copy with the given link values, in the order of `_walk`."""
        copy = self._with_children(lambda child: child._from_links(linked))
        links = {parameter.name: next(linked) for parameter in self._parameters}
        vars(copy).update({p.name: self._link_of(p).invert(links[p.name]) for p in self._parameters}, _links=links)
        return copy

    def _batch_shape(self) -> tuple[int, ...]:
        shapes = (np.shape(getattr(owner, p.name))[: -1 if p.is_vector else None] for owner, p in self._walk())
        return np.broadcast_shapes(*shapes)

    def _spread(self, x: jax.Array | float) -> jax.Array:
        """`x` broadcast against the parameters."""
        return jnp.broadcast_to(x, np.broadcast_shapes(np.shape(x), self._batch_shape()))

    def _full(self, value: float) -> jax.Array:
        return jnp.full(self._batch_shape(), value, common_dtype(self))
