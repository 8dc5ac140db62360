"""Tells a matrix that is symmetric as far as it was written down from a mistaken one."""

from decimal import Decimal

import numpy as np

from ctrlbmi.core.bmi.problem import ASYMMETRY
from ctrlbmi.runtime.arrays import Array


def mistaken(a: Array, b: Array, diagonal: Array, largest: Array) -> Array:
    """Which mirror entries a and b differ by more than rounding or printing explains.

    `diagonal` is the geometric mean of the two diagonal entries in their rows, and `largest` is
    their matrix's largest entry, both in magnitude. Whole numbers were not rounded for printing.
    """
    a, b, diagonal, largest = np.broadcast_arrays(a, b, diagonal, largest)
    difference, size = abs(a - b), np.maximum(abs(a), abs(b))
    wrong = difference > ASYMMETRY * largest
    printed = (a != np.round(a)) | (b != np.round(b))
    wrong &= ~(printed & (difference <= np.maximum(1e-5 * size, 1e-6 * diagonal)))  # six digits
    four_digits = np.maximum(1e-3 * size, np.minimum(1e-3 * diagonal, 1e-4))
    doubtful = wrong & printed & (a != 0) & (b != 0) & (difference <= 1.001 * four_digits)
    units = [max(map(_last_digit, pair)) for pair in zip(a[doubtful], b[doubtful], strict=True)]
    wrong[doubtful] = difference[doubtful] > 1.001 * np.array(units)
    return wrong


def _last_digit(number: float) -> float:
    """One unit in the last digit that it takes to write a number."""
    return 10.0 ** int(Decimal(f"{number:.12g}").as_tuple().exponent)
