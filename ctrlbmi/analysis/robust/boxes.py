"""Branch and bound over the real parameters, with either proof on each box.

The engine minimizes, so values and bounds are minus gains. It works on the unit cube, with one more
side of no width: to cut that one is to leave a box as it is.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from ctrlbmi.analysis.checked_loop import Proof
from ctrlbmi.analysis.robust.dg_sweep import Box as Region
from ctrlbmi.analysis.robust.members import Point
from ctrlbmi.analysis.robust.scaled_bound import ScaledBound, State
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, Parts, branch_and_bound
from ctrlbmi.proofs.vertices.cover import VertexProof
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

Prover: TypeAlias = VertexProof | ScaledBound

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
    prover: Prover,
    box: tuple[Array, Array],
    search: Callable[[Array, float, Run], Witness | None],
    run: Run,
    gap: Gap | None = None,
    best: Witness | None = None,
    radius: float | None = None,
) -> Covered:
    """Prove a gain within `gap` of the best witness, or else that no pole is on the boundary.

    `radius` bounds the dynamics, if there are any. ``search(values, gain, run)`` looks near some
    parameters for a member that is worse than that gain.
    """
    method = _Method(prover, box, search, radius or 1.0, radius is not None, gap)
    root = Box(np.zeros(len(box[0]) + 1), np.append(np.ones(len(box[0])), 0.0))
    parts = Parts(method.relax, method.improve, method.rule, inherits=True)
    tree = branch_and_bound(parts, root, gap or Gap(ceiling=0.0), run.part(), best)
    return Covered(-tree.lower_bound + 0.0, tree.best, tree.splits)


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
        level = max(-self.gap.target(-self.floor), -target, 1e-150) if self.gap else math.inf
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
        self.floor = max(self.floor, found) if found > level or found == math.inf else self.floor
        return found

    def _values(self, t: Array) -> Array:
        """The same `t` gives the same values, so neighbours leave no gap."""
        return np.clip((1 - t) * self.box[0] + t * self.box[1], *self.box)
