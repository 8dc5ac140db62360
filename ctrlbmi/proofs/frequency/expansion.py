"""A system with delays as polynomials in s (or z) and one variable for each distinct delay.

The variable of the delay h stands for ``exp(-s h)``, or for ``z ** -h``.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly, fmpq_mpoly_ctx, fmpq_poly
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.delayed import Delayed
from ctrlbmi.proofs.frequency.budget import Budget
from ctrlbmi.proofs.rational import Rational, joined
from ctrlbmi.runtime.arrays import Array

Rows: TypeAlias = list[list[fmpq_mpoly]]
Quasi: TypeAlias = dict[fmpq, fmpq_poly]  # the polynomial that multiplies each delay

MOST_UNROLLED = 40  # the degree in z up to which sampled delays become powers of z


class Fraction(NamedTuple):
    """A transfer matrix over one denominator. With no rows, a characteristic function."""

    num: Rows
    den: fmpq_mpoly
    delays: tuple[fmpq, ...]
    discrete: bool

    def quasi(self, polynomial: fmpq_mpoly) -> Quasi:
        """One of its polynomials, with the terms of equal total delay added up."""
        by_monomial: dict[tuple[int, ...], dict[int, fmpq]] = {}
        for powers, coefficient in zip(polynomial.monoms(), polynomial.coeffs(), strict=True):
            by_monomial.setdefault(powers[1:], {})[int(powers[0])] = coefficient
        terms: Quasi = {}
        for powers, row in by_monomial.items():
            delay = sum((h * k for h, k in zip(self.delays, powers, strict=True) if k), fmpq(0))
            term = fmpq_poly([row.get(k, 0) for k in range(max(row) + 1)])
            terms[delay] = terms.get(delay, 0) + term
        return {delay: terms[delay] for delay in sorted(terms) if terms[delay] != 0}


def on_states(loop: Delayed, states: Iterable[int]) -> Delayed:
    """The system with every other state held at zero."""
    kept = [int(k) for k in states]
    if kept == list(range(loop.system.order)):
        return loop
    A, B, C, D = loop.system
    system = Rational(_part(A, kept, kept), _part(B, kept, None), _part(C, None, kept), D)
    return Delayed(system, tuple(loop.delays[k] for k in kept), loop.dt)


def connected_part(loop: Delayed) -> Delayed:
    """The system on the states that lie on a path from an input to an output."""
    A, B, C = (_pattern(M) for M in loop.system[:3])

    def reached(edges: Array, ends: Array) -> set[int]:
        graph = np.pad(np.vstack([edges, ends.any(axis=0)]), ((0, 0), (0, 1)))
        return set(breadth_first_order(graph, len(A), return_predecessors=False)[1:])

    return on_states(loop, sorted(reached(A.T, B.T) & reached(A, C)))


def diagonal_blocks(loop: Delayed) -> list[Delayed]:
    """The diagonal blocks of A in block triangular form, without inputs and outputs."""
    if not loop.system.order:
        return []
    count, labels = connected_components(_pattern(loop.system.A), connection="strong")
    alone = loop.channel([], [])
    return [on_states(alone, np.flatnonzero(labels == k)) for k in range(count)]


def expanded(loop: Delayed, budget: Budget, distinct: Sequence[float] = ()) -> Fraction:
    """The transfer matrix over the characteristic function. Nothing is cancelled.

    The delays' variables are those of `distinct`, if it is given.
    """
    distinct = sorted({*distinct, *loop.delays} - {0})
    ring = fmpq_mpoly_ctx.get(("s", *(f"x{k}" for k in range(len(distinct)))), "lex")
    late = [k for k, delay in enumerate(loop.delays) if delay]
    variables = [ring.gen(1 + distinct.index(loop.delays[k])) for k in late]
    sides = [(system, *_row_basis(system, late)) for system in (loop.system, loop.system.dual)]
    system, basis, P = min(sides, key=lambda side: len(side[1]))
    d, H = _without_delays(system, late, basis, ring, budget)
    m, r = len(late), len(basis)
    spread = [[x * P[k, j] for j in range(r)] for k, x in enumerate(variables)]
    fed = _product([row[:m] for row in H], spread, r, ring.constant(1), budget)
    den, adjugate = _determinant_and_adjugate(fed[:r], d, budget)
    inputs = system.D.ncols()
    inner = _product(adjugate, [row[m:] for row in H[:r]], inputs, d, budget)
    inner += [[den * int(i == j) for j in range(inputs)] for i in range(inputs)]
    outer = [left + right[m:] for left, right in zip(fed[r:], H[r:], strict=True)]
    num = _product(outer, inner, inputs, d, budget)
    if system is not loop.system:
        num = [[row[i] for row in num] for i in range(inputs)]
    return _unrolled(Fraction(num, den, tuple(map(rational, distinct)), bool(loop.dt)))


def in_lowest_terms(fraction: Fraction) -> Fraction:
    """Without the factors that all its polynomials share."""
    common = fraction.den
    for entry in (entry for row in fraction.num for entry in row):
        common = common.gcd(entry)
        if common.total_degree() == 0:
            return fraction
    num = [[entry / common for entry in row] for row in fraction.num]
    return fraction._replace(num=num, den=fraction.den / common)


def content(quasis: Iterable[Quasi]) -> fmpq_poly:
    """The greatest polynomial that divides every term."""
    terms = (term for quasi in quasis for term in quasi.values())
    return functools.reduce(lambda a, b: a if a.degree() == 0 else a.gcd(b), terms, fmpq_poly())


def degree_of(quasis: Iterable[Quasi]) -> int:
    """The highest degree of a term; -1 if there is none."""
    return max((term.degree() for quasi in quasis for term in quasi.values()), default=-1)


def _row_basis(system: Rational, late: list[int]) -> tuple[list[int], fmpq_mat]:
    """A basis of the signals that enter the delays, and P, which gives all of them from it."""
    rows = joined([[_part(system.A, late, None), _part(system.B, late, None)]])
    reduced, rank = rows.transpose().rref()
    pivots = [next(j for j, entry in enumerate(row) if entry) for row in reduced.tolist()[:rank]]
    return [late[j] for j in pivots], reduced.transpose()


def _without_delays(
    system: Rational, late: list[int], basis: list[int], ring: fmpq_mpoly_ctx, budget: Budget
) -> tuple[fmpq_mpoly, Rows]:
    """With the delays cut, the denominator and the numerators from (delays, u) to (basis, y)."""
    n, (outputs, inputs) = system.order, (system.D.nrows(), system.D.ncols())
    whole = joined([[system.A, system.B], [system.C, system.D]])
    states = sorted(set(range(n)) - set(late))
    rows, columns = basis + list(range(n, n + outputs)), late + list(range(n, n + inputs))
    A, B, C, D = (_part(whole, i, j) for i in (states, rows) for j in (states, columns))
    coefficients = A.charpoly().coeffs()[::-1]
    powers, adjugate = [D], B
    for coefficient in coefficients[1:]:
        budget.spend(0)
        powers.append(C * adjugate + D * coefficient)
        adjugate = A * adjugate + B * coefficient

    def polynomial(falling: list[fmpq]) -> fmpq_mpoly:
        rest = (0,) * (ring.nvars() - 1)
        return ring.from_dict({(k, *rest): c for k, c in enumerate(falling[::-1]) if c})

    return polynomial(coefficients), [
        [polynomial([M[i, j] for M in powers]) for j in range(len(columns))]
        for i in range(len(rows))
    ]


def _determinant_and_adjugate(M: Rows, d: fmpq_mpoly, budget: Budget) -> tuple[fmpq_mpoly, Rows]:
    """Those of ``I - M / d``, times d, by the Faddeev-LeVerrier recursion.

    Every minor of ``M / d`` has the denominator d, so each division is exact.
    """
    size = range(len(M))
    determinant = d
    adjugate = term = [[d * int(i == j) for j in size] for i in size]
    for k in range(1, len(M)):
        term = _product(M, term, len(M), d, budget)
        coefficient = sum(term[i][i] for i in size) * fmpq(-1, k)
        for i in size:
            term[i][i] = term[i][i] + coefficient
        determinant = determinant + coefficient
        adjugate = [[adjugate[i][j] + term[i][j] for j in size] for i in size]
    if M:
        last = _product(M[:1], term, 1, d, budget)  # M times the last term is a multiple of I
        determinant = determinant - last[0][0]
    return determinant, adjugate


def _product(left: Rows, right: Rows, width: int, divisor: fmpq_mpoly, budget: Budget) -> Rows:
    def entry(row: list[fmpq_mpoly], j: int) -> fmpq_mpoly:
        pairs = [(a, below[j]) for a, below in zip(row, right, strict=True)]
        budget.spend(sum(len(a) * len(b) for a, b in pairs) / 300)
        return sum((a * b for a, b in pairs), 0 * divisor) / divisor

    return [[entry(row, j) for j in range(width)] for row in left]


def _unrolled(fraction: Fraction) -> Fraction:
    """A sampled system with short delays, as a rational one."""
    if not (fraction.discrete and 0 < max(fraction.delays, default=0) <= MOST_UNROLLED):
        return fraction
    den, num = fraction.quasi(fraction.den), [list(map(fraction.quasi, r)) for r in fraction.num]
    longest = max(delay for row in [[den], *num] for quasi in row for delay in quasi)
    if longest + degree_of([den]) > MOST_UNROLLED:
        return fraction
    ring, rest = fraction.den.context(), (0,) * len(fraction.delays)

    def polynomial(quasi: Quasi) -> fmpq_mpoly:
        return ring.from_dict({(k, *rest): c for k, c in enumerate(in_z(quasi, longest).coeffs())})

    return fraction._replace(num=[list(map(polynomial, row)) for row in num], den=polynomial(den))


def in_z(quasi: Quasi, longest: fmpq) -> fmpq_poly:
    """A sampled quasi-polynomial times ``z ** longest``."""
    shifted = ([0] * int(longest - delay) + term.coeffs() for delay, term in quasi.items())
    return sum(map(fmpq_poly, shifted), fmpq_poly())


def _part(matrix: fmpq_mat, rows: list[int] | None, columns: list[int] | None) -> fmpq_mat:
    rows = list(range(matrix.nrows())) if rows is None else rows
    columns = list(range(matrix.ncols())) if columns is None else columns
    return fmpq_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def _pattern(matrix: fmpq_mat) -> Array:
    flags = [bool(entry) for entry in matrix.entries()]
    return np.array(flags, float).reshape(matrix.nrows(), matrix.ncols())
