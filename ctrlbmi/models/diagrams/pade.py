"""All-pass approximations of delays.

A delay is ``(1 - t) / (1 + t)``, where t is ``tanh(s T / 2)``, or ``tanh(N atanh(w))`` with
``w = (z - 1) / (z + 1)`` for N samples. Cutting the continued fraction of t gives the Pade
approximation, and its discrete twin. That fraction is the response of a skew-symmetric tridiagonal
matrix, so the realization is balanced at any order.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.models.system import System, bilinear, to_disc
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

HIGHEST_ORDER = 30
FIRST_ORDER = 4  # of the approximations in a plant's blocks
COVER = 2.1  # above the largest error of an all-pass approximation


def approximated(
    system: System, delays: Sequence[float], order: int, *, errors: bool = False
) -> System:
    """The system with an `all_pass` in place of each delay. The other states come first.

    With `errors`, the first inputs are added to the approximations' outputs, and the first outputs
    are the delays' inputs.
    """
    late = np.array(delays, float) > 0
    if not late.any():
        return system
    parts = [all_pass(delay, order, system.dt) for delay in delays if delay]
    F, G, H, J = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    A, B, C, D = system.A, system.B, system.C, system.D
    k, n, (p, m) = len(parts), len(A) - len(parts), D.shape

    def on_all(states: Array, inputs: Array) -> Array:  # as rows on (x, the new states, d, u)
        return np.hstack([states[:, ~late], np.zeros((len(states), len(F) + k)), inputs])

    v, loop = on_all(A[late], B[late]), A[np.ix_(late, late)]
    own = np.hstack([np.zeros((k, n)), H, np.eye(k), np.zeros((k, m))])
    late_outputs = _solved(J @ loop, own + J @ v)
    v = v + loop @ late_outputs
    rates = np.vstack(
        [
            on_all(A[~late], B[~late]) + A[np.ix_(~late, late)] @ late_outputs,
            np.pad(F, ((0, 0), (n, k + m))) + G @ v,
        ]
    )
    matrix = np.vstack([rates, v, on_all(C, D) + C[:, late] @ late_outputs])
    whole = System.from_matrix(matrix, len(rates), system.dt)
    return whole if errors else whole.channel(range(k, k + m), range(k, k + p))


def all_pass(delay: float, order: int, dt: float) -> System:
    """A stable all-pass that matches a delay at low frequency.

    In discrete time the delay counts samples, and is exact if they are at most `order`.
    """
    if dt and delay <= order:
        n = round(delay)
        return System(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)), dt)
    k = np.arange(1, order)
    links = np.diag(np.sqrt(_numerators(delay, k, dt) / (4 * k**2 - 1)), 1)
    B = np.sqrt(2) * np.eye(order, 1)
    inverted = System(links - links.T - np.diag(np.eye(order)[0]), B, -B.T, np.ones((1, 1)))
    if dt:
        return bilinear(inverted, 1, 1, delay, -delay, dt)
    system = bilinear(inverted, 0, 2, delay, 0, 0)
    return System(system.A, system.B, system.C, np.full((1, 1), (-1.0) ** order))


def delay_errors(delays: Sequence[float], order: int, dt: float, points: Array) -> Array:
    """Each true delay minus its `all_pass`, at complex points s or z: points by delays."""
    T, x = np.array(delays, float), np.asarray(points, complex)[:, None]
    a, b = (T * (x - 1), x + 1) if dt else (T * x / 2, np.ones_like(x))
    size = abs(a) + abs(b)
    a, b = a / size, b / size
    square, lower, upper = a * a, np.ones_like(a), (2 * order - 1) * b
    for k in range(order - 1, 0, -1):
        lower, upper = upper, (2 * k - 1) * b * upper + _numerators(T, k, dt) * square * lower
    with np.errstate(all="ignore"):
        approximation = (upper - a * lower) / (upper + a * lower)
    return np.where(order >= T, 0, x**-T - approximation) if dt else np.exp(-x * T) - approximation


def error_weight(delay: float, order: int, dt: float) -> tuple[System, complex]:
    """A high-pass filter whose gain covers an approximation's error, and the point of its corner.

    It is a Butterworth filter of the third order, fitted on a grid.
    """
    rates = np.geomspace(0.1, 4, 200) * (order + 1) / delay  # with dt, those of w
    points = (1 + 1j * rates) / (1 - 1j * rates) if dt else 1j * rates
    share = abs(delay_errors([delay], order, dt, points)[:, 0]) / COVER + 1e-30
    corner = np.min(rates * (1 / share**2 - 1) ** (1 / 6))
    A = np.array([[-2.0, -2, -1], [1, 0, 0], [0, 1, 0]])
    weight = System(corner * A, corner * np.eye(3, 1), COVER * A[:1], np.full((1, 1), COVER))
    if dt:
        return to_disc(weight, dt), (1 + 1j * corner) / (1 - 1j * corner)
    return weight, 1j * corner


def _numerators(delay: float | Array, k: int | Array, dt: float) -> float | Array:
    return 1 - (k / delay) ** 2 if dt else 1.0


def _solved(loop: Array, right: Array) -> Array:
    """``inv(I - loop) right``, with its zeros exact if no delay drives itself."""
    total = term = right
    for _ in range(len(loop)):
        term = loop @ term
        if not term.any():
            return total
        total = total + term
    try:
        return np.linalg.solve(np.eye(len(loop)) - loop, right)
    except np.linalg.LinAlgError:
        raise InputError(
            "a loop through a delay has a gain of one at infinite frequency, so it cannot be "
            "stable; add a lag to it"
        ) from None
