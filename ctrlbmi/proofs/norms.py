"""An exact system's stability, and enclosures of its norms.

A discrete system is mapped by z = (1 + s) / (1 - s), so frequencies run from 0 to infinity in both
time bases.
"""

import functools
import math
import time
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, arb, arb_mat, ctx, fmpq

from ctrlbmi.proofs.arithmetic import (
    LEAST_BITS,
    decided,
    float_above,
    identity,
    is_positive_definite,
)
from ctrlbmi.proofs.polynomials import is_hurwitz, onto_half_plane, where_not_positive
from ctrlbmi.proofs.rational import Rational, joined

WIDTH = 1e-7  # of an enclosure, relative to the norm
MOST_PEAKS, MOST_STEPS = 200, 2000


class Enclosure(NamedTuple):
    """A norm is at least `value`, rounded to the nearest float, and at most `upper`."""

    value: float
    upper: float


def is_stable(system: Rational, discrete: bool) -> bool:
    """Whether every eigenvalue of A is left of the axis, or inside the unit circle."""

    def test(polynomial: list[arb] | list[fmpq]) -> bool | None:
        return is_hurwitz(onto_half_plane(polynomial, system.order) if discrete else polynomial)

    least = _first_precision(system)
    answer = decided(lambda: test(arb_mat(system.A).charpoly().coeffs()), least, 8 * least)
    return bool(test(system.A.charpoly().coeffs()) if answer is None else answer)


def hinf_norm(
    system: Rational, discrete: bool, hint: float = 1.0, deadline: float = math.inf
) -> Enclosure | None:
    """The peak gain of a stable system. `hint` is a frequency at which it may be.

    The gain at one frequency is the lower end. The upper end holds if the characteristic
    polynomial of its Hamiltonian has no root on the axis; otherwise a higher peak is climbed. No
    step is begun that may end after `deadline`, a time on the monotonic clock.
    """
    if _is_zero(system):
        return Enclosure(0.0, 0.0)
    frequencies: list[arb | None] = [None, arb(0), arb(hint if 0 < hint < math.inf else 1.0)]

    started = time.monotonic()

    def is_late() -> bool:
        """Twice the precision takes about as long as all before it, and half as long again."""
        now = time.monotonic()
        return now + 1.5 * (now - started) > deadline

    def enclose() -> Enclosure | None:
        if is_late():
            return None
        response = _Response(system, discrete)
        best = max(map(response.gain, frequencies))
        if not best > 0:
            frequencies.append(arb(math.pi) ** len(frequencies))
            return None
        for _ in range(MOST_PEAKS):
            level = float_above(best * (1 + WIDTH))
            square = where_not_positive(
                response.crossings(arb(level)), fmpq(1, 2 ** (ctx.prec // 4))
            )
            if square is None:
                return Enclosure(float(best), level)
            if is_late():
                return None
            gain, omega = response.peak_near(arb(square).sqrt().mid())
            if not gain > best * (1 + WIDTH / 2):
                return None
            best = gain
            frequencies.append(omega)
        return None

    return decided(enclose, _first_precision(system))


def h2_norm(system: Rational, discrete: bool) -> Enclosure | None:
    """The H2 norm of a stable system.

    With G = N / d, solve ``d(s) q(-s) + d(-s) q(s) = trace N(s) N(-s)'``. The square of the norm
    is the leading coefficient of q over that of d.
    """
    if _is_zero(system):
        return Enclosure(0.0, 0.0)
    if not discrete and any(system.D.entries()):
        return Enclosure(math.inf, math.inf)

    def enclose() -> Enclosure | None:
        response = _Response(system, discrete)
        d, squares = response.denominator, response.squared_numerator
        if discrete:  # the map stretches the circle by 2 / (1 + omega**2)
            d = [a + b for a, b in zip([*d, 0], [0, *d], strict=True)]
            squares = [2 * c for c in squares]
        n = len(d) - 1
        hurwitz = [
            2 * (-1) ** (i + j) * d[2 * i - j] if 0 <= 2 * i - j <= n else 0
            for i in range(n)
            for j in range(n)
        ]
        q = arb_mat(n, n, hurwitz).solve(arb_mat(n, 1, squares[:n]))
        norm = (q[n - 1, 0] / d[n]).sqrt()
        return Enclosure(float(norm), float_above(norm)) if _is_sharp(norm) else None

    return decided(enclose, _first_precision(system))


class _Response:
    """A transfer matrix in continuous time, as polynomials with the constant first."""

    def __init__(self, system: Rational, discrete: bool) -> None:
        A, B, C, D = map(arb_mat, system)
        n = system.order
        if discrete and n:
            I = arb_mat(identity(n))
            inverse = (A + I).inv()
            A, B, C, D = I - 2 * inverse, 2 * inverse * B, C * inverse, D - C * inverse * B
        self._matrices = A, B, C, D
        self.denominator = A.charpoly().coeffs()
        rows, adjugate = [D.entries()], B
        for coefficient in self.denominator[-2::-1]:
            rows.append((C * adjugate + D * coefficient).entries())
            adjugate = A * adjugate + B * coefficient
        self._numerator = arb_mat(rows[::-1])  # a row for each power, a column for each entry

    @functools.cached_property
    def squared_numerator(self) -> list[arb]:
        """The sum of ``|N(j omega)|**2`` over the entries, in powers of omega squared."""
        return _squared_modulus(self._numerator)

    def gain(self, omega: arb | None) -> arb:
        """An exact number just below the gain, or zero if that is unsure. None is infinity."""
        D = self._matrices[3]
        G = acb_mat(D)
        if omega is not None:
            powers = acb_mat([[acb(0, omega) ** k for k in range(len(self.denominator))]])
            below = (powers * arb_mat([self.denominator]).transpose())[0, 0]
            G = acb_mat(D.nrows(), D.ncols(), (powers * self._numerator).entries()) / below
        floats = np.array([complex(entry) for entry in G.entries()]).reshape(D.nrows(), -1)
        if not np.isfinite(floats).all():
            return arb(0)
        direction = acb_mat(D.ncols(), 1, np.linalg.svd(floats)[2][0].conj().tolist())
        image, length = (
            (v.conjugate().transpose() * v)[0, 0].real for v in (G * direction, direction)
        )
        gain = (image / length).sqrt()
        return gain.lower() if _is_sharp(gain) else arb(0)

    def peak_near(self, omega: arb) -> tuple[arb, arb]:
        """Climb to a local peak, and return its gain and frequency."""

        def point(share: arb) -> tuple[arb, arb]:
            moved = (omega * share.exp()).mid()
            return self.gain(moved), moved

        shares = [sign * arb(2) ** -k for k in range(1, ctx.prec // 4, 4) for sign in (1, -1)]
        (best, omega), step = max((point(share), abs(share)) for share in shares)
        for _ in range(MOST_STEPS):
            lower, higher = sorted([point(step), point(-step)])
            if higher[0] > best * (1 + WIDTH / 1e4):
                (best, omega), step = higher, min(2 * step, arb(1))
            elif lower[0] >= best * (1 - WIDTH / 10):
                break
            else:
                step /= 4
        return best, omega

    def crossings(self, level: arb) -> list[arb]:
        """A polynomial in omega squared that is zero where a singular value equals `level`.

        The level is above the gain of D, so the leading coefficient is positive.
        """
        A, B, C, D = self._matrices
        n, m = A.nrows(), D.ncols()
        if min(D.nrows(), m) == 1:
            below = _squared_modulus(arb_mat([self.denominator]).transpose())
            return [level**2 * d - c for d, c in zip(below, self.squared_numerator, strict=True)]
        room = arb_mat(identity(m)) * level**2 - D.transpose() * D
        if not is_positive_definite(room):
            return [arb(-1)]
        inverse = room.inv()
        F = inverse * D.transpose() * C
        closed = A + B * F
        H = joined(
            [
                [closed, B * inverse * B.transpose()],
                [-C.transpose() * (C + D * F), -closed.transpose()],
            ]
        )
        return [c * (-1) ** (n + k) for k, c in enumerate(H.charpoly().coeffs()[::2])]


def _squared_modulus(polynomials: arb_mat) -> list[arb]:
    """The sum of ``|p(j omega)|**2`` over the columns p, in powers of omega squared."""
    products, n = (polynomials * polynomials.transpose()).tolist(), polynomials.nrows() - 1
    return [
        sum(
            (-1) ** (i + k) * products[i][2 * k - i]
            for i in range(max(0, 2 * k - n), min(n, 2 * k) + 1)
        )
        for k in range(n + 1)
    ]


def _is_zero(system: Rational) -> bool:
    """Whether the transfer matrix is zero, by its Markov parameters."""
    reached = system.B
    for _ in range(system.order):
        if any((system.C * reached).entries()):
            return False
        reached = system.A * reached
    return not any(system.D.entries())


def _is_sharp(value: arb) -> bool:
    return bool(value.rad() < value.mid() * 2.0**-60)


def _first_precision(system: Rational) -> int:
    return LEAST_BITS * (1 + (system.order > 8))
