"""The searches behind `codesign`."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ctrlbmi.builders.codesign import Inequalities, Units
from ctrlbmi.core.bmi.global_methods import BoxBound
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.branch_and_bound import Box, Estimate, Gap, relative_widths
from ctrlbmi.core.conic import sdp
from ctrlbmi.methods import full_order
from ctrlbmi.methods.inequalities import pairs
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.models.balancing import state_scales, transformed
from ctrlbmi.models.conditioning import condition
from ctrlbmi.models.family import Family
from ctrlbmi.models.plant import Plant
from ctrlbmi.models.system import System
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.arrays import Array, largest_gain
from ctrlbmi.runtime.run import Run

REBUILT_FROM_LMIS = 10  # states; on larger plants the Riccati formulas are far quicker
TRUST = 0.1  # the trust region's radius, over the norm of R or S, on the whole box


@dataclass(frozen=True)
class Choice:
    """Parameters, with a controller that was verified on the plant at them."""

    value: float
    point: Array
    incumbent: Incumbent


class _Expired(Exception):
    """Leaves scipy's search when the run ends."""


@dataclass
class Chooser:
    """Turns points of a family into verified designs. `problem_of` states their problem."""

    family: Family
    problem_of: Callable[[list[Plant]], DesignProblem]
    gap: Gap
    others: Sequence[Family] = ()  # further plants in the same parameters, for one controller
    evaluations: int = field(default=0, init=False)

    def problem(self, point: Array) -> DesignProblem:
        """The design problem at a point."""
        return self.problem_of([each.plant_at(point) for each in (self.family, *self.others)])

    def level(self, point: Array, accuracy: float, run: Run) -> float:
        """The best full-order norm at a point, by Riccati equations."""
        self.evaluations += 1
        optimum = Optimum.of(self.family.generalized_at(point), "hinf", accuracy, run)
        return optimum.reached * optimum.unit

    def descend(self, start: Array, run: Run) -> tuple[float, Array]:
        """The level and the place of a local minimum."""
        best = (self.level(start, 1e-8, run), start)

        def logarithm(point: Array) -> float:
            nonlocal best
            level = self.level(point, 1e-8, run)
            if run.expired:
                raise _Expired
            best = (level, point) if level < best[0] and self.family.admits(point) else best
            return math.log(min(level, 1e30))

        with contextlib.suppress(_Expired):
            if (
                0 < best[0] < math.inf
                and (end := self.family.minimize(logarithm, start, 1e-6, 1e-4)) is not None
            ):
                logarithm(end)
        return best

    def full_order_at(self, point: Array, run: Run) -> Choice | None:
        """Rebuild the controller from (R, S), near enough the optimum to leave room for the gap."""
        problem = self.problem(point)
        level = self.level(point, 1e-3, run)
        room = (level - self.gap.target(level)) / level / 4 if 0 < level < math.inf else problem.tol
        tol = max(min(problem.tol, room), 1e-6)
        incumbent = Incumbent(replace(problem, tol=tol, gap=Gap(relative=2 * tol)), run.part())
        optimum = full_order.bound_by_full_order(incumbent, tol / 8, run)[0]
        if 0 < problem.order <= REBUILT_FROM_LMIS:
            full_order.by_lmi(incumbent, optimum, run)
        if not incumbent.satisfied:
            full_order.by_riccati(incumbent, optimum, run)
        return Choice(incumbent.value, point, incumbent) if incumbent.best else None

    def with_controller(self, point: Array, K: System, names: Mapping[str, Any]) -> Choice | None:
        """Verify a given controller at a point."""
        incumbent = Incumbent(self.problem(point), Run())
        found = self.family.admits(point) and incumbent.offer(K, names)
        return Choice(incumbent.value, point, incumbent) if found else None

    def units(self, choice: Choice) -> Units:
        """Units for the inequalities, from the plant at the best point known."""
        plant = self.family.generalized_at(choice.point)
        image = condition(plant)
        level = max(choice.value, 1e-6 * image.gain)
        plant = pairs.at_level(image.rescaled(plant), level / image.gain)
        T = np.diag(state_scales(plant.system))
        turn = pairs.lmi_coordinates(replace(plant, system=transformed(plant.system, T)))
        return Units(choice.point, T if turn is None else T @ turn, image.rate, level)


@dataclass
class FromRelaxedPoint:
    """Upper bounds: the admissible point nearest the relaxed one, with or without a descent."""

    chooser: Chooser
    descending: bool

    def __call__(self, box: Box, estimate: Estimate, best: float, run: Run) -> Choice | None:
        chooser = self.chooser
        starts = [box.centre] if estimate.point is None else [estimate.point, box.centre]
        points = [point for point in map(chooser.family.nearest, starts) if point is not None]
        levels = [(chooser.level(point, 1e-4, run), point) for point in points]
        level, point = min(levels, key=lambda pair: pair[0], default=(math.inf, box.centre))
        worth = max(best - (best - chooser.gap.target(best)) / 3, best * (1 - 2e-3))
        if not level < worth:
            return None
        return chooser.full_order_at(
            chooser.descend(point, run)[1] if self.descending else point, run
        )


@dataclass
class InUserUnits:
    """A bound on gamma in the inequalities' units, as one on the norm."""

    bound: BoxBound
    unit: float

    def __call__(self, box: Box, target: float, run: Run) -> Estimate:
        scaled = target / self.unit
        estimate = self.bound(box, scaled, run)
        return replace(
            estimate, bound=target if estimate.bound == scaled else estimate.bound * self.unit
        )


@dataclass
class TrustedBound:
    """The bound of Tuan and Apkarian, (40) to (42). It is heuristic: the optimum may lie outside
    the trust region around the centre's R and S."""

    inequalities: Inequalities
    root: Box

    @functools.cached_property
    def _whole(self) -> Problem:
        """The problem on the root: a box's nearest admissible centre may lie outside the box."""
        return self.inequalities.problem(self.root.lower, self.root.upper)

    def __call__(self, box: Box, target: float, run: Run) -> Estimate:
        inequalities, count = self.inequalities, len(box.lower)
        centre = inequalities.family.nearest(box.centre)
        if centre is None:
            return Estimate()
        bmi = self._whole
        x = inequalities.extended(centre)
        convex = bmi.at(x)
        traces = sum(
            np.isin(np.arange(len(x), len(x) + bmi.ny), np.diag(bmi.places[n])) for n in "RS"
        )
        y = sdp.guess(replace(convex, cost=convex.cost + 1e-5 * np.append(0, traces)), run)
        if y is None:
            return Estimate()
        size = TRUST * relative_widths(box, self.root).mean()
        trusted = [(M, size * largest_gain(M)) for M in (bmi.named(x, y)[name] for name in "RS")]
        bmi = inequalities.problem(box.lower, box.upper, trusted)
        bound = BoxBound(bmi, "own", np.arange(bmi.nx))
        estimate = InUserUnits(bound, inequalities.units.level)(bound.root, target, run)
        return Estimate(estimate.bound, None if estimate.point is None else estimate.point[:count])
