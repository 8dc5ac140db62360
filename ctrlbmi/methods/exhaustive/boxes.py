"""Boxes in arrays, and polytopes that hold the monomials of their points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.exhaustive.cuts import Cuts
from ctrlbmi.methods.exhaustive.rounding import ROUNDING
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class Boxes:
    """`scores` rank the sides, and `ages` count the splits since each was halved.

    `hints` are the places in `cuts` of each box's own.
    """

    lower: Array
    upper: Array
    bounds: Array
    scores: Array
    ages: Array
    hints: Array
    cuts: Cuts

    def take(self, which: Array) -> "Boxes":
        """Some of the boxes, with only their own cuts."""
        lower, upper, bounds, scores, ages, hints = (each[which] for each in self._arrays)
        is_used = np.zeros(len(self.cuts), bool)
        is_used[hints] = True
        places = np.cumsum(is_used, dtype=np.int32) - 1
        return Boxes(lower, upper, bounds, scores, ages, places[hints], self.cuts.take(is_used))

    def join(self, others: Sequence["Boxes"]) -> "Boxes":
        """These boxes, and then the others."""
        parts = [self, *others]
        columns = zip(*(part._arrays for part in parts), strict=True)
        lower, upper, bounds, scores, ages, hints = map(np.concatenate, columns)
        starts = np.cumsum([0, *(len(part.cuts) for part in parts[:-1])], dtype=np.int32)
        hints += np.repeat(starts, [len(part.bounds) for part in parts])[:, None]
        return Boxes(
            lower, upper, bounds, scores, ages, hints, Cuts.joined([p.cuts for p in parts])
        )

    def halves(self) -> "Boxes":
        """Each box halved across its best side, which then counts for half as much."""
        each, axes = 2 * np.arange(len(self.bounds)), self.scores.argmax(axis=1)
        lower, upper, bounds, scores, ages, hints = (np.repeat(M, 2, axis=0) for M in self._arrays)
        upper[each, axes] = lower[each + 1, axes] = (lower[each, axes] + upper[each, axes]) / 2
        scores[each, axes] = scores[each + 1, axes] = scores[each, axes] / 2
        ages += 1
        ages[each, axes] = ages[each + 1, axes] = 0
        return Boxes(lower, upper, bounds, scores, ages, hints, self.cuts)

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.lower, self.upper, self.bounds, self.scores, self.ages, self.hints


class Hulls(NamedTuple):
    """Points whose convex hull holds the monomials of a box, by box, monomial and vertex.

    `sizes` are the magnitudes of their terms, on which rounding errors are charged.
    """

    X: Array
    sizes: Array

    def take(self, which: Array) -> "Hulls":
        """Those of some boxes."""
        return Hulls(self.X[which], self.sizes[which])

    def over(self, scales: Array) -> "Hulls":
        """With each vertex divided by a positive number."""
        return Hulls(self.X / scales, self.sizes / scales)

    def first(self, count: int) -> Array:
        """The first monomials, by box, monomial and vertex."""
        return self.X[:, :count]

    def values(self, table: Array) -> Array:
        """Of polynomials at the vertices. `table` has their coefficients, by box, cut and row."""
        return _times(table, self.X)

    def errors(self, table: Array) -> Array:
        """Of those values, from the errors of the coefficients."""
        return _times(table, self.sizes)

    def sums(self, table: Array, weights: Array) -> Array:
        """Of those values over the vertices, for each column of weights."""
        return table @ (self.X @ weights)[:, None]

    def heights(self, normal: Array) -> tuple[Array, Array]:
        """A linear function of the monomials at each vertex, and each box's error in it."""
        error = (len(normal) + 8) * ROUNDING * (abs(normal) @ self.sizes).max(axis=1)
        return normal @ self.X, error

    def between(self, normal: Array, low: Array, high: Array) -> "Hulls":
        """Of the part where that function lies between two values, with twice the vertices.

        Each vertex moves to both planes, along the line that fits the vertices best.
        """
        heights, error = self.heights(normal)
        apart = heights - heights.mean(axis=1, keepdims=True)
        line = self.X @ apart[:, :, None]
        line /= (apart**2).sum(axis=1)[:, None, None]
        planes = np.stack([low - error, high + error], axis=1)
        moves = line * (planes[:, None] - heights[:, :, None]).reshape(len(line), 1, -1)
        X, sizes = self.doubled()
        return Hulls(X + moves, sizes + abs(moves))

    def doubled(self) -> "Hulls":
        """With each vertex twice."""
        return Hulls(np.repeat(self.X, 2, axis=2), np.repeat(self.sizes, 2, axis=2))

    def where(self, chosen: Array, others: "Hulls") -> "Hulls":
        """These for the chosen boxes, and the others for the rest."""
        return Hulls(
            *(np.where(chosen[:, None, None], *pair) for pair in zip(self, others, strict=True))
        )


class FactoredHulls(NamedTuple):
    """The same points for many monomials, where their matrix would not fit in memory.

    It is the Kronecker product of those of `left` and `right`, each for half of the factors, and
    the monomials are at its rows `places`. Each vertex is divided by its entry in `scales`.
    """

    left: Array
    right: Array
    places: Array
    scales: Array

    def take(self, which: Array) -> "FactoredHulls":
        """Those of some boxes."""
        return FactoredHulls(self.left[which], self.right[which], self.places, self.scales[which])

    def over(self, scales: Array) -> "FactoredHulls":
        """With each vertex divided by a positive number."""
        return self._replace(scales=self.scales * scales)

    def first(self, count: int) -> Array:
        """The first monomials, by box, monomial and vertex."""
        i, j = np.divmod(self.places[:count], self.right.shape[1])
        X = self.left[:, i, :, None] * self.right[:, j, None, :]
        return X.reshape(*X.shape[:2], self.scales.shape[2]) / self.scales

    def values(self, table: Array) -> Array:
        """Of polynomials at the vertices. `table` has their coefficients, by box, cut and row."""
        shape, a, b = table.shape[:3], self.left.shape[1], self.right.shape[1]
        C = np.zeros((*shape, a * b))
        C[..., self.places] = table
        left, right = self.left.swapaxes(1, 2)[:, None, None], self.right[:, None, None]
        return (left @ C.reshape(*shape, a, b) @ right).reshape(C.shape) / self.scales[:, None]

    def errors(self, table: Array) -> Array:
        """Of those values, from the errors of the coefficients."""
        return self._replace(left=abs(self.left), right=abs(self.right)).values(table)

    def sums(self, table: Array, weights: Array) -> Array:
        """Of those values over the vertices, for each column of weights."""
        return self.values(table) @ weights


AnyHulls = Hulls | FactoredHulls


def _times(table: Array, X: Array) -> Array:
    rows = table.reshape(len(table), table.shape[1] * table.shape[2], table.shape[3])
    return (rows @ X).reshape(*table.shape[:3], X.shape[2])
