"""Rows are paired by position. Row labels that say otherwise are an error, since either pairing may be meant."""

from collections.abc import Mapping

from jaxsurv._errors import DataError
from jaxsurv._types import Untyped


def row_labels(value: Untyped) -> Untyped:
    """The index of a pandas series or frame, or the one from which a `Surv` was made; otherwise None."""
    return value.index if hasattr(value, "iloc") else getattr(value, "_row_labels", None)


def common_labels(labels: Mapping[str, Untyped]) -> Untyped:
    """The first of these indexes that is not None. Raises DataError if two hold the same labels in different orders."""
    distinct: dict[str, Untyped] = {}
    for name, own in labels.items():
        if own is None or any(own.equals(other) for other in distinct.values()):
            continue
        for earlier, other in distinct.items():
            alike = len(own) == len(other) and own.nlevels == other.nlevels
            if alike and own.isin(other).all() and other.isin(own).all():
                raise DataError(
                    f"The rows of {name} have the same labels as those of {earlier}, but in another order. Put them in "
                    "one order with .reindex() or .loc[], or pair them by position with .to_numpy()."
                )
        distinct[name] = own
    return next(iter(distinct.values()), None)


def require_one_order(values: Mapping[str, object]) -> Untyped:
    """As `common_labels`, for the values themselves."""
    return common_labels({name: row_labels(value) for name, value in values.items()})
