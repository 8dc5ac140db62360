"""One start on its way down: first to stability, then to a local optimum."""

import math
import warnings

import numpy as np

from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.bfgs import Descent
from ctrlbmi.tuning.cost import Cost, Evaluation

STALL = 1e-4  # a descent that gains less than this over a window of steps has converged
ACCURACY = 1e-6
STRONGEST_PENALTY = 1e4


class Runner:
    """A descent that can be paused, ranked against others, and resumed.

    `trail` holds the points that met every requirement, as (value, parameters), the best last.
    """

    def __init__(self, cost: Cost, theta: Array, typical: Array) -> None:
        self.cost, self.typical = cost, typical
        self.theta = np.clip(theta, cost.form.lower, cost.form.upper)
        self.trail: list[tuple[float, Array]] = []
        self.evaluations, self.stable, self.done = 0, False, False
        self.merit = math.inf
        self._bounded = bool(np.isfinite([cost.form.lower, cost.form.upper]).any())
        self._descent: Descent | None = None
        self._unit = typical
        self._missed = 0
        self._merits: list[float] = []
        self._merit_at_restart = math.inf

    @property
    def value(self) -> float:
        """The best objective among the points that met every requirement."""
        return self.trail[-1][0] if self.trail else math.inf

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is more promising."""
        return not self.stable, self.merit

    def advance(self, evaluations: int, run: Run) -> None:
        """Descend for about this many more evaluations."""
        limit = self.evaluations + evaluations
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            while not self.done and self.evaluations < limit and not run.expired:
                if self._descent is None:
                    self._restart()
                    continue
                moved = self._descent.step(self._function, lambda: run.expired)
                self.theta, self.merit = self._clipped(self._descent.x), self._descent.value
                self._merits.append(self.merit)
                if self.value <= self.cost.goal.enough:
                    self.done = self._confirmed()
                elif not self.stable and self.merit < 0 and self._has_room(moved):
                    self._begin_again(stable=True)
                elif not moved or self._stalled():
                    self._converged()

    def finish(self) -> None:
        """Make sure that `value` is a true norm, so that it can be compared."""
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            while not (self.done or self._confirmed()):
                self._restart()

    def _has_room(self, moved: bool) -> bool:
        """Whether a stable loop is far enough inside, or as far as it will readily go."""
        stable_steps = sum(merit < 0 for merit in self._merits[-6:])
        return self.merit < -1e-2 or stable_steps >= 6 or not moved

    def _stalled(self) -> bool:
        window = 6 + len(self.theta)
        if len(self._merits) <= window:
            return False
        return self._merits[-window - 1] - self.merit < STALL * self._yardstick

    @property
    def _yardstick(self) -> float:
        """The size of a large change in merit: a norm's is a logarithm, a growth rate's is not."""
        return 1.0 if self.stable and self.cost.goal.objective else 3 * min(abs(self.merit), 1e100)

    def _converged(self) -> None:
        """Restart with fresh curvature while that pays; then mend what the merit has hidden."""
        if self._merit_at_restart - self.merit > 10 * STALL * self._yardstick:
            self._descent = None
        elif not self.stable:
            self.done = True
        elif self._breaks_requirement() and self.cost.penalty < STRONGEST_PENALTY:
            self.cost.penalty *= 10
            self._begin_again(stable=True)
        else:
            self.done = self._confirmed()

    def _breaks_requirement(self) -> bool:
        return math.isinf(self._evaluate(self.theta, math.inf).value)

    def _confirmed(self) -> bool:
        """Check the best point's norms exactly; if a peak was missed, value the trail anew."""
        try:
            if not self.trail or self.cost.confirm(self.trail[-1][1]):
                return True
        except np.linalg.LinAlgError:
            self.trail.pop()
            return True
        points, self.trail = [theta for _, theta in self.trail[-8:]], []
        for theta in points:
            self._evaluate(theta, math.inf)
        self._begin_again(stable=True)
        self._missed += 1
        return self._missed > 20

    def _begin_again(self, *, stable: bool) -> None:
        self.stable, self._descent, self.merit = stable, None, math.inf

    def _restart(self) -> None:
        self._unit = np.maximum(np.abs(self.theta), self.typical)
        if self._bounded:
            self._unit = np.minimum(self._unit, self.cost.form.upper - self.cost.form.lower)
        x = self.theta / self._unit
        self.merit, gradient = self._function(x, math.inf)
        if not self.stable and self.merit < -1e-2:
            self._begin_again(stable=True)
        elif gradient is None or (self.value <= self.cost.goal.enough and self._confirmed()):
            self.done = True
        else:
            self._descent = Descent(x, self.merit, gradient, ACCURACY * self._yardstick)
            self._merits, self._merit_at_restart = [self.merit], self.merit

    def _clipped(self, x: Array) -> Array:
        theta = x * self._unit
        return np.clip(theta, self.cost.form.lower, self.cost.form.upper) if self._bounded else theta

    def _function(self, x: Array, ceiling: float) -> tuple[float, Array | None]:
        """Outside the bounds: the merit at the nearest point inside, plus the distance to it."""
        theta = self._clipped(x)
        merit, gradient, _ = self._evaluate(theta, ceiling)
        if gradient is None or not math.isfinite(merit + gradient.sum()):
            return merit if merit > ceiling else math.inf, None
        gradient = gradient * self._unit
        if self._bounded:
            beyond = np.where(theta == x * self._unit, 0.0, x - theta / self._unit)
            merit, gradient = merit + abs(beyond).sum(), np.where(beyond, np.sign(beyond), gradient)
        return merit, gradient

    def _evaluate(self, theta: Array, ceiling: float) -> Evaluation:
        self.evaluations += 1
        try:
            if not self.stable:
                return self.cost.instability(theta, ceiling)
            found = self.cost.merit(theta, ceiling)
        except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
            return Evaluation(math.inf)
        if found.value < self.value:
            if len(self.trail) > 1 and self.trail[-2][0] - found.value < 3e-4 * abs(found.value):
                self.trail.pop()
            self.trail = [*self.trail[-40:], (found.value, theta)]
        return found
