"""Arrays of rationals and balls, and the functions of them that cvxpy's atoms are made of.

An entry stays rational for as long as it can, so that a constraint met with equality is decided.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat

from ctrlbmi.proofs.arithmetic import ball_matrix, is_positive_definite, rational
from ctrlbmi.runtime.arrays import Array

ZERO, ONE = fmpq(0), fmpq(1)
BEYOND_FLOATS = fmpq(2) ** 4096  # stands for the inf in a bound such as x <= inf
MOST_ELIMINATED = 60  # the side of the largest matrix whose pivots are worked out


class UndefinedError(ArithmeticError):
    """A function's argument lies outside its domain."""


def exact(floats: Any) -> Array:
    """Floats as an array of rationals."""
    floats = np.asarray(floats, float)
    distinct, which = np.unique(floats.ravel(), return_inverse=True)
    values = [
        rational(v) if math.isfinite(v) else BEYOND_FLOATS * (1 if v > 0 else -1)
        for v in distinct.tolist()
    ]
    return np.array(values, object)[which].reshape(floats.shape)


def rounded(values: Any) -> Array:
    """Rationals or balls as an array of floats."""
    values = np.asarray(values, object)
    return np.array([float(arb(v)) for v in values.flat], float).reshape(values.shape)


def all_hold(answers: Iterable[bool | None]) -> bool | None:
    """False if any is, else None if any is undecided."""
    distinct = set(answers)
    return False if False in distinct else None if None in distinct else True


def is_nonnegative(x: Any, strict: bool = False) -> bool | None:
    """Whether x >= 0, or with `strict` whether x > 0."""
    if x > 0 or x < 0:
        return bool(x > 0)
    return not strict if x >= 0 and x <= 0 else None


def larger(a: Any, b: Any) -> Any:
    """The maximum of two numbers."""
    return a if a >= b else b if b >= a else arb(a).union(arb(b))


def ascending(values: Iterable[Any]) -> list[Any]:
    """The numbers in order. Balls are widened to enclose the true ones, whatever their order."""
    values = list(values)
    if all(isinstance(v, fmpq) for v in values):
        return sorted(values)
    radius = arb(0, max(arb(v).rad() for v in values))
    return [middle + radius for middle in sorted(arb(v).mid() for v in values)]


def whole_power(x: Any, p: int) -> Any:
    """x to a whole power, for x of either sign."""
    if p < 0:
        return ONE / whole_power(x, -p)
    if p < 2:
        return x if p else ONE
    half = whole_power(x if p <= 64 else arb(x), p // 2)
    return half * half * x if p % 2 else half * half


def real_power(x: Any, p: fmpq) -> Any:
    """x to any power, for an x that is known not to be negative."""
    if p.q == 1:
        return whole_power(x, int(p.p))
    if x > 0:
        return arb(x) ** arb(p)
    if p < 0:
        raise UndefinedError
    return ZERO if x <= 0 else arb(0).union(x.upper() ** arb(p))


def logarithm(x: Any) -> arb:
    """The natural logarithm."""
    if not x > 0:
        raise UndefinedError
    return arb(x).log()


def exponential(x: Any) -> Any:
    """e to the power x."""
    return ONE if is_nonnegative(-abs(x)) else arb(x).exp()


def norm(values: Array) -> Any:
    """The Euclidean norm of all the entries."""
    return real_power(sum((v * v for v in values.flat), ZERO), fmpq(1, 2))


def as_matrix(M: Array, *others: Array) -> Any:
    """A rational matrix if this array and the others are rational, and else one of balls."""
    is_rational = all(isinstance(v, fmpq) for each in (M, *others) for v in each.flat)
    return (fmpq_mat if is_rational else arb_mat)(*M.shape, M.ravel().tolist())


def as_array(M: Any) -> Array:
    """The inverse of `as_matrix`."""
    return np.array(M.entries(), object).reshape(M.nrows(), M.ncols())


def product(left: Array, right: Array) -> Array:
    """``left @ right``."""
    if left.ndim == right.ndim == 2:
        return as_array(as_matrix(left, right) * as_matrix(right, left))
    return left @ right


def symmetrized(M: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (M + M.swapaxes(-1, -2)) / 2


def eigenvalues(M: Array) -> list[Any]:
    """Those of a symmetric matrix, ascending.

    With V the floating-point eigenvectors, those of V'MV are within its off-diagonal part of its
    diagonal (Weyl), and differ from M's by factors within |V'V - I| of one (Ostrowski).
    """
    if all(is_nonnegative(-abs(v)) for v in M[~np.eye(len(M), dtype=bool)]):
        return ascending(M.diagonal())
    floats = rounded(M)
    if not np.isfinite(floats).all():
        raise UndefinedError
    V = ball_matrix(np.linalg.eigh(floats)[1])
    W = as_array(V.transpose() * arb_mat(as_matrix(M)) * V)
    shift = norm(W[~np.eye(len(M), dtype=bool)])
    stretch = norm(as_array(V.transpose() * V) - exact(np.eye(len(M))))
    shift, stretch = arb(0, arb(shift).upper()), arb(0, arb(stretch).upper())
    return [(value + shift) / (1 + stretch) for value in ascending(W.diagonal())]


def is_semidefinite(M: Array, strict: bool = False) -> bool | None:
    """Whether a symmetric matrix is positive semidefinite, or with `strict` positive definite."""
    signs = all_hold(is_nonnegative(v, strict) for v in M.diagonal())
    if signs is False:
        return False
    exponents = np.frexp(np.sqrt(abs(rounded(M.diagonal()))))[1]
    scales = exact(np.ldexp(1.0, -exponents))
    answer = is_nonnegative(eigenvalues(M * scales * scales[:, None])[0], strict)
    if answer is not None or len(M) > MOST_ELIMINATED:
        return answer
    matrix = as_matrix(M)
    if strict or isinstance(matrix, arb_mat):
        return is_positive_definite(matrix) or (False if isinstance(matrix, fmpq_mat) else None)
    coefficients = (-matrix).charpoly().coeffs()  # its roots are real: by Descartes, none is > 0
    return all(c >= 0 for c in coefficients)


def largest(values: Iterable[Any]) -> Any:
    """The maximum of several numbers."""
    return functools.reduce(larger, values)
