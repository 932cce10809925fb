"""Saved models: versioned JSON that holds no training rows, and runs no code when loaded."""

import dataclasses
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsurv import __version__
from jaxsurv._errors import DataError
from jaxsurv.distributions._base import Distribution
from jaxsurv.estimation._parametrisation import Parametrisation
from jaxsurv.models.cox._equation import Baseline, CoxEquation
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._equation import Equation
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._regression_fit import FitStatistics

from . import _parts as parts
from ._parts import read_array, write_array

FORMAT, VERSION = "jaxsurv-model", 1


def _signature(model: Equation, times: np.ndarray) -> np.ndarray:
    """Values by which a custom family is known again."""
    d = model.parametrisation.build(model.z[: model.slots], [np.zeros(())] * len(model.bases))
    with jax.enable_x64(True):
        return np.asarray(jax.tree.map(np.asarray, d).log_prob(times))


def _write_parametric(fit: Fit) -> dict[str, Any]:
    model, parametrisation = fit._model, fit._model.parametrisation
    saved = {
        "family": parts.write_family(parametrisation.family),
        "effect": parametrisation.effect,
        "regressed": [parametrisation.names[slot] for slot in parametrisation.targets],
        "slots": parametrisation.names,
        "bases": [parts.write_basis(basis) for basis in model.bases],
        "offset_centre": model.offset_centre,
        "internal": write_array(model.z),
        "periods": write_array(fit._periods),
        "signature": None,
    }
    if '"custom": true' in json.dumps(saved["family"]):
        times = abs(fit._facts.total_time / fit._facts.n_obs) * np.array([0.1, 0.5, 1.0, 3.0])
        saved["signature"] = write_array([times, _signature(model, times)])
    return saved


def _read_parametric(
    saved: dict[str, Any], encoder: Any, coefficients: Coefficients, facts: FitStatistics, supplied: list[Any]
) -> Fit:
    parametrisation = Parametrisation.of(
        parts.read_family(saved["family"], supplied), saved["effect"], saved["regressed"][1:]
    )
    parametrisation = dataclasses.replace(
        parametrisation, targets=tuple(parametrisation.names.index(name) for name in saved["regressed"])
    )
    if parametrisation.names != saved["slots"]:
        raise DataError(
            f"The model has the parameters {saved['slots']}, in that order, "
            f"but the family given has {parametrisation.names}."
        )
    bases = tuple(
        parts.read_basis(basis, design) for basis, design in zip(saved["bases"], encoder.designs, strict=True)
    )
    size = len(parametrisation.slots) + sum(len(basis.centre) for basis in bases)
    z, covariance = read_array(saved["internal"], size), read_array(saved["internal_covariance"], size, size)
    model = Equation(parametrisation, encoder, bases, float(saved["offset_centre"]), z, covariance)
    if saved["signature"] is not None:
        times, values = read_array(saved["signature"], 2, 4)
        if not np.allclose(_signature(model, times), values, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise DataError("The family given is not the one that was fitted: its density differs.")
    return Fit(
        coefficients, facts, model, saved["periods"] and read_array(saved["periods"], *np.shape(saved["periods"]))
    )


def _write_cox(fit: CoxFit) -> dict[str, Any]:
    model = fit._model
    return {
        "ties": fit._ties,
        "basis": parts.write_basis(model.basis),
        "centres": write_array(model.centres),
        "strata_factors": [parts.write_factor(factor) for factor in model.strata_factors],
        "strata": model.strata.tolist(),
        "episode_columns": model.episode_columns,
        "internal": write_array(model.beta),
        "baseline": {name: write_array(values) for name, values in fit._baseline._asdict().items()},
    }


def _read_cox(
    saved: dict[str, Any], encoder: Any, coefficients: Coefficients, facts: FitStatistics, trusted: bool
) -> CoxFit:
    factors = [parts.read_factor(factor, trusted) for factor in saved["strata_factors"]]
    size, strata, times = len(coefficients.values), len(saved["strata"]), len(saved["baseline"]["time"])
    model = CoxEquation(
        encoder,
        parts.read_basis(saved["basis"], encoder.designs[0]),
        read_array(saved["centres"], size + 1, strata),
        factors,
        read_array(saved["strata"], strata, len(factors)).astype(np.intp),
        read_array(saved["internal"], size),
        read_array(saved["internal_covariance"], size, size),
        saved["episode_columns"],
    )
    shapes = {"bounds": (strata + 1,), "slopes": (size, times), "last_time": (strata,)}
    baseline = Baseline(
        *(read_array(saved["baseline"][name], *shapes.get(name, (times,))) for name in Baseline._fields)
    )
    return CoxFit(coefficients, facts, model, saved["ties"], baseline._replace(bounds=baseline.bounds.astype(np.intp)))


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


def save(fit: Any, path: str | os.PathLike[str]) -> None:
    found, facts = fit._coefficients, dataclasses.asdict(fit._facts)
    saved = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "kind": "cox" if isinstance(fit, CoxFit) else "parametric",
        "facts": facts | {name: write_array(facts[name]) for name in ("log_likelihood", "df")},
        "coefficients": dataclasses.asdict(found)
        | {"values": write_array(found.values), "covariance": write_array(found.covariance)},
        "encoder": parts.write_encoder(fit._model.encoder),
        "internal_covariance": write_array(fit._model.covariance),
        **(_write_cox(fit) if isinstance(fit, CoxFit) else _write_parametric(fit)),
    }
    lines = (f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in saved.items())
    _write_atomically(Path(path), "{\n" + ",\n".join(lines) + "\n}\n")


def _custom_families(family: Any) -> list[Any]:
    """The classes and instances within whatever was passed as `family=`."""
    if isinstance(family, list | tuple):
        return [found for each in family for found in _custom_families(each)]
    if isinstance(family, Distribution):
        return [family, *_custom_families([getattr(family, name) for name in (*family._children, *family._static)])]
    if isinstance(family, type):
        return [family] if issubclass(family, Distribution) else []
    return _custom_families([getattr(family, name) for name in ("family", "member") if hasattr(family, name)])


def load(path: str | os.PathLike[str], family: Any = None, *, trusted: bool = False) -> Any:
    """Read a `Fit` or `CoxFit` that `save` wrote. It predicts as it did, but has no rows for residuals or resampling.

    Args:
        family: the custom family, if the model has one; no code is stored.
        trusted: allow terms beyond columns, arithmetic and known transforms. They run as Python when predicting.

    Raises:
        DataError: if the file is truncated, damaged, not a model, or from a newer release.
    """
    content = Path(path).read_bytes()
    try:
        saved = json.loads(content)
    except (ValueError, RecursionError):
        cut = FORMAT.encode() in content[:100]
        raise DataError(
            f"{path} is {'truncated or damaged' if cut else 'not a saved jaxsurv model'}: it is not complete JSON."
        ) from None
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved jaxsurv model.")
    if saved.get("version") != VERSION:
        raise DataError(
            f"{path} has format version {saved.get('version')!r}, newer than this release reads ({VERSION}). "
            "Upgrade jaxsurv."
        )
    try:
        encoder, found = parts.read_encoder(saved["encoder"], trusted), saved["coefficients"]
        labels = [(str(parameter), str(term)) for parameter, term in found["labels"]]
        values = read_array(found["values"], len(labels))
        covariance = read_array(found["covariance"], len(labels), len(labels))
        coefficients = Coefficients(labels, values, covariance, found["links"], found["held"])
        facts = FitStatistics(
            **saved["facts"] | {name: float(saved["facts"][name]) for name in ("log_likelihood", "df")}
        )
        if saved["kind"] == "cox":
            return _read_cox(saved, encoder, coefficients, facts, trusted)
        return _read_parametric(saved, encoder, coefficients, facts, _custom_families(family))
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error}") from error
