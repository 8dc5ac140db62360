"""An interior-point method for problems with several dense matrix blocks.

Clarabel factors a system in all the rows of all the blocks. Relaxations have many rows and few
variables, and there the Schur complement in the variables is several times cheaper. This method
also reaches dual feasibility early, so it can stop as soon as a box's fate is clear. It is the
direction of Helmberg, Kojima and Monteiro with Mehrotra's corrector. Its answers are checked like
any other's, and Clarabel takes over when they fail.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ctrlbmi.core.conic.cones import Cone, pack, spans, unpack
from ctrlbmi.core.conic.program import Conic, Reply
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.run import Run

MOST_STEPS = 60
ACCURACY, ROUGH = 1e-8, 3e-5  # what it aims for, and what it settles for
# A second-order cone of three entries is a 2 x 2 semidefinite one, turned by this matrix.
TURN = np.array([[1, 1, 0], [0, 0, np.sqrt(2)], [1, -1, 0]]) / np.sqrt(2)


def takes(cone: Cone) -> bool:
    """Whether the method handles this cone."""
    return (
        cone.width == 1
        or cone.kind == "semidefinite"
        or (cone.kind, cone.size) == ("second-order", 3)
    )


class _Scalars:
    """Nonnegative rows. `_Matrices` offers the same operations for semidefinite blocks."""

    def __init__(self, rows: Array, G: Array) -> None:
        self.rows, self._size = rows, G.shape[1]
        self._G = sparse.csr_array(G[rows])
        # Row k adds G[k, i] G[k, j] to entry (i, j): tabulate those products if they are few.
        counts = np.diff(self._G.indptr)
        self._pairs: tuple[Array, Array, Array] | None = None
        if counts @ counts < 1e6:
            row = np.repeat(np.arange(len(rows)), counts**2)
            within = np.arange(len(row)) - np.repeat(np.cumsum(counts**2) - counts**2, counts**2)
            i, j = np.divmod(within, counts[row]) + self._G.indptr[row]
            places = self._G.indices[i].astype(int) * self._size + self._G.indices[j]
            self._pairs = row, places, self._G.data[i] * self._G.data[j]
        self.identity, self.degree = np.ones(len(rows)), len(rows)

    def prepare(self, s: Array, z: Array) -> Array:
        """Fix the iterate, and return these rows' part of the Schur complement."""
        self._s, self._z = s, z
        if self._pairs is None:
            return (self._G.T @ sparse.diags_array(z / s) @ self._G).toarray()
        row, places, products = self._pairs
        return np.bincount(places, products * (z / s)[row], self._size**2).reshape(self._size, -1)

    def centre(self, mu: float, ds: Array, dz: Array) -> Array:
        """Where z should go if s stood still, given the predictor's step."""
        return (mu - ds * dz) / self._s

    def response(self, ds: Array) -> Array:
        """How far z must fall for this step of s."""
        return self._z * ds / self._s

    def shrinkage(self, ds: Array, dz: Array) -> tuple[float, float]:
        """The inverses of the longest steps that stay inside."""
        return -(ds / self._s).min(), -(dz / self._z).min()


class _Matrices:
    """Semidefinite blocks of one size, each with only the variables that appear in it."""

    def __init__(self, rows: Array, G: Array, side: int) -> None:
        self.rows, self._side, self._size = rows, side, G.shape[1]
        data = G[rows].reshape(-1, side * (side + 1) // 2, self._size)
        used = data.any(axis=1)
        columns = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(), 1)]
        self._A = unpack(np.take_along_axis(data.swapaxes(1, 2), columns[:, :, None], 1), side)
        self._places = (columns[:, :, None] * self._size + columns[:, None, :]).ravel()
        self.identity, self.degree = np.tile(pack(np.eye(side)), len(data)), side * len(data)

    def _matrices(self, rows: Array) -> Array:
        return unpack(rows.reshape(len(self._A), -1), self._side)

    def prepare(self, s: Array, z: Array) -> Array:
        count, used, side = self._A.shape[:3]
        self._Z = self._matrices(z)
        roots = np.linalg.cholesky(np.stack([self._matrices(s), self._Z]))
        self._inverse_roots = np.linalg.inv(roots)
        L = self._inverse_roots[0]
        self._S_inverse = L.swapaxes(1, 2) @ L
        half = (self._A.reshape(count, -1, side) @ roots[1]).reshape(self._A.shape)
        B = (half.swapaxes(2, 3).reshape(count, -1, side) @ L.swapaxes(1, 2)).reshape(
            count, used, -1
        )
        products = (B @ B.swapaxes(1, 2)).ravel()
        return np.bincount(self._places, products, self._size**2).reshape(self._size, -1)

    def centre(self, mu: float, ds: Array, dz: Array) -> Array:
        second_order = self._matrices(dz) @ self._matrices(ds) @ self._S_inverse
        return pack(mu * self._S_inverse - symmetric_part(second_order)).ravel()

    def response(self, ds: Array) -> Array:
        return pack(symmetric_part(self._Z @ self._matrices(ds) @ self._S_inverse)).ravel()

    def shrinkage(self, ds: Array, dz: Array) -> tuple[float, float]:
        steps, L = np.stack([self._matrices(ds), self._matrices(dz)]), self._inverse_roots
        least = np.linalg.eigvalsh(L @ steps @ L.swapaxes(2, 3))[..., 0].min(axis=1)
        return -least[0], -least[1]


def solve(problem: Conic, run: Run, target: float = np.inf) -> Reply:
    """Solve, or stop once the optimum is clearly on one side of a finite `target`."""
    rows, scales = problem.rows.toarray(), np.ones(problem.rows.shape[0])
    for cone, span in spans(problem.cones):
        block = rows[span].reshape(cone.count, cone.width, -1)
        if cone.kind == "second-order" and cone.width > 1:
            block[:] = TURN @ block
        scales[span] = np.repeat(np.abs(block).max(axis=(1, 2)), cone.width)
    scales[scales == 0] = 1
    rows /= scales[:, None]
    reply = Reply("failed", np.zeros(rows.shape[1] - 1), 0 * scales)
    try:
        with np.errstate(all="ignore"):
            for better in _iterates(
                problem, rows[:, 0], np.ascontiguousarray(rows[:, 1:]), target, run
            ):
                reply = better
    except np.linalg.LinAlgError:
        pass  # the last iterate may still be of use
    z = reply.z / scales
    for cone, span in spans(problem.cones):
        if cone.kind == "second-order" and cone.width > 1:
            z[span] = (z[span].reshape(-1, 3) @ TURN).ravel()
    return Reply(reply.claim, reply.v, z)


def _iterates(problem: Conic, b: Array, G: Array, target: float, run: Run) -> Iterator[Reply]:
    """Follow the central path of: minimize c v with ``s = b + G v`` in the cones."""
    c, unit = problem.cost[1:], np.abs(problem.cost[1:]).max() or 1.0
    sides = np.concatenate([np.full(cone.rows, _side(cone)) for cone in problem.cones])
    groups = [
        _Scalars(np.flatnonzero(sides == 1), G)
        if side == 1
        else _Matrices(np.flatnonzero(sides == side), G, side)
        for side in np.unique(sides[sides > 0])
    ]
    if not groups:
        return
    equal = np.flatnonzero(sides == 0)
    E, degree = G[equal], sum(group.degree for group in groups)

    def each(operation: str, *arguments: object) -> Array:
        result = np.zeros(len(b))
        for group in groups:
            own = (a[group.rows] if isinstance(a, np.ndarray) else a for a in arguments)
            result[group.rows] = getattr(group, operation)(*own)
        return result

    v, s = np.zeros(len(c)), np.zeros(len(b))
    for group in groups:
        s[group.rows] = group.identity
    z, least_error = s * unit, np.inf
    for _ in range(MOST_STEPS):
        primal, dual = b + G @ v - s, c - z @ G
        value, bound = problem.value(v), problem.cost[0] - b @ z
        primal_error, dual_error = np.abs(primal).max(), np.abs(dual).max() / unit
        gap = max(float(s @ z), abs(value - bound))
        near = 1 + np.abs(v).max()
        error = max(primal_error / near, dual_error, gap / (unit + abs(value)))
        above = bound > target + 1e-7 * abs(target) and dual_error < 1e-10 * (1 + np.abs(z).max())
        below = max(primal_error, 100 * dual_error) < 1e-4 and gap < 0.1 * (target - value) < np.inf
        if error < ACCURACY or above or below:
            yield Reply("solved", v, z)
            return
        if bound > 1e9 * (unit + np.abs(z @ G).max()):
            yield Reply("infeasible", v, z)
            return
        if -c @ v > 1e9 * unit * (1 + np.abs(b).max() + primal_error):
            yield Reply("unbounded", v, z)
            return
        if error < least_error:
            least_error = error
            yield Reply("solved" if error < ROUGH else "failed", v, z)
        elif least_error < ROUGH and error > 10 * least_error:
            return  # rounding has taken over
        if run.expired:
            return

        normal = sum(group.prepare(s[group.rows], z[group.rows]) for group in groups)
        weight = np.trace(normal) / len(c)
        normal += weight * E.T @ E
        normal[np.diag_indices_from(normal)] *= 1 + 1e-14
        normal[np.diag_indices_from(normal)] += 1e-30
        factor, failed = lapack.dpotrf(normal.T, lower=1, overwrite_a=1, clean=0)
        if failed:
            return
        across = lapack.dpotrs(factor, E.T, lower=1)[0] if len(E) else E.T
        centre = np.zeros(len(b))
        for correcting in (False, True):
            dv, ds = np.zeros(len(c)), np.where(sides > 0, primal, 0)
            dz = np.where(sides > 0, centre - z, 0) - each("response", ds)
            for _ in range(1 + (correcting and gap < 1e-4 * (unit + abs(value)))):  # to refine
                missing = primal[equal] + E @ dv
                change = lapack.dpotrs(factor, dz @ G - dual - weight * missing @ E, lower=1)[0]
                multipliers = np.linalg.solve(E @ across, -missing - E @ change)
                change += across @ multipliers
                moved = np.where(sides > 0, G @ change, 0)
                dv, ds, dz = dv + change, ds + moved, dz - each("response", moved)
                dz[equal] += multipliers
            shrinkage = np.max([g.shrinkage(ds[g.rows], dz[g.rows]) for g in groups], axis=0)
            forward, back = 1 / np.maximum(shrinkage / (0.95 if correcting else 1), 1)
            if not correcting:
                share = min(1.0, (s + forward * ds) @ (z + back * dz) / (s @ z))
                power = max(1, 3 * min(forward, back) ** 2)
                centre = each("centre", max(share, 0) ** power * (s @ z) / degree, ds, dz)
        v, s, z = v + forward * dv, s + forward * ds, z + back * dz


def _side(cone: Cone) -> int:
    """The side of the matrices that stand for a cone; zero for equalities."""
    if cone.kind == "zero":
        return 0
    return 2 if cone.kind == "second-order" and cone.width > 1 else cone.size
