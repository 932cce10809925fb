"""From whichever function of time a class wrote, to the formulas in logs from which everything else follows."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsurv.numerics._elementary import log_cdf_from_log_cumulative_hazard
from jaxsurv.numerics._log_domain import in_log_domain

from ._derived import log_complement, tails_from_density
from ._edges import Formula
from ._links import LOG

if TYPE_CHECKING:
    from ._base import Distribution

# These replace the model of a parent class. The others define one only where none of these does.
_DECISIVE = {"log_hazard", "log_survival", "cumulative_hazard"}
_NATURAL = {"log_hazard": "hazard", "log_survival": "survival", "log_cdf": "cdf", "log_prob": "prob"}
DEFINING = (*_NATURAL, *_NATURAL.values(), "cumulative_hazard", "log_cumulative_hazard")


class Definition(NamedTuple):
    formulas: dict[str, Formula]  # for some of the keys of _NATURAL
    sources: frozenset[str]  # the methods of the class from which they come
    closed: frozenset[str]  # which of log_hazard, log_survival and log_prob those give by themselves


def _in_logs(formula: Formula, own: Mapping[str, Formula]) -> Formula:
    """`own` are methods that the formula must see as they were written, since their public forms follow from it."""

    @functools.wraps(formula)
    def rewritten(d: Distribution, t: Array) -> Array:
        links = d._links or {}
        names = [p.name for p in d._parameters if p.link == LOG and p.name in links]

        def traced(t: Array, *values: Array) -> Array:
            copy = d._unchecked(**vars(d) | dict(zip(names, values, strict=True)))
            vars(copy).update({name: functools.partial(method, copy) for name, method in own.items()})
            return formula(copy, t)

        if d._origin != 0:
            return traced(t, *(getattr(d, name) for name in names))
        return in_log_domain(traced, [(t, jnp.log(t)), *((getattr(d, name), links[name]) for name in names)])

    return rewritten


def _written(own: Mapping[str, Formula], decisive: bool) -> dict[str, tuple[str, Formula]]:
    """Each formula in logs that follows directly from a method of the class, after that method's name."""
    found: dict[str, tuple[str, Formula]] = {}

    def offer(name: str, source: str, finish: Formula) -> None:
        if source in own and name not in found:
            found[name] = source, lambda self, t: finish(own[source](self, t))

    found |= {name: (name, own[name]) for name in _NATURAL if name in own}
    offer("log_survival", "cumulative_hazard", jnp.negative)
    if not decisive:
        offer("log_survival", "log_cumulative_hazard", lambda log_cumulative: -jnp.exp(log_cumulative))
        offer("log_cdf", "log_cumulative_hazard", log_cdf_from_log_cumulative_hazard)
        for name, natural in _NATURAL.items():
            offer(name, natural, jnp.log)
        offer("log_survival", "cdf", lambda p: jnp.log1p(-p))
        offer("log_survival", "log_cdf", log_complement)
    return found


def definition_of(own: Mapping[str, Formula], inherited: frozenset[str], built_in: bool) -> Definition | None:
    """None if the class keeps the model of its parent, whose defining methods are `inherited`."""
    decisive = bool(_DECISIVE & own.keys())
    if not decisive and (inherited & _DECISIVE or own.keys().isdisjoint(DEFINING)):
        return None
    written = _written(own, decisive)
    raw = {} if decisive else {name: own[name] for name in DEFINING if name in own}
    formulas = {name: formula if built_in else _in_logs(formula, raw) for name, (_, formula) in written.items()}
    closed = formulas.keys() & {"log_hazard", "log_survival"}
    if not decisive and "log_prob" in formulas and "log_hazard" not in formulas:
        closed.add("log_prob")
        formulas["log_hazard"] = lambda self, t: self._log_prob(t) - self._log_survival(t)
        if "log_survival" not in formulas:
            formulas["log_survival"] = lambda self, t: self._tails(t)[0]
            formulas["log_cdf"] = lambda self, t: self._tails(t)[1]
    return Definition(formulas, frozenset(source for source, _ in written.values()), frozenset(closed))


def density_traits(closed: frozenset[str]) -> dict[str, object]:
    """What changes for a family that is defined by its density."""
    if "log_prob" not in closed:
        return {}
    return {"_direct_density": True} | ({} if "log_survival" in closed else {"_tails": tails_from_density})
