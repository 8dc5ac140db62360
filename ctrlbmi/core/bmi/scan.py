"""A direct search over one scalar, of which each value leaves a convex problem.

Nothing is assumed of how the scalar enters, and nothing is proved. A grid covers its range in
equal steps and in decades, and the intervals beside the best values are then halved.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.conic import sdp
from ctrlbmi.runtime.run import Run

STEPS, DECADES = 16, 6  # of the first grid: in a finite range, and on each side of one
FINER = 3  # how often the grid's spacing is halved while no value is feasible
VALLEYS = 3  # how many of the grid's local minima are refined
ACCURACY, MOST_HALVINGS = 1e-5, 40
FARTHEST = 1e12


@dataclass
class Scan:
    """The search on [lower, upper].

    `cost` solves the problem at a value, gives inf if it finds no point, and keeps the best one.
    `least` is a cheap lower bound on it, and `violation` says how far a value is from feasible.
    """

    cost: Callable[[float], float]
    least: Callable[[float], float]
    violation: Callable[[float], float]
    lower: float
    upper: float
    run: Run
    enough: float = -math.inf
    costs: dict[float, float] = field(default_factory=dict)
    solves: int = 0

    @property
    def best(self) -> float:
        return min(self.costs.values(), default=math.inf)

    @property
    def _is_over(self) -> bool:
        return self.best <= self.enough or self.run.expired

    def search(self, *starts: float) -> None:
        """Try the `starts`, the grid, and then the surroundings of the best values."""
        for s in starts:
            self._try(min(max(s, self.lower), self.upper))
        for level in range(FINER + 1):
            # Where the cost is known in advance, the first feasible value is then the best.
            for s in sorted(self._grid(level), key=lambda s: (self.least(s), abs(s))):
                self._try(s)
            if level == 0 and self.best == math.inf:
                self._seek_feasible()
            if self.best < math.inf:
                break
        self._extend()
        if self.best == math.inf:
            return
        self._refine(_valleys(self.costs)[0], self.costs, self._try)
        refined = _valleys(self.costs)[0]
        for s in sorted(self._second_grid(refined), key=self.least):
            self._try(s)
        for s in _valleys(self.costs):
            if s != refined:
                self._refine(s, self.costs, self._try)

    def _try(self, s: float) -> float:
        if s not in self.costs:
            is_needless = self._is_over or not self.least(s) < self.best
            self.costs[s] = math.inf if is_needless else self.cost(s)
            if not is_needless:
                self.solves += 1
                self.run.record(self.solves, -math.inf, self.best)
        return self.costs[s]

    def _grid(self, level: int) -> list[float]:
        lower, upper, parts = self.lower, self.upper, 2**level
        decades = 10.0 ** (np.arange(-DECADES * parts, DECADES * parts + 1) / parts)
        nearest = min(max(0.0, lower), upper)  # to zero
        if math.isfinite(upper - lower):
            even = np.linspace(lower, upper, STEPS * parts + 1)
            near = decades[decades < 1 / STEPS] * (upper - lower)
            near = near[near > abs(nearest) / 4]
        else:
            even, near = np.array([lower, upper]), decades * max(abs(nearest), 1)
            near = np.append(
                near[near > abs(nearest) / 100], abs(nearest) * 2.0 ** np.arange(-2, 3)
            )
        grid = np.r_[even, nearest, nearest + near, nearest - near]
        return np.unique(grid[np.isfinite(grid) & (lower <= grid) & (grid <= upper)]).tolist()

    def _second_grid(self, best: float) -> list[float]:
        """Closer values, since a better piece of the feasible set may lie between the first ones.

        They are closer still where the cost is known in advance, as most then need no solve.
        """
        level = 2 if self.least(best) > -math.inf else 1
        around = best * np.logspace(-2, 2, 1 + 16 * 2**level)
        around = around[(self.lower <= around) & (around <= self.upper)]
        return self._grid(level) + around.tolist()

    def _extend(self) -> None:
        """Go on in decades while the best value is the outermost one."""
        for outermost in (min, max):
            while self.costs[s := outermost(self.costs)] == self.best < math.inf:
                further = min(max(10 * s, self.lower), self.upper)
                if further in self.costs or abs(further) > FARTHEST or outermost(s, further) == s:
                    break
                self._try(further)

    def _seek_feasible(self) -> None:
        """Minimize the violation, which finds a feasible set that is narrower than the grid."""
        violations: dict[float, float] = {}

        def measure(s: float) -> float:
            if s not in violations:
                is_needless = self._is_over or self.best < math.inf
                violations[s] = math.inf if is_needless else self.violation(s)
                if violations[s] <= 0:
                    self._try(s)
            return violations[s]

        for s in list(self.costs):
            measure(s)
        for s in _valleys(violations):
            self._refine(s, violations, measure)

    def _refine(self, s: float, values: dict[float, float], at: Callable[[float], float]) -> None:
        """Halve the intervals on both sides of s, and move to a better value when one turns up."""
        left = max((each for each in values if each < s), default=s)
        right = min((each for each in values if each > s), default=s)
        for _ in range(MOST_HALVINGS):
            if self._is_over or right - left <= ACCURACY * abs(s):
                return
            points = sorted({left, (left + s) / 2, s, (s + right) / 2, right})
            k = min(range(len(points)), key=lambda k: (at(points[k]), points[k] != s))
            left, s, right = points[max(k - 1, 0)], points[k], points[min(k + 1, len(points) - 1)]
            spread = max(values[left], values[right]) - values[s]
            if spread <= ACCURACY**2 + 0.1 * ACCURACY * abs(values[s]):
                return


def _valleys(values: dict[float, float]) -> list[float]:
    """Where the lowest local minima lie."""
    places = sorted(values)
    padded = [math.inf, *(values[s] for s in places), math.inf]
    minima = [s for k, s in enumerate(places) if padded[k] > padded[k + 1] <= padded[k + 2]]
    return sorted(minima, key=values.__getitem__)[:VALLEYS]


def violation(problem: Problem, x: list[float], run: Run) -> float:
    """The least slack with which every constraint holds at x, by a solver's word."""
    convex = problem.with_slack(everywhere=True).at(np.array(x))
    y = sdp.guess(convex, run)
    return math.inf if y is None else convex.value(y)
