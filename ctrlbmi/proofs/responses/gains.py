"""Crude, proved gains from the residuals of stable delay equations to the error of the output.

The error is at most an H2 norm times a residual's L2 norm. In continuous time that holds for the
states only; what passes through delays alone is bounded by the summed sizes of its impulses.
"""

import math
from typing import NamedTuple

import numpy as np
from flint import acb, acb_poly, arb, fmpq, fmpq_mat, fmpq_mpoly

from ctrlbmi.proofs.arithmetic import (
    LEAST_BITS,
    float_above,
    identity,
    nearest_floats,
    precision,
    rational,
)
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.expansion import Fraction, expanded, on_states
from ctrlbmi.proofs.frequency.peaks import CRUDE, peak
from ctrlbmi.proofs.frequency.response import response_of
from ctrlbmi.proofs.frequency.stability import dominating_factor
from ctrlbmi.proofs.rational import Rational, joined, selection
from ctrlbmi.proofs.responses.bounds import SLACK
from ctrlbmi.proofs.responses.collocation import Equations, Weights
from ctrlbmi.proofs.responses.residuals import Residuals
from ctrlbmi.runtime.arrays import Array


class Gains(NamedTuple):
    """For each entry of `Residuals`."""

    weights: Weights
    jumps: Array

    def costs(self, model: Equations) -> Array:
        """The error from a unit jump of each x, and from each v being off by one for a delay."""
        (l2, sup), longest = self.weights, max(model.delays, default=0) * model.tick
        delayed = (l2 * math.sqrt(longest) + sup) @ abs(model.matrix[:, model.order :])
        return np.concatenate([self.jumps, delayed, [0]])

    def error(self, residuals: Residuals) -> float:
        """A bound on the output's error at all times."""
        (l2, sup), jumps = self
        return float(l2 @ residuals.l2 + sup @ residuals.sup + jumps @ residuals.jumps) * SLACK


def proved_gains(loop: Delayed, model: Equations, rates: Array, budget: Budget) -> Gains:
    """For a stable loop with one output and its delays last. `rates` span its time scales.

    A unit jump of state i is ``exp(-t / T)`` in that state plus the response to what this leaves
    in the equations. The best T gives the square root below.
    """
    (A, _, C, _), n, size = loop.system, model.order, loop.system.order
    direct = np.zeros(size - n) if model.discrete else _through_delays(loop, n, budget)
    used = np.flatnonzero(direct)
    states = selection(range(size if model.discrete else n), size)
    rows = joined([[C], [selection(n + used, size) * A]]) * states.transpose() * states
    shares = np.append(1, direct[used])
    inner = Rational(A, identity(size), rows, fmpq_mat(len(shares), size))
    l2 = _h2_bounds(expanded(loop._replace(system=inner.dual), budget), rates, budget) @ shares
    jumps = l2[:n]
    if not model.discrete:
        at_once = shares @ abs(nearest_floats(rows))[:, :n]
        jumps = at_once + np.sqrt(2 * jumps * (l2 @ abs(model.matrix[:size, :n])))
    return Gains(Weights(np.append(l2, 0), np.concatenate([np.zeros(n), direct, [1]])), jumps)


def _through_delays(loop: Delayed, order: int, budget: Budget) -> Array:
    """For each delay, the summed sizes of the output's impulses after one that enters it."""
    part = on_states(loop, range(order, loop.system.order))
    A, _, C, _ = part.system
    system = Rational(A, identity(A.nrows()), C, 0 * C)
    fraction = expanded(part._replace(system=system), budget)
    if (factor := dominating_factor(fraction)) is None:
        raise Undecided

    def total(polynomial: fmpq_mpoly) -> fmpq:
        return sum(map(abs, (polynomial * factor).coeffs()), fmpq(0))

    room = 2 * abs(fraction.quasi(fraction.den * factor)[fmpq(0)][0]) - total(fraction.den)
    if not room > 0:
        raise Undecided
    with precision(LEAST_BITS):
        return np.array([float_above(arb(total(entry) / room)) for entry in fraction.num[0]])


def _h2_bounds(fraction: Fraction, rates: Array, budget: Budget) -> Array:
    """For each entry G, from ``H2**2 <= 2 / pi peak(G) peak(s G)``; z - 1 stands for s if sampled.

    One bound serves for all those peaks, as each function is divided by its rough size.
    """
    s = fraction.den.context().gen(0) - int(fraction.discrete)
    entries = [entry * factor for row in fraction.num for entry in row for factor in (1, s)]
    sizes = _rough_sizes(fraction, entries, rates)
    pairs = zip(entries, sizes.tolist(), strict=True)
    column = [[entry / rational(size)] for entry, size in pairs if entry]
    level = 0.0
    if column:
        level = peak(response_of(fraction._replace(num=column)), budget, tolerances=CRUDE[1:])[
            0
        ].upper
    if not level < math.inf:
        raise Undecided
    roots = np.sqrt(sizes * [bool(entry) for entry in entries])
    return 0.8 * level * roots.reshape(len(fraction.num), -1, 2).prod(axis=2)


def _rough_sizes(fraction: Fraction, entries: list[fmpq_mpoly], rates: Array) -> Array:
    """Powers of two near the entries' peaks, from a ray beside the frequency axis."""
    with precision(2 * LEAST_BITS):
        s = [acb(0.05 * rate, rate) for rate in rates.tolist()]
        points = [each.exp() for each in s] if fraction.discrete else s
        lags: dict[fmpq, Array] = {}

        def values(polynomial: fmpq_mpoly) -> Array:
            total = np.array([acb(0)] * len(s))
            for delay, term in fraction.quasi(polynomial).items():
                if delay not in lags:
                    lags[delay] = np.array([acb(0, -each.imag * delay).exp() for each in s])
                term = acb_poly([arb(c) for c in term.coeffs()])
                total += lags[delay] * np.array([term(point) for point in points])
            return total

        below = values(fraction.den)
        ratios = [[float(abs(ratio)) for ratio in values(entry) / below] for entry in entries]
    largest = np.nan_to_num(ratios).max(axis=1).clip(1e-100, 1e100)
    return np.ldexp(1.0, np.frexp(largest)[1])
