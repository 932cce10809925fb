"""The JAX settings under which the package's own code runs, whatever the caller has chosen.

Formulas broadcast parameters against times and mix masks with floats, which JAX's strict modes refuse. So those modes
are lifted at each way in: where a model starts to compute, where an array function is traced, and in any derivative
rule that broadcasts, since JAX traces a rule after the call that used it has returned.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting and JAX's usual mixing of dtypes, as a context or a decorator."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def double_precision() -> Iterator[None]:
    """The settings in which models compute."""
    with jax.enable_x64(True), standard_promotion():
        yield


def with_present_promotion(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A user's function, bound to the rules now in force, to be called later from within `standard_promotion`."""
    rank, dtype = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value

    def bound(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
            return function(*args, **kwargs)

    return bound
