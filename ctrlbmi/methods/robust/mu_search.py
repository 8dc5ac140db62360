"""The search for a controller against unmodelled dynamics, on given scenarios. It claims nothing."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ctrlbmi.methods.robust.dk import Step, dk_iteration
from ctrlbmi.methods.robust.levels import ScaledProblem
from ctrlbmi.methods.robust.mu_descent import LevelDescent, Tuned
from ctrlbmi.models.controller_forms import loop_balanced
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales
from ctrlbmi.runtime.run import Run

HALVING = ((1, 4), (2, 2), (3, 1))  # laps, and how many starts go on
STARTS = 6
EFFORT = 6.0  # seconds, by the cost model, for one descent
KEPT = 0.03  # the share by which reduction may raise the level, since descent follows
WORTH_STATES = 0.01  # the share that two more states must gain
MOST_POLISHED = 900  # parameters


@dataclass
class MuSearch:
    """What the searches on one model share, as its scenarios grow: the scales and D-K designs."""

    scales: Scales
    steps: list[Step] = field(default_factory=list)
    draws: int = 0

    @classmethod
    def of(cls, problem: ScaledProblem, run: Run) -> "MuSearch":
        """Run D-K iteration on the first scenario."""
        return cls(Scales.of(problem.scenarios(1.0)[0][0].plant), dk_iteration(problem, run))

    @property
    def level(self) -> float:
        """A first guess."""
        return next((step.value for step in self.steps if 0 < step.value < math.inf), 1.0)

    def polished(
        self, problem: ScaledProblem, start: Tuned, run: Run, stage: int = 1, effort: float = EFFORT
    ) -> Tuned:
        """Descend from a controller that is near a local optimum."""
        descent = LevelDescent(problem, start, self.scales, self.scales.choices[4], stage)
        return _finished(descent, run, effort)

    def afresh(
        self,
        problem: ScaledProblem,
        alternatives: Sequence[Parametrization],
        known: Tuned | None,
        run: Run,
        count: int = STARTS,
    ) -> Tuned:
        """Descend from reduced D-K designs and random starts, and drop the slower ones on the way."""
        rng, order = self._rng(run), alternatives[0].order
        level = known.value if known and known.value < math.inf else self.level
        seeds = [
            K for step in self.steps[:: max(len(self.steps) - 1, 1)] for K in step.reductions(order)
        ]
        descents = []
        for k in range(count):
            tunable, scale = alternatives[k % len(alternatives)], self.scales.draw(rng)
            theta = (
                tunable.fit(seeds[k], scale, rng)
                if k < min(len(seeds), count - count // 3)
                else None
            )
            start = Tuned(tunable, tunable.sample(scale, rng) if theta is None else theta, level)
            descents.append(
                LevelDescent(problem, start, self.scales, scale, warm=theta is None and k % 2 == 0)
            )
        for laps, keep in HALVING:
            for descent in descents:
                descent.advance(laps, run)
            descents = sorted(descents, key=lambda each: each.rank)[:keep]
        return _finished(descents[0], run, EFFORT)

    def reduced(self, problem: ScaledProblem, run: Run) -> Tuned | None:
        """The best D-K design, at the lowest order that keeps its level on the first scenario."""
        if not self.steps:
            return None
        step, first = self.steps[0], problem.first
        level = self.level * (1 + KEPT)
        for order in range(step.K.order + 1):
            for K in step.reductions(order if not run.expired else step.K.order):
                if K is step.K or first.excess(K, level, {}) <= 0:
                    return self.unstructured(K, K.order, level, run)
        return None

    def unstructured(self, K: System, order: int, level: float, run: Run) -> Tuned:
        """A controller with all its entries free, and with idle states up to an order."""
        open_end = np.full(np.add(order, K.D.shape), np.inf)
        tunable, rng = FreeEntries(order, K.dt, -open_end, open_end), self._rng(run)
        theta = tunable.fit(K, self.scales.draw(rng), rng)
        assert theta is not None
        return Tuned(tunable, theta, level)

    def grown(self, problem: ScaledProblem, best: Tuned, run: Run) -> Tuned:
        """An unstructured controller with two more states, if they pay."""
        K = best.K
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            K = loop_balanced(problem.scenarios(best.value)[0][0].plant, K)[0]
        start = self.unstructured(K, K.order + 2, best.value, run)
        if len(start.theta) > MOST_POLISHED:
            return best
        found = self.polished(problem, start, run)
        return found if found.value < best.value * (1 - WORTH_STATES) else best

    def _rng(self, run: Run) -> np.random.Generator:
        self.draws += 1
        return run.rng(self.draws)


def _finished(descent: LevelDescent, run: Run, effort: float) -> Tuned:
    """Go on to the end. Near the end of the effort, only the sharpest merit is left to try."""
    begun = descent.seconds
    while not (descent.done or run.expired or descent.seconds - begun > effort):
        if descent.seconds - begun > 0.7 * effort:
            descent.sharpen()
        descent.advance(1, run)
    return descent.best
