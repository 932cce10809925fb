"""What a fit knows of its frailty, and of each cluster's."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._coefficients import INTERCEPT

LABEL = ("frailty", INTERCEPT)


class Clusters(NamedTuple):
    labels: pd.DataFrame
    rows: np.ndarray
    events: np.ndarray
    mean: np.ndarray  # of the posterior frailty
    variance: np.ndarray
    # The log of that mean, its error if the coefficients were known, and its derivatives in them: (columns, clusters).
    effects: np.ndarray


@dataclass
class FrailtyFacts:
    family: str
    truncated: bool
    count: int  # of clusters
    plain_log_likelihood: float  # without the frailty
    find_clusters: Callable[[], Clusters] | Clusters | None
    limits: tuple[float, float] | None = None  # of the variance at 95%, once they are known

    @cached_property
    def clusters(self) -> Clusters:
        if self.find_clusters is None:
            raise ValueError("This model was saved without its clusters. Save it with clusters=True.")
        return self.find_clusters if isinstance(self.find_clusters, Clusters) else self.find_clusters()
