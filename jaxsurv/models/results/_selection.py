"""What every kind of model shares under a lasso.

The chosen slopes are folded into an offset. The fit is then an ordinary model with no covariates but that offset, which
predicts, and is saved, at the cost of the chosen columns alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import ConvergenceWarning, listed, warn
from jaxsurv._limits import MOST_COLUMNS, MOST_LASSO_COLUMNS, require_memory
from jaxsurv.estimation._basis import stacked
from jaxsurv.estimation._lasso import Lasso, RowLikelihood, Solution
from jaxsurv.estimation._rows import Rows
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._formula import sides_of
from jaxsurv.frames._request import Complete, Request
from jaxsurv.numerics._settings import double_precision

from ._checks import checked_penalty
from ._coefficients import INTERCEPT, Coefficients
from ._fitted_model import FittedModel

TOLERANCE = 1e-13


class Candidates(NamedTuple):
    """The formula's own columns, which the lasso chooses from."""

    encoder: Encoder
    columns: list[np.ndarray]


def checked_lasso(lasso: float, exempt: str | Sequence[str], **refused: object) -> float:
    """`refused` are the options that cannot go with it."""
    if not (lasso := checked_penalty(lasso, "lasso")) and len(exempt):
        raise ValueError("lasso_exempt= needs lasso=.")
    for name, given in refused.items() if lasso else ():
        if given:
            raise ValueError(f"lasso= cannot go with {name}.")
    return lasso


def learn_encoder(request: Request, complete: Complete, for_lasso: bool) -> tuple[Encoder, Rows, Candidates | None]:
    """For a lasso, the formula's columns are set aside, and an offset stands for them."""
    encoder, rows = Encoder.learn(request, complete, MOST_LASSO_COLUMNS if for_lasso else MOST_COLUMNS)
    if not for_lasso:
        return encoder, rows, None
    if not any(rows.designs):
        raise ValueError("lasso= needs covariates to choose from.")
    require_memory(2 * rows.size * len(rows.designs[0]), f"A lasso over {len(rows.designs[0]):,} columns")
    bare = rows._replace(
        designs=[[], *rows.designs[1:]], offset=np.zeros(rows.size) if rows.offset is None else rows.offset
    )
    return encoder.folding(np.arange(0), np.zeros(0)), bare, Candidates(encoder, rows.designs[0])


def with_terms(request: Request, terms: set[str]) -> Request:
    own = request.designs[0]
    name = lambda product: ":".join(factor.name for factor in product)
    kept = tuple(product for product in own.products if name(product) in terms or own.absorbed.issuperset(product))
    shown = [
        *(name(product) for product in kept if name(product) in terms),
        *(f"{role}({e.name})" for role, e in own.specials),
    ]
    text = f"{sides_of(request.text)[0]}~ {' + '.join(['0'] * (not own.intercept) + shown) or '1'}"
    return replace(request, text=text, designs=[own._replace(products=kept), *request.designs[1:]])


class LassoProblem(ABC):
    """Vectors of coefficients hold the model's own leading ones, and then a slope for each candidate."""

    advice = "Try a stronger one."

    def __init__(
        self,
        candidates: Candidates,
        exempt: str | Sequence[str],
        order: np.ndarray,
        weights: np.ndarray,
        is_centred: bool,
        lead: np.ndarray,
        lead_terms: list[str | None],
        lead_spread: np.ndarray,
    ) -> None:
        """The likelihood has its rows in this `order`. A leading coefficient is penalised if it has a term."""
        self.encoder, self.design, self.weights = candidates.encoder, candidates.encoder.designs[0], weights
        self.x, share = stacked(candidates.columns, len(order)).take(order, axis=1), weights[order] / weights.sum()
        mean = self.x @ share
        self.x -= mean[:, None]
        spread = np.sqrt(np.einsum("jr,jr,r->j", self.x, self.x, share))
        is_constant = spread <= 1e-13 * np.abs(mean)
        self.x[is_constant], self.centre = 0, mean * is_centred
        self.x += 0 if is_centred else mean[:, None]
        self.start, self.spread = np.r_[lead, 0 * mean], np.r_[lead_spread, np.where(is_constant, 1, spread)]
        names, terms = [*lead_terms, *self.design.names], [*lead_terms, *self.design.terms]
        spared: set[str | None] = {exempt} if isinstance(exempt, str) else set(exempt)
        if unknown := spared - {*names, *terms}:
            known = listed(dict.fromkeys(filter(None, terms)), 12)
            raise ValueError(f"There is no term {unknown.pop()!r} to exempt from the lasso. The terms are {known}.")
        self._is_slope = np.array([term is not None for term in terms], np.bool_)
        self._is_exempt = np.array([not spared.isdisjoint(pair) for pair in zip(names, terms, strict=True)], np.bool_)
        self.lead, self.unit = len(lead), weights.mean()

    @abstractmethod
    def likelihood(self, weights: np.ndarray | None) -> RowLikelihood:
        """`weights` are in the order of the input."""

    @abstractmethod
    def with_offset(
        self, encoder: Encoder, lead: np.ndarray, predictor: np.ndarray, centre: float, is_final: bool
    ) -> FittedModel:
        """The model whose offset has `predictor + centre` added to it. Unless `is_final`, `lead` must stay."""

    @abstractmethod
    def plain_fit(self, terms: set[str]) -> FittedModel: ...

    def factors(self, standardised: bool) -> np.ndarray:
        return (self.spread if standardised else 1.0) * (self._is_slope & ~self._is_exempt)

    def solver(
        self, penalty: float, standardised: bool, weights: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> Lasso:
        ridge = penalty * self._is_slope * (self.spread**2 if standardised else 1.0)
        return Lasso(
            self.likelihood(weights), self.x, self.start if start is None else start, self.factors(standardised), ridge
        )

    def solved(
        self,
        strength: float,
        penalty: float,
        standardised: bool,
        weights: np.ndarray | None = None,
        start: np.ndarray | None = None,
    ) -> Solution:
        solver, factors = self.solver(penalty, standardised, weights, start), self.factors(standardised)
        # From far away, it is quicker and safer to come by steps.
        top = np.max(np.abs(solver.last.gradient[factors > 0]) / factors[factors > 0], initial=0)
        for step in (
            np.geomspace(top, strength, min(int(2 * np.log(top / strength)), 20) + 2)[1:-1]
            if strength < top < np.inf
            else ()
        ):
            solver.solve(step, 1e-2 * self.unit)
        return solver.solve(strength, TOLERANCE * self.unit)

    def model(
        self,
        strength: float,
        penalty: float,
        standardised: bool,
        weights: np.ndarray | None = None,
        start: np.ndarray | None = None,
    ) -> FittedModel:
        with double_precision():
            found = self.solved(strength, penalty, standardised, weights, start)
            lead, slopes = np.split(found.coef, [self.lead])
            kept = np.flatnonzero(slopes)
            encoder = self.encoder.folding(kept, slopes[kept])
            model = self.with_offset(
                encoder, lead, slopes[kept] @ self.x[kept], float(slopes @ self.centre), weights is None
            )
        model.coefficients = _with_slopes(model, self.design.names, slopes)
        trouble = model.statistics.trouble or (None if found.converged else f"The lasso did not settle. {self.advice}")
        if trouble and not model.statistics.trouble:
            warn(trouble, ConvergenceWarning)
        df = np.count_nonzero((found.coef != 0) | ~self._is_slope)
        model.statistics = replace(
            model.statistics, df=float(df), lasso=strength, penalty=penalty, standardised=standardised, trouble=trouble
        )
        model.selection = _Choice(self, found.coef, strength, penalty, standardised)
        return model


def _with_slopes(model: FittedModel, names: list[str], slopes: np.ndarray) -> Coefficients:
    own, main = model.coefficients, model.main_parameter
    at = own.labels.index((main, INTERCEPT)) + 1 if (main, INTERCEPT) in own.labels else len(own.labels)
    link = "log" if model.ratio_name(main) else "identity"
    labels, links = list(own.labels), list(own.links)
    labels[at:at], links[at:at] = [(main, name) for name in names], [link] * len(names)
    return Coefficients.without_errors(labels, np.insert(own.values, at, slopes), links)


@dataclass
class _Choice:
    problem: LassoProblem
    coef: np.ndarray
    strength: float
    penalty: float
    standardised: bool

    def under(self, weights: np.ndarray) -> FittedModel:
        share = weights.sum() / self.problem.weights.sum()
        return self.problem.model(share * self.strength, share * self.penalty, self.standardised, weights, self.coef)

    def refitted(self) -> FittedModel:
        slopes = self.coef[self.problem.lead :]
        with double_precision():
            model = self.problem.plain_fit({self.problem.design.terms[k] for k in np.flatnonzero(slopes)})
        model.encoder.width = len(self.problem.encoder.columns)
        return model


def problem_of(model: FittedModel) -> LassoProblem:
    assert isinstance(model.selection, _Choice)
    return model.selection.problem
