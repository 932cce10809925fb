"""Design columns as products of factors. Formulaic chooses the contrasts; plain columns are never copied."""

import itertools
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import pandas as pd

from jaxsurv._errors import DataError

from ._factors import Coding, Encoded, Factor
from ._formula import Terms

# A factor's name, with the position of one of its numeric columns or with a value for each of its levels.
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
            return encoded[name][choice] if isinstance(choice, int) else np.asarray(choice)[encoded[name]]

        return [reduce(lambda a, b: np.multiply(a, b, dtype=float), map(value, parts)) for parts in self.products]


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


def lay_out(terms: Terms, factors: dict[str, Factor], codings: dict[str, Coding]) -> Design:
    names = [factor.name for factor in terms.factors]
    products = tuple(tuple(names.index(factor.name) for factor in product) for product in terms.products)
    spanning = frozenset(k for k, name in enumerate(names) if codings[name].spans_intercept)
    design = Design(terms.intercept, [], [], [])
    for product, expansion in zip(products, _full_rank_terms(terms.intercept, products, spanning), strict=True):
        for scoped in expansion:
            choices = [_choices(factors[names[k]], codings[names[k]], reduced) for k, reduced in scoped]
            # As in formulaic and R, the first factor varies fastest.
            for picked in itertools.product(*reversed(choices)):
                design.names.append(":".join(label for label, _ in reversed(picked)))
                design.products.append([part for _, part in reversed(picked)])
                design.terms.append(":".join(names[k] for k in product))
    if "Intercept" in design.names:
        raise DataError("A column cannot be called 'Intercept'. An intercept is added without one.")
    return design
