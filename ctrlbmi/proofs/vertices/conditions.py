"""What the Bernstein coefficients on a cell must satisfy, for stability and for a gain.

On the axis a polynomial is ``E(x) + j omega O(x)``, with x the square of the frequency omega.
"""

import math
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_poly

from ctrlbmi.proofs.vertices.bernstein import (
    EPS,
    TINY,
    Piece,
    Polynomials,
    basis,
    largest,
    sum_of_squares,
)
from ctrlbmi.runtime.arrays import Array

MOST_HALVINGS = 100  # of one array of coefficients; their rounding is charged in advance


class Finding(NamedTuple):
    """If not `proved`: the side to halve, -1 for frequency, or else a failure at `place`."""

    proved: bool
    coefficients: Array
    place: Array
    axis: int | None = None


def even_and_odd(terms: list[fmpq_poly]) -> list[list[list[fmpq]]]:
    """The terms of E and of O."""
    lists = [term.coeffs() for term in terms]
    return [[[-c if k % 2 else c for k, c in enumerate(p[i::2])] for p in lists] for i in (0, 1)]


class NoRoot(NamedTuple):
    """Two polynomials have no common root if their coefficients, as points, lie in a half-plane.

    This is the mapping theorem. The last axis but one lists the two.
    """

    polynomials: Polynomials

    def on(self, lower: Array, upper: Array, piece: Piece, level: float) -> tuple[Array, Array]:
        """The coefficients, and their errors as the coefficients of a polynomial in x."""
        values, errors = self.polynomials.on(lower, upper, piece)
        sizes = np.array([largest(value) for value in values])
        errors = errors + _halving_error(values) * sizes
        scales = np.ldexp(1.0, -np.frexp((sizes + errors).max(axis=1))[1])[:, None]
        return np.ascontiguousarray(np.moveaxis(values, 0, -2)) * scales, errors * scales

    def examine(self, values: Array, errors: Array, place: Array) -> Finding:
        E, O = values[..., 0, :], values[..., 1, :]
        a, b = E.sum(), O.sum()
        angles = np.arctan2(a * O - b * E, a * E + b * O)
        middle = math.atan2(b, a) + (angles.min() + angles.max()) / 2
        c, s = math.cos(middle), math.sin(middle)
        if (c * E + s * O > 1.01 * (abs(c) * errors[0] + abs(s) * errors[1])).all():
            return Finding(True, values, place)
        spreads = [_spread(E[..., k], O[..., k]) for k in (0, -1)]
        if E.shape[-1] > 1 and max(spreads)[0] < math.pi:
            return Finding(False, values, place, -1)
        _, first, last = max(spreads)
        ends = values[..., 0 if spreads[0] >= spreads[1] else -1]
        scores = [
            (1.0 if first[axis] != last[axis] else 0.3)
            * sum(np.ptp(_line(ends, index, axis), axis=0).sum() for index in (first, last))
            for axis in range(E.ndim - 1)
        ]
        scores.append(0.5 * sum(np.ptp(values[index], axis=1).sum() for index in (first, last)))
        return Finding(False, values, place, _best(scores) if max(scores) > 0 else None)


class GainBelow(NamedTuple):
    """The singular values of T = N / D are below g where ``|D| ** 2 det(g ** 2 - T T') > 0``.

    By the Cauchy-Binet formula that is a signed sum of squares of the minors, whose `sizes` are
    given. No singular value crosses g in a cell on which it is positive, so it remains to count
    them at one corner.
    """

    polynomials: Polynomials
    sizes: Array

    def on(self, lower: Array, upper: Array, piece: Piece, level: float) -> tuple[Array, Array]:
        """The coefficients of a polynomial below that one, and no errors."""
        values, errors = self.polynomials.on(lower, upper, piece)
        mantissa, exponent = math.frexp(level)
        shifts = -exponent * self.sizes
        spans = np.array([largest(value).max() for value in values]) + errors.max(axis=1)
        shifts = shifts - (np.frexp(spans)[1] + shifts).max()
        values = np.ldexp(values, shifts.reshape(-1, *[1] * (values.ndim - 1)))
        errors = np.ldexp(errors, shifts[:, None]) + TINY
        factors = np.ones((len(values), 2))
        factors[0 if piece.inverted else 1 :: 2] = piece[:2]
        weights = (-1 / mantissa**2) ** self.sizes
        total, error = sum_of_squares(values, errors, weights, factors)
        if not self._all_below(values, errors, weights * factors[:, 1]):
            return np.full((1,) * total.ndim, -1.0), np.zeros(0)
        total -= error + _halving_error(total) * (largest(total) + error)
        return total, np.zeros(0)

    def examine(self, values: Array, errors: Array, place: Array) -> Finding:
        index = np.unravel_index(values.argmin(), values.shape)
        if values[index] > 0:
            return Finding(True, values, place)
        last = np.maximum(np.array(values.shape) - 1, 1)
        corners = values[tuple(slice(None, None, step) for step in last)]
        if not corners.min() > 0:
            corner = np.unravel_index(corners.argmin(), corners.shape)
            return Finding(False, values, np.where(np.array(values.shape) > 1, corner, place))
        lines = [_line(values, index, axis) for axis in range(values.ndim)]
        scores = [
            basis(len(line), k / n) @ line - line[k] if 0 < k < n else -math.inf
            for line, k, n in zip(lines, index, last, strict=True)
        ]
        for axis, k in enumerate(index[:-1]):  # a side whose one end is lowest throughout goes
            if values.shape[axis] > 1 and k in (0, last[axis]):
                end = values[(slice(None),) * axis + (slice(k, k + 1),)]
                if (values >= end).all():
                    values, place = np.ascontiguousarray(end), place.copy()
                    place[axis] = k > 0
        return Finding(False, values, place, _best(scores))

    def _all_below(self, values: Array, errors: Array, weights: Array) -> bool:
        """A polynomial in g ** 2 with real roots has none above if its derivatives are positive."""
        corner, error = np.abs(values.reshape(len(values), -1)[:, -1]), errors[:, -1]
        ends = np.where(weights > 0, np.maximum(corner - error, 0), corner + error)
        most = int(self.sizes[-1])
        for order in range(1, most):
            terms = weights * ends**2 * [math.comb(most - size, order) for size in self.sizes]
            if not terms.sum() > (len(terms) + 16) * EPS * np.abs(terms).sum() + TINY:
                return False
        return True


def _best(scores: list[float]) -> int:
    """The axis with the highest score, the last one as -1."""
    return (int(np.argmax(scores)) + 1) % len(scores) - 1


def _halving_error(values: Array) -> float:
    """The error of all the halvings to come, relative to the largest coefficients."""
    return MOST_HALVINGS * (max(values.shape) + 2) * EPS


def _line(values: Array, index: tuple[int | np.intp, ...], axis: int) -> Array:
    return values[(*index[:axis], slice(None), *index[axis + 1 :])]


def _spread(E: Array, O: Array) -> tuple[float, tuple[np.intp, ...], tuple[np.intp, ...]]:
    """The angle that some points span at the origin, and the indices of the outermost."""
    a, b = E.sum(), O.sum()
    angles = np.asarray(np.arctan2(a * O - b * E, a * E + b * O))
    first, last = (np.unravel_index(k, angles.shape) for k in (angles.argmin(), angles.argmax()))
    return float(angles[last] - angles[first]), first, last
