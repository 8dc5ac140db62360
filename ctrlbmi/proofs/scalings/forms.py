"""An uncertain loop as one matrix of balls, with its weight, and some delays as complex blocks.

State k obeys ``L_k x_k = (A x + B u)_k``. With w the frequency, per sample if the loop is sampled,
``L_k`` is ``j w`` where ``lags[k]`` is 0, zero where it is `ALGEBRAIC`, and else
``exp(j w lags[k]) - 1``. Taking the 1 out of A exactly keeps the digits of fast sampling.
"""

from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from ctrlbmi.proofs.delayed import Delayed, Magnitude
from ctrlbmi.proofs.rational import Rational, in_series, joined, selection, side_by_side
from ctrlbmi.proofs.scalings.balls import Ball
from ctrlbmi.proofs.scalings.bases import rounded
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty
from ctrlbmi.runtime.arrays import Array

ALGEBRAIC, NEAR_ZERO = -1.0, 1e-7
REAL, DYNAMIC, DELAY, CHANNEL = range(4)


class Structure(NamedTuple):
    """Each copy's block and kind, and the copy that each output and input of the loop belongs to.

    The channel is one more complex block. Real blocks are numbered first, in their order.
    """

    blocks: Array
    kinds: Array
    outputs: Array
    inputs: Array


class Form(NamedTuple):
    """``[[A, B], [C, D]]``, with every signal leading around a block."""

    matrix: Ball
    lags: Array
    structure: Structure
    groups: list[Array]  # of states that a change of basis may mix
    floor: float  # under which such a change need not tell poles apart
    exact: Rational  # on the given states


class Weighted(NamedTuple):
    """An exact loop whose other signals are a weighted channel. `delays` marks the true delays."""

    system: Rational
    lags: Array
    delays: Array
    blocks: tuple[Uncertainty, ...]


def with_shifts_as_delays(loop: UncertainSystem) -> UncertainSystem:
    """A sampled loop with each chain of states that only pass a signal on as one delay."""
    (A, B, C, D), delays, dt = loop.system
    n, rows = len(delays), joined([[A, B], [C, D]]).tolist()
    samples, kept = list(delays), list(range(n))
    for j in range(n if dt else 0):
        readers = [k for k in [*kept, *range(n, len(rows))] if rows[k][j]]
        k = readers[0] if len(readers) == 1 else j
        if k != j and k < n and sum(map(bool, rows[k])) == 1:
            rows[k] = [rows[k][j] * entry for entry in rows[j]]
            samples[k] = (samples[k] or 1) + (samples[j] or 1)
            kept.remove(j)
    if len(kept) == n:
        return loop
    left, right = selection(kept, n), selection(kept, n).transpose()
    A, B = (fmpq_mat([row[part] for row in rows[:n]]) for part in (slice(n), slice(n, None)))
    system = Rational(left * A * right, left * B, C * right, D)
    return loop._replace(system=Delayed(system, tuple(samples[k] for k in kept), dt))


def weighted(loop: UncertainSystem, limit: Magnitude | None) -> Weighted:
    """The loop with its channel divided by the limit."""
    system, delays, dt = loop.system
    lags = np.array([delay or float(dt > 0) for delay in delays], float)
    shift = fmpq_mat(system.order, system.order)
    for k in np.flatnonzero(lags).tolist():
        shift[k, k] = 1
    found = Weighted(
        system._replace(A=system.A - shift), lags, np.array(delays, float), loop.blocks
    )
    d, v = loop.around
    if limit is None or system.D.nrows() == v or system.D.ncols() == d:
        return found
    if limit.dt:
        variable, lag = fmpq_poly([1, 1]), 1.0
    else:
        variable, lag = fmpq_poly([0, 1 / _fraction(dt or 1.0)]), 0.0
    den, num = (fmpq_poly([_fraction(c) for c in p[::-1]])(variable) for p in limit[:2])
    common = num.gcd(den)
    num, den = num // common, den // common
    if lag == float(dt > 0):
        found, num, den = _cancelled(found, (d, v), num, den, lag)
    weight, weight_lags = _realized(num, den, lag)
    copies = system.D.nrows() - v
    through = Rational(fmpq_mat(0, 0), fmpq_mat(0, v), fmpq_mat(v, 0), selection(range(v), v))
    return Weighted(
        in_series(found.system, side_by_side([through, *[weight] * copies])),
        np.r_[lags, np.tile(weight_lags, copies)],
        np.r_[found.delays, np.zeros(copies * weight.order)],
        loop.blocks,
    )


def form(loop: Weighted, longest: float, keeps_states: bool = False) -> Form:
    """The loop in balls, with each delay above `longest` as a complex block of its own."""
    A, B, C, D = loop.system
    matrix, n = joined([[A, B], [C, D]]), loop.system.order
    cut, kept = np.flatnonzero(loop.delays > longest), np.flatnonzero(loop.delays <= longest)
    for k in cut.tolist():
        matrix[k, k] += 1
    rows, columns = (np.r_[kept, cut, n:size] for size in (matrix.nrows(), matrix.ncols()))
    left = [selection(part, matrix.nrows()) for part in np.split(rows, [len(kept)])]
    right = [selection(part, matrix.ncols()).transpose() for part in np.split(columns, [len(kept)])]
    blocks = [[first * matrix * second for second in right] for first in left]
    lags, structure = loop.lags[kept], _structure(loop.blocks, len(cut), D.nrows(), D.ncols())
    groups = [] if keeps_states else _sharing_operators(lags)
    exact = Rational(*blocks[0], *blocks[1])
    floor = NEAR_ZERO * max((abs(float(exact.A[k, k])) for k in range(len(kept))), default=0.0)
    return Form(rounded(joined(blocks), groups, floor), lags, structure, groups, floor, exact)


def _sharing_operators(lags: Array) -> list[Array]:
    return [np.flatnonzero(lags == lag) for lag in sorted(set(lags.tolist()) - {ALGEBRAIC})]


def _structure(blocks: tuple[Uncertainty, ...], delays: int, rows: int, columns: int) -> Structure:
    numbers = np.argsort(np.argsort([b.shape is not None for b in blocks], kind="stable"))
    copies = [(len(blocks) + 1 + k, DELAY, 1, 1) for k in range(delays)]
    for number, block in zip(numbers, blocks, strict=True):
        inputs, outputs = block.shape or (1, 1)
        copies += [(number, DYNAMIC if block.shape else REAL, outputs, inputs)] * block.copies
        rows, columns = rows - block.signals[1], columns - block.signals[0]
    if rows and columns:
        copies.append((len(blocks), CHANNEL, rows, columns))
    owners, kinds, outputs, inputs = np.array(copies, int).reshape(-1, 4).T
    places = np.arange(len(copies))
    return Structure(owners, kinds, np.repeat(places, outputs), np.repeat(places, inputs))


def _fraction(x: float) -> fmpq:
    return fmpq(*float(x).as_integer_ratio())


def _realized(num: fmpq_poly, den: fmpq_poly, lag: float) -> tuple[Rational, Array]:
    """``num / den`` on states ``L ** k u / den``. If it is improper, the last is algebraic."""
    is_proper = num.degree() <= den.degree()
    through = num // den if is_proper else fmpq_poly([])
    n = den.degree() if is_proper else num.degree() + 1
    A, B, C, lead = fmpq_mat(n, n), fmpq_mat(n, 1), fmpq_mat(1, n), den[den.degree()]
    for k in range(n):
        A[n - 1, k], C[0, k] = -den[k] / lead, (num - through * den)[k] / lead
        if k + 1 < n:
            A[k, k + 1] = 1
    lags = np.full(n, lag)
    if n:
        B[n - 1, 0], lags[-1] = 1, lag if is_proper else ALGEBRAIC
    return Rational(A, B, C, fmpq_mat([[through[0]]])), lags


def _cancelled(
    loop: Weighted, around: tuple[int, int], num: fmpq_poly, den: fmpq_poly, lag: float
) -> tuple[Weighted, fmpq_poly, fmpq_poly]:
    """The weight's poles at zero frequency and at infinity, cancelled by the channel's zeros."""
    system, L = loop.system, fmpq_poly([0, 1])
    plain = selection(np.flatnonzero((loop.lags == lag) & (loop.delays == 0)), system.order)
    for first in around[::-1]:  # at the outputs, and then at the inputs
        while den[0] == 0 and (changed := _integrated(system, first, plain)):
            system, den = changed, den // L
        while num.degree() > den.degree() and (changed := _differentiated(system, first, plain)):
            # The channel takes a factor L, or L + corner, and the weight its inverse.
            if num[0] != 0:
                system, den = _shifted(system, changed, first, num), den * (L + _corner(num))
            else:
                system, num = changed, num // L
        system = system.dual
    return loop._replace(system=system), num, den


def _corner(p: fmpq_poly) -> fmpq:
    """About the geometric mean of the moduli of the roots, none of which is zero."""
    return _fraction(abs(float(p[0] / p[p.degree()])) ** (1 / p.degree()))


def _shifted(system: Rational, derivative: Rational, first: int, num: fmpq_poly) -> Rational:
    """The outputs from `first` on, times ``L + corner``."""
    last = selection(range(first, system.D.nrows()), system.D.nrows())
    return derivative._replace(C=derivative.C + last.transpose() * last * system.C * _corner(num))


def _with_outputs(system: Rational, first: int, C: fmpq_mat, D: fmpq_mat) -> Rational:
    kept = selection(range(first), system.D.nrows())
    return system._replace(C=joined([[kept * system.C], [C]]), D=joined([[kept * system.D], [D]]))


def _differentiated(system: Rational, first: int, plain: fmpq_mat) -> Rational | None:
    """The outputs from `first` on, times L, if they are combinations of the `plain` states."""
    last = selection(range(first, system.D.nrows()), system.D.nrows())
    C = last * system.C
    if any((last * system.D).entries()) or C * plain.transpose() * plain != C:
        return None
    return _with_outputs(system, first, C * system.A, C * system.B)


def _integrated(system: Rational, first: int, plain: fmpq_mat) -> Rational | None:
    """The outputs from `first` on, over L, if they are L times combinations of `plain` states."""
    last, n = selection(range(first, system.D.nrows()), system.D.nrows()), plain.nrows()
    rates, outputs = plain * joined([[system.A, system.B]]), last * joined([[system.C, system.D]])
    reduced, rank = joined([[rates], [outputs]]).transpose().rref()
    Y = fmpq_mat(last.nrows(), n)
    for row in reduced.tolist()[:rank]:
        if (pivot := next(k for k, entry in enumerate(row) if entry)) >= n:
            return None
        for k, entry in enumerate(row[n:]):
            Y[k, pivot] = entry
    return _with_outputs(system, first, Y * plain, last * system.D * 0)
