"""One start on its way down: first to stability, then to a local optimum."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from ctrlbmi.methods.nonsmooth.bfgs import Descent
from ctrlbmi.methods.nonsmooth.cost import Cost, Evaluation
from ctrlbmi.methods.nonsmooth.scaling import VariableScaling
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

STALL = 1e-4  # a descent that gains less than this over a window of steps has converged
ACCURACY = 1e-6
SOFTEST, SHARPENING, SHARPEST = 30.0, 8.0, 1500.0
STRONGEST_PENALTY = 1e4
WARM_UP_STAGES = 12
MOST_MISSES = 20
LARGEST_METRIC = 600  # parameters
FAILURES = (np.linalg.LinAlgError, OverflowError, ZeroDivisionError)  # of the arithmetic alone

Measure = Callable[[Array, float], Evaluation]


class LocalRun:
    """A descent that can be paused, ranked against others, and resumed.

    `trail` holds the points that met every requirement, as (value, parameters), the best last.
    `boldness` is how many times further than its own size a parameter may go, in a first step,
    if the loop hardly feels it. A `warm` run begins by lowering the free response's energy.
    One that `is_near` an optimum begins with a sharper merit.
    """

    def __init__(
        self,
        cost: Cost,
        theta: Array,
        typical: Array,
        *,
        boldness: float = 10.0,
        patience: int = 1,
        warm: bool = False,
        is_near: bool = False,
    ) -> None:
        self.cost, self.theta = (
            cost,
            np.clip(theta, cost.tunable.lower, cost.tunable.upper),
        )
        self.trail: list[tuple[float, Array]] = []
        self.evaluations, self.stable, self.done, self.merit = 0, False, False, math.inf
        self._typical, self._boldness, self._patience, self._warm = (
            typical,
            boldness,
            patience,
            warm,
        )
        self._descent: Descent | None = None
        self._scaling = VariableScaling(cost.tunable, self.theta, typical, curved=False)
        self._misses = self._restarts = 0
        self._true: Array | None = None  # the last point whose norms were confirmed
        self._merits: list[float] = []  # since the last restart
        cost.sharpness = SOFTEST * (SHARPENING if is_near else 1)

    @property
    def value(self) -> float:
        """The best objective among the points that met every requirement."""
        return self.trail[-1][0] if self.trail else math.inf

    @property
    def rank(self) -> tuple[bool, float]:
        """Lower is more promising. Merits of different sharpness do not compare, but norms do."""
        is_norm = self.trail and self.cost.soft
        return not self.stable, math.log(self.value + 1e-300) if is_norm else self.merit

    def follows(self, other: "LocalRun") -> bool:
        """Whether this one is so near the other that both would end in the same place."""
        if not (self.trail and other.trail) or self.value > other.value + 0.01 * abs(other.value):
            return False
        size = np.maximum(abs(self.theta), abs(other.theta))
        return bool(
            np.all(abs(self.theta - other.theta) <= 0.1 * size + 0.003 * size.max(initial=0))
        )

    def advance(self, evaluations: int, run: Run) -> None:
        """Descend for about this many more evaluations."""
        limit = self.evaluations + evaluations
        with np.errstate(all="ignore"), no_warnings():
            if self._warm and len(self.theta):
                self._warm = False
                with contextlib.suppress(*FAILURES):
                    self._warm_up(run)
            while not self.done and self.evaluations < limit and not run.expired:
                if self._descent is None:
                    self._restart()
                    continue
                moved = self._descent.step(self._function(self._measure), lambda: run.expired)
                self.theta, self.merit = (
                    self._scaling.parameters(self._descent.x),
                    self._descent.value,
                )
                self._merits.append(self.merit)
                if self.value <= self.cost.target.enough:
                    self.done = self._confirmed()
                elif not self.stable and self.merit < 0 and self._has_room(moved):
                    self._begin_again()
                elif not moved or self._stalled():
                    self._converged()

    def finish(self, evaluations: int, run: Run) -> None:
        """Try the other variable scaling once more, and make sure that `value` is a true norm."""
        if self.done and len(self.theta) > 2 and self.value > self.cost.target.good:
            self.done, self._descent, self._patience = False, None, max(self._patience, 2)
            self._warm = not self.stable
            self.advance(4 * evaluations, run)
        with np.errstate(all="ignore"), no_warnings():
            while not (run.expired or self._confirmed()):
                self.done = False
                self.advance(evaluations, run)

    def change_cost(self, cost: Cost) -> None:
        """Go on with a slightly different cost, and the curvature learnt so far."""
        self.cost, self.trail, self.done, descent = cost, [], False, self._descent
        if descent is not None:
            with np.errstate(all="ignore"), no_warnings():
                self.merit, gradient = self._function(self._measure)(descent.x, math.inf)
            self._merits = [self.merit]
            if gradient is None:
                self.stable, self._descent = False, None
            else:
                descent.value, descent.gradient = self.merit, gradient

    def _warm_up(self, run: Run) -> None:
        """Lower the free response's energy, under a shift that follows the growth rate down."""
        cost = self.cost
        growth, room = cost.growth(self.theta), 0.1 * cost.rate
        for _ in range(WARM_UP_STAGES):
            cost.shift = 0.0 if growth < 0 else growth + min(room, 0.3 * growth + 1e-3 * cost.rate)
            descent = self._new_descent(cost.energy, lambda _: 1e-2)
            if descent is None:
                return
            for _ in range(8 + len(self.theta)):
                if run.expired or not descent.step(
                    self._function(cost.energy), lambda: run.expired
                ):
                    break
            self.theta = self._scaling.parameters(descent.x)
            if growth < 0 or run.expired:
                return
            growth = cost.growth(self.theta)
            room = max(cost.shift - growth, 1e-9 * cost.rate) / 3

    def _has_room(self, moved: bool) -> bool:
        """Whether a stable loop is far enough inside, or as far as it will readily go."""
        stable_steps = sum(merit < 0 for merit in self._merits[-6:])
        return self.merit < -1e-2 or stable_steps >= 6 or not moved

    def _yardstick(self, merit: float) -> float:
        """The size of a large change in merit: a norm's is a logarithm, a growth rate's is not."""
        return 1.0 if self.stable and self.cost.soft else 3 * min(abs(merit), 1e100)

    def _stalled(self) -> bool:
        window = (6 + len(self.theta)) * self._patience
        gained = self._merits[-window - 1] - self.merit if len(self._merits) > window else math.inf
        is_soft = self.stable and bool(self.cost.soft)
        haste = 1 + 300 / self.cost.sharpness if is_soft else 1  # a sharper merit will follow
        return gained < STALL * self._yardstick(self.merit) * haste

    def _converged(self) -> None:
        """Sharpen the merit, or restart while that pays; then mend what the merit has hidden."""
        cost = self.cost
        here = self._attempt(self._measure, self.theta, math.inf)
        if here.softened > ACCURACY:
            cost.sharpness = cost.sharpness * SHARPENING if cost.sharpness < SHARPEST else math.inf
            self._begin_again()
        elif self._merits[0] - self.merit > 10 * STALL * self._yardstick(self.merit):
            self._descent = None
        elif not self.stable:
            self.done = True
        elif math.isinf(here.value) and cost.penalty < STRONGEST_PENALTY:
            cost.penalty *= 10
            self._begin_again()
        else:
            self.done = True

    def _confirmed(self) -> bool:
        """Check the best point's norms exactly; if a peak was missed, value the trail anew."""
        try:
            if (
                not self.trail
                or self.trail[-1][1] is self._true
                or self.cost.confirm(self.trail[-1][1])
            ):
                self._true = self.trail[-1][1] if self.trail else None
                return True
        except FAILURES:
            self.trail.pop()
            return True
        points, self.trail = [theta for _, theta in self.trail[-8:]], []
        self._begin_again()
        for theta in points:
            self._attempt(self._measure, theta, math.inf)
        self._misses += 1
        return self._misses > MOST_MISSES

    def _begin_again(self) -> None:
        self.stable, self._descent = True, None

    def _restart(self) -> None:
        if not self.stable and self._attempt(self._measure, self.theta, -math.inf).merit < -1e-2:
            self.stable = True
        finest = ACCURACY / self._patience**4
        self._descent = self._new_descent(
            self._measure, lambda merit: finest * self._yardstick(merit)
        )
        self.merit = math.inf if self._descent is None else self._descent.value
        self._merits = [self.merit]
        self.done = self._descent is None or (
            self.value <= self.cost.target.enough and self._confirmed()
        )

    def _new_descent(self, measure: Measure, accuracy: Callable[[float], float]) -> Descent | None:
        """A descent from `theta`, in a fresh variable scaling."""
        self._restarts += 1
        curved = self.stable and self._restarts % 2 == 0  # each frees what the other stalls
        self._scaling = scaling = VariableScaling(
            self.cost.tunable, self.theta, self._typical, curved
        )
        x = scaling.coordinates(self.theta)
        merit, gradient = self._function(measure)(x, math.inf)
        if gradient is None:
            return None
        shape, unit = np.eye(len(x)), scaling.slopes(x)
        if 1 < len(x) <= LARGEST_METRIC:
            with contextlib.suppress(*FAILURES):
                metric = self.cost.metric(self.theta, self.stable) * unit * unit[:, None]
                values, vectors = np.linalg.eigh(metric)
                inverse = vectors / (np.maximum(values, 0) + self._boldness**-2) @ vectors.T
                shape = inverse if np.isfinite(inverse).all() else shape
        return Descent(x, merit, gradient, accuracy(merit), shape)

    def _function(self, measure: Measure) -> Callable[[Array, float], tuple[float, Array | None]]:
        def function(x: Array, ceiling: float) -> tuple[float, Array | None]:
            merit, gradient, *_ = self._attempt(measure, self._scaling.parameters(x), ceiling)
            if gradient is None or not math.isfinite(merit + gradient.sum()):
                return merit if merit > ceiling else math.inf, None
            return self._scaling.pulled_back(x, merit, gradient)

        return function

    def _attempt(self, measure: Measure, theta: Array, ceiling: float) -> Evaluation:
        self.evaluations += 1
        try:
            return measure(theta, ceiling)
        except FAILURES:
            return Evaluation(math.inf)

    def _measure(self, theta: Array, ceiling: float) -> Evaluation:
        """The merit of the present phase. It keeps the trail."""
        if not self.stable:
            return self.cost.instability(theta, ceiling)
        found = self.cost.merit(theta, ceiling)
        if found.value < self.value:
            if len(self.trail) > 1 and self.trail[-2][0] - found.value < 3e-4 * abs(found.value):
                self.trail.pop()
            self.trail = [*self.trail[-40:], (found.value, theta)]
        return found
