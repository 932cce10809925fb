"""The way back from reported coefficients to the internal ones that predictions use. It needs no rows."""

import numpy as np

from jaxsurv._errors import DataWarning, warn
from jaxsurv.models.results._coefficients import Coefficients, Label, entry_labels

from ._equation import Equation
from ._evaluator import Evaluator

_LARGEST_EXPONENT = 650.0  # its exponential leaves float64 some room for a factor
_ADVICE = "Centre the covariates, as in I(year - 2000), or use the bootstrap."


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
        z[:, : parametrisation.family_slots] += z[:, [slots - 1]]
        z[:, slots - 1] = 0
    elif parametrisation.effect and np.abs(z[:, slots - 1]).max() > _LARGEST_EXPONENT:
        raise ValueError(f"The baseline, at covariates 0, lies too far from the data to predict from draws. {_ADVICE}")
    # A period's hazard of 0 or 1 is infinite on the link scale, and the fit has a finite value that stands for it.
    return np.where(np.isinf(z), equation.z, z)


def warn_of_curvature(equation: Equation, found: Coefficients, coef: np.ndarray, time: float) -> None:
    """Errors in a distant baseline and in the slopes may cancel at the data only to first order.

    Draws and their mirror images then differ from the fit in the same direction, in the hazard of a central row.
    """
    some = coef[:64]
    with np.errstate(invalid="ignore"):
        mirrored = np.where(np.isinf(some), some, 2 * found.values - some)
    zs = internal_of(equation, found.labels, np.vstack([found.values, some, mirrored]))
    if not equation.parametrisation.effect or zs[:, equation.slots - 1].std() < 1:
        return
    times, centre = np.array([[time]]), [np.zeros((len(basis.centre), 1)) for basis in equation.bases]
    batches = Evaluator(equation, "log_hazard", times, 1, False, sets=len(zs)).in_batches(zs, centre, 0.0, times)
    log_hazard = np.concatenate([values.reshape(-1) for _, values in batches])
    with np.errstate(invalid="ignore", over="ignore"):
        drawn, opposite = np.split(log_hazard[1:] - log_hazard[0], 2)
        curved = np.linalg.norm(drawn + opposite) > 0.5 * np.linalg.norm(drawn - opposite)
    if curved:
        warn(
            "The baseline, at covariates 0, lies so far from the data that predictions from normal draws spread more "
            f"widely than they should. {_ADVICE}",
            DataWarning,
        )
