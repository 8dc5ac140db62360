"""What "auto" does when x is one scalar: each step proves what it can, and none runs on in vain."""

import math
from dataclasses import replace

import numpy as np

from ctrlbmi.core.bmi import bisection, global_methods, local, scan
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_SPLITS = 40  # of one interval; a gap that is open after them comes from rounding


def search(
    problem: Problem, gap: Gap, initial: Array | None, bisect: bool, run: Run
) -> tuple[str, Outcome]:
    """The step that gave the answer, and the outcome.

    Bisection or branch and bound comes first, and a scan follows only if the gap stays open.
    """
    is_bounded = math.isfinite(problem.upper[0] - problem.lower[0])
    found = Outcome(None if initial is None else problem.best_at(initial, run))

    def is_settled() -> bool:
        closed = gap.closed(found.bound, found.value) or found.value <= gap.enough
        return closed or found.bound == math.inf or run.expired

    def branched(splits: float) -> Outcome:
        limited = replace(gap, splits=splits)
        return global_methods.search(problem, "global", limited, run, found.best, bisect)

    if bisection.applies(problem):
        name, found = "bisection", found.joined(bisection.bisect(problem, gap, run))
        if is_settled() or (found.best and abs(found.best.x[0]) > bisection.FARTHEST / 10):
            return name, found
        before = found.best
        found = found.joined(
            _scanned(bisection.unproved(problem, found.bound), found.best, gap, run)
        )
        if found.best is not None and found.best is not before:
            found = found.joined(bisection.with_proof(problem, found.best, gap, run))
        if is_settled() or not is_bounded or not bisection.may_close(problem, found, gap, run):
            return name, found
        return "global", found.joined(branched(MOST_SPLITS if found.best else math.inf))
    if is_bounded:
        found = found.joined(branched(MOST_SPLITS))
        if is_settled():
            return "global", found
    found = found.joined(_scanned(problem, found.best, gap, run))
    if is_bounded and found.best is None:
        found = found.joined(branched(math.inf))
    return "global" if is_bounded else "scan", found


def _scanned(problem: Problem, best: Point | None, gap: Gap, run: Run) -> Outcome:
    points = [best] if best else []
    e = problem.entries
    is_known = problem.has_cost and not e.column[e.row == 0].any()

    def cost(s: float) -> float:
        point = problem.best_at(np.array([s]), run)
        if point is None or not local.is_as_firm(problem, point, points[-1] if points else None):
            return math.inf
        points.append(point)
        return point.value

    def least(s: float) -> float:
        return float(problem.rows_at(np.array([s]))[0, 0]) if is_known else -math.inf

    enough = gap.enough if problem.has_cost else np.finfo(float).max
    lower, upper, part = problem.lower[0], problem.upper[0], run.part()
    found = scan.Scan(
        cost, least, lambda s: scan.violation(problem, [s], run), lower, upper, part, enough
    )
    if best is not None:
        found.costs[float(best.x[0])] = best.value
    with np.errstate(all="ignore"):
        found.search()
    return Outcome(
        min(points, key=lambda point: point.value, default=None), iterations=found.solves
    )
