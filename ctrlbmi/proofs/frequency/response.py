"""A transfer matrix in lowest terms: its stability, and its frequency response over a limit."""

import math
from typing import NamedTuple

from flint import acb, acb_poly, fmpq, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, precision, rational
from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.frequency.axis import (
    Interval,
    longest_delay,
    mapped,
    on_axis,
    order_at_zero,
    without_root_at_zero,
)
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.expansion import (
    Fraction,
    Quasi,
    connected_part,
    content,
    degree_of,
    expanded,
    in_lowest_terms,
    in_z,
)
from ctrlbmi.proofs.frequency.stability import is_stable, root_at_zero
from ctrlbmi.proofs.frequency.taylor import truncated
from ctrlbmi.proofs.polynomials import roots

MOST_SAMPLES = 100_000  # of a delay that is written out as a power of z
ZERO = fmpq(0)


class Response(NamedTuple):
    """A transfer matrix in s, into which a sampled one has been mapped.

    `weight` has further factors of the denominator and the numerator: for a sampled system, those
    of a continuous limit, as polynomials in j times the angle of z.
    """

    num: list[list[Quasi]]
    den: Quasi
    discrete: bool
    weight: tuple[fmpq_poly, ...] = ()

    @property
    def entries(self) -> list[Quasi]:
        return [entry for row in self.num for entry in row]

    @property
    def degree(self) -> int:
        return degree_of([self.den, *self.entries])

    @property
    def delay(self) -> float:
        """The longest delay. A weight varies like one of a sample."""
        return max(longest_delay([self.den, *self.entries]), float(bool(self.weight)))

    def orders_at_zero(self) -> list[int]:
        """The multiplicities of the denominator's root at zero, and of the numerator's."""
        sides = [[self.den], [entry for entry in self.entries if entry]]
        own = [min(order_at_zero(quasi, self.discrete) for quasi in side) for side in sides]
        extra = [order_at_zero({ZERO: factor}, False) for factor in self.weight] or [0, 0]
        return [a + b for a, b in zip(own, extra, strict=True)]


class BallResponse:
    """A response on the axis, at the working precision."""

    def __init__(self, response: Response) -> None:
        self.degree, self.delay, self.discrete = response.degree, response.delay, response.discrete
        self.den = on_axis(response.den)
        self.num = [list(map(on_axis, row)) for row in response.num]
        self.all = [self.den, *(entry for row in self.num for entry in row)]
        self._weight = [on_axis({ZERO: factor})[ZERO] for factor in response.weight]
        self.is_weighted = bool(response.weight)
        self._at_zero = min(response.orders_at_zero())
        self.work = 8 + sum(map(len, self.all)) * (0.4 + self.degree / 80)

    def weight(self, interval: Interval) -> list[acb_poly]:
        """The models of the weight's factors, if there is one."""
        if not self._weight:
            return []
        angle, models = interval.angle(), []
        for factor in self._weight:
            model = acb_poly()
            for coefficient in factor.coeffs()[::-1]:
                model = truncated(model * angle) + coefficient
            models.append(model)
        return models

    def weight_at_middle(self, interval: Interval) -> float:
        """About how much the weight multiplies the gain by."""
        below, above = [abs(p(acb(interval.angle_at(0)))) for p in self._weight] or (1, 1)
        return float(above / below) if below > 0 else math.inf

    def models(self, interval: Interval) -> list[acb_poly]:
        """On a narrow interval, the denominator and then the numerator's entries, row by row."""

        def models_on(where: Interval) -> list[acb_poly]:
            models = [where.model(terms, self.degree) for terms in self.all]
            if weight := self.weight(where):
                return [truncated(model * weight[k > 0]) for k, model in enumerate(models)]
            return models

        return without_root_at_zero(interval, self._at_zero, models_on)


def transfer_matrix(channel: Delayed, budget: Budget) -> Fraction:
    """The transfer matrix in lowest terms. Only a root at s = 0 or z = 1 may still be shared."""
    return in_lowest_terms(expanded(connected_part(channel), budget))


def has_stable_poles(fraction: Fraction, budget: Budget) -> bool:
    """Whether a `transfer_matrix` is stable."""
    entries = [entry for row in fraction.num for entry in row if fraction.quasi(entry)]
    if not entries:
        return True
    spared = root_at_zero(fraction, fraction.den)
    spared = spared and min(root_at_zero(fraction, entry) for entry in entries)
    if is_stable(fraction, budget, spared=spared):
        return True
    if _may_cancel(fraction, [fraction.quasi(p) for p in [fraction.den, *entries]]):
        raise Undecided
    return False


def _may_cancel(fraction: Fraction, quasis: list[Quasi]) -> bool:
    """Whether a root away from zero is shared after all, through the delays' actual values."""
    longest = max(delay for quasi in quasis for delay in quasi)
    if fraction.discrete and longest <= MOST_SAMPLES:
        quasis = [{ZERO: in_z(quasi, longest)} for quasi in quasis]
    common = content(quasis)
    for known in [fmpq_poly([0, 1]), fmpq_poly([-1, 1])][: 1 + fraction.discrete]:
        while common % known == 0:
            common //= known
    return bool(common.degree() > 0)


def response_of(fraction: Fraction) -> Response:
    """The frequency response of a transfer matrix."""
    num = [list(map(fraction.quasi, row)) for row in fraction.num]
    response = Response(num, fraction.quasi(fraction.den), fraction.discrete)
    if not fraction.discrete:
        return response
    n = response.degree
    return Response([[mapped(e, n) for e in row] for row in num], mapped(response.den, n), True)


def without_pure_delays(response: Response) -> Response:
    """Without the delay that a whole row or column shares, which changes no singular value."""

    def advanced(rows: list[list[Quasi]]) -> list[list[Quasi]]:
        least = [min((delay for entry in row for delay in entry), default=ZERO) for row in rows]
        return [
            [{h - first: p for h, p in e.items()} for e, first in zip(column, least, strict=True)]
            for column in zip(*rows, strict=True)
        ]

    num = advanced(advanced(response.num))
    is_wide = len(num[0]) > len(num)
    return response._replace(num=list(map(list, zip(*num, strict=True))) if is_wide else num)


def over_limit(
    response: Response, limit: Magnitude, period: float, band: tuple[float, float]
) -> Response | None:
    """The response over a limit; None if that is zero in the band, where the response is not.

    The band is in nu. Zero and infinity are left to `is_bounded_at_ends`.
    """
    below, above = (fmpq_poly([rational(c) for c in reversed(p)]) for p in limit[:2])
    common = below.gcd(above)
    below, above = below // common, above // common
    if response.discrete and not limit.dt and max(below.degree(), above.degree()) > 0:
        below, above = (p(fmpq_poly([0, 1 / rational(period)])) for p in (below, above))
        if _axis_roots(below, 2 * math.atan(band[0]), 2 * math.atan(band[1])):
            return None
        return response._replace(weight=(below, above))
    if response.discrete:
        n = max(below.degree(), above.degree())
        below, above = (mapped({ZERO: p}, n)[ZERO] for p in (below, above))
    top, bottom = below.gcd(content(response.entries)), above.gcd(content([response.den]))
    below, above = below // top, above // bottom
    num = [[{h: p // top * above for h, p in e.items()} for e in row] for row in response.num]
    den = {h: p // bottom * below for h, p in response.den.items()}
    found = _axis_roots(below, *band)
    if found and response.discrete and response.delay:  # powers of z may add up to zero there
        with precision(LEAST_BITS):
            terms = [on_axis(entry) for entry in response.entries]
            for nu in found:
                lag = acb(0, -2 * nu.real.atan())
                if not any(sum(p(nu) * (lag * h).exp() for h, p in e.items()) != 0 for e in terms):
                    raise Undecided
    return None if found else Response(num, den, response.discrete)


def is_bounded_at_ends(response: Response, band: tuple[float, float]) -> bool:
    """Whether the gain is bounded towards nu = 0 and infinity, if the band goes there."""
    below, above = response.orders_at_zero()
    if band[0] == 0 and above < below:
        return False
    n = response.degree
    if band[1] < math.inf or degree_of([response.den]) == n:
        return True
    at_nyquist = (sum(p[n] * (-1) ** int(h) for h, p in e.items()) for e in response.entries)
    if response.discrete and not any(at_nyquist):
        raise Undecided
    return False


def _axis_roots(polynomial: fmpq_poly, low: float, high: float) -> list[acb]:
    """The positive nu in a band at which a polynomial in s = j nu is zero."""
    terms = [c * (-1) ** (k // 2) for k, c in enumerate(polynomial.coeffs())]
    squares = roots(fmpq_poly(terms[::2]).gcd(fmpq_poly(terms[1::2])))
    with precision(LEAST_BITS):
        found = [square.sqrt() for square in squares if square.imag == 0 and square.real > 0]
    return [nu for nu in found if low <= float(nu.real) <= high]
