"""Proved bounds on a piecewise polynomial: its residuals in delay equations, and its range.

The arithmetic is floating point, and every rounding error is bounded and added.
"""

import bisect
import functools
import itertools
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.responses.bounds import EPS, SLACK, TINY, Bounds, widened
from ctrlbmi.proofs.responses.collocation import DEGREE, Equations, Piece, rate_matrix
from ctrlbmi.runtime.arrays import Array

ORDERS = np.arange(DEGREE + 1)
NODES = (1 - np.cos(np.pi * ORDERS / DEGREE)) / 2
LEBESGUE = 2.5  # on [0, 1], a polynomial is at most this many times its largest value at the nodes
CHUNK, MOST_HALVINGS = 2000, 60

# The error of a series for each unit of a coefficient. The point is off by at most 8 EPS, the slope
# of T_k is at most k**2, its recurrence loses 2 k**2 EPS, and the sum the rest.
SERIES_ERROR = EPS * (10 * ORDERS**2 + 8)
_RATE_ERROR = SERIES_ERROR + 4 * DEGREE * EPS
_CURVATURE = ORDERS**2 * (ORDERS**2 - 1) / 3  # the largest second derivative of T_k


class Residuals(NamedTuple):
    """Each row's L2 norm and largest magnitude, and for each state the sum of its jumps."""

    l2: Array
    sup: Array
    jumps: Array


def residuals(system: Equations, pieces: list[Piece], first: int, budget: Budget) -> Residuals:
    """On the pieces from number `first` on, for equations without forcing. The others are the past.

    The matrix and the past may be off by one rounding from the exact ones. The intervals are cut
    wherever a piece starts, now or one delay earlier, so the residual is a polynomial on each.
    """
    n, starts = system.order, [piece.start for piece in pieces]
    begin, end = starts[first], starts[-1] + pieces[-1].width
    cuts = {start + delay for start in starts for delay in {0, *system.delays}}
    edges = [*sorted(cut for cut in cuts if begin <= cut < end), end]
    coefficients = np.array([piece.coefficients for piece in pieces])
    squares, sup = np.zeros((2, len(system.matrix)))
    for k in range(0, len(edges) - 1, CHUNK):
        budget.spend(0)
        part = edges[k : k + CHUNK + 1]
        largest, lengths = _on_intervals(system, pieces, starts, coefficients, part)
        squares += (lengths * system.tick) @ largest**2
        sup = np.maximum(sup, largest.max(axis=0))
    before, after = coefficients[first - 1 : -1, :, :n], coefficients[first:, :, :n]
    changes = np.concatenate([before[:, :1] - after[:, :1], before[:, 1:], after[:, 1:]], axis=1)
    signs = np.concatenate([np.ones(DEGREE + 1), -((-1.0) ** ORDERS[1:])])
    jumps = abs(signs @ changes) + (DEGREE + 2) * EPS * abs(changes).sum(axis=1)
    jumps[0] += EPS * abs(before[0, 0])
    return Residuals(np.sqrt(squares) * SLACK + TINY, sup * SLACK, jumps.sum(axis=0) * SLACK + TINY)


def _on_intervals(
    system: Equations, pieces: list[Piece], starts: list[int], coefficients: Array, edges: list[int]
) -> tuple[Array, Array]:
    """Each row's largest residual on each interval, and the intervals' lengths."""
    n, size = system.order, system.matrix.shape[1]
    spans = list(itertools.pairwise(edges))
    lengths = np.array([b - a for a, b in spans], float)
    shares, factors = nodes(lengths, system.discrete)

    def earlier(delay: int) -> tuple[list[int], Array]:
        """The piece under each interval, and its polynomials at the interval's nodes."""
        places = [bisect.bisect(starts, a - delay) - 1 for a, _ in spans]
        under = zip(spans, (pieces[k] for k in places), strict=True)
        ends = np.array(
            [((a - delay - p.start) / p.width, (b - a) / p.width) for (a, b), p in under]
        )
        return places, chebyshev(2 * (ends[:, :1] + ends[:, 1:] * shares) - 1)

    places, polynomials = earlier(0)
    own = coefficients[places]
    left, left_errors = polynomials @ own, SERIES_ERROR @ abs(own)
    right, right_errors = left[:, :, :size].copy(), left_errors[:, :size].copy()
    rate_of = functools.cache(functools.partial(rate_matrix, system))
    rates = np.array([rate_of(pieces[k].width) for k in places])
    left[:, :, :n] = polynomials @ (rates @ own[:, :, :n])
    left_errors[:, :n] = _RATE_ERROR @ (rates @ abs(own[:, :, :n]))
    for delay in set(system.delays):
        columns = n + np.flatnonzero([delay == each for each in system.delays])
        places, polynomials = earlier(delay)
        past = coefficients[places][:, :, columns]
        right[:, :, columns] = polynomials @ past
        right_errors[:, columns] = SERIES_ERROR @ abs(past)
    right_errors += (size / 2 + 2) * EPS * abs(right).max(axis=1)
    errors = left_errors + right_errors @ abs(system.matrix).T
    largest = abs(left - right @ system.matrix.T).max(axis=1) + errors
    return factors[:, None] * largest + TINY, lengths


def output_range(pieces: list[Piece], start: fmpq, discrete: bool, tolerance: float) -> Bounds:
    """Of the last column from `start` on, in ticks, by halving where its curvature leaves room."""
    bounds, least = Bounds(), int(start.floor())
    pieces = [piece for piece in pieces if piece.start + piece.width > least]
    if not pieces:
        return bounds
    coefficients = np.array([piece.coefficients[:, -1] for piece in pieces])
    widths = np.array([piece.width for piece in pieces], float)
    errors, curvatures = (abs(coefficients) @ each * SLACK for each in (SERIES_ERROR, _CURVATURE))
    k, ends = np.arange(len(pieces)), np.column_stack([0 * widths, widths - discrete])
    offset = max(start - pieces[0].start, fmpq(0))
    ends[0, 0] = int(offset.p) / int(offset.q)
    for halvings in range(MOST_HALVINGS + 1):
        polynomials = chebyshev(2 * ends / widths[k, None] - 1)
        values = (polynomials @ coefficients[k, :, None])[:, :, 0]
        bounds.reach(values.ravel(), np.repeat(errors[k], 2) + TINY)
        lengths = ends[:, 1] - ends[:, 0]
        bulge = curvatures[k] * (lengths / widths[k]) ** 2 / 2 * (lengths > discrete)
        uppers = widened(values.max(axis=1), values.min(axis=1), (errors[k] + bulge) * SLACK + TINY)
        divided = (bounds.excess(uppers) > tolerance) & (bulge > errors[k])
        divided &= halvings < MOST_HALVINGS
        bounds.close(uppers[:, ~divided])
        if not divided.any():
            break
        k, (low, high) = np.tile(k[divided], 2), ends[divided].T
        middle = (low + high) // 2 if discrete else (low + high) / 2
        ends = np.column_stack([np.append(low, middle), np.append(middle, high)])
    return bounds


def nodes(lengths: Array, discrete: bool) -> tuple[Array, Array]:
    """Points as shares of each interval, and the factor from the values there to the whole.

    A short sampled interval has all its samples.
    """
    if not discrete:
        return np.tile(NODES, (len(lengths), 1)), np.full(len(lengths), LEBESGUE)
    few, last = lengths <= len(NODES), lengths[:, None] - 1
    offsets = np.where(few[:, None], np.minimum(ORDERS, last), NODES * last)
    return offsets / lengths[:, None], np.where(few, 1, LEBESGUE)


def chebyshev(points: Array) -> Array:
    """By the recurrence, whose error is known, along a new last axis."""
    points = points.clip(-1, 1)
    polynomials = [np.ones_like(points), points]
    for _ in range(DEGREE - 1):
        polynomials.append(2 * points * polynomials[-1] - polynomials[-2])
    return np.stack(polynomials, axis=-1)
