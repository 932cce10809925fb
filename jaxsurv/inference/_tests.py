"""Chi-squared tests."""

from typing import NamedTuple

import numpy as np
import scipy


class Test(NamedTuple):
    """A chi-squared test.

    Attributes:
        statistic: The test statistic.
        df: Its degrees of freedom.
        p_value: The chance of a larger statistic under the null hypothesis.
    """

    statistic: float
    df: int
    p_value: float


def chi_squared(statistic: float, df: int) -> Test:
    statistic = float(np.maximum(statistic, 0.0))
    return Test(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def boundary_test(statistic: float, df: int) -> Test:
    """Where one of the parameters is a variance that is 0 under the null hypothesis."""
    plain = chi_squared(statistic, df)
    fewer = chi_squared(statistic, df - 1).p_value if df > 1 else float(plain.statistic < 1e-9)
    return plain._replace(p_value=(plain.p_value + fewer) / 2)


def wald_statistic(values: np.ndarray, covariance: np.ndarray) -> float:
    """NaN if the covariance is singular, as with fewer clusters than coefficients."""
    with np.errstate(all="ignore"):
        se = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(se, se)
    if not np.isfinite(correlation.sum() + values.sum()) or np.linalg.eigvalsh(correlation)[0] < 1e-13:
        return np.nan
    return float((values / se) @ np.linalg.solve(correlation, values / se))
