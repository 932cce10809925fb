"""Writes a model as versioned JSON that holds none of its rows."""

import dataclasses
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
from . import _parts as parts
from ._parts import write_array

FORMAT, VERSION = "jaxsurv-model", 2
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
    found, facts = model.coefficients, dataclasses.asdict(model.statistics)
    return {
        "kind": model.kind,
        "facts": facts | {name: write_array(facts[name]) for name in ("log_likelihood", "df")},
        "coefficients": vars(found)
        | {
            "values": write_array(found.values),
            "covariance": None if facts["lasso"] else write_array(found.covariance),
        },
        "encoder": parts.write_encoder(model.encoder),
        "internal_covariance": write_array(model.internal_covariance),
        "frailty": _frailty.write(model, with_clusters),
        **_WRITERS[model.kind](model),
    }


def save_parts(parts: dict[str, Json], path: str | os.PathLike[str]) -> None:
    saved = json.loads(json.dumps({"format": FORMAT, "version": VERSION, "written_by": __version__} | parts))
    saved["outline"] = outline(saved)
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in saved.items())
    _write_atomically(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def save(model: FittedModel, path: str | os.PathLike[str], with_clusters: bool) -> None:
    save_parts(write_model(model, with_clusters), path)
