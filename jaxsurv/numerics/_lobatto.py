"""Gauss–Lobatto rules. They include the ends of a panel, so a jump or a spike there cannot hide."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre


class Rule(NamedTuple):
    """On [0, 1]. Each matrix acts on the values at the nodes."""

    nodes: np.ndarray
    weights: np.ndarray
    highest: np.ndarray  # gives the two highest Legendre coefficients, which measure the error
    running: np.ndarray  # gives the integral from 0 to each node


@cache
def lobatto(count: int) -> Rule:
    top = legendre.Legendre.basis(count - 1)
    inner = top.deriv().roots().real  # NumPy 2.5 gives even real roots as complex numbers
    inner = inner - top.deriv()(inner) / top.deriv(2)(inner)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    to_series = np.linalg.inv(legendre.legvander(nodes, count - 1))
    running = legendre.legvander(nodes, count) @ legendre.legint(to_series, lbnd=-1) / 2
    running[0] = 0
    return Rule((nodes + 1) / 2, 1 / (count * (count - 1) * top(nodes) ** 2), to_series[-2:], running)
