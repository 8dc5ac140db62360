"""A block in uncertain parameters as a fixed system in a loop with gains."""

import functools
import random
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from flint import fmpq_mat, fmpq_mpoly_ctx
from scipy.linalg import matrix_balance

from ctrlbmi.models.diagrams.leaves import Linear, Parametric, UncertainBlock, gain_leaf
from ctrlbmi.models.diagrams.network import Network, connected, eye, zeros
from ctrlbmi.models.factoring import LAG, Ratio, ratio, smallest_form
from ctrlbmi.models.fractional import Fractional, composed, constant, reduced, shifted
from ctrlbmi.models.parameters import Bounded, Uncertain
from ctrlbmi.models.rational import check_denominators
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import fraction_array, nearest_floats, rational
from ctrlbmi.proofs.given import Matrices, Transfer
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.proofs.rational import joined
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

HIGHEST_DEGREE, MOST_TERMS = 100, 5000


def expansion(leaf: Parametric, dt: float | None) -> Network:
    """The block as an exact linear system, closed through ``p - nominal`` for each copy of p.

    Its `Parameter` objects, if it has any, are in one diagonal gain.
    """
    symbols, (p, m) = leaf.symbols, leaf.shape
    if leaf.parameters:
        check_denominators(leaf.divisions)
    source = leaf.source
    if isinstance(source, System):
        rows: list[list[Any]] = [
            [((entry,), (1,)) for entry in row] for row in source.matrix.tolist()
        ]
    else:
        sides = zip(source.num, source.den, strict=True)
        rows = [list(zip(map(tuple, num), map(tuple, den), strict=True)) for num, den in sides]
    form = _form(tuple(map(tuple, rows)), symbols)
    if isinstance(source, Transfer) and (p, m) != (1, 1):
        _check_repeated_poles(form, symbols, bool(dt))
    copies = [symbols[x - 1] for x in form.variables if x != LAG]
    A, B, C, D = form.system
    matrix, n, k = joined([[A, B], [C, D]]), form.variables.count(LAG), len(copies)
    sizes = [1.0] * n + [max(x.upper - _centre(x), _centre(x) - x.lower) for x in copies]
    exact = _scaled(matrix, sizes)
    if isinstance(source, System):  # its states are the first of the form's inputs and outputs
        n = source.order
        order = [np.r_[k : k + n, :k, k + n : size] for size in exact.shape]
        exact = exact[np.ix_(*order)]
    try:
        system = System.from_matrix(exact.astype(float), n, 0)
    except OverflowError:
        raise InputError("an uncertain system has entries that overflow; rescale it") from None
    given = System.from_matrix(exact, n, 0)
    gains = [
        UncertainBlock(x.block) if isinstance(x, Uncertain) else _tuned_gain(x) for x in copies
    ]
    leaves = [Linear(system, system, Matrices(given.A, given.B, given.C, given.D)), *gains]
    inner = zeros(2 * k + m, 2 * k + p)
    inner[:k, k + p :] = inner[k + m :, :k] = eye(k)
    parts = [Network.of(each, dt) for each in leaves]
    return connected(parts, inner, eye(2 * k + m, m, -k), eye(p, 2 * k + p, k))


def _centre(symbol: Bounded) -> float:
    if isinstance(symbol, Uncertain):
        return symbol.nominal
    return min(max(0.0, symbol.lower), symbol.upper)


def _tuned_gain(symbol: Bounded) -> Linear | Parametric:
    return gain_leaf(np.array([[symbol - _centre(symbol)]], object))


@functools.lru_cache(64)
def _form(rows: tuple[tuple[Any, ...], ...], symbols: tuple[Bounded, ...]) -> Fractional:
    """Of entries that are pairs of polynomials in s. Variable k + 1 is ``symbols[k]``."""
    ring = fmpq_mpoly_ctx.get(("x", len(symbols) + 1), "lex")
    one, lag = ring.constant(1), ring.gen(LAG)

    def exact(value: Any) -> Ratio:
        if not isinstance(value, sympy.Expr):
            return Ratio(one * rational(value), one)
        if not value.free_symbols:
            number = sympy.Rational(value if value.is_Number else float(value))
            return exact(Fraction(number.p, number.q))
        if value.is_Symbol:
            return Ratio(ring.gen(symbols.index(value) + 1), one)
        if value.is_Pow:
            num, den = exact(value.base)
            factor = Ratio(num, den) if value.exp > 0 else Ratio(den, num)
            return functools.reduce(
                _product, [factor] * min(abs(int(value.exp)), HIGHEST_DEGREE + 1)
            )
        return functools.reduce(_sum if value.is_Add else _product, map(exact, value.args))

    def entry(num: Sequence[Any], den: Sequence[Any]) -> Ratio:
        top, bottom = (
            functools.reduce(
                _sum,
                (
                    _product(exact(c), Ratio(lag**k, one))
                    for k, c in enumerate(p, len(den) - len(p))
                ),
                Ratio(0 * one, one),
            )
            for p in (num, den)
        )
        return _product(top, Ratio(bottom.den, bottom.num))

    centre = [rational(0), *(rational(_centre(symbol)) for symbol in symbols)]
    return smallest_form([[entry(*pair) for pair in row] for row in rows], centre)


def _sum(a: Ratio, b: Ratio) -> Ratio:
    return _checked(ratio(a.num * b.den + b.num * a.den, a.den * b.den))


def _product(a: Ratio, b: Ratio) -> Ratio:
    return _checked(ratio(a.num * b.num, a.den * b.den))


def _checked(value: Ratio) -> Ratio:
    if any(len(p) > MOST_TERMS or max(p.degrees()[1:]) > HIGHEST_DEGREE for p in value):
        raise InputError(
            f"an uncertain entry has over {MOST_TERMS} terms or a degree over {HIGHEST_DEGREE}; "
            "write the system as a product of simpler ones"
        )
    return value


def _scaled(matrix: fmpq_mat, sizes: list[float]) -> Array:
    """The matrix in fractions, with its first signals scaled by powers of two to balance it.

    `sizes` are the gains by which those signals are fed back.
    """
    n, M = len(sizes), np.minimum(abs(nearest_floats(matrix)), 1e150)
    M[:, :n] *= np.sqrt(sizes)
    M[:n] *= np.sqrt(sizes)[:, None]
    square = np.pad(M[:n, :n], (0, 1))
    square[:n, n], square[n, :n] = M[:n, n:].max(axis=1), M[n:, :n].max(axis=0)
    np.fill_diagonal(square, 0)
    with np.errstate(all="ignore"):
        scales = matrix_balance(square, permute=False, separate=True)[1][0]
    factors = np.array([Fraction(scale / scales[n]) for scale in scales[:n]], object)
    exact = fraction_array(matrix)
    exact[:, :n] *= factors
    exact[:n] /= factors[:, None]
    return exact


def _check_repeated_poles(form: Fractional, symbols: Sequence[Bounded], discrete: bool) -> None:
    """Refuse a form that has more copies of an unstable pole than its transfer matrix has."""
    draw = random.Random(0)
    for _ in range(8):
        values = [shifted(LAG, rational(0))]
        for x in symbols:
            near = draw.uniform(0, 1e-3) * (x.upper - x.lower)
            value = rational(draw.choice([x.lower + near, x.upper - near])) - rational(_centre(x))
            values.append(constant(fmpq_mat([[value]])))
        member = composed(form, [values[x] for x in form.variables])
        surplus = member.system.A.charpoly() // reduced(member).system.A.charpoly()
        if surplus.degree() < 1:
            return
        for pole in map(complex, roots(surplus)):
            if abs(pole) >= 1 - 1e-12 if discrete else pole.real >= -1e-12 * abs(pole):
                raise InputError(
                    "entries of an uncertain transfer matrix share the unstable pole at "
                    f"{'z' if discrete else 's'} = {pole if pole.imag else pole.real:.4g}, and a "
                    "model would hold a copy of it that no controller moves; write the system "
                    "with cb.ss, or as a product in which that pole occurs once"
                )
