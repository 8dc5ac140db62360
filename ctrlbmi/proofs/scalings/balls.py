"""Stacks of complex matrices as midpoints and radii, in floating point with bounded rounding.

The bounds hold for IEEE arithmetic with sums in any order, as in Rump, "Fast and parallel interval
arithmetic". Overflow leaves entries that are not finite, and those prove nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.runtime.arrays import Array

EPS = 2.0**-51  # four unit roundoffs: above the error of a complex sum or product
UNDERFLOW = 1e-140  # far above all that underflow can lose in one step


class Ball(NamedTuple):
    """The matrices within `rad` of `mid`, entry by entry."""

    mid: Array
    rad: Array

    @property
    def size(self) -> Array:
        """A bound on each entry's modulus."""
        return up(abs(self.mid) + self.rad)

    def part(self, rows: slice | Array, columns: slice | Array) -> "Ball":
        """A submatrix."""
        return Ball(self.mid[..., rows, :][..., columns], self.rad[..., rows, :][..., columns])


def up(bound: Array) -> Array:
    """Above the true value of a sum of products of nonnegative floats, with under 1e5 terms."""
    return bound * (1 + 1e-10) + UNDERFLOW


def rounding(terms: int) -> float:
    """The error of a complex inner product, relative to that of the moduli."""
    return (terms + 2) * EPS


def exact(mid: Array) -> Ball:
    """A ball with no radius."""
    return Ball(mid, np.zeros(mid.shape))


def adjoint(M: Array) -> Array:
    """The conjugate transposes."""
    return M.conj().swapaxes(-1, -2)


def plus(a: Ball, b: Ball, sign: int = 1) -> Ball:
    """The sum, or with ``sign = -1`` the difference."""
    mid = a.mid + sign * b.mid
    return Ball(mid, up(a.rad + b.rad + EPS * abs(mid)))


def scaled(a: Ball, factors: Array) -> Ball:
    """The product with exact factors, entry by entry."""
    mid = a.mid * factors
    return Ball(mid, up(a.rad * abs(factors) + EPS * abs(mid)))


def times(a: Ball, b: Ball) -> Ball:
    """The matrix product."""
    size = abs(b.mid)
    rad = abs(a.mid) @ up(b.rad + rounding(size.shape[-2]) * size) + a.rad @ (size + b.rad)
    return Ball(a.mid @ b.mid, up(rad))


def approximate_inverse(P: Array) -> Array:
    """Inverses with no claim; nan where there is none."""
    try:
        return np.linalg.inv(P)
    except np.linalg.LinAlgError:
        return P * np.nan if P.ndim == 2 else np.array([approximate_inverse(each) for each in P])


def defect(R: Array, P: Ball) -> Array:
    """A bound on ``|I - R P|``."""
    return plus(exact(np.eye(R.shape[-1])), times(exact(R), P), -1).size


def neumann_bound(N: Array, b: Array) -> Array:
    """A bound on ``inv(I - N) b`` for N, b >= 0; nan unless N's spectral radius is proved under 1.

    Any Y > 0 with ``N Y + b < Y`` proves both.
    """
    Y, power = 1.001 * up(up(b)), 1.05 * N
    for _ in range(6):
        Y = Y + power @ Y
        holds = (up(N @ Y + b) < Y).all(axis=(-1, -2), keepdims=True)
        if holds.all():
            break
        power = power @ power + UNDERFLOW
    return np.where(holds, Y, np.nan)


def solve(P: Ball, B: Ball) -> Ball:
    """``inv(P) B``, for a B with columns. A finite radius proves that P is invertible."""
    R = approximate_inverse(P.mid)
    X = R @ B.mid
    residual = plus(B, times(P, exact(X)), -1)
    return Ball(X, neumann_bound(defect(R, P), abs(R) @ residual.size))


def approximate_cholesky(S: Array) -> Array:
    """Lower factors of a stack, with no claim; nan where there is none."""
    try:
        return np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        flat = S.reshape(-1, *S.shape[-2:])
        factors = np.full(flat.shape, np.nan, complex)
        for k, each in enumerate(flat):
            factor, failure = lapack.zpotrf(each, lower=1)
            if not failure:
                factors[k] = factor
        return factors.reshape(S.shape)


def is_positive_definite(S: Ball) -> Array:
    """Whether every Hermitian matrix in each ball is. The diagonals should be of similar sizes.

    Such a matrix is ``L L* + shift I + E``, where the norm of E is under the shift.
    """
    n = S.mid.shape[-1]
    I, spread = np.eye(n), _norm_bound(S.rad)
    trace = abs(np.einsum("...ii->...", S.mid))
    shift = 1.001 * spread + 8 * n * rounding(n) * trace + 1e-100
    L = approximate_cholesky(S.mid - shift[..., None, None] * I)
    rest, size = S.mid - L @ adjoint(L), abs(L)
    error = abs(rest - shift[..., None, None] * I) + EPS * abs(rest)
    error += rounding(n) * size @ size.swapaxes(-1, -2)
    return np.asarray(up(spread + _norm_bound(error)) < shift)


def _norm_bound(sizes: Array) -> Array:
    """Above the spectral norm of any matrix whose moduli are at most `sizes`."""
    return up(np.maximum(sizes.sum(axis=-1).max(axis=-1), sizes.sum(axis=-2).max(axis=-1)))
