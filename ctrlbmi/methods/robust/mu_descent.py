"""Descent on the D-scaled peak, while the level follows the controller down."""

import math
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.local_run import LocalRun
from ctrlbmi.methods.robust.levels import ScaledProblem
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale, Scales
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

# For each sharpness, the gain in a lap under which the next one follows.
STAGES = {30.0: 0.015, 200.0: 0.003, 1200.0: 0.001}
NUDGE = 0.01  # of the level's logarithm, for the slope of the merit
FARTHEST = 1.5  # that the level's logarithm moves after a lap


class Tuned(NamedTuple):
    """A controller, and the level that it seems to reach."""

    tunable: Parametrization
    theta: Array
    value: float

    @property
    def K(self) -> System:
        return self.tunable.controller(self.theta)


class LevelDescent:
    """One start, which can be paused and resumed. It is begun at one of the `STAGES`."""

    def __init__(
        self,
        problem: ScaledProblem,
        start: Tuned,
        scales: Scales,
        scale: Scale,
        stage: int = 0,
        *,
        warm: bool = False,
    ) -> None:
        self.problem, self.level, self.stage, self.done = problem, start.value, stage, False
        self.best, self._scales, self._memory = start._replace(value=math.inf), scales, {}  # type: ignore[var-annotated]
        self._excess = math.inf
        self._local = LocalRun(self._cost(), start.theta, start.tunable.typical(scale), warm=warm)
        self._lap = 30 + len(start.theta) // 2

    @property
    def rank(self) -> tuple[float, float, float]:
        """Lower is more promising."""
        return self.best.value, self._excess, self._local.merit

    @property
    def seconds(self) -> float:
        """The work so far by a cost model, and not by the clock, so that a seed repeats."""
        views, size = self.problem.scenarios(self.level)[0], len(self.problem.structure.rows)
        states = views[0].plant.order + self.best.tunable.order
        each = 4e-4 + 1e-6 * states**2 + 1e-4 * size**2 + 4e-6 * size**3
        return self._local.evaluations * (1.5e-3 + len(views) * each)

    def advance(self, laps: int, run: Run) -> None:
        """Descend for some laps, or until the sharpest merit stalls."""
        local = self._local
        for _ in range(laps):
            if self.done or run.expired:
                return
            local.change_cost(self._cost(local.cost.penalty))
            before = local.merit if local.stable else math.inf
            local.advance(self._lap, run)
            if not local.stable:
                self.done = local.done
                continue
            sharpness, value = list(STAGES)[self.stage], self.best.value
            self._keep()
            moved = self._move_level(sharpness)
            gained = max(before - local.merit, moved / 4 * (self.best.value < value))
            if local.done or gained < STAGES[sharpness]:
                self.done = self.stage == len(STAGES) - 1 and (
                    local.done or self.best.value > value * (1 - STAGES[sharpness])
                )
                self.sharpen()
            if not local.trail:
                local.cost.penalty = min(3 * local.cost.penalty, 1e4)

    def sharpen(self) -> None:
        """Go on to the next stage, if there is one."""
        self.stage = min(self.stage + 1, len(STAGES) - 1)

    def _cost(self, penalty: float = 10.0) -> Cost:
        target, scales = Target(self.problem.specification(self.level)), self._scales
        cost = Cost(target, self.best.tunable, scales.rate, scales.fastest)
        cost.memory, cost.sharpness, cost.penalty = self._memory, list(STAGES)[self.stage], penalty
        return cost

    def _keep(self) -> None:
        """Find the level of the lap's best point that meets the requirements."""
        if self._local.trail:
            found = self.best._replace(theta=self._local.trail[-1][1])
            value = self.problem.value(found.K, self.level, self._memory)
            if value <= self.best.value:
                self.best = found._replace(value=value)

    def _move_level(self, sharpness: float) -> float:
        """Newton's step towards the level at which the least peak is one. Returns its length."""
        K = self.best.tunable.controller(self._local.theta)
        self._excess, here, above = (
            self.problem.excess(K, self.level * math.exp(nudge), self._memory, p)
            for nudge, p in ((0, math.inf), (0, sharpness), (NUDGE, sharpness))
        )
        if not math.isfinite(self._excess + here + above):
            return 0.0
        slope = max((here - above) / NUDGE, 1e-3)
        step = float(np.clip((self._excess + 0.5 / sharpness) / slope, -FARTHEST, FARTHEST))
        before, self.level = self.level, min(self.level * math.exp(step), 1.02 * self.best.value)
        return abs(math.log(self.level / before))
