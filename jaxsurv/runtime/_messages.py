"""What processes send each other, as JSON and raw arrays. Reading a message builds plain data, and runs no code."""

import json
import math
from collections.abc import Sequence

import numpy as np

from jaxsurv._types import Json, Untyped
from jaxsurv.likelihood._surv import Surv

_NUMBERS = "fiub"


def to_message(value: object, records: Sequence[type] = ()) -> bytes:
    """`records` are the named tuples that keep their types."""
    buffers: list[bytes] = []

    def described(value: Untyped) -> Json:
        if isinstance(value, bytes):
            buffers.append(value)
            return {"bytes": len(value)}
        if isinstance(value, np.ndarray) and value.dtype.kind in _NUMBERS:
            buffers.append(value.tobytes())
            return {"array": [value.dtype.str, value.shape]}
        if isinstance(value, Surv):
            return {"Surv": [described(field) for _, field in value.tree_flatten_with_keys()[0]]}
        if isinstance(value, tuple | list | dict):
            plain_kind = "dict" if isinstance(value, dict) else "tuple"
            kind = type(value).__name__ if type(value) in records else plain_kind
            items = [described(item) for item in (value.items() if isinstance(value, dict) else value)]
            return items if isinstance(value, list) else {kind: items}
        return value.item() if isinstance(value, np.generic) else value

    header = json.dumps(described(value)).encode()
    return b"".join([header, b"\n", *buffers])


def from_message(message: bytes, records: Sequence[type] = ()) -> Untyped:
    """`records` are the named tuples that it may hold."""
    record_types = {record.__name__: record for record in records}
    header, _, body = message.partition(b"\n")
    done = 0

    def taken(size: int) -> bytes:
        nonlocal done
        if not 0 <= size <= len(body) - done:
            raise ValueError("the message is too short")
        done += size
        return body[done - size : done]

    def built(value: Json) -> Untyped:
        if not isinstance(value, dict):
            return [built(item) for item in value] if isinstance(value, list) else value
        ((kind, content),) = value.items()
        if kind == "bytes":
            return taken(content)
        if kind == "array":
            if (dtype := np.dtype(content[0])).kind not in _NUMBERS:
                raise ValueError(f"an array holds {dtype}, not numbers")
            return np.frombuffer(taken(dtype.itemsize * math.prod(content[1])), dtype).reshape(content[1]).copy()
        items = built(content)
        if kind in record_types:
            return record_types[kind](*items)
        return Surv.tree_unflatten(None, items) if kind == "Surv" else {"tuple": tuple, "dict": dict}[kind](items)

    return built(json.loads(header))
