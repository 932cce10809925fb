"""What a fit says of itself, apart from its coefficients."""

from dataclasses import dataclass

from jaxsurv.frames._causes import CauseCoding


@dataclass
class FitStatistics:
    """Saved models hold these fields by name."""

    formula: str
    family: str
    log_likelihood: float
    df: float
    n_obs: float
    n_events: float
    n_dropped: int
    total_time: float
    steps: int
    errors: str  # 'model', 'robust' or 'clustered'
    penalty: float
    trouble: str | None  # why it did not converge
    relative: bool = False  # whether there is a background hazard
    weights: str | None = None  # how they were read, if there are any: 'frequency', 'sampling' or 'fractional'
    cause: str | None = None  # of interest, in a Fine–Gray model
    lasso: float = 0.0
    standardised: bool = False  # whether the penalties were on slopes per standard deviation
    coding: CauseCoding | None = None  # of the outcome, if it had causes


def reading_of_weights(weighted: bool, sampled: bool, errors: str) -> str | None:
    """Fractional weights that nobody described are frequencies to the model's own errors."""
    return None if not weighted else "frequency" if not sampled else "fractional" if errors == "model" else "sampling"


def weight_notes(reading: str | None) -> list[str]:
    return {
        "frequency": ["Weights are read as frequencies."],
        "fractional": [
            "Weights are read as frequencies. For sampling weights, use weight_type='sampling' or robust=True."
        ],
        "sampling": ["Weights are read as sampling weights."],
    }.get(reading or "", [])
