"""The fitted distribution of new rows, and outcomes drawn from it."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsurv._errors import DataError
from jaxsurv.distributions._base import Distribution
from jaxsurv.frames._encoder import NewRows
from jaxsurv.frames._table import as_numbers
from jaxsurv.likelihood._simulate import simulate

from ._equation import Equation


def distribution_for(model: Equation, new: NewRows, scalar: bool = False) -> Distribution:
    shifts = np.full((len(model.bases), new.size), np.nan)
    for part, designs, offset in model.blocks(new, 2**16):
        shifts[:, part if new.complete is None else new.complete[part]] = model.shifts(model.z, designs, offset)
    d = model.parametrisation.build(model.z[: model.slots], list(shifts[:, 0] if scalar else shifts))
    return d._mapped(lambda owner, parameter: getattr(owner, parameter.name))


def simulate_rows(model: Equation, data: Any, seed: int, censoring: Any, end: Any, entry: Any) -> pd.DataFrame:
    options = {"censoring": censoring, "end": end, "entry": entry}
    new = model.encoder.new_rows(
        data, tuple(value for value in options.values() if isinstance(value, str)), incomplete="are left out"
    )
    if clash := {"time", "event"} & set(model.encoder.columns):
        raise DataError(
            f"The covariate {clash.pop()!r} has the name of a simulated column. "
            "Use js.simulate(fit.distribution(new), ...)."
        )

    def for_complete_rows(value: Any) -> Any:
        if isinstance(value, str):
            return as_numbers(new.columns[value], value)
        varies = not isinstance(value, Distribution) and np.ndim(value) == 1
        return np.asarray(value)[slice(None) if new.complete is None else new.complete] if varies else value

    with jax.enable_x64(True):
        d = distribution_for(model, replace(new, size=new.count, complete=None))
        y = simulate(
            d, jax.random.key(seed), new.count, **{name: for_complete_rows(value) for name, value in options.items()}
        )
    outcome = ({} if entry is None else {"entry": y.entry}) | {"time": y.time, "event": y.event.astype(np.int64)}
    frame = pd.DataFrame({name: new.columns[name] for name in model.encoder.columns} | outcome)
    index = pd.RangeIndex(new.size) if new.table.index is None else new.table.index
    return frame.set_axis(index if new.complete is None else index[new.complete])
