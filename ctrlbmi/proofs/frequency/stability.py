"""Whether a characteristic function has all its roots left of a line, by the argument principle."""

import itertools
import math

from flint import acb, arb, fmpq, fmpq_mpoly, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, decided, precision, rational
from ctrlbmi.proofs.frequency.axis import (
    Interval,
    Terms,
    TooCoarse,
    at_rising_precision,
    first_intervals,
    longest_delay,
    mapped,
    on_axis,
    order_at_zero,
    without_root_at_zero,
)
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.envelope import Envelope
from ctrlbmi.proofs.frequency.expansion import Fraction, content, degree_of
from ctrlbmi.proofs.frequency.taylor import change_of_argument
from ctrlbmi.proofs.polynomials import is_hurwitz

MOST_FACTORED = 2000  # terms of a polynomial that is split into its factors
MOST_SQUARINGS, MOST_SQUARED = 10, 300  # of the difference part's roots; its terms


def is_stable(fraction: Fraction, budget: Budget, rate: float = 0.0, spared: int = 0) -> bool:
    """Whether every root of the denominator decays faster than `rate` (per sample, if sampled).

    A neutral system must do so strongly: under any small change of its distinct delays. Up to
    `spared` roots at s = 0 or z = 1 do not count.
    """
    doubt = False
    for factor, times in factors_of(fraction.den):
        part = fraction._replace(den=factor)
        at_zero = 0 if rate else root_at_zero(part, factor)
        spared -= at_zero * times
        try:
            if spared < 0 or not _is_factor_stable(part, budget, rate, at_zero):
                return False
        except Undecided:
            doubt = True
    if doubt:
        raise Undecided
    return True


def factors_of(polynomial: fmpq_mpoly) -> list[tuple[fmpq_mpoly, int]]:
    """A polynomial's factors with their multiplicities, the shortest first, if that is of use."""
    if len(polynomial) > MOST_FACTORED or not any(polynomial.degrees()[1:]):
        return [(polynomial, 1)]
    return sorted(((p, int(k)) for p, k in polynomial.factor()[1]), key=lambda pair: len(pair[0]))


def root_at_zero(fraction: Fraction, polynomial: fmpq_mpoly) -> int:
    """The multiplicity of a polynomial's root at s = 0 or z = 1."""
    quasi = fraction.quasi(polynomial)
    if fraction.discrete:
        quasi = mapped(quasi, degree_of([quasi]))
    return order_at_zero(quasi, fraction.discrete)


def difference_part(polynomial: fmpq_mpoly) -> fmpq_mpoly:
    """The coefficient of the highest power of s, with the constant term one."""
    top = polynomial.degrees()[0]
    terms = {(0, *k[1:]): c for k, c in polynomial.to_dict().items() if k[0] == top}
    return polynomial.context().from_dict(terms) / terms[(0,) * len(polynomial.degrees())]


def dominating_factor(fraction: Fraction, rate: float = 0.0) -> fmpq_mpoly | None:
    """A stable factor with which the undelayed term outweighs the others at infinity.

    None if the difference part is not strongly stable. Graeffe's step, ``D(x) D(-x)``, squares the
    roots of D along every ray, so that those outside the polydisc move away from it.
    """
    D = difference_part(fraction.den)
    ring, factor = D.context(), D.context().constant(1)
    with precision(LEAST_BITS):
        radii = [(arb(delay) * rate).exp() for delay in fraction.delays]
        for step in range(MOST_SQUARINGS):
            terms = [
                (k[1:], c * math.prod(r ** int(p) for r, p in zip(radii, k[1:], strict=True)))
                for k, c in D.to_dict().items()
            ]
            if sum(abs(c) for _, c in terms) < 2:
                return factor
            if step == 0 and _has_root_in_polydisc(terms):
                return None
            if len(D) > MOST_SQUARED:
                break
            signed = {k: c * (-1) ** (int(sum(k)) >> step) for k, c in D.to_dict().items()}
            factor, D = factor * ring.from_dict(signed), D * ring.from_dict(signed)
    raise Undecided


def _has_root_in_polydisc(terms: list[tuple[tuple[int, ...], arb]]) -> bool:
    """Whether one is found along a ray through a corner, or along one that turns one variable."""
    used = [i for i in range(len(terms[0][0])) if any(k[i] for k, _ in terms)]
    degree = int(max(sum(k) for k, _ in terms))
    steps = max(2, 2 * int(512 ** (1 / max(len(used) - 1, 1)) / 2)) if len(used) > 1 else 1
    for turns in itertools.islice(itertools.product(range(steps), repeat=len(used) - 1), 512):
        ray = [acb(0)] * (degree + 1)
        for k, c in terms:
            turn = sum(int(k[i]) * n for i, n in zip(used[1:], turns, strict=True))
            ray[int(sum(k))] += acb(fmpq(2 * turn, steps)).exp_pi_i() * c
        while len(ray) > 1 and abs(ray[-1]) < abs(ray[0]):  # the Schur-Cohn recursion
            first, last = ray[0].conjugate(), ray[-1]
            ray = [first * a - last * b.conjugate() for a, b in zip(ray, ray[:0:-1], strict=False)]
        if len(ray) > 1 and abs(ray[-1]) >= abs(ray[0]):
            return True
    return False


def _is_factor_stable(fraction: Fraction, budget: Budget, rate: float, at_zero: int) -> bool:
    discrete, den = fraction.discrete, fraction.den
    if not discrete:
        if (factor := dominating_factor(fraction, rate)) is None:
            return False
        if den.degrees()[0] == 0:
            return True
        den = den * factor
    quasi = fraction.quasi(den)
    if discrete:  # a circle that is no larger than the one asked for
        with precision(LEAST_BITS):
            mantissa, exponent = arb(-rate).exp().lower().man_exp()
        radius = mantissa * fmpq(2) ** int(exponent)
        quasi = {h: p(fmpq_poly([0, radius])) for h, p in quasi.items()}
    elif rate:
        quasi = {h: p(fmpq_poly([-rational(rate), 1])) for h, p in quasi.items()}
    degree = degree_of([quasi])
    quasi = mapped(quasi, degree) if discrete else quasi
    if discrete and not rate and not sum(p[degree] * (-1) ** int(h) for h, p in quasi.items()):
        return False  # a root at z = -1
    common = content([quasi])
    own = min(at_zero, order_at_zero({fmpq(0): common}, discrete))
    if not _is_hurwitz(common.coeffs()[own:]):
        return False
    if len(quasi) == 1:
        return common.degree() == degree
    quasi, degree = {h: p // common for h, p in quasi.items()}, degree - common.degree()

    def count() -> bool:
        growth = -arb(radius).log() if discrete else arb(rate)
        terms = {h: p * acb((growth * h).exp()) for h, p in on_axis(quasi).items()}
        turned = _change_of_argument(terms, degree, discrete, at_zero - own, budget)
        unstable = (arb(degree - at_zero + own) / 2 - turned / arb.pi()).unique_fmpz()
        if unstable is None:
            raise TooCoarse
        return bool(unstable == 0)

    return at_rising_precision(count, degree)


def _is_hurwitz(coefficients: list[fmpq]) -> bool:
    answer = decided(lambda: is_hurwitz([arb(c) for c in coefficients]), most=8 * LEAST_BITS)
    return bool(is_hurwitz(coefficients) if answer is None else answer)


def _change_of_argument(
    terms: Terms, degree: int, discrete: bool, at_zero: int, budget: Budget
) -> arb:
    """From nu = 0 to infinity; in continuous time, that of the undelayed term at the far end."""
    delay, envelope = longest_delay([terms]), Envelope(terms, degree)
    intervals, total = first_intervals(0, math.inf, delay, discrete), arb(0)
    while intervals:
        interval, change = intervals.pop(), None
        if interval.is_narrow(delay):
            budget.spend(5 + 2 * len(terms))
            (model,) = without_root_at_zero(interval, at_zero, lambda i: [i.model(terms, degree)])
            change = change_of_argument(model)
        elif interval.low > 0:
            budget.spend(envelope.work)
            sizes = envelope.sizes(interval)
            is_open = interval.is_tail and not discrete
            if not (is_open and sizes.largest) and envelope.holds(interval, sizes):
                change = _change_with_one_term(terms, degree, interval, sizes.largest)
        if change is None:
            intervals += interval.halves()
        else:
            total += change
    return total


def _change_with_one_term(terms: Terms, degree: int, interval: Interval, delay: fmpq) -> arb | None:
    """The change where one term outweighs the others, so that they add less than a right angle."""
    change = change_of_argument(interval.polynomial(terms[delay], degree))
    if change is None:
        return None
    if interval.is_tail and not interval.discrete:
        ends = [(-1, Interval(interval.low, interval.low, False))]
    else:
        ends = [(-1, interval), (1, interval)]
    for t, where in ends:
        values = where.values(terms, degree, t)
        change += t * ((sum(values.values()) / values[delay]).arg() - where.angle_at(t) * delay)
    return change if change.rad() < 1e-6 else None
