"""Checks what a search found against the user's own cvxpy problem, and writes it back."""

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution as CvxpySolution
from scipy import sparse

from ctrlbmi.core.bmi.interior import step_inside
from ctrlbmi.core.bmi.problem import Point
from ctrlbmi.core.bmi.solution import Outcome, Solution
from ctrlbmi.core.modeling.reader import Reading
from ctrlbmi.proofs.cvxpy_points import Verdict, check_point
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

ROOMS = (1e-12, 1e-10, 1e-8)  # shares of a constraint's terms, by which a point is moved inside
GRACE_SECONDS = 0.5  # for that, after the time limit
MISREAD = 1e-6  # of the cost's terms: no rounding puts a bound this far above a checked point
CVXPY_STATUS = {
    "optimal": cp.OPTIMAL,
    "local": cp.OPTIMAL_INACCURATE,
    "feasible": cp.OPTIMAL_INACCURATE,
    "limit": cp.USER_LIMIT,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "unknown": cp.SOLVER_ERROR,
}


def checked(reading: Reading, outcome: Outcome, run: Run) -> Outcome:
    """The outcome with a point that meets the user's constraints, at the user's cost, or none."""
    if outcome.best is None:
        return outcome
    found = passing(reading, outcome.best, run)
    if found is None:
        return replace(outcome, best=None)
    point, verdict = found
    if outcome.best.value == -math.inf:
        return replace(outcome, best=point._replace(value=-math.inf))
    value, bound = reading.sign * _as_cvxpy_rounds(reading, point, verdict), outcome.bound
    if bound - value > MISREAD * verdict.cost_terms:
        warnings.warn(
            f"the bound {reading.sign * bound:.7g} is dropped: a checked point costs "
            f"{reading.sign * value:.7g}, so the conic form does not match the cvxpy problem",
            RuntimeWarning,
            stacklevel=2,
        )
        bound = -math.inf
    return replace(outcome, best=point._replace(value=value), bound=bound)


def passing(reading: Reading, point: Point, run: Run) -> tuple[Point, Verdict] | None:
    """The first candidate that is exactly inside; failing that, the first that is close."""
    close = None
    for candidate in _candidates(reading, point, run):
        with no_warnings():
            verdict = check_point(reading.source, _values(reading, candidate))
        if verdict.close and verdict.inside:
            return candidate, verdict
        if verdict.close and close is None:
            close = candidate, verdict
    return close


def _candidates(reading: Reading, point: Point, run: Run) -> Iterator[Point]:
    """The point, and then points next to it that lie ever further inside."""
    yield point
    grace = run if run.remaining > GRACE_SECONDS else Run(time.monotonic() + GRACE_SECONDS)
    for room in ROOMS:
        inner = step_inside(reading.problem, point, room, grace)
        if inner is not None:
            yield inner


def _values(reading: Reading, point: Point) -> dict[int, Array]:
    named = reading.problem.named(point.x, point.y)
    return {key: named[name] for key, name in reading.names.items()}


def _as_cvxpy_rounds(reading: Reading, point: Point, verdict: Verdict) -> float:
    """The cost: the very float that cvxpy computes for it, unless that has lost digits."""
    _assign(reading, _values(reading, point))
    try:
        with no_warnings():
            value = np.asarray(reading.source.objective.value, float).item()
    except (ArithmeticError, AssertionError, AttributeError, TypeError, ValueError):
        return verdict.cost  # cvxpy cannot evaluate every atom on the edge of its domain
    rounding = 1e-12 * abs(verdict.cost) + min(1e-14 * verdict.cost_terms, 1e-12)
    return value if abs(value - verdict.cost) <= rounding else verdict.cost


def _assign(reading: Reading, values: dict[int, Array]) -> None:
    for variable in reading.source.variables():
        value: Any = np.array(values[variable.id]) if values else None
        is_diagonal = values and variable.attributes["diag"]  # cvxpy keeps those sparse
        variable.save_value(sparse.diags_array(np.diag(value)) if is_diagonal else value)


def write(reading: Reading, solution: Solution) -> None:
    """Put the solution into the cvxpy problem, and clear what an earlier solve left there."""
    source, named = reading.source, solution.variables
    values = {key: named[name] for key, name in reading.names.items()} if named else {}
    _assign(reading, values)
    for constraint in source.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    settled = solution.status == "feasible" and not reading.has_cost
    source._status = cp.OPTIMAL if settled else CVXPY_STATUS[solution.status]
    source._value = None if solution.status == "unknown" else solution.value
    statistics = {
        cp.settings.SOLVE_TIME: solution.seconds,
        cp.settings.NUM_ITERS: solution.iterations,
    }
    primal = {key: np.array(value) for key, value in values.items()}
    source._solution = CvxpySolution(source._status, source._value, primal, {}, statistics)
    source._solver_stats = SolverStats.from_dict(statistics, "bmi")
