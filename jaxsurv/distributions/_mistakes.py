"""Finds the usual mistakes in a user's family before a fit meets them. It traces, and compiles nothing."""

import dataclasses
import inspect
from functools import lru_cache

import jax
import numpy as np

from ._base import Distribution
from ._definitions import DEFINING

_ANNOTATE = "js.Positive, js.Real or js.Probability, as in `rate: js.Positive`"
_BRANCHES = (
    "uses if, and, or, min or max on a time or a parameter{}, which JAX cannot follow. "
    "Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
)
_TIMES = 7


def placeholder_of(cls: type[Distribution]) -> Distribution:
    """A member of the class, whose values mean nothing."""
    name, parameters = cls.__name__, {p.name: p for p in cls._parameters}
    assert dataclasses.is_dataclass(cls)
    required = [
        field.name
        for field in dataclasses.fields(cls)
        if field.init and field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
    ]
    if unknown := [field for field in required if field not in parameters]:
        raise TypeError(
            f"Cannot fit the class {name}: {', '.join(unknown)} must be either a parameter or a constant with a value. "
            f"Annotate a parameter as {_ANNOTATE}, and not as float. Give a constant a default, or pass an instance, "
            "whose values are then the start."
        )
    if vectors := [field for field in required if parameters[field].is_vector]:
        raise TypeError(
            f"Cannot fit the class {name}: the length of {vectors[0]} is not known. Pass an instance, such as "
            f"{name}({', '.join(f'{field}=' + ('jnp.zeros(3)' if field in vectors else '0.5') for field in required)})."
        )
    try:
        return cls(**{p.name: 0.5 for p in cls._parameters if not p.is_vector})
    except ValueError as error:
        raise TypeError(
            f"Cannot fit the class {name} ({error}). Pass an instance, whose values are then the start."
        ) from None


def check_formulas(d: Distribution) -> None:
    """Raises TypeError if `d`, or a family inside it, cannot be fitted as it is written."""
    for _, child in d._branches():
        check_formulas(child)
    if not any(d._walk()):
        raise TypeError(f"{type(d).__name__} has no parameters to fit. Annotate each one as {_ANNOTATE}.")
    if not d._is_built_in:
        leaves, tree = jax.tree.flatten(d)
        _check_traces(tree, tuple(np.shape(leaf) for leaf in leaves))


@lru_cache(maxsize=256)
def _check_traces(tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> None:
    with jax.enable_x64(True):
        d = tree.unflatten([jax.ShapeDtypeStruct(shape, float) for shape in shapes])
        for name in DEFINING:
            if name in d._written and (mistake := _mistake_in(d, name)):
                raise TypeError(f"{type(d).__name__}.{name} {mistake}")


def _mistake_in(d: Distribution, name: str) -> str | None:
    formula = d._written[name]
    try:
        inspect.signature(formula).bind(d, 1.0)
    except TypeError:
        return f"must be a plain method of the times alone: def {name}(self, t). Read a parameter as self.<its name>."
    times = () if any(p.is_vector for p in d._parameters) else (_TIMES,)
    try:
        found = jax.eval_shape(formula, d, jax.ShapeDtypeStruct(times, float))
    except jax.errors.TracerBoolConversionError as error:
        return _BRANCHES.format(_place(error, d, name))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        return (
            f"hands a time or a parameter to NumPy, SciPy, math or float(){_place(error, d, name)}, which JAX cannot "
            "differentiate. Use jax.numpy, as in jnp.log and jnp.exp, and jax.scipy."
        )
    except AttributeError as error:
        if not isinstance(error.obj, type(d)):
            raise
        return f"reads self.{error.name}, which is not declared. Annotate a parameter as {_ANNOTATE}."
    except (TypeError, ValueError, IndexError) as error:
        if "truth value" in str(error):
            return _BRANCHES.format(_place(error, d, name))
        return (
            f"fails for times of shape {times}{_place(error, d, name)}: {str(error).splitlines()[0].rstrip('.')}. "
            "Write it in jax.numpy, to give one value for each time."
        )
    if found is None:
        return "returns None. End it with a return statement."
    if not isinstance(found, jax.ShapeDtypeStruct):
        return f"returns a {type(found).__name__}. It must return one array, with a value for each time."
    if found.shape != times and (found.shape not in ((), (1,)) or not times or _is_reduced(d, name)):
        fix = "Do not sum over the times or add an axis" if times else "Sum over the elements of a vector parameter"
        return (
            f"returns the shape {found.shape} for times of shape {times}. {fix}: it must give one value for each time."
        )
    return None


def _is_reduced(d: Distribution, name: str) -> bool:
    """A constant hazard gives one number for many times, but unlike a sum it gives many for many parameters."""
    many = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((_TIMES, *leaf.shape), float), d)
    return jax.eval_shape(d._written[name], many, jax.ShapeDtypeStruct((_TIMES,), float)).shape != (_TIMES,)


def _place(error: Exception, d: Distribution, name: str) -> str:
    """The last line that ran in the file of the formula."""
    file, line, step = d._written[name].__code__.co_filename, None, error.__traceback__
    while step:
        line, step = step.tb_lineno if step.tb_frame.f_code.co_filename == file else line, step.tb_next
    return f" (line {line})" if line else ""
