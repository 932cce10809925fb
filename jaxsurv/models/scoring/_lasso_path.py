"""`lasso_path`, and its public result."""

from collections.abc import Sequence, Sized
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from jaxsurv._errors import ConvergenceWarning, DataError, warn
from jaxsurv._limits import MOST_REPLICATES, MOST_STRENGTHS, require_at_most, require_memory
from jaxsurv._types import Untyped
from jaxsurv.frames._joint_sample import JointSample
from jaxsurv.frames._types import Frame, LabelColumns
from jaxsurv.likelihood._surv import Surv
from jaxsurv.models.cox._fitting import cox, is_cox_family
from jaxsurv.models.cox._result import CoxFit
from jaxsurv.models.lasso._problem import NEGLIGIBLE, TOLERANCE, LassoProblem, Penalties, problem_of
from jaxsurv.models.parametric._families import FamilyLike
from jaxsurv.models.parametric._fitting import fit
from jaxsurv.models.parametric._result import Fit
from jaxsurv.models.results._checks import checked_penalty
from jaxsurv.models.results._regression_fit import model_of
from jaxsurv.models.results._report import Printable, Report, count, number
from jaxsurv.numerics._settings import double_precision
from jaxsurv.solvers._lasso import LassoSolution

from ._folds import folds_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EMPTYING = 1e100  # a strength that keeps nothing
# Of the gain below which a step is the last. Wide paths get the most.
_LEAST_TOLERANCE = 1e-7
_MOST_TOLERANCE = 1e-3
_STRENGTHS_AT_ONCE = 128  # whose linear predictors are held in memory


def _along(
    problem: LassoProblem, strengths: np.ndarray, penalties: Penalties, weights: np.ndarray | None
) -> list[LassoSolution]:
    """The solutions at falling strengths, up to the first that does not settle."""
    share = problem.share_of(weights)
    solver = problem.solver(penalties.times(share), weights)
    usual_tolerance = min(_LEAST_TOLERANCE * len(problem.x) ** 1.5, _MOST_TOLERANCE) * problem.unit
    factors = problem.factors(penalties.standardised) / problem.spread  # on slopes per standard deviation
    least_factor = factors[factors > 0].min(initial=1.0)
    solutions = []
    for strength in share * strengths:
        # A slope that only the lasso keeps finite has about as much information as the lasso has strength.
        tolerance = np.clip(1e-3 * strength * least_factor, TOLERANCE * problem.unit, usual_tolerance)
        solution = solver.solve(strength, tolerance)
        if not solution.converged:
            break
        solutions.append(solution._replace(gradient=np.zeros(0)))
    return solutions


def _held_out(problem: LassoProblem, solutions: list[LassoSolution]) -> np.ndarray:
    """For each solution without a fold, ℓ(all rows) − ℓ(the rows fitted), after Verweij and van Houwelingen."""
    of_all_rows = problem.likelihood(None)
    values = []
    for first in range(0, len(solutions), _STRENGTHS_AT_ONCE):
        batch = solutions[first : first + _STRENGTHS_AT_ONCE]
        slopes = scipy.sparse.csr_array(np.array([solution.coef[problem.lead :] for solution in batch]))
        with np.errstate(all="ignore"):
            for solution, predictor in zip(batch, slopes @ problem.x, strict=True):
                values.append(of_all_rows(solution.coef[: problem.lead], predictor).value - solution.value)
    return np.array(values)


class _Validation(NamedTuple):
    held_out: np.ndarray  # log-likelihoods as (folds that are used, strengths), with NaN where there is none
    troubles: list[str]


def _validated(problem: LassoProblem, strengths: np.ndarray, penalties: Penalties, fold: np.ndarray) -> _Validation:
    """Follows the path without each fold. A fold that can judge no strength is left out of the choice."""
    folds = int(fold.max()) + 1
    # What has no estimate from all the rows has been reported, and is no reason to leave a fold out.
    shared_culprits = problem.culprits(penalties)
    excused = shared_culprits.positions if shared_culprits else np.arange(0)
    used = []
    reasons = []
    for number_left_out in range(folds):
        weights = problem.weights * (fold != number_left_out)
        if not weights[problem.failed].any():
            reasons.append("there are no events")
            continue
        culprits = problem.culprits(penalties, weights)
        if culprits and not np.isin(culprits.positions, excused).all():
            reasons.append(problem.describe(culprits))
            continue
        values = _held_out(problem, _along(problem, strengths, penalties, weights))
        if not len(values):
            reasons.append("the lasso does not settle at its greatest strength")
        elif not np.isfinite(values).any():
            reasons.append("the fit gives that fold no likelihood")
        else:
            values[~np.isfinite(values)] = np.nan
            used.append(np.pad(values, (0, len(strengths) - len(values)), constant_values=np.nan))

    troubles = []
    if reasons:
        cause = (
            f"Without such a fold, {'; or '.join(list(dict.fromkeys(reasons))[:3])}. "
            "Use other folds, merge a rare level, exempt fewer terms, or use penalty=."
        )
        if len(used) < 2:
            raise DataError(f"No strength can be chosen, as {len(reasons)} of {folds} folds cannot be used. {cause}")
        troubles.append(f"{len(reasons)} of {folds} folds are left out of the choice of strength. {cause}")

    held_out = np.array(used)
    is_judged = ~np.isnan(held_out).any(axis=0)
    if not is_judged.any():
        raise DataError(f"No strength can be chosen, as none has a result in every fold. {problem.advice}")
    if not is_judged.all():
        troubles.append(
            f"The choice is among only {is_judged.sum()} of {len(strengths)} strengths, down to "
            f"{strengths[is_judged].min():.4g}. At the others some fold's fit did not settle, or gave that fold no "
            f"likelihood, so a better one may have been missed. {problem.advice}"
        )
    return _Validation(held_out, troubles)


class LassoPath(Printable):
    """Lasso fits from strong to weak, from `js.lasso_path`.

    Attributes:
        table: A row for each `strength`, with the number of `slopes` that are not 0 and the `log_likelihood`. With
            folds it also has the out-of-fold `cv_log_likelihood`, and `cv_se`, the error of its gap to the best. Both
            are NaN at a strength for which some fold has no result.
        coef: The slopes of the formula's columns in their own units, with a row for each strength.
        best: The strength with the highest out-of-fold log-likelihood; None without folds.
        sparsest: The greatest strength that is within one standard error of the best; None without folds.
    """

    def __init__(
        self,
        empty: Fit | CoxFit,
        strengths: np.ndarray,
        solutions: list[LassoSolution],
        held_out: np.ndarray | None,
        penalties: Penalties,
        troubles: list[str],
    ) -> None:
        self._empty = empty
        self._problem = problem_of(model_of(empty))
        self._penalties = penalties
        self._troubles = troubles
        self._coef = np.array([solution.coef for solution in solutions])
        slopes = self._coef[:, self._problem.lead :]
        terms = pd.Index(self._problem.design.names, name="term")
        self.coef = pd.DataFrame(slopes, pd.Index(strengths, name="strength"), terms)
        self.table = pd.DataFrame(
            {
                "strength": strengths,
                "slopes": np.count_nonzero(slopes, axis=1),
                "log_likelihood": [solution.value for solution in solutions],
            }
        )
        self.best: float | None = None
        self.sparsest: float | None = None
        if held_out is not None:
            total = held_out.sum(axis=0)
            best = np.nanargmax(total)
            # The gap to the best is a sum over the K folds, so its error is √K times their standard deviation.
            with np.errstate(over="ignore"):
                se = np.sqrt(len(held_out)) * np.std(held_out - held_out[:, [best]], axis=0, ddof=1)
            self.table = self.table.assign(cv_log_likelihood=total, cv_se=se)
            self.best = float(strengths[best])
            self.sparsest = float(strengths[np.argmax(total + se >= total[best])])

    def fit(self, strength: float | None = None) -> Fit | CoxFit:
        """Give the lasso fit at one strength.

        Args:
            strength: Any positive strength, such as `sparsest`. By default it is `best`.

        Returns:
            The fit, which predicts and can be saved. Its `refit()` fits the chosen terms without a penalty.
        """
        strength = self.best if strength is None else checked_penalty(strength, "strength")
        if not strength:
            raise DataError("Give a positive strength. Only a path with folds can choose one.")
        nearest = np.argmin(np.abs(np.log(self.table["strength"]) - np.log(strength)))
        model = self._problem.model(self._penalties._replace(lasso=strength), start=self._coef[nearest])
        return type(self._empty)(model)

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
        table = self.table.set_index("strength")
        shown = {
            "strongest": table.index[0],
            "sparsest good": self.sparsest,
            "best": self.best,
            "weakest": table.index[-1],
        }
        grid = [["", "strength", "slopes", "log-likelihood", *["out of fold"] * (self.best is not None)]]
        for name, strength in shown.items():
            if strength is not None:
                slopes, *values = table.loc[strength].to_numpy()[:3]
                grid.append([name, number(strength), count(slopes), *(f"{value:.2f}" for value in values)])
        sizes = f"{count(len(table), 'strength')}, {count(self.coef.shape[1], 'column')}"
        if self._penalties.standardised:
            sizes += ", standardised"
        return Report(f"Lasso path: {model_of(self._empty).title()}", [sizes], [grid], self._troubles)


def _checked_strengths(asked: int | ArrayLike) -> int | np.ndarray:
    """A count, or distinct strengths from strong to weak."""
    too_many = "A path of {} strengths was asked for"
    if isinstance(asked, np.ndarray) and asked.ndim == 0:
        asked = asked.item()
    if isinstance(asked, Integral) and int(asked) >= 2:
        require_at_most(int(asked), MOST_STRENGTHS, too_many, "A hundred are usually enough.")
        return int(asked)
    refusal = DataError("strengths must be a whole number, at least 2, or a list of positive, finite numbers.")
    if not isinstance(asked, Sized) or isinstance(asked, str):
        raise refusal
    require_at_most(len(asked), MOST_STRENGTHS, too_many)
    try:
        strengths = np.asarray(asked, float)
    except (TypeError, ValueError):
        raise refusal from None
    require_at_most(strengths.size, MOST_STRENGTHS, too_many)
    if not strengths.size or not np.all((strengths > 0) & (strengths < np.inf)):
        raise refusal
    return np.unique(strengths)[::-1]


def _spaced_strengths(problem: LassoProblem, how_many: int, penalties: Penalties) -> np.ndarray:
    """Evenly spaced in logarithm, down from the least strength that keeps nothing."""
    gradient = problem.solved(penalties).gradient
    if not problem.greatest_pull(gradient, standardised=True) > NEGLIGIBLE * problem.unit:
        raise DataError(
            "There is nothing for the lasso to choose: every term is exempt, is constant, "
            "or adds nothing to the strata and the exempt terms."
        )
    top = problem.greatest_pull(gradient, penalties.standardised)
    events = problem.weights[problem.failed].sum() / problem.unit
    has_many_events = round(events) > 2 * len(gradient)
    return (1 + 1e-6) * top * np.geomspace(1, 1e-3 if has_many_events else 0.05, how_many)


def _troubles_of_path(problem: LassoProblem, strengths: np.ndarray, settled: int, penalties: Penalties) -> list[str]:
    """Those that the fit at the greatest strength does not show."""
    troubles = []
    if settled < len(strengths):
        troubles.append(f"The path stops after {settled} strengths, of {len(strengths)}. {problem.advice}")
    weakest = penalties._replace(lasso=strengths[settled - 1])
    if len(problem.unrestrained(weakest)) > len(problem.unrestrained(penalties)):
        culprits = problem.culprits(weakest)
        if culprits:
            troubles.append(f"The weakest strengths are too faint to be solved, as {problem.describe(culprits)}.")
    return troubles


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
            of it, or to a twentieth if there are fewer than two events for each column. The limit is 10,000.
        folds: As for `js.cross_validate`, or None for no cross-validation.
        seed: The seed that deals the folds.
        standardise: Whether the penalties act on slopes per standard deviation, and not in their own units.
            Episodes that only continue another row do not count towards that deviation.
        penalty: A ridge penalty at every strength, which makes it the elastic net.
        lasso_exempt: Terms on which the lasso does not act.
        **options: Any other arguments of `js.cox` or `js.fit`, such as `weights`, `strata` or `cluster`.

    Returns:
        The path. Its `fit()` gives the model at the best strength. If the path stops early, or a fold cannot judge
            every strength, there is a `ConvergenceWarning`, which the printed path repeats.

    Raises:
        DataError: If the data cannot be fitted, or fewer than two folds can be used.
    """
    if "lasso" in options:
        raise TypeError("A path takes strengths=, and not lasso=.")
    asked = _checked_strengths(strengths)
    emptying = Penalties(_EMPTYING, checked_penalty(penalty), bool(standardise))
    options |= {"lasso": emptying.lasso, "lasso_exempt": lasso_exempt, "penalty": emptying.ridge}
    is_cox = is_cox_family(family)
    empty = cox(formula, data, **options) if is_cox else fit(formula, data, family, **options)
    model = model_of(empty)
    problem = problem_of(model)

    how_many = asked if isinstance(asked, int) else len(asked)
    require_memory(4 * how_many * len(problem.start), f"A path of {how_many:,} strengths", "Ask for fewer.")
    fold = None
    if folds is not None:
        fold = folds_of(JointSample.of_one(model.sample, None), folds, seed)
        fits = how_many * (int(fold.max()) + 1)
        require_at_most(fits, MOST_REPLICATES, "These folds and strengths need {} fits", "Ask for fewer of either.")

    with double_precision():
        tried = _spaced_strengths(problem, asked, emptying) if isinstance(asked, int) else asked
        solutions = _along(problem, tried, emptying, None)
        if not solutions:
            cause = model.statistics.trouble or problem.advice
            raise DataError(f"The lasso did not settle at its greatest strength, {tried[0]:.4g}. {cause}")
        troubles = _troubles_of_path(problem, tried, len(solutions), emptying)
        settled = tried[: len(solutions)]
        held_out = None
        if fold is not None:
            validation = _validated(problem, settled, emptying, fold)
            held_out = validation.held_out
            troubles += validation.troubles
    for trouble in troubles:
        warn(trouble, ConvergenceWarning)
    if model.statistics.trouble:  # of which that fit has warned
        troubles.insert(0, model.statistics.trouble)
    return LassoPath(empty, settled, solutions, held_out, emptying, troubles)
