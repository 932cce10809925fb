"""A parametric model for each of many groups. Its knots and its start come from all their rows."""

from collections.abc import Iterator

import numpy as np

from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._starts import Links
from jaxsurv.engine._chunks import pack
from jaxsurv.engine._groups import SolvedGroups, solve_groups
from jaxsurv.engine._objective import ParametricObjective
from jaxsurv.engine._packed_rows import PackedRows
from jaxsurv.engine._rows import Rows, Source
from jaxsurv.engine.maximum._solving import solve
from jaxsurv.frames._sample import Reading
from jaxsurv.models.results._estimates import Naming
from jaxsurv.solvers._objective import Objective

from ._families import Family
from ._problem import Choices, source_of
from ._specification import specify


class _Settled(Family):
    """A family that has already met the data, so that it takes no knots or pieces from the rows of one group."""

    def __init__(self, family: Family, source: Source) -> None:
        self._family = family
        self._member = family.instance(source)
        self.continuous = family.continuous
        self.lifetimes = family.lifetimes

    @property
    def name(self) -> str:
        return self._family.name

    def instance(self, source: Source) -> Distribution:
        return self._member

    def start(self, member: Distribution) -> Links:
        return self._family.start(member)


def for_any_group(reading: Reading, choices: Choices, rows: Rows) -> Choices:
    return choices._replace(family=_Settled(choices.family, source_of(reading, rows, choices.weight_type)))


def solve_parametric_groups(
    reading: Reading, choices: Choices, codes: np.ndarray, with_scores: bool
) -> tuple[Objective, Naming, Iterator[SolvedGroups]]:
    encoder, rows = reading.encoded()
    source = source_of(reading, rows, choices.weight_type)
    family, effect, ancillary, fixed, penalty, *_ = choices
    asked, naming, _, start = specify(family, source, encoder, effect, ancillary, fixed, penalty, choices.placement)
    few = source.sample
    chunks = pack(few, asked.packing, choices.placement)
    packed = PackedRows(asked.parametrisation, asked.packing, few.weights.mean(), chunks, choices.placement)
    objective, pooled, _ = solve(asked, packed, few, few.size, choices.mixed, start)
    assert isinstance(objective, ParametricObjective)
    return objective, naming, solve_groups(objective, rows, codes, pooled.x, with_scores, choices.placement)
