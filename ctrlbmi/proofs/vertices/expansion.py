"""A rational loop with real parameters, as exact polynomials in s and those parameters."""

import functools
import itertools
import math
from typing import NamedTuple, TypeAlias

from flint import fmpq, fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.delayed import Magnitude
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.rational import Rational
from ctrlbmi.proofs.uncertain import UncertainSystem, Uncertainty

Rows: TypeAlias = list[list[fmpq_poly]]
Minor: TypeAlias = tuple[tuple[int, ...], tuple[int, ...]]  # its rows and its columns

SPACING = fmpq(7, 16)  # of the points of interpolation; whole numbers are too often ill-posed


class Expansion(NamedTuple):
    """The characteristic polynomial D, and D times each minor of the transfer matrix.

    ``terms[m][j]`` multiplies monomial m of the variables ``(p - nominal) / unit(block)`` in
    polynomial j, whose minor has ``sizes[j]`` rows. D comes first, with size 0. A sampled loop is
    mapped by z = (1 + s) / (1 - s). `order` is the degree of D where no pole is at infinity.
    """

    terms: Rows
    sizes: tuple[int, ...]
    order: int


def unit(block: Uncertainty) -> float:
    """A power of two near the width of a parameter's range."""
    return math.ldexp(1.0, math.frexp(block.upper - block.lower)[1] - 1)


def expansion(loop: UncertainSystem, budget: Budget) -> Expansion:
    """Close one parameter at a time at several values, and interpolate."""
    system = loop.system.system
    d, H = over_common_denominator(system)
    if loop.system.dt:
        d, H = _mapped(d, system.order), [[_mapped(p, system.order) for p in row] for row in H]
    outputs, inputs = (size - loop.around[0] for size in (system.D.nrows(), system.D.ncols()))
    minors = [
        (rows, columns)
        for size in range(min(outputs, inputs) + 1)
        for rows in itertools.combinations(range(outputs), size)
        for columns in itertools.combinations(range(inputs), size)
    ]

    def monomials(d: fmpq_poly, H: Rows, blocks: tuple[Uncertainty, ...]) -> Rows:
        if not blocks:
            return [_minors(d, H, minors)]
        budget.spend(0)
        copies, step = blocks[0].copies, SPACING * rational(unit(blocks[0]))
        values = []
        for k in range(copies + 1):
            closed = d, H
            for _ in range(copies):
                closed = _first_closed(*closed, k * step)
            values.append(monomials(*closed, blocks[1:]))
        return _interpolated(values)

    sizes = tuple(len(rows) for rows, _ in minors)
    return Expansion(monomials(d, H, loop.blocks), sizes, system.order)


def in_lowest_terms(found: Expansion) -> Expansion:
    """Without the factor in s that all its polynomials share."""
    common = fmpq_poly()
    for term in itertools.chain.from_iterable(found.terms):
        if (common := common.gcd(term)).degree() == 0:
            return found
    terms = [[term // common for term in row] for row in found.terms]
    return Expansion(terms, found.sizes, found.order - common.degree())


def over_limit(found: Expansion, limit: Magnitude) -> Expansion:
    """That of the transfer matrix divided by a limit in the same time base."""
    num, den = (fmpq_poly(list(map(rational, p[::-1]))) for p in limit[:2])
    if limit.dt:
        degree = max(num.degree(), den.degree())
        num, den = _mapped(num, degree), _mapped(den, degree)
    most = found.sizes[-1]
    factors = [den**size * num ** (most - size) for size in found.sizes]
    terms = [[term * f for term, f in zip(row, factors, strict=True)] for row in found.terms]
    return in_lowest_terms(Expansion(terms, found.sizes, found.order + most * num.degree()))


def over_common_denominator(system: Rational) -> tuple[fmpq_poly, Rows]:
    """The characteristic polynomial, and the transfer matrix times it."""
    A, B, C, D = system
    d = A.charpoly()
    powers, adjugate = [D], B
    for coefficient in d.coeffs()[-2::-1]:
        powers.append(C * adjugate + D * coefficient)
        adjugate = A * adjugate + B * coefficient
    rows, columns = range(D.nrows()), range(D.ncols())
    return d, [[fmpq_poly([M[i, j] for M in powers[::-1]]) for j in columns] for i in rows]


def _mapped(p: fmpq_poly, degree: int) -> fmpq_poly:
    """``p((1 + s) / (1 - s)) (1 - s) ** degree``."""
    plus, minus = fmpq_poly([1, 1]), fmpq_poly([1, -1])
    return sum((c * plus**k * minus ** (degree - k) for k, c in enumerate(p.coeffs())), fmpq_poly())


def _first_closed(d: fmpq_poly, H: Rows, gain: fmpq) -> tuple[fmpq_poly, Rows]:
    """``H / d`` with a gain from its first output to its first input. The divisions are exact."""
    (corner, *first), *others = H
    if not gain:
        return d, [row[1:] for row in others]
    closed = d - gain * corner
    if closed.is_zero():
        raise Undecided
    first = [gain * entry for entry in first]
    return closed, [
        [(entry * closed + left * above) // d for entry, above in zip(row, first, strict=True)]
        for left, *row in others
    ]


def _minors(d: fmpq_poly, H: Rows, minors: list[Minor]) -> list[fmpq_poly]:
    """d times the minors of ``H / d``, each by Laplace's expansion into smaller ones."""
    found = {minors[0]: d}
    for rows, columns in minors[1:]:
        if len(rows) == 1:
            found[rows, columns] = H[rows[0]][columns[0]]
            continue
        terms = (
            (-1) ** k * H[rows[0]][j] * found[rows[1:], columns[:k] + columns[k + 1 :]]
            for k, j in enumerate(columns)
        )
        found[rows, columns] = sum(terms, fmpq_poly()) // d
    return list(found.values())


def _interpolated(values: list[Rows]) -> Rows:
    """The terms of each power of a variable, from the values at multiples of `SPACING`."""
    terms = list(values[0])
    for weights in _inverse_vandermonde(len(values))[1:]:
        for rows in zip(*values, strict=True):
            terms.append(
                [
                    sum((w * p for w, p in zip(weights, column, strict=True) if p), fmpq_poly())
                    for column in zip(*rows, strict=True)
                ]
            )
    return terms


@functools.cache
def _inverse_vandermonde(size: int) -> list[list[fmpq]]:
    return fmpq_mat([[(i * SPACING) ** j for j in range(size)] for i in range(size)]).inv().tolist()
