"""Floats as exact numbers, and ball arithmetic at a rising precision."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from flint import arb, arb_mat, ctx, fmpq, fmpq_mat

from ctrlbmi.runtime.arrays import Array

R = TypeVar("R")

LEAST_BITS, MOST_BITS = 128, 8192

_lock = threading.RLock()  # python-flint has one precision for the whole process


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work with balls of this many bits, and restore the caller's precision afterwards."""
    with _lock:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


def decided(
    question: Callable[[], R | None], least: int = LEAST_BITS, most: int = MOST_BITS
) -> R | None:
    """Ask at twice the precision each time, until the answer is not None."""
    bits = least
    while bits <= most:
        with precision(bits), contextlib.suppress(ZeroDivisionError):  # a ball matrix is singular
            answer = question()
            if answer is not None:
                return answer
        bits *= 2
    return None


def rational(value: float | Fraction) -> fmpq:
    """A finite float or a fraction, exactly."""
    return fmpq(*(value if isinstance(value, Fraction) else float(value)).as_integer_ratio())


def rational_matrix(matrix: Array) -> fmpq_mat:
    """A matrix of finite floats or of fractions, exactly."""
    if matrix.dtype == object:
        return fmpq_mat(*matrix.shape, [rational(x) if x else 0 for x in matrix.flat])
    entries = np.asarray(matrix, float).ravel().tolist()
    return fmpq_mat(*matrix.shape, [fmpq(*x.as_integer_ratio()) if x else 0 for x in entries])


def fraction_array(matrix: fmpq_mat) -> Array:
    """The inverse of `rational_matrix`, as an array of fractions."""
    entries = [Fraction(int(x.p), int(x.q)) for x in matrix.entries()]
    return np.array(entries, object).reshape(matrix.nrows(), matrix.ncols())


def ball_matrix(matrix: Array) -> arb_mat:
    """A matrix of finite floats as balls of radius zero."""
    return arb_mat(*matrix.shape, np.asarray(matrix, float).ravel().tolist())


def identity(size: int) -> fmpq_mat:
    """The identity matrix."""
    matrix = fmpq_mat(size, size)
    for k in range(size):
        matrix[k, k] = 1
    return matrix


def nearest_floats(matrix: Any) -> Array:
    """A rational or ball matrix, rounded."""
    with precision(LEAST_BITS):
        entries = [float(entry) for entry in arb_mat(matrix).entries()]
    return np.array(entries, float).reshape(matrix.nrows(), matrix.ncols())


def float_below(value: arb) -> float:
    """A float that no point of the ball is below."""
    if not value.is_finite():
        return -math.inf
    end = value.lower()
    nearest = float(end)
    return nearest if arb(nearest) <= end else math.nextafter(nearest, -math.inf)


def float_above(value: arb) -> float:
    """A float that no point of the ball is above."""
    if not value.is_finite():
        return math.inf
    end = value.upper()
    nearest = float(end)
    return (nearest if arb(nearest) >= end else math.nextafter(nearest, math.inf)) + 0.0


def is_positive_definite(matrix: arb_mat | fmpq_mat) -> bool | None:
    """Whether a symmetric matrix is, by the signs of its pivots. A rational one is decided."""
    rows = matrix.tolist()
    while rows:
        (pivot, *first), *others = rows
        if not pivot > 0:
            return False if pivot <= 0 else None
        factors = (row[0] / pivot for row in others)
        rows = [
            [entry - factor * above for entry, above in zip(row[1:], first, strict=True)]
            for row, factor in zip(others, factors, strict=True)
        ]
    return True
