"""The extremes of a step response with delays, from an approximation and a bound on its error.

The distance from the exact steady state is approximated by polynomials until it has died away, and
by its last slow modes, if any, from then on. Proved gains turn the residuals of that into an error
for all time.
"""

import itertools
import math

import numpy as np
from flint import acb, arb, fmpq, fmpq_mat
from scipy.linalg import lapack

from ctrlbmi.proofs.arithmetic import (
    LEAST_BITS,
    float_above,
    nearest_floats,
    precision,
    rational,
    rational_matrix,
)
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.expansion import on_states
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.proofs.rational import Rational, joined, selection
from ctrlbmi.proofs.responses.bounds import SLACK, Extremes
from ctrlbmi.proofs.responses.collocation import (
    DEGREE,
    Equations,
    Piece,
    Weights,
    basis,
    equations,
    march,
    sampled_transfer,
)
from ctrlbmi.proofs.responses.exponentials import ranges
from ctrlbmi.proofs.responses.gains import Gains, proved_gains
from ctrlbmi.proofs.responses.partial_fractions import Expansion, Mode
from ctrlbmi.proofs.responses.realization import Ramps
from ctrlbmi.proofs.responses.residuals import output_range, residuals
from ctrlbmi.proofs.responses.tails import Tail, fitted_tail, no_tail, tail_error
from ctrlbmi.runtime.arrays import Array

WIDTH = 3e-6  # the aim for each enclosure, relative to the largest magnitude from its time on
FIRST_TOLERANCE, LEAST_TOLERANCE = 3e-9, 1e-15  # of one step, relative to the response's size
TAIL = 30  # what may be left of the response at the end, in tolerances
FIRST_FIT, MOST_PIECES = 200, 30_000

_SAMPLES = basis(np.linspace(-1, 1, 2 * DEGREE))


@np.errstate(all="ignore")
def step_extremes(
    loop: Delayed, ramps: Ramps, starts: list[fmpq], budget: Budget
) -> list[Extremes]:
    """For one output of a loop whose characteristic function is stable.

    `ramps` are those of `observer_form`, if any.
    """
    loop = _scaled(on_states(loop, np.argsort(np.array(loop.delays) > 0, kind="stable")))
    (A, B, C, D), n, size = loop.system, loop.delays.count(0), loop.system.order
    states = selection(range(0 if loop.dt else n, size), size)
    steady = (states.transpose() * states - A).solve(B)
    states = selection(range(n if loop.dt else 0), size)
    matrix = nearest_floats(joined([[A - states.transpose() * states, B], [C, D]]))
    limit = (C * steady + D)[0, 0]
    if not _is_in_range(
        np.concatenate([matrix.ravel(), nearest_floats(steady)[:, 0], loop.delays])
    ):
        raise Undecided
    forced = equations(matrix, n, loop.delays[n:], bool(loop.dt))
    model = forced._replace(forcing=0 * forced.forcing)
    rates, G = sampled_transfer(model, _slowest_rate(model))
    gains = proved_gains(loop, model, rates, budget)
    past, ticks = _past(model, steady, ramps), [start / rational(model.tick) for start in starts]

    scale = float(abs(G @ forced.forcing).max()) or 1.0

    def enclose(tolerance: float) -> tuple[list[Extremes], int]:
        pieces, tail = _approximation(model, past, gains, tolerance * scale, max(ticks), budget)
        return _enclosures(model, pieces, len(past), tail, gains, limit, ticks, budget), len(pieces)

    found, count = enclose(FIRST_TOLERANCE)
    excess = max(each.relative_width for each in found) / WIDTH
    if excess <= 1 or count > MOST_PIECES / 3:
        return found
    again = enclose(max(FIRST_TOLERANCE / (10 * excess), LEAST_TOLERANCE))[0]
    return list(map(Extremes.within, found, again))


def _scaled(loop: Delayed) -> Delayed:
    """With the states scaled by powers of two for a balanced A. The last one keeps its unit."""
    A, B, C, D = loop.system
    sizes = abs(nearest_floats(A))
    if not _is_in_range(sizes):
        raise Undecided
    d = lapack.dgebal(sizes * (1 - np.eye(len(sizes))), scale=1, permute=0)[3]
    T, inverse = (rational_matrix(np.diag(each)) for each in (d / d[-1], d[-1] / d))
    return loop._replace(system=Rational(inverse * A * T, inverse * B, C * T, D))


def _is_in_range(numbers: Array) -> bool:
    """Whether the error bounds, which leave no room for overflow, can take these."""
    return bool(np.all((numbers == 0) | ((abs(numbers) > 1e-100) & (abs(numbers) < 1e100))))


def _slowest_rate(model: Equations) -> float:
    """About that of the slowest mode, from the first-order terms at s = 0."""
    n, size = model.order, model.matrix.shape[1]
    delays = np.array(model.delays, float) * model.tick
    M = model.matrix[:size]
    slope = np.hstack([np.eye(size, n), M[:, n:] * delays])
    times = np.linalg.eigvals(np.linalg.solve(np.diag(np.arange(size) >= n) - M, slope))
    return 0.1 / max(abs(times).max(), delays.max(initial=0))


def _past(model: Equations, steady: fmpq_mat, ramps: Ramps) -> list[Piece]:
    """The distance from the steady state before time zero. Each coefficient is rounded once."""
    longest, tick = max(model.delays, default=1), rational(model.tick)
    edges = sorted({0, longest, *(int(time / tick) for time in ramps)})
    pieces = []
    for a, b in itertools.pairwise(edges):
        line = joined([[-steady, 0 * steady]])
        for time, slope in ramps.items():
            if time <= a * tick:
                line[line.nrows() - 1, 0] += slope * (tick * (a + b) / 2 - time)
                line[line.nrows() - 1, 1] += slope * tick * (b - a) / 2
        coefficients = np.zeros((DEGREE + 1, len(model.matrix)))
        coefficients[:2, :-1] = nearest_floats(line).T
        pieces.append(Piece(a - longest, b - a, coefficients))
    return pieces


def _approximation(
    model: Equations, past: list[Piece], gains: Gains, tolerance: float, last: fmpq, budget: Budget
) -> tuple[list[Piece], Tail]:
    """The past, the pieces after it, and their continuation.

    They go on until what they leave out is negligible, or cannot pass the extremes after `last`.
    """
    longest, (l2, sup), costs = max(model.delays, default=0), gains.weights, gains.costs(model)
    next_fit = FIRST_FIT
    pieces, quiet_from, swing, since = list(past), 0, np.zeros(2), int(last.ceil())
    steps = march(model, past, Weights(l2 / tolerance, sup / tolerance))
    for piece in itertools.islice(steps, MOST_PIECES):
        budget.spend(0)
        pieces.append(piece)
        if piece.start >= since and (piece.width > DEGREE or not model.discrete):
            values = _SAMPLES[: -1 if model.discrete else None] @ piece.coefficients[:, -1]
            swing = np.maximum(swing, [values.max(), -values.min()])
        end = piece.start + piece.width
        if costs @ abs(piece.coefficients).sum(axis=0) > max(TAIL * tolerance, swing.min() / 4):
            quiet_from = end
        elif end >= quiet_from + longest:
            break
        if len(pieces) >= next_fit:
            tail, next_fit = fitted_tail(model, pieces, costs), next_fit * 3 // 2
            so_far = gains.error(residuals(model, pieces, len(past), budget))
            if tail_error(model, pieces, tail, gains) < 3 * max(so_far, TAIL * tolerance):
                return pieces, tail
    return pieces, no_tail(model)


def _enclosures(
    model: Equations,
    pieces: list[Piece],
    first: int,
    tail: Tail,
    gains: Gains,
    limit: fmpq,
    starts: list[fmpq],
    budget: Budget,
) -> list[Extremes]:
    """The error of the continuation acts on its own times only."""
    end = pieces[-1].start + pieces[-1].width
    error = gains.error(residuals(model, pieces, first, budget))
    later = (error + tail_error(model, pieces, tail, gains)) * SLACK
    if not later < math.inf:
        raise Undecided
    found = []
    with precision(2 * LEAST_BITS):
        weights = zip(tail.rates.tolist(), tail.shapes[:, -1].tolist(), strict=True)
        modes = [Mode(acb(rate), [acb(weight)]) for rate, weight in weights]
        expansion = Expansion([], arb(limit), modes, arb(later))
        for start in starts:
            bounds = output_range(pieces[first:], start, model.discrete, error / 8)
            since = arb(max(start - end, fmpq(0))) * model.tick
            if (beyond := ranges(expansion, since, model.discrete, budget)) is None:
                raise Undecided
            sides = []
            for k, (low, high) in enumerate(beyond):
                level = arb(limit * (-1) ** k)
                lows = [level, low, level + float(bounds.reached[k]) - error]
                highs = [high, level + float(bounds.upper[k]) + error][: 1 + (start < end)]
                sides.append(Enclosure(max(map(float, lows)), max(map(float_above, highs))))
            found.append(Extremes(*sides))
    return found
