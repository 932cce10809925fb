"""The part of a saved model that is a Cox fit's own."""

import numpy as np

from jaxsurv._types import Json
from jaxsurv.frames._encoder import Encoder
from jaxsurv.inference._influence import Influence
from jaxsurv.inference._tests import chi_squared
from jaxsurv.models.cox._equation import Baseline, CoxEquation
from jaxsurv.models.cox._fitted_model import CoxModel
from jaxsurv.models.cox._frailty import FrailCoxModel
from jaxsurv.models.results._coefficients import Coefficients
from jaxsurv.models.results._statistics import FitStatistics
from jaxsurv.solvers._variance import LEAST_LOG_VARIANCE

from ._encoder import read_basis, read_factor, write_basis, write_factor
from ._values import list_of, one_of, read_array, read_optional_array, read_positions, write_array

_ROW_PARTS = ("first", "stop", "jump", "log_risk", "unit")


def write_influence(influence: Influence) -> dict[str, Json]:
    return {name: write_array(getattr(influence, name)) for name in _ROW_PARTS}


def _write_baseline(baseline: Baseline) -> dict[str, Json]:
    saved = {name: write_array(values) for name, values in baseline._asdict().items() if name != "influence"}
    return saved | {"influence": baseline.influence and write_influence(baseline.influence)}


def read_influence(saved: dict[str, Json], baseline: Baseline) -> Influence:
    rows = len(saved["stop"])
    times = len(baseline.time)
    return Influence(
        first=read_positions(saved["first"], rows, most=times),
        stop=read_positions(saved["stop"], rows, most=times),
        jump=read_array(saved["jump"], rows),
        log_risk=read_array(saved["log_risk"], rows),
        unit=None if saved["unit"] is None else read_positions(saved["unit"], rows, most=rows - 1),
        drift=baseline.variance,
        scale=baseline.scale,
    )


def _read_baseline(saved: dict[str, Json], size: int, strata: int) -> Baseline:
    times = len(saved["time"])
    baseline = Baseline(
        bounds=read_positions(saved["bounds"], strata + 1, most=times),
        time=read_array(saved["time"], times),
        hazard=read_array(saved["hazard"], times),
        variance=read_array(saved["variance"], times),
        slopes=read_array(saved["slopes"], size, times),
        last_time=read_array(saved["last_time"], strata),
        scale=read_optional_array(saved["scale"], times),
        shared=read_optional_array(saved["shared"], size, times),
    )
    if baseline.bounds[0] or baseline.bounds[-1] != times or np.any(np.diff(baseline.bounds) < 0):
        raise ValueError("the strata do not cover the baseline")
    stratum = np.repeat(np.arange(strata), np.diff(baseline.bounds))
    is_in_order = (np.diff(baseline.time) > 0) | (np.diff(stratum) > 0)
    if not (is_in_order.all() and np.isfinite(baseline.time).all()):
        raise ValueError("the times of the baseline are not in order")
    if saved["influence"] is None:
        return baseline
    return baseline._replace(influence=read_influence(saved["influence"], baseline))


def write(model: CoxModel) -> dict[str, Json]:
    equation = model.equation
    return {
        "ties": model.ties,
        "basis": write_basis(equation.basis),
        "centres": write_array(equation.centres),
        "strata_factors": [write_factor(factor) for factor in equation.strata_factors],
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
    factors = [read_factor(factor, trusted) for factor in saved["strata_factors"]]
    last_levels = [len(factor.levels or ()) - 1 for factor in factors]
    (design,) = encoder.designs
    size = len(design.names)
    strata = len(saved["strata"])
    frailty = saved["frailty"]
    if (frailty is not None) != (kind is FrailCoxModel):
        raise ValueError("the kind of model does not match its frailty")
    errors = max(len(saved["internal_covariance"]), size + 1) if frailty else size
    covariance = read_array(saved["internal_covariance"], errors, errors)
    equation = CoxEquation(
        encoder,
        basis=read_basis(saved["basis"], design),
        centres=read_array(saved["centres"], size + 1, strata),
        strata_factors=factors,
        strata=read_positions(saved["strata"], strata, len(factors), most=last_levels),
        beta=read_array(saved["internal"], size),
        covariance=covariance,
        episode_columns=list_of(saved["episode_columns"], str, "a column's name"),
        frailty=frailty and frailty["family"],
        log_variance=max(coefficients.values[-1], LEAST_LOG_VARIANCE) if frailty else 0.0,
    )
    if len({tuple(codes) for codes in equation.strata.tolist()}) != strata:
        raise ValueError("a stratum is listed twice")
    ties = one_of(saved["ties"], ("efron", "breslow"), "ties")
    model = kind(coefficients, statistics, equation, ties, _read_baseline(saved["baseline"], errors, strata))
    model.known_tests = {name: chi_squared(float(value), size) for name, value in saved["tests"].items()}
    return model
