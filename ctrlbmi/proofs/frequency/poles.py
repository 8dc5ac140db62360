"""The rightmost roots of a characteristic function, and a proved bound on their real parts."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from flint import acb, acb_poly, arb, fmpq, fmpq_poly
from scipy.linalg import matrix_balance

from ctrlbmi.proofs.arithmetic import LEAST_BITS, nearest_floats, precision
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.axis import longest_delay
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.expansion import Fraction, Quasi, content, in_z
from ctrlbmi.proofs.frequency.stability import factors_of
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.runtime.arrays import Array

RIGHTMOST = 12  # the roots that are reported of infinitely many
MOST_DEGREE = 80  # of a sampled polynomial whose roots are all found
PADE_ORDER, MOST_STEPS = 10, 50


def poles_of(block: Delayed, fraction: Fraction) -> Array:
    """The poles of a system whose characteristic function is given; with delays, the rightmost."""
    found: list[complex] = []
    guesses = None
    for factor, times in factors_of(fraction.den):
        quasi = fraction.quasi(factor)
        common = content([quasi])
        if fraction.discrete and max(quasi) + quasi[min(quasi)].degree() <= MOST_DEGREE:
            common = in_z(quasi, max(quasi))
        elif len(quasi) > 1:
            guesses = pade_poles(*approximate(block)) if guesses is None else guesses
            rest = {h: p // common for h, p in quasi.items()}
            found += _refined(rest, guesses, fraction.discrete) * times
        found += [complex(root) for root in roots(common)] * times
    if fraction.discrete and guesses is None:
        found = [z for z in found if z]
        found += [0j] * min(sum(int(h) or 1 for h in block.delays) - len(found), MOST_DEGREE)
    return np.array(found, complex)


def approximate(block: Delayed) -> tuple[Array, Array, bool]:
    """The matrix A in floats, the delays, and whether it is sampled."""
    return nearest_floats(block.system.A), np.array(block.delays, float), bool(block.dt)


def pade_poles(A: Array, delays: Array, discrete: bool) -> Array:
    """Guesses for the poles, with each delay replaced by a Pade approximation.

    That of a sampled one is taken in the bilinear variable, and so is exact for up to ten samples.
    """
    late, own = np.flatnonzero(delays), np.flatnonzero(delays == 0)
    orders = [min(PADE_ORDER, int(delays[k])) if discrete else PADE_ORDER for k in late]
    size, first = len(own) + sum(orders), len(own)
    F, G = np.zeros((size, size)), np.zeros((size, len(late)))
    H, signs = np.zeros((len(late), size)), np.zeros(len(late))
    for j, (k, order) in enumerate(zip(late, orders, strict=True)):
        part = slice(first, first := first + order)
        F[part, part], G[part, j], H[j, part], signs[j] = _lossless(delays[k], order, discrete)
    F[: len(own), : len(own)] = A[np.ix_(own, own)]
    into, out = np.zeros((len(late), size)), np.zeros((size, len(late)))
    into[:, : len(own)], out[: len(own)] = A[np.ix_(late, own)], A[np.ix_(own, late)]
    through = A[np.ix_(late, late)]
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        delayed = np.linalg.solve(
            np.eye(len(late)) - signs[:, None] * through, H + signs[:, None] * into
        )
        whole = F + out @ delayed + G @ (into + through @ delayed)
        return np.linalg.eigvals(matrix_balance(whole)[0]).astype(complex)
    return np.zeros(0, complex)


def _lossless(delay: float, order: int, discrete: bool) -> tuple[Array, Array, Array, float]:
    """An all-pass system from the continued fraction of tanh(s delay / 2), or its sampled twin."""
    k = np.arange(1, order)
    steps = np.sqrt((delay**2 - k**2 * discrete) / (4 * k**2 - 1))
    M = np.diag(steps, 1) - np.diag(steps, -1)
    first = np.eye(order)[0]
    M[0, 0] = -delay  # the delay is 1 - 2 delay v first' inv(I - v M) first
    if discrete:  # v = (z - 1) / (z + 1)
        inverse = np.linalg.inv(np.eye(order) - M)
        A, b = -inverse @ (np.eye(order) + M), inverse @ first
        return A, b, -2 * delay * first @ (A - np.eye(order)), 1 - 2 * delay * b[0]
    A = np.linalg.inv(M)  # v = s / 2
    return 2 * A, 2 * A @ first, 2 * delay * first @ A, 1 + 2 * delay * A[0, 0]


def _refined(quasi: Quasi, guesses: Array, discrete: bool) -> list[complex]:
    """The distinct roots that Newton's method reaches from the rightmost guesses, and near them."""
    with precision(2 * LEAST_BITS):
        terms = [(h, acb_poly(fmpq_poly(p))) for h, p in quasi.items()]
        slopes = [p.derivative() for _, p in terms]

        def newton(start: complex) -> complex | None:
            s = acb(start)
            for _ in range(MOST_STEPS):
                x, value, slope = s.exp() if discrete else s, acb(0), acb(0)
                for (h, p), derivative in zip(terms, slopes, strict=True):
                    factor, at = (-s * h).exp(), p(x)
                    value += at * factor
                    slope += (derivative(x) * (x if discrete else 1) - at * h) * factor
                step = (value / slope).mid()
                s = (s - step).mid()
                if not (s.is_finite() and abs(s) < 1e100):
                    return None
                if abs(step) <= 1e-13 * abs(s) or abs(step) < 1e-60:
                    root = complex(s)
                    angle = math.remainder(root.imag, 2 * math.pi) if discrete else root.imag
                    return complex(root.real, abs(angle) * (abs(angle) > 1e-11 * abs(root)))
            return None

        rates = np.log(guesses[guesses != 0]) if discrete else guesses
        rates = rates[rates.imag >= 0]
        starts = rates[np.argsort(-rates.real)][: 2 * RIGHTMOST].tolist()
        starts += _chain_starts(terms, float(abs(rates).max(initial=0)), discrete)
        spacing, found = 2j * math.pi / longest_delay([quasi]), list[complex]()
        for _ in range(3):  # roots lie in chains, with about this spacing
            new: list[complex] = []
            for root in map(newton, starts):
                if root is not None and all(abs(root - r) > 1e-10 * abs(root) for r in found + new):
                    new.append(root)
            found = sorted(found + new, key=lambda root: -root.real)
            starts = [r + side * spacing for r in found[:6] if r in new for side in (1, -1)]
    kept: list[complex] = []
    for root in found:
        is_real = root.imag == 0 or (discrete and abs(root.imag - math.pi) < 1e-11)
        pole = complex(np.exp(root)) if discrete else root
        kept += ([complex(pole.real)] if is_real else [pole, pole.conjugate()]) * (
            len(kept) < RIGHTMOST
        )
    return kept


def _chain_starts(
    terms: list[tuple[fmpq, acb_poly]], fastest: float, discrete: bool
) -> list[complex]:
    """Points near the far roots, where the delayed terms are largest beside the undelayed one."""
    longest = float(arb(terms[-1][0]))

    def chain(omega: float) -> tuple[float, float]:
        x = acb(0, omega).exp() if discrete else acb(0, omega)
        logs = [float(abs(p(x)).mid().log()) for _, p in terms]
        return max(
            ((v - logs[0]) / float(arb(h)), float(arb(h)))
            for (h, _), v in zip(terms[1:], logs[1:], strict=True)
        )

    grid = np.geomspace(10 / longest, math.pi if discrete else 100 * fastest + 100 / longest, 40)
    for _ in range(4):
        k = int(np.argmax(np.nan_to_num([chain(omega)[0] for omega in grid], nan=-np.inf)))
        omega, grid = grid[k], np.geomspace(grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)], 9)
    real, delay = chain(omega)
    return [complex(real, omega + k * math.pi / 2 / delay) for k in range(4) if math.isfinite(real)]


def proved_rate(
    decays_at: Callable[[float], bool], guess: float, scale: float, deadline: float, steps: int = 60
) -> float:
    """A rate that passes a test, near the greatest. `guess` is not under that.

    `scale` is a typical rate, for a guess that is zero or infinite. `steps` limits the bisection.
    """

    def holds(rate: float) -> bool:
        Budget(deadline).spend(0)
        with contextlib.suppress(Undecided):
            return decays_at(rate)
        return False

    failed = high = guess if math.isfinite(guess) else 30 * scale
    unit = abs(high) or 1e-6 * scale
    for step in (3e-7, 1e-5, 1e-3, 0.1, 0.5, 0.9, 0.99, 1, 2, *(8.0**k for k in range(1, 12))):
        if holds(low := high - step * unit):
            break
        failed = low
    else:
        raise Undecided
    for _ in range(steps):
        if failed - low <= 5e-7 * max(abs(low), abs(failed), 1e-3 * unit):
            break
        middle = (low + failed) / 2
        low, failed = (middle, failed) if holds(middle) else (low, middle)
    return low
