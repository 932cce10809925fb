"""Arrays and plain values, to and from JSON. Whatever is read is checked, because a file can hold anything."""

import math
from collections.abc import Container, Hashable, Sequence
from types import NoneType, UnionType

import numpy as np
from numpy.typing import ArrayLike

from jaxsurv._types import Json


def write_array(values: ArrayLike | None) -> Json:
    """Nested lists. JSON has no infinity or NaN, so those are written as text."""
    if values is None:
        return None
    values = np.asarray(values, float)
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values.tolist()
    return np.where(is_finite, values.astype(object), values.astype(str)).tolist()


def read_array(values: Json, *shape: int) -> np.ndarray:
    array = np.array(values, object)
    if array.shape != shape and (array.size or math.prod(shape)):
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return np.array([float(value) for value in array.flat]).reshape(shape)


def read_optional_array(values: Json, *shape: int) -> np.ndarray | None:
    return None if values is None else read_array(values, *shape)


def read_positions(values: Json, *shape: int, most: ArrayLike) -> np.ndarray:
    """Whole numbers from 0 to `most`. Later they index arrays, or size them."""
    numbers = read_array(values, *shape)
    if not np.all((numbers >= 0) & (numbers <= most) & (numbers == np.round(numbers))):
        raise ValueError("a position or a count is out of range")
    return numbers.astype(np.intp)


def of_type(value: Json, kind: type | UnionType, what: str) -> Json:
    is_vast = kind is int and isinstance(value, int) and abs(value) >= 2**63
    if is_vast or not isinstance(value, kind):
        raise TypeError(f"{what} cannot be {value!r:.40}")
    return value


def list_of(values: Json, kind: type | UnionType, what: str) -> list[Json]:
    return [of_type(value, kind, what) for value in of_type(values, list, what)]


def one_of(value: Json, choices: Container[Json], what: str) -> Json:
    if of_type(value, str | NoneType, what) not in choices:
        raise ValueError(f"{what} cannot be {value!r:.40}")
    return value


def write_levels(levels: Sequence[Hashable] | None) -> Json:
    """Unusual levels, such as intervals and dates, become text."""
    is_plain = lambda level: isinstance(level, str | int) or (isinstance(level, float) and np.isfinite(level))
    return None if levels is None else [level if is_plain(level) else str(level) for level in levels]


def read_levels(levels: Json) -> list[Hashable]:
    return list_of(levels, str | int | float, "a level")


def is_json(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(is_json, value))
    return value is None or isinstance(value, str | int | float)


def write_state(value: object) -> Json:
    """What a transform learned, or a family's constant: dictionaries, lists and arrays within each other."""
    if isinstance(value, dict):
        return {"items": [[write_state(key), write_state(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [write_state(item) for item in value]
    if isinstance(value, np.ndarray | np.floating) or (isinstance(value, float) and not np.isfinite(value)):
        return {"array": write_array(value)}
    if isinstance(value, np.generic):
        return value.item()
    return value if is_json(value) else str(value)


def read_state(value: Json) -> Json:
    if isinstance(value, dict) and "items" in value:
        return {key: read_state(item) for key, item in value["items"]}
    if isinstance(value, dict):
        return read_array(value["array"], *np.shape(value["array"]))[()]
    return [read_state(item) for item in value] if isinstance(value, list) else value
