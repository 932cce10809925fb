"""Readable ratios for terms whose unit is tiny or huge, such as 1/kelvin or a sum of money."""

import numpy as np

from ._fitted_model import FittedModel

# Outside these sizes of a log ratio, the ratio and its limits all print as 1.000, or run past ten million.
_SMALLEST, _LARGEST = 5e-4, 16.0
_BEYOND_DIVERGENCE = 100.0  # a coefficient that ran to infinity stops short of this, whatever its standard error


def _is_category(model: FittedModel, term: str) -> bool:
    return any(
        name == term and all(model.encoder.factors[factor].levels is not None for factor, _ in parts)
        for design in model.encoder.designs
        for name, parts in zip(design.names, design.products, strict=True)
    )


def ratio_unit(model: FittedModel, term: str, coef: float, se: float) -> float:
    """The change in a term for which to show its ratio: 1 where that can be read, or else a power of ten."""
    size = abs(coef) + 2 * np.nan_to_num(se) if model.converged else abs(coef)
    readable = _SMALLEST <= size <= _LARGEST if model.converged else size <= _BEYOND_DIVERGENCE
    if readable or not 0 < size < np.inf or _is_category(model, term):
        return 1.0
    return float(10 ** -np.ceil(np.log10(size)))


def ratios_per(unit: float, *log_ratios: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(unit * np.array(log_ratios))


def unit_text(unit: float) -> str:
    return f"{unit:,.0f}" if 1 <= unit < 1e7 else f"{unit:g}"
