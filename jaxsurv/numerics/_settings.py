"""The JAX settings under which the package's own code runs, whatever the caller has chosen.

Formulas broadcast parameters against times and mix masks with floats, which JAX's strict modes refuse. So those modes
are lifted at each way in: where a model starts to compute, where an array function is traced, and in any derivative
rule that broadcasts, since JAX traces a rule after the call that used it has returned.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@contextmanager
def standard_promotion() -> Iterator[None]:
    """NumPy's broadcasting, JAX's usual mixing of dtypes and full products, as a context or a decorator."""
    # Left to itself, an NVIDIA GPU would multiply float32 matrices with 10 bits.
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


@contextmanager
def double_precision() -> Iterator[None]:
    """The settings in which models compute."""
    has_mesh = not jax.sharding.get_abstract_mesh().empty  # models lay out their own arrays
    with jax.enable_x64(True), standard_promotion(), jax.set_mesh(None) if has_mesh else nullcontext():
        yield


def with_present_promotion(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A user's function, bound to the rules now in force, to be called later from within `standard_promotion`."""
    rank, dtype = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
    products = jax.default_matmul_precision.value or "highest"

    def bound(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype), jax.default_matmul_precision(products):
            return function(*args, **kwargs)

    return bound
