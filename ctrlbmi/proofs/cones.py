"""Whether rows lie in a convex cone or its dual: for an enclosure of floats, or for rationals.

A symmetric matrix is given by its lower triangle, row after row, with the entries off the diagonal
multiplied by the float `ROOT_TWO`. A rotated cone holds (u, v, w) with ``2 u v >= |w|**2``.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from flint import arb, fmpq

from ctrlbmi.proofs.arithmetic import LEAST_BITS, precision, rational
from ctrlbmi.runtime.arrays import Array

EPS = 2.0**-52  # twice the unit roundoff, which covers the rounding of the error bounds themselves
UNDERFLOW = 1e-290  # more than gradual underflow can lose in a sum
ROOT_TWO = math.sqrt(2)
LARGEST_EXACT = 24  # the side of a matrix that is factored in rationals


class Cone(Protocol):
    """`count` cones of one kind, with `width` rows each."""

    @property
    def kind(self) -> str: ...
    @property
    def size(self) -> int: ...
    @property
    def count(self) -> int: ...
    @property
    def width(self) -> int: ...
    @property
    def strict(self) -> bool: ...
    @property
    def power(self) -> float: ...


def with_rows(cones: Sequence[Cone], start: int = 0) -> Iterator[tuple[Cone, slice]]:
    """Each cone with its rows."""
    for cone in cones:
        yield cone, slice(start, start := start + cone.count * cone.width)


@functools.cache
def layout(side: int) -> Array:
    """The row that holds each entry of a matrix."""
    i, j = np.indices((side, side))
    return np.maximum(i, j) * (np.maximum(i, j) + 1) // 2 + np.minimum(i, j)


def matrices(rows: Array, side: int) -> Array:
    """The stack of matrices in these rows, to within one rounding."""
    stack = rows.reshape(-1, side * (side + 1) // 2)[:, layout(side)]
    return stack / np.where(np.eye(side), 1, ROOT_TWO)


def encloses(
    cone: Cone, centre: Array, radius: Array, *, dual: bool = False, strict: bool = False
) -> bool:
    """True if all rows within `radius` of `centre` are in the cones; False if that is not shown."""
    if not (np.isfinite(centre).all() and np.isfinite(radius).all()):
        return False
    if cone.kind == "zero":
        return dual or not (centre.any() or radius.any())
    if cone.width == 1:
        return bool(np.all(centre > radius if strict else centre >= radius))
    if cone.kind == "semidefinite":
        return is_semidefinite(matrices(centre, cone.size), matrices(radius, cone.size), strict)
    centre, radius = centre.reshape(cone.count, -1), radius.reshape(cone.count, -1)
    if cone.kind in ("exponential", "power"):
        with precision(LEAST_BITS):
            balls = (map(arb, c, r) for c, r in zip(centre.tolist(), radius.tolist(), strict=True))
            return not strict and all(_in_curved_cone(cone, list(each), dual) for each in balls)
    heads = 2 if cone.kind == "rotated" else 1
    least, tail = (centre - radius)[:, :heads], (abs(centre) + radius)[:, heads:]
    if np.any(least <= 0 if strict else least < 0):
        return False
    head = least[:, 0] if heads == 1 else ROOT_TWO * np.sqrt(least).prod(axis=1)
    length = np.hypot.reduce(tail, axis=1) + UNDERFLOW * tail.any(axis=1)
    return bool(np.all(head >= length * (1 + (cone.size + 8) * EPS)))


def is_semidefinite(centre: Array, radius: Array, strict: bool = False) -> bool:
    """True if every matrix of a stack of enclosures is definite, apart from rows that are zero.

    A Cholesky factorization that runs to its end is exact for a matrix within ``(n + 1) u`` times
    the trace (Rump, "Verification of positive definiteness"), so that much is subtracted first.
    """
    side = centre.shape[-1]
    radius, k = radius + 4 * EPS * abs(centre), np.arange(side)
    empty = ~radius.any(axis=2) & ~centre.any(axis=2) & (not strict)
    diagonal = centre[:, k, k] + empty
    if not np.all(diagonal > UNDERFLOW):
        return False
    scale = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
    both = scale[:, :, None] * scale[:, None, :]
    scaled, diagonal = centre * both, diagonal * scale**2
    shift = (radius * both).sum(axis=2) * (1 + side * EPS)
    scaled[:, k, k] = diagonal - shift - (side + 4) * EPS * diagonal.sum(axis=1, keepdims=True)
    try:
        return bool(np.isfinite(np.linalg.cholesky(scaled)).all())
    except np.linalg.LinAlgError:
        return False


def contains(cone: Cone, rows: Sequence[fmpq], *, dual: bool = False, strict: bool = False) -> bool:
    """True if rational rows are in the cones. This decides points on the boundary too."""
    if cone.kind == "zero":
        return dual or all(row == 0 for row in rows)
    each = (rows[k : k + cone.width] for k in range(0, len(rows), cone.width))
    return all(_contains_one(cone, list(values), dual, strict) for values in each)


def _contains_one(cone: Cone, values: list[fmpq], dual: bool, strict: bool) -> bool:
    if cone.kind in ("exponential", "power"):
        with precision(LEAST_BITS):
            return not strict and _in_curved_cone(cone, [arb(value) for value in values], dual)
    if cone.kind == "semidefinite":
        weight = rational(ROOT_TWO) / 2 if dual else 1 / rational(ROOT_TWO)
        matrix = [
            [values[place] * (1 if i == j else weight) for j, place in enumerate(row)]
            for i, row in enumerate(layout(cone.size).tolist())
        ]
        small = cone.size <= LARGEST_EXACT or all(value == 0 for value in values)
        return small and _has_no_negative_pivot(matrix, strict)
    heads = values[: 2 if cone.kind == "rotated" else 1]
    square = heads[0] * heads[-1] * len(heads)
    least = min(*heads, square - sum(value * value for value in values[len(heads) :]))
    return bool(least > 0 if strict else least >= 0)


def _has_no_negative_pivot(rows: list[list[fmpq]], strict: bool) -> bool:
    while rows:
        (pivot, *first), *others = rows
        if pivot < 0 or (pivot == 0 and (strict or any(entry != 0 for entry in first))):
            return False
        factors = (row[0] / pivot if pivot != 0 else 0 for row in others)
        rows = [
            [entry - factor * above for entry, above in zip(row[1:], first, strict=True)]
            for row, factor in zip(others, factors, strict=True)
        ]
    return True


def _in_curved_cone(cone: Cone, balls: list[Any], dual: bool) -> bool:
    a, b, c = balls
    if cone.kind == "exponential":
        if dual:
            a, b = a - b, -a
        if b == 0:
            return bool(a <= 0 and c >= 0)
        return bool(b > 0 and b * (a / b).exp() <= c)
    if c == 0:
        return bool(a >= 0 and b >= 0)
    share = arb(cone.power)
    if dual:
        a, b = a / share, b / (1 - share)
    return bool(a > 0 and b > 0 and a**share * b ** (1 - share) >= abs(c))
