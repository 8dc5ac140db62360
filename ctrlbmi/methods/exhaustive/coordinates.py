"""Coordinates in which the ranges of a controller's values are a few bounded boxes.

A coordinate is a value's change from a reference. One with no bound is ``x / t`` instead, with a
last coordinate t between 0 and 1: either t is 1, or some such x is at the end of its range.
Polynomials are multiplied by a power of t, whose factors count as different gains so that each
enters affinely.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ctrlbmi.methods.exhaustive.boxes import AnyHulls, FactoredHulls, Hulls
from ctrlbmi.methods.exhaustive.cuts import Products
from ctrlbmi.methods.exhaustive.fractional import Fractional
from ctrlbmi.runtime.arrays import Array

MOST_TABULATED = 64  # monomials; more are kept as a Kronecker product


@dataclass(frozen=True, eq=False)
class Coordinates:
    """`spread` takes coordinates to the factors that `monomials` multiply: gains' changes, and t.

    Where four gains form a matrix, `determinant` takes the monomials to that, less a constant.
    """

    reference: Array
    products: Products
    monomials: Products
    spread: Array
    is_unbounded: Array
    roots: tuple[Array, Array]
    determinant: Array | None = None

    @classmethod
    def of(cls, controller: Fractional, near: Array, sizes: Array) -> "Coordinates":
        """About some values. `sizes` scale those with no bound, and restrict nothing."""
        (lower, upper), S, products = controller.ranges, controller.spread, controller.products()
        is_unbounded = np.isinf(lower) | np.isinf(upper)
        ends = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, near))
        reference = np.where(is_unbounded, ends, near)
        low, high = (
            np.where(np.isinf(side), sign * sizes, side - reference)
            for side, sign in ((lower, -1), (upper, 1))
        )
        low, high = np.nextafter(low, 2 * low), np.nextafter(high, 2 * high)
        if not is_unbounded.any():
            normal = _determinant(products, reference) if np.array_equal(S, np.eye(4)) else None
            return cls(
                reference, products, products, S, is_unbounded, (low[None], high[None]), normal
            )
        is_divided = abs(S) @ is_unbounded > 0
        degrees = [int(is_divided[list(each)].sum()) for each in products]
        count, degree = len(S), max(*degrees, 1)
        monomials = [
            (*each, *range(count, count + degree - own))
            for each, own in zip(products, degrees, strict=True)
        ]
        spread = np.pad(S, ((0, degree), (0, 1)))
        spread[count:, -1] = 1
        roots = [np.array([np.r_[low, 1], np.r_[high, 1]])]
        for side, ends in enumerate((lower, upper)):
            for k in np.flatnonzero(np.isinf(ends)):
                roots.append(roots[0].copy())
                roots[-1][:, k], roots[-1][0, -1] = roots[0][side, k], 0
        low, high = np.swapaxes(roots, 0, 1)
        return cls(reference, products, monomials, spread, is_unbounded, (low, high))

    @functools.cached_property
    def corners(self) -> Array:
        """For each factor and vertex, whether the factor is at its upper end."""
        return np.array(list(itertools.product((False, True), repeat=len(self.spread)))).T

    def offsets(self, points: Array) -> Array:
        """The values less the reference."""
        if not self.is_unbounded.any():
            return points
        return points[:, :-1] / np.where(self.is_unbounded, points[:, -1:], 1)

    def changes(self, points: Array) -> Array:
        """Of the free gains."""
        count = max(k + 1 for each in self.products for k in (-1, *each))
        return self.offsets(points) @ self.spread[:count, : len(self.reference)].T

    def hulls(self, lower: Array, upper: Array) -> AnyHulls:
        """The monomials at the vertices of some boxes."""
        rising, falling = np.maximum(self.spread, 0).T, np.minimum(self.spread, 0).T
        low, high = lower @ rising + upper @ falling, upper @ rising + lower @ falling
        if len(self.monomials) <= MOST_TABULATED or self.determinant is not None:
            X = self._monomials(np.where(self.corners, high[:, :, None], low[:, :, None]))
            return Hulls(X, abs(X))
        count, half = len(self.spread), len(self.spread) // 2
        places = np.array([sum(1 << (count - 1 - k) for k in each) for each in self.monomials])
        left, right = (_all_monomials(low[:, k], high[:, k]) for k in np.s_[:half, half:])
        return FactoredHulls(left, right, places, np.ones((len(low), 1, 1 << count)))

    def at(self, points: Array) -> Array:
        """The monomials, by point and monomial."""
        return self._monomials((points @ self.spread.T)[:, :, None])[:, :, 0]

    def _monomials(self, factors: Array) -> Array:
        found = np.ones((len(factors), len(self.monomials), factors.shape[2]))
        for k, each in enumerate(self.monomials):
            for factor in each:
                found[:, k] *= factors[:, factor]
        return found


def _all_monomials(low: Array, high: Array) -> Array:
    """By box, set of factors and vertex. In both, the first factor is the highest bit."""
    X, ones = np.ones((len(low), 1, 1)), np.ones(len(low))
    for a, b in zip(low.T, high.T, strict=True):
        own = np.array([[ones, ones], [a, b]])
        X = np.einsum("bmv,nwb->bmnvw", X, own).reshape(len(low), 2 * X.shape[1], -1)
    return X


def _determinant(products: Products, reference: Array) -> Array | None:
    """Two gains on a diagonal are multiplied in a loop, and two in a row or a column are not."""
    pairs = [each for each in products if len(each) == 2]
    if len(pairs) != 2 or len({*pairs[0], *pairs[1]}) != 4:
        return None
    normal = np.zeros(len(products))
    for (i, j), sign in zip(pairs, (1, -1), strict=True):
        places = [products.index(each) for each in ((i, j), (i,), (j,))]
        normal[places] = sign * np.array([1, reference[j], reference[i]])
    return normal
