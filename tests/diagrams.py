"""Loops with delays as the checker takes them, and their responses by plain linear algebra."""

import numpy as np

from ctrlbmi.proofs.arithmetic import identity, nearest_floats, rational_matrix
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.given import Transfer, exactly
from ctrlbmi.proofs.rational import Rational, in_series, inverse, side_by_side


def ss(A, B, C, D, delays=None, dt=0):
    A, B, C, D = (np.array(M, float, ndmin=2) for M in (A, B, C, D))
    delays = (0,) * len(A) if delays is None else tuple(delays)
    return Delayed(Rational(*map(rational_matrix, (A, B, C, D))), delays, dt)


def tf(num, den=(1,), delay=0, dt=0):
    system = exactly(Transfer([[list(num)]], [[list(den)]]))
    plain = Delayed(system, (0,) * system.order, dt)
    return series(ss(0, 1, 1, 0, [delay], dt), plain) if delay else plain


def gain(matrix, dt=0):
    p, m = np.shape(matrix)
    return ss(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), matrix, dt=dt)


def series(first, *others):
    for other in others:
        first = Delayed(
            in_series(first.system, other.system), first.delays + other.delays, other.dt
        )
    return first


def append(*parts):
    system = side_by_side([part.system for part in parts])
    return Delayed(system, sum((part.delays for part in parts), ()), parts[0].dt)


def matrix(rows):
    p, m, dt = len(rows), len(rows[0]), rows[0][0].dt
    entries = append(*(entry for row in rows for entry in row))
    return series(gain(np.tile(np.eye(m), (p, 1))), entries, gain(np.repeat(np.eye(p), m, 1), dt))


def added(*parts):
    return series(gain(np.ones((len(parts), 1))), matrix([parts]))


def sensitivity(L):
    D = L.system.D
    return L._replace(system=inverse(L.system._replace(D=D + identity(D.nrows()))))


def complement(S):
    A, B, C, D = S.system
    return S._replace(system=Rational(A, B, -C, identity(D.nrows()) - D))


def pid(kp, ki, kd=0, tf_=1):
    return added(tf([kp, ki], [1, 0]), tf([kd, 0], [tf_, 1])) if kd else tf([kp, ki], [1, 0])


def response(loop, omega):
    A, B, C, D = map(nearest_floats, loop.system)
    s, delays = 1j * np.asarray(omega, float)[:, None] * (loop.dt or 1), np.array(loop.delays)
    L = np.where(delays > 0, np.exp(s * delays), np.exp(s) if loop.dt else s)
    return C @ np.linalg.solve(L[:, :, None] * np.eye(len(A)) - A, B[None] + 0j) + D


def swept_peak(gains, omega):
    """The highest of a function's values on a grid, with its best few local peaks refined."""
    values, best = gains(omega), 0
    is_peak = (values >= np.r_[0, values[:-1]]) & (values >= np.r_[values[1:], 0])
    for k in np.argsort(-values * is_peak)[:4]:
        grid = omega
        for _ in range(6):
            grid = np.linspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 21)
            k = np.argmax(found := gains(grid))
        best = max(best, found[k])
    return best


def largest_gain(loop):
    return lambda omega: np.linalg.norm(response(loop, omega), 2, axis=(1, 2))


def wood_berry():
    entries = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.2, 3)]]
    return matrix([[tf([k], [lag, 1], delay) for k, lag, delay in row] for row in entries])
