"""The step response of a system without delays as a sum of exponentials, in balls.

A sampled pole p has the rate log(p), so both time bases share one form; time then counts samples.
"""

import math
from typing import NamedTuple

from flint import acb, acb_poly, arb, fmpq, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, decided
from ctrlbmi.proofs.polynomials import is_hurwitz, onto_half_plane

NEGLIGIBLE = 2.0**-36  # of the response's size, what may be bounded instead of kept
MOST_TERMS = 60


class Mode(NamedTuple):
    """The real part of ``exp(rate t) sum(weights[j] (decay t)**j / j!)``."""

    rate: acb
    weights: list[acb]

    @property
    def decay(self) -> arb:
        return -self.rate.real

    @property
    def amplitude(self) -> arb:
        """A bound on its magnitude for all t >= 0."""
        return sum((weight.abs_upper() for weight in self.weights), arb(0)).upper()

    def later(self, time: arb) -> "Mode":
        """The same function, with `time` as its time zero."""
        factors = [(self.rate * time).exp()]
        for j in range(1, len(self.weights)):
            factors.append(factors[-1] * self.decay * time / j)
        shifted = (zip(self.weights[j:], factors, strict=False) for j in range(len(factors)))
        return Mode(self.rate, [sum(weight * factor for weight, factor in row) for row in shifted])


class Expansion(NamedTuple):
    """The first samples; after them the response is within `error` of the limit plus the modes."""

    first: list[arb]
    limit: arb
    modes: list[Mode]
    error: arb


def decays(denominator: fmpq_poly, discrete: bool) -> bool:
    """Whether the mode of every root decays."""
    exact = denominator.coeffs()

    def test(coefficients: list[arb] | list[fmpq]) -> bool | None:
        degree = len(exact) - 1
        return is_hurwitz(onto_half_plane(coefficients, degree) if discrete else coefficients)

    stable = decided(lambda: test([arb(c) for c in exact]), LEAST_BITS, 16 * LEAST_BITS)
    return bool(test(exact) if stable is None else stable)


def partial_fractions(numerator: fmpq_poly, denominator: fmpq_poly, discrete: bool) -> Expansion:
    """The step response of a stable transfer function, at the working precision.

    Of a conjugate pair, the upper pole stands for both.
    """
    limit = numerator(int(discrete)) / denominator(int(discrete))
    numerator = (numerator - denominator * limit) // fmpq_poly([-int(discrete), 1])
    above, below = (acb_poly([arb(c) for c in p.coeffs()]) for p in (numerator, denominator))
    modes = []
    for pole, times in denominator.complex_roots():
        if pole.imag < 0 or pole.is_zero():
            continue
        share = 1 if pole.imag.is_zero() else 2 if pole.imag > 0 else arb("nan")
        series = _quotient(_taylor(above, pole, times), _taylor(below, pole, 2 * times)[times:])
        terms = _in_powers(series[::-1], pole) if discrete else series[::-1]
        rate = pole.log() if discrete else pole
        modes.append(Mode(rate, [share * c / (-rate.real) ** j for j, c in enumerate(terms)]))
    first, degree = [], denominator.degree()
    if discrete:  # poles at or near zero count in these samples only
        falling = ([p[degree - k] for k in range(degree + 1)] for p in (above, below))
        first = [c.real + arb(limit) for c in _quotient(*falling)[1:]]
    return Expansion(first, arb(limit), modes, arb(0))


def merged(modes: list[Mode], size: arb, discrete: bool) -> tuple[list[Mode], arb]:
    """Nearly equal modes whose large weights cancel, as one; and a bound on what that changes."""
    waiting = sorted(modes, key=lambda mode: mode.amplitude)
    kept, error = [], arb(0)
    while waiting and waiting[-1].amplitude > 30 * size:
        leader = waiting.pop()
        reach = leader.decay / 8
        near = [bool(abs(mode.rate - leader.rate) < reach) for mode in waiting]
        group = [leader, *(mode for mode, close in zip(waiting, near, strict=True) if close)]
        joint, change = _about_centre(group, size * NEGLIGIBLE, discrete)
        if change < size * NEGLIGIBLE and joint.amplitude < leader.amplitude / 10:
            waiting = [mode for mode, close in zip(waiting, near, strict=True) if not close]
            leader, error = joint, error + change
        kept.append(leader)
    return kept + waiting, error


def _about_centre(group: list[Mode], allowed: arb, discrete: bool) -> tuple[Mode, arb]:
    """Expand ``exp((rate - centre) t)`` in each mode, until the remainder is below `allowed`.

    The remainder is bounded by ``x**k exp(-x) <= k!``.
    """
    centre = (sum((mode.rate for mode in group), acb(0)) / len(group)).mid()
    axes = [arb(0), arb.pi()] if discrete else [arb(0)]  # where exp(centre t) is real
    axis = next((each for each in axes if abs(centre.imag - each) < -centre.real / 8), None)
    if axis is not None:
        centre = acb(centre.real, axis)
    decay, weights = -centre.real, [acb(0)] * (MOST_TERMS + max(len(m.weights) for m in group))
    offsets = [mode.rate - centre for mode in group]
    room = decay - max(offset.abs_upper() for offset in offsets)
    terms = [
        (j, weight * (mode.decay / decay) ** j, offset / decay)
        for mode, offset in zip(group, offsets, strict=True)
        for j, weight in enumerate(mode.weights)
    ]
    for count in range(1, MOST_TERMS):
        for j, term, _ in terms:
            weights[j] += term
        terms = [(j + 1, term * ratio * (j + 1) / count, ratio) for j, term, ratio in terms]
        remainder = sum(term.abs_upper() * (decay / room) ** j for j, term, _ in terms)
        if remainder < allowed:
            break
    weights = weights[: max(j for j, _, _ in terms)]
    joint = Mode(centre, weights if axis is None else [acb(weight.real) for weight in weights])
    return joint, remainder if room > 0 else arb(math.inf)


def _taylor(polynomial: acb_poly, point: acb, count: int) -> list[acb]:
    coefficients = []
    for k in range(count):
        coefficients.append(polynomial(point) / math.factorial(k))
        polynomial = polynomial.derivative()
    return coefficients


def _quotient(above: list[acb], below: list[acb]) -> list[acb]:
    """Of two power series."""
    series: list[acb] = []
    for entry in above:
        known = sum(a * b for a, b in zip(series[::-1], below[1:], strict=False))
        series.append((entry - known) / below[0])
    return series


def _in_powers(terms: list[acb], pole: acb) -> list[acb]:
    """``sum(terms[j] binomial(k, j) / pole**j)`` by its coefficients of ``k**j / j!``."""
    total, binomial = acb_poly([]), acb_poly([1])
    for j, term in enumerate(terms):
        total += binomial * term
        binomial *= acb_poly([-j, 1]) * (1 / (pole * (j + 1)))
    return [total[j] * math.factorial(j) for j in range(len(terms))]
