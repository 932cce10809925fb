"""The basis of R's `ns`: cubic B-splines, held to straight lines beyond the boundary knots."""

import numpy as np

from jaxsurv._types import Untyped


def _knots(x: np.ndarray, df: int | None, knots: Untyped, intercept: bool, boundary: Untyped) -> list[float]:
    low, high = (np.nanmin(x), np.nanmax(x)) if boundary is None else sorted(boundary)
    if knots is None:
        count = max((df or 1) - 1 - intercept, 0)
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    inner = np.sort(np.atleast_1d(knots)).astype(float)
    if not (low < inner.min(initial=high) and inner.max(initial=low) < high):
        raise ValueError("the knots must lie inside the range of the values. Use fewer, or give their positions")
    return [float(low), *inner.tolist(), float(high)]


def natural_spline(
    x: Untyped,
    df: int | None = None,
    knots: Untyped = None,
    intercept: bool = False,
    Boundary_knots: Untyped = None,
    *,
    _state: dict[str, Untyped],
) -> dict[int, np.ndarray]:
    from scipy.interpolate import BSpline

    values, skipped = np.asarray(x, float), int(not intercept)
    if "knots" not in _state:
        _state["knots"] = _knots(values, df, knots, bool(intercept), Boundary_knots)
    edges = np.pad(_state["knots"], 3, "edge")
    every, ends = np.eye(len(edges) - 4)[:, skipped:], edges[[0, -1]]
    straight_at_ends = np.linalg.qr(BSpline(edges, every, 3)(ends, 2).T, "complete")[0][:, 2:]
    spline, inside = BSpline(edges, every @ straight_at_ends, 3), np.clip(values, *ends)
    basis, beyond = spline(inside), np.flatnonzero(values != inside)
    basis[beyond] += spline(inside[beyond], 1) * (values - inside)[beyond, None]
    return dict(enumerate(basis.T, 1))
