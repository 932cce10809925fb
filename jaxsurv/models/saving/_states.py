"""A saved multi-state model: its graph, and each of its fits."""

import os
from collections.abc import Callable

from jaxsurv._types import Json, Untyped
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.states._multistate import MultiState, process_of

from ._save import save_parts, write_model
from ._values import read_levels, read_positions, write_levels


def save_states(model: MultiState, path: str | os.PathLike[str]) -> None:
    fits = list({id(fit): fit for fit in model.fits.values()}.values())
    transitions = [[*write_levels(pair), fits.index(fit)] for pair, fit in model.fits.items()]
    saved = {"kind": "multistate", "clock": process_of(model).clock, "transitions": transitions}
    save_parts(saved | {"fits": [write_model(model_of(fit)) for fit in fits]}, path)


def read(saved: dict[str, Json], read_fit: Callable[[dict[str, Json]], Untyped]) -> MultiState:
    fits = [read_fit(part) for part in saved["fits"]]
    transitions = {}
    for origin, destination, number in saved["transitions"]:
        origin, destination = read_levels([origin, destination])
        transitions[origin, destination] = fits[read_positions(number, most=len(fits) - 1)]
    return MultiState(transitions, saved["clock"])
