"""Quadratic penalties. A ridge, a smooth and a random effect are all some columns with a matrix and a strength."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class PenaltyBlock(NamedTuple):
    """Takes strength/2 · βᵀ·matrix·β from the log-likelihood, where β are the user's slopes on its columns."""

    design: int
    columns: slice  # of that design
    matrix: np.ndarray
    strength: float


def ridges(strength: float, widths: Iterable[int]) -> tuple[PenaltyBlock, ...]:
    """A ridge on every slope of designs with so many columns; no blocks for a strength of 0."""
    if not strength:
        return ()
    return tuple(PenaltyBlock(design, slice(None), np.eye(width), strength) for design, width in enumerate(widths))
