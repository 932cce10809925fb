"""A saved multi-state model: its graph, and each of its fits."""

import os
from collections.abc import Callable, Sequence

from jaxsurv._types import Json, Untyped
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.states._joint_errors import UnitInfluence
from jaxsurv.models.states._multistate import MultiState, process_of

from ._cox import read_influence, write_influence
from ._save import SHARED_UNITS, save_parts, write_model
from ._values import of_type, read_array, read_levels, read_positions, write_array, write_levels


def _write_unit_influence(influence: UnitInfluence, model: FittedModel) -> dict[str, Json]:
    """The influences on a Cox baseline are left out if the fit holds them itself."""
    saved = {"on_internal": write_array(influence.on_internal), "unit_of_row": write_array(influence.unit_of_row)}
    if influence.on_steps and isinstance(model, CoxModel) and model.baseline.influence is None:
        saved["on_steps"] = write_influence(influence.on_steps)
    return saved


def _write_influences(influences: list[UnitInfluence | None], models: Sequence[FittedModel]) -> dict[str, Json]:
    count = next(each.on_internal.shape[1] for each in influences if each)
    each_fit = [each and _write_unit_influence(each, model) for each, model in zip(influences, models, strict=True)]
    return {"count": count, "influences": each_fit}


def _read_unit_influence(saved: dict[str, Json], model: FittedModel, count: int) -> UnitInfluence:
    on_internal = read_array(saved["on_internal"], len(model.internal), count)
    if not isinstance(model, CoxModel):
        return UnitInfluence(on_internal)
    on_steps = model.baseline.influence or read_influence(saved["on_steps"], model.baseline)
    unit_of_row = read_positions(saved["unit_of_row"], len(on_steps.stop), most=count - 1)
    return UnitInfluence(on_internal, on_steps, unit_of_row)


def _read_influences(saved: dict[str, Json], models: Sequence[FittedModel]) -> list[UnitInfluence | None]:
    count = of_type(saved["count"], int, "the number of units")
    parts = zip(saved["influences"], models, strict=True)
    influences = [None if part is None else _read_unit_influence(part, model, count) for part, model in parts]
    paired = [each for each in influences if each]
    rows_seen = sum(len(each.unit_of_row) for each in paired if each.unit_of_row is not None)
    # Fits without coefficients have no array whose size would bound the count.
    if len(paired) < 2 or count > max(rows_seen, *(each.on_internal.size for each in paired)):
        raise ValueError("the shared units do not match the fits")
    return influences


def save_states(model: MultiState, path: str | os.PathLike[str]) -> None:
    fits = list({id(fit): fit for fit in model.fits.values()}.values())
    transitions = [[*write_levels(pair), fits.index(fit)] for pair, fit in model.fits.items()]
    saved: dict[str, Json] = {"kind": "multistate", "clock": process_of(model).clock, "transitions": transitions}
    saved["fits"] = [write_model(model_of(fit)) for fit in fits]
    influences = process_of(model).unit_influences
    if influences is not None:
        saved[SHARED_UNITS] = _write_influences(influences, process_of(model).models)
    save_parts(saved, path)


def read(saved: dict[str, Json], read_fit: Callable[[dict[str, Json]], Untyped]) -> MultiState:
    fits = [read_fit(part) for part in saved["fits"]]
    transitions = {}
    for origin, destination, number in saved["transitions"]:
        origin, destination = read_levels([origin, destination])
        transitions[origin, destination] = fits[read_positions(number, most=len(fits) - 1)]
    model = MultiState(transitions, saved["clock"])
    if SHARED_UNITS in saved:
        process = process_of(model)
        if process.models != [model_of(fit) for fit in fits]:
            raise ValueError("the fits are not in the order of their transitions")
        process.unit_influences = _read_influences(saved[SHARED_UNITS], process.models)
    return model
