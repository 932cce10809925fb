"""Product integrals: running products of the matrices by which a process jumps."""

import math

import numpy as np


def running_products(matrices: np.ndarray) -> np.ndarray:
    """The products of the first 0, 1, 2, ... along the first axis, in about 2√n vectorised steps."""
    count, shape = len(matrices) + 1, matrices.shape[1:]
    width = math.isqrt(count)
    blocks = np.empty((-(-count // width) * width, *shape))
    blocks[0] = blocks[count:] = np.eye(shape[-1])
    blocks[1:count] = matrices
    blocks = blocks.reshape(-1, width, *shape)
    for k in range(1, width):
        blocks[:, k] = blocks[:, k - 1] @ blocks[:, k]
    for k in range(1, len(blocks)):
        blocks[k] = blocks[k - 1, -1] @ blocks[k]
    return blocks.reshape(-1, *shape)[:count]


def discounted_lengths(edges: np.ndarray, discount: float) -> np.ndarray:
    lengths = np.diff(edges)
    return np.exp(-discount * edges[:-1]) * -np.expm1(-discount * lengths) / discount if discount else lengths


def onward_products(jumps: np.ndarray, lengths: np.ndarray | None) -> np.ndarray:
    """What becomes of each state from before the first jump, and from just after each jump, to the end.

    With the `lengths` of the stretches between, the time spent in each state follows as further columns.
    """
    size = jumps.shape[-1]
    if lengths is None:
        return running_products(jumps[::-1].swapaxes(-1, -2))[::-1].swapaxes(-1, -2)
    whole, states = np.zeros((len(lengths), *jumps.shape[1:-2], 2 * size, 2 * size)), np.arange(size)
    whole[..., :, :] = np.eye(2 * size)
    whole[:-1, ..., :size, :size] = jumps
    whole[..., states, size + states] = lengths.reshape(-1, *[1] * (jumps.ndim - 2))
    return onward_products(whole, None)[:-1, ..., :size, :]


def carried(values: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """Rows of occupancies, and of any times in states, moved on by one of `onward_products`."""
    size = onward.shape[-2]
    moved = values[..., :size] @ onward
    moved[..., size:] += values[..., size:]
    return moved
