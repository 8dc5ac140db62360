"""Exact systems connected by an integer matrix."""

from collections.abc import Sequence

from flint import fmpq_mat

from ctrlbmi.proofs.arithmetic import identity
from ctrlbmi.proofs.rational import Rational
from ctrlbmi.runtime.arrays import Array


def wired(parts: Sequence[Rational], wiring: Array) -> Rational:
    """The system with ``[parts' inputs; outputs] = wiring [parts' outputs; inputs]``.

    Its states are those of the parts, in order. An ill-posed loop raises ZeroDivisionError.
    """
    A, B, C, D = map(block_diagonal, zip(*parts, strict=True))
    p, m = D.nrows(), D.ncols()
    inner, into, out, direct = (
        integer_matrix(rows[:, columns])
        for rows in (wiring[:m], wiring[m:])
        for columns in (slice(p), slice(p, None))
    )
    inverse = (identity(p) - D * inner).inv()
    C, D = inverse * C, inverse * (D * into)  # the parts' outputs
    return Rational(A + B * inner * C, B * (into + inner * D), out * C, direct + out * D)


def block_diagonal(blocks: Sequence[fmpq_mat]) -> fmpq_mat:
    """The matrices along a diagonal."""
    whole = fmpq_mat(sum(M.nrows() for M in blocks), sum(M.ncols() for M in blocks))
    top = left = 0
    for M in blocks:
        for k, entry in enumerate(M.entries()):
            if entry:
                whole[top + k // M.ncols(), left + k % M.ncols()] = entry
        top, left = top + M.nrows(), left + M.ncols()
    return whole


def integer_matrix(matrix: Array) -> fmpq_mat:
    """An array of integers."""
    return fmpq_mat(*matrix.shape, matrix.ravel().tolist())
