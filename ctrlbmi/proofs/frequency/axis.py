"""Quasi-polynomials on intervals of the frequency axis.

A sampled system is mapped by z = (1 + s) / (1 - s), so that s = j nu with nu from 0 to infinity in
both time bases. Only the delay's factor differs: ``exp(-s h)`` or ``((1 - s) / (1 + s)) ** h``.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias, TypeVar

from flint import acb, acb_poly, arb, fmpq, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, precision
from ctrlbmi.proofs.frequency.budget import Undecided
from ctrlbmi.proofs.frequency.expansion import Quasi
from ctrlbmi.proofs.frequency.taylor import (
    EXACT_TERMS,
    accuracy,
    disc,
    imaginary_part,
    real_part,
    restricted,
    series,
    truncated,
)

Terms: TypeAlias = dict[fmpq, acb_poly]  # a quasi-polynomial in nu
R = TypeVar("R")

MOST_PHASE = 16.0  # radians that a delay may turn within one Taylor model
J = acb(0, 1)


class TooCoarse(Exception):
    """The working precision does not resolve the question."""


def at_rising_precision(question: Callable[[], R], degree: int) -> R:
    """Ask again with more bits while they are too few."""
    first = LEAST_BITS * (1 + degree // 32)
    for bits in (first, 2 * first, 4 * first):
        with precision(bits):
            try:
                return question()
            except TooCoarse:
                continue
    raise Undecided


def mapped(quasi: Quasi, degree: int) -> Quasi:
    """A sampled quasi-polynomial in s, times ``(1 - s) ** degree``."""

    def image(term: fmpq_poly) -> fmpq_poly:  # z = 2 / (1 - s) - 1
        rising = term(fmpq_poly([-1, 2]))
        return fmpq_poly([rising[k] for k in range(degree, -1, -1)])(fmpq_poly([1, -1]))

    return {delay: image(term) for delay, term in quasi.items()}


def series_at_zero(quasi: Quasi, discrete: bool) -> Iterator[fmpq]:
    """The exact Taylor coefficients at s = 0."""
    factors = {delay: [fmpq(0), fmpq(1)] for delay in quasi}  # their series, after a leading zero
    for k in itertools.count():
        yield sum(p[k - i] * c for h, p in quasi.items() for i, c in enumerate(factors[h][1:]))
        for h, c in factors.items():
            c.append(((k - 1) * c[-2] - 2 * h * c[-1] if discrete else -h * c[-1]) / (k + 1))


def order_at_zero(quasi: Quasi, discrete: bool) -> int:
    """The multiplicity of the root at s = 0 of a quasi-polynomial that is not zero."""
    return next(k for k, c in enumerate(series_at_zero(quasi, discrete)) if c)


def on_axis(quasi: Quasi) -> Terms:
    """The terms at s = j nu, in balls."""
    units = (acb(1), J, acb(-1), -J)
    return {
        delay: acb_poly([units[k % 4] * acb(c) for k, c in enumerate(term.coeffs())])
        for delay, term in quasi.items()
    }


def longest_delay(quasis: Iterable[Quasi | Terms]) -> float:
    """The longest delay in any term."""
    return float(arb(max((delay for quasi in quasis for delay in quasi), default=0)))


class Interval:
    """The frequencies from `low` to `high`, as t goes from -1 to 1.

    If `high` is infinite, t is linear in 1 / nu, and polynomials are divided by ``nu ** degree``.
    """

    def __init__(self, low: float, high: float, discrete: bool) -> None:
        self.low, self.high, self.discrete = low, high, discrete
        self.is_tail = high == math.inf
        if self.is_tail:
            self._centre = 1 / (2 * arb(low)) if low < math.inf else arb(0)
            self._radius = -self._centre
        else:
            self._centre, self._radius = (arb(low) + high) / 2, (arb(high) - low) / 2
        self._factors: dict[fmpq, acb_poly] = {}

    def frequency(self, t: float) -> float:
        """The value of nu at t."""
        if self.is_tail:
            return 2 * self.low / (1 - t) if t < 1 else math.inf
        return (self.low * (1 - t) + self.high * (1 + t)) / 2

    def halves(self) -> list["Interval"]:
        """Two intervals that cover it."""
        low, high = self.low, self.high
        if self.is_tail or low == 0:
            middle = 8 * low if self.is_tail else high / 8
        else:
            middle = math.sqrt(low) * math.sqrt(high) if high > 3 * low else (low + high) / 2
        if not (low < middle < high and 1e-150 < middle < 1e150):
            raise TooCoarse
        return [type(self)(a, b, self.discrete) for a, b in ((low, middle), (middle, high))]

    def is_narrow(self, delay: float) -> bool:
        """Whether this delay has a Taylor model of modest degree."""
        if not self.discrete:
            return delay == 0 or (self.high - self.low) * delay <= MOST_PHASE
        ratio = abs(float(self._radius)) / math.hypot(1, float(self._centre))
        return delay == 0 or (ratio <= 0.35 and 4 * ratio * delay <= MOST_PHASE)

    def angle_at(self, t: int) -> arb:
        """The phase lag of a unit delay at one point."""
        x = self._centre + self._radius * t
        if not self.discrete:
            return x
        return arb.pi() - 2 * x.atan() if self.is_tail else 2 * x.atan()

    def angle(self) -> acb_poly:
        """In discrete time, a model of that lag, which is ``2 atan(nu)``."""
        x, sign = -self._radius / acb(self._centre, -1), 2 if self.is_tail else -2
        ratio, terms, power = x.abs_upper(), [acb(self.angle_at(0))], acb(1)
        while len(terms) <= EXACT_TERMS or (len(terms) < 64 and power.abs_upper() > accuracy()):
            power *= x
            terms.append(acb(sign * power.imag / len(terms)))
        rest = 2 * power.abs_upper() / (1 - ratio) if ratio < 1 else arb("inf")
        return acb_poly([*terms, disc(rest)])

    def polynomial(self, term: acb_poly, degree: int) -> acb_poly:
        """The model of a polynomial in nu."""
        return self._oriented(term, degree)(acb_poly([self._centre, self._radius]))

    def value(self, term: acb_poly, degree: int, t: Any = 0) -> acb:
        """That model at one point."""
        return self._oriented(term, degree)(acb(self._centre + self._radius * t))

    def values(self, terms: Terms, degree: int, t: int = 0) -> dict[fmpq, acb]:
        """Each term at one point, with its delay's factor."""
        angle = self.angle_at(t)
        return {h: self.value(p, degree, t) * acb(0, -angle * h).exp() for h, p in terms.items()}

    def model(self, terms: Terms, degree: int) -> acb_poly:
        """The model of a quasi-polynomial, on an interval that is narrow for its delays."""
        parts = (self.polynomial(p, degree) * self._factor(h) for h, p in terms.items())
        total = sum(parts, acb_poly())
        return truncated(total) if any(terms) else total

    def _oriented(self, term: acb_poly, degree: int) -> acb_poly:
        if not self.is_tail:
            return term
        return acb_poly([0] * (degree - term.degree()) + term.coeffs()[::-1])

    def _factor(self, delay: fmpq) -> acb_poly:
        if delay == 0:
            return acb_poly([1])
        if delay not in self._factors:
            first, c, r = acb(0, -self.angle_at(0) * delay).exp(), self._centre, self._radius
            if self.discrete:  # 1 / z is a ratio of two linear functions of t
                n, above = int(delay), r / acb(c, -1 if self.is_tail else 1)
                rising = series(first, above, lambda k: fmpq(max(n - k + 1, 0), k))
                falling = series(acb(1), -above.conjugate(), lambda k: fmpq(n + k - 1, k))
                self._factors[delay] = truncated(rising * falling)
            else:
                self._factors[delay] = series(first, acb(0, -r * delay), lambda k: fmpq(1, k))
        return self._factors[delay]


class Arc(Interval):
    """An interval of a sampled system on which t is linear in the angle of z.

    Polynomials are multiplied by a power of the cosine of half that angle.
    """

    def is_narrow(self, delay: float) -> bool:
        return 2 * (math.atan(self.high) - math.atan(self.low)) * delay <= MOST_PHASE

    def angle_at(self, t: int) -> arb:
        end = arb.pi() / 2 if self.is_tail else arb(self.high).atan()
        return arb(self.low).atan() * (1 - t) + end * (1 + t)

    def polynomial(self, term: acb_poly, degree: int) -> acb_poly:
        sine, cosine = self._sine_and_cosine
        model, power = acb_poly([term[degree]]), acb_poly([1])
        for k in range(degree - 1, -1, -1):
            power = truncated(power * cosine)
            model = truncated(model * sine + power * term[k])
        return model

    def model(self, terms: Terms, degree: int) -> acb_poly:
        parts = (self.polynomial(p, degree) * self._lag(h) for h, p in terms.items())
        return truncated(sum(parts, acb_poly()))

    @functools.cached_property
    def _sine_and_cosine(self) -> tuple[acb_poly, acb_poly]:
        half = self._lag(fmpq(-1, 2))
        return acb_poly(imaginary_part(half)), acb_poly(real_part(half))

    def _lag(self, delay: fmpq) -> acb_poly:
        centre, radius = self.angle_at(0), self.angle_at(1) - self.angle_at(0)
        return series(acb(0, -centre * delay).exp(), acb(0, -radius * delay), lambda k: fmpq(1, k))


def first_intervals(low: float, high: float, delay: float, discrete: bool) -> list[Interval]:
    """A band, cut where the longest delay begins to matter."""
    cut = min(1 / delay, 0.25) if discrete and delay else 4 / delay if delay else 1.0
    ends = [low, cut, high] if low < cut < high else [low, high]
    return [Interval(a, b, discrete) for a, b in itertools.pairwise(ends)]


def without_root_at_zero(
    interval: Interval, order: int, models_on: Callable[[Interval], list[acb_poly]]
) -> list[acb_poly]:
    """Models of functions that vanish at zero to this order, divided by that power if need be."""
    if interval.low > 0 or order == 0:
        return models_on(interval)
    if order >= EXACT_TERMS:
        raise Undecided
    around = models_on(type(interval)(-interval.high, interval.high, interval.discrete))
    return [restricted(acb_poly(model.coeffs()[order:]), 0, 1) for model in around]
