"""Design columns as products of factors. Formulaic chooses the contrasts; plain columns are never copied."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv._limits import require_at_most, require_memory
from jaxsurv.frames.formula._terms import Terms

from ._factors import Coding, Encoded, Factor

# A factor's name, with the position of one of its numeric columns or with a value for each of its levels.
# The position −1 stands for the opposite of a condition.
Part = tuple[str, int | list[float]]
# For each factor of a product, its position and whether one of its columns is left out.
_Product = list[tuple[int, bool]]


@dataclass
class Design:
    intercept: bool
    names: list[str]
    products: list[list[Part]]
    terms: list[str]  # the term of the formula that each column belongs to

    def columns(self, encoded: dict[str, Encoded]) -> list[np.ndarray]:
        def value(part: Part) -> np.ndarray:
            name, choice = part
            if choice == -1:
                return 1.0 - encoded[name][0]
            if not isinstance(choice, int):
                return np.asarray(choice)[encoded[name]]
            if choice >= len(encoded[name]):
                raise DataError(f"{name!r} gives fewer columns than the model has coefficients for.")
            return encoded[name][choice]

        return [reduce(lambda a, b: np.multiply(a, b, dtype=float), map(value, parts)) for parts in self.products]

    def only(self, kept: Sequence[int] | np.ndarray) -> "Design":
        return Design(self.intercept, *([own[k] for k in kept] for own in (self.names, self.products, self.terms)))  # type: ignore[arg-type]


@lru_cache(maxsize=256)
def _full_rank_terms(
    intercept: bool, products: tuple[tuple[int, ...], ...], spanning: frozenset[int]
) -> list[list[_Product]]:
    """For each term, the products that it expands to."""
    if not spanning:
        return [[[(k, False) for k in product]] for product in products]
    from formulaic import Formula

    factors = {k for product in products for k in product}
    stand_in = pd.DataFrame({f"f{k}": pd.Categorical(["a", "b"]) if k in spanning else [0.0, 1.0] for k in factors})
    text = " + ".join(["1" if intercept else "0", *(":".join(f"f{k}" for k in product) for product in products)])
    structure = Formula(text, _ordering="none").get_model_matrix(stand_in).model_spec.structure
    expanded = [
        [[(int(f.factor.expr[1:]), f.reduced) for f in s.factors] for s in term.scoped_terms] for term in structure
    ]
    return expanded[1:] if intercept else expanded


def _choices(factor: Factor, coding: Coding, reduced: bool) -> list[tuple[str, Part]]:
    name = factor.expression.name
    if coding.is_logical and not reduced and coding.spans_intercept:
        return [(f"{name}[False]", (name, -1)), (f"{name}[True]", (name, 0))]
    if factor.levels is None:
        if not coding.fields[reduced:]:
            return [(name, (name, 0))]
        return [(f"{name}[{field}]", (name, k)) for k, field in enumerate(coding.fields) if k >= reduced]
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

    if reduced and len(factor.levels) < 2:
        raise DataError(f"{name!r} is constant: its only level is {factor.levels[0]!r}. Remove it.")
    contrasts = TreatmentContrasts if coding.contrasts is None else coding.contrasts
    contrasts = contrasts() if isinstance(contrasts, type) else contrasts
    contrasts = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
    try:
        matrix = contrasts.get_coding_matrix(factor.levels, reduced_rank=reduced)
    except ValueError as error:
        raise DataError(f"Cannot code {name!r}, whose levels are {factor.levels}: {error}") from None
    pattern = contrasts.get_factor_format(factor.levels, reduced_rank=reduced)
    values = matrix.to_numpy(float).T.tolist()
    return [
        (pattern.format(name=name, field=field), (name, column))
        for field, column in zip(matrix.columns, values, strict=True)
    ]


def _check_size(widths: dict[str, int], made: int, rows: int, most: int) -> None:
    """`widths` are the terms' counts of columns, of which `made` are not just columns of the data."""
    widest = max(widths, key=widths.__getitem__, default="")
    advice = f"The widest term is {widest!r}, with {widths.get(widest, 0):,}. For many groups, use strata= or frailty=."
    require_at_most(sum(widths.values()), most, "The formula gives {} columns", advice)
    require_memory(2 * rows * made, f"A design of {rows:,} rows and {made:,} columns", advice)


def lay_out(terms: Terms, factors: dict[str, Factor], codings: dict[str, Coding], rows: int, most: int) -> Design:
    """For this many rows at a time, with at `most` so many columns."""
    names = [factor.name for factor in terms.factors]
    position = {name: k for k, name in enumerate(names)}
    products = tuple(tuple(position[factor.name] for factor in product) for product in terms.products)
    # A condition is a factor of two levels, as in R. That matters only in interactions, or with no intercept.
    involved = {k for product in products for k in product if len(product) > 1 or not terms.intercept}
    codings = codings | {
        names[k]: own._replace(spans_intercept=True) for k in involved if (own := codings[names[k]]).is_logical
    }
    spanning = frozenset(k for k, name in enumerate(names) if codings[name].spans_intercept)
    full = [len(factors[name].levels or codings[name].fields) or 1 + (k in spanning) for k, name in enumerate(names)]
    width = lambda scoped: math.prod(full[k] - reduced for k, reduced in scoped)
    kept = [
        (":".join(names[k] for k in product), expansion)
        for own, product, expansion in zip(
            terms.products, products, _full_rank_terms(terms.intercept, products, spanning), strict=True
        )
        if not terms.absorbed.issuperset(own)
    ]
    widths = {term: sum(map(width, expansion)) for term, expansion in kept}
    _check_size(widths, sum(count for term, count in widths.items() if count > 1 or term not in position), rows, most)

    design = Design(terms.intercept, [], [], [])
    for term, expansion in kept:
        for scoped in expansion:
            choices = [_choices(factors[names[k]], codings[names[k]], reduced) for k, reduced in scoped]
            # As in formulaic and R, the first factor varies fastest.
            for picked in itertools.product(*reversed(choices)):
                design.names.append(":".join(label for label, _ in reversed(picked)))
                design.products.append([part for _, part in reversed(picked)])
                design.terms.append(term)
    if "Intercept" in design.names:
        raise DataError("A column cannot be called 'Intercept'. An intercept is added without one.")
    return design
