"""What weighted sums of cuts prove on many boxes at once.

For a cut ``|N| <= g |D|`` and any phase c, ``Re(c N) - g |D|`` is concave in the monomials, and so
is least at a vertex. If a weighted sum of such functions is positive at every vertex, the box holds
no admissible controller with a value below g. The sums close the gap where two peaks are equally
high, or a limit is active. Their weights solve a matrix game, whose other side is a mixture of
vertices: the cut that this mixture violates most is the next to join.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.exhaustive.boxes import AnyHulls
from ctrlbmi.methods.exhaustive.cuts import SAFETY, Cuts
from ctrlbmi.methods.exhaustive.games import strategies
from ctrlbmi.runtime.arrays import Array

ROUNDS = 3  # of new cuts for each box
MOST_RANKED = 40  # monomials by which cuts are chosen


@dataclass(frozen=True, eq=False)
class Pool:
    """Cuts, of which those at some `places` are open to every box. Soft ones have g at `level`."""

    cuts: Cuts
    places: Array
    level: float

    @functools.cached_property
    def _forms(self) -> tuple[Array, Array, tuple[Array, Array]]:
        """The squares of both sides, as quadratic forms in the monomials."""
        table = self.cuts.table[self.places, :, :MOST_RANKED]
        i, j = np.triu_indices(table.shape[2])
        products = table[:, :4, i] * table[:, :4, j] * np.where(i == j, 1, 2)
        N, D = products[:, 0] + products[:, 1], products[:, 2] + products[:, 3]
        D *= self.levels(self.places)[:, None] ** 2
        D[:, i == j] += 1e-15 * (N + D)[:, i == j] + table[:, 4] ** 2 + 1e-300
        return N.T, D.T, (i, j)

    def levels(self, places: Array) -> Array:
        """The g of some cuts."""
        return np.where(self.cuts.is_soft[places], self.level, 1.0)

    def ratios(self, X: Array, mixture: Array) -> Array:
        """By box and open cut: the square of the mean of N, over the mean square of ``g D``."""
        (N, D, (i, j)), X = self._forms, X[:, :MOST_RANKED]
        weighted = X * mixture[:, None]
        mean, moments = weighted.sum(axis=2), weighted @ X.swapaxes(1, 2)
        ratios = (mean[:, i] * mean[:, j]) @ N
        ratios /= moments[:, i, j] @ D
        return ratios

    def most_violated(self, X: Array, mixture: Array) -> Array:
        """For each box, the place of the cut with the highest ratio."""
        return self.places[self.ratios(X, mixture).argmax(axis=1)]


def combined(pool: Pool, hints: Array, hulls: AnyHulls, enough: float) -> tuple[Array, Array]:
    """A bound for each box and, if that is not `enough`, the cuts that did most for it."""
    bounds, kept, live = np.full(len(hints), -np.inf), hints.copy(), np.arange(len(hints))
    table = pool.cuts.table[hints, :4]
    table[:, :, 2:] *= pool.levels(hints)[:, :, None, None]
    values = hulls.values(table)
    sizes = np.sqrt(np.einsum("brkv,brkv->brv", values, values))
    sizes = (sizes / (sizes.max(axis=2, keepdims=True) + 1e-300)).mean(axis=1, keepdims=True) + 1e-8
    hulls = hulls.over(sizes)  # only the vertices' directions matter
    mixture = np.full((len(hints), sizes.shape[2]), 1 / sizes.shape[2])
    rows = _Rows.of(pool, hints, hulls, mixture)
    strongest = hints[:, 0]
    for _ in range(ROUNDS):
        new = np.c_[pool.most_violated(hulls.first(MOST_RANKED), mixture), strongest]
        rows = _Rows(*map(np.hstack, zip(rows, _Rows.of(pool, new, hulls, mixture), strict=True)))
        found, weights, mixture = rows.bound(pool)
        bounds[live] = np.fmax(bounds[live], found)
        rest = np.flatnonzero(bounds[live] < enough)
        best = np.argsort(-weights[rest], axis=1, kind="stable")[:, : hints.shape[1]]
        rows = _Rows(*(each[rest[:, None], best] for each in rows))
        live, hulls, mixture = live[rest], hulls.take(rest), mixture[rest]
        kept[live], strongest = rows.places, rows.places[:, 0]
        if len(live) == 0:
            break
    return bounds, kept


class _Rows(NamedTuple):
    """``Re(c N)`` and ``|D|`` with their errors charged, by box, cut and vertex."""

    places: Array
    tops: Array
    bottoms: Array

    @classmethod
    def of(cls, pool: Pool, places: Array, hulls: AnyHulls, mixture: Array) -> "_Rows":
        """With the phases that suit a mixture of vertices."""
        table = pool.cuts.table[places]
        values, errors = hulls.values(table[:, :, :4]), hulls.errors(table[:, :, 4:])
        mean = np.einsum("brkv,bv->brk", values[:, :, :2], mixture)
        mean /= np.hypot(mean[..., :1], mean[..., 1:]) + 1e-300
        tops = np.einsum("brk,brkv->brv", mean, values[:, :, :2]) - errors[:, :, 0]
        moduli = np.sqrt(values[:, :, 2] ** 2 + values[:, :, 3] ** 2)
        return cls(places, tops, (1 + SAFETY) * moduli + errors[:, :, 1] + 1e-150)

    def bound(self, pool: Pool) -> tuple[Array, Array, Array]:
        """What a weighted sum proves, the weights, and the mixture of vertices."""
        is_soft = pool.cuts.is_soft[self.places]
        margins = self.tops - pool.levels(self.places)[:, :, None] * self.bottoms
        scales = abs(margins).max(axis=2) + 1e-300
        weights, mixture = strategies(np.fmax(margins / scales[:, :, None], -1))
        w = weights / scales
        above = np.einsum("br,brv->bv", w, np.where(is_soft[:, :, None], self.tops, margins))
        below = np.einsum("br,brv->bv", w * is_soft, self.bottoms)
        alone = (self.tops / self.bottoms).min(axis=2)
        alone = np.where(is_soft, alone, np.where(alone > 1, np.inf, -np.inf)).max(axis=1)
        found = np.fmax((above / below).min(axis=1), alone)
        return found, weights, mixture / mixture.sum(axis=1, keepdims=True)
