"""Compiles the functions that the host calls, or loads them from disk without tracing them."""

import contextlib
import os
import pickle
from collections.abc import Callable
from functools import cache, cached_property, lru_cache

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from jaxsurv._types import PyTree

from . import _program_store as store

_CPU_OPTIONS: dict[str, bool | str] = {
    # XLA's older code generator compiles these programs in half the time. JAX 0.12 no longer has it.
    "xla_cpu_use_fusion_emitters": False,
    # The first pass would drop the barriers of `once`, and the second hands small loops to a code generator that fails
    # on them. The third hides repeated work from the pass that removes it.
    "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting,while-loop-invariant-code-motion",
}


def _is_accepted(option: str, value: bool | str) -> bool:
    try:
        # The identity needs no machine code, so it compiles at once.
        jax.jit(lambda x: x, compiler_options={option: value}).lower(np.float32(0)).compile()
    except (RuntimeError, ValueError):
        return False
    return True


@cache
def _compiler_options() -> dict[str, bool | str]:
    """Those of the options above that this release of XLA takes."""
    if jax.default_backend() != "cpu":
        return {}
    return {option: value for option, value in _CPU_OPTIONS.items() if _is_accepted(option, value)}


@cache
def _default_device() -> jax.Device:
    return jax.local_devices()[0]


class Program:
    """`jit`, for a function that is only ever called from the host.

    `identity` is text that, with the package's source, determines the function. With None, nothing is kept on disk.
    """

    def __init__(self, function: Callable[..., PyTree], identity: str | None = None, quick: bool = False) -> None:
        self.function, self.identity, self._quick = function, identity, quick

    @cached_property
    def jitted(self) -> jax.stages.Wrapped:
        cheap = {"xla_backend_optimization_level": 0} if self._quick and jax.default_backend() == "cpu" else {}
        return jax.jit(self.function, compiler_options=_compiler_options() | cheap)

    @cached_property
    def _is_stored(self) -> bool:
        return self.identity is not None and store.is_on()

    def __call__(self, *args: PyTree) -> PyTree:
        if not self._is_stored or _is_left_to_jax():
            return self.jitted(*args)
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.Array) and leaf.devices() != {_default_device()} for leaf in leaves):
            return self.jitted(*args)
        return _executable(self, tree, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))(*args)


def _is_left_to_jax() -> bool:
    # A program that came out of JAX's own cache has no machine code left to save.
    return any(
        getattr(jax.config, f"jax_{name}") for name in ("default_device", "disable_jit", "compilation_cache_dir")
    )


def _setting() -> str:
    """All else that can change a program. JAX's settings are taken whole, so that a new one is not missed."""
    device, plain = _default_device(), (bool, int, float, str)
    values = sorted((name, value) for name, value in jax.config.values.items() if isinstance(value, plain))
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, device.client.platform_version
    return repr((versions, device.platform, device.device_kind, device.id, os.environ.get("XLA_FLAGS"), values))


class _Executable:
    """A program for arguments of one structure and type."""

    def __init__(self, program: Program, tree: jax.tree_util.PyTreeDef, types: tuple[object, ...]) -> None:
        self._program = program
        self._compiled: jax.stages.Compiled | None = None
        self._description = repr((program.function.__name__, program.identity, str(tree), types, _setting()))

    def __call__(self, *args: PyTree) -> PyTree:
        if self._compiled is not None:
            return self._compiled(*args)
        if content := store.load(self._description):
            with contextlib.suppress(Exception):  # XLA may refuse it in any way, and as late as its first run
                (serialised, like), device = pickle.loads(content), _default_device()
                trees = jax.tree.structure((args, {})), jax.tree.structure(like)
                loaded = serialize_executable.deserialize_and_load(serialised, *trees, device.client, [device])
                result, self._compiled = jax.block_until_ready(loaded(*args)), loaded
                return result
        self._compiled = self._program.jitted.lower(*args).compile()
        with contextlib.suppress(Exception):  # not every backend can do this
            serialised, _, tree = serialize_executable.serialize(self._compiled)
            store.save(self._description, pickle.dumps((serialised, tree.unflatten([0] * tree.num_leaves))))
        return self._compiled(*args)


_executable = lru_cache(maxsize=256)(_Executable)
