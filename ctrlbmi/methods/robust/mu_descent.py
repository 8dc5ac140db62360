"""Descent on the D-scaled peak, while the level follows the controller down."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.local_run import STRONGEST_PENALTY, LocalRun
from ctrlbmi.methods.robust.levels import Memory, Offsets, ScaledProblem
from ctrlbmi.methods.robust.worst_offsets import with_worst
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

# For each sharpness, the gain in a lap under which the next one follows.
STAGES = {30.0: 0.015, 200.0: 0.003, 1200.0: 0.001}
PATIENCE = 3  # laps without such a gain in the level, after which it follows too
NUDGE = 0.01  # of the level's logarithm, for the slope of the merit
LEAST_SLOPE = 1e-3  # below it, the peak is that of robust stability, which no level helps
FARTHEST = 1.5  # that the level's logarithm moves after a lap


class Tuned(NamedTuple):
    """A controller, the level that it seems to reach on the set, and the scenarios that show it."""

    tunable: Parametrization
    theta: Array
    value: float
    scenarios: tuple[Offsets, ...]

    @property
    def K(self) -> System:
        return self.tunable.controller(self.theta)


class LevelDescent:
    """One start, which can be paused and resumed. After each lap, the scenarios are renewed."""

    def __init__(
        self,
        problem: ScaledProblem,
        start: Tuned,
        scales: Scales,
        rng: np.random.Generator,
        stage: int = 0,
        *,
        warm: bool = False,
    ) -> None:
        self.problem, self.level = replace(problem, scenarios=start.scenarios), start.value
        self.best, self.stage, self.done = start._replace(value=math.inf), stage, False
        self.seconds = 0.0  # the work so far by a cost model, not the clock, so that a seed repeats
        self._scales, self._rng, self._excess = scales, rng, math.inf
        self._memory: Memory = {}
        self._idle, self._last_move = 0, 0.0
        typical = start.tunable.typical(scales.choices[4] if stage else scales.draw(rng))
        self._local = LocalRun(self._cost(), start.theta, typical, warm=warm)
        self._lap = 40 + len(start.theta) // 2

    @property
    def rank(self) -> tuple[float, float, float]:
        """Lower is more promising."""
        return self.best.value, self._excess, self._local.merit

    @property
    def evaluations(self) -> int:
        return self._local.evaluations

    def advance(self, laps: int, run: Run) -> None:
        """Descend for some laps, or until the sharpest merit stalls."""
        local = self._local
        for _ in range(laps):
            if self.done or run.expired:
                return
            local.change_cost(self._cost(local.cost.penalty))
            before, count = local.merit if local.stable else math.inf, local.evaluations
            local.advance(self._lap, run)
            self.seconds += max(local.evaluations - count, self._lap) * self._seconds_each
            if not local.stable:
                self.done = local.done and not self._relaxed()
                continue
            sharpness, value = list(STAGES)[self.stage], self.best.value
            least, here = STAGES[sharpness], self._keep(run)
            has_gained = self.best.value < value * (1 - least)
            self._idle = 0 if has_gained or value == math.inf else self._idle + 1
            is_level = self._move_level(sharpness) < least or (here < math.inf and not has_gained)
            if self._idle >= PATIENCE or (
                is_level and (local.done or before - local.merit < least)
            ):
                self.done = self.stage == len(STAGES) - 1
                self.sharpen()
            if not local.trail:
                local.cost.penalty = min(3 * local.cost.penalty, STRONGEST_PENALTY)

    def begin(self, run: Run) -> None:
        """Judge the start itself, so that no result is worse."""
        self._local.change_cost(self._cost())
        self._local.advance(1, run)
        self._keep(run)

    def sharpen(self) -> None:
        """Go on to the next stage, if there is one."""
        self.stage, self._idle = min(self.stage + 1, len(STAGES) - 1), 0

    def _cost(self, penalty: float = 10.0) -> Cost:
        target, scales = Target(self.problem.specification(self.level)), self._scales
        cost = Cost(target, self.best.tunable, scales.rate, scales.fastest)
        cost.memory, cost.sharpness, cost.penalty = self._memory, list(STAGES)[self.stage], penalty
        return cost

    @property
    def _seconds_each(self) -> float:
        size, states = (
            len(self.problem.structure.rows),
            self.problem.plant.order + self.best.tunable.order,
        )
        return 2e-3 + len(self.problem.scenarios) * (
            2e-4 + 1e-6 * states**2 + 6e-5 * size**2 + 6e-6 * size**3
        )

    def _relaxed(self) -> bool:
        """Whether a higher level brings scenarios that no controller stabilized nearer together."""
        if not (self.problem.is_mu and any(map(any, self.problem.scenarios))):
            return False
        self.level *= 3
        return True

    def _keep(self, run: Run) -> float:
        """Find the worst scenarios for the lap's best point, and its level if it is admissible."""
        local = self._local
        theta = local.trail[-1][1] if local.trail else local.theta
        K, before = self.best.tunable.controller(theta), self.problem.scenarios
        value = self.problem.value(K, self.level, self._memory)
        self.problem = with_worst(self.problem, K, min(value, 2 * self.level), self._rng, run)
        if self.problem.scenarios != before:
            self._memory = {}
            value = self.problem.value(K, min(value, 2 * self.level), self._memory)
        if local.trail and value <= self.best.value:
            self.best = Tuned(self.best.tunable, theta, value, self.problem.scenarios)
        return value if local.trail else math.inf

    def _move_level(self, sharpness: float) -> float:
        """Newton's step to the level at which the peak is one. Returns its length, if it helps."""
        K = self.best.tunable.controller(self._local.theta)
        self._excess, here, above = (
            self.problem.excess(K, self.level * math.exp(nudge), self._memory, p)
            for nudge, p in ((0, math.inf), (0, sharpness), (NUDGE, sharpness))
        )
        if not math.isfinite(self._excess + here + above):
            return 0.0
        slope = max((here - above) / NUDGE, LEAST_SLOPE)
        step = float(np.clip((self._excess + 0.5 / sharpness) / slope, -FARTHEST, FARTHEST))
        step /= 2 if step * self._last_move < 0 else 1  # the slope jumps where two peaks meet
        before, self.level = self.level, min(self.level * math.exp(step), 1.02 * self.best.value)
        self._last_move = math.log(self.level / before)
        return abs(self._last_move) * (slope > LEAST_SLOPE)
