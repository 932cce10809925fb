"""The variance of a quantity that rests on all the fits of a multi-state model.

If uₘ is a unit's influence on the quantity by way of fit m, the paired fits give Σ over units of (Σₘ uₘ)². Each other
fit adds its own variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv.inference._influence import Influence
from jaxsurv.models.cox._errors import Derivatives
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.numerics._either import sums_by
from jaxsurv.numerics._settings import double_precision

from ._pairing import Pairing, unit_count


class UnitInfluence(NamedTuple):
    """Of one fit. Only a Cox fit has the last two parts, whose rows are in the order of its timeline."""

    on_internal: np.ndarray  # (coefficients, units)
    on_steps: Influence | None = None  # of each row on the baseline
    unit_of_row: np.ndarray | None = None


_Paired = tuple[FittedModel, UnitInfluence, np.ndarray]  # with the derivatives


def _own_variance(model: FittedModel, derivatives: np.ndarray) -> np.ndarray:
    if isinstance(model, CoxModel):
        return Derivatives.of_stack(model.equation, derivatives).variance(model.equation, model.baseline)
    return np.sum(derivatives * (model.internal_covariance @ derivatives), axis=0)


def _by_unit(model: FittedModel, influence: UnitInfluence, derivatives: np.ndarray) -> np.ndarray:
    """Each unit's influence on one quantity."""
    if not isinstance(model, CoxModel):
        return derivatives @ influence.on_internal
    assert influence.on_steps and influence.unit_of_row is not None
    of_quantity = Derivatives.of_stack(model.equation, derivatives)
    on_steps = influence.on_steps.on_sum(of_quantity.in_steps)
    by_steps = sums_by(on_steps, influence.unit_of_row, influence.on_internal.shape[1])
    return of_quantity.gradient(model.baseline) @ influence.on_internal + by_steps


def _paired_variance(paired: list[_Paired], quantities: int) -> np.ndarray:
    if not any(isinstance(model, CoxModel) for model, _, _ in paired):  # few units are left, so all go at once
        totals = np.sum([derivatives.T @ influence.on_internal for _, influence, derivatives in paired], axis=0)
        return np.sum(totals**2, axis=-1)
    variance = np.empty(quantities)
    for k in range(quantities):
        totals = np.sum([_by_unit(model, influence, each[:, k]) for model, influence, each in paired], axis=0)
        variance[k] = totals @ totals
    return variance


def joint_variance(
    models: Sequence[FittedModel], influences: Sequence[UnitInfluence | None] | None, derivatives: Sequence[np.ndarray]
) -> np.ndarray:
    """Each fit's derivatives are (entries, quantities): in its internal coefficients, then in any baseline's steps."""
    variance = np.zeros(derivatives[0].shape[1])
    paired: list[_Paired] = []
    for model, influence, of_fit in zip(models, influences or [None] * len(models), derivatives, strict=True):
        if influence:
            paired.append((model, influence, of_fit))
        else:
            variance += _own_variance(model, of_fit)
    return variance + _paired_variance(paired, len(variance)) if paired else variance


def _compressed(influences: list[UnitInfluence]) -> list[UnitInfluence]:
    """With the same sums of products, but no more units than there are coefficients."""
    triangle = np.asarray(np.linalg.qr(np.vstack([each.on_internal for each in influences]).T, mode="r"))
    ends = np.cumsum([len(each.on_internal) for each in influences])[:-1]
    return [UnitInfluence(part) for part in np.split(triangle.T, ends)]


def _influence_of(model: FittedModel, unit_of_row: np.ndarray, count: int) -> UnitInfluence:
    """Weights are read as in the fit's own errors, which under the model take even fractions as frequencies."""
    units = replace(model.sample.units, sampled=model.statistics.weights == "sampling")
    with double_precision(), np.errstate(all="ignore"):
        on_internal = sums_by(model.solution.internal_influence() * units.mass, unit_of_row, count)
    if not isinstance(model, CoxModel):
        return UnitInfluence(on_internal)
    order = model.likelihood.sets.timeline.order
    baseline = model.baseline
    if baseline.influence is None:
        baseline = model.likelihood.baseline(model.internal, model.solution.bread, units.take(order))
    return UnitInfluence(on_internal, baseline.influence, unit_of_row[order])


def unit_influences(models: Sequence[FittedModel], pairing: Pairing) -> list[UnitInfluence | None] | None:
    """None for a fit that is taken to be independent of the others, or in place of them all."""
    if not pairing:
        return None
    count = unit_count(pairing)
    influences = [_influence_of(model, unit_of_row, count) for model, unit_of_row in pairing.items()]
    if not any(isinstance(model, CoxModel) for model in pairing):
        influences = _compressed(influences)
    by_model = dict(zip(pairing, influences, strict=True))
    return [by_model.get(model) for model in models]
