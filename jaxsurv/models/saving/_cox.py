"""The part of a saved model that is a Cox fit's own."""

import numpy as np

from jaxsurv._types import Json
from jaxsurv.estimation._variance import LEAST_LOG_VARIANCE
from jaxsurv.frames._encoder import Encoder
from jaxsurv.models.cox._equation import Baseline, CoxEquation
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._influence import Influence
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.models.results._tests import chi_squared

from . import _parts as parts
from ._parts import read_array, write_array

_ROW_PARTS = ("first", "stop", "jump", "log_risk", "unit")


def _write_baseline(baseline: Baseline) -> dict[str, Json]:
    saved = {name: write_array(values) for name, values in baseline._asdict().items() if name != "influence"}
    own = baseline.influence
    return saved | {"influence": own and {name: write_array(getattr(own, name)) for name in _ROW_PARTS}}


def _read_baseline(saved: dict[str, Json], size: int, strata: int) -> Baseline:
    times = len(saved["time"])
    optional = lambda values, *shape: None if values is None else read_array(values, *shape)
    baseline = Baseline(
        read_array(saved["bounds"], strata + 1).astype(np.intp),
        read_array(saved["time"], times),
        read_array(saved["hazard"], times),
        read_array(saved["variance"], times),
        read_array(saved["slopes"], size, times),
        read_array(saved["last_time"], strata),
        optional(saved["scale"], times),
    )
    if baseline.bounds[0] or baseline.bounds[-1] != times or np.any(np.diff(baseline.bounds) < 0):
        raise ValueError("the strata do not cover the baseline")
    baseline = baseline._replace(shared=optional(saved["shared"], size, times))
    if (rows := saved["influence"]) is None:
        return baseline
    first, stop, jump, log_risk, unit = (optional(rows[name], len(rows["stop"])) for name in _ROW_PARTS)
    first, stop, unit = (None if codes is None else codes.astype(np.intp) for codes in (first, stop, unit))
    influence = Influence(first, stop, jump, log_risk, unit, baseline.variance, baseline.scale)  # type: ignore[arg-type]
    return baseline._replace(influence=influence)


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
        "tests": {name: write_array(test.statistic) for name, test in model.null_tests().items()},
        "baseline": _write_baseline(model.baseline),
    }


def read(
    kind: type[CoxModel],
    saved: dict[str, Json],
    encoder: Encoder,
    coefficients: Coefficients,
    statistics: FitStatistics,
    trusted: bool,
) -> CoxModel:
    factors = [parts.read_factor(factor, trusted) for factor in saved["strata_factors"]]
    size, strata = len(encoder.designs[0].names), len(saved["strata"])
    errors = len(saved["internal_covariance"]) if (frailty := saved["frailty"]) else size
    equation = CoxEquation(
        encoder,
        parts.read_basis(saved["basis"], encoder.designs[0]),
        read_array(saved["centres"], size + 1, strata),
        factors,
        read_array(saved["strata"], strata, len(factors)).astype(np.intp),
        read_array(saved["internal"], size),
        read_array(saved["internal_covariance"], errors, errors),
        saved["episode_columns"],
        frailty and frailty["family"],
        max(coefficients.values[-1], LEAST_LOG_VARIANCE) if frailty else 0.0,
    )
    equation.strata_labels()  # every stratum must name levels that exist
    model = kind(
        coefficients, statistics, equation, saved["ties"], None, _read_baseline(saved["baseline"], errors, strata)
    )
    model.known_tests = {name: chi_squared(float(value), size) for name, value in saved["tests"].items()}
    return model
