"""Bernstein coefficients in floats, with bounds on all their rounding errors.

An array of coefficients has an axis for each parameter, and a last one for x, the square of the
frequency. A bound on errors has only the last. A sum of n products, in any order, is off by at most
``n EPS`` times the sum of their sizes.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.runtime.arrays import Array

EPS = 2.0**-52  # twice the unit roundoff, which leaves room for the rounding of the bounds
TINY = 1e-280  # covers every underflow


class Piece(NamedTuple):
    """An interval of x, or of 1 / x."""

    start: float
    end: float
    inverted: bool


class Polynomials(NamedTuple):
    """Rounded coefficients of monomials. Those of ``x ** k`` are in units of ``2 ** exponents[k]``.

    The first axis of `values` lists the polynomials.
    """

    values: Array
    exponents: Array

    @classmethod
    def rounded(cls, exact: Sequence[Sequence[list[fmpq]]], shape: Sequence[int]) -> "Polynomials":
        """From ``exact[polynomial][monomial][power of x]``."""
        length = max(1, *(len(term) for terms in exact for term in terms))
        values = np.zeros((len(exact), math.prod(shape), length))
        exponents = np.full(values.shape, -(10**6))
        for j, terms in enumerate(exact):
            for m, term in enumerate(terms):
                for k, c in enumerate(term):
                    if c:
                        p, q = int(c.p), int(c.q)
                        exponents[j, m, k] = e = p.bit_length() - q.bit_length()
                        values[j, m, k] = p / (q << e) if e > 0 else (p << -e) / q
        largest = exponents.max(axis=(0, 1))
        return cls(np.ldexp(values, exponents - largest).reshape(-1, *shape, length), largest)

    def on(self, lower: Array, upper: Array, piece: Piece) -> tuple[Array, Array]:
        """Bernstein coefficients on a box and their errors, all times one positive function."""
        values, exponents = self
        if piece.inverted:
            values, exponents = values[..., ::-1], exponents[::-1]
        shift = math.frexp(piece.end)[1]
        exponents = exponents + shift * np.arange(len(exponents))
        values = np.ldexp(values, exponents - exponents.max())
        sizes, operations = np.abs(values) + TINY, 4 * sum(values.shape[1:]) + 4
        for axis, (a, b) in enumerate(zip(lower, upper, strict=True), 1):
            powers = max(abs(a), abs(b)) ** np.arange(values.shape[axis])
            values = along(_from_monomials(a, b, len(powers)), values, axis)
            sizes = along(powers[None], sizes, 1)[:, 0] + TINY
        change = _from_monomials(
            math.ldexp(piece.start, -shift), math.ldexp(piece.end, -shift), len(exponents)
        )
        return along(change, values, -1), operations * EPS * (sizes @ change.T) + TINY


def along(matrix: Array, array: Array, axis: int) -> Array:
    """A linear map applied along one axis."""
    axis %= array.ndim
    shape, after = array.shape, math.prod(array.shape[axis + 1 :])
    if after == 1:
        found = array.reshape(-1, shape[axis]) @ matrix.T
    else:
        found = matrix @ array.reshape(-1, shape[axis], after)
    return found.reshape(*shape[:axis], len(matrix), *shape[axis + 1 :])


def largest(array: Array) -> Array:
    """The largest size over all axes but the last."""
    rows = np.abs(array).reshape(-1, array.shape[-1])
    return np.ascontiguousarray(rows.T).max(axis=1)


def halves(array: Array, axis: int) -> list[Array]:
    """The coefficients on the two halves of a side, by de Casteljau's averages."""
    left = _left_half(array.shape[axis])
    return [along(left, array, axis), along(left[::-1, ::-1].copy(), array, axis)]


def basis(size: int, t: float) -> Array:
    """The Bernstein polynomials at a point."""
    k = np.arange(size)
    return _binomials(size) * t**k * (1 - t) ** k[::-1]


def sum_of_squares(
    values: Array, errors: Array, weights: Array, factors: Array
) -> tuple[Array, Array]:
    """The sum of each polynomial's square times its weight and factor, with a bound on its errors.

    A factor is linear in x, and is given by its values at the two ends, which are not negative.
    """
    length, shape = values.shape[-1], values.shape[1:-1]
    scale, total, error = _binomials(length), np.zeros(1), np.zeros(2 * length)
    growth = math.prod(_squaring(size)[2] for size in shape)
    rounding = EPS * (4 * sum(shape) + 2 * length + len(values) + 16) * growth
    for value, own, weight, factor in zip(values, errors, weights, factors, strict=True):
        size, own = largest(value) * scale, own * scale
        bound = np.convolve(2 * size + own, own) + rounding * np.convolve(size, size) + TINY
        error += abs(weight) * np.convolve(bound, factor)
        if not size.any():
            continue
        value = np.moveaxis(value * scale, -1, 0)
        for axis in range(len(shape), 0, -1):
            value = along(_squaring(shape[axis - 1])[0], value, axis)
        padded = np.zeros((length + 1, *value.shape[1:]))
        padded[:-1] = weight * factor[0] * value
        padded[1:] += weight * factor[1] * value
        if total.size == 1:
            total = np.zeros((2 * length, *value.shape[1:]))
        for k in range(length):
            total[k : k + length + 1] += value[k] * padded
    if total.size == 1:
        total = np.zeros((2 * length, *(2 * size - 1 for size in shape)))
    total = np.ascontiguousarray(np.moveaxis(total, 0, -1)) / _binomials(2 * length)
    for axis, count in enumerate(shape):
        total = along(_squaring(count)[1], total, axis)
    return total, 1.01 * error / _binomials(2 * length) + TINY * growth


def _from_monomials(a: float, b: float, size: int) -> Array:
    """Entry (i, k) is coefficient i of ``x ** k`` on [a, b]: a mean of products of a and b."""
    weights, of_a, of_b = _blossoms(size)
    powers = np.arange(size)
    return (weights * (a**powers)[of_a] * (b**powers)[of_b]).sum(axis=2)


@functools.cache
def _blossoms(size: int) -> tuple[Array, Array, Array]:
    n, weights = size - 1, np.zeros((size, size, size))
    for i, k, j in np.ndindex(weights.shape):
        if j <= k:
            weights[i, k, j] = math.comb(i, j) * math.comb(n - i, k - j) / math.comb(n, k)
    _, ks, js = np.indices(weights.shape)
    return weights, np.maximum(ks - js, 0), js


@functools.cache
def _binomials(size: int) -> Array:
    return np.array([math.comb(size - 1, k) for k in range(size)], float)


@functools.cache
def _left_half(size: int) -> Array:
    return np.array([[math.comb(i, j) / 2**i for j in range(size)] for i in range(size)])


@functools.cache
def _squaring(size: int) -> tuple[Array, Array, float]:
    """From coefficients to values, from their squares back, and how that magnifies errors."""
    count = 2 * size - 1
    points = [fmpq(i, max(count - 1, 1)) for i in range(count)]

    def values(n: int) -> fmpq_mat:
        rows = [[math.comb(n, k) * t**k * (1 - t) ** (n - k) for k in range(n + 1)] for t in points]
        return fmpq_mat(rows)

    back = nearest_floats(values(count - 1).inv())
    return nearest_floats(values(size - 1)), back, float(np.abs(back).sum(axis=1).max())
