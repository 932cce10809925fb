"""Simulated cohorts, the same for every library: standard normal covariates, about 32% censored."""

import numpy as np
import pandas as pd
from cases import Case

_CENSORING_MEAN = 7.0
SCORED_TIMES = np.linspace(0.5, 5, 10)


def _log_time_noise(family: str, random: np.random.Generator, rows: int) -> np.ndarray:
    if family == "lognormal":
        return 0.7 * random.normal(size=rows) - 0.3
    if family == "loglogistic":
        return 0.4 * random.logistic(size=rows) - 0.3
    if family in ("gamma", "gengamma"):
        return np.log(random.gamma(2.5, 1 / 2.5, rows)) * (1 if family == "gamma" else 1.2)
    if family == "genf":
        return 0.6 * np.log(random.f(4, 8, rows)) - 0.2
    return np.log(random.weibull(1.5, rows))


def covariates(case: Case) -> list[str]:
    return [f"x{j}" for j in range(case.columns)]


def formula(case: Case) -> str:
    return f"Surv({'entry, ' * case.delayed}time, event) ~ " + " + ".join(covariates(case))


def cohort(case: Case, seed: int = 0) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    columns = {name: random.normal(size=case.rows) for name in covariates(case)}
    log_time = 1.1 + _log_time_noise(case.family, random, case.rows)
    acting = 10 if case.task == "lasso" else case.columns
    slopes = np.linspace(-0.8, 0.8, acting) / acting**0.5 * (2 if case.task == "lasso" else 1)
    for slope, column in zip(slopes, columns.values(), strict=False):
        log_time += slope * column
    if case.frailty:
        columns["site"] = site = random.integers(case.count, size=case.rows)
        log_time -= np.log(random.gamma(2, 0.5, case.count))[site] / 1.5
    time, limit = np.exp(log_time), random.exponential(_CENSORING_MEAN, case.rows)
    if case.delayed:
        # Those who would have failed before they could enter are followed from birth instead.
        entry = random.uniform(0, 1.5, case.rows)
        columns["entry"] = entry = np.where(entry < time, entry, 0.0)
        limit += entry
    columns |= {"time": np.minimum(time, limit), "event": (time <= limit).astype(np.int64)}
    if case.task == "cox" and case.count:
        columns["time"] = np.ceil(np.minimum(columns["time"] / 10, 1) * case.count)
    if case.task in ("fine_gray", "aalen_johansen"):
        columns["event"] *= 1 + (random.random(case.rows) < 0.35)
    if case.task == "groups":
        shares = random.uniform(0.4, 1.6, case.count)
        columns["site"] = random.choice(case.count, case.rows, p=shares / shares.sum())
    return pd.DataFrame(columns)


def risks(data: pd.DataFrame) -> np.ndarray:
    """Predictions to be scored, by each of the scored times."""
    return -np.expm1(-np.outer(np.exp(0.4 * (data["x0"] - data["x9"])), (SCORED_TIMES / 3) ** 1.5))


def strengths(case: Case) -> np.ndarray:
    """Of the lasso, for the mean log-likelihood."""
    return np.geomspace(0.3, 0.3 * (1e-3 if case.rows > case.columns else 0.05), 100)
