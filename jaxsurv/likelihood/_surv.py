"""One representation for every kind of censoring and truncation."""

import datetime
from collections.abc import Iterable, Sequence
from types import EllipsisType
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt

from jaxsurv._errors import DataError, listed, rows_text
from jaxsurv._types import EitherArray
from jaxsurv._units import in_days
from jaxsurv.distributions._pytree import Numbers

from ._labels import require_one_order, row_labels

# A list may hold None for a missing value.
Column: TypeAlias = Numbers | Sequence[float | None]
_Index: TypeAlias = Numbers | slice | EllipsisType | None

FOR_CAUSES = "For several causes, use js.aalen_johansen or js.competing_risks."
_FIELDS = ("time", "event", "upper", "entry", "right_truncation")


def _is_traced(*values: object) -> bool:
    return any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves([v for v in values if not hasattr(v, "iloc")])
    )


def _numbers(values: Column | None, name: str) -> EitherArray:
    """As floats, on the host unless traced. Durations become days, and missing values NaN."""
    if values is None:
        return None
    if _is_traced(values):
        traced = jnp.asarray(values)
        return traced if jnp.issubdtype(traced.dtype, jnp.floating) else traced.astype(float)
    array = in_days(np.ma.getdata(values) if np.ma.isMaskedArray(values) else values)  # type: ignore[arg-type]
    if np.ma.isMaskedArray(values):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    if array.dtype.kind == "O" and any(isinstance(item, datetime.date) for item in array.flat):
        array = np.zeros(0, "M8[D]")
    if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
        missing = [item is None or type(item).__name__ == "NAType" for item in array.flat]
        array = np.where(np.reshape(missing, array.shape), np.nan, array).astype(float)
    if array.dtype.kind not in "fiub":
        kind = "dates; subtract the start date to get a duration" if array.dtype.kind == "M" else "text, not numbers"
        raise DataError(f"{name} holds {kind}")
    return array if array.dtype.kind == "f" else array.astype(float)


def refuse(bad: npt.ArrayLike, problem: str, positions: np.ndarray | None = None) -> None:
    """Raise DataError if any row is bad. `problem` has a {rows} field; `positions` maps to the caller's rows."""
    if np.any(bad):
        rows = np.flatnonzero(bad)
        raise DataError(problem.replace("{rows}", rows_text(rows if positions is None else positions[rows])))


def check_event_codes(event: np.ndarray, name: str, positions: np.ndarray | None = None) -> None:
    bad = (event != 0) & (event != 1) & ~np.isnan(event)
    if np.any(bad):
        codes = np.unique(event[~np.isnan(event)])
        example = f"`{name} == {codes[-1]:g}`" + (" if 2 means the event" if set(codes) <= {1, 2} else "")
        found = listed([int(code) if code.is_integer() else code for code in codes.tolist()])
        problem = (
            f"{name!r} must be 0/1 or boolean, but holds {found} ({{rows}}). Say which is the event, as in {example}. "
            + FOR_CAUSES
        )
        refuse(bad, problem, positions)


@jax.tree_util.register_pytree_with_keys_class
class Surv:
    """Outcomes: a row is at risk on (entry, time], and fails at `time` if `event` is true.

    A row with `right_truncation` could be observed only because it failed by then. Durations are read as days.
    NaN marks a missing value. Bad values raise DataError, except under `jit`, where nothing is checked.

    Args:
        time: The time of each row's event or censoring.
        event: Whether each row failed, as booleans or as 0 and 1. By default all did.
        entry: The time at which each row came under observation, if entry was delayed.
        right_truncation: The time by which each row had to fail in order to be observed.

    Attributes:
        time: The event time, or the last time known to precede the event (−inf if left-censored).
        event: Whether the event happened exactly at `time`.
        upper: The time by which an interval-censored row had failed, and inf for other rows; None if there are none.
        entry: The entry times, or None.
        right_truncation: The truncation times, or None.
    """

    time: EitherArray
    event: EitherArray
    upper: EitherArray
    entry: EitherArray
    right_truncation: EitherArray

    def __init__(
        self, time: Column, event: Column = True, entry: Column | None = None, right_truncation: Column | None = None
    ) -> None:
        self._keep_labels(time=time, event=event, entry=entry, right_truncation=right_truncation)
        times = _numbers(time, "time")
        events: EitherArray = event
        if getattr(event, "dtype", None) != np.bool_ or np.ma.isMaskedArray(event):
            codes = _numbers(event, "event")
            if not _is_traced(codes):
                check_event_codes(codes, "event")
            xp = jnp if _is_traced(times, codes) else np
            if np.shape(codes) == np.shape(times):
                times = xp.where(xp.isnan(codes), np.nan, times)
            events = codes == 1
        self._assign(times, events if _is_traced(events) else np.asarray(events), None, entry, right_truncation)

    @classmethod
    def interval(
        cls, lower: Column, upper: Column, entry: Column | None = None, right_truncation: Column | None = None
    ) -> Self:
        """Events known to lie in (lower, upper].

        Equal limits are an exact time. An upper limit that is missing or inf is right censoring. A lower limit
        that is missing is left censoring, as 0 is for a lifetime.

        Args:
            lower: The last time at which each row was known not to have failed.
            upper: The first time at which each row was known to have failed.
            entry: The time at which each row came under observation, if entry was delayed.
            right_truncation: The time by which each row had to fail in order to be observed.

        Returns:
            The outcomes.
        """
        y = object.__new__(cls)
        y._keep_labels(lower=lower, upper=upper, entry=entry, right_truncation=right_truncation)
        y._assign(*interval_fields(_numbers(lower, "lower"), _numbers(upper, "upper")), entry, right_truncation)
        return y

    def _keep_labels(self, **parts: object) -> None:
        self.__dict__["_row_labels"] = require_one_order(parts)

    def _assign(
        self,
        time: EitherArray,
        event: EitherArray,
        upper: EitherArray,
        entry: Column | None,
        right_truncation: Column | None,
    ) -> None:
        values = (time, event, upper, _numbers(entry, "entry"), _numbers(right_truncation, "right_truncation"))
        shapes = {name: np.shape(value) for name, value in zip(_FIELDS, values, strict=True) if value is not None}
        try:
            shape = np.broadcast_shapes(*shapes.values())
        except ValueError:
            shape = None
        if shape not in shapes.values():
            raise DataError(f"the parts of the outcome differ in length: {shapes}")
        xp = jnp if _is_traced(values) else np
        for name, value in zip(_FIELDS, values, strict=True):
            self.__dict__[name] = value if value is None or np.shape(value) == shape else xp.broadcast_to(value, shape)
        if xp is np:
            check_order(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Surv is immutable")

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: _Index | tuple[_Index, ...]) -> Self:
        require_one_order({"the outcomes": self, "the selection": rows})
        part, labels = jax.tree.map(lambda values: values[rows], self), row_labels(self)
        if labels is not None and np.ndim(part.time) == 1 and not (isinstance(rows, tuple) or _is_traced(rows)):
            part.__dict__["_row_labels"] = labels[rows if isinstance(rows, slice | EllipsisType) else np.asarray(rows)]
        return part

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)}" for name in _FIELDS if getattr(self, name) is not None)
        return f"Surv({', '.join(shown)})"

    def _replace(self, **fields: EitherArray) -> Self:
        return self.tree_unflatten(None, [fields.get(name, getattr(self, name)) for name in _FIELDS])

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, EitherArray]], None]:
        """Take the outcomes apart, for JAX's pytree protocol.

        Returns:
            Each field with its key, and None, since there is no static data.
        """
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, values: Iterable[EitherArray]) -> Self:
        """Put outcomes together without checking them, for JAX's pytree protocol.

        Args:
            _: The static data, which is None.
            values: The fields, in the order of `tree_flatten_with_keys`.

        Returns:
            The outcomes.
        """
        y = object.__new__(cls)
        y.__dict__.update(zip(_FIELDS, values, strict=True))
        return y


def interval_fields(lower: EitherArray, upper: EitherArray) -> tuple[EitherArray, EitherArray, EitherArray]:
    """time, event and upper for the intervals (lower, upper]."""
    xp = jnp if _is_traced(lower, upper) else np
    if np.ndim(lower) and np.ndim(upper) and np.shape(lower) != np.shape(upper):
        raise DataError(f"lower and upper differ in length: {np.shape(lower)} and {np.shape(upper)}")
    exact = lower == upper
    time = xp.where(xp.isnan(lower) & ~xp.isnan(upper), -np.inf, lower)
    return time, exact, xp.where(exact | xp.isnan(upper), np.inf, upper)


def check_order(y: Surv, names: dict[str, str] | None = None, positions: np.ndarray | None = None) -> None:
    """Refuse rows that no distribution could have produced. `names` are the columns behind the fields."""
    time, upper, entry, limit = (repr((names or {}).get(name, name)) for name in _FIELDS if name != "event")

    def check(bad: npt.ArrayLike, problem: str) -> None:
        refuse(bad, problem, positions)

    infinite = np.isinf(y.time) if y.upper is None else (y.time == np.inf) | (np.isinf(y.time) & y.event)
    check(infinite, f"{time} is infinite in {{rows}}. Censor such a row at the last time it was seen.")
    latest = y.time
    if y.upper is not None:
        check(y.time > y.upper, f"{time} is above {upper} in {{rows}}. Are the limits swapped?")
        latest = np.where(np.isfinite(y.upper), y.upper, np.where(y.time == -np.inf, np.inf, y.time))
    if y.entry is not None:
        check(y.entry > latest, f"{entry} is after the exit {time} in {{rows}}. A row is at risk on (entry, exit].")
        failed = y.event if y.upper is None else y.event | np.isfinite(y.upper)
        check(
            failed & (y.entry == latest),
            f"{entry} equals the time of the event in {{rows}}, so it was never at risk. Move the entry earlier.",
        )
    if y.right_truncation is not None:
        beyond = np.where(y.event, y.time > y.right_truncation, y.time >= y.right_truncation)
        beyond |= y.entry is not None and y.entry >= y.right_truncation
        check(beyond, f"{limit} leaves no room for the event in {{rows}}: such a row could not have been observed.")


def as_outcome(y: object) -> Surv | None:
    """From a `Surv`, or from scikit-survival's array with a field of events and one of times. Otherwise None."""
    if not (isinstance(y, np.ndarray) and len(names := list(y.dtype.names or ())) == 2):
        return y if isinstance(y, Surv) else None
    event, time = (names[1], names[0]) if y.dtype[1].kind == "b" else (names[0], names[1])
    return Surv(y[time], y[event])
