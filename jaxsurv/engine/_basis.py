"""The internal, well-conditioned form of a design, and the check that it has full rank."""

from collections.abc import Sequence

import numpy as np

from jaxsurv._errors import DataError, listed
from jaxsurv.solvers._coordinates import Basis

from ._rows import Source

_QR_ROWS = 16384


def stacked(columns: Sequence[np.ndarray], rows: int, part: slice = slice(None)) -> np.ndarray:
    return np.array([column[part] for column in columns], float) if columns else np.empty((0, len(range(rows)[part])))


def _r_factor(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _triangle(source: Source, design: int, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R of the QR decomposition of [1, x − centre] over all rows, and each column's greatest size."""
    triangle, reach = np.zeros((len(centre) + 1,) * 2), np.zeros(len(centre))
    for rows in source.batches():
        for start in range(0, rows.size, _QR_ROWS):
            x = stacked(rows.designs[design], rows.size, slice(start, start + _QR_ROWS)).T - centre
            triangle = _r_factor(np.vstack([triangle, np.column_stack([np.ones(len(x)), x])]))
            reach = np.maximum(reach, np.abs(x).max(axis=0))
    triangles, reaches = zip(*source.gather((triangle, reach)), strict=True)
    return _r_factor(np.vstack(triangles)) / np.sqrt(source.census.size), np.max(reaches, axis=0)


def _dependencies(triangle: np.ndarray, names: list[str], noise: np.ndarray) -> list[str]:
    """A sentence for each of the first few columns that the earlier ones explain."""
    sizes = np.linalg.norm(triangle, axis=0)
    kept = np.arange(len(names))
    found: list[str] = []
    while len(found) < 5:
        r = _r_factor(triangle[:, kept])
        dependent = np.flatnonzero(np.abs(np.diag(r)) <= 1e-7 * sizes[kept] + noise[kept])
        if not len(dependent):
            break
        j = dependent[0]
        shares = np.abs(np.linalg.solve(r[:j, :j], r[:j, j])) * sizes[kept[:j]]
        others = [names[k] for k in kept[:j][shares > 1e-6 * sizes[kept[j]] + noise[kept[j]]] if names[k]]
        found.append(f"{names[kept[j]]!r} is " + (f"collinear with {listed(others)}" if others else "constant"))
        kept = np.delete(kept, j)
    return found


def learn_basis(source: Source, design: int, names: list[str], intercept: bool, penalised: bool) -> Basis:
    """Raises DataError if the columns are linearly dependent and no penalty makes up for it."""
    sample = source.sample
    x = stacked(sample.designs[design], sample.size)
    centre = x.mean(axis=1) if intercept else np.zeros(len(x))
    x -= centre[:, None]
    moments = np.ones((len(x) + 1,) * 2)
    moments[1:, 1:] = x @ x.T / sample.size
    moments[0, 1:] = moments[1:, 0] = 0 if intercept else x.mean(axis=1)
    spread, noise = np.sqrt(np.diag(moments)[1:]), 1e-14 * np.abs(centre)
    if (
        np.all(spread > 1e4 * noise)
        and np.linalg.eigvalsh(moments[1:, 1:] / np.outer(spread, spread)).min(initial=1) > 1e-5
    ):
        return Basis(centre, None, np.maximum(x.max(axis=1), -x.min(axis=1)) / 3, moments, intercept)

    triangle, reach = _triangle(source, design, centre)
    skip = 0 if intercept else 1
    if problems := _dependencies(triangle[:, skip:], ["", *names][skip:], np.r_[0, noise][skip:]):
        if not penalised:
            raise DataError(f"The effects of some terms cannot be told apart: {'; '.join(problems)}. Remove them.")
        return Basis(centre, None, reach / 3, triangle.T @ triangle, intercept)
    unmix = _r_factor(triangle[:, 1:])
    if np.linalg.cond(unmix / np.linalg.norm(unmix, axis=0)) < 300:
        return Basis(centre, None, reach / 3, triangle.T @ triangle, intercept)
    mix = np.linalg.inv(unmix).T
    triangle[:, 1:] = triangle[:, 1:] @ mix.T
    return Basis(centre, mix, np.ones(len(centre)), triangle.T @ triangle, intercept)
