"""Descriptor systems, ``E dx = A x + B u``, as ordinary ones.

Wong's sequences split the states into those with dynamics, V, and those that are constrained, W
(Berger, Ilchmann and Trenn, "The quasi-Weierstrass form for regular matrix pencils").
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq_mat
from scipy.linalg import lapack

from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import fraction_array, identity, nearest_floats, rational_matrix
from ctrlbmi.proofs.given import Channels, Given, Matrices
from ctrlbmi.proofs.rational import selection
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

LARGEST_EXACT, LARGEST_DIAGONAL, LARGEST_SINGULAR = 40, 100, 1000  # states
ROUNDING = 1e-15  # for each state, a singular value of the scaled E that stands for zero
NEGLIGIBLE = 1e-11  # the same, in the products that follow
IRREGULAR = "s E - A is singular for every s, so the equations do not determine the states"
IMPROPER = (
    "E is singular and the transfer function is improper: an output depends on derivatives of "
    "the inputs; add fast poles until it is proper"
)


class _Algebra(NamedTuple):
    """Exact or floating-point matrices. A `kernel` has a basis in its columns."""

    times: Callable[[Any, Any], Any]
    solve: Callable[[Any, Any], Any]
    kernel: Callable[[Any], Any]
    width: Callable[[Any], int]


def explicit(E: Array, system: System) -> tuple[System, Given]:
    """A system with the same modes and transfer function, and what claims must be checked on.

    A small one is found exactly, unless E is singular only to within rounding. Otherwise it is
    marked as rounded. With an invertible E, the states stay the same.
    """
    n = system.order
    is_diagonal = np.count_nonzero(E) == np.count_nonzero(E.diagonal())
    rows = _scales(E, system.A)[:, None]
    columns = _scales((E * rows).T, (system.A * rows).T)
    scaled = E * rows * columns
    if n <= (LARGEST_DIAGONAL if is_diagonal else LARGEST_EXACT):
        values = np.linalg.svd(scaled, compute_uv=False)
        if np.sum(values > ROUNDING * n * values[0]) == rational_matrix(E).rank():
            return _exactly(E, system)
    A, B, C, D = system.A * rows, system.B * rows, system.C, system.D
    factors, pivots, _ = lapack.dgetrf(scaled)
    if lapack.dgecon(factors, abs(scaled).sum(axis=0).max())[0] > ROUNDING * n:
        A, B = (columns[:, None] * lapack.dgetrs(factors, pivots, M)[0] for M in (A, B))
    elif is_diagonal and (reduced := _of_index_one(E.diagonal(), system)):
        A, B, C, D = reduced
    else:
        A, B, C, D = _in_floats(scaled, A * columns, B, C * columns, D)
    return _finite(System(A, B, C, D, system.dt)), Matrices(A, B, C, D, rounded=True)


def _scales(E: Array, A: Array) -> Array:
    """Powers of two that bring each row of E, or else of A, near to one."""
    largest = abs(E).max(axis=1)
    largest = np.where(largest > 0, largest, abs(A).max(axis=1))
    return np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000, 1000))


def _finite(system: System) -> System:
    if not np.isfinite(system.matrix).all():
        raise InputError("inv(E) A overflows; rescale the equations")
    return system


def _exactly(E: Array, system: System) -> tuple[System, Given]:
    order = np.arange(len(E))
    if rational_matrix(E).det() == 0:  # the states that are kept are the first independent ones
        order = np.argsort(~E.any(axis=0), kind="stable")
    given = (E[:, order], system.A[:, order], system.B, system.C[:, order], system.D)
    algebra = _Algebra(operator.mul, fmpq_mat.solve, _exact_kernel, fmpq_mat.ncols)
    try:
        exact, (seen, N, driven) = _split(algebra, identity(len(E)), *map(rational_matrix, given))
    except ZeroDivisionError:
        raise InputError(IRREGULAR) from None
    for _ in range(N.nrows()):
        driven = N * driven
        if any((seen * driven).entries()):
            raise InputError(IMPROPER)
    A, B, C, D = map(nearest_floats, exact)
    result = _finite(System(A, B, C, D, system.dt))
    if all(rational_matrix(M) == own for M, own in zip((A, B, C, D), exact, strict=True)):
        return result, Matrices(A, B, C, D)
    A, B, C, D = map(fraction_array, exact)  # bare `Matrices` are taken for floats
    return result, Channels(Matrices(A, B, C, D), [*range(D.shape[1])], [*range(len(D))])


def _exact_kernel(M: fmpq_mat) -> fmpq_mat:
    basis, nullity = M.numer_denom()[0].nullspace()
    rows = selection(range(nullity), basis.ncols()) * fmpq_mat(basis).transpose()
    return rows.rref()[0].transpose()


def _of_index_one(masses: Array, system: System) -> tuple[Array, ...] | None:
    """For a diagonal E, if the algebraic equations give the states that have no mass."""
    n, free, M = len(masses), np.flatnonzero(masses == 0), system.matrix
    block = M[np.ix_(free, free)]
    rows = _scales(block, block)[:, None]
    if not len(free) or np.linalg.cond(block * rows) > 1 / NEGLIGIBLE:
        return None
    M = M - M[:, free] @ np.linalg.solve(block * rows, M[free] * rows)
    M[:n] /= np.where(masses == 0, 1, masses)[:, None]
    kept = System.from_matrix(np.delete(np.delete(M, free, 0), free, 1), n - len(free), 0)
    return kept.A, kept.B, kept.C, kept.D


def _in_floats(E: Array, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, ...]:
    if len(E) > LARGEST_SINGULAR:
        raise InputError(
            f"E is singular, with over {LARGEST_SINGULAR} states, which is too large; "
            "eliminate the algebraic equations first"
        )
    rate = np.ldexp(1.0, np.frexp(abs(A).max())[1])  # the unit of time in which A is near one
    algebra = _Algebra(operator.matmul, np.linalg.solve, _float_kernel, lambda M: M.shape[1])
    try:
        (A, B, C1, D), (seen, N, driven) = _split(
            algebra, np.eye(len(E)), E, A / rate, B / rate, C, D
        )
    except (np.linalg.LinAlgError, InputError):
        raise InputError(
            f"{IRREGULAR}; or E is too badly scaled to tell, in floating point"
        ) from None
    floor = 1e3 * NEGLIGIBLE * np.outer(abs(C).max(axis=1), abs(driven).max(axis=0, initial=0))
    for _ in range(len(N)):
        driven = N @ driven
        if np.any(abs(seen @ driven) > floor * max(abs(N).max(), 1)):
            raise InputError(IMPROPER)
    return rate * A, rate * B, C1, D


def _float_kernel(M: Array) -> Array:
    _, values, right = np.linalg.svd(M)
    return right[np.sum(values > NEGLIGIBLE) :].T


def _split(algebra: _Algebra, I: Any, *given: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A, B, C, D of the proper part; and C, N, B of the rest, whose terms are ``C N**k B``."""
    E, A, B, C, D = given
    times, solve, kernel, width = algebra

    def annihilator(M: Any, basis: Any) -> Any:
        return kernel(times(M, basis).transpose()).transpose()

    def limit(first: Any, second: Any, basis: Any) -> Any:
        """Of the subspaces that `first` maps into what `second` makes of the one before."""
        while width(new := kernel(times(annihilator(second, basis), first))) != width(basis):
            basis = new
        return basis

    V, W = limit(A, E, I), limit(E, A, kernel(I))
    L, M = annihilator(A, W), annihilator(E, V)
    sizes = [width(each) for each in (V, L.transpose(), W, M.transpose())]
    if sizes[0] + sizes[2] != width(I) or sizes[::2] != sizes[1::2]:
        raise InputError(IRREGULAR)
    mass, constraints = times(L, times(E, V)), times(M, times(A, W))
    A1, B1 = (solve(mass, times(L, each)) for each in (times(A, V), B))
    N, B2 = (solve(constraints, times(M, each)) for each in (times(E, W), B))
    C2 = times(C, W)
    return (A1, B1, times(C, V), D - times(C2, B2)), (C2, N, B2)
