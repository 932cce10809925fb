"""The functions that a formula may call. Those that R has take R's arguments, and mean what they do there."""

from collections.abc import Callable, Hashable
from functools import cache, reduce

import numpy as np
import pandas as pd

from jaxsurv._types import Untyped

from ._categories import Categories, values_of
from ._natural_spline import natural_spline
from ._operators import comparable, is_text

CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "Inf": np.inf, "NA": np.nan, "pi": np.pi, "np": np}
FORMULAIC_CONSTANTS = ("contr", "Sum", "Poly", "Helmert", "Diff", "Treatment")
# They learn from the data, and keep what they learn in their argument `_state`.
LEARNERS = ("bs", "cc", "cr", "cs", "ns", "center", "poly", "scale", "standardize")
MAY_LEARN = ("factor", "cut")


def _combine(*items: Untyped) -> list[Untyped]:
    return [
        value for item in items for value in (item if isinstance(item, list | tuple | range | np.ndarray) else [item])
    ]


def _labelled(codes: np.ndarray, labels: list[Hashable], ordered: bool) -> pd.Series:
    """Levels with the same label are merged. A code of −1 is missing."""
    merged, distinct = pd.factorize(pd.Series(labels))
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered))


def _factor(
    x: Untyped,
    levels: Untyped = None,
    labels: Untyped = None,
    *,
    ordered: bool = False,
    contrasts: Untyped = None,
    _state: dict[str, Untyped],
) -> Categories | pd.Series:
    if levels is not None and np.ndim(levels) != 1:  # the arguments of C(), which `factor` takes too
        return Categories(x, levels, labels)
    if labels is None and (levels is None or contrasts is not None):
        return Categories(x, contrasts, levels)
    values = values_of(x)
    if levels is None:
        if "levels" not in _state:
            _state["levels"] = pd.factorize(values, sort=True)[1].tolist()
        levels = _state["levels"]
    labels = levels if labels is None else _combine(labels)
    if len(labels) != len(levels):
        raise ValueError(f"there are {len(labels)} labels for {len(levels)} levels")
    values, known = comparable(values, list(levels))
    if (unknown := ~values.isin(known) & values.notna()).any():
        raise ValueError(f"it has the level {values[unknown].tolist()[0]!r}, but its levels are {list(levels)}")
    return _labelled(pd.Index(known).get_indexer(pd.Index(values)), list(labels), ordered)


def _relevel(x: Untyped, ref: Hashable) -> Categories:
    return (x if isinstance(x, Categories) else Categories(x))._replace(reference=ref)


def _interval_names(breaks: np.ndarray, right: bool, include_lowest: bool, digits: int) -> list[Hashable]:
    shown = next(
        (texts for n in range(digits, 18) if len(set(texts := [f"{b:.{n}g}" for b in breaks])) == len(breaks)), []
    )
    shown, last = [text.replace("inf", "Inf") for text in shown], len(breaks) - 2
    opens = lambda k: "[" if not right or (include_lowest and k == 0) else "("
    closes = lambda k: "]" if right or (include_lowest and k == last) else ")"
    return [f"{opens(k)}{shown[k]},{shown[k + 1]}{closes(k)}" for k in range(last + 1)]


def _cut(
    x: Untyped,
    breaks: Untyped,
    labels: Untyped = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
    *,
    _state: dict[str, Untyped],
) -> pd.Series:
    values = np.asarray(x, float)
    if np.ndim(breaks) == 0:
        if "breaks" not in _state:
            low, high = values.min(), values.max()
            _state["breaks"] = np.linspace(low, high, int(breaks) + 1)
            _state["breaks"][[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
        breaks = _state["breaks"]
    breaks = np.sort(np.asarray(breaks, float))
    if len(breaks) < 2 or not np.all(breaks[1:] > breaks[:-1]):
        raise ValueError("cut needs two or more distinct breaks")
    codes = np.searchsorted(breaks, values, "left" if right else "right") - 1
    if include_lowest:
        codes = np.where(values == breaks[0 if right else -1], 0 if right else len(breaks) - 2, codes)
    if (outside := (codes < 0) | (codes > len(breaks) - 2)).any():
        raise ValueError(f"{values[outside][0]:g} lies outside the breaks. Widen them, or use include.lowest=TRUE")
    if labels is False:
        return pd.Series(codes + 1)
    names = _interval_names(breaks, right, include_lowest, dig_lab) if labels is None else _combine(labels)
    if len(names) != len(breaks) - 1:
        raise ValueError(f"there are {len(names)} labels for {len(breaks) - 1} intervals")
    return _labelled(codes, names, ordered_result)


def _ifelse(test: Untyped, yes: Untyped, no: Untyped) -> pd.Series:
    known = pd.Series(test).astype("Float64").to_numpy(float, na_value=np.nan)
    if is_text(yes) or is_text(no):
        yes, no = (np.asarray(pd.Series(np.atleast_1d(side)).astype(str), object) for side in (yes, no))
    chosen = pd.Series(np.where(known != 0, yes, no))
    return chosen.mask(np.isnan(known)) if np.isnan(known).any() else chosen


def _is_element(x: Untyped, values: Untyped) -> pd.Series:
    column, known = comparable(values_of(x), _combine(values))
    if column.dtype.kind == "M" and is_text(known):  # pandas would find no date among texts
        return reduce(np.logical_or, (column == date for date in known))
    return column.isin(known)


def _as_numeric(x: Untyped) -> pd.Series:
    if isinstance(x, Categories) or isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError("in R that gives a factor's codes, not its values. Make the numbers a column first")
    return pd.Series(x).astype(float)


def _log(x: Untyped, base: Untyped = None) -> Untyped:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_OWN: dict[str, Callable[..., Untyped]] = {
    **{name: getattr(np, name) for name in "sqrt abs exp exp2 expm1 log2 log10 log1p floor sign sin cos".split()},  # noqa: SIM905
    "ceiling": np.ceil,
    "log": _log,
    "exp10": lambda x: 10.0**x,
    "I": lambda x: x,
    "C": Categories,
    "strata": lambda x: Categories(x),
    "as_factor": lambda x: Categories(x),
    "factor": _factor,
    "relevel": _relevel,
    "cut": _cut,
    "ns": natural_spline,
    "c": _combine,
    "ifelse": _ifelse,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "is_na": pd.isna,
    "is_element": _is_element,
    "as_numeric": _as_numeric,
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
}
FUNCTION_NAMES = frozenset({*_OWN, *LEARNERS, *FORMULAIC_CONSTANTS})


@cache
def named(name: str) -> Untyped:
    """A function or a constant. formulaic is slow to import, so it is asked only for its own."""
    if name in _OWN or name in CONSTANTS:
        return _OWN.get(name) or CONSTANTS[name]
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[name]
