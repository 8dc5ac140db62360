"""Eliminates a free Y from matrix inequalities ``F + B Y + Y' B' >= 0``: then ``N' F N >= 0``.

N spans the null space of B'. Every dual matrix of such an inequality is singular along B, and
rounding the coefficients one by one leaves no exact one. So columns that hold the same vector b, to
its rounding, are taken to hold the same b, and N is enclosed for every B that fits.
"""

from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat
from scipy import linalg

from ctrlbmi.proofs import cones
from ctrlbmi.proofs.arithmetic import decided, float_above
from ctrlbmi.proofs.cones import EPS, UNDERFLOW
from ctrlbmi.runtime.arrays import Array


class Projected(NamedTuple):
    """The rows of a smaller matrix inequality, each within its error."""

    side: int
    rows: Array
    errors: Array


def projected(rows: Array, side: int, free: Array) -> Projected | None:
    """What one inequality implies without some of its columns `free`; None if none can go."""
    F = cones.matrices(rows.T, side)  # a column of Y holds ``b e' + e b'``, with e a unit vector
    vectors: list[Array] = []
    groups: list[dict[int, int]] = []  # for each vector, the columns by the place of their e
    for column in free.tolist():
        j = int(np.count_nonzero(F[column], axis=1).argmax())
        if F[column].any() and not np.delete(np.delete(F[column], j, 0), j, 1).any():
            b = F[column, j] / np.where(np.arange(side) == j, 2, 1)
            same = [np.all(abs(b - other) <= 2 * EPS * abs(other)) for other in vectors]
            if not any(same):
                vectors.append(b)
                groups.append({})
            groups[[*same, True].index(True)][column] = j
    # Where the columns can make b b', no dual matrix has any part along b.
    shared = [k for k, b in enumerate(vectors) if set(np.flatnonzero(b)) <= {*groups[k].values()}]
    if len(shared) >= side or all(np.count_nonzero(vectors[k]) == 1 for k in shared):
        return None
    basis = decided(lambda: _null_space(np.array(vectors)[shared]), most=128)
    if basis is None:
        return None
    N, radius = basis
    F[[column for k in shared for column in groups[k]]] = 0
    sizes = abs(N) + radius
    half = radius.T @ abs(F) @ sizes
    errors = half + half.swapaxes(1, 2) + (2 * side + 8) * EPS * (sizes.T @ abs(F) @ sizes)
    low = np.tri(N.shape[1], dtype=bool)
    weights = np.where(np.eye(len(low)), 1, cones.ROOT_TWO)[low]
    errors = 2 * errors[:, low] + UNDERFLOW * (errors[:, low] > 0)
    return Projected(N.shape[1], ((N.T @ F @ N)[:, low] * weights).T, errors.T)


def _null_space(vectors: Array) -> tuple[Array, Array] | None:
    """The centre and radius of a basis that is orthogonal to the true vectors."""
    count, side = vectors.shape
    order = linalg.qr(vectors, mode="r", pivoting=True)[1]
    pivots, others = (
        arb_mat([[arb(entry, 4 * EPS * abs(entry)) for entry in row] for row in part.tolist()])
        for part in (vectors[:, order[:count]], vectors[:, order[count:]])
    )
    balls = pivots.solve(-others).entries()
    centre = [float(ball.mid()) for ball in balls]
    if not all(ball.is_finite() for ball in balls):
        return None
    distances = [
        float_above(abs(ball - middle)) for ball, middle in zip(balls, centre, strict=True)
    ]
    N, radius = np.zeros((2, side, side - count))
    N[order] = np.vstack([np.reshape(centre, (count, -1)), np.eye(side - count)])
    radius[order[:count]] = np.reshape(distances, (count, -1))
    return N, radius
