"""Matrix expressions, so that a builder can write an inequality as its paper does."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi.problem import ASYMMETRY, Problem
from ctrlbmi.core.conic.cones import Cone, pack, positions
from ctrlbmi.runtime.arrays import Array

# The entries of x in a product, with repeats, and where in (1, y) a variable's entries begin.
Key = tuple[tuple[int, ...], int]
CONSTANT: Key = ((), 0)


class Matrix:
    """A matrix that is polynomial in x and affine in y.

    Each term is a stack of matrices: one for each entry of a variable of y, or just one.
    """

    __array_ufunc__ = None  # so that numpy leaves ``array @ Matrix`` to us

    def __init__(self, terms: dict[Key, Array], shape: Sequence[int]) -> None:
        self.terms = {key: stack for key, stack in terms.items() if stack.any()}
        self.shape = (shape[0], shape[1])

    @staticmethod
    def of(value: Any) -> "Matrix":
        """A constant as a `Matrix`."""
        if isinstance(value, Matrix):
            return value
        array = np.atleast_2d(np.asarray(value, float))
        return Matrix({CONSTANT: array[None]}, array.shape)

    @property
    def T(self) -> "Matrix":
        return Matrix(
            {k: stack.swapaxes(1, 2) for k, stack in self.terms.items()}, self.shape[::-1]
        )

    def trace(self) -> "Matrix":
        terms = {k: np.trace(s, axis1=1, axis2=2)[:, None, None] for k, s in self.terms.items()}
        return Matrix(terms, (1, 1))

    def __getitem__(self, index: tuple[slice, slice]) -> "Matrix":
        terms = {key: stack[:, index[0], index[1]] for key, stack in self.terms.items()}
        return Matrix(terms, np.empty(self.shape)[index].shape)

    def __add__(self, other: Any) -> "Matrix":
        other = Matrix.of(other)
        if other.shape != self.shape:
            raise ValueError(f"cannot add shapes {self.shape} and {other.shape}")
        terms = dict(self.terms)
        for key, stack in other.terms.items():
            terms[key] = terms[key] + stack if key in terms else stack
        return Matrix(terms, self.shape)

    def __neg__(self) -> "Matrix":
        return self * -1.0

    def __sub__(self, other: Any) -> "Matrix":
        return self + -Matrix.of(other)

    def __rsub__(self, other: Any) -> "Matrix":
        return -self + other

    def __mul__(self, other: Any) -> "Matrix":
        """The product with a scalar, on either side."""
        other = Matrix.of(other)
        return self._product(other, np.multiply, np.broadcast_shapes(self.shape, other.shape))

    def __matmul__(self, other: Any) -> "Matrix":
        other = Matrix.of(other)
        return self._product(other, np.matmul, (self.shape[0], other.shape[1]))

    def __rmatmul__(self, other: Any) -> "Matrix":
        return Matrix.of(other) @ self

    __radd__, __rmul__ = __add__, __mul__

    def _product(self, other: "Matrix", multiply: Any, shape: Sequence[int]) -> "Matrix":
        terms: dict[Key, Array] = {}
        for (left, a), (right, b) in itertools.product(self.terms.items(), other.terms.items()):
            if left[1] and right[1]:
                raise ValueError("a product of two variables needs a complicating one")
            key = (tuple(sorted(left[0] + right[0])), left[1] + right[1])
            terms[key] = terms.get(key, 0) + multiply(a, b)
        return Matrix(terms, shape)


def block(rows: Sequence[Sequence[Any]]) -> Matrix:
    """A matrix from blocks. None is the transpose of the opposite block, or zero if both are."""
    grid = [[None if part is None else Matrix.of(part) for part in row] for row in rows]
    parts = {(i, j): p for i, row in enumerate(grid) for j, p in enumerate(row) if p is not None}
    parts = {(j, i): part.T for (i, j), part in parts.items() if _is_gap(grid, j, i)} | parts
    heights = {i: part.shape[0] for (i, _), part in parts.items()}
    widths = {j: part.shape[1] for (_, j), part in parts.items()}
    top, left = (np.cumsum([0, *(s[k] for k in sorted(s))]) for s in (heights, widths))
    terms: dict[Key, Array] = {}
    for (i, j), part in parts.items():
        for key, stack in part.terms.items():
            if key not in terms:
                terms[key] = np.zeros((len(stack), top[-1], left[-1]))
            terms[key][:, top[i] : top[i + 1], left[j] : left[j + 1]] = stack
    return Matrix(terms, (top[-1], left[-1]))


def _is_gap(grid: list[list[Matrix | None]], i: int, j: int) -> bool:
    return i < len(grid) and j < len(grid[i]) and grid[i][j] is None


def plus_transpose(M: Any) -> Any:
    """``M + M'``."""
    return M + M.T


@dataclass(frozen=True)
class Inequality:
    """`matrix` lies in `cone`."""

    matrix: Matrix
    cone: Cone


def positive_semidefinite(M: Matrix, *, strict: bool = False) -> Inequality:
    """M >= 0."""
    for stack in M.terms.values():
        if np.abs(stack - stack.swapaxes(1, 2)).max() > 1e3 * ASYMMETRY * max(
            np.abs(stack).max(), 1
        ):
            raise ValueError("a matrix inequality must be symmetric")
    side = M.shape[0]
    return Inequality(M, Cone("nonnegative" if side == 1 else "semidefinite", side, strict=strict))


def negative_semidefinite(M: Matrix) -> Inequality:
    """M <= 0."""
    return positive_semidefinite(-M)


def positive_definite(M: Matrix) -> Inequality:
    """M > 0."""
    return positive_semidefinite(M, strict=True)


def negative_definite(M: Matrix) -> Inequality:
    """M < 0."""
    return positive_definite(-M)


def zero(M: Matrix) -> Inequality:
    """Every entry of M is zero."""
    return Inequality(M, Cone("zero", 1, M.shape[0] * M.shape[1]))


class Model:
    """Declares variables, and turns inequalities in them into a `Problem`."""

    def __init__(self) -> None:
        self._bounds: dict[bool, list[tuple[float, float]]] = {True: [], False: []}
        self._places: dict[str, tuple[bool, Array]] = {}

    def complicating(self, name: str, lower: Any, upper: Any) -> Matrix:
        """A matrix of entries of x, between these bounds. Where they are equal it is constant."""
        pattern = np.arange(np.size(lower)).reshape(np.shape(lower))
        free, first = np.less(lower, upper), len(self._bounds[True])
        self._declare(name, True, pattern, lower, upper)
        places = np.atleast_2d(pattern + first)
        terms: dict[Key, Array] = {
            ((int(i),), 0): 1.0 * (places == i)[None] for i in pattern[free] + first
        }
        return Matrix(
            terms | {CONSTANT: np.atleast_2d(np.where(free, 0.0, lower))[None]}, places.shape
        )

    def symmetric(self, name: str, side: int, bound: float = np.inf) -> Matrix:
        """A symmetric matrix of entries of y, each within the bound."""
        return self._variable(name, positions(side), -bound, bound)

    def full(
        self, name: str, shape: tuple[int, int], lower: Any = -np.inf, upper: Any = np.inf
    ) -> Matrix:
        """A matrix of entries of y."""
        return self._variable(name, np.arange(shape[0] * shape[1]).reshape(shape), lower, upper)

    def scalar(self, name: str, lower: float = -np.inf, upper: float = np.inf) -> Matrix:
        """One entry of y."""
        return self._variable(name, np.array(0), lower, upper)

    def problem(self, inequalities: Sequence[Inequality], minimize: Any = 0.0) -> Problem:
        """The problem of minimizing a scalar expression under the inequalities."""
        nx, width = len(self._bounds[True]), len(self._bounds[False]) + 1
        inequalities = [each for each in inequalities if each.cone.rows]
        monomials: dict[tuple[int, ...], int] = {(): 0}
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        start = 0
        for each in [zero(Matrix.of(minimize)), *inequalities]:
            for (factors, first), stack in each.matrix.terms.items():
                rows = stack.reshape(len(stack), -1) if each.cone.kind == "zero" else pack(stack)
                column, row = rows.nonzero()
                offset = monomials.setdefault(factors, len(monomials)) * width + first
                entries.append((rows[column, row], row + start, column + offset))
            start += each.cone.rows
        data, row, column = map(np.concatenate, zip(*entries, strict=True))
        terms = sparse.csr_array((data, (row, column)), (start, len(monomials) * width))
        exponents = np.array([np.bincount(np.array(f, int), minlength=nx) for f in monomials])
        lower, upper = np.reshape(self._bounds[True] + self._bounds[False], (-1, 2)).T
        places = {name: place + (0 if in_x else nx) for name, (in_x, place) in self._places.items()}
        return Problem(
            exponents, terms, tuple(each.cone for each in inequalities), lower, upper, places
        )

    def _declare(self, name: str, in_x: bool, pattern: Array, lower: Any, upper: Any) -> None:
        bounds = np.zeros((int(pattern.max(initial=-1)) + 1, 2))
        bounds[pattern, 0], bounds[pattern, 1] = lower, upper
        self._places[name] = in_x, pattern + len(self._bounds[in_x])
        self._bounds[in_x] += [(low, high) for low, high in bounds]

    def _variable(self, name: str, pattern: Array, lower: Any, upper: Any) -> Matrix:
        first = len(self._bounds[False]) + 1
        self._declare(name, False, pattern, lower, upper)
        pattern = np.atleast_2d(pattern)
        stack = 1.0 * (pattern == np.arange(pattern.max(initial=-1) + 1)[:, None, None])
        return Matrix({((), first): stack}, pattern.shape)
