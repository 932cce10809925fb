"""Reads a saved model, and runs no code from the file."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path

from jaxsurv._errors import DataError
from jaxsurv._types import Json
from jaxsurv.distributions._base import Distribution
from jaxsurv.models.cox._fine_gray import FineGrayFit, FineGrayModel
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.cox._frailty import FrailCoxModel
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._families import Family, FamilyLike
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.models.states._multistate import MultiState

from . import _cox, _frailty, _parametric, _states
from . import _parts as parts
from ._parts import Supplied, read_array
from ._save import FORMAT, VERSION, outline


def _custom_families(family: object) -> Supplied:
    """The classes and instances within whatever was passed as `family=`."""
    if isinstance(family, list | tuple):
        return [found for each in family for found in _custom_families(each)]
    if isinstance(family, Distribution):
        return [family, *_custom_families([getattr(family, name) for name in (*family._children, *family._static)])]
    if isinstance(family, type):
        return [family] if issubclass(family, Distribution) else []
    return _custom_families(family.parts()) if isinstance(family, Family) else []


def _completed(saved: dict[str, Json]) -> dict[str, Json]:
    """With the parts that an older file lacks. Version 2 only added parts, and its outline shows that none was lost."""
    added = {"relative": False, "weights": None, "cause": None, "lasso": 0.0, "standardised": False}
    defaults: dict[str, dict[str, Json]] = {"facts": added, "encoder": {"types": {}, "folded": None, "width": 0}}
    defaults |= {} if saved["kind"] == "parametric" else {"baseline": dict.fromkeys(("scale", "influence", "shared"))}
    return {"frailty": None, "tests": {}} | saved | {name: own | saved[name] for name, own in defaults.items()}


def _read_model(saved: dict[str, Json], supplied: Supplied, trusted: bool) -> Fit | CoxFit | FineGrayFit | MultiState:
    if saved["kind"] == "multistate":
        return _states.read(saved, lambda part: _read_model(part, supplied, trusted))
    saved = _completed(saved)
    encoder, found, facts = parts.read_encoder(saved["encoder"], trusted), saved["coefficients"], saved["facts"]
    described = list(zip(found["labels"], found["links"], found["held"], strict=True))
    labels = [(str(parameter), str(term)) for (parameter, term), _, _ in described]
    values = read_array(found["values"], len(labels))
    coefficients = Coefficients.without_errors(labels, values, found["links"])
    if not facts["lasso"]:
        if sum(term != INTERCEPT for _, term in labels) != sum(len(design.names) for design in encoder.designs):
            raise ValueError("the coefficients do not match the terms")
        coefficients.covariance, coefficients.held = (
            read_array(found["covariance"], len(labels), len(labels)),
            found["held"],
        )
    facts = {own.name: facts[own.name] for own in dataclasses.fields(FitStatistics)}
    facts.update({name: float(facts[name]) for name in ("log_likelihood", "df")})
    statistics = FitStatistics(**facts)
    fit: Fit | CoxFit | FineGrayFit
    if saved["kind"] == "parametric":
        fit = Fit(_parametric.read(saved, encoder, coefficients, statistics, supplied))
    else:
        kind = {own.kind: own for own in (CoxModel, FrailCoxModel, FineGrayModel)}[saved["kind"]]
        model = _cox.read(kind, saved, encoder, coefficients, statistics, trusted)
        fit = FineGrayFit(model) if kind is FineGrayModel else CoxFit(model)
    model_of(fit).frailty = _frailty.read(saved["frailty"])
    return fit


def load(
    path: str | os.PathLike[str], family: FamilyLike | Sequence[FamilyLike] | None = None, *, trusted: bool = False
) -> Fit | CoxFit | FineGrayFit | MultiState:
    """Read a model that `save` wrote.

    Args:
        path: The file.
        family: The custom family, if the model has one, since no code is stored.
        trusted: Whether to allow terms beyond columns, arithmetic and known transforms. They run as Python when
            predicting.

    Returns:
        The fit. It predicts as it did, but has no rows for residuals or resampling.

    Raises:
        DataError: If the file is truncated, damaged, not a model, or from a newer release.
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
    if isinstance(version := saved.get("version"), int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, newer than this release reads ({VERSION}). Upgrade jaxsurv."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise KeyError("version")
        if version == VERSION and saved["outline"] != outline(saved):
            raise ValueError("a part is missing, or has the wrong size")
        return _read_model(saved, _custom_families(family), trusted)
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError, ZeroDivisionError) as error:
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error}") from error
