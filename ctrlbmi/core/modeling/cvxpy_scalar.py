"""Searches a cvxpy problem that is convex once one scalar is fixed, however that scalar enters."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from ctrlbmi.core.bmi import scan
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.modeling import cvxpy_answer
from ctrlbmi.core.modeling.cvxpy_fixed import FixedScalar, is_only_in
from ctrlbmi.core.modeling.reader import Reading
from ctrlbmi.proofs.cvxpy_points import check_point
from ctrlbmi.proofs.cvxpy_values import kind_of
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

PROBES = (0.37, 0.0123, 0.81)  # places in the scalar's range at which the rest is tested
FAR = 1e6  # how far a ray that is not proved is followed


def search(
    source: Any, start: Callable[[Reading], Array | None], run: Run
) -> tuple[Reading, Outcome] | None:
    """The best point that passes on the user's constraints, with the reading at its scalar.

    None if no scalar leaves a convex problem. `start` gives the user's first value, if any.
    A scalar that only gives coefficients is preferred: each of its values leaves a convex problem.
    """
    chosen = None
    for variable in source.variables():
        if variable.size == 1 and _is_checked_exactly(source, variable):
            scalar = _Scalar(source, variable, run)
            if (chosen is None or scalar.is_lifted) and (first := scalar.first_reading()):
                chosen = scalar, first
            if chosen and (chosen[0].is_lifted or run.expired):
                break
    return chosen and chosen[0].search(chosen[1], start(chosen[1]))


class _Scalar:
    """One variable, with the constraints that hold no other."""

    def __init__(self, source: Any, variable: Any, run: Run) -> None:
        self._objective, self._variable, self._run = source.objective, variable, run
        self._own = [each for each in source.constraints if is_only_in(each, variable)]
        others = [each for each in source.constraints if not is_only_in(each, variable)]
        self._fixed = FixedScalar(source, others, variable, run)
        convex = [each for each in self._own if each.is_dcp()]
        self._lower, self._upper, self._inside = _range(convex, variable, run)
        self._found: list[tuple[Point, Reading, bool | None]] = []
        self.is_lifted = self._fixed.untouched() is not None
        self._costs: dict[float, float] = {}
        self._least = functools.cache(self._own_cost)

    def first_reading(self) -> Reading | None:
        """The reading at some typical value; None if the rest is not convex there."""
        lower, upper = self._lower, self._upper
        nearest = min(max(0.0, lower), upper)
        probes = [lower + share * (upper - lower) for share in PROBES]
        if math.isinf(upper - lower):
            steps = itertools.product((1, 1e-3, 1e3, 1e-6, 1e6), PROBES, (1, -1))
            probes = [nearest + math.prod(step) for step in steps]
        typical = (s for s in probes if lower <= s <= upper and self._fixed.is_typical(s))
        found = filter(None, map(self._fixed.at, itertools.islice(typical, len(PROBES))))
        return next((reading for _, reading in found), None)

    def search(self, first: Reading, initial: Array | None) -> tuple[Reading, Outcome]:
        """Scan the range. Its end is the only bound, where the objective is the scalar itself."""
        enough = -math.inf if first.has_cost else np.finfo(float).max
        found = scan.Scan(
            self._cost, self._least, self._violation, self._lower, self._upper, self._run, enough
        )
        found.costs = self._costs
        found.search(*self._inside, *([] if initial is None else initial.tolist()))
        best, reading, _ = min(
            self._found, key=lambda each: each[0].value, default=(None, first, 0)
        )
        bound = -math.inf
        if best is not None and self._objective.args[0].is_constant():
            bound = best.value
        elif self._objective.args[0] is self._variable:
            bound = self._lower if first.sign > 0 else -self._upper
        return reading, Outcome(best, bound, found.solves)

    def _own_cost(self, s: float) -> float:
        """The cost if it depends on s alone, and else -inf; inf where s breaks its constraints."""
        is_known = is_only_in(self._objective, self._variable)
        objective = self._objective if is_known else cp.Minimize(cp.sum(self._variable))
        with no_warnings():
            values = {self._variable.id: np.full(self._variable.shape, s)}
            verdict = check_point(cp.Problem(objective, self._own), values)
        if not verdict.close:
            return math.inf
        sign = -1 if isinstance(objective, cp.Maximize) else 1
        return sign * verdict.cost if is_known else -math.inf

    def _cost(self, s: float) -> float:
        if (fixed := self._fixed.at(s)) is None:
            return math.inf
        convex, reading = fixed
        point = self._best_point(convex.rotated.normalized())
        if point is None:
            return math.inf
        passed = cvxpy_answer.passing(reading, point._replace(x=np.array([s])), self._run)
        # Once a point lies inside, one that only nearly holds is past the edge.
        if passed is None or (self._found and self._found[-1][2] and not passed[1].inside):
            return math.inf
        checked, verdict = passed
        value = point.value if point.value == -math.inf else reading.sign * verdict.cost
        if verdict.inside and self._found and not self._found[-1][2]:
            self._costs.update((float(each[0].x[0]), math.inf) for each in self._found)
            self._found.clear()
        self._found.append((checked._replace(value=value), reading, verdict.inside))
        return value

    def _best_point(self, convex: Problem) -> Point | None:
        """The scalar's functions are rounded, so a ray counts only if it meets none of them."""
        point = convex.best_at(np.zeros(0), self._run)
        if point is None or point.value > -math.inf:
            return point
        untouched = self._fixed.untouched()
        if untouched is not None:
            lower, upper = np.where(untouched, [convex.lower, convex.upper], point.y)
            held = replace(convex, lower=lower, upper=upper).best_at(np.zeros(0), self._run)
            if held is not None and held.value == -math.inf:
                return held
        reach = FAR * (1 + abs(point.y))
        lower = np.maximum(convex.lower, point.y - reach)
        upper = np.minimum(convex.upper, point.y + reach)
        return replace(convex, lower=lower, upper=upper).best_at(np.zeros(0), self._run)

    def _violation(self, s: float) -> float:
        fixed = self._fixed.at(s) if self._least(s) < math.inf else None
        return math.inf if fixed is None else scan.violation(fixed[0], [], self._run)


def _is_checked_exactly(source: Any, variable: Any) -> bool:
    """Whether the checker has a rule for each function of the variable. It has none for a jump."""
    nodes, seen = [source.objective, *source.constraints], set()
    while nodes:
        node = nodes.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        if isinstance(node, Atom) and kind_of(node) is None and is_only_in(node, variable):
            return False
        nodes += node.args
    return True


def _range(constraints: list[Any], variable: Any, run: Run) -> tuple[float, float, list[float]]:
    """The variable's bounds and, if other constraints narrow it, a value that meets them."""
    reading = Reading(cp.Problem(cp.Minimize(0 * cp.sum(variable)), constraints), run, derive=False)
    problem = reading.problem
    place = problem.places[reading.names[variable.id]].item()
    point = problem.best_at(np.zeros(0), run) if problem.cones and not problem.nx else None
    inside = [] if point is None else [float(point.y[place])]
    return float(problem.lower[place]), float(problem.upper[place]), inside
