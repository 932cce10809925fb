"""Limits on size. They lie above what real analyses need, and are checked before anything large is made."""

import os

from ._errors import DataError

MOST_COLUMNS = 5_000  # of a design whose information matrix is formed
MOST_LASSO_COLUMNS = 1_000_000
MOST_STRENGTHS = 10_000  # of a lasso's path
MOST_BASIS_COLUMNS = 200  # of one spline or polynomial, in a covariate or in time
MOST_PIECES = 2_000
MOST_REPLICATES = 1_000_000
MOST_DRAWS = 10_000_000


def require_at_most(count: float, most: int, what: str, advice: str = "") -> None:
    """`what` has a {} field for the count."""
    if count > most:
        raise DataError(f"{what.replace('{}', f'{count:,}')}, but the limit is {most:,}. {advice}".strip())


def require_memory(numbers: float, what: str, advice: str = "") -> None:
    """Refuses work whose float64 numbers could not fit in this machine's memory, where that is known."""
    try:
        present = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return
    if 8 * numbers > present > 0:
        sizes = f"{8 * numbers / 2**30:,.0f} GiB, but the limit is this machine's {present / 2**30:,.0f} GiB"
        raise DataError(f"{what} would need {sizes}. {advice}".strip())
