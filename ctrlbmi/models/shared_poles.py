"""Merges the copies of the poles that a transfer matrix's entries share.

Entries are rounded one by one, so a shared pole differs from entry to entry: by far more than a
rounding error if it is repeated or quickly sampled. A smaller system may stand for the matrix if
the two responses differ by no more than the coefficients leave open.
"""

import contextlib

import numpy as np

from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.generalized import EPS
from ctrlbmi.models.modes import points_beside
from ctrlbmi.models.system import System
from ctrlbmi.proofs.given import Transfer
from ctrlbmi.runtime.arrays import Array

CLOSE, BLURRED = 1e-7, 1e-3  # relative errors: always allowed; the most that rounding excuses
MOST_POINTS = 60


def uncertainty(transfer: Transfer, points: Array) -> Array:
    """The largest share by which rounding may change a denominator, at each point."""
    with np.errstate(all="ignore"):
        shares = [
            np.polyval(np.abs(den), abs(points)) / abs(np.polyval(den, points))
            for row in transfer.den
            for den in row
        ]
    return 30 * EPS * np.nan_to_num(shares, nan=1e100, posinf=1e100).max(axis=0)


def merged(whole: System, transfer: Transfer, poles: list[Array]) -> System:
    """The smallest system found that stands for `whole`. `poles` has those of each entry."""
    dt, every = whole.dt, np.concatenate(poles)
    points = points_beside(every, dt, sweep=2 * max(map(len, poles)) + 4)
    blur = uncertainty(transfer, points)
    points, blur = points[blur < BLURRED], blur[blur < BLURRED, None, None]
    if len(points) == 0:
        return whole
    response = abs(target := whole.at(points))
    # A numerator that comes from a state-space model is the difference of two such denominators.
    allowed = (CLOSE + blur) * response + np.minimum(blur, BLURRED * response)
    allowed += 1e-12 * response.max(axis=(1, 2), keepdims=True)
    unstable = every[(abs(every) >= 1) if dt else (every.real >= 0)]
    reach = 1e-2 * abs(unstable - bool(dt)) + abs(points - bool(dt)).min()
    some = slice(None, None, 1 + len(points) // MOST_POINTS)
    with contextlib.suppress(np.linalg.LinAlgError):
        left, values, right = _loewner_bases(whole, points[some], (1 + blur[some] / CLOSE) ** -0.5)
        orders = {int(np.sum(values > share * values[0])) for share in np.logspace(-2, -14, 25)}
        least = max(map(len, poles))
        for order in sorted({max(order, least) for order in orders}):
            if order >= min(whole.order, len(values) + 1):
                break
            root = np.sqrt(values[:order])
            smaller = _projected(whole, left[:order] / root[:, None], right[:, :order] / root)
            kept = abs(unstable[:, None] - np.linalg.eigvals(smaller.A)).min(axis=1) <= reach
            if kept.all() and np.all(abs(smaller.at(points) - target) <= allowed):
                return smaller
    return whole


def _loewner_bases(system: System, points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Rows and columns whose product is the diagonal matrix of the singular values between them.

    They span what is seen and what is reached at the points, made to count alike and then weighted.
    """
    inverses = np.linalg.inv(points[:, None, None] * np.eye(system.order) - system.A)
    X, Y = inverses @ system.B, system.C @ inverses
    slopes = abs(Y @ X)
    for _ in range(3):
        for axis in (1, 2):
            lengths = np.sqrt(slopes.max(axis=axis, keepdims=True))
            lengths = np.where(lengths > 0, lengths, 1)
            slopes = slopes / lengths
            X, Y = (X / lengths, Y) if axis == 1 else (X, Y / lengths)
    X, Y = X * weights, Y * weights
    columns, rows = np.hstack([*X.real, *X.imag]), np.vstack([*Y.real, *Y.imag])
    U, values, Vt = np.linalg.svd(rows @ columns, full_matrices=False)
    return U.T @ rows, values, columns @ Vt.T


def _projected(system: System, left: Array, right: Array) -> System:
    left = np.linalg.solve(left @ right, left)
    moving = system.A - bool(system.dt) * np.eye(system.order)  # it holds quickly sampled dynamics
    A = left @ moving @ right + bool(system.dt) * np.eye(len(left))
    return scale_states(System(A, left @ system.B, system.C @ right, system.D, system.dt))
