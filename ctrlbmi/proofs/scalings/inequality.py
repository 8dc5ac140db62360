"""The inequality of Fan, Tits and Doyle, proved for scalings that are affine on an interval.

If blocks of norm up to 1 map v to d, then ``d* D d - v* D v + j (d* G v - v* G d) <= 0`` for any
D > 0 that commutes with them, and any Hermitian G that does so and vanishes on complex blocks. So
if that form is positive definite on v = M d, the loop has no solution but zero.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from ctrlbmi.proofs.scalings import balls
from ctrlbmi.proofs.scalings.balls import EPS, Ball, adjoint, rounding, up
from ctrlbmi.proofs.scalings.expansion import Expansion
from ctrlbmi.proofs.scalings.forms import REAL, Structure
from ctrlbmi.runtime.arrays import Array


def holds(M: Expansion, structure: Structure, D: Array, G: Array) -> Array:
    """For each interval, whether the scalings prove it.

    D and G have a row for each copy, and are given at both ends: ``D[interval, end]``. What does
    not fit the structure is dropped from them.
    """
    is_shared = structure.blocks[:, None] == structure.blocks
    D, G = _affine(D * is_shared), _affine(G * (is_shared & (structure.kinds == REAL)))
    multiplier = _multiplier(structure, D, G)
    count, powers, _, m = M.terms.shape
    identity = np.zeros((count, powers, m, m))
    identity[:, 0] = np.eye(m)
    W = np.concatenate([M.terms, identity], axis=2)
    error = np.concatenate([M.error, np.zeros((count, m, m))], axis=1)
    factor = balls.approximate_cholesky(adjoint(W[:, 0]) @ multiplier[:, 0] @ W[:, 0])
    proved = np.isfinite(factor).all(axis=(1, 2)) & np.isfinite(error).all(axis=(1, 2))
    if proved.any():
        T = adjoint(balls.approximate_inverse(factor[proved]))
        S = _bernstein_form(W[proved], error[proved], multiplier[proved], T)
        proved[proved] = balls.is_positive_definite(S).all(axis=1) & _is_positive(D[proved])
    return np.asarray(proved)


def _affine(ends: Array) -> Array:
    """Hermitian coefficients of 1 and t. These floats are the scalings from here on."""
    both = np.stack([ends[:, 0] + ends[:, 1], ends[:, 1] - ends[:, 0]], axis=1) / 4
    return both + adjoint(both)


def _is_positive(D: Array) -> Array:
    ends = np.stack([D[:, 0] - D[:, 1], D[:, 0] + D[:, 1]], axis=1)
    scales = abs(np.einsum("...ii->...i", ends)) ** -0.5
    ball = balls.scaled(Ball(ends, up(EPS * abs(ends))), scales[..., None])
    return np.asarray(balls.is_positive_definite(balls.scaled(ball, scales[..., None, :])).all(1))


def _multiplier(structure: Structure, D: Array, G: Array) -> Array:
    """The quadratic form's matrix on (v, d)."""

    def spread(X: Array, rows: Array, columns: Array) -> Array:
        first, second = (np.arange(len(c)) - np.searchsorted(c, c) for c in (rows, columns))
        return np.asarray(X[..., rows[:, None], columns] * (first[:, None] == second))

    v, d = structure.outputs, structure.inputs
    coupling = 1j * spread(G, d, v)
    return np.block([[-spread(D, v, v), adjoint(coupling)], [coupling, spread(D, d, d)]])


def _bernstein_form(W: Array, error: Array, multiplier: Array, T: Array) -> Ball:
    """Balls whose convex hull holds ``(W T)* multiplier (W T)`` for every t in [-1, 1]."""
    count, powers, rows, m = W.shape
    U = W @ T[:, None]
    U_error = up(up(error + rounding(m) * abs(W).sum(axis=1)) @ abs(T))
    U_size, weights = abs(U).sum(axis=1), abs(multiplier).sum(axis=1)
    Y = np.zeros((count, powers + 1, rows, m), complex)
    Y[:, :-1] = multiplier[:, :1] @ U
    Y[:, 1:] += multiplier[:, 1:] @ U
    Y_size, Y_rounding = abs(Y).sum(axis=1), up(rounding(rows + 1) * (weights @ U_size))
    products = adjoint(U.swapaxes(1, 2).reshape(count, rows, -1)) @ Y.swapaxes(1, 2).reshape(
        count, rows, -1
    )
    products = products.reshape(count, powers, m, powers + 1, m).swapaxes(2, 3)
    pairs = powers * (powers + 1)
    mid = _bernstein_weights(powers) @ products.reshape(count, pairs, m * m).view(float)
    cross = U_error.swapaxes(1, 2) @ up(Y_size + Y_rounding + weights @ U_error / 2)
    rad = U_size.swapaxes(1, 2) @ up(Y_rounding + rounding(rows + pairs + 2) * Y_size)
    rad = up(rad + cross + cross.swapaxes(1, 2))
    S = mid.view(complex).reshape(count, -1, m, m)
    # The form is Hermitian, so it is in the hull of the Hermitian parts too.
    S = (S + adjoint(S)) / 2
    return Ball(S, up((rad + rad.swapaxes(1, 2))[:, None] / 2 + EPS * abs(S)))


@functools.cache
def _bernstein_weights(powers: int) -> Array:
    """The Bernstein coefficients on [-1, 1] of each ``t ** (i + j)``. None exceeds 1 in size."""
    n = 2 * powers - 1

    def coefficient(k: int, power: int) -> float:
        ways = (math.comb(k, i) * math.comb(n - k, power - i) for i in range(power + 1))
        total = sum((-1) ** (power - i) * count for i, count in enumerate(ways))
        return float(Fraction(total, math.comb(n, power)))

    degrees = [i + j for i in range(powers) for j in range(powers + 1)]
    return np.array([[coefficient(k, power) for power in degrees] for k in range(n + 1)])
