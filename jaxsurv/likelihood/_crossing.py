"""Warns where a column meets a row of the same length, so that each outcome is paired with every row's parameters.

The same shapes arise on purpose when there are as many quadrature nodes as rows, so this cannot be an error.
"""

import math

import numpy as np

from jaxsurv._errors import warn
from jaxsurv._types import Untyped
from jaxsurv.distributions._base import Distribution

from ._surv import Surv


def _is_column_of(column: tuple[int, ...], row: tuple[int, ...]) -> bool:
    return math.prod(row) > 1 and column[-len(row) - 1 :] == (*row, 1)


def warn_if_crossed(d: Distribution, y: Surv) -> None:
    rows = np.shape(y.time)
    for owner, parameter in d._walk():
        shape = np.shape(getattr(owner, parameter.name))[: -1 if parameter.is_vector else None]
        if _is_column_of(shape, rows):
            fix, meant = "Drop the parameter's last axis, as in `output[..., 0]`", "`y[None]`"
        elif len(rows) == 1 and rows[0] > 1 and shape[-2:] == rows * 2:
            fix, meant = "Look for a column that was combined with a row, and drop its last axis", "`y[None]`"
        elif _is_column_of(rows, shape):
            fix, meant = "Drop the outcomes' last axis, as in `y[..., 0]`", "the parameter with `[None]`"
        else:
            continue
        return warn(
            f"{type(owner).__name__}'s {parameter.name} has the shape {shape} and the outcomes {rows}, so each outcome "
            f"is paired with the parameters of every row. {fix}. If the pairing is meant, give both the same number "
            f"of axes: pass {meant}.",
            UserWarning,
        )


def warn_if_square(traced: Untyped) -> None:
    """For a likelihood that makes n × n terms out of data and parameters of which none is n × n."""
    equations = traced.jaxpr.eqns
    computed = {id(variable) for equation in equations for variable in equation.outvars}
    given = [variable for equation in equations for variable in equation.invars if id(variable) not in computed]
    given_shapes = {getattr(variable.aval, "shape", ())[-2:] for variable in (*given, *traced.jaxpr.invars)}
    for shape in (tuple(getattr(result, "shape", [])) for result in traced.out_avals):
        if len(shape) == 2 and shape[0] == shape[1] > 1 and shape not in given_shapes:
            n = shape[0]
            return warn(
                f"The log-likelihood has the shape {shape}, as when a column ({n}, 1) is combined with a row ({n},). "
                "Drop the column's last axis, as in `output[:, 0]`. If all these terms are meant, return their sum.",
                UserWarning,
            )
