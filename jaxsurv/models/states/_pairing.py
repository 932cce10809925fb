"""Finds the fits of a multi-state model that depend on each other, and the units that their rows share.

Fits depend on each other through clusters, and through rows that have sampling weights. Even under the model, the exits
of one state do so if one is discrete, as they exclude each other within a period.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxsurv._errors import DataWarning, warn
from jaxsurv.frames._joint_sample import JointSample, cluster_columns_text
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel, required

Pairing = dict[FittedModel, np.ndarray]  # the unit of each row of each fit that depends on another
Exits = Sequence[Sequence[FittedModel]]  # for each state, the distinct fits of the transitions out of it


def _is_discrete(model: FittedModel) -> bool:
    return not isinstance(model, CoxModel) and model.step_times() is not None


def has_steps(model: FittedModel) -> bool:
    return isinstance(model, CoxModel) or _is_discrete(model)


def _is_clustered(model: FittedModel) -> bool:
    return model.statistics.errors == "clustered"


def _labels_of(model: FittedModel) -> pd.DataFrame:
    return required(model.sample.cluster_labels)


def _by_cluster_columns(models: Sequence[FittedModel]) -> list[list[FittedModel]]:
    """The clustered fits that have their rows, in sets whose labels come from columns of the same names."""
    sets: dict[frozenset[Hashable], list[FittedModel]] = {}
    for model in models:
        if model.kept_sample and _is_clustered(model):
            sets.setdefault(frozenset(_labels_of(model).columns), []).append(model)
    return list(sets.values())


def _rivals(exits: Exits) -> list[list[FittedModel]]:
    """The sets of fits that compete for a row within a period."""
    stepped = [[model for model in models if has_steps(model)] for models in exits]
    return [models for models in stepped if len(models) > 1 and any(map(_is_discrete, models))]


def _have_same_rows(models: Sequence[FittedModel]) -> bool:
    """Whether, position by position, the rows can be those of one subject, who fails from one cause at most."""
    if not all(model.kept_sample and not _is_clustered(model) for model in models):
        return False
    samples = [model.sample for model in models]
    entries = [np.zeros(sample.size) if sample.y.entry is None else sample.y.entry for sample in samples]
    follow_up = [(entry, sample.y.time, sample.weights) for entry, sample in zip(entries, samples, strict=True)]
    if not all(np.array_equal(follow_up[0], other) for other in follow_up[1:]):
        return False
    return bool(np.sum([sample.y.event for sample in samples], axis=0).max() <= 1)


def _by_joint_sample(models: Sequence[FittedModel], share_frame: bool) -> Pairing:
    if len(models) < 2:
        return {}
    joint = JointSample.of([model.sample for model in models], share_frame, None)
    return dict(zip(models, joint.apart(joint.unit_of_row), strict=True))


def unit_count(pairing: Pairing) -> int:
    return max((int(units.max()) + 1 for units in pairing.values()), default=0)


def pairing_of(models: Sequence[FittedModel], exits: Exits, share_frame: bool) -> Pairing:
    """`share_frame` says that all the fits are known to be of one frame."""
    pairing: Pairing = {}
    for clustered in _by_cluster_columns(models):
        first_unit = unit_count(pairing)
        pairing |= {model: first_unit + units for model, units in _by_joint_sample(clustered, share_frame).items()}
    if share_frame and not pairing:
        unclustered = [model for model in models if model.kept_sample and not _is_clustered(model)]
        sampled = [model for model in unclustered if model.statistics.weights == "sampling"]
        competing = [model for rivals in _rivals(exits) for model in rivals if model in unclustered]
        return _by_joint_sample(sampled or competing, share_frame)
    for rivals in _rivals(exits):
        if pairing.keys().isdisjoint(rivals) and _have_same_rows(rivals):
            pairing |= dict.fromkeys(rivals, unit_count(pairing) + np.arange(rivals[0].sample.size))
    return pairing


def warn_if_unpaired(models: Sequence[FittedModel], exits: Exits, share_frame: bool) -> None:
    clustered = [model for model in models if _is_clustered(model)]
    if len(clustered) > 1 and not all(model.kept_sample for model in clustered):
        warn(
            "Some fits no longer have their rows, so errors cannot allow for clusters across transitions. "
            "Join the fits before saving them.",
            DataWarning,
        )
        return
    sets = _by_cluster_columns(models)
    if len(sets) > 1:
        columns = cluster_columns_text([_labels_of(fits[0]) for fits in sets])
        warn(
            f"The fits have clusters from different columns, {columns}, so errors take those fits as independent. "
            "To allow for clusters across transitions, give every fit a cluster= column of one name.",
            DataWarning,
        )
        return
    competing = {model for rivals in _rivals(exits) for model in rivals}
    if competing and not competing <= pairing_of(models, exits, share_frame).keys():
        warn(
            "Discrete exits from one state exclude each other, but it is not clear which rows of their fits are one "
            "subject's. The errors take the fits as independent, and may be far off. Give every fit the subject as "
            "cluster=, and join the fits before saving them.",
            DataWarning,
        )
