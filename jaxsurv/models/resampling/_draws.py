"""Normal draws of a fit's coefficients."""

from typing import NoReturn

import numpy as np
import pandas as pd

from jaxsurv._limits import MOST_DRAWS, require_at_most, require_memory
from jaxsurv.models.results import _report
from jaxsurv.models.results._checks import check_whole_number
from jaxsurv.models.results._coefficients import INTERCEPT, Coefficients, describe
from jaxsurv.models.results._fitted_model import FittedModel
from jaxsurv.models.results._refusals import Trait

from ._ensemble import Ensemble
from ._limits import spread


class Draws(Ensemble):
    """Coefficients drawn from the normal distribution with mean `fit.coef` and covariance `fit.vcov`."""

    _noun = "draw"

    def __init__(self, model: FittedModel, coef: np.ndarray) -> None:
        self._model, self._coef = model, coef

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each draw and a column for each coefficient, on the link scale."""
        return pd.DataFrame(self._coef, pd.RangeIndex(len(self._coef), name="draw"), self._model.index, copy=True)

    def _members(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self._coef)), self._model.internal_of(self._coef)

    def _acceleration(self) -> NoReturn:
        raise ValueError("Normal draws have no 'bca' limits. Use method='percentile', or fit.bootstrap().")

    def _report(self) -> _report.Report:
        found, grid = self._model.coefficients, [["coefficient", "coef", "se", "sd of draws"]]
        for label, *values in zip(found.labels, found.values, found.se, spread(self._coef), strict=True):
            grid.append(
                [describe(label) + (" (intercept)" if label[1] == INTERCEPT else ""), *map(_report.number, values)]
            )
        return _report.Report(
            f"Normal draws: {self._model.title()}",
            [_report.count(len(self._coef), "draw")],
            [grid],
            ["Coefficients are on the link scale."],
        )


def _normal(found: Coefficients, n: int, seed: int) -> np.ndarray:
    """Fixed and infinite coefficients keep their values."""
    varies = found.se > 0
    se = found.se[varies]
    # The correlations are free of units. Their symmetric root is unique, and exists where few clusters lower the rank.
    values, vectors = np.linalg.eigh(found.covariance[np.ix_(varies, varies)] / np.outer(se, se))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    coef = np.tile(found.values, (n, 1))
    coef[:, varies] += np.random.default_rng(seed).standard_normal((n, len(se))) @ root * se
    return coef


def draw_coefficients(model: FittedModel, n: int, seed: int) -> Draws:
    model.require(Trait.DRAWS)
    model.require_errors("draws")
    check_whole_number("n", n, 1)
    require_at_most(n, MOST_DRAWS, "There are to be {} draws")
    require_memory(4 * n * len(model.internal), f"{n:,} draws of {len(model.internal):,} coefficients")
    check_whole_number("seed", seed, 0)
    if not model.converged:
        raise ValueError(f"A fit that has not converged has no draws. {model.statistics.trouble}")
    return Draws(model, _normal(model.coefficients, n, seed))
