"""The part of a saved model that is a parametric fit's own."""

import dataclasses
import json

import jax
import numpy as np

from jaxsurv._errors import DataError
from jaxsurv._types import Json
from jaxsurv.distributions.wrappers._effects import EFFECTS
from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.parametric._equation import Equation
from jaxsurv.models.parametric._fitted_model import ParametricModel
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.numerics._settings import double_precision

from ._encoder import read_basis, write_basis
from ._family import Supplied, read_family, write_family
from ._values import one_of, read_array, write_array


def _signature(equation: Equation, times: np.ndarray) -> np.ndarray:
    """Values by which a custom family is known again."""
    d = equation.parametrisation.build(equation.z[: equation.slots], [np.zeros(())] * len(equation.bases))
    with double_precision():
        return np.asarray(jax.tree.map(np.asarray, d).log_prob(times))


def write(model: ParametricModel) -> dict[str, Json]:
    equation, parametrisation = model.equation, model.equation.parametrisation
    saved = {
        "family": write_family(parametrisation.family),
        "effect": parametrisation.effect,
        "regressed": [parametrisation.names[slot] for slot in parametrisation.targets],
        "slots": parametrisation.names,
        "bases": [write_basis(basis) for basis in equation.bases],
        "offset_centre": equation.offset_centre,
        "internal": write_array(equation.z),
        "periods": write_array(model.period_totals),
        "signature": None,
    }
    if '"custom": true' in json.dumps(saved["family"]):
        times = abs(model.statistics.total_time / model.statistics.n_obs) * np.array([0.1, 0.5, 1.0, 3.0])
        saved["signature"] = write_array([times, _signature(equation, times)])
    return saved


def read(
    saved: dict[str, Json], encoder: Encoder, coefficients: Coefficients, statistics: FitStatistics, supplied: Supplied
) -> ParametricModel:
    family = read_family(saved["family"], supplied)
    parametrisation = Parametrisation.of(
        family,
        one_of(saved["effect"], (None, family._own_effect, *EFFECTS), "the effect"),
        saved["regressed"][1:],
        saved["frailty"] and saved["frailty"]["family"],
    )
    parametrisation = dataclasses.replace(
        parametrisation, targets=tuple(parametrisation.names.index(name) for name in saved["regressed"])
    )
    if parametrisation.names != saved["slots"]:
        raise DataError(
            f"The model has the parameters {saved['slots']}, in that order, "
            f"but the family given has {parametrisation.names}."
        )
    if len(parametrisation.targets) != len(encoder.designs):
        raise ValueError("the terms do not match the parameters that they act on")
    size = len(parametrisation.slots) + sum(len(design.names) for design in encoder.designs)
    z = read_array(saved["internal"], size)
    covariance = read_array(saved["internal_covariance"], size, size)
    bases = tuple(read_basis(basis, design) for basis, design in zip(saved["bases"], encoder.designs, strict=True))
    equation = Equation(parametrisation, encoder, bases, float(saved["offset_centre"]), z, covariance)
    if saved["signature"] is not None:
        times, values = read_array(saved["signature"], 2, 4)
        if not np.allclose(_signature(equation, times), values, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise DataError("The family given is not the one that was fitted: its density differs.")
    if (periods := parametrisation.family._periods()) and saved["periods"] is not None:
        read_array(saved["periods"], 2 if periods.discrete else 3, len(periods.times))
    return ParametricModel(
        coefficients,
        statistics,
        equation,
        saved["periods"] and read_array(saved["periods"], *np.shape(saved["periods"])),
    )
