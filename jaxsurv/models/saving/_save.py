"""Writes a model as versioned JSON that holds none of its rows. A change to the layout needs a new version."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path

from jaxsurv import __version__
from jaxsurv._types import Json
from jaxsurv.models.results._fitted_model import FittedModel

from . import _cox, _frailty, _parametric
from ._encoder import write_encoder
from ._estimates import write_coefficients, write_statistics
from ._values import write_array

FORMAT = "jaxsurv-model"
VERSION = 4
# A file has the earliest version that can hold it, so that more releases open it. Version 4 only added this part.
SHARED_UNITS = "shared_units"
_WITHOUT_SHARED_UNITS = 3
_WRITERS: dict[str, Callable[..., dict[str, Json]]] = {
    "cox": _cox.write,
    "cox_frailty": _cox.write,
    "fine_gray": _cox.write,
    "parametric": _parametric.write,
}


def _write_atomically(path: Path, text: str) -> None:
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}")
    draft = path.with_name(f".jaxsurv-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            if path.is_file():
                shutil.copymode(path, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def outline(value: Json) -> str:
    """A digest of the keys and the lengths, by which a file is known to have all its parts."""

    def shape(value: Json) -> Json:
        if isinstance(value, dict):
            return {key: shape(item) for key, item in value.items() if key != "outline"}
        if not isinstance(value, list):
            return value is None
        return [shape(item) for item in value] if any(isinstance(item, list | dict) for item in value) else len(value)

    return hashlib.sha256(json.dumps(shape(value), sort_keys=True).encode()).hexdigest()[:16]


def write_model(model: FittedModel, with_clusters: bool = False) -> dict[str, Json]:
    return {
        "kind": model.kind,
        "facts": write_statistics(model.statistics),
        "coefficients": write_coefficients(model.coefficients, has_errors=not model.statistics.lasso),
        "encoder": write_encoder(model.encoder, set(model.columns)),
        "internal_covariance": write_array(model.internal_covariance),
        "frailty": _frailty.write(model, with_clusters),
        **_WRITERS[model.kind](model),
    }


def save_parts(parts: dict[str, Json], path: str | os.PathLike[str]) -> None:
    version = VERSION if SHARED_UNITS in parts else _WITHOUT_SHARED_UNITS
    saved = json.loads(json.dumps({"format": FORMAT, "version": version, "written_by": __version__} | parts))
    saved["outline"] = outline(saved)
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in saved.items())
    _write_atomically(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def save(model: FittedModel, path: str | os.PathLike[str], with_clusters: bool) -> None:
    save_parts(write_model(model, with_clusters), path)
