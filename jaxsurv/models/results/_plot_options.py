"""The keyword arguments that a result's `plot` hands on to `js.plots`."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypedDict

from numpy.typing import ArrayLike

from jaxsurv.frames._types import LabelColumns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FitPlotOptions(TypedDict, total=False):
    by: LabelColumns | None
    times: ArrayLike | None
    level: float | None
    ax: "Axes | None"


class CurvePlotOptions(TypedDict, total=False):
    ax: "Axes | None"
    bands: bool
    censor_marks: bool
    at_risk: bool | None


class StatePlotOptions(TypedDict, total=False):
    states: Sequence[Hashable] | None
    times: ArrayLike | None
    start: Hashable
    level: float | None
    ax: "Axes | None"
