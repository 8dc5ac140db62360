"""Delay equations without hidden modes, from a transfer function in lowest terms."""

from flint import arb, fmpq, fmpq_mat, fmpq_mpoly, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, float_above, precision
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Undecided
from ctrlbmi.proofs.frequency.expansion import Fraction
from ctrlbmi.proofs.frequency.stability import root_at_zero
from ctrlbmi.proofs.rational import Rational

Powers = tuple[int, ...]  # of the delays' variables
Ramps = dict[fmpq, fmpq]  # the slope that begins at each time


def observer_form(fraction: Fraction, dt: float) -> tuple[Delayed, Ramps]:
    """A loop whose characteristic function is the denominator, for one input and one output.

    A simple pole at s = 0 or z = 1 may be cancelled by the delays alone, as in
    ``(1 - exp(-s)) / s``. That part of the step response's numerator is a sum of ramps which ends
    at a constant. It is then the output of the last delay, whose past must be set to give it.
    """
    s = fraction.den.context().gen(0) - int(fraction.discrete)
    num, den, ramps = fraction.num[0][0], fraction.den, {}
    if root_at_zero(fraction, den):
        (num, rest), (den, left) = divmod(num, s), divmod(den, s)
        if left or root_at_zero(fraction, den):
            raise Undecided
        ramps = {delay: term[0] for delay, term in fraction.quasi(rest).items()}
    above, below = _terms(num, fraction.discrete), _terms(den, fraction.discrete)
    now = (0,) * len(fraction.delays)
    undelayed = below.pop(now)
    n, lead = undelayed.degree(), undelayed.leading_coefficient()

    # The delayed copies of u and of y are states, each behind one with a delay less.
    copies = [(name, p) for name, terms in (("u", above), ("y", below)) for p in _chains(terms)]
    size = n + len(copies) + bool(ramps)
    place = {copy: n + k for k, copy in enumerate(copies)} | {("u", now): size}
    driving = {place["u", p]: term for p, term in above.items()}
    driving |= {place["y", p]: -term for p, term in below.items()}
    if ramps:
        driving[size - 1] = fmpq_poly([1])
    M = [[fmpq(0)] * (size + 1) for _ in range(size + 1)]  # [[A, B], [C, D]]
    for column, term in driving.items():
        M[size][column] = term[n] / lead
        for i in range(n):
            M[i][column] = (term[i] - undelayed[i] * M[size][column]) / lead
    for i in range(n):
        M[i][n - 1] -= undelayed[i] / lead
        M[i][i] += int(fraction.discrete)
        M[i + 1 if i + 1 < n else size][i] += 1
    delays = [0.0] * n
    for name, powers in copies:
        k, earlier = _parent(powers)
        delays.append(int(fraction.delays[k].p) / int(fraction.delays[k].q))
        if (name, earlier) in place:
            M[place[name, powers]][place[name, earlier]] = fmpq(1)
        else:
            M[place[name, powers]] = M[size]
    if ramps:
        M[size - 1][size] = -sum(slope * time for time, slope in ramps.items())
        with precision(LEAST_BITS):
            delays.append(max([float_above(arb(max(ramps))), *delays]))
    blocks = (
        [row[j] for row in M[i]]
        for i in (slice(size), slice(size, None))
        for j in (slice(size), slice(size, None))
    )
    return Delayed(Rational(*map(fmpq_mat, blocks)), tuple(delays), dt), ramps


def _terms(polynomial: fmpq_mpoly, discrete: bool) -> dict[Powers, fmpq_poly]:
    """The polynomial in s, or in z - 1, that multiplies each product of delays."""
    s = fmpq_poly([int(discrete), 1])
    terms: dict[Powers, fmpq_poly] = {}
    for (power, *others), coefficient in polynomial.to_dict().items():
        powers = tuple(map(int, others))
        terms[powers] = terms.get(powers, 0) + coefficient * s ** int(power)
    return terms


def _chains(terms: dict[Powers, fmpq_poly]) -> list[Powers]:
    """The products of delays in the terms, and those that lead to them."""
    found = set()
    for powers in terms:
        while any(powers):
            found.add(powers)
            powers = _parent(powers)[1]
    return sorted(found)


def _parent(powers: Powers) -> tuple[int, Powers]:
    """One of a product's delays, and the product without it."""
    k = next(k for k, power in enumerate(powers) if power)
    return k, (*powers[:k], powers[k] - 1, *powers[k + 1 :])
