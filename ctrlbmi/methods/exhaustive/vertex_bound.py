"""One step of the branch and bound: split boxes of gains, and bound the halves at their vertices.

Cuts are found by probing the centres of a few boxes, and serve all the boxes of a batch. Each box
hands the cuts that did most for it on to its halves.

Where four gains form a matrix, a loop often depends most on their determinant, and is stable only
near a surface on which that is constant. So a box has a last side for the determinant.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlbmi.core.batched_search import Lead, Progress
from ctrlbmi.methods.exhaustive.boxes import AnyHulls, Boxes, Hulls
from ctrlbmi.methods.exhaustive.combinations import Pool, combined
from ctrlbmi.methods.exhaustive.coordinates import MOST_TABULATED, Coordinates
from ctrlbmi.methods.exhaustive.cuts import Cuts, Source
from ctrlbmi.runtime.arrays import Array

MOST_GAINS = 12
KEPT = 4  # cuts that a box hands on
FEWEST, MOST = 128, 256  # boxes that are split at once; fewer are halved again
PROBES, FEW_PROBES, MOST_SHARED = 4, 24, 300  # in each batch
PROBING_WORK = 2_000_000  # the probes of a batch, times the cube of the states
WEAK = 1.03  # a centre whose squared ratio is below this may need a cut of its own
THIN = 0.7  # of its range over a box: a shorter side for the determinant restricts the box
DOMINANT = 0.2  # that side is first cut if this much is left of what any other cut would leave
# Lest boxes follow the edge of one cut for ever, a side's score grows with each split of another:
# at once where the determinant hides what the sides do, and otherwise after some splits.
NEGLECT, PATIENCE = 1.25, 12
NARROWEST = 1e-13  # a side this much shorter than its distance from the reference is not cut


@dataclass(frozen=True, eq=False)
class VertexBound:
    """Bounds the largest of the soft sources. With `is_growth`, it only confirms the target."""

    coordinates: Coordinates
    sources: Sequence[Source]
    is_growth: bool = False
    states: int = 0  # of the loops; large ones are probed less

    def roots(self) -> Boxes:
        """The boxes that cover the ranges."""
        lower, upper = self.coordinates.roots
        scores, count = 1.0 * (lower < upper), len(lower)
        if self.coordinates.determinant is not None:
            lower, upper = np.c_[lower, [-np.inf] * count], np.c_[upper, [np.inf] * count]
            scores = np.c_[scores, np.zeros(count)]
        bounds = np.full(count, -np.inf if self.is_growth else 0.0)
        hints = np.zeros((count, KEPT), np.int32)
        ages, cuts = np.zeros(lower.shape, np.int32), Cuts.trivial(self.coordinates.products)
        return Boxes(lower, upper, bounds, scores, ages, hints, cuts)

    @property
    def batch_size(self) -> int:
        """How many boxes to split at once."""
        vertices, monomials = self.coordinates.corners.shape[1], len(self.coordinates.monomials)
        return int(np.clip(2**19 // (vertices * np.clip(monomials, 32, MOST_TABULATED)), 1, MOST))

    def __call__(self, boxes: Boxes, target: float) -> Progress[Boxes]:
        """Split some boxes, and bound the parts."""
        count, boxes = len(boxes.bounds), boxes.halves()
        while len(boxes.bounds) < min(FEWEST, self.batch_size):
            boxes = boxes.halves()
        with np.errstate(all="ignore"):
            boxes, lead = self.bounded(boxes, target)
        is_open = (boxes.bounds < target) & (boxes.scores.max(axis=1) > 0)
        settled = float(boxes.bounds[~is_open].min(initial=np.inf))
        return Progress(boxes.take(is_open), settled, len(is_open) - count, lead)

    def bounded(self, boxes: Boxes, target: float) -> tuple[Boxes, Lead]:
        """The boxes with new bounds, hints and scores, and the best centre that was probed."""
        lower, upper, bounds = boxes.lower.copy(), boxes.upper.copy(), boxes.bounds.copy()
        normal, sides = self.coordinates.determinant, self.coordinates.spread.shape[1]
        hulls = sliced = self.coordinates.hulls(lower[:, :sides], upper[:, :sides])
        centres, is_thin = (lower[:, :sides] + upper[:, :sides]) / 2, np.zeros(len(lower), bool)
        if normal is not None:
            assert isinstance(hulls, Hulls)
            heights, error = hulls.heights(normal)
            low = lower[:, -1] = np.maximum(lower[:, -1], heights.min(axis=1) - error)
            high = upper[:, -1] = np.minimum(upper[:, -1], heights.max(axis=1) + error)
            bounds[low > high], is_thin = np.inf, high - low < THIN * np.ptp(heights, axis=1)
            sliced = hulls.between(normal, low, high)
            hulls = sliced.where(is_thin, hulls.doubled())
            centres[is_thin] = self._inside(lower[is_thin], upper[is_thin], heights[is_thin])
        pool, central, lead = self._probed(boxes, centres, target)
        found, hints = combined(pool, boxes.hints, hulls, np.inf if self.is_growth else target)
        bounds = np.fmax(bounds, np.where(found > 0, target, -np.inf) if self.is_growth else found)
        live, scores = np.flatnonzero(bounds < target), np.zeros(lower.shape)
        places = np.c_[hints, central][live]
        own = self._variation(pool, places, hulls.take(live))
        if normal is not None:
            other = self._variation(pool, places, sliced.take(live))
            left = 1 - other[:, -1] / other.sum(axis=1), 1 - own.max(axis=1) / own.sum(axis=1)
            own = np.where((left[0] < DOMINANT * left[1])[:, None], other, own)
        urgency = NEGLECT ** np.clip(boxes.ages - PATIENCE * ~is_thin[:, None], 0, 50)
        scores[live] = self._scores(own, lower[live], upper[live], boxes.scores[live])
        scores *= urgency
        return Boxes(lower, upper, bounds, scores, boxes.ages, hints, pool.cuts), lead

    def _inside(self, lower: Array, upper: Array, heights: Array) -> Array:
        """Points of the boxes at which the determinant is near the middle of its side."""
        points, halves = (lower + upper) / 2, (upper - lower)[:, :-1] / 2
        points, wanted = points[:, :-1], points[:, -1]
        slopes = heights @ (2.0 * self.coordinates.corners - 1).T / heights.shape[1]
        steps = np.nan_to_num(halves * slopes / (slopes**2).sum(axis=1, keepdims=True))
        for _ in range(3):
            misses = wanted - self.coordinates.at(points) @ self.coordinates.determinant
            points = np.clip(points + misses[:, None] * steps, lower[:, :-1], upper[:, :-1])
        return points

    def _probed(self, boxes: Boxes, centres: Array, target: float) -> tuple[Pool, Array, Lead]:
        """Probe the centres that the known cuts refute barely or not at all, and a few others.

        Returns the cuts, the one that each centre violates most, and the best centre.
        """
        level = 1.0 if self.is_growth or not 0 < target < math.inf else target
        uses = np.bincount(boxes.hints.ravel(), minlength=len(boxes.cuts))
        known = np.argsort(-uses, kind="stable")[:MOST_SHARED]
        at_centres = self.coordinates.at(centres)[:, :, None], np.ones((len(centres), 1))
        ratios = Pool(boxes.cuts, known, level).ratios(*at_centres).max(axis=1)
        centres = centres[self._worth_probing(ratios)]
        found = [source.probe(self.coordinates.changes(centres), target) for source in self.sources]
        values = np.max([np.full(len(centres), -np.inf), *(own for _, own in found)], axis=0)
        cuts = Cuts.joined([boxes.cuts, *(each for own, _ in found for each in own)])
        pool = Pool(cuts, np.r_[known, len(boxes.cuts) : len(cuts)], level)
        best = self.coordinates.reference + self.coordinates.offsets(centres)[values.argmin()]
        return pool, pool.most_violated(*at_centres), Lead(float(values.min()), best)

    def _worth_probing(self, ratios: Array) -> Array:
        work = self.states**3 + len(self.coordinates.products) ** 2 * 4
        is_full = len(ratios) > 3 * FEWEST
        most = int(np.clip(PROBING_WORK // work, 1, len(ratios) // 2 if is_full else FEW_PROBES))
        few, weak = min(PROBES, most // 2), np.flatnonzero(ratios < WEAK)
        spaced = np.linspace(0, len(ratios) - 1, few + 2).astype(int)[1:-1]
        least = np.argsort(ratios, kind="stable")[: few or 1]
        return np.unique(np.r_[least, spaced, weak[:: len(weak) // most + 1]])

    def _variation(self, pool: Pool, places: Array, hulls: AnyHulls) -> Array:
        """How much the cuts that the centre violates vary with each factor.

        A cut counts by how near it is to refuting the whole box.
        """
        V = hulls.sums(pool.cuts.table[places, :4], self._signs)
        N, D = np.hypot(V[:, :, 0], V[:, :, 1]), np.hypot(V[:, :, 2], V[:, :, 3])
        D *= pool.levels(places)[:, :, None]
        changes = (N + D)[:, :, 1:]
        totals = changes.sum(axis=2) + 1e-100 * N[:, :, 0] + 1e-300
        merits = np.sqrt(np.maximum((N - D)[:, :, 0] / totals, 0))
        return np.einsum("br,brk->bk", merits, changes / totals[:, :, None])

    @functools.cached_property
    def _signs(self) -> Array:
        """Takes values at the vertices to their mean, and to their slope in each factor."""
        signs = 2.0 * self.coordinates.corners - 1
        if self.coordinates.determinant is not None:
            signs = np.vstack([np.repeat(signs, 2, axis=1), np.tile([-1, 1], signs.shape[1])])
        return np.vstack([np.ones(signs.shape[1]), signs]).T

    def _scores(self, variation: Array, lower: Array, upper: Array, before: Array) -> Array:
        """Of the sides, from those of the factors. Where the cuts are silent, as before."""
        spread, widths = abs(self.coordinates.spread), upper - lower
        if self.coordinates.determinant is not None:
            spread = np.eye(widths.shape[1])
        scores = np.nan_to_num((variation / (widths @ spread.T + 1e-300)) @ spread * widths)
        scores = np.where(scores.any(axis=1, keepdims=True), scores, before)
        scores = scores / (scores.max(axis=1, keepdims=True) + 1e-300) + 1e-6
        is_wide = widths > NARROWEST * np.maximum(abs(lower), abs(upper)) + 1e-60
        return scores * is_wide * ((scores * is_wide).max(axis=1, keepdims=True) > 1e-5)
