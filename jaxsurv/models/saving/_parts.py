"""The parts of a saved model, to and from JSON values. A change to their layout needs a new format version."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._errors import DataError
from jaxsurv._types import Json
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._catalogue import BY_CLASS_NAME
from jaxsurv.distributions._pytree import as_hashable
from jaxsurv.estimation._basis import Basis
from jaxsurv.frames._design import Design
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._expression import Expression
from jaxsurv.frames._factors import Factor
from jaxsurv.frames._levels import ColumnType
from jaxsurv.frames._safety import is_safe
from jaxsurv.frames._syntax import parse_python

# The caller's own classes, or instances of them.
Supplied = list[type[Distribution] | Distribution]


def write_array(values: ArrayLike | None) -> Json:
    """Nested lists. JSON has no infinity or NaN, so those are written as text."""
    if values is None:
        return None
    values = np.asarray(values, float)
    return (
        values
        if np.isfinite(values).all()
        else np.where(np.isfinite(values), values.astype(object), values.astype(str))
    ).tolist()


def read_array(values: Json, *shape: int) -> np.ndarray:
    array = np.array(values, object)
    if array.shape != shape and (array.size or np.prod(shape)):
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return np.array([float(value) for value in array.flat]).reshape(shape)


def _write_state(value: object) -> Json:
    if isinstance(value, dict):
        return {"items": [[_write_state(key), _write_state(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_write_state(item) for item in value]
    if isinstance(value, np.ndarray | np.floating) or (isinstance(value, float) and not np.isfinite(value)):
        return {"array": write_array(value)}
    return value.item() if isinstance(value, np.generic) else value if _is_json(value) else str(value)


def _read_state(value: Json) -> Json:
    if isinstance(value, dict) and "items" in value:
        return {key: _read_state(item) for key, item in value["items"]}
    if isinstance(value, dict):
        return read_array(value["array"], *np.shape(value["array"]))[()]
    return [_read_state(item) for item in value] if isinstance(value, list) else value


def write_expression(expression: Expression) -> dict[str, Json]:
    return {"text": expression.name, "columns": list(expression.columns)}


def read_expression(saved: dict[str, Json], trusted: bool) -> Expression:
    text, columns = str(saved["text"]), [str(name) for name in saved["columns"]]
    if columns == [text]:
        return Expression.of_column(text, columns)
    try:
        expression = Expression.of_tree(parse_python(text), columns, text)
    except ValueError:
        if trusted:
            raise
        expression = None
    if expression is None or not (trusted or is_safe(expression.code)):
        raise DataError(
            f"The term {text!r} is more than columns, arithmetic and known transforms, so predicting would run code "
            "from the file. If you trust its author, load it with trusted=True."
        )
    return expression


def write_levels(levels: Sequence[Hashable] | None) -> Json:
    is_plain = lambda level: isinstance(level, str | int) or (isinstance(level, float) and np.isfinite(level))
    return None if levels is None else [level if is_plain(level) else str(level) for level in levels]


def write_factor(factor: Factor) -> dict[str, Json]:
    return write_expression(factor.expression) | {
        "levels": write_levels(factor.levels),
        "state": _write_state(factor.state),
        "row_wise": factor.row_wise,
    }


def read_factor(saved: dict[str, Json], trusted: bool) -> Factor:
    factor = Factor(read_expression(saved, trusted), saved["levels"], _read_state(saved["state"]), saved["row_wise"])
    # A transform that found nothing here would learn anew, from the rows to predict for.
    for key in factor.state or factor.expression.learners:
        if not (factor.state.get(key) or "raw=" in key):
            raise KeyError(f"what {factor.expression.name} learned")
    return factor


def write_encoder(encoder: Encoder) -> dict[str, Json]:
    return {
        "factors": [write_factor(factor) for factor in encoder.factors.values()],
        "designs": [dataclasses.asdict(design) for design in encoder.designs],
        "folded": encoder.folded and [dataclasses.asdict(encoder.folded[0]), write_array(encoder.folded[1])],
        "width": encoder.width,
        "offset": encoder.offset and write_expression(encoder.offset),
        "from_matrix": encoder.from_matrix,
        "types": {
            name: own._replace(categories=write_levels(own.categories))._asdict() for name, own in encoder.types.items()
        },
    }


def read_encoder(saved: dict[str, Json], trusted: bool) -> Encoder:
    factors = {factor.expression.name: factor for factor in (read_factor(each, trusted) for each in saved["factors"])}
    designs = [
        Design(d["intercept"], d["names"], [[(n, c) for n, c in parts] for parts in d["products"]], d["terms"])
        for d in [*saved["designs"], *(saved["folded"] or [])[:1]]
    ]
    for design in designs:
        for _, _, parts in zip(design.names, design.terms, design.products, strict=True):
            for name, choice in parts:
                if (levels := factors[name].levels) is not None:
                    read_array(choice, len(levels))
                elif not isinstance(choice, int):
                    raise KeyError(f"the levels of {name}")
    types = {name: ColumnType(**own) for name, own in saved["types"].items()}
    folded = saved["folded"] and (last := designs.pop(), read_array(saved["folded"][1], len(last.names)))
    offset = saved["offset"] and read_expression(saved["offset"], trusted)
    return Encoder(factors, designs, offset, saved["from_matrix"], types, folded, saved["width"])


def write_basis(basis: Basis) -> dict[str, Json]:
    return {"centre": write_array(basis.centre), "mix": write_array(basis.mix)}


def read_basis(saved: dict[str, Json], design: Design) -> Basis:
    size = len(design.names)
    mix = None if saved["mix"] is None else read_array(saved["mix"], size, size)
    return Basis(read_array(saved["centre"], size), mix, np.ones(size), np.eye(size + 1), design.intercept)


def _is_json(value: object) -> bool:
    return (
        all(map(_is_json, value)) if isinstance(value, tuple) else value is None or isinstance(value, str | int | float)
    )


def write_family(d: Distribution) -> dict[str, Json]:
    """A field that JSON cannot hold, such as a function, is left to the family that the caller supplies."""
    static = {name: getattr(d, name) for name in d._static}
    return {
        "class": type(d).__name__,
        "custom": not d._is_built_in,
        "parameters": {
            p.name: {"link": d._link_of(p).name, "value": write_array(getattr(d, p.name))} for p in d._parameters
        },
        "constants": {name: _write_state(value) for name, value in static.items() if _is_json(value)},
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
    fields |= {key: as_hashable(_read_state(value)) for key, value in saved["constants"].items()}
    for key, held in saved["distributions"].items():
        fields[key] = (
            [read_family(each, supplied) for each in held] if isinstance(held, list) else read_family(held, supplied)
        )
    return cls(**fields)
