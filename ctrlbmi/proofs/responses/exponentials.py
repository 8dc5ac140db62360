"""The extremes of a sum of decaying exponentials over all time, by branch and bound.

On an interval, the modes that are slow beside its width form one Taylor polynomial, which its
Bernstein coefficients bound. The others are bounded by their envelopes. Widths are powers of two,
so each interval's weights follow from its parent's by one product. They are floats with a running
error bound, or balls for as long as large weights cancel.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from flint import acb, arb

from ctrlbmi.proofs.arithmetic import float_above
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.responses.bounds import EPS, SLACK, TINY, Bounds, widened
from ctrlbmi.proofs.responses.partial_fractions import NEGLIGIBLE, Expansion, Mode, merged
from ctrlbmi.runtime.arrays import Array

WIDTH = 5e-8  # of the enclosures, relative to the largest magnitude
TERMS, SLOW = 16, 4.0  # of the Taylor polynomial, and the most that a rate times the width may be
CANCELLING = 4e3  # weights this many times the response are not rounded to floats
BATCH, MOST_WORK, BALL_WORK = 1024, 5e7, 100

_BERNSTEIN = np.array(
    [[math.comb(i, k) / math.comb(TERMS - 1, k) for i in range(TERMS)] for k in range(TERMS)]
)


class _Intervals(NamedTuple):
    """Of width ``2**level``. A row holds the modes' weights at an interval's start."""

    level: int
    weights: Array
    errors: Array


def ranges(
    expansion: Expansion, start: arb, discrete: bool, budget: Budget
) -> list[tuple[arb, arb]] | None:
    """For y and for -y from `start` on: a level that is reached or approached, and an upper bound.

    None if the working precision is too low.
    """
    first, limit, modes, error = expansion
    samples = [limit]
    if discrete and start < len(first):
        samples, start = samples + first[int(start.unique_fmpz()) :], arb(len(first))
    if not all(mode.rate.rad() < mode.decay * 2.0**-80 for mode in modes):
        return None
    modes = [mode.later(start) for mode in modes]
    times = _times(modes, discrete)
    probes = [sum((mode.later(t).weights[0].real for mode in modes), limit) for t in times]
    size = max(value.abs_lower() for value in samples + probes)
    balls = samples + [weight for mode in modes for weight in mode.weights]
    if not all(ball.is_finite() and ball.rad() <= size * 2.0**-64 for ball in balls):
        return None
    found = [
        (max((sign * y).lower() for y in samples), max((sign * y).upper() for y in samples))
        for sign in (1, -1)
    ]
    if modes and size > 0:
        modes, change = merged(modes, size, discrete)
        error += change
        scaled = [Mode(rate, [weight / size for weight in weights]) for rate, weights in modes]
        with np.errstate(all="ignore"):
            bounds = _search(scaled, limit / size, discrete, budget)
        if not np.isfinite(bounds.upper).all():
            return None
        found = [
            (max(low, (size * float(reached)).lower()), max(high, (size * float(upper)).upper()))
            for (low, high), reached, upper in zip(found, bounds.reached, bounds.upper, strict=True)
        ]
    elif any(not weight.is_zero() for mode in modes for weight in mode.weights):
        return None
    return [(low - error, high + error) for low, high in found]


def _times(modes: list[Mode], discrete: bool) -> list[arb]:
    """Some times on every scale of the modes, to see how large the response is."""
    if not modes:
        return []
    low = min(-_exponent(mode.rate.abs_upper()) for mode in modes)
    high = max(-_exponent(mode.decay) for mode in modes) + 4
    powers = range(low, high, 1 + (high - low) // 24)
    return [arb(0), *(arb(2) ** (max(k, 0) if discrete else k) for k in powers)]


def _exponent(value: arb) -> int:
    mantissa, exponent = value.mid().man_exp()
    return int(exponent) + int(mantissa).bit_length()


def _search(modes: list[Mode], limit: arb, discrete: bool, budget: Budget) -> Bounds:
    """For a response whose size is about one."""
    top, bounds, offset = max(-_exponent(mode.decay) for mode in modes), Bounds(), float(limit)
    top = max(top, 0) if discrete else top
    while not (tail := sum(m.later(arb(2) ** top).amplitude for m in modes)) < NEGLIGIBLE:
        top += 1
    rounding = float_above(abs(limit - offset)) + EPS * abs(offset) + TINY
    bounds.reach(np.array([offset]), rounding)
    bounds.close(widened(np.array([offset]), np.array([offset]), float_above(tail + rounding)))
    level_of = functools.cache(functools.partial(_Level, modes))
    weights = np.array([[weight for mode in modes for weight in mode.weights]], object)
    stack, work = [_Intervals(top, weights, np.zeros(weights.shape))], 0.0
    while stack:
        budget.spend(0)
        level, weights, errors = stack.pop()
        floats, radii = _rounded(weights)
        sizes = abs(floats) + radii + errors
        if weights.dtype == object:
            mild = sizes.sum(axis=1) < CANCELLING * max(bounds.size, 1)
            if mild.any():
                stack.append(_Intervals(level, floats[mild], radii[mild]))
                weights, errors, sizes = weights[~mild], errors[~mild], sizes[~mild]
            if mild.all():
                continue
        table = level_of(level, weights.dtype == object)
        values, value_errors, uppers = table.enclose(weights, errors, sizes, offset, rounding)
        bounds.reach(values, value_errors)
        if discrete and level == 0:
            uppers = widened(values, values, value_errors)
        work += (weights.size + 40 * len(weights) + 2000) * (
            BALL_WORK if weights.dtype == object else 1
        )
        excess = bounds.excess(uppers)
        divided = excess > WIDTH * max(bounds.size, 1) + 4 * value_errors
        divided &= work < MOST_WORK and not (discrete and level == 0)
        bounds.close(uppers[:, ~divided])
        order = np.flatnonzero(divided)[np.argsort(excess[divided])]  # the highest is popped first
        for begin in range(0, len(order), BATCH):
            rows = order[begin : begin + BATCH]
            stack.append(table.halves(weights[rows], errors[rows], sizes[rows]))
    return bounds


def _rounded(numbers: Array) -> tuple[Array, Array]:
    """Complex floats, and bounds on their distances from the balls that they stand for."""
    if numbers.dtype != object:
        return numbers, np.zeros(numbers.shape)
    balls = [acb(ball) for ball in numbers.flat]
    floats = np.array([complex(ball) for ball in balls]).reshape(numbers.shape)
    radii = np.array([float(ball.rad()) for ball in balls]).reshape(numbers.shape)
    return floats, (radii + 2 * EPS * abs(floats)) * SLACK


class _Level:
    """The linear maps for intervals of one width, in balls or in floats."""

    def __init__(self, modes: list[Mode], level: int, in_balls: bool) -> None:
        width, lengths = arb(2) ** level, [len(mode.weights) for mode in modes]
        exact = [[m.rate * width, m.decay * width, (m.rate * width / 2).exp()] for m in modes]
        numbers = np.array(exact, object)
        floats, radii = _rounded(numbers)
        numbers, longest = numbers if in_balls else floats, max(*lengths, TERMS + 1)
        self._level, self._roundoff = level, 0.0 if in_balls else 16 * EPS * longest
        self._sum_roundoff = 0.0 if in_balls else 2 * EPS * sum(lengths)
        owner = np.repeat(np.arange(len(modes)), lengths)
        self._power = j = np.concatenate([np.arange(length) for length in lengths])
        slow = (abs(floats[:, 0]) <= SLOW)[owner]

        # Weight j multiplies (decay t)**j / j! exp(rate t).
        rates, decays = (_exponential_terms(numbers[:, k], longest) for k in (0, 1))
        places = np.arange(TERMS) - j[:, None]
        taylor = decays[owner, j][:, None] * rates[owner[:, None], np.maximum(places, 0)]
        self._taylor = np.column_stack([np.where(slow[:, None] & (places >= 0), taylor, 0), j == 0])
        self._taylor_sizes = 0.0 if in_balls else abs(self._taylor[:, :-1]).sum(axis=1)
        spans = (abs(floats) + radii)[owner]
        factorials = np.array([math.factorial(k) for k in range(longest)], float)
        left_out = np.maximum(TERMS - j, 0)
        envelope = np.minimum(spans[:, 1] ** j / factorials[j], 1)
        remainder = (
            spans[:, 1] ** j / factorials[j] * spans[:, 0] ** left_out / factorials[left_out]
        )
        self._rest = np.where(slow, remainder, envelope)

        halves = _exponential_terms(numbers[:, 1] / 2, max(lengths)) * numbers[:, 2:]
        if not in_balls and max(lengths) > 1:  # a power may overflow where the exponential is zero
            halves[floats[:, 2] == 0] = 0
        self._half, self._left = halves[owner], np.array(lengths)[owner] - j
        self._half_roundoff = 0.0 if in_balls else 8 * EPS * max(lengths)

    def enclose(
        self, weights: Array, errors: Array, sizes: Array, offset: float, rounding: float
    ) -> tuple[Array, Array, Array]:
        """The values at the intervals' starts, their errors, and bounds on y and on -y."""
        product, radii = _rounded(weights @ self._taylor)
        values, polynomials = product[:, -1].real + offset, product[:, :-1].real
        errors = errors + (self._roundoff + self._sum_roundoff) * sizes
        value_errors = errors @ (self._power == 0) + radii[:, -1] + EPS * abs(values) + rounding
        rest = sizes @ self._rest + (errors * self._taylor_sizes).sum(axis=1) + rounding
        rest += (radii[:, :-1] + 2 * TERMS * EPS * abs(polynomials)).sum(axis=1)
        hull = polynomials @ _BERNSTEIN + offset
        return values, value_errors * SLACK, widened(hull.max(1), hull.min(1), rest * SLACK)

    def halves(self, weights: Array, errors: Array, sizes: Array) -> _Intervals:
        """Both halves of each interval."""
        later, later_errors = weights * self._half[:, 0], 0 * errors
        for k in range(1, self._half.shape[1]):
            rows = np.flatnonzero(self._left > k)
            later[:, rows] += weights[:, rows + k] * self._half[rows, k]
        if weights.dtype != object:
            spread = errors + self._half_roundoff * sizes
            for k in range(self._half.shape[1]):
                rows = np.flatnonzero(self._left > k)
                later_errors[:, rows] += spread[:, rows + k] * abs(self._half[rows, k]) * SLACK
        both = np.vstack([weights, later]), np.vstack([errors, later_errors])
        return _Intervals(self._level - 1, *both)


def _exponential_terms(x: Array, count: int) -> Array:
    """``x**k / k!``, with a row for each x."""
    ratios = x[:, None] / np.arange(1, count).astype(x.dtype)
    return np.column_stack([np.ones(len(x), x.dtype), np.cumprod(ratios, axis=1)])
