"""A small linear fractional form of a matrix of rational functions.

No efficient way to the smallest one is known. The matrix is written in several ways as a polynomial
one, whose variables are factored out one at a time, to the left or right, with as many copies as
the rank of their coefficients. Each result is reduced, and the smallest is kept.
"""

import functools
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat

from ctrlbmi.models.fractional import Fractional, composed, echelon, reduced, shifted, solved
from ctrlbmi.proofs.rational import Rational, in_series, inverse

Monomial: TypeAlias = tuple[int, ...]  # its variables, sorted, each as often as its power
Terms: TypeAlias = dict[tuple[int, int, Monomial], fmpq]  # by row, column and monomial

LAG = 0  # the variable 1 / s, whose copies are states
ROUNDS = 10
MOST_WORK = 5000  # terms times copies, after which no other order is tried


class Ratio(NamedTuple):
    """Two coprime polynomials, of the type ``fmpq_mpoly``."""

    num: Any
    den: Any


Matrix: TypeAlias = Sequence[Sequence[Ratio]]


def ratio(num: Any, den: Any) -> Ratio:
    """A quotient in its lowest terms."""
    common = num.gcd(den)
    return Ratio(num / common, den / common)


def smallest_form(matrix: Matrix, centre: Sequence[fmpq]) -> Fractional:
    """A form in the variables' distances from `centre`, with few states and then few copies.

    It is well-posed wherever no denominator vanishes, and the same in every call.
    """
    least, best, work = _least_copies(matrix), None, 0
    for form, terms in _candidates(matrix, centre):
        best = min(best or form, form, key=_size)
        work += terms * len(form.variables)
        if len(best.variables) <= least or (work > MOST_WORK and terms):
            break
    assert best is not None
    return best


def _size(form: Fractional) -> tuple[int, int]:
    return form.variables.count(LAG), len(form.variables)


def _candidates(matrix: Matrix, centre: Sequence[fmpq]) -> Iterator[tuple[Fractional, int]]:
    """Reduced forms, each with the terms that it took; 0 for those that are always tried."""
    columns = list(zip(*matrix, strict=True))
    terms = sum(len(entry.num) + len(entry.den) for row in matrix for entry in row)
    for turn in range(ROUNDS):
        realize = functools.partial(_factored, draw=random.Random(turn), plain=not turn)
        cost = terms if turn else 0
        invert = functools.partial(_inverts, turn, random.Random(turn))
        if form := _by_rows(matrix, centre, realize, invert):
            yield reduced(form), cost
        if form := _by_rows(columns, centre, realize, invert):
            yield reduced(form.transposed), cost
        if any(not entry.den.is_constant() for row in matrix for entry in row):
            yield reduced(_by_reciprocals(matrix, centre, realize, divide=turn % 2 == 0)), cost
        if not turn and len(matrix) == len(columns) == 1:
            sections = _sections(matrix[0][0])
            if len(sections) > 1:
                parts = [smallest_form([[section]], centre) for section in sections]
                system = functools.reduce(in_series, (part.system for part in parts))
                yield reduced(Fractional(system, sum((x.variables for x in parts), ()))), 0


def _inverts(turn: int, draw: random.Random, x: int, gain: int) -> bool:
    """Whether to write a matrix in 1 / x. A chain is simplest in s and its springs' compliances."""
    if turn % 4 == 0:
        return False
    if x == LAG:
        return turn % 2 == 1
    return gain > 0 if turn < 4 else gain + draw.uniform(-2, 1) > 0


Realize: TypeAlias = Callable[[Terms, int, int], Fractional]


def _by_rows(
    matrix: Matrix, centre: Sequence[fmpq], realize: Realize, invert: Callable[[int, int], bool]
) -> Fractional | None:
    """From ``N u - E y = 0``, where the diagonal E has each row's common denominator.

    A variable is replaced by its reciprocal if `invert` says so, given how far that lowers the sum
    of its powers. None if the form would then be singular where that variable is zero.
    """
    p, m, count = len(matrix), len(matrix[0]), len(centre)
    rows: list[Terms] = []
    for i, row in enumerate(matrix):
        common = functools.reduce(lambda a, b: a * (b / a.gcd(b)), (entry.den for entry in row))
        rows.append(_terms(-common, i, m + i))
        for j, entry in enumerate(row):
            rows[-1] |= _terms(entry.num * (common / entry.den), i, j)
    terms = {key: c for row in rows for key, c in row.items()}
    powers = {key: np.bincount(np.array(key[2], int), minlength=count) for key in terms}
    degrees = np.array([np.max([powers[key] for key in row], axis=0) for row in rows])
    gains = np.sum([2 * own - degrees[key[0]] for key, own in powers.items()], axis=0)
    chosen = np.array([invert(x, gain) for x, gain in enumerate(gains)])
    changed: Terms = {}
    for key, own in powers.items():
        monomial = np.repeat(range(count), np.where(chosen, degrees[key[0]] - own, own))
        changed[key[0], key[1], tuple(monomial.tolist())] = terms[key]
    form, inverted = realize(changed, p, m + p), np.flatnonzero(chosen).tolist()
    form = reduced(form) if inverted else form
    if any(form.variables.count(x) > degrees[:, x].sum() for x in inverted):
        return None
    try:
        return solved(form, centre, inverted)
    except ZeroDivisionError:
        return None


def _by_reciprocals(
    matrix: Matrix, centre: Sequence[fmpq], realize: Realize, *, divide: bool
) -> Fractional:
    """With a new variable for the reciprocal of each irreducible factor of the denominators."""
    factors: list[Any] = []
    terms: Terms = {}
    for i, row in enumerate(matrix):
        for j, (num, den) in enumerate(row):
            scale, own = den.factor()
            factors += [factor for factor, _ in own if factor not in factors]
            powers = sorted(factors.index(factor) for factor, power in own for _ in range(power))
            waiting = [(num / scale, powers)]
            while waiting:
                top, below = waiting.pop()
                for k in dict.fromkeys(below if divide else ()):
                    quotient, top = divmod(top, factors[k])
                    if quotient:
                        place = below.index(k)
                        waiting.append((quotient, below[:place] + below[place + 1 :]))
                for (_, _, monomial), c in _terms(top, i, j).items():
                    key = i, j, (*monomial, *(len(centre) + k for k in below))
                    terms[key] = terms.get(key, 0) + c
    values = [shifted(x, middle) for x, middle in enumerate(centre)]
    for factor in factors:
        form = realize(_terms(factor, 0, 0), 1, 1)
        form = reduced(composed(form, [values[x] for x in form.variables]))
        values.append(Fractional(inverse(form.system), form.variables))
    form = realize({key: c for key, c in terms.items() if c}, len(matrix), len(matrix[0]))
    return composed(form, [values[x] for x in form.variables])


def _sections(entry: Ratio) -> list[Ratio]:
    """A scalar as a product that has no more states, with factors that share variables together."""
    if not entry.num:
        return []
    (top, tops), (bottom, bottoms) = entry.num.factor(), entry.den.factor()
    one = entry.den / entry.den
    sections = [Ratio(one, factor) for factor, power in bottoms for _ in range(power)]
    factors = [factor for factor, power in tops for _ in range(power)]
    for factor in sorted(factors, key=lambda each: -each.degrees()[LAG]):
        own = factor.degrees()
        shared = {
            k: sum(a > 0 < b for a, b in zip(own, den.degrees(), strict=True))
            for k, (num, den) in enumerate(sections)
            if not own[LAG] or num.degrees()[LAG] < den.degrees()[LAG]
        }
        if any(shared.values()):
            k = max(shared, key=shared.__getitem__)
            sections[k] = Ratio(sections[k].num * factor, sections[k].den)
        else:
            sections.append(Ratio(factor, one))
    return [*(Ratio(num * top / bottom, den) for num, den in sections[:1]), *sections[1:]]


def _terms(polynomial: Any, i: int, j: int) -> Terms:
    return {
        (i, j, tuple(x for x, power in enumerate(powers) for _ in range(power))): c
        for powers, c in polynomial.terms()
    }


def _factored(terms: Terms, p: int, m: int, *, draw: random.Random, plain: bool) -> Fractional:
    """A form of a p x m polynomial matrix. With `plain`, 1 / s is first, as in a companion form.

    Each step writes the terms in one variable x as ``L x Q``, with L or Q constant, and puts L and
    Q into new columns and rows. It takes a step that needs the fewest copies beyond the rank of LQ.
    """
    terms, variables = dict(terms), list[int]()
    point = defaultdict[int, int](lambda: draw.randrange(2, 2**20))
    while True:
        slopes: dict[int, Terms] = defaultdict(dict)
        for (i, j, monomial), c in terms.items():
            for x in set(monomial):
                k = monomial.index(x)
                slopes[x][i, j, monomial[:k] + monomial[k + 1 :]] = c
        if not slopes:
            break
        steps = []
        for x in [LAG] if plain and LAG in slopes else sorted(slopes):
            rank = _rank_at(slopes[x], point)
            for is_right in (False,) if plain and x == LAG else (False, True):
                cost = _unfolded(_flipped(slopes[x], is_right))[0].rank()
                steps.append(
                    (cost - rank, -len(slopes[x]) if plain else draw.random(), x, is_right)
                )
        *_, x, is_right = min(steps)
        matrix, rows, columns = _unfolded(_flipped(slopes[x], is_right))
        Q, pivots = echelon(matrix)
        new: Terms = {}
        for pivot, line in zip(pivots, Q.tolist(), strict=True):
            variables.append(x)
            copy = -len(variables)
            new |= {(i, copy, ()): c for k, i in enumerate(rows) if (c := matrix[k, pivot])}
            new |= {(copy, j, rest): c for (j, rest), c in zip(columns, line, strict=True) if c}
        terms = {key: c for key, c in terms.items() if x not in key[2]} | _flipped(new, is_right)
    n = len(variables)
    blocks = [fmpq_mat(*shape) for shape in itertools.product((n, p), (n, m))]
    for (i, j, _), c in terms.items():
        blocks[2 * (i >= 0) + (j >= 0)][max(i, -1 - i), max(j, -1 - j)] = c
    return Fractional(Rational(*blocks), tuple(variables))


def _flipped(terms: Terms, flip: bool) -> Terms:
    return {(j, i, monomial): c for (i, j, monomial), c in terms.items()} if flip else terms


def _unfolded(terms: Terms) -> tuple[fmpq_mat, list[int], list[tuple[int, Monomial]]]:
    """The coefficients of all monomials side by side, with the rows and columns that are used."""
    rows = {i: k for k, i in enumerate(sorted({key[0] for key in terms}))}
    columns = {j: k for k, j in enumerate(sorted({key[1:] for key in terms}))}
    matrix = fmpq_mat(len(rows), len(columns))
    for key, c in terms.items():
        matrix[rows[key[0]], columns[key[1:]]] = c
    return matrix, list(rows), list(columns)


def _rank_at(terms: Terms, point: dict[int, int]) -> int:
    values: Terms = defaultdict(fmpq)
    for (i, j, monomial), c in terms.items():
        values[i, j, ()] += c * math.prod(point[x] for x in monomial)
    return int(_unfolded(values)[0].rank())


def _least_copies(matrix: Matrix) -> int:
    """No form has fewer: a variable needs its degree in any entry, and its derivative's rank."""
    count, draw = len(matrix[0][0].den.degrees()), random.Random(0)
    point = [fmpq(draw.randrange(2, 2**40)) for _ in range(count)]
    degrees, slopes = [0] * count, [Terms() for _ in range(count)]
    for i, row in enumerate(matrix):
        for j, (num, den) in enumerate(row):
            for x, degree in enumerate(map(max, num.degrees(), den.degrees())):
                if degree > 0:
                    degrees[x] = max(degrees[x], int(degree))
                    slope = num.derivative(x) * den - num * den.derivative(x)
                    slopes[x][i, j, ()] = slope(*point) / (den(*point) ** 2 or 1)
    return sum(max(a, _rank_at(b, {})) for a, b in zip(degrees, slopes, strict=True))
