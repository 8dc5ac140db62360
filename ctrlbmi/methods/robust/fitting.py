"""Stable, minimum-phase systems with a given magnitude, for the scalings of D-K iteration."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

MOST_EVALUATIONS = 25
ANCHOR = 1e-3  # pulls the corners towards the frequencies that matter, which fixes idle ones
REACH = 3.0  # the logarithm of how far beyond the frequencies a corner may lie


def fits(
    omega: Array, logarithm: Array, weights: Array, most: int
) -> Iterator[tuple[System, Array]]:
    """Fits of order 0 to `most`, each with the logarithm of its magnitude.

    A fit is a gain and first-order factors (s + zero) / (s + pole). Each order begins at the last,
    with one more factor where it helps most.
    """
    x, weights = np.log(omega), weights / np.linalg.norm(weights)
    middle, limits = weights**2 @ x, (x[0] - REACH, x[-1] + REACH)

    def magnitude(theta: Array) -> tuple[Array, Array]:
        corners, signs = np.clip(theta[1:], *limits), np.resize([1, -1], len(theta) - 1)
        factors = np.logaddexp(2 * x[:, None], 2 * corners) / 2
        slopes = signs * np.exp(2 * (corners - factors)) * (corners == theta[1:])
        return theta[0] + factors @ signs, np.column_stack([np.ones(len(x)), slopes])

    def residual(theta: Array) -> Array:
        return np.r_[weights * (magnitude(theta)[0] - logarithm), ANCHOR * (theta[1:] - middle)]

    def jacobian(theta: Array) -> Array:
        return np.vstack([weights[:, None] * magnitude(theta)[1], ANCHOR * np.eye(len(theta))[1:]])

    theta = np.array([weights**2 @ logarithm])
    steps = 1 / (1 + np.exp(2 * (x[:, None] - x)))
    steps = weights[:, None] * (steps - weights**2 @ steps)
    for order in range(most + 1):
        if order:
            gains = (residual(theta)[: len(x)] @ steps) ** 2 / ((steps**2).sum(0) + 1e-6)
            start = np.r_[theta, x[gains.argmax()] + 0.05, x[gains.argmax()] - 0.05]
            theta = least_squares(
                residual, start, jacobian, method="lm", x_scale=1.0, max_nfev=MOST_EVALUATIONS
            ).x
        yield _system(np.exp(theta[0]), np.exp(np.clip(theta[1:], *limits))), magnitude(theta)[0]


def _system(gain: float, corners: Array) -> System:
    zeros, poles = np.sort(corners[::2]), np.sort(corners[1::2])
    b = np.sqrt(poles)
    c = (zeros - poles) / b
    A = np.tril(np.outer(b, c), -1) - np.diag(poles)
    return System(A, b[:, None], gain * c[None], np.full((1, 1), gain))
