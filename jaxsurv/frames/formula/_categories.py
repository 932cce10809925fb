"""A column that a formula has marked as categories, before its levels are learned."""

from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from jaxsurv._types import Untyped


class Categories(NamedTuple):
    """What `C(...)` and `factor(...)` evaluate to."""

    values: Untyped
    contrasts: Untyped = None
    levels: Untyped = None
    reference: Hashable = None  # as `relevel` gives it: a level, or its position from 1


def values_of(x: Untyped) -> pd.Series:
    return values_of(x.values) if isinstance(x, Categories) else pd.Series(x)
