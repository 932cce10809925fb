"""The options with which programs are compiled, on whichever release of XLA is installed."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsurv.numerics._autodiff import once
from jaxsurv.runtime import _programs


def test_an_unknown_option_does_not_drop_the_others(monkeypatch):
    known = {"xla_disable_hlo_passes": "cse_barrier_expander"}
    monkeypatch.setattr(_programs, "_CPU_OPTIONS", {"xla_retired": False, **known, "xla_not_yet_invented": True})
    assert _programs._compiler_options.__wrapped__() == known


def test_compiled_programs_keep_their_barriers():
    # XLA ignores the name of a pass that it no longer has, which would cost speed and nothing else.
    program = _programs.Program(lambda x: 2 * once(jnp.exp(x))).jitted
    assert "opt-barrier" in program.lower(np.ones(8, np.float32)).compile().as_text()


def test_a_barrier_inside_a_tiny_loop_compiles():
    halved = _programs.Program(lambda x: lax.fori_loop(0, 10, lambda _, x: once(jnp.sqrt(x * x)) / 2, x))
    assert halved(np.float32([1024, 2048])).tolist() == [1, 2]
