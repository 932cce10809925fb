"""Predictions for a few lifetimes, found on the host from their survival and hazard.

Compiling a root finder or an integral takes far longer than running it on a few rows. Here one small program serves
instead, and derivatives come from the implicit function theorem and from under the integral sign. An answer that is
in any doubt is NaN, which the caller leaves to the family's own method.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsurv.distributions._base import Distribution
from jaxsurv.engine.tables._integrands import all_integrands, integrands
from jaxsurv.numerics._lobatto import lobatto
from jaxsurv.numerics._roots import increasing_root_on_host

from . import _elements
from ._parametrisation import Parametrisation

# (elements, times) → the log-survival and the log-hazard, each with its derivatives, as (2, 1 + slots, times).
_Curves = Callable[[np.ndarray, np.ndarray], np.ndarray]

# For each method of a distribution, how many elements are few.
_FEW = {"log_survival": 1024, "log_hazard": 1024, "log_prob": 1024, "quantile": 1024, "restricted_mean": 64}
_BLOCK = 128
_NODES, _MOST_ROUNDS, _MOST_PANELS = 24, 10, 200
_FIRST_EDGES = np.array([-44.0, -22.0, -10.0, -5.0, -2.0, 0.0])  # in the log of time over the horizon


def _quantiles(curves: _Curves, p: np.ndarray) -> np.ndarray:
    elements, target = np.arange(len(p)), np.log(-np.log1p(-p))

    def excess_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_survival, log_hazard = curves(elements, np.exp(x))[:, 0]
        log_cumulative = np.log(-log_survival)
        return log_cumulative - target, np.exp(log_hazard + x - log_cumulative)

    time = np.exp(increasing_root_on_host(excess_and_slope, np.zeros_like(p), -230.0, 230.0))
    log_survival, log_hazard = curves(elements, time)
    excess, slope = np.log(-log_survival[0]) - target, np.exp(log_hazard[0]) * time / -log_survival[0]
    found = np.vstack([time, log_survival[1:] * np.exp(-log_hazard[0])])
    return np.where((np.abs(excess) < 1e-10) & (slope > 1e-3), found, np.nan)


def _restricted_means(curves: _Curves, horizon: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Survival must be 1 up to `start`, and have no kinks after it."""
    rule, size = lobatto(_NODES), len(horizon)
    start = np.clip(start, 0, horizon)
    length = horizon - start

    def by_element(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(owner, component, size) for component in values])

    def integrand(owner: np.ndarray, x: np.ndarray) -> np.ndarray:
        elapsed = length[owner, None] * np.exp(x)
        found = curves(np.repeat(owner, x.shape[1]), (start[owner, None] + elapsed).ravel())[0].reshape(-1, *x.shape)
        survival = np.exp(found[0])
        found[0] = 1
        return np.where(survival == 0, 0.0, found * survival * elapsed)

    owner = np.repeat(np.arange(size), len(_FIRST_EDGES) - 1)
    left, width = np.tile(_FIRST_EDGES[:-1], size), np.tile(np.diff(_FIRST_EDGES), size)
    values = integrand(owner, left[:, None] + width[:, None] * rule.nodes)
    # Before the first edge, survival lies between 1 and its value there.
    total = values[:, :: len(_FIRST_EDGES) - 1, 0].copy()
    doubt, magnitude = length * np.exp(_FIRST_EDGES[0]) - total[0], np.abs(total)
    for remaining in range(_MOST_ROUNDS, -1, -1):
        absolute, error = np.abs(values) @ rule.weights * width, np.abs(values @ rule.highest.T).sum(-1) * width
        scale = magnitude + by_element(absolute, owner)
        # A derivative that should be 0 is all round-off, and is judged by the others.
        scale[1:] += 1e-6 * scale[1:].max(axis=0)
        rough = (error > 1e-9 * scale[:, owner]).any(axis=0)
        total += by_element((values @ rule.weights * width)[:, ~rough], owner[~rough])
        magnitude += by_element(absolute[:, ~rough], owner[~rough])
        if not rough.any() or not remaining or rough.sum() > _MOST_PANELS * size:
            break
        owner, width = np.repeat(owner[rough], 2), np.repeat(width[rough] / 2, 2)
        left = np.repeat(left[rough], 2) + width * (np.arange(len(width)) % 2)
        values = integrand(owner, left[:, None] + width[:, None] * rule.nodes)
    total[:, owner[rough]] = np.nan
    total[0] += start
    return np.where(doubt <= 1e-13 * total[0], total, np.nan)


def _log_survival_and_hazard(d: Distribution, t: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(d._log_survival(t), d._log_hazard(t)))


def serves(parametrisation: Parametrisation, method: str, elements: int) -> bool:
    """Whether this route suits a method, at arguments inside its domain."""
    family = parametrisation.family
    if elements > _FEW.get(method, 0) or not family._continuous:
        return False
    if parametrisation.integrates and len(integrands(parametrisation)) < max(len(all_integrands(parametrisation)), 1):
        return False
    if method.startswith("log_"):
        return True
    is_written = any(method in owner._written for owner, _ in family._walk())
    return family._origin == 0 and not is_written and (method == "quantile" or not parametrisation.has_jumps)


def evaluate(
    parametrisation: Parametrisation,
    method: str,
    intercepts: np.ndarray,
    shifts: np.ndarray,
    argument: np.ndarray,
    given: np.ndarray | None,
) -> np.ndarray:
    """The method's value, then its derivatives in the slots, as (1 + slots, elements)."""
    program = _elements.shared_element_program(parametrisation, _log_survival_and_hazard, True, quick=True)
    needs = _elements.Needs.ARGUMENTS if method.startswith("log_") else _elements.Needs.EVERYWHERE
    tables: _elements.KeptTables = {}

    def curves(elements: np.ndarray, times: np.ndarray) -> np.ndarray:
        inputs = intercepts, shifts[:, elements], times, None if given is None else given[elements]
        return _elements.evaluate(
            parametrisation, program, needs, _BLOCK, *inputs, fall_back=False, kept=tables
        ).swapaxes(0, 1)

    if method == "quantile":
        return _quantiles(curves, argument)
    if method == "restricted_mean":
        return _restricted_means(curves, argument, np.zeros_like(argument) if given is None else given)
    log_survival, log_hazard = curves(np.arange(len(argument)), argument)
    return {"log_survival": log_survival, "log_hazard": log_hazard, "log_prob": log_survival + log_hazard}[method]


def warm_up(parametrisation: Parametrisation) -> None:
    """Compiles the program behind a first small prediction, for the families in which that is slow."""
    if (
        parametrisation.identity()
        and parametrisation.family._direct_density
        and serves(parametrisation, "log_survival", 1)
    ):
        intercepts, shifts = np.zeros(len(parametrisation.slots)), np.zeros((len(parametrisation.targets), 1))
        evaluate(parametrisation, "log_survival", intercepts, shifts, np.ones(1), None)
