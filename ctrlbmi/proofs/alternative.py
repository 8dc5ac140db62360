"""Lower bounds by the theorem of the alternative, for dual points too badly conditioned for floats.

If a point v costs at most `bound`, then ``G (1, v)`` is semidefinite and not zero, where G holds
the constraints, ``bound - cost`` and the number one. A definite Z that is orthogonal to every
column of G rules that out. Congruences and changes of variables keep this so, and are applied in
ball arithmetic until Z is near the identity and the columns are nearly orthonormal.
"""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from ctrlbmi.proofs import cones
from ctrlbmi.proofs.arithmetic import ball_matrix, precision
from ctrlbmi.proofs.duals import Conic
from ctrlbmi.runtime.arrays import Array

BITS = 192


class Alternative:
    """G as blocks of balls, each indexed by column, row and row. `equal` marks the equalities.

    Only scalar and matrix constraints count, and of them only the rows that are `kept`. Their
    rows are in `places`, and their blocks come between that of the cost and that of the number one.
    """

    def __init__(self, problem: Conic, bound: float, kept: Array) -> None:
        table = np.vstack([problem.rows.toarray(), -problem.cost])
        errors = np.zeros(table.shape)
        errors[:-1] = 0 if problem.errors is None else problem.errors.toarray()
        errors[-1] = problem.cost_errors
        places, self.equal = [np.array([[len(table) - 1]])], [False]
        for cone, span in cones.with_rows(problem.cones):
            if cone.kind in ("zero", "nonnegative", "semidefinite"):
                for start in range(span.start, span.stop, cone.width):
                    rows = start + cones.layout(cone.size)
                    if (some := kept[rows.diagonal()]).any():
                        places.append(rows[some][:, some])
                        self.equal.append(cone.kind == "zero")
        self.places = places[1:]
        used = np.concatenate([rows.ravel() for rows in places])
        present = table[used].any(axis=0) | errors[used].any(axis=0)
        present[0] = True
        table, errors = table[:, present].T, errors[:, present].T
        with precision(BITS):
            balls = np.full(table.shape, arb(0), object)
            filled = (table != 0) | (errors != 0)
            balls[filled] = list(map(arb, table[filled].tolist(), errors[filled].tolist()))
            balls[0, -1] += bound
            self._blocks = [balls[:, rows] for rows in places]
            for block in self._blocks:
                block[:, ~np.eye(block.shape[1], dtype=bool)] /= arb(cones.ROOT_TWO)
        self._blocks.append(np.array([arb(int(k == 0)) for k in range(len(table))])[:, None, None])
        self.equal.append(False)

    def centres(self) -> list[Array]:
        """The blocks, rounded."""
        return [block.astype(float) for block in self._blocks]

    def transform(self, congruences: Sequence[Array], change: Array) -> None:
        """Replace each block F by ``T' F T``, and the columns G by ``G @ change``."""
        count = len(self._blocks[0])
        with precision(BITS):
            triangles = []
            for block, T in zip(self._blocks, congruences, strict=True):
                factor = ball_matrix(T)
                half = _array(_matrix(block, len(T)) * factor, block.shape).swapaxes(1, 2)
                whole = _array(_matrix(half, len(T)) * factor, block.shape)
                triangles.append(whole[:, np.tri(len(T), dtype=bool)])
            table = np.hstack(triangles)
            mixing = ball_matrix(change.reshape(count, count).T)
            table = _array(mixing * _matrix(table, table.shape[1]), table.shape)
        parts = np.split(table, np.cumsum([each.shape[1] for each in triangles])[:-1], axis=1)
        self._blocks = [
            part[:, cones.layout(len(T))] for part, T in zip(parts, congruences, strict=True)
        ]

    def is_proved_by(self, Z: Sequence[Array]) -> bool:
        """True if the projection of Z off the columns is definite, apart from the equalities.

        It is within ``|G' Z|`` over G's least singular value. That this value is positive also
        shows that each change of variables was invertible.
        """
        z = np.concatenate([each.ravel() for each in Z])
        if not (np.isfinite(z).all() and all(np.array_equal(each, each.T) for each in Z)):
            return False
        balls = np.hstack([block.reshape(len(block), -1) for block in self._blocks])
        with precision(BITS):
            G = balls.astype(float)
            radius = np.reshape([float(ball.rad()) for ball in balls.flat], G.shape)
        # One radius covers the balls, their rounding, and that of the products below.
        error = 2 * np.linalg.norm(radius + (len(z) + 8) * cones.EPS * abs(G)) + 1e-100
        defect = np.linalg.norm(G @ G.T - np.eye(len(G))) + 3 * error * np.linalg.norm(G)
        if not (defect < 0.25 and error < 0.25):  # so the least singular value is above a half
            return False
        reach = 2 * (np.linalg.norm(G @ z) + error * np.linalg.norm(z)) + 1e-100
        return bool(reach < np.inf) and all(
            equal or cones.is_semidefinite(each[None], reach * np.eye(len(each))[None], strict=True)
            for each, equal in zip(Z, self.equal, strict=True)
        )


def _matrix(balls: Array, width: int) -> arb_mat:
    return arb_mat(balls.size // width, width, balls.ravel().tolist())


def _array(matrix: arb_mat, shape: tuple[int, ...]) -> Array:
    return np.fromiter(matrix.entries(), object).reshape(shape)
