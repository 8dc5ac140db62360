"""Numbers and expressions in parameters as plain JSON values. No text is ever evaluated."""

from fractions import Fraction
from typing import Any

import numpy as np

from ctrlbmi.runtime.arguments import choice, number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError

HIGHEST_POWER = 1000
KINDS = ("fraction", "parameter", "uncertain", "power", "sum", "product")


def entry_record(entry: Any) -> Any:
    """A float as it is, a fraction in hexadecimal, and an expression as a tree."""
    if isinstance(entry, Fraction) or getattr(entry, "is_Rational", False):
        return {"fraction": [hex(entry.numerator), hex(entry.denominator)]}
    if not getattr(entry, "args", None) and not getattr(entry, "is_Symbol", False):
        return float(entry)
    if hasattr(entry, "nominal"):
        return {"uncertain": [entry.name, entry.lower, entry.upper, entry.nominal]}
    if entry.is_Symbol:
        return {"parameter": [entry.name, entry.lower, entry.upper]}
    if not entry.free_symbols:
        return float(entry)
    if entry.is_Pow:
        return {"power": [entry_record(entry.base), int(entry.exp)]}
    return {"sum" if entry.is_Add else "product": list(map(entry_record, entry.args))}


def entry_from(record: Any) -> Any:
    """The inverse of `entry_record`."""
    if not isinstance(record, dict):
        return number("each entry", record)
    ((kind, parts),) = record.items()
    if choice("an expression", kind, KINDS) == "fraction":
        return Fraction(*(int(part, 16) for part in parts))
    import sympy

    from ctrlbmi.models.parameters import Parameter, Uncertain, rational_expression

    def term(part: Any) -> Any:
        value = entry_from(part)
        if isinstance(value, Fraction):
            return sympy.Rational(value.numerator, value.denominator)
        return sympy.Float(value) if isinstance(value, float) else value

    if kind == "parameter":
        return Parameter(*parts)
    if kind == "uncertain":
        return Uncertain(*parts)
    if kind != "power":
        whole = (sympy.Add if kind == "sum" else sympy.Mul)(*map(term, parts))
        return rational_expression("an expression", whole)
    base, exponent = term(parts[0]), parts[1]
    is_plain = base.is_Symbol or base.is_Add  # sympy multiplies any other power out
    if not (is_plain and isinstance(exponent, int) and abs(exponent) <= HIGHEST_POWER):
        raise InputError(f"a power must be of a sum or a parameter, and at most {HIGHEST_POWER}")
    return base**exponent


def array_record(array: Array) -> list[Any]:
    """A matrix of numbers or expressions."""
    if array.dtype != object:
        return list(array.tolist())
    return [list(map(entry_record, row)) for row in array]


def array_from(record: list[Any]) -> Array:
    """The inverse of `array_record`, as an array that `read_block` takes."""
    rows = [[entry_from(entry) for entry in row] for row in record]
    return np.array(rows, float if all(isinstance(x, float) for r in rows for x in r) else object)
