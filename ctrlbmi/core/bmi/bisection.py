"""Problems that are quasiconvex in one scalar, such as a decay rate.

Quasiconvexity is not assumed. The relaxation on a half-line is exact when it holds, so the half-
line beyond the answer is proved empty; when it does not hold, the proof fails and the gap stays.
"""

import math
from dataclasses import replace

import numpy as np

from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.core.conic import sdp
from ctrlbmi.runtime.run import Run

FARTHEST = 1e12
ACCURACY = 1e-4  # relative; a small scalar is found to it whatever the absolute gap
RETREATS = 8  # ever weaker bounds that are tried when the one that closes the gap is not proved


def applies(problem: Problem) -> bool:
    """Whether x is one scalar, and the cost is a multiple of it plus a constant."""
    e = problem.entries
    degrees = problem.exponents.sum(axis=1)[e.monomial[e.row == 0]]
    in_x_alone = not e.column[e.row == 0].any()
    return problem.nx == 1 and in_x_alone and degrees.max(initial=0) == 1


def bisect(problem: Problem, gap: Gap, run: Run) -> Outcome:
    """Minimize by bisection on s, the scalar with the sign that makes the cost rise with it."""
    offset, slope = _cost_line(problem)
    sign = math.copysign(1.0, slope)
    least, most = sorted((sign * problem.lower[0], sign * problem.upper[0]))
    best: Point | None = None
    failed, proved, steps, stride, is_empty = least, least, 0, 1.0, False
    trial = min(max(0.0, least), most)
    while not run.expired and abs(trial) < FARTHEST:
        steps += 1
        point = problem.best_at(np.array([sign * trial]), run)
        # A point may have been moved in x to meet the constraints.
        arrived = point is not None and sign * point.x[0] <= trial + 1e-9 * abs(trial)
        best = point if point and (best is None or point.value < best.value) else best
        if not arrived:
            failed, is_empty = trial, _is_empty_below(problem, sign, trial, run)
            proved = trial if is_empty else proved
        value = best.value if best else math.inf
        run.record(steps, offset + abs(slope) * proved, value)
        stride *= 4
        if best is None:
            if trial == most:
                return Outcome(None, math.inf if is_empty else -math.inf, steps)
            trial = min(trial + stride, most)
            continue
        reached = sign * best.x[0]
        wanted = min(value - gap.target(value), max(ACCURACY * abs(value), ACCURACY * gap.absolute))
        if 4 * (reached - failed) * abs(slope) <= wanted + 1e-12 * (1 + abs(value)):
            proved = _proved_below(problem, best, proved, gap, run)
            break
        trial = max(reached - stride, (reached + failed) / 2)
    return Outcome(best, _bound(problem, proved), steps)


def with_proof(problem: Problem, best: Point, gap: Gap, run: Run) -> Outcome:
    """A point that was found otherwise, with what the half-line beyond it proves."""
    return Outcome(best, _bound(problem, _proved_below(problem, best, -math.inf, gap, run)))


def unproved(problem: Problem, bound: float) -> Problem:
    """The problem on the values of the scalar that a bound on the cost leaves."""
    offset, slope = _cost_line(problem)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    (lower if slope > 0 else upper)[0] = np.clip((bound - offset) / slope, lower[0], upper[0])
    return replace(problem, lower=lower, upper=upper)


def may_close(problem: Problem, found: Outcome, gap: Gap, run: Run) -> bool:
    """False if even the one value at the edge of the gap cannot be proved infeasible."""
    if found.best is None:
        return True
    offset, slope = _cost_line(problem)
    x = np.array([(gap.target(found.value) - offset) / slope])
    if problem.is_unstable_on(x, x):
        return True
    return sdp.relax(problem.at(x).with_cost(0), run).bound == math.inf


def _cost_line(problem: Problem) -> tuple[float, float]:
    y = np.zeros(problem.ny)
    return problem.at(np.zeros(1)).value(y), problem.slopes(np.zeros(1), y)[0, 0]


def _bound(problem: Problem, s: float) -> float:
    offset, slope = _cost_line(problem)
    rise = abs(slope) * s
    return offset + rise - 2 * math.ulp(abs(offset) + abs(rise))


def _proved_below(problem: Problem, best: Point, known: float, gap: Gap, run: Run) -> float:
    """An s, at least the `known` one, below which there is no point."""
    offset, slope = _cost_line(problem)
    sign, edge = math.copysign(1.0, slope), (gap.target(best.value) - offset) / abs(slope)
    reached = sign * best.x[0]
    for nearest in reached - (reached - edge) * 3.0 ** np.arange(RETREATS):
        if known < nearest and _is_empty_below(problem, sign, nearest, run):
            return float(nearest)
    return known


def _is_empty_below(problem: Problem, sign: float, s: float, run: Run) -> bool:
    lower, upper = problem.lower.copy(), problem.upper.copy()
    (upper if sign > 0 else lower)[0] = sign * s
    if lower[0] > upper[0]:
        return True
    if problem.is_unstable_on(lower, upper):
        return True
    if run.expired:
        return False
    convex = Relaxation(replace(problem, lower=lower, upper=upper), "own").conic(lower, upper)
    return sdp.relax(convex.with_cost(0), run).bound == math.inf
