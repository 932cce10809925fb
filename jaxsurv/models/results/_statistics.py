"""What a fit says of itself, apart from its coefficients."""

from dataclasses import dataclass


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
