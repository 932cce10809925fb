"""Reads a saved model, and runs no code from the file."""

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
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.states._multistate import MultiState

from . import _cox, _frailty, _parametric, _states
from ._encoder import read_encoder
from ._estimates import read_coefficients, read_statistics
from ._family import Supplied
from ._save import FORMAT, VERSION, outline

_FIRST_WITH_OUTLINE = 2
_COX_KINDS = {model.kind: model for model in (CoxModel, FrailCoxModel, FineGrayModel)}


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
    """With the parts that an older file lacks. Later versions only added parts, and outlines show that none is lost."""
    facts = {"relative": False, "weights": None, "cause": None, "lasso": 0.0, "standardised": False, "coding": None}
    defaults: dict[str, dict[str, Json]] = {"facts": facts, "encoder": {"types": {}, "folded": None, "width": 0}}
    defaults |= {} if saved["kind"] == "parametric" else {"baseline": dict.fromkeys(("scale", "influence", "shared"))}
    return {"frailty": None, "tests": {}} | saved | {name: own | saved[name] for name, own in defaults.items()}


def _read_fit(saved: dict[str, Json], supplied: Supplied, trusted: bool) -> Fit | CoxFit | FineGrayFit:
    saved = _completed(saved)
    encoder = read_encoder(saved["encoder"], trusted)
    statistics = read_statistics(saved["facts"])
    coefficients = read_coefficients(saved["coefficients"], encoder, has_errors=not statistics.lasso)
    frailty = _frailty.read(saved["frailty"], coefficients)
    fit: Fit | CoxFit | FineGrayFit
    if saved["kind"] == "parametric":
        fit = Fit(_parametric.read(saved, encoder, coefficients, statistics, supplied))
    else:
        kind = _COX_KINDS[saved["kind"]]
        model = _cox.read(kind, saved, encoder, coefficients, statistics, trusted)
        fit = FineGrayFit(model) if kind is FineGrayModel else CoxFit(model)
    model_of(fit).frailty = frailty
    model_of(fit).trusted = trusted
    return fit


def load(
    path: str | os.PathLike[str], family: FamilyLike | Sequence[FamilyLike] | None = None, *, trusted: bool = False
) -> Fit | CoxFit | FineGrayFit | MultiState:
    """Read a model that `save` wrote.

    Args:
        path: The file.
        family: The custom family, if the model has one, since no code is stored.
        trusted: Whether to allow terms and outcomes beyond columns, arithmetic and known transforms. They run as
            Python when predicting or scoring.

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
    supplied = _custom_families(family)
    try:
        if not isinstance(version, int) or version < 1:
            raise KeyError("version")
        if version >= _FIRST_WITH_OUTLINE and saved["outline"] != outline(saved):
            raise ValueError("a part is missing, or has the wrong size")
        if saved["kind"] == "multistate":
            return _states.read(saved, lambda part: _read_fit(part, supplied, trusted))
        return _read_fit(saved, supplied, trusted)
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except Exception as error:  # a file can be wrong in any way
        raise DataError(f"{path} is damaged: {type(error).__name__}: {error}") from error
