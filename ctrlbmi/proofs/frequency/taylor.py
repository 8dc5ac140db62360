"""Taylor models on -1 <= t <= 1.

A model is a polynomial with ball coefficients: at each t, some choice of them gives the function's
value. Sums and products of models are models. The first `EXACT_TERMS` coefficients carry no
remainder, so they enclose the function's own Taylor coefficients.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from flint import acb, acb_poly, arb, arb_poly, ctx, fmpq, fmpq_poly, fmpz_poly

from ctrlbmi.runtime.arrays import Array

Matrix: TypeAlias = list[list[acb_poly]]

EXACT_TERMS = 8
NARROWEST = fmpq(1, 2**50)


def accuracy() -> arb:
    """The relative size of the terms that are moved into a remainder."""
    return arb(2) ** (64 - ctx.prec if ctx.prec <= 128 else -ctx.prec // 2)


def disc(radius: arb) -> acb:
    """A ball about zero that holds every complex number of this size."""
    side = arb(0, radius.abs_upper())
    return acb(side, side)


def size_of(model: acb_poly | arb_poly) -> arb:
    """A bound on the modulus."""
    return sum((c.abs_upper() for c in model.coeffs()), arb(0))


def truncated(model: acb_poly, share: arb | None = None) -> acb_poly:
    """The model with its last terms, which add up to `share` of all, moved into the remainder."""
    terms = model.coeffs()
    if len(terms) <= 2 * EXACT_TERMS:
        return model
    sizes = [c.abs_upper() for c in terms]
    allowed, rest = max(sizes) * (accuracy() if share is None else share), arb(0)
    while len(sizes) > EXACT_TERMS and rest + sizes[-1] <= allowed:
        rest += sizes.pop()
    return acb_poly([*terms[: len(sizes)], disc(rest)])


def series(first: acb, x: acb, factor: Callable[[int], fmpq]) -> acb_poly:
    """The series in which term k is the one before times ``x t factor(k)``.

    The modulus of the factor must not grow with k, and its product with x must fall below one.
    """
    terms, size, left, least = [first], abs(complex(x)), 0.0, float(accuracy().log())
    while size and (len(terms) <= EXACT_TERMS or left > least):
        step = factor(len(terms))
        if step == 0:
            return acb_poly(terms)
        terms.append(terms[-1] * x * step)
        left += math.log(size) + math.log(abs(int(step.p) / int(step.q)))
    ratio = abs(x * factor(len(terms))).upper()
    rest = abs(terms[-1]) * ratio / (1 - ratio) if ratio < 1 else arb("inf")
    return acb_poly([*terms, disc(rest)])


def conjugate(model: acb_poly) -> acb_poly:
    """The model of the complex conjugate."""
    return acb_poly([c.conjugate() for c in model.coeffs()])


def real_part(model: acb_poly) -> arb_poly:
    """The model of the real part."""
    return arb_poly([c.real for c in model.coeffs()])


def imaginary_part(model: acb_poly) -> arb_poly:
    """The model of the imaginary part."""
    return arb_poly([c.imag for c in model.coeffs()])


def squared_modulus(model: acb_poly) -> acb_poly:
    """The model of the square of the modulus."""
    real, imaginary = real_part(model), imaginary_part(model)
    return acb_poly(real * real + imaginary * imaginary)


def gram(rows: Matrix) -> Matrix:
    """The lower triangle of ``N* N``."""
    columns = list(zip(*rows, strict=True))
    lower = []
    for i, column in enumerate(columns):
        left = [conjugate(entry) for entry in column] if i else []
        products = ((a * b for a, b in zip(left, other, strict=True)) for other in columns[:i])
        lower.append(
            [sum(terms, acb_poly()) for terms in [*products, map(squared_modulus, column)]]
        )
    return lower


def restricted(model: acb_poly, low: Any, high: Any) -> acb_poly:
    """The model of the same function between two values of t."""
    return model(acb_poly([(acb(low) + high) / 2, (acb(high) - low) / 2]))


def as_floats(models: Sequence[acb_poly], unit: arb) -> Array:
    """The coefficients over `unit`, a column for each model."""
    table = np.zeros((max(1, *(model.length() for model in models)), len(models)), complex)
    for k, model in enumerate(models):
        table[: model.length(), k] = [complex(c) for c in (model * acb(1 / unit)).coeffs()]
    return table


class Bounds:
    """Two rational polynomials with a real model between them, up to a positive factor."""

    def __init__(self, model: arb_poly) -> None:
        terms, size = model.coeffs(), size_of(model)
        self._middle, self._error = fmpq_poly(), 1
        if size.is_finite() and size > 0:
            mantissa, exponent = size.mid().man_exp()
            bits = ctx.prec - int(exponent) - mantissa.bit_length()
            self._middle = fmpq_poly([_floor(c, bits) for c in terms])
            self._error = _floor(arb(sum(c.rad() for c in terms)).upper(), bits) + len(terms) + 1

    def sign_at(self, t: fmpq) -> int:
        """The sign at a point, or 0 if it is unsure."""
        value = self._middle(t)
        return (value > self._error) - (value < -self._error)

    def sign_on(self, low: fmpq, high: fmpq) -> int:
        """The sign throughout an interval, or 0 if Descartes' rule does not show one."""
        sign = self.sign_at(low)
        if not sign or sign != self.sign_at(high):
            return 0
        on_unit = (self._middle * sign - self._error)(fmpq_poly([low, high - low])).numer()
        return sign * (min(fmpz_poly(on_unit.coeffs()[::-1])(_SHIFT).coeffs()) >= 0)


_SHIFT = fmpz_poly([1, 1])


def _floor(value: arb, bits: int) -> int:
    """The midpoint times ``2 ** bits``, rounded down."""
    mantissa, exponent = map(int, value.mid().man_exp())
    return mantissa << (exponent + bits) if exponent + bits >= 0 else mantissa >> -(exponent + bits)


def where_not_positive(model: arb_poly) -> float | None:
    """None if the function is positive throughout; else a t at which it may not be."""
    if 2 * model[0] > size_of(model):
        return None
    bounds, intervals = Bounds(model), [(fmpq(-1), fmpq(1))]
    for t in (0, -1, 1):
        if bounds.sign_at(fmpq(t)) <= 0:
            return t
    while intervals:
        low, high = intervals.pop()
        if bounds.sign_on(low, high) <= 0:
            middle = (low + high) / 2
            if bounds.sign_at(middle) <= 0 or high - low < NARROWEST:
                return float(arb(middle))
            intervals += [(low, middle), (middle, high)]
    return None


def possible_roots(model: arb_poly) -> list[tuple[fmpq, fmpq]] | None:
    """Intervals of t outside which the function is not zero; None if they are very many."""
    bounds, intervals = Bounds(model), [(fmpq(-1), fmpq(1))]
    found: list[tuple[fmpq, fmpq]] = []
    while intervals and len(found) <= 2 * model.length():
        low, high = a, b = intervals.pop()
        if bounds.sign_on(low, high):
            continue
        first, inner, last = map(bounds.sign_at, (low, (low + high) / 2, high))
        if high - low <= 4 * NARROWEST or not (first or inner or last):
            found.append((low, high))
        elif first * last < 0:
            while b - a > NARROWEST:
                a, b = (
                    ((a + b) / 2, b) if bounds.sign_at((a + b) / 2) == first else (a, (a + b) / 2)
                )
            found.append((a, b := min(b + NARROWEST, high)))
            intervals += [(low, a), (b, high)]
        else:
            intervals += [(low, (low + high) / 2), ((low + high) / 2, high)]
    return None if intervals else found


def where_not_definite(lower: Matrix) -> float | None:
    """The same for a Hermitian matrix, given by its lower triangle, and positive definiteness.

    Elimination without division: the pivot times its Schur complement is definite if it is.
    """
    while lower:
        p = max(range(len(lower)), key=lambda k: lower[k][k][0].real.mid())
        if (t := where_not_positive(real_part(lower[p][p]))) is not None:
            return t
        others = [k for k in range(len(lower)) if k != p]
        column = {k: lower[k][p] if k > p else conjugate(lower[p][k]) for k in others}
        if all(entry.length() == 0 for entry in column.values()):
            lower = [[lower[i][j] for j in others if j <= i] for i in others]
            continue
        pivot = truncated(lower[p][p])
        column = {k: truncated(entry) for k, entry in column.items()}
        row = {k: conjugate(entry) for k, entry in column.items()}
        lower = [
            [pivot * truncated(lower[i][j]) - column[i] * row[j] for j in others if j <= i]
            for i in others
        ]
    return None


def change_of_argument(model: acb_poly) -> arb | None:
    """How far the function turns about zero from t = -1 to 1; None if it may vanish."""
    real, imaginary = Bounds(real_part(model)), Bounds(imaginary_part(model))
    quarters: list[int] = []  # the directions of half planes that hold it, in right angles
    intervals = [(fmpq(-1), fmpq(1))]
    while intervals:
        low, high = intervals.pop()
        if sign := real.sign_on(low, high):
            quarters.append(1 - sign)
        elif sign := imaginary.sign_on(low, high):
            quarters.append(2 - sign)
        else:
            middle = (low + high) / 2
            if high - low < NARROWEST or not (real.sign_at(middle) or imaginary.sign_at(middle)):
                return None
            intervals += [(middle, high), (low, middle)]
    turned = functools.reduce(lambda total, q: total + (q - total + 1) % 4 - 1, quarters)
    first, last = (
        (model(acb(t)) * acb(0, -1) ** q).arg() for t, q in ((-1, quarters[0]), (1, quarters[-1]))
    )
    change = arb.pi() * (turned - quarters[0]) / 2 + last - first
    return change if change.rad() < 1e-6 else None
