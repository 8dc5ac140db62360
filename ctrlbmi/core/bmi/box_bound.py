"""The bound of a branch and bound on a BMI: in stacks where y is bounded, or else box by box."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrlbmi.core.bmi.box_relaxations import BoxRelaxations
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.relaxation import Relaxation, Relaxed, Strength, cost_variable, within_costs
from ctrlbmi.core.branch_and_bound import Box, Estimate
from ctrlbmi.core.conic import sdp
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

STACK = 1e6  # the work of a step on a stack
MOST_IN_BATCH = 16
DEPTH = 4  # the cost ranges over so many times the distance from the first bound to the target


class BoxBound:
    """A relaxation on boxes of the entries `axes` of (x, y).

    With `capping`, it keeps only the points that would beat the target. No point costs less
    than `floor`. Boxes on which `source` is unstable are empty; by default it is the problem.
    """

    def __init__(self, problem: Problem, strength: Strength, axes: Array, capping: bool = False):
        self.problem, self.axes, self.floor, self.source = problem, axes, -math.inf, problem
        self._strength, self._capping = strength, capping
        self._lowest = math.inf  # of the bounds that were known
        self._units: Array | None = None  # those that suited the last box

    def __getstate__(self) -> dict[str, object]:
        """Beside a stack's, a worker rarely needs the large tables, and can build them."""
        rebuilt = ("relaxation", "_capped") if self.is_stacked else ()
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return Relaxation(self.problem, self._strength)

    @functools.cached_property
    def _capped(self) -> Relaxation:
        return Relaxation(self.problem, self._strength, capped=True)

    @functools.cached_property
    def _stacked(self) -> BoxRelaxations | None:
        problem = self.problem
        lower, upper = within_costs(problem, (0.0, 0.0), problem.lower, problem.upper)
        if not (np.isfinite([lower, upper]).all() and BoxRelaxations.takes(problem)):
            return None
        capped = self._capping and cost_variable(problem) is None
        stacked = BoxRelaxations(problem, self._strength, capped)
        return stacked if stacked.is_small else None

    @property
    def is_stacked(self) -> bool:
        """Whether `many` solves its boxes at once."""
        return self._stacked is not None

    @property
    def batch(self) -> int:
        """How many boxes are best split at a time."""
        if self._stacked is None:
            return 1
        return int(np.clip(STACK / 2 / self._stacked.work, 1, MOST_IN_BATCH))

    @property
    def root(self) -> Box:
        return Box(self.problem.lower[self.axes], self.problem.upper[self.axes])

    def __call__(self, box: Box, target: float, run: Run) -> Estimate:
        lower, upper = self._sides(box)
        if self.source.is_unstable_on(lower, upper):
            return Estimate(math.inf)
        cap = target if self._capping else math.inf
        relaxation = self._capped if cap < math.inf else self.relaxation
        convex = relaxation.conic(lower, upper, (self.floor, cap))
        answer = sdp.relax(convex, run, target, self._units)
        bound, self._units = min(answer.bound, cap), answer.units
        if answer.point is None:
            return Estimate(bound)
        return self._estimate(bound, relaxation.read(answer.point, lower, upper))

    def many(
        self, boxes: Sequence[Box], known: Sequence[float], target: float, run: Run
    ) -> list[Estimate]:
        """Bound boxes in which no point costs less than is `known`.

        A box whose solve in the stack breaks down is solved again alone.
        """
        found: dict[int, Estimate] = {}
        sides: dict[int, tuple[Array, Array]] = {}
        for k, box in enumerate(boxes if self._stacked and math.isfinite(target) else ()):
            if math.isfinite(known[k]):
                self._lowest = min(self._lowest, known[k])
            floor = min(known[k], target - DEPTH * (target - self._lowest))
            lower, upper = within_costs(self.problem, (floor, target), *self._sides(box))
            if self.source.is_unstable_on(lower, upper):
                found[k] = Estimate(math.inf)
            elif np.isfinite([lower, upper]).all() and np.all(lower <= upper):
                sides[k] = lower, upper
        if self._stacked and sides:
            lower, upper = np.array(list(sides.values())).swapaxes(0, 1)
            for k, solved in zip(
                sides, self._stacked.solve(lower, upper, target, run), strict=True
            ):
                found[k] = self._estimate(min(solved.bound, target), solved.relaxed)
                if not (solved.ended or run.expired):
                    alone = self(boxes[k], target, run)
                    found[k] = replace(alone, bound=max(alone.bound, found[k].bound))
        return [
            found.get(k) or (Estimate() if run.expired else self(box, target, run))
            for k, box in enumerate(boxes)
        ]

    def _sides(self, box: Box) -> tuple[Array, Array]:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[self.axes], upper[self.axes] = box.lower, box.upper
        return lower, upper

    def _estimate(self, bound: float, relaxed: Relaxed) -> Estimate:
        point = np.append(relaxed.x, relaxed.y)[self.axes]
        return Estimate(bound, point, relaxed.errors[self.axes], relaxed)
