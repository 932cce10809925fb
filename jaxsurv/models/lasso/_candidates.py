"""The columns that a lasso chooses from, which are set aside while an offset stands for them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsurv._errors import DataError, listed
from jaxsurv._limits import require_memory
from jaxsurv.engine._rows import Rows
from jaxsurv.frames._encoder import Encoder
from jaxsurv.frames._request import Request
from jaxsurv.frames._sample import Reading
from jaxsurv.frames._spells import Spells, shared_by_episodes
from jaxsurv.frames.formula._formula import sides_of


class Candidates(NamedTuple):
    """The formula's own columns, which the lasso chooses from."""

    encoder: Encoder
    columns: list[np.ndarray]
    spells: Spells


def learn_encoder(reading: Reading, for_lasso: bool) -> tuple[Encoder, Rows, Candidates | None]:
    """For a lasso, the formula's columns are set aside, and an offset stands for them."""
    encoder, rows = reading.encoded(for_lasso)
    if not for_lasso:
        return encoder, rows, None
    if not any(rows.designs):
        raise ValueError("lasso= needs covariates to choose from.")
    require_memory(2 * rows.size * len(rows.designs[0]), f"A lasso over {len(rows.designs[0]):,} columns")
    offset = np.zeros(rows.size) if rows.offset is None else rows.offset
    bare = rows._replace(designs=[[], *rows.designs[1:]], offset=offset)
    candidates = Candidates(encoder, rows.designs[0], Spells.of(rows.y, shared_by_episodes(reading.complete, rows)))
    return encoder.folding(np.arange(0), np.zeros(0)), bare, candidates


def centre_in_place(x: np.ndarray, counts: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Takes the means from `x`, which is (columns, rows), and returns them with the standard deviations.

    As in glmnet, the variance is Σ cᵢ·(xᵢ − x̄)² / Σ cᵢ, for the counts c. A constant column is given a spread of 1.
    """
    share = counts / counts.sum()
    mean = x @ share
    x -= mean[:, None]
    spread = np.sqrt(np.einsum("jr,jr,r->j", x, x, share))
    is_constant = spread <= 1e-13 * np.abs(mean)
    has_underflowed = (spread == 0) & (np.abs(mean) < 1e-140)
    has_underflowed[has_underflowed] = x[has_underflowed].any(axis=1)
    out_of_range = np.flatnonzero(has_underflowed | ~np.isfinite(spread))
    if len(out_of_range):
        culprits = listed(names[column] for column in out_of_range)
        raise DataError(f"The values of {culprits} are too large or too small to be squared. Change their unit.")
    x[is_constant] = 0
    return mean, np.where(is_constant, 1, spread)


def with_terms(request: Request, terms: set[str]) -> Request:
    """The same request, with only these of the formula's terms."""
    design = request.designs[0]
    name_of = lambda product: ":".join(factor.name for factor in product)
    kept = tuple(
        product for product in design.products if name_of(product) in terms or design.absorbed.issuperset(product)
    )
    shown = [] if design.intercept else ["0"]
    shown += [name_of(product) for product in kept if name_of(product) in terms]
    shown += [f"{role}({expression.name})" for role, expression in design.specials]
    text = f"{sides_of(request.text)[0]}~ {' + '.join(shown) or '1'}"
    return replace(request, text=text, designs=[design._replace(products=kept), *request.designs[1:]])
