"""Certificates and witnesses for ``dx = A x`` or ``x+ = A x``, with A varying in a convex hull."""

import functools
import math
from collections.abc import Callable

import numpy as np
from flint import arb, arb_mat, arb_poly, ctx, fmpq_mat

from ctrlbmi.proofs.arithmetic import (
    ball_matrix,
    decided,
    identity,
    is_positive_definite,
    nearest_floats,
    rational,
    rational_matrix,
)
from ctrlbmi.proofs.polynomials import is_hurwitz, onto_half_plane
from ctrlbmi.runtime.arrays import Array

DIGITS = 8  # to which a growth rate is enclosed
MOST_BITS = 2048
SHARP, MOST_TESTS = 1e-12, 80  # the relative width of a lower bound, and the steps towards it

SlowerThan = Callable[[float], bool | None]  # whether the true growth rate is below a given one


def is_certificate(
    vertices: Array, pieces: Array, tau: Array, form: str, discrete: bool = False
) -> bool | None:
    """Whether the "max" or the "min" of the forms ``x' P_i x`` is a Lyapunov function.

    Each P_i must be positive definite, each multiplier nonnegative, and for each vertex A_k
    ``A_k' P_i + P_i A_k + sum_j tau[k, i, j] (P_i - P_j) < 0``. The minimum negates the sum.

    In discrete time each ``tau[k, i]`` adds up to at most one, and weights a mean Q of the pieces
    in which P_i has the rest. The maximum needs ``A_k' P_i A_k < Q``, and the minimum
    ``A_k' Q A_k < P_i``. Either makes V fall at each vertex. That shows stability, since the
    hull has the joint spectral radius of its vertices.
    """
    if not (np.isfinite(pieces).all() and np.isfinite(tau).all() and (tau >= 0).all()):
        return False
    if not np.array_equal(pieces, pieces.swapaxes(1, 2)):
        return False
    if discrete and any(sum(map(rational, row)) > 1 for row in tau.reshape(-1, len(pieces))):
        return False
    if (pieces == pieces[0]).all():
        pieces = pieces[:1]
    sign = {"max": 1, "min": -1}[form]
    P = [ball_matrix(piece) for piece in pieces]

    def decrease(k: int, i: int) -> arb_mat:
        A = ball_matrix(vertices[k])
        if discrete:
            mean = sum(((Q - P[i]) * arb(float(tau[k, i, j])) for j, Q in enumerate(P)), P[i])
            before, after = (mean, P[i]) if form == "max" else (P[i], mean)
            return before - A.transpose() * after * A
        product = P[i] * A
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
    if not _is_signal(weights, durations):
        return None
    matrices = [_combination(vertices, row) for row in weights]
    fastest = 2 * vertices.shape[1] * float(np.abs(vertices).max())  # above every norm

    def question() -> float | None:
        slower_than = _constant(matrices[0]) if len(matrices) == 1 else _cycle(matrices, durations)
        return _enclosed_rate(slower_than, estimate, min(fastest, 1e300))

    return decided(question, most=MOST_BITS) or None


def least_growth(
    vertices: Array, weights: Array, durations: Array, estimate: float, discrete: bool
) -> float | None:
    """A float just below the growth rate of a periodic signal, whatever its sign.

    In discrete time the durations count steps, and the rate is the factor for one step.
    """
    if not (_is_signal(weights, durations) and math.isfinite(estimate)):
        return None
    if discrete and (durations % 1).any():
        return None
    matrices = [_combination(vertices, row) for row in weights]

    @functools.cache
    def test(_bits: int) -> SlowerThan:
        if discrete:
            return _product(matrices, durations)
        return _constant(matrices[0]) if len(matrices) == 1 else _cycle(matrices, durations)

    def slower_than(rate: float) -> bool | None:
        if discrete and rate <= 0:
            return False
        return decided(lambda: test(ctx.prec)(rate), most=MOST_BITS)

    width = SHARP * (abs(estimate) or 1e-3 * float(np.abs(vertices).max())) + 1e-300
    steps = [width * 16.0**k for k in range(MOST_TESTS)]
    low = next((estimate - s for s in steps if slower_than(estimate - s) is False), None)
    if low is None:
        return None
    high = next((estimate + s for s in steps if slower_than(estimate + s)), low)
    for _ in range(MOST_TESTS):
        if high - low <= 3 * width:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if slower_than(middle) is False else (low, middle)
    return max(low, 0.0) if discrete else low


def is_nilpotent(vertices: Array) -> bool:
    """Whether every product of n vertices is zero: the sum of their ``M' M`` is, exactly."""
    matrices, n = [rational_matrix(A) for A in vertices], vertices.shape[1]
    total, zero = identity(n), fmpq_mat(n, n)
    for _ in range(n):
        total = sum((A.transpose() * total * A for A in matrices), zero)
    return bool(total == zero)


def _is_signal(weights: Array, durations: Array) -> bool:
    return bool(
        np.isfinite(weights).all()
        and np.isfinite(durations).all()
        and weights.min() >= 0
        and durations.min() > 0
        and all(sum(map(rational, row)) == 1 for row in weights)
    )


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
    return _within(flows, lambda rate: (sum(times) * arb(rate)).exp())


def _product(matrices: list[fmpq_mat], durations: Array) -> SlowerThan:
    steps = [int(duration) for duration in durations]
    flows = [arb_mat(A) ** count for A, count in zip(matrices, steps, strict=True)]
    return _within(flows, lambda rate: arb(rate) ** sum(steps))


def _within(flows: list[arb_mat], radius_at: Callable[[float], arb]) -> SlowerThan:
    coefficients = functools.reduce(lambda first, then: then * first, flows).charpoly().coeffs()

    def slower_than(rate: float) -> bool | None:
        radius = radius_at(rate)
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
