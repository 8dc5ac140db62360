"""Branch and bound over the real parameters, with either proof on each box.

The engine minimizes, so values and bounds are minus gains. It works on the unit cube, with one more
side of no width: to cut that one is to leave a box as it is.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.robust.dg_sweep import Box as Region
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.analysis.robust.scaled_bound import ScaledBound, State
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, Parts, Tree, branch_and_bound, resumed
from ctrlbmi.proofs.vertices.cover import VertexProof
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

Prover: TypeAlias = VertexProof | ScaledBound
Provers: TypeAlias = list[Callable[[], Prover | None]]

FIRST_TURN, LATER_SHARE = 0.4, 0.4  # seconds for the first prover, and the others' share of them
MOST_FAILURES = 60  # of the vertex proof at points where no search finds anything wrong
NARROWEST = 2.0**-11  # scalings that fail on so small a box will fail on its halves


class Witness(NamedTuple):
    """A member and its checked gain, which is infinite if it is unstable."""

    gain: float
    point: Point
    omega: float
    proof: Proof = "exact"

    @property
    def value(self) -> float:
        return -self.gain


class Covered(NamedTuple):
    """A proved `level`, 0 for stability alone and inf for nothing, and the best witness."""

    level: float
    witness: Witness | None
    splits: int


def covered(
    provers: Provers,
    box: tuple[Array, Array],
    search: Callable[[Array, float, Run], Witness | None],
    run: Run,
    gap: Gap | None = None,
    best: Witness | None = None,
    radius: float | None = None,
) -> Covered:
    """Prove a gain within `gap` of the best witness, or else that no pole is on the boundary.

    The `provers`, each built when it is first needed, take turns; one that succeeds is moved to the
    front of the list. `radius` bounds the dynamics, if there are any. ``search(values, gain, run)``
    looks near some parameters for a member that is worse than that gain.
    """
    root = Box(np.zeros(len(box[0]) + 1), np.append(np.ones(len(box[0])), 0.0))
    trees: dict[Callable[[], Prover | None], Tree] = {}
    waiting, level, stop = list(provers), math.inf, gap or Gap(ceiling=0.0)
    seconds = FIRST_TURN if run.n_jobs == 1 else 8 * FIRST_TURN
    while waiting and not run.expired:
        build = waiting.pop(0)
        if (prover := build()) is None:
            continue
        share = 1 if build is provers[0] else LATER_SHARE
        until = time.monotonic() + share * seconds if waiting else math.inf
        turn = replace(run.part(), deadline=min(run.deadline, until))
        if tree := trees.get(build):
            tree.offer(best)
            resumed(tree, turn)
        else:
            method = _Method(prover, box, search, radius or 1.0, radius is not None, gap)
            parts = Parts(method.relax, method.improve, method.rule, inherits=True)
            tree = trees[build] = branch_and_bound(parts, root, stop, turn, best)
        best, level, seconds = tree.best, min(level, -tree.least_box_bound), 1.3 * seconds
        if best and best.gain == math.inf:
            level = math.inf
            break
        if -level >= stop.target(tree.value):
            provers.sort(key=lambda each: each is not build)
            break
        if turn.expired and not tree.finished:
            waiting.append(build)
    return Covered(level + 0.0, best, sum(tree.splits for tree in trees.values()))


@dataclass
class _Method:
    prover: Prover
    box: tuple[Array, Array]
    search: Callable[[Array, float, Run], Witness | None]
    radius: float
    has_dynamics: bool
    gap: Gap | None
    floor: float = 0.0  # the level of a box that splitting cannot improve
    failures: int = 0

    def relax(self, box: Box, target: float, run: Run) -> Estimate:
        if self.floor == math.inf:
            return Estimate()
        level = max(-self.gap.target(-self.floor), -target) if self.gap else math.inf
        deadline = time.monotonic() + run.remaining
        if isinstance(self.prover, VertexProof):
            return self._by_vertices(self.prover, box, level, deadline)
        return self._by_scalings(self.prover, box, level, deadline)

    def improve(self, box: Box, estimate: Estimate, best: float, run: Run) -> Witness | None:
        if estimate.point is None:
            return None
        found = self.search(self._values(estimate.point), -best, run)
        if found is None and isinstance(self.prover, VertexProof):
            self.failures += 1
            self.floor = math.inf if self.failures > MOST_FAILURES else self.floor
        return found

    def rule(self, box: Box, estimate: Estimate, root: Box) -> tuple[int, float]:
        scores = estimate.scores
        if scores is None and self.floor < math.inf and estimate.bound == -math.inf:
            scores = box.widths[:-1]  # it was not examined
        axis = -1 if scores is None or not len(scores) else int(scores.argmax())
        return axis, box.centre[axis]

    def _by_vertices(
        self, prover: VertexProof, box: Box, level: float, deadline: float
    ) -> Estimate:
        lower, upper = box.lower[:-1], box.upper[:-1]
        cells, earlier = box.inherited or (None, level)
        level, middle = max(level, earlier), (lower + upper) / 2
        rest = prover.remainder(self.box, (lower, upper), level, cells, deadline)
        if not rest.cells:
            return Estimate(-level if self.gap else 0.0)
        whole = sum((c.upper[:-1] <= middle) | (c.lower[:-1] >= middle) for c in rest.cells)
        scores = (1 + whole) * (upper - lower)
        return Estimate(-math.inf, rest.suspect, scores, (rest.cells, level))

    def _by_scalings(
        self, prover: ScaledBound, box: Box, level: float, deadline: float
    ) -> Estimate:
        lower, upper = box.lower[:-1], box.upper[:-1]
        ends, middle, widths = map(self._values, (lower, upper)), (lower + upper) / 2, upper - lower
        verdict = prover(next(ends), next(ends), level, self.radius, box.inherited, deadline)
        if verdict.proved:
            return Estimate(-verdict.level if self.gap else 0.0)
        scores = widths
        if verdict.scores is not None and verdict.scores.max(initial=0) > 0:
            scores = verdict.scores / verdict.scores.max() + 0.02 * widths
        if time.monotonic() > deadline:
            return Estimate(-math.inf, None, scores, verdict.state)
        if not len(widths) or widths[scores.argmax()] <= NARROWEST:
            found = self._least(prover, lower, upper, level, verdict.state, deadline)
            return Estimate(-found, middle)
        if self.has_dynamics:  # no splitting closes the gap between mu and its upper bound
            self._least(prover, middle, middle, level, verdict.state, deadline)
        return Estimate(-math.inf, middle, scores, verdict.state)

    def _least(
        self,
        prover: ScaledBound,
        lower: Array,
        upper: Array,
        level: float,
        state: State | None,
        deadline: float,
    ) -> float:
        """The least level from `level` on that is proved without splitting. It raises the floor."""
        ends = self._values(lower), self._values(upper)
        if self.gap is None:
            found = 0.0 if prover(*ends, level, self.radius, state, deadline).proved else math.inf
        else:
            accuracy = min(max(self.gap.relative / 2, 1e-4), 0.01)

            def path(t: float) -> Region:
                return Region(*ends, t, self.radius)

            found = prover.least(path, accuracy, level, state, deadline)[0]
        if (found > level or found == math.inf) and time.monotonic() <= deadline:
            self.floor = max(self.floor, found)
        return found

    def _values(self, t: Array) -> Array:
        """The same `t` gives the same values, so neighbours leave no gap."""
        return np.clip((1 - t) * self.box[0] + t * self.box[1], *self.box)
