"""The H2 norm of a stable response, as an integral over frequency.

On each interval the response is approximated by polynomials times powers of the delays' factors,
with a bound on the error. The square of such a sum is integrated in closed form, however often the
factors turn.
"""

import itertools
import math
from typing import TypeAlias

import numpy as np
from flint import acb, acb_poly, arb, fmpq
from scipy.linalg import solve_triangular, toeplitz

from ctrlbmi.proofs.arithmetic import float_above, float_below
from ctrlbmi.proofs.frequency.axis import (
    MOST_PHASE,
    Arc,
    Interval,
    at_rising_precision,
    first_intervals,
)
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.frequency.envelope import Envelope
from ctrlbmi.proofs.frequency.expansion import degree_of
from ctrlbmi.proofs.frequency.response import ZERO, BallResponse, Response
from ctrlbmi.proofs.frequency.taylor import as_floats, conjugate, disc, series, size_of
from ctrlbmi.proofs.norms import Enclosure

Sum: TypeAlias = dict[fmpq, acb_poly]  # polynomials in t, each times a delay's factor

SHARE = 1e-8  # the error allowed on one interval, relative to the integral up to its end
RECIPROCAL_TERMS, MOST_HARMONICS = 24, 200


def h2_norm(response: Response, budget: Budget) -> Enclosure:
    """The H2 norm; of a sampled system, the root of the summed squares of its impulse response."""
    if not response.discrete and degree_of(response.entries) == response.degree:
        return Enclosure(math.inf, math.inf)
    return at_rising_precision(lambda: _norm(BallResponse(response), budget), response.degree)


def _norm(response: BallResponse, budget: Budget) -> Enclosure:
    intervals = first_intervals(0, math.inf, response.delay, response.discrete)[::-1]
    if response.discrete:
        intervals = [Arc(each.low, each.high, True) for each in intervals]
    total = arb(0)
    while intervals:
        interval = intervals.pop()
        if interval.is_tail and not response.discrete:
            part = _tail(response, interval, budget)
        else:
            part = _part(response, interval, float(total), budget)
        if part is not None and part.rad() <= 4 * SHARE * (total + part):
            total += part
        else:
            intervals += interval.halves()[::-1]
    norm = (total / arb.pi()).sqrt()
    return Enclosure(float_below(norm), float_above(norm))


def _tail(response: BallResponse, interval: Interval, budget: Budget) -> arb | None:
    """The integral up to infinity, from a bound on nu times the gain."""
    nu = acb_poly([0, 1])
    column = [[{h: p * nu for h, p in entry.items()}] for row in response.num for entry in row]
    envelope = Envelope(response.den, response.degree, column)
    budget.spend(response.work)
    sizes = envelope.sizes(interval)
    for level in (2 * sizes.gain, 2.0 ** (response.degree + 1) * sizes.gain):
        if 0 < level < math.inf and envelope.holds(interval, sizes, level):
            return arb(0).union(arb(level) ** 2 / interval.low)
    return None


def _part(response: BallResponse, interval: Interval, before: float, budget: Budget) -> arb | None:
    """The integral over one interval; None if that should be cut.

    With a polynomial q near the reciprocal of den, ``num / den = num q / (1 - e)`` for a small e.
    """
    budget.spend(response.work)
    if interval.is_narrow(response.delay):
        den, *num = ({ZERO: model} for model in response.models(interval))
    elif interval.low > 0:
        den, *num = (
            {h: interval.polynomial(p, response.degree) for h, p in terms.items()}
            for terms in response.all
        )
    else:
        return None
    q = _reciprocal(den[ZERO])
    e = {h: int(h == 0) - p * q for h, p in den.items()}
    ratio = float(_size(e))
    if not (ratio < 0.95 and size_of(e[ZERO]) < 1e-3):
        return None
    start, end = interval.angle_at(-1), interval.angle_at(1)
    num = [{h: p * q for h, p in entry.items()} for entry in num if entry]
    rough = sum(float(_size(entry)) ** 2 for entry in num) * float(end - start) / (1 - ratio) ** 2
    small = min(SHARE * (1 + before / (rough + 1e-300)), 1e-2) * (1 - ratio) / 4
    narrow_parts = float(end - start) * response.delay / MOST_PHASE  # the other way to go
    inverse = _geometric_series(e, small, min(MOST_HARMONICS, 2 + 6 * narrow_parts**0.5), budget)
    if inverse is None:
        return None
    sums = (_pruned(_times(entry, inverse, budget), small * _size(entry)) for entry in num)
    return sum(_square_integral(each, start, end, small, budget) for each in sums)


def _reciprocal(model: acb_poly) -> acb_poly:
    """A polynomial that is near the reciprocal, if the model has no root nearby."""
    unit = size_of(model).mid()
    terms = np.r_[as_floats([model], unit)[:, 0], np.zeros(RECIPROCAL_TERMS)][:RECIPROCAL_TERMS]
    if not abs(terms[0]) > 1e-8:
        return acb_poly()
    found = solve_triangular(toeplitz(terms, terms), np.eye(len(terms))[0], lower=True)
    return acb_poly(found.tolist()) * acb(1 / unit).mid()


def _geometric_series(e: Sum, small: float, harmonics: float, budget: Budget) -> Sum | None:
    """``1 / (1 - e) = (1 + e)(1 + e**2)(1 + e**4)...``; None if it needs too many harmonics."""
    total, power, most = {ZERO: acb_poly([1])}, _pruned(e, arb(small)), 1 / (1 - _size(e))
    size = _size(e)
    while size > small:
        if len(total) * len(power) > harmonics**2:
            return None
        step = _times(total, power, budget)
        total = _pruned({h: total.get(h, 0) + step.get(h, 0) for h in total | step}, arb(small))
        size = min(size**2, _size(power) ** 2)
        if len(total) > harmonics:
            return None
        if size > small:
            power = _pruned(_times(power, power, budget), arb(small))
    return total | {ZERO: total[ZERO] + disc(size * most)}


def _times(first: Sum, second: Sum, budget: Budget) -> Sum:
    budget.spend(len(first) * len(second) / 2)
    product: Sum = {}
    for (h, p), (k, q) in itertools.product(first.items(), second.items()):
        product[h + k] = product.get(h + k, 0) + p * q
    return product


def _pruned(terms: Sum, allowed: arb) -> Sum:
    """With small coefficients, of about this size in all, moved into the remainder."""
    kept, lost, least = {}, arb(0), (allowed / (2 * len(terms))).mid()
    for delay, polynomial in terms.items():
        coefficients = polynomial.coeffs()
        while coefficients and abs(coefficients[-1].mid()) < least:
            lost += coefficients.pop().abs_upper()
        if coefficients:
            kept[delay] = acb_poly(coefficients)
    return kept | {ZERO: kept.get(ZERO, acb_poly()) + disc(lost)}


def _size(terms: Sum) -> arb:
    return sum(map(size_of, terms.values()), arb(0))


def _square_integral(terms: Sum, start: arb, end: arb, small: float, budget: Budget) -> arb:
    """That of the squared modulus, as the lag of a unit delay goes from `start` to `end`."""
    centre, radius = (start + end) / 2, (end - start) / 2
    middle = {h: acb_poly([c.mid() for c in p.coeffs()]) for h, p in terms.items()}
    error = _size({h: p - middle[h] for h, p in terms.items()})
    sizes, mirrored = ({h: f(p) for h, p in middle.items()} for f in (size_of, conjugate))
    least, lost = small * (_size(middle) / len(middle)) ** 2, arb(0)
    products: Sum = {}
    budget.spend(len(middle) ** 2 / 4)
    for k, h in itertools.combinations_with_replacement(sorted(middle), 2):
        if h != k and sizes[h] * sizes[k] < least:
            lost += 4 * sizes[h] * sizes[k]
        else:
            products[h - k] = products.get(h - k, 0) + middle[h] * mirrored[k]
    square = arb(0, lost.upper())
    for delay, polynomial in products.items():
        budget.spend(2)
        part = _oscillatory_integral(polynomial, acb(0, -radius * delay))
        square += (part * acb(0, -centre * delay).exp()).real * (2 if delay else 1)
    spread = 2 * error * (2 * square.abs_upper()).sqrt() + 2 * error**2
    return (square + arb(0, spread.upper())) * radius


def _oscillatory_integral(polynomial: acb_poly, x: acb) -> acb:
    """That of the polynomial times ``exp(x t)`` from -1 to 1."""
    if not abs(x) > MOST_PHASE:
        factor = series(acb(1), x, lambda k: fmpq(1, k)) * polynomial
        middle = acb_poly([c.mid() for c in factor.coeffs()])
        primitive = middle.integral()
        return primitive(acb(1)) - primitive(acb(-1)) + disc(2 * size_of(factor - middle))
    rising, term = [], acb(0)  # by parts: G with G' + x G equal to the polynomial
    for k in range(polynomial.degree(), -1, -1):
        term = (polynomial[k] - (k + 1) * term) / x
        rising.append(term)
    G = acb_poly(rising[::-1])
    return G(acb(1)) * x.exp() - G(acb(-1)) * (-x).exp()
