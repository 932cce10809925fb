"""Hazard ratios and time ratios of a parametric fit."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxsurv.engine._parametrisation import Parametrisation
from jaxsurv.frames._types import Frame
from jaxsurv.inference._intervals import critical_value, plain_limits
from jaxsurv.models.results._coefficients import INTERCEPT
from jaxsurv.models.results._fitted_model import FittedModel, LogRatios
from jaxsurv.models.results._query import Question, read_query

from ._equation import Equation, Offset
from ._evaluator import Evaluator

_NAMES = {
    "ph": "hazard ratio",
    "aft": "time ratio",
    "po": "odds ratio",
    "logit": "odds ratio",
    "cure": "cure odds ratio",
}


def ratio_name(equation: Equation, parameter: str) -> str:
    parametrisation = equation.parametrisation
    slot = parametrisation.names.index(parameter)
    if slot == parametrisation.targets[0]:
        kinds = (
            [parametrisation.effect]
            if parametrisation.effect
            else [k for k, f in parametrisation.family._ratios().items() if f == 1.0]
        )
        if kinds:
            return "exp(coef)" if kinds[0] != "cure" and _also_ancillary(equation).any() else _NAMES[kinds[0]]
    link = parametrisation.slots[slot].link.name
    return {"log": f"{parameter} ratio", "identity": ""}.get(link, "odds ratio")


def _conversion(parametrisation: Parametrisation, kind: str) -> tuple[float, str | None, int] | None:
    """The log ratio is a coefficient times a number, times a parameter to a power."""
    if parametrisation.effect == kind:
        return 1.0, None, 0
    known = {k: f if isinstance(f, tuple) else (f, None) for k, f in parametrisation.family._ratios().items()}
    if kind not in known or (parametrisation.effect and parametrisation.effect not in known):
        return None
    (number, parameter), (unit, unit_parameter) = known[kind], known.get(parametrisation.effect or "", (1.0, None))
    return number / unit, parameter or unit_parameter, bool(parameter) - bool(unit_parameter)


def _variables(equation: Equation, design: int) -> list[set[str]]:
    factors = equation.encoder.factors
    return [
        {c for name, _ in parts for c in factors[name].expression.columns}
        for parts in equation.encoder.designs[design].products
    ]


def _also_ancillary(equation: Equation) -> np.ndarray:
    """For each column of the main design, whether one of its variables acts on another parameter too."""
    others = range(1, len(equation.parametrisation.targets))
    elsewhere = set().union(*(used for design in others for used in _variables(equation, design)))
    return np.array([bool(used & elsewhere) for used in _variables(equation, 0)], bool)


def log_ratios(model: FittedModel, equation: Equation, kind: str) -> LogRatios:
    found = model.coefficients
    conversion = _conversion(equation.parametrisation, kind)
    if conversion is None or (conversion[1] and model.slope_positions(conversion[1])):
        other = " or hazard_ratio_curve()" if kind == "ph" else ""
        raise ValueError(f"In this model a covariate has no constant {_NAMES[kind]}. Use effect={kind!r}{other}.")
    number, parameter, power = conversion
    terms = equation.encoder.designs[0].names
    positions = model.slope_positions(model.main_parameter)[: len(terms)]
    jacobian = np.zeros((len(positions), len(found.values)))
    if parameter:
        multiplier = found.labels.index((parameter, INTERCEPT))
        number *= np.exp(power * found.values[multiplier])
        jacobian[:, multiplier] = power * number * found.values[positions]
    jacobian[np.arange(len(positions)), positions] = number
    varying = _also_ancillary(equation)
    if varying.any() and varying.all():
        raise ValueError(f"Every covariate also acts on another parameter, so none has a constant {_NAMES[kind]}.")
    return LogRatios(terms, np.where(varying, np.nan, number * found.values[positions]), jacobian)


def hazard_ratio_curve(
    equation: Equation, new: Frame, reference: Frame, times: ArrayLike, level: float
) -> pd.DataFrame:
    z = critical_value(level)
    query, baseline = read_query(equation.encoder, Question(new, "hazard", times)), equation.encoder.new_rows(reference)
    if baseline.count != 1 or baseline.size != 1 or len(query.arguments) != 1:
        raise ValueError("reference must be one complete row, and times a list.")
    evaluator = Evaluator(equation, "log_hazard", query.arguments, 1, True)

    def log_hazard(designs: list[np.ndarray], offset: Offset) -> np.ndarray:
        found = evaluator(equation.z, designs, offset, query.arguments)
        return np.vstack([found[0], equation.summed_gradient(found[1:], designs)])

    ((_, designs, offset),) = equation.blocks(baseline, 1)
    against = log_hazard(designs, offset)
    with np.errstate(all="ignore"):
        changes = np.array([log_hazard(x, offset) - against for _, x, offset in equation.blocks(query.new, 1)]).reshape(
            -1, *against.shape
        )
        value = changes[:, 0]
        se = np.sqrt(np.einsum("rit,ij,rjt->rt", changes[:, 1:], equation.covariance, changes[:, 1:]))
        lower, upper = np.exp(plain_limits(value, se, z))
        return query.frame({"estimate": np.exp(value), "se": np.exp(value) * se, "lower": lower, "upper": upper})
