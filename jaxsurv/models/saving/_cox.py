"""The part of a saved model that is a Cox fit's own."""

import numpy as np

from jaxsurv._types import Json
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.cox._equation import Baseline, CoxEquation
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._statistics import FitStatistics

from . import _parts as parts
from ._parts import read_array, write_array


def write(model: CoxModel) -> dict[str, Json]:
    equation = model.equation
    return {
        "ties": model.ties,
        "basis": parts.write_basis(equation.basis),
        "centres": write_array(equation.centres),
        "strata_factors": [parts.write_factor(factor) for factor in equation.strata_factors],
        "strata": equation.strata.tolist(),
        "episode_columns": equation.episode_columns,
        "internal": write_array(equation.beta),
        "baseline": {name: write_array(values) for name, values in model.baseline._asdict().items()},
    }


def read(
    saved: dict[str, Json], encoder: Encoder, coefficients: Coefficients, statistics: FitStatistics, trusted: bool
) -> CoxModel:
    factors = [parts.read_factor(factor, trusted) for factor in saved["strata_factors"]]
    size, strata, times = len(coefficients.values), len(saved["strata"]), len(saved["baseline"]["time"])
    equation = CoxEquation(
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
    return CoxModel(
        coefficients,
        statistics,
        equation,
        saved["ties"],
        None,
        baseline._replace(bounds=baseline.bounds.astype(np.intp)),
    )
