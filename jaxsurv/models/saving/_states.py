"""A saved multi-state model: its graph, and each of its fits."""

import os
from collections.abc import Callable, Sequence

from jaxsurv._types import Json, Untyped
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.states._joint_errors import UnitInfluence
from jaxsurv.models.states._multistate import MultiState, process_of

from ._save import SHARED_UNITS, save_parts, write_model
from ._values import of_type, read_array, read_levels, read_positions, write_array, write_levels


def _write_influences(influences: list[UnitInfluence | None]) -> dict[str, Json]:
    count = next(each.on_internal.shape[1] for each in influences if each)
    each_fit = [each and {name: write_array(part) for name, part in each._asdict().items()} for each in influences]
    return {"count": count, "influences": each_fit}


def _read_influences(saved: dict[str, Json], models: Sequence[FittedModel]) -> list[UnitInfluence | None]:
    count = of_type(saved["count"], int, "the number of units")
    influences: list[UnitInfluence | None] = []
    rows_seen = 0
    for part, model in zip(saved["influences"], models, strict=True):
        if part is None:
            influences.append(None)
            continue
        unit_of_row = None
        if isinstance(model, CoxModel):
            if model.baseline.influence is None:
                raise ValueError("a Cox fit that shares its units has no influences")
            unit_of_row = read_positions(part["unit_of_row"], len(model.baseline.influence.stop), most=count - 1)
            rows_seen += len(unit_of_row)
        influences.append(UnitInfluence(read_array(part["on_internal"], len(model.internal), count), unit_of_row))
    paired = [each for each in influences if each]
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
        saved[SHARED_UNITS] = _write_influences(influences)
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
