"""`lasso_path`, and its public result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv._types import Untyped
from jaxsurv.estimation._lasso import Solution
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._fitting import cox
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.parametric._families import FamilyLike
from jaxsurv.models.parametric._fitting import fit
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._checks import check_whole_number, checked_penalty
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.results._report import Printable, Report, count, number
from jaxsurv.models.results._selection import LassoProblem, problem_of
from jaxsurv.numerics._settings import double_precision

from ._folds import folds_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EMPTYING = 1e100  # a strength that keeps nothing
_LEAST_TOLERANCE, _MOST_TOLERANCE = 1e-7, 1e-3  # of the gain below which a step is the last; wide paths get the most


def _along(
    problem: LassoProblem, strengths: np.ndarray, penalty: float, standardised: bool, weights: np.ndarray | None
) -> list[Solution]:
    """Until one does not settle."""
    share = 1.0 if weights is None else weights.sum() / problem.weights.sum()
    solver, found = problem.solver(share * penalty, standardised, weights), []
    tolerance = min(_LEAST_TOLERANCE * len(problem.x) ** 1.5, _MOST_TOLERANCE) * problem.unit
    for strength in strengths:
        if not (solution := solver.solve(share * strength, tolerance)).converged:
            break
        found.append(solution._replace(gradient=solution.gradient[:0]))
    return found


def _held_out(problem: LassoProblem, solutions: list[Solution]) -> np.ndarray:
    whole, lead = problem.likelihood(None), problem.lead
    coef = scipy.sparse.csr_array(np.array([own.coef[lead:] for own in solutions]).reshape(-1, len(problem.x)))
    with np.errstate(all="ignore"):
        each = zip(solutions, coef @ problem.x, strict=True)
        return np.array([whole(own.coef[:lead], predictor).value - own.value for own, predictor in each])


class LassoPath(Printable):
    """Lasso fits from strong to weak, from `js.lasso_path`.

    Attributes:
        table: A row for each `strength`, with the number of `slopes` that are not 0 and the `log_likelihood`. With
            folds it also has the out-of-fold `cv_log_likelihood`, and `cv_se`, the error of its gap to the best.
        coef: The slopes of the formula's columns in their own units, with a row for each strength.
        best: The strength with the highest out-of-fold log-likelihood; None without folds.
        sparsest: The greatest strength that is within one standard error of the best; None without folds.
    """

    def __init__(
        self,
        empty: Fit | CoxFit,
        strengths: np.ndarray,
        solutions: list[Solution],
        held_out: np.ndarray | None,
        penalty: float,
        standardised: bool,
    ) -> None:
        self._empty, self._problem, self._options = empty, problem_of(model_of(empty)), (penalty, standardised)
        self._coef, index = np.array([own.coef for own in solutions]), pd.Index(strengths, name="strength")
        self.coef = pd.DataFrame(
            self._coef[:, self._problem.lead :], index, pd.Index(self._problem.design.names, name="term")
        )
        values, slopes = [own.value for own in solutions], np.count_nonzero(self.coef, axis=1)
        self.table = pd.DataFrame({"strength": strengths, "slopes": slopes, "log_likelihood": values})
        self.best: float | None = None
        self.sparsest: float | None = None
        if held_out is not None:
            best = np.nanargmax(total := held_out.sum(axis=0))
            se = np.sqrt(len(held_out)) * np.std(held_out - held_out[:, [best]], axis=0, ddof=1)
            self.table = self.table.assign(cv_log_likelihood=total, cv_se=se)
            self.best, self.sparsest = float(strengths[best]), float(strengths[np.argmax(total + se >= total[best])])

    def fit(self, strength: float | None = None) -> Fit | CoxFit:
        """Give the lasso fit at one strength.

        Args:
            strength: Any positive strength, such as `sparsest`. By default it is `best`.

        Returns:
            The fit, which predicts and can be saved. Its `refit()` fits the chosen terms without a penalty.
        """
        if (
            strength := self.best if strength is None else checked_penalty(strength, "strength")
        ) is None or not strength:
            raise ValueError("Give a positive strength. Only a path with folds can choose one.")
        start = self._coef[np.argmin(np.abs(np.log(self.table["strength"] / strength)))]
        return type(self._empty)(self._problem.model(strength, *self._options, start=start))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each slope, per standard deviation of its column, against the strength.

        Args:
            ax: The axes to draw on; by default, those of a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.plots._judging import slopes

        return slopes(self.coef * self._problem.spread[self._problem.lead :], self.best, ax)

    def plot_validation(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the out-of-fold log-likelihood against the strength.

        Args:
            ax: The axes to draw on; by default, those of a new figure.

        Returns:
            The axes.
        """
        from jaxsurv.plots._judging import validation

        if self.best is None or self.sparsest is None:
            raise ValueError("This path has no folds.")
        return validation(self.table, self.best, self.sparsest, ax)

    def _report(self) -> Report:
        table, model = self.table.set_index("strength"), model_of(self._empty)
        shown = {
            "strongest": table.index[0],
            "sparsest good": self.sparsest,
            "best": self.best,
            "weakest": table.index[-1],
        }
        grid = [["", "strength", "slopes", "log-likelihood", *["out of fold"] * (self.best is not None)]]
        for name, strength in ((name, own) for name, own in shown.items() if own is not None):
            slopes, *values = table.loc[strength].to_numpy()[:3]
            grid.append([name, number(strength), count(slopes), *(f"{value:.2f}" for value in values)])
        sizes = (
            f"{count(len(table), 'strength')}, {count(self.coef.shape[1], 'column')}"
            + ", standardised" * self._options[1]
        )
        return Report(f"Lasso path: {model.title()}", [sizes], [grid], [])


def _strengths(
    problem: LassoProblem, asked: int | ArrayLike, penalty: float, standardised: bool, events: float
) -> np.ndarray:
    if np.ndim(asked):
        if not (
            len(strengths := np.unique(np.asarray(asked, float))[::-1])
            and np.all((strengths > 0) & (strengths < np.inf))
        ):
            raise ValueError("strengths must be a count, or a list of positive numbers.")
        return strengths
    check_whole_number("strengths", asked, 2)  # type: ignore[arg-type]
    gradient, factors = problem.solved(_EMPTYING, penalty, standardised).gradient, problem.factors(standardised)
    if not (top := np.max(np.abs(gradient[factors > 0]) / factors[factors > 0], initial=0)) > 0:
        raise DataError("There is nothing for the lasso to choose: every term is exempt or constant.")
    return (1 + 1e-6) * top * np.geomspace(1, 1e-3 if events > 2 * len(factors) else 0.05, asked)  # type: ignore[arg-type]


def lasso_path(
    formula: str | Surv,
    data: Frame,
    family: FamilyLike = "cox",
    *,
    strengths: int | ArrayLike = 100,
    folds: int | LabelColumns | None = 10,
    seed: int = 0,
    standardise: bool = True,
    penalty: float = 0.0,
    lasso_exempt: str | Sequence[str] = (),
    **options: Untyped,
) -> LassoPath:
    """Fit a lasso at many strengths, and choose among them by cross-validation.

    Args:
        formula: A formula such as 'Surv(time, event) ~ .', or a `Surv` whose covariates are all of `data`.
        data: A pandas, polars or Arrow frame, a dictionary of columns, or a matrix. Columns may outnumber rows.
        family: 'cox', or any family that `js.fit` takes.
        strengths: The strengths, or how many to try. Those run from the least that keeps nothing down to a thousandth
            of it, or to a twentieth if there are fewer than two events for each column.
        folds: As for `js.cross_validate`, or None for no cross-validation.
        seed: The seed that deals the folds.
        standardise: Whether the penalties act on slopes per standard deviation, and not in their own units.
        penalty: A ridge penalty at every strength, which makes it the elastic net.
        lasso_exempt: Terms on which the lasso does not act.
        **options: Any other arguments of `js.cox` or `js.fit`, such as `weights`, `strata` or `cluster`.

    Returns:
        The path. Its `fit()` gives the model at the best strength.
    """
    if "lasso" in options:
        raise TypeError("A path takes strengths=, and not lasso=.")
    options |= {"lasso": _EMPTYING, "lasso_exempt": lasso_exempt, "penalty": (penalty := checked_penalty(penalty))}
    empty = (
        cox(formula, data, **options)
        if isinstance(family, str) and family.lower() == "cox"
        else fit(formula, data, family, **options)
    )
    model, held_out = model_of(empty), None
    problem, fold = problem_of(model), None if folds is None else folds_of(model.rows, folds, seed, model.rows.cluster)
    with double_precision():
        asked = _strengths(problem, strengths, penalty, standardise, model.statistics.n_events / problem.unit)
        solutions = _along(problem, asked, penalty, standardise, None)
        if not solutions:
            raise DataError(
                "The lasso did not settle at its greatest strength. Does the model converge without covariates?"
            )
        if len(solutions) < len(asked):
            warn(f"The path stops after {len(solutions)} strengths. {problem.advice}", ConvergenceWarning)
        if fold is not None:
            held_out = np.full((fold.max() + 1, len(solutions)), np.nan)
            for k, own in enumerate(held_out):
                found = _along(problem, asked[: len(own)], penalty, standardise, problem.weights * (fold != k))
                own[: len(found)] = _held_out(problem, found)
    return LassoPath(empty, asked[: len(solutions)], solutions, held_out, penalty, standardise)
