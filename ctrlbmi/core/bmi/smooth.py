"""A problem as the barrier method takes it: definite matrices, with two derivatives."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.conic.cones import Cone, pack, spans, turned, unpack
from ctrlbmi.core.conic.program import box_rows
from ctrlbmi.runtime.arrays import Array

MOST_ENTRIES = 2e7  # of the matrices' dense derivatives
LONGEST_VECTOR = 40  # of a second-order cone, which becomes a matrix of that side


class Smooth:
    """The variables v are the free entries of y, then those of x.

    Bounds become rows, and second-order cones become matrices. The rows are the cost, and then
    the matrices, packed and sorted by their sides.
    """

    def __init__(self, problem: Problem) -> None:
        problem = _with_every_x(problem)
        nx, is_free = problem.nx, problem.lower < problem.upper
        self._problem = problem
        free = np.flatnonzero(is_free)
        self._x, self._y = free[free < nx], free[free >= nx]
        self._free = np.append(self._y, self._x)
        self.nx, self.ny = len(self._x), len(self._y)
        self._terms, self._counts = _sorted_rows(problem, is_free)
        self.degree = sum(side * count for side, count in self._counts.items())
        sides = np.repeat(list(self._counts), list(self._counts.values()))
        self._ones = np.concatenate([pack(np.eye(side)) for side in sides])
        self._heads = np.cumsum(self._ones).astype(int) - 1
        terms, height = self._terms.tocoo(), self._terms.shape[0]
        monomial, column = np.divmod(terms.col.astype(np.int64), problem.ny + 1)
        count = len(problem.exponents)
        self._by_monomial = sparse.csr_array(
            (terms.data, (column * height + terms.row, monomial)),
            ((problem.ny + 1) * height, count),
        )
        self._by_column = sparse.csr_array(
            (terms.data, (monomial * height + terms.row, column)), (count * height, problem.ny + 1)
        )
        self._transposed = sparse.csr_array(self._terms.T)
        self._is_biaffine = problem.exponents.sum(axis=1).max() <= 1

    def variables(self, point: Array) -> Array:
        """The v of a point (x, y)."""
        return point[self._free]

    def point(self, v: Array) -> tuple[Array, Array]:
        """The x and y of v."""
        point = self._problem.lower.copy()
        point[self._free] = v
        return point[: self._problem.nx], point[self._problem.nx :]

    def widened(self, radii: Array, v: Array) -> Array:
        """Radii that hold v. Those of y grow together, as the entries of a matrix do."""
        ratios = np.maximum(abs(v) / radii, 1)
        ratios[: self.ny] = ratios[: self.ny].max(initial=1)
        return radii * ratios

    def rows(self, v: Array) -> Array:
        """The cost and the packed matrices."""
        x, y = self.point(v)
        return self._terms @ np.outer(self._problem.monomials(x), np.append(1.0, y)).ravel()

    def is_inside(self, v: Array) -> bool:
        """Whether every matrix is positive definite in floating point."""
        with contextlib.suppress(np.linalg.LinAlgError):
            return all(
                np.isfinite(np.linalg.cholesky(M)).all() for M in self.matrices(self.rows(v))
            )
        return False

    def slopes(self, v: Array) -> Array:
        """The derivatives of the rows, one line for each variable."""
        (x, y), problem = self.point(v), self._problem
        in_y = (self._by_monomial @ problem.monomials(x)).reshape(problem.ny + 1, -1)
        factors = (self._by_column @ np.append(1.0, y)).reshape(len(problem.exponents), -1)
        return np.vstack([in_y[1 + self._y - problem.nx], self._derivatives(x) @ factors])

    def curvature(self, v: Array, duals: Sequence[Array]) -> tuple[Array, Array]:
        """The Lagrangian's second derivatives: in y and x, and in x twice."""
        (x, y), problem = self.point(v), self._problem
        weights = np.concatenate([[1.0], *(-pack(Z).ravel() for Z in duals)])
        table = (self._transposed @ weights).reshape(-1, problem.ny + 1)
        mixed = (self._derivatives(x) @ table[:, 1 + self._y - problem.nx]).T
        pure = np.zeros((self.nx, self.nx))
        if not self._is_biaffine:
            factors = table @ np.append(1.0, y)
            for row, i in zip(pure, self._x, strict=True):
                lowered = np.maximum(problem.exponents - np.eye(problem.nx, dtype=int)[i], 0)
                row[:] = _derivatives(lowered, x)[self._x] @ (factors * problem.exponents[:, i])
        return mixed, pure

    def matrices(self, rows: Array) -> list[Array]:
        """For each side, the stack of matrices in these rows. Leading axes are kept."""
        return self.unpacked(rows[..., 1:])

    def unpacked(self, packed: Array) -> list[Array]:
        """The same, for rows without the cost."""
        stacks, start = [], 0
        for side, count in self._counts.items():
            stop = start + count * side * (side + 1) // 2
            part = packed[..., start:stop].reshape(*packed.shape[:-1], count, -1)
            stacks.append(unpack(part, side))
            start = stop
        return stacks

    def diagonal(self, diagonals: Sequence[Array]) -> Array:
        """The packed matrices with these diagonals."""
        return self._ones * np.concatenate([each.ravel() for each in diagonals])[self._heads]

    def _derivatives(self, x: Array) -> Array:
        exponents = self._problem.exponents
        return (exponents.T if self._is_biaffine else _derivatives(exponents, x))[self._x]


def takes(problem: Problem) -> bool:
    """Whether every constraint can be a definite matrix, and their derivatives fit in memory."""
    fitting = all(
        cone.kind in ("nonnegative", "semidefinite")
        or (cone.kind in ("second-order", "rotated") and cone.size <= LONGEST_VECTOR)
        for cone in problem.cones
    )
    size = sum(cone.count * cone.size**2 for cone in problem.cones) + 3 * len(problem.lower)
    widest = max(len(problem.lower), len(problem.exponents))
    return fitting and bool(problem.cones) and size * widest <= MOST_ENTRIES


def _with_every_x(problem: Problem) -> Problem:
    """The problem with each entry of x among its monomials, as the bounds need."""
    missing = ~problem.exponents[problem.exponents.sum(axis=1) == 1].any(axis=0)
    exponents = np.vstack([problem.exponents, np.eye(problem.nx, dtype=int)[missing]])
    terms = problem.terms.copy()
    terms.resize((terms.shape[0], len(exponents) * (problem.ny + 1)))
    return replace(problem, exponents=exponents, terms=terms)


def _derivatives(exponents: Array, x: Array) -> Array:
    """Of the monomials, one line for each entry of x."""
    k, i = exponents.nonzero()
    lowered = exponents[k] - np.eye(len(x), dtype=int)[i]
    found = np.zeros((len(x), len(exponents)))
    found[i, k] = exponents[k, i] * np.prod(x**lowered, axis=1)
    return found


def _sorted_rows(problem: Problem, is_free: Array) -> tuple[sparse.csr_array, dict[int, int]]:
    """The terms of the cost and of the matrices, and the number of matrices of each side."""
    by_side: dict[int, list[sparse.csr_array]] = {}
    for cone, span in spans(problem.cones, 1):
        rows = problem.terms[span]
        if cone.kind != "semidefinite" and cone.size > 1:
            rows = sparse.kron(sparse.eye_array(cone.count), _arrow(cone), "csr") @ rows
        by_side.setdefault(cone.size, []).append(rows)
    box = box_rows(
        np.where(is_free, problem.lower, -np.inf), np.where(is_free, problem.upper, np.inf)
    ).tocoo()
    if box.shape[0]:
        alone = problem.exponents * (problem.exponents.sum(axis=1) == 1)[:, None]
        columns = np.r_[0, alone.argmax(axis=0) * (problem.ny + 1), 1 : problem.ny + 1]
        shape = (box.shape[0], problem.terms.shape[1])
        by_side.setdefault(1, []).append(
            sparse.csr_array((box.data, (box.row, columns[box.col])), shape)
        )
    counts = {
        side: sum(rows.shape[0] for rows in parts) // (side * (side + 1) // 2)
        for side, parts in by_side.items()
    }
    parts = [problem.terms[[0]], *(rows for parts in by_side.values() for rows in parts)]
    return sparse.csr_array(sparse.vstack(parts)), counts


@functools.cache
def _arrow(cone: Cone) -> Array:
    """The map from (t, w) to the packed ``[[t, w'], [w, t I]]``."""
    I = np.eye(cone.size)
    images = I[0, :, None] * I[:, None] + I[:, :, None] * I[0]
    images[0] = I
    return pack(images).T @ (turned(I) if cone.kind == "rotated" else I)
