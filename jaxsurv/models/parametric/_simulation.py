"""The fitted distribution of new rows, and outcomes drawn from it."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.distributions._base import Distribution
from jaxsurv.distributions._pytree import Numbers
from jaxsurv.frames._columns import as_times
from jaxsurv.frames._encoder import NewRows
from jaxsurv.frames._types import Frame, NumberColumn
from jaxsurv.likelihood._labels import common_labels, row_labels
from jaxsurv.likelihood._simulate import simulate
from jaxsurv.numerics._settings import double_precision

from ._equation import Equation

TimeSource = Distribution | NumberColumn


def distribution_for(equation: Equation, new: NewRows, scalar: bool = False) -> Distribution:
    shifts = np.full((len(equation.bases), new.size), np.nan)
    for part, designs, offset in equation.blocks(new, 2**16):
        shifts[:, part if new.complete is None else new.complete[part]] = equation.shifts(equation.z, designs, offset)
    d = equation.parametrisation.build(equation.z[: equation.slots], list(shifts[:, 0] if scalar else shifts))
    return d._mapped(lambda owner, parameter: getattr(owner, parameter.name))


def simulate_rows(
    equation: Equation,
    data: Frame | None,
    seed: int,
    censoring: TimeSource | None,
    end: TimeSource | None,
    entry: TimeSource | None,
) -> pd.DataFrame:
    options = {"censoring": censoring, "end": end, "entry": entry}
    new = equation.encoder.new_rows(
        data, tuple(value for value in options.values() if isinstance(value, str)), incomplete="are left out"
    )
    common_labels({"the new data": new.table.labels} | {f"{name}=": row_labels(own) for name, own in options.items()})
    if clash := {"time", "event"} & set(equation.encoder.columns):
        raise DataError(
            f"The covariate {clash.pop()!r} has the name of a simulated column. "
            "Use js.simulate(fit.distribution(new), ...)."
        )

    def for_complete_rows(value: TimeSource | None) -> Distribution | Numbers | None:
        if isinstance(value, str):
            return as_times(new.columns[value], value)
        if value is None or isinstance(value, Distribution) or np.ndim(value) != 1:
            return value
        return np.asarray(value)[slice(None) if new.complete is None else new.complete]

    with double_precision():
        d = distribution_for(equation, replace(new, size=new.count, complete=None))
        censoring, end, entry = map(for_complete_rows, options.values())
        y = simulate(d, jax.random.key(seed), new.count, censoring=censoring, end=end, entry=entry)
    outcome = ({} if entry is None else {"entry": y.entry}) | {"time": y.time, "event": y.event.astype(np.int64)}
    frame = pd.DataFrame({name: new.columns[name] for name in equation.encoder.columns} | outcome)
    index = pd.RangeIndex(new.size) if new.table.index is None else new.table.index
    return frame.set_axis(index if new.complete is None else index[new.complete])
