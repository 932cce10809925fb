"""Raises an error where JAX would wait for ever in a forked process.

A fork copies JAX's runtime but not its threads. If the parent had started that runtime, the child is *stranded*:
whatever it hands to those threads is never done. That is all compiling and loading of programs, and the running of any
but the smallest, which XLA runs on the calling thread. So a stranded process refuses to compile or load, and looks at
once whether the results of a program are there. Work in NumPy, such as a Cox model, goes on as usual.
"""

import functools
import os
import sys
import traceback
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_USE_SPAWN = (
    "JAX cannot compute in this process, which was forked from one that had already started JAX. Start worker "
    "processes with 'spawn', as in multiprocessing.get_context('spawn').Pool() or "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
)
_COMPILING_EVENTS = ("/jax/core/compile/jaxpr_to_mlir_module_duration", "/jax/core/compile/backend_compile_duration")

_is_stranded = False
_is_jammed = False  # a program is waiting for the lost threads, and every later one would queue behind it


def require_jax_threads() -> None:
    """Call this before work that JAX can do only with its own threads."""
    if _is_stranded:
        raise RuntimeError(_USE_SPAWN)


def fork_safe(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that returns JAX's arrays: it raises if they would never be computed."""

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        global _is_jammed
        if not _is_stranded:
            return function(*args, **kwargs)
        if _is_jammed:
            raise RuntimeError(_USE_SPAWN)
        result = function(*args, **kwargs)
        if not _is_computed(result):
            _is_jammed = True
            raise RuntimeError(_USE_SPAWN)
        return result

    return checked


def _is_computed(result: object) -> bool:
    import jax

    arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
    concrete = [array for array in arrays if not isinstance(array, jax.core.Tracer)]
    return all(array.is_ready() for array in concrete)  # type: ignore[attr-defined]  # JAX's stubs lack it


def _refuse_to_compile(event: str, value: float, **_: str | int) -> None:
    """JAX calls this as each stage of compiling begins. What other packages compile is left to them."""
    if event not in _COMPILING_EVENTS:
        return
    callers = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)]
    if any(name.startswith("jaxsurv.") for name in callers):
        raise RuntimeError(_USE_SPAWN)


def _has_jax_started() -> bool:
    # JAX has no public way to ask this without starting.
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _note_fork() -> None:
    global _is_stranded
    if _is_stranded or not _has_jax_started():
        return
    import jax

    _is_stranded = True
    jax.monitoring.register_scalar_listener(_refuse_to_compile)


def _has_one_thread() -> bool:
    """False where the system does not say."""
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def watch_for_forks() -> None:
    """From now on, a forked child finds out whether it is stranded."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)
    # A runtime without threads shows a fork from before this package was imported.
    if _has_jax_started() and _has_one_thread():
        _note_fork()
