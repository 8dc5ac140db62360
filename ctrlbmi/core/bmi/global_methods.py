"""The three branch-and-bound methods for a BMI, as parts for the engine."""

import collections
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.core import branch_and_bound as engine
from ctrlbmi.core.bmi import local
from ctrlbmi.core.bmi.box_bound import BoxBound
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.relaxation import Relaxed, Strength, monomials_for
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.bmi.tightening import tightened_box
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, Parts
from ctrlbmi.core.conic.cones import spans
from ctrlbmi.runtime import parallel
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run

MOST_BRANCHED = 24
LARGEST_LIFT = {"tensor": 400_000, "total": 3_000_000}  # copies times the data of one
MOST_LIFTED = 2500  # variables of a relaxation
MOST_UNSTABLE_BOXES = 2000
LEAST_WIDTH = 1e-4  # of a tightened side, as a share of the size of its ends
SPARSEST = 32  # boxes for each upper bound, once these have long found nothing
FEASIBILITY = Gap(absolute=1e-9, enough=-1e-9, ceiling=1e-9)


@dataclass
class UpperBounds:
    """Points from a box's relaxed x, by the bound (24), and a descent from the promising ones.

    With `sparing`, the work thins out for as long as it finds nothing.
    """

    problem: Problem
    descend: local.Descent | None = None
    sparing: bool = False
    _idle: int = 0
    _next_descent: int = 1

    def __call__(self, box: Box, estimate: Estimate, best: float, run: Run) -> Point | None:
        self._idle += 1
        if self.sparing and self._idle % min(1 + self._idle // 4, SPARSEST):
            return None
        problem = self.problem
        relaxed: Relaxed | None = estimate.detail
        x = box.centre[: problem.nx] if relaxed is None else relaxed.x
        point = problem.best_at(x, run)
        due = self._idle >= self._next_descent
        self._next_descent = 4 * self._idle if due else self._next_descent
        if point is None and relaxed is not None:
            point = local.restore(problem, x, relaxed.y, run)
        if point is None and due and math.isinf(best):
            point = local.feasible_point(problem, x, run.part(0.2))
        if point is not None and self.descend and (point.value < best or due):
            *_, point = point, *itertools.islice(self.descend(problem, point, run.part(0.2)), 40)
        if point is not None and point.value < best - 1e-4 * abs(point.value):
            self._idle, self._next_descent = 0, 4
        return point


@dataclass
class CheapUpperBounds:
    """Section 4 of Tuan and Apkarian: the slack at the relaxed x and at w / y, with no LMI solved.

    Only when neither is feasible yet, one box in four gets the bound (24) as well.
    """

    problem: Problem  # with its slack
    _calls: int = 0

    def __call__(self, box: Box, estimate: Estimate, best: float, run: Run) -> Point | None:
        relaxed: Relaxed | None = estimate.detail
        if relaxed is None:
            return self.problem.best_at(box.centre, run)
        points = [self._least_slack(x, relaxed.y) for x in (relaxed.x, relaxed.quotients)]
        self._calls += 1
        if self._calls % 4 == 0 and not any(point and point.value < 0 for point in points):
            points.append(self.problem.best_at(relaxed.x, run))
        return min(filter(None, points), key=lambda point: point.value, default=None)

    def _least_slack(self, x: Array, y: Array) -> Point | None:
        y = np.append(y[:-1], 0.0)
        rows = self.problem.rows_at(x)
        values, eased = rows @ np.append(1.0, y), rows[:, [-1]].toarray()
        slacks = [
            cone.slack(values[span]).min()
            for cone, span in spans(self.problem.cones, 1)
            if eased[span].any()
        ]
        y[-1] = max(-min(slacks, default=1.0), -1.0)
        return self.problem.checked(x, y)


def strongest(problem: Problem) -> Strength:
    """The strongest relaxation that is still quick enough to pay."""
    data = sum(cone.count * cone.width**2 for cone in problem.cones) + problem.terms.nnz
    strengths: tuple[Strength, ...] = ("tensor", "total") if problem.nx <= 3 else ("total",)
    for strength in strengths:
        copies = len(monomials_for(problem, strength))
        if copies * data <= LARGEST_LIFT[strength] and copies * (problem.ny + 1) <= MOST_LIFTED:
            return strength
    return "own"


def branched_axes(problem: Problem, method: str) -> Array:
    """Which entries of (x, y) a method splits."""
    split_y = problem.coupled & (method == "fukuda-kojima")
    return np.append(np.ones(problem.nx, bool), split_y)


def check_size(problem: Problem, method: str) -> None:
    """Refuse a search that could not end."""
    count = int(branched_axes(problem, method).sum())
    if problem.nx > MOST_BRANCHED:
        raise InputError(
            f"method={method!r} would branch on {count} variables, and takes at most "
            f"{MOST_BRANCHED} complicating ones; use method='local'"
        )


def search(
    problem: Problem, method: str, gap: Gap, run: Run, start: Point | None, bisect: bool
) -> Outcome:
    """Solve a problem whose branched variables are bounded. With no cost, decide feasibility."""
    if start is None and _is_unstable_throughout(problem, run.part(0.3)):
        return Outcome(None, math.inf)
    if problem.has_cost:
        return _optimize(problem, method, gap, run, start, bisect, problem)
    if start is not None:
        return Outcome(start, start.value)
    eased = problem.with_slack()
    found = _optimize(eased, method, FEASIBILITY, run.part(), None, bisect, problem)
    point = found.best and local.restore(problem, found.best.x, found.best.y[:-1], run)
    if point is not None:
        return Outcome(point, point.value, found.iterations)
    return Outcome(None, math.inf if found.bound > 0 else -math.inf, found.iterations)


def _is_unstable_throughout(problem: Problem, run: Run) -> bool:
    """Cover the box of x by Lyapunov's theorem alone, which needs no solver."""
    root = Box(problem.lower[: problem.nx], problem.upper[: problem.nx])
    boxes = collections.deque([root])
    for _ in range(MOST_UNSTABLE_BOXES):
        box = boxes.popleft()
        if run.expired or not problem.is_unstable_on(box.centre, box.centre):
            break
        if not problem.is_unstable_on(box.lower, box.upper):
            boxes += box.halves(*engine.bisection(box, Estimate(), root))
        if not boxes:
            return True
    return False


def _optimize(
    problem: Problem,
    method: str,
    gap: Gap,
    run: Run,
    best: Point | None,
    bisect: bool,
    source: Problem,
) -> Outcome:
    axes = np.flatnonzero(branched_axes(problem, method))
    parallel.start_workers(UpperBounds, run)
    improve: CheapUpperBounds | UpperBounds
    if method == "tuan-apkarian":
        relax, rule = BoxBound(problem, "own", axes), engine.at_relaxed_point
        improve = CheapUpperBounds(problem) if gap is FEASIBILITY else UpperBounds(problem)
    elif method == "fukuda-kojima":
        relax, rule = BoxBound(problem, "mccormick", axes), engine.by_error
        improve = UpperBounds(problem, local.alternate, sparing=True)
    else:
        rule, improve = engine.by_error, UpperBounds(problem, local.convexify, sparing=True)
        relax, best = _tightened(problem, improve, gap, run, best)
    relax.source = source
    parts = Parts(
        relax, improve, engine.bisection if bisect else rule, False, relax.many, relax.batch
    )
    tree = engine.branch_and_bound(parts, relax.root, gap, run, best, relax.floor, started=True)
    return Outcome(tree.best, tree.lower_bound, tree.splits)


def _tightened(
    problem: Problem, improve: UpperBounds, gap: Gap, run: Run, best: Point | None
) -> tuple[BoxBound, Point | None]:
    """Find a good point, then cut away what cannot beat it, for as long as the box shrinks."""
    axes, strength = np.arange(problem.nx), strongest(problem)
    relax = BoxBound(problem, strength, axes, capping=True)
    estimate = relax(relax.root, math.inf, run)
    relax.floor = estimate.bound
    if estimate.bound == math.inf:
        return relax, best
    points = (best, improve(relax.root, estimate, best.value if best else math.inf, run))
    best = min(filter(None, points), key=lambda point: point.value, default=None)
    if best is None or best.value <= gap.enough or gap.closed(estimate.bound, best.value):
        return relax, best
    if relax.is_stacked:  # a split then costs less than a tightened side
        return relax, best
    cutoff, allowance = (
        best.value + 1e-6 * (abs(best.value) + min(1, best.value - estimate.bound)),
        run.part(0.15),
    )
    for _ in range(4):
        bounds = tightened_box(relax.relaxation, axes, allowance, cutoff)
        if bounds is None:
            break
        bounds = _widened(*bounds, relax.relaxation.problem)
        if engine.relative_widths(Box(bounds[0][axes], bounds[1][axes]), relax.root).mean() > 0.9:
            break
        relax = BoxBound(replace(problem, lower=bounds[0], upper=bounds[1]), strength, axes, True)
        relax.floor = estimate.bound
    return relax, best


def _widened(lower: Array, upper: Array, problem: Problem) -> tuple[Array, Array]:
    """Keep each side of x wide enough for an equality to vary by more than its rounding."""
    low, high = lower[: problem.nx], upper[: problem.nx]
    missing = np.maximum(LEAST_WIDTH * np.maximum(abs(low), abs(high)) - (high - low), 0)
    margin = np.append(missing / 2, np.zeros(problem.ny))
    return np.maximum(lower - margin, problem.lower), np.minimum(upper + margin, problem.upper)
