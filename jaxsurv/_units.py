"""What numbers mean, whatever their storage: durations are days, and short floats are the decimals that they show."""

import datetime

import numpy as np
from numpy.typing import ArrayLike


def in_days(values: ArrayLike) -> np.ndarray:
    """As an array. Durations of any kind become days, and anything else is left as it is."""
    array = np.asarray(values)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "D")
    if array.dtype.kind == "O" and any(isinstance(item, datetime.timedelta | np.timedelta64) for item in array.flat):
        return np.reshape([_days(item) for item in array.flat], array.shape)
    return array


def _days(item: object) -> object:
    if isinstance(item, np.timedelta64):
        return item / np.timedelta64(1, "D")
    if isinstance(item, datetime.timedelta):
        return item / datetime.timedelta(days=1)
    return np.nan if item is None or type(item).__name__ in ("NaTType", "NAType") else item


def as_written(values: np.ndarray) -> np.ndarray:
    """As float64. The float32 nearest to 0.1 becomes 0.1, so that it compares with decimals as it did before."""
    wide = np.asarray(values, float)
    if values.dtype not in (np.float32, np.float16):
        return wide
    digits, found = np.finfo(values.dtype).precision, wide
    with np.errstate(all="ignore"):
        places = digits - np.floor(np.log10(np.abs(wide)))
        for kept in (places, places - 1):
            scale = 10.0**kept
            rounded = np.round(wide * scale) / scale
            found = np.where((kept > 0) & (kept <= 22) & (rounded.astype(values.dtype) == values), rounded, found)
    return found


def is_float32_twin(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether both are readings of one float32: its exact value, or the decimal that it shows."""
    with np.errstate(over="ignore"):
        short = np.asarray(a).astype(np.float32)
    written = as_written(short)
    return ((a == short) | (a == written)) & ((b == short) | (b == written))
