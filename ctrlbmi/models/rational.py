"""Rational functions of parameters on their box: signs of denominators, and constraints."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.special import comb

from ctrlbmi.models.parameters import Parameter, Uncertain, rational_expression
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

MOST_SUBDIVISIONS = 2000


def exact(expression: Any) -> sympy.Expr:
    """The expression with each float as the fraction that it prints as, so that terms cancel."""
    expression = sympy.sympify(expression)
    floats = expression.atoms(sympy.Float)
    return expression.xreplace({value: sympy.Rational(repr(float(value))) for value in floats})


def value_range(
    polynomial: sympy.Expr, box: dict[Parameter, tuple[float, float]]
) -> tuple[float, float]:
    """An interval that holds the polynomial's values on a box, from its Bernstein form."""
    symbols = sorted(polynomial.free_symbols, key=str)
    if not symbols:
        return float(polynomial), float(polynomial)
    poly = sympy.Poly(polynomial, *symbols)
    table = np.zeros([degree + 1 for degree in poly.degree_list()])
    for powers, coefficient in poly.terms():
        table[powers] = float(coefficient)
    for symbol, degree in zip(symbols, poly.degree_list(), strict=True):
        (low, high), k = box[symbol], np.arange(degree + 1)
        on_unit = (
            comb(k[:, None], k)
            * float(low) ** np.maximum(k[:, None] - k, 0)
            * float(high - low) ** k
        )
        table = np.tensordot(
            table, on_unit @ (comb(k, k[:, None]) / comb(degree, k[:, None])), (0, 0)
        )
    return float(table.min()), float(table.max())


def check_denominators(expressions: Iterable[Any], *, only_uncertain: bool = False) -> None:
    """Raise unless every denominator is proved to keep its sign on the parameters' box."""
    powers = {
        p for entry in expressions if isinstance(entry, sympy.Expr) for p in entry.atoms(sympy.Pow)
    }
    for base in sorted({power.base for power in powers if power.exp < 0}, key=str):
        if only_uncertain and not base.has(Uncertain):
            continue
        for factor in sympy.factor_list(sympy.fraction(sympy.together(exact(base)))[0])[1]:
            if not _keeps_sign(factor[0]):
                ranges = ", ".join(
                    f"{p} in [{p.lower:g}, {p.upper:g}]" for p in sorted(base.free_symbols, key=str)
                )
                raise InputError(
                    f"the denominator {base} can vanish for {ranges}; narrow the bounds"
                )


def _keeps_sign(polynomial: sympy.Expr) -> bool:
    root = {p: (p.lower, p.upper) for p in sorted(polynomial.free_symbols, key=str)}
    sign = math.copysign(1, polynomial.xreplace({p: p.lower for p in root}))
    noise = 1e-13 * max(map(abs, value_range(polynomial, root)))
    boxes = [(0, root)]
    for _ in range(MOST_SUBDIVISIONS):
        if not boxes:
            return True
        depth, box = boxes.pop()
        low, high = value_range(sign * polynomial, box)
        if high <= noise or depth > 40 * len(root):
            return False
        if low <= noise:
            symbol = list(box)[depth % len(box)]
            a, b = box[symbol]
            boxes += [
                (depth + 1, box | {symbol: half}) for half in ((a, (a + b) / 2), ((a + b) / 2, b))
            ]
    return False


def slacks_of(constraints: Any) -> list[sympy.Expr]:
    """Each constraint as an expression that must not be negative."""
    slacks = []
    given = (
        []
        if constraints is None
        else constraints
        if isinstance(constraints, list | tuple)
        else [constraints]
    )
    for index, constraint in enumerate(given):
        if constraint is True or constraint is sympy.true or constraint is np.True_:
            continue
        if constraint is False or constraint is sympy.false or constraint is np.False_:
            raise InputError(
                f"constraint {index} is always false, so the parameter set is empty; "
                "for an equality, write one parameter in terms of the others"
            )
        if not hasattr(constraint, "gts"):
            raise InputError(
                f"constraint {index} must be an inequality in parameters, not {constraint!r}"
            )
        slacks.append(rational_expression(f"constraint {index}", constraint.gts - constraint.lts))
    return slacks


def common_denominator(
    expressions: Iterable[sympy.Expr], point: dict[Parameter, float]
) -> sympy.Expr:
    """The least common denominator, scaled to be about one at a point of the box."""
    denominator = sympy.lcm_list([sympy.fraction(sympy.cancel(entry))[1] for entry in expressions])
    return denominator / sympy.Rational(f"{float(denominator.xreplace(point)):.3g}")


def coefficients(
    matrix: sympy.Matrix, symbols: Sequence[sympy.Symbol]
) -> dict[tuple[int, ...], Array]:
    """A polynomial matrix as its numeric coefficient for each tuple of powers."""
    found: dict[tuple[int, ...], Array] = {}
    for (i, j), entry in matrix.todok().items():
        for powers, coefficient in sympy.Poly(sympy.cancel(entry), *symbols).terms():
            found.setdefault(powers, np.zeros(matrix.shape))[i, j] = float(coefficient)
    return found
