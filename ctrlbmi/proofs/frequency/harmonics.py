"""A bound for any phases of the delays in which the numerator and the denominator may cancel.

The gain is under a level where ``F = level**2 |den|**2 I - N* N`` is positive definite. F is a sum
of harmonics, and that holds if the mean of its undelayed diagonal outweighs all the rest. The test
is sharp for one delay and one input, and costs nothing more if the response is all-pass.
"""

import itertools
from collections.abc import Callable

from flint import acb, acb_poly, arb

from ctrlbmi.proofs.frequency.axis import Interval, Terms
from ctrlbmi.proofs.frequency.envelope import ZERO, Envelope
from ctrlbmi.proofs.frequency.taylor import conjugate

MOST_PRODUCTS = 300  # of two terms


def harmonic_test(ratio: Envelope, interval: Interval, level: float) -> Callable[[], bool] | None:
    """A test of the level; None if there are many terms, or it fails already at the middle."""
    den, num, degree = ratio.den, ratio.num, ratio.degree
    if len(den) ** 2 + sum(sum(map(len, row)) ** 2 for row in num) > MOST_PRODUCTS:
        return None
    width, scaled = range(len(num[0])), {h: p * acb(level) for h, p in den.items()}
    F = [
        [
            _products([(scaled, scaled, 1)] * (i == j) + [(row[i], row[j], -1) for row in num])
            for j in width
        ]
        for i in width
    ]
    mean = sum((F[i][i][ZERO] for i in width), acb_poly()) * acb(1 / arb(len(width)))
    for i in width:
        F[i][i][ZERO] = F[i][i][ZERO] - mean
    envelope = Envelope({ZERO: mean}, 2 * degree, F)
    sizes = envelope.sizes(interval)
    if not (sizes.gain < 1 and interval.value(mean, 2 * degree).real > 0):
        return None
    return lambda: envelope.holds(interval, sizes)


def _products(pairs: list[tuple[Terms, Terms, int]]) -> Terms:
    """The sum of a sign times the conjugate of one quasi-polynomial times another."""
    total: Terms = {}
    for first, second, sign in pairs:
        for (h, p), (k, q) in itertools.product(first.items(), second.items()):
            total[k - h] = total.get(k - h, 0) + conjugate(p) * q * sign
    return total
