"""Runs the risk-set sums on the host or on devices. Sums that are in doubt there are taken again, exactly."""

from collections.abc import Callable, Sequence
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxsurv._types import EitherArray
from jaxsurv.numerics._settings import double_precision
from jaxsurv.runtime._devices import Placement
from jaxsurv.runtime._programs import Program

from ._risk_sets import Failures, RiskSets, SortedRows
from ._sums import Products, Sums, over_all

Result = Callable[[Sums], EitherArray]


def bordered_hessian(sums: Sums, products: Products = over_all) -> EitherArray:
    """[[value, scoreᵀ], [score, Hessian]]."""
    xp, gradient = sums.xp, sums.gradient(products)
    top = xp.concatenate([xp.asarray(sums.value(products))[..., None], gradient], -1)
    return xp.concatenate(
        [top[..., None, :], xp.concatenate([gradient[..., None], -sums.information(None, products)], -1)], -2
    )


def _unless_doubtful(result: Result, sums: Sums) -> EitherArray:
    values = result(sums)
    return sums.xp.where(sums.is_doubtful[(..., *[None] * (values.ndim - sums.is_doubtful.ndim))], np.nan, values)


@cache
def device_program(result: Result) -> Program:
    def jaxsurv_cox(rows: SortedRows, weight: jax.Array | None, beta: jax.Array) -> jax.Array:
        return _unless_doubtful(result, Sums.at(rows, Failures.of(rows, weight), jnp.asarray(beta)))

    return Program(jaxsurv_cox)


def placement_for(devices: Sequence[jax.Device] | None) -> Placement | None:
    """None for the host, which is the default unless there is an accelerator."""
    placement = Placement.of(devices)
    return None if devices is None and placement.on_cpu else placement


class Passes:
    """For one set of weights, or for a batch in the timeline's order. On several devices, a batch is shared out."""

    def __init__(self, sets: RiskSets, placement: Placement | None) -> None:
        fits = placement is not None and placement.holds(6 * sets.rows.x.nbytes)
        self.sets, self.placement = sets, placement if fits else None
        with double_precision():
            self._placed = self.placement and self.placement.put((sets.rows, sets.weight))

    def _on_device(self, result: Result, placement: Placement, weight: EitherArray, beta: np.ndarray) -> np.ndarray:
        assert self._placed
        with double_precision():
            own = placement.put((weight, beta), axis=0) if beta.ndim > 1 else (weight, placement.put(beta))
            return np.array(placement.get(device_program(result)(self._placed[0], *own)))

    def one(self, result: Result, beta: np.ndarray) -> np.ndarray:
        if self.placement and self._placed:
            found = self._on_device(result, self.placement, self._placed[1], beta)
            if not np.isnan(found).any():
                return found
        with np.errstate(all="ignore"):
            return result(Sums.of(self.sets, beta))

    def each(self, result: Result, betas: np.ndarray, failures: Failures, lanes: int) -> np.ndarray:
        """A device is always given `lanes` members, so that it needs one program."""
        sets = self.sets
        with np.errstate(all="ignore"):
            if self.placement:
                padded = np.minimum(np.arange(lanes), len(betas) - 1)
                found = self._on_device(result, self.placement, failures.weight[padded], betas[padded])[: len(betas)]
            else:
                found = _unless_doubtful(result, Sums.at(sets.rows, failures, betas))
            for k in np.flatnonzero(np.isnan(found).reshape(len(found), -1).any(axis=1)):
                found[k] = result(
                    Sums.of(RiskSets(sets.timeline, sets.points, sets.rows, failures.weight[k]), betas[k])
                )
        return found
