"""Where a polynomial's roots lie. Coefficients are balls or rationals, the constant first."""

from collections.abc import Sequence
from typing import Any

from flint import acb, arb, fmpq, fmpq_poly, fmpz, fmpz_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, precision


def is_hurwitz(coefficients: Sequence[Any]) -> bool | None:
    """Whether every root has a negative real part, by Routh's test.

    With rational coefficients it is always decided. With balls, a root on the axis leaves it
    undecided at any precision.
    """
    lead = coefficients[-1]
    if not (lead > 0 or lead < 0):
        return None
    falling = [c if lead > 0 else -c for c in reversed(coefficients)]
    if any(c <= 0 for c in falling):
        return False
    upper, lower = falling[::2], falling[1::2]
    while lower:
        if not lower[0] > 0:
            return False if lower[0] <= 0 else None
        ratio = upper[0] / lower[0]
        below = [a - ratio * b for a, b in zip(upper[1:], lower[1:], strict=False)]
        upper, lower = lower, below + upper[1 + len(below) :]
    return True


def onto_half_plane(coefficients: Sequence[Any], degree: int) -> list[Any]:
    """``(1 - s)**degree p((1 + s) / (1 - s))``: roots inside the unit circle go left of the axis.

    The coefficients may be matrices. A root at -1 makes the last one of the result zero.
    """
    weights = [[1]]
    for _ in range(degree):  # row k becomes (1 + s)**k (1 - s)**(degree - k)
        weights = [_times_linear(row, -1) for row in weights] + [_times_linear(weights[-1], 1)]
    first, *others = coefficients
    return [
        sum((c * weights[k][power] for k, c in enumerate(others, 1)), first * weights[0][power])
        for power in range(degree + 1)
    ]


def _times_linear(coefficients: list[int], sign: int) -> list[int]:
    return [a + sign * b for a, b in zip([*coefficients, 0], [0, *coefficients], strict=True)]


def roots(polynomial: fmpq_poly) -> list[acb]:
    """Enclosures of a rational polynomial's roots, with repeats. A real root is exactly real."""
    with precision(LEAST_BITS):
        return [root for root, times in polynomial.complex_roots() for _ in range(times)]


def where_not_positive(coefficients: Sequence[arb], narrowest: fmpq) -> fmpq | None:
    """None if a polynomial is positive for all x >= 0; else an x at or near which it may not be.

    Descartes' rule of signs is applied, on ever smaller intervals, to the polynomial of the
    balls' lower ends. An interval is not cut below the relative width `narrowest`.
    """
    ends = [c.lower().man_exp() for c in coefficients]
    least = min(exponent for mantissa, exponent in ends if mantissa)
    whole = fmpz_poly([mantissa << int(max(exponent - least, 0)) for mantissa, exponent in ends])
    if whole[0] <= 0 or whole[len(ends) - 1] <= 0:
        return fmpq(0)
    if min(whole.coeffs()) >= 0:
        return None
    low, high = -_root_exponent(whole.coeffs()[::-1]), _root_exponent(whole.coeffs())
    polynomial, shift = fmpq_poly(whole), fmpz_poly([1, 1])
    intervals = [(fmpq(2) ** low, fmpq(2) ** high)]
    while intervals:
        a, b = intervals.pop()
        on_unit = polynomial(fmpq_poly([a, b - a])).numer().coeffs()
        if on_unit[0] <= 0:
            return a
        if min(fmpz_poly(on_unit[::-1])(shift).coeffs()) >= 0:
            continue
        if b - a < narrowest * a:
            return a
        octaves = (b / a).floor().bit_length() - 1
        middle = a * 2 ** (octaves // 2) if octaves > 1 else (a + b) / 2
        intervals += [(a, middle), (middle, b)]
    return None


def _root_exponent(coefficients: Sequence[fmpz]) -> int:
    """Every root is smaller than two to this power, by Fujiwara's bound."""
    *others, lead = (c.bit_length() for c in coefficients)
    return 2 + max(-((lead - 1 - bits) // k) for k, bits in enumerate(others[::-1], 1) if bits)
