"""The quadratic programs of the steps, as least-distance problems.

See Lawson and Hanson, "Solving least squares problems", chapter 23.
"""

import math

import numpy as np
from scipy.optimize import nnls

from ctrlbmi.runtime.arrays import Array

REACH = 30.0  # the level's square, over twice this, joins the objective: that makes it a distance


def minimax_steps(
    values: Array, slopes: Array, limits: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """For each problem, y that minimizes ``y'y / 2 + max(values + slopes @ y)``; and multipliers.

    The largest of the values is zero. `limits` are offsets and rows: ``offsets + rows @ y <= 0``.
    """
    count, pieces, size = slopes.shape
    E = np.empty((count, pieces, size + 2))
    E[..., :size], E[..., size], E[..., -1] = -slopes, math.sqrt(REACH), values + REACH
    if limits is not None:
        offsets, rows = limits[0][..., None], limits[1]
        E = np.concatenate([E, np.concatenate([-rows, 0 * offsets, offsets], axis=2)], axis=1)
    lengths = np.sqrt(np.vecdot(E, E)) + 1e-300
    E /= lengths[..., None]
    u, last, columns = np.zeros(lengths.shape), np.zeros(size + 2), E.mT.copy()
    last[-1] = 1
    for k in range(count):
        try:
            u[k] = nnls(columns[k], last)[0]
        except (RuntimeError, ValueError):  # then there is no step
            continue
    residual, weights = (u[:, None] @ E)[:, 0], (u / lengths)[:, :pieces]
    steps = residual[:, :size] / np.maximum(1 - residual[:, -1:], 1e-12)
    return steps, weights / (weights.sum(axis=1, keepdims=True) + 1e-300)
