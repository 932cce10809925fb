"""The way back from reported coefficients to the internal ones that predictions use. It needs no rows."""

import numpy as np

from jaxsurv.models.results._coefficients import Label, entry_labels

from ._equation import Equation

_LARGEST_EXPONENT = 650.0  # its exponential leaves float64 some room for a factor


def internal_of(equation: Equation, labels: list[Label], coef: np.ndarray) -> np.ndarray:
    """For each row of `coef`, whose columns have these labels.

    A fit may have moved its baseline to the centre of the covariates, by a map that is not linear. Here the baseline
    stays at covariates 0, as it is reported, and the effect's own slot carries the centre: the same model, exactly.
    """
    parametrisation, slots = equation.parametrisation, equation.slots
    terms = [design.names for design in equation.encoder.designs]
    entries = entry_labels(parametrisation.names, parametrisation.targets, terms)
    z = np.zeros((len(coef), len(entries)))
    z[:, [entries.index(label) for label in labels]] = coef
    z[:, parametrisation.targets[0]] += equation.offset_centre
    for slot, own, basis in zip(parametrisation.targets, equation.slopes, equation.bases, strict=True):
        z[:, slot] += z[:, own] @ basis.centre
        if basis.mix is not None:
            z[:, own] = np.linalg.solve(basis.mix.T, z[:, own].T).T
    if parametrisation.effect and parametrisation.effect_shifts_every_slot:
        z[:, : slots - 1] += z[:, [slots - 1]]
        z[:, slots - 1] = 0
    elif parametrisation.effect and np.abs(z[:, slots - 1]).max() > _LARGEST_EXPONENT:
        raise ValueError(
            "The baseline, at covariates 0, lies too far from the data to predict from drawn coefficients. "
            "Centre the covariates, as in I(year - 2000), or use the bootstrap."
        )
    # A period's hazard of 0 or 1 is infinite on the link scale, and the fit has a finite value that stands for it.
    return np.where(np.isinf(z), equation.z, z)
