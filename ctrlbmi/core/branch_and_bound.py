"""The branch-and-bound engine. What is bounded, and how, is in the `Parts` that it is given."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from ctrlbmi.runtime import parallel
from ctrlbmi.runtime.arguments import number
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

NARROWEST = 1e-11  # a side this much shorter than the root's is not split again
MOST_OPEN_BOXES = 500_000  # keeps the memory under about 400 MB
SLICE_SECONDS = 0.8  # how long workers search their shares before the lists are merged


@dataclass(frozen=True)
class Gap:
    """When a search may stop.

    Beside the two gaps: a value of `enough` or less ends it, and values above `ceiling` are of
    no interest. It ends after so many `splits` in any case.
    """

    absolute: float = 0.0
    relative: float = 0.0
    enough: float = -math.inf
    ceiling: float = math.inf
    splits: float = math.inf

    @classmethod
    def asked(cls, abs_gap: float | None, rel_gap: float | None, default: "Gap") -> "Gap":
        """The user's gaps. Where only one is given, it alone counts."""
        if abs_gap is None and rel_gap is None:
            return default
        absolute = number("abs_gap", 0 if abs_gap is None else abs_gap, least=0)
        return cls(absolute, number("rel_gap", 0 if rel_gap is None else rel_gap, least=0))

    def target(self, best: float) -> float:
        """The bound at which a box can hold nothing worth finding."""
        if math.isinf(best):
            return min(best, self.ceiling)
        return min(best - 0.999 * max(self.absolute, self.relative * abs(best)), self.ceiling)

    def closed(self, lower: float, best: float) -> bool:
        """Whether `best` is as good as was asked."""
        return math.isfinite(best) and best - lower <= max(self.absolute, self.relative * abs(best))


@dataclass(frozen=True, slots=True)
class Box:
    lower: Array
    upper: Array
    inherited: Any = None  # the `detail` of its parent's estimate, if the method asks for that

    @property
    def centre(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    def halves(self, axis: int, position: float) -> tuple["Box", "Box"]:
        """The two boxes on either side of a cut."""
        upper, lower = self.upper.copy(), self.lower.copy()
        upper[axis] = lower[axis] = position
        return Box(self.lower, upper, self.inherited), Box(lower, self.upper, self.inherited)


@dataclass(frozen=True)
class Estimate:
    """A proved bound on a box, or -inf, with hints on where to look and where to cut."""

    bound: float = -math.inf
    point: Array | None = None
    scores: Array | None = None
    detail: Any = None


class Candidate(Protocol):
    """Anything admissible that has a value."""

    @property
    def value(self) -> float: ...


@dataclass(frozen=True)
class Parts:
    """One method. Workers receive it, so it must pickle.

    ``relax(box, target, run)`` bounds a box, ``improve(box, estimate, best value, run)`` may find
    a better candidate, and ``rule(box, estimate, root)`` gives the axis and place of the cut.
    With ``relax_many(boxes, their parents' bounds, target, run)``, which then takes the place of
    `relax`, the best `batch` boxes are split at a time.
    """

    relax: Callable[[Box, float, Run], Estimate]
    improve: Callable[[Box, Estimate, float, Run], Candidate | None]
    rule: Callable[[Box, Estimate, Box], tuple[int, float]]
    inherits: bool = False
    relax_many: Callable[[Sequence[Box], Sequence[float], float, Run], list[Estimate]] | None = None
    batch: int = 1


Entry = tuple[float, int, Box, int, float]  # a bound, an arrival, the box, and where to cut it


@dataclass
class Tree:
    """The state of a search, and in the end its result."""

    parts: Parts
    root: Box
    gap: Gap
    best: Any = None
    splits: int = 0
    settled: float = math.inf  # the least bound of the boxes that will not be split
    open: list[Entry] = field(default_factory=list)

    @property
    def value(self) -> float:
        return math.inf if self.best is None else self.best.value

    @property
    def least_box_bound(self) -> float:
        """The least bound of the settled and the open boxes, whatever the best candidate is."""
        return min(self.settled, self.open[0][0] if self.open else math.inf)

    @property
    def lower_bound(self) -> float:
        """No candidate is below this; boxes that were dropped or left open count."""
        return min(self.least_box_bound, self.value)

    @property
    def finished(self) -> bool:
        """Whether splitting more is of no use."""
        worthwhile = bool(self.open) and self.open[0][0] < self.gap.target(self.value)
        return not worthwhile or self.value <= self.gap.enough or self.splits >= self.gap.splits

    def offer(self, candidate: Candidate | None) -> None:
        if candidate is not None and candidate.value < self.value:
            self.best = candidate

    def examine(self, boxes: Sequence[Box], inherited: Sequence[float], run: Run) -> None:
        """Bound some boxes. None falls below its parent, whatever the relaxation says."""
        if self.parts.relax_many is not None and not run.expired:
            estimates = self.parts.relax_many(boxes, inherited, self.gap.target(self.value), run)
            for each in zip(boxes, inherited, estimates, strict=True):
                self._file(*each, run)
            return
        for box, known in zip(boxes, inherited, strict=True):
            target = self.gap.target(self.value)
            needless = run.expired or known >= target
            self._file(
                box, known, Estimate() if needless else self.parts.relax(box, target, run), run
            )

    def _file(self, box: Box, inherited: float, estimate: Estimate, run: Run) -> None:
        """Look for a candidate in a box, and settle it or leave it open."""
        bound = estimate.bound if estimate.bound > inherited else inherited
        if bound < self.gap.target(self.value) and not run.expired:
            self.offer(self.parts.improve(box, estimate, self.value, run))
        axis, position = self.parts.rule(box, estimate, self.root)
        tiny = box.widths[axis] <= NARROWEST * self.root.widths[axis]
        if tiny or bound >= self.gap.target(self.value):
            self.settled = min(self.settled, bound)
        else:
            if self.parts.inherits and estimate.detail is not None:
                box = Box(box.lower, box.upper, estimate.detail)
            heapq.heappush(self.open, (bound, next(_arrivals), box, axis, position))

    def split(self, run: Run) -> None:
        """Split the box with the least bound, and the next ones if the method takes a batch."""
        halves: list[Box] = []
        bounds: list[float] = []
        while not halves or (len(halves) < 2 * self.parts.batch and not self.finished):
            bound, _, box, axis, position = heapq.heappop(self.open)
            halves += box.halves(axis, position)
            bounds += [bound, bound]
            self.splits += 1
        self.examine(halves, bounds, run)


_arrivals = itertools.count()  # breaks ties: among equal bounds, the oldest box goes first


def branch_and_bound(
    parts: Parts,
    root: Box,
    gap: Gap,
    run: Run,
    best: Candidate | None = None,
    known: float = -math.inf,
    *,
    started: bool = False,
) -> Tree:
    """Search a box, from a first candidate and a bound that is `known` to hold."""
    tree = Tree(parts, root, gap, best)
    tree.examine([root], [known], run)
    return resumed(tree, run, started=started)


def resumed(tree: Tree, run: Run, *, started: bool = False) -> Tree:
    """Go on with a search until it is finished or the run expires.

    This process is one of the workers, and searches alone until the others are ready. Unless the
    caller has `started` them, a search that ends within one slice starts none.
    """
    workers = parallel.worker_count(run)
    while _goes_on(tree, run):
        if workers > 1 and not started and run.seconds > SLICE_SECONDS:
            parallel.start_workers(tree.parts, run)
            started = True
        if started and len(tree.open) >= 2 * workers > 2 and parallel.are_workers_idle():
            workers = 1 if _share_out(tree, workers, run) == "lost" else workers
        else:
            tree.split(run)
    return tree


def _goes_on(tree: Tree, run: Run) -> bool:
    run.record(tree.splits, tree.lower_bound, tree.value, "nodes split")
    return not (tree.finished or run.expired or len(tree.open) > MOST_OPEN_BOXES)


def _share_out(tree: Tree, workers: int, run: Run) -> Literal["merged", "lost"]:
    """Deal the best boxes to the workers. A share that does not come back stays open."""
    enough = max(2 * workers * tree.parts.batch, int(2 * SLICE_SECONDS * tree.splits / run.seconds))
    dealt = [heapq.heappop(tree.open) for _ in range(min(len(tree.open), enough))]
    shares = [
        Tree(tree.parts, tree.root, tree.gap, tree.best, open=dealt[k::workers])
        for k in range(1, workers)
    ]
    for entry in dealt[::workers]:
        heapq.heappush(tree.open, entry)

    def split() -> bool:
        if useful := not tree.finished:
            tree.split(run)
        return useful

    results = parallel.alongside(split, _search_share, shares, run)
    for k, given in enumerate(shares):
        best, splits, settled, boxes = results.get(k, (None, 0, math.inf, given.open))
        tree.offer(best)
        tree.splits, tree.settled = tree.splits + splits, min(tree.settled, settled)
        for bound, _, box, axis, position in boxes:
            heapq.heappush(tree.open, (bound, next(_arrivals), box, axis, position))
    return "merged" if results else "lost"


def _search_share(share: Tree, run: Run) -> tuple[Any, int, float, list[Entry]]:
    """Search for one slice of time; for less if the share is small, as the others may run out."""
    boxes = [(bound, next(_arrivals), box, axis, cut) for bound, _, box, axis, cut in share.open]
    tree, until = replace(share, open=boxes), run.seconds + SLICE_SECONDS
    while not (tree.finished or run.expired):
        tree.split(run)
        if run.seconds > until or tree.splits >= 2 * len(share.open):
            break
    return tree.best if tree.value < share.value else None, tree.splits, tree.settled, tree.open


def relative_widths(box: Box, root: Box) -> Array:
    """Each side as a share of the root's."""
    return box.widths / np.where(root.widths > 0, root.widths, np.inf)


def bisection(box: Box, estimate: Estimate, root: Box) -> tuple[int, float]:
    """Halve the longest side."""
    axis = int(relative_widths(box, root).argmax())
    return axis, box.centre[axis]


def at_relaxed_point(box: Box, estimate: Estimate, root: Box) -> tuple[int, float]:
    """Rule (25) of Tuan and Apkarian: cut through the relaxed point where it is deepest inside.

    Depths are relative to the root's sides, and a cut that would leave a sliver is a bisection.
    """
    if estimate.point is not None:
        depths = np.minimum(estimate.point - box.lower, box.upper - estimate.point)
        depths = depths / np.where(root.widths > 0, root.widths, np.inf)
        axis = int(depths.argmax())
        if depths[axis] > 0.02 * relative_widths(box, root).max():
            return axis, estimate.point[axis]
    return bisection(box, estimate, root)


def by_error(box: Box, estimate: Estimate, root: Box) -> tuple[int, float]:
    """Cut the side with the largest error times width, between its middle and the relaxed point."""
    widths = relative_widths(box, root)
    if estimate.scores is None or estimate.point is None or not estimate.scores.max() > 0:
        return bisection(box, estimate, root)
    axis = int(((estimate.scores + 1e-3 * estimate.scores.max()) * widths).argmax())
    return axis, (box.centre[axis] + estimate.point[axis]) / 2
