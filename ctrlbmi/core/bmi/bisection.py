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
RETREATS = 8  # ever weaker bounds that are tried when the one that closes the gap is not proved


def applies(problem: Problem) -> bool:
    """Whether x is one scalar, and the cost is a multiple of it plus a constant."""
    e = problem.entries
    degrees = problem.exponents.sum(axis=1)[e.monomial[e.row == 0]]
    in_x_alone = not e.column[e.row == 0].any()
    return problem.nx == 1 and in_x_alone and degrees.max(initial=0) == 1


def bisect(problem: Problem, gap: Gap, run: Run) -> Outcome:
    """Minimize by bisection on s, the scalar with the sign that makes the cost rise with it."""
    y = np.zeros(problem.ny)
    offset, slope = problem.at(np.zeros(1)).value(y), problem.slopes(np.zeros(1), y)[0, 0]
    sign = math.copysign(1.0, slope)
    least, most = sorted((sign * problem.lower[0], sign * problem.upper[0]))
    best: Point | None = None
    failed, proved, steps, stride = least, least, 0, 1.0
    trial = min(max(0.0, least), most)
    while not run.expired and abs(trial) < FARTHEST:
        steps += 1
        point = problem.best_at(np.array([sign * trial]), run)
        # A point may have been moved in x to meet the constraints.
        arrived = point is not None and sign * point.x[0] <= trial + 1e-9 * abs(trial)
        best = point if point and (best is None or point.value < best.value) else best
        if not arrived:
            failed = trial
            proved = trial if _is_empty_below(problem, sign, trial, run) else proved
        value = best.value if best else math.inf
        run.record(steps, offset + abs(slope) * proved, value)
        stride *= 4
        if best is None:
            if trial == most:
                return Outcome(None, math.inf if proved == most else -math.inf, steps)
            trial = min(trial + stride, most)
            continue
        reached = sign * best.x[0]
        if 4 * (reached - failed) * abs(slope) <= value - gap.target(value) + 1e-12 * (
            1 + abs(value)
        ):
            edge = (gap.target(value) - offset) / abs(slope)
            for nearest in reached - (reached - edge) * 3.0 ** np.arange(RETREATS):
                if proved < nearest and _is_empty_below(problem, sign, nearest, run):
                    proved = nearest
            break
        trial = max(reached - stride, (reached + failed) / 2)
    rise = abs(slope) * proved
    return Outcome(best, offset + rise - 2 * math.ulp(abs(offset) + abs(rise)), steps)


def _is_empty_below(problem: Problem, sign: float, s: float, run: Run) -> bool:
    lower, upper = problem.lower.copy(), problem.upper.copy()
    (upper if sign > 0 else lower)[0] = sign * s
    if problem.is_unstable_on(lower, upper):
        return True
    if run.expired:
        return False
    convex = Relaxation(replace(problem, lower=lower, upper=upper), "own").conic(lower, upper)
    return sdp.relax(convex.with_cost(0), run).bound == math.inf
