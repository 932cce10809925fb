"""Compiles the functions that the host calls, or loads them from disk without tracing them."""

import contextlib
import os
import pickle
import re
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, cached_property, lru_cache

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable

from jaxsurv._forks import fork_safe, require_jax_threads
from jaxsurv._types import PyTree, Untyped

from . import _program_store as store
from ._devices import CORES, with_present_settings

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


def _loads_quietly() -> bool:
    """Before 0.10.2, jaxlib logs errors at each load: it takes its tuning flags for features that the CPU lacks."""
    release = tuple(int(number) for number in re.findall(r"\d+", jaxlib.version.__version__)[:3])
    return release >= (0, 10, 2)


class Program:
    """`jit`, for a function that is only ever called from the host.

    `identity` is text that, with the package's source, determines the function. With None, nothing is kept on disk.
    """

    def __init__(self, function: Callable[..., PyTree], identity: str | None = None, quick: bool = False) -> None:
        self.function, self.identity, self._quick = function, identity, quick

    @cached_property
    def jitted(self) -> jax.stages.Wrapped:
        require_jax_threads()
        cheap = {"xla_backend_optimization_level": 0} if self._quick and jax.default_backend() == "cpu" else {}
        return jax.jit(self.function, compiler_options=_compiler_options() | cheap)

    @cached_property
    def _is_stored(self) -> bool:
        return self.identity is not None and store.is_on() and _loads_quietly()

    @fork_safe
    def __call__(self, *args: PyTree) -> PyTree:
        if not self._is_stored or _is_left_to_jax():
            return self.jitted(*args)
        leaves, tree = jax.tree.flatten(args)
        if any(isinstance(leaf, jax.Array) and leaf.devices() != {_default_device()} for leaf in leaves):
            return self.jitted(*args)
        return _executable(self, tree, tuple([(leaf.shape, leaf.dtype) for leaf in leaves]))(*args)


def _is_left_to_jax() -> bool:
    # A program that came out of JAX's own cache has no machine code left to save.
    settings: Untyped = jax.config  # JAX adds its settings at run time
    return bool(settings.jax_default_device or settings.jax_disable_jit or settings.jax_compilation_cache_dir)


def _setting() -> str:
    """All else that can change a program. JAX's settings are taken whole, so that a new one is not missed."""
    device, plain = _default_device(), (bool, int, float, str)
    values = sorted((name, value) for name, value in jax.config.values.items() if isinstance(value, plain))
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, device.client.platform_version
    return repr((versions, device.platform, device.device_kind, device.id, os.environ.get("XLA_FLAGS"), values))


_while_compiling: ContextVar[list[threading.Thread]] = ContextVar("_while_compiling")


@contextlib.contextmanager
def meanwhile(*jobs: Callable[[], object]) -> Iterator[None]:
    """If this block has to compile a stored program, the idle cores run these jobs, which warm up other programs."""

    def quietly(job: Callable[[], object]) -> None:
        with contextlib.suppress(Exception), np.errstate(all="ignore"):  # whoever needs the program will meet the error
            job()

    threads = [threading.Thread(target=with_present_settings(quietly), args=(job,)) for job in jobs if CORES > 1]
    token = _while_compiling.set(threads.copy())
    try:
        yield
    finally:
        _while_compiling.reset(token)
        for thread in threads:
            if thread.is_alive():
                thread.join()


class _Executable:
    """A program for arguments of one structure and type."""

    def __init__(self, program: Program, tree: jax.tree_util.PyTreeDef, types: tuple[object, ...]) -> None:
        self._program, self._lock = program, threading.Lock()
        self._compiled: jax.stages.Compiled | None = None
        self._description = repr((program.function.__name__, program.identity, str(tree), types, _setting()))

    def __call__(self, *args: PyTree) -> PyTree:
        if self._compiled is None:
            require_jax_threads()
            with self._lock:
                if self._compiled is None:
                    return self._first_call(args)
        return self._compiled(*args)

    def _first_call(self, args: tuple[PyTree, ...]) -> PyTree:
        if content := store.load(self._description):
            with contextlib.suppress(Exception):  # XLA may refuse it in any way, and as late as its first run
                (serialised, like), device = pickle.loads(content), _default_device()
                trees = jax.tree.structure((args, {})), jax.tree.structure(like)
                loaded = serialize_executable.deserialize_and_load(serialised, *trees, device.client, [device])
                result, self._compiled = jax.block_until_ready(loaded(*args)), loaded
                return result
        lowered, waiting = self._program.jitted.lower(*args), _while_compiling.get([])
        while waiting:
            waiting.pop().start()
        self._compiled = lowered.compile()
        with contextlib.suppress(Exception):  # not every backend can do this
            serialised, _, tree = serialize_executable.serialize(self._compiled)
            store.save(self._description, pickle.dumps((serialised, tree.unflatten([0] * tree.num_leaves))))
        return self._compiled(*args)


_executable = lru_cache(maxsize=256)(_Executable)
