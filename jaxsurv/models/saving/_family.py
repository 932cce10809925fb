"""The part of a saved model that names its family. The code of a custom one is not stored."""

import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Json
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._catalogue import BY_CLASS_NAME
from jaxsurv.distributions._pytree import as_hashable

from ._values import is_json, read_array, read_state, write_array, write_state

# The caller's own classes, or instances of them.
Supplied = list[type[Distribution] | Distribution]


def write_family(d: Distribution) -> dict[str, Json]:
    """A field that JSON cannot hold, such as a function, is left to the family that the caller supplies."""
    static = {name: getattr(d, name) for name in d._static}
    return {
        "class": type(d).__name__,
        "custom": not d._is_built_in,
        "parameters": {
            p.name: {"link": d._link_of(p).name, "value": write_array(getattr(d, p.name))} for p in d._parameters
        },
        "constants": {name: write_state(value) for name, value in static.items() if is_json(value)},
        "distributions": {
            name: write_family(held) if isinstance(held, Distribution) else [write_family(each) for each in held]
            for name in (*d._children, *d._static)
            if isinstance(held := getattr(d, name), Distribution) or name in d._children
        },
    }


def read_family(saved: dict[str, Json], supplied: Supplied) -> Distribution:
    name = saved["class"]
    fields: dict[str, Json] = {}
    if saved["custom"]:
        expected = {key: parameter["link"] for key, parameter in saved["parameters"].items()}
        matches = [f for f in supplied if {p.name: p.link.name for p in f._parameters} == expected]
        if not matches:
            raise DataError(
                f"The model uses the custom family {name}, with parameters and links {expected}. Pass it as family=."
            )
        own = next((f for f in matches if getattr(f, "__name__", type(f).__name__) == name), matches[0])
        cls, fields = (
            (own, {}) if isinstance(own, type) else (type(own), {key: getattr(own, key) for key in own._static})
        )
    else:
        cls = BY_CLASS_NAME[name]
    fields |= {key: read_array(p["value"], *np.shape(p["value"])) for key, p in saved["parameters"].items()}
    fields |= {key: as_hashable(read_state(value)) for key, value in saved["constants"].items()}
    for key, held in saved["distributions"].items():
        fields[key] = (
            [read_family(each, supplied) for each in held] if isinstance(held, list) else read_family(held, supplied)
        )
    return cls(**fields)
