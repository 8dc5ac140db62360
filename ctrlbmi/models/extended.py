"""Arrays of long numbers, on which the same formulas run as on floats.

They are numpy arrays of python-flint's numbers, used without their radii: this is arithmetic for
searches, not for proofs. It must be done inside `extended_precision`.
"""

import contextlib
import functools
from typing import Any

import numpy as np
from flint import arb, arb_mat

from ctrlbmi.proofs.arithmetic import precision
from ctrlbmi.runtime.arrays import Array

ZERO = 1e-13  # singular values this far below the data are taken for rounding
EXTENDED_ZERO = 1e-100
BITS = 704

extended_precision: Any = functools.partial(precision, BITS)


def is_extended(M: Array) -> bool:
    """Whether an array holds long numbers."""
    return M.dtype == object


def extended(M: Array) -> Array:
    """An array as long numbers."""
    return np.frompyfunc(lambda entry: arb(entry).mid(), 1, 1)(M)


def floats(M: Array) -> Array:
    """An array, rounded if it is extended."""
    return M.astype(float, copy=False)


def to_flint(M: Array) -> arb_mat:
    """A matrix in the form in which python-flint works on all of it at once."""
    return arb_mat(*M.shape, M.ravel().tolist())


def from_flint(M: arb_mat) -> Array:
    """The inverse of `to_flint`."""
    return np.array(M.mid().entries(), object).reshape(M.nrows(), M.ncols())


def solve(A: Array, B: Array) -> Array:
    """``inv(A) B``, in the longer of their precisions."""
    if not (is_extended(A) or is_extended(B)):
        return np.linalg.solve(A, B)
    if B.size == 0:
        return B
    with contextlib.suppress(ZeroDivisionError):
        return from_flint(to_flint(A).solve(to_flint(B), algorithm="approx"))
    raise np.linalg.LinAlgError


def cholesky(M: Array) -> Array:
    """The lower triangular factor of an extended positive definite matrix."""
    L = extended(np.tril(M))
    for k in range(len(L)):
        column = extended(L[k:, k] - L[k:, :k] @ L[k, :k])
        if not column[0] > 0:
            raise np.linalg.LinAlgError
        L[k:, k] = extended(column / column[0].sqrt())
    return L


def column_space(M: Array, tolerance: float) -> tuple[Array, Array]:
    """Orthonormal bases of the range and of the rest. Lengths up to `tolerance` count as zero."""
    if not is_extended(M):
        U, values, _ = np.linalg.svd(M)
        rank = int(np.sum(values > tolerance))
        return U[:, :rank], U[:, rank:]
    Q, R, rank = extended(np.eye(len(M))), extended(M), 0
    while rank < min(M.shape):  # Householder's reflections, with the longest column first
        lengths = np.linalg.norm(floats(R[rank:]), axis=0)
        if not lengths.max() > tolerance:
            break
        v = R[rank:, lengths.argmax()].copy()
        v[0] += (v @ v) ** 0.5 * (1 if v[0] >= 0 else -1)
        w = v * (2 / (v @ v))
        R[rank:] = extended(R[rank:] - np.outer(w, v @ R[rank:]))
        Q[:, rank:] = extended(Q[:, rank:] - np.outer(Q[:, rank:] @ w, v))
        rank += 1
    return Q[:, :rank], Q[:, rank:]
