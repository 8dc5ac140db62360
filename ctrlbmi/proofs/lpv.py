"""Certificates and witnesses for ``dx = A(t) x``, with A(t) in the convex hull of some vertices."""

import functools
import math
from collections.abc import Callable

import numpy as np
from flint import arb, arb_mat, arb_poly, fmpq_mat

from ctrlbmi.proofs.arithmetic import (
    ball_matrix,
    decided,
    is_positive_definite,
    nearest_floats,
    rational,
    rational_matrix,
)
from ctrlbmi.proofs.polynomials import is_hurwitz, onto_half_plane
from ctrlbmi.runtime.arrays import Array

DIGITS = 8  # to which a growth rate is enclosed
MOST_BITS = 2048

SlowerThan = Callable[[float], bool | None]  # whether the true growth rate is below a given one


def is_certificate(vertices: Array, pieces: Array, tau: Array, form: str) -> bool | None:
    """Whether the "max" or the "min" of the forms ``x' P_i x`` is a Lyapunov function.

    Each P_i must be positive definite, each multiplier nonnegative, and for each vertex A_k
    ``A_k' P_i + P_i A_k + sum_j tau[k, i, j] (P_i - P_j) < 0``. The minimum negates the sum.
    """
    if not (np.isfinite(pieces).all() and np.isfinite(tau).all() and (tau >= 0).all()):
        return False
    if not np.array_equal(pieces, pieces.swapaxes(1, 2)):
        return False
    if (pieces == pieces[0]).all():
        pieces = pieces[:1]
    sign = {"max": 1, "min": -1}[form]
    P = [ball_matrix(piece) for piece in pieces]

    def decrease(k: int, i: int) -> arb_mat:
        product = P[i] * ball_matrix(vertices[k])
        terms = ((P[i] - Q) * arb(sign * float(tau[k, i, j])) for j, Q in enumerate(P))
        return -sum(terms, product + product.transpose())

    def question() -> bool | None:
        decreases = (decrease(k, i) for k in range(len(vertices)) for i in range(len(P)))
        for matrices in (decreases, P):
            for matrix in matrices:
                if not (answer := is_positive_definite(matrix)):
                    return answer
        return True

    return decided(question, most=MOST_BITS)


def combinations(vertices: Array, weights: Array) -> Array:
    """The matrix that each row of weights makes of the vertices, rounded once."""
    return np.array([nearest_floats(_combination(vertices, row)) for row in weights])


def proved_growth(
    vertices: Array, weights: Array, durations: Array, estimate: float
) -> float | None:
    """The rate at which a periodic signal makes the state grow, if it is proved to be positive.

    Row k of `weights` must be a convex combination, exactly, and is held for ``durations[k]``.
    The `estimate` is returned if it is right to `DIGITS` digits, and is otherwise replaced.
    """
    if not (np.isfinite(weights).all() and np.isfinite(durations).all()):
        return None
    if weights.min() < 0 or durations.min() <= 0:
        return None
    if any(sum(map(rational, row)) != 1 for row in weights):
        return None
    matrices = [_combination(vertices, row) for row in weights]
    fastest = 2 * vertices.shape[1] * float(np.abs(vertices).max())  # above every norm

    def question() -> float | None:
        slower_than = _constant(matrices[0]) if len(matrices) == 1 else _cycle(matrices, durations)
        return _enclosed_rate(slower_than, estimate, min(fastest, 1e300))

    return decided(question, most=MOST_BITS) or None


def _combination(vertices: Array, weights: Array) -> fmpq_mat:
    terms = (rational_matrix(vertices[k]) * rational(weights[k]) for k in np.flatnonzero(weights))
    return sum(terms, fmpq_mat(*vertices.shape[1:]))


def _constant(A: fmpq_mat) -> SlowerThan:
    polynomial = arb_mat(A).charpoly()
    return lambda rate: is_hurwitz(polynomial(arb_poly([rate, 1])).coeffs())


def _cycle(matrices: list[fmpq_mat], durations: Array) -> SlowerThan:
    """The growth over one period is the spectral radius of the product of the exponentials."""
    times = [arb(float(time)) for time in durations]
    flows = [(arb_mat(A) * time).exp() for A, time in zip(matrices, times, strict=True)]
    coefficients = functools.reduce(lambda first, then: then * first, flows).charpoly().coeffs()

    def slower_than(rate: float) -> bool | None:
        radius = (sum(times) * arb(rate)).exp()
        scaled = [c * radius**power for power, c in enumerate(coefficients)]
        return is_hurwitz(onto_half_plane(scaled, len(scaled) - 1))

    return slower_than


def _enclosed_rate(slower_than: SlowerThan, estimate: float, fastest: float) -> float | None:
    """The growth rate; zero if it is not above ``1e-40 fastest``, and None if undecided."""
    ratio = 1 + 0.1**DIGITS
    if (
        0 < estimate < fastest
        and slower_than(estimate / ratio) is False
        and slower_than(estimate * ratio)
    ):
        return estimate
    low, high = max(1e-40 * fastest, 1e-300), fastest
    if slower_than(0.0) or (decays := slower_than(low)):
        return 0.0
    if decays is None or not slower_than(high):
        return None
    while high > low * ratio:
        middle = math.sqrt(low) * math.sqrt(high)
        if (is_above := slower_than(middle)) is None:
            return None
        low, high = (low, middle) if is_above else (middle, high)
    return low
