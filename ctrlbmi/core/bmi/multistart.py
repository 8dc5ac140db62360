"""The local methods from several starts."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ctrlbmi.core.bmi import barrier, local, smooth, starts
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FEWEST_STARTS = 8
SHARES = (1.0, 0.03, 0.3, 0.01)  # of a start's cost: the gaps at which paths are joined, in turn
LAST_GAP = 1e-5  # of the cost
RADIUS = 100.0  # of y, over its first size


def search(
    problem: Problem, method: str, gap: Gap, initial: Array | None, asked: int | None, run: Run
) -> Outcome:
    """The best of the descents. From an `initial` point there is one, unless more are `asked` for.

    They follow a barrier function where they can, and the best one goes on to the boundary.
    """
    descend = local.convexify if method == "local" else local.alternate
    has_path = smooth.takes(problem)
    is_single = asked == 1 or (asked is None and initial is not None)
    if np.array_equal(problem.lower[: problem.nx], problem.upper[: problem.nx]):
        return Outcome(problem.best_at(problem.lower[: problem.nx], run), iterations=1)
    points, found = local.starting_points(problem, initial, run), Outcome(None)
    is_polished = False

    def take(steps: Iterator[Point]) -> None:
        nonlocal found, is_polished
        for point in steps:
            is_polished = is_polished and point.value >= found.value
            found = found.joined(Outcome(point, iterations=1))
            run.record(found.iterations, -math.inf, found.value)
            if found.value <= gap.enough:
                return

    count = None if is_single else asked
    for index in starts.numbered(count, FEWEST_STARTS, lambda: found.value, run, gap.absolute):
        point = local.feasible_point(problem, next(points), run, descend)
        if point is None:
            continue
        take(iter([point]))
        if not problem.has_cost or found.value <= max(gap.enough, local.DIVERGED):
            return found
        path: Iterator[Point] = iter(())
        if has_path and (index or initial is None):  # a barrier could leave the user's valley
            path = _path(problem, method, point, SHARES[index % len(SHARES)], found.value, run)
        if (first := next(path, None)) is not None:
            take(itertools.chain([first], path))
        else:
            before = found.value
            take(descend(problem, point, run))
            is_polished = is_polished or found.value < before or found.best is point
        if is_single or found.value <= max(gap.enough, local.DIVERGED):
            break
    if found.best is not None and not is_polished and found.value > gap.enough:
        take(descend(problem, found.best, run))
    return found


def _path(
    problem: Problem, method: str, point: Point, share: float, rival: float, run: Run
) -> Iterator[Point]:
    """The checked minima of the barrier function, for as long as they may end below `rival`."""
    start = barrier.off_the_bounds(np.append(point.x, point.y), problem.lower, problem.upper)
    widths, size = problem.upper - problem.lower, abs(point.value) or 1.0
    radii = np.append(
        abs(point.x) + 1, np.full(problem.ny, RADIUS * (abs(point.y).max(initial=0) or 1))
    )
    radii = np.where(np.isfinite(widths), RADIUS * (widths + abs(start)), radii)
    for each in barrier.follow(
        smooth.Smooth(problem), start, share * size, radii, run, alternating=method == "alternating"
    ):
        if not (each.central or run.expired):
            continue
        checked = problem.checked(each.x, each.y)
        if checked is not None and local.is_as_firm(problem, checked, point):
            yield checked
        is_near = each.gap < 0.01 * abs(each.value)
        if each.gap < LAST_GAP * max(abs(each.value), 1e-3 * size):
            return
        if is_near and each.value - 10 * each.gap > rival:
            return
