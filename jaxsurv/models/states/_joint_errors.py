"""The covariances between the fits of a multi-state model that share clusters or rows.

If uₘ is a unit's influence on a quantity by way of fit m, its variance is Σ over units of (Σₘ uₘ)². Each fit gives its
own Σ uₘ², and the rest is added here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsurv.frames._joint_sample import JointSample
from jaxsurv.models.cox._errors import Derivatives
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.numerics._either import sums_by
from jaxsurv.numerics._settings import double_precision


class UnitInfluence(NamedTuple):
    """Of one fit."""

    on_internal: np.ndarray  # (coefficients, units)
    unit_of_row: np.ndarray | None  # for a Cox fit, in the order of its baseline's influences


def own_variance(model: FittedModel, derivatives: np.ndarray) -> np.ndarray:
    """From derivatives in its internal coefficients and then in any steps of its baseline: (entries, quantities)."""
    if isinstance(model, CoxModel):
        return Derivatives.of_stack(model.equation, derivatives).variance(model.equation, model.baseline)
    return np.sum(derivatives * (model.internal_covariance @ derivatives), axis=0)


def _by_unit(model: FittedModel, influence: UnitInfluence, derivatives: np.ndarray) -> np.ndarray:
    """Each unit's influence on one quantity."""
    if not isinstance(model, CoxModel):
        return derivatives @ influence.on_internal
    baseline = model.baseline
    assert baseline.influence and influence.unit_of_row is not None
    of_quantity = Derivatives.of_stack(model.equation, derivatives)
    on_steps = baseline.influence.on_sum(of_quantity.in_steps)
    by_steps = sums_by(on_steps, influence.unit_of_row, influence.on_internal.shape[1])
    return of_quantity.gradient(baseline) @ influence.on_internal + by_steps


def covariance_between(
    models: Sequence[FittedModel], influences: Sequence[UnitInfluence | None], derivatives: Sequence[np.ndarray]
) -> np.ndarray:
    """Σ (Σₘ uₘ)² − Σ Σₘ uₘ² for each quantity, from each fit's derivatives as for `own_variance`."""
    shared = [
        (model, influence, each)
        for model, influence, each in zip(models, influences, derivatives, strict=True)
        if influence
    ]
    if not any(isinstance(model, CoxModel) for model, _, _ in shared):  # few units are left, so all go at once
        each_fit = np.array([each.T @ influence.on_internal for _, influence, each in shared])
        return np.sum(each_fit.sum(axis=0) ** 2 - np.sum(each_fit**2, axis=0), axis=-1)
    between = np.empty(derivatives[0].shape[1])
    for k in range(len(between)):
        each_fit = np.array([_by_unit(model, influence, each[:, k]) for model, influence, each in shared])
        between[k] = np.sum(each_fit.sum(axis=0) ** 2) - np.sum(each_fit**2)
    return between


def _compressed(influences: list[UnitInfluence]) -> list[UnitInfluence]:
    """With the same sums of products, but no more units than there are coefficients."""
    triangle = np.asarray(np.linalg.qr(np.vstack([each.on_internal for each in influences]).T, mode="r"))
    ends = np.cumsum([len(each.on_internal) for each in influences])[:-1]
    return [UnitInfluence(part, None) for part in np.split(triangle.T, ends)]


def _by_equal_times(models: list[FittedModel]) -> list[np.ndarray]:
    """Fits with the same times, row for row, are taken to be of the same rows."""
    first_unit: dict[bytes, int] = {}
    count = 0
    for model in models:
        if first_unit.setdefault(model.sample.y.time.tobytes(), count) == count:
            count += model.sample.size
    return [first_unit[model.sample.y.time.tobytes()] + np.arange(model.sample.size) for model in models]


def _paired(models: Sequence[FittedModel], share_frame: bool) -> tuple[list[FittedModel], list[np.ndarray]]:
    """The fits that depend on each other, and the unit of each of their rows.

    Even under the model, a row's discrete causes exclude each other within a period.
    """
    with_rows = [model for model in models if model.kept_sample and not model.statistics.lasso]
    clustered = [model for model in with_rows if model.statistics.errors == "clustered"]
    sampled = [model for model in with_rows if model.statistics.weights == "sampling" and share_frame]
    discrete = [model for model in with_rows if not isinstance(model, CoxModel) and model.step_times() is not None]
    if len(clustered) < 2 and not share_frame:
        unclustered = [model for model in discrete if model not in clustered]
        return unclustered, _by_equal_times(unclustered)
    paired = clustered or sampled or discrete
    if len(paired) < 2:
        return [], []
    joint = JointSample.of([model.sample for model in paired], share_frame, None)
    return paired, joint.apart(joint.units.codes[joint.source])


def unit_influences(models: Sequence[FittedModel], share_frame: bool) -> list[UnitInfluence | None] | None:
    """None for a fit that is taken to be independent of the others, or in place of them all."""
    paired, each_unit = _paired(models, share_frame)
    if len(paired) < 2:
        return None
    count = max(unit.max() for unit in each_unit) + 1
    influences = []
    for model, unit in zip(paired, each_unit, strict=True):
        with double_precision(), np.errstate(all="ignore"):
            of_rows = model.solution.internal_influence() * model.sample.units.mass
        in_order = unit[model.likelihood.sets.timeline.order] if isinstance(model, CoxModel) else None
        influences.append(UnitInfluence(sums_by(of_rows, unit, count), in_order))
    if not any(isinstance(model, CoxModel) for model in paired):
        influences = _compressed(influences)
    return [influences[paired.index(model)] if model in paired else None for model in models]
