"""The slowest gain-scheduled controller whose level is within a tolerance of the least.

The inequalities are solved for ever shorter steps, which allow ever faster loops.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.builders.scheduled import loop_lyapunov, vertex_controller
from ctrlbmi.methods.full_order import ROUNDING
from ctrlbmi.methods.scheduled.centres import Centre, centres, is_inside
from ctrlbmi.methods.scheduled.preparation import Prepared, spectral_radius
from ctrlbmi.methods.scheduled.schedule import Schedule, is_proved
from ctrlbmi.methods.scheduled.slowing import contraction, frozen_level, least_level, slowed
from ctrlbmi.models.polytopic import Polytopic
from ctrlbmi.models.system import System
from ctrlbmi.problem.screening import JITTER
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

SHORTER, MOST_STEPS = 4.0, 16  # each step is so much shorter than the one before
STEPS_NEAR_ZERO = 6  # where the optimum is zero, the loop gets about 1000 times the plant's speed
NEAR_THE_LIMIT = (4.0, 2.02, 1.45, 1.05, 0.5)  # steps, over the shortest time that the limit allows
FIRST_LEVELS = (1.0, 1e3, 1e-3, 1e6)  # from which a first point is sought
MOST_DECADES = 15  # of the slowest poles, below the rate at which a loop works
SEARCH_SHARE = 0.85  # of the time; the rest is for rebuilding and checking
WIDE_GAP = 8.0  # between the speeds of two groups of poles
LARGEST_ANALYSED = 24  # states of a loop


@dataclass
class Search:
    """`bound` and `negligible` are in the user's units: no level is below the one, and a level
    below the other is as good as zero. `radius` limits the controller's poles."""

    plant: Polytopic
    prepared: Prepared
    tol: float
    bound: float
    negligible: float
    radius: float
    run: Run
    best: Schedule | None = None
    least: float = math.inf  # the lowest level at which the inequalities were met
    iterations: int = 0
    cut_short: bool = False
    _points: list[Centre] = field(default_factory=list)

    @property
    def is_zero(self) -> bool:
        """Whether the inequalities were met at a level that is as good as zero."""
        return self.least <= self._zero * self.prepared.image.gain

    def solve(self) -> None:
        """Look for the best verified schedule."""
        searching = self.run.part(SEARCH_SHARE)
        if self.radius < math.inf:
            self._under_the_limit(searching)
        else:
            for _ in self._settled(self._steps(), searching):
                pass
        self.cut_short, stride = self.cut_short or searching.expired, 1.0
        while self._points:
            with contextlib.suppress(np.linalg.LinAlgError):
                point = self._with_a_step(self._points[-1])
                controllers = self._rebuilt(point)
                if self.radius == math.inf:
                    self._offer(controllers, point.level, loop_lyapunov(point.sigma), point.T)
                if self.best is not None:
                    self._drop_fast_modes(point, controllers, searching)
            if self.best is not None or self.radius < math.inf:
                return
            del self._points[-int(stride) :]
            stride *= 3 if self.run.expired else 1.3

    @property
    def _zero(self) -> float:
        """The level that is as good as zero, on the conditioned plant."""
        return max(self.negligible / self.prepared.image.gain, 0.0 if self.bound else ROUNDING)

    @property
    def _enough(self) -> float:
        """The level there at which nothing is left to gain."""
        return max(self.bound * (1 + self.tol) / self.prepared.image.gain, self._zero)

    def _steps(self) -> list[float]:
        steps = 1 / self.prepared.speed / SHORTER ** np.arange(MOST_STEPS)
        return sorted({max(step, self.prepared.least_step) for step in steps}, reverse=True)

    def _settled(self, steps: Sequence[float], run: Run) -> Iterator[Centre]:
        """The best point of each step that has one, until shorter steps can gain little."""
        least_step = self.prepared.least_step
        first = self._first_point(run)
        if first is None:
            return
        self._points.append(first)
        starts, shortest, count = [first], None, 0
        for step in steps:
            if run.expired:
                return
            if not (found := self._descent(starts, step, run)):
                continue
            best, count = found[-1], count + 1
            inner = [point for point in found if point.weight <= best.weight / 16] or found[:1]
            starts = [inner[-1], found[0], first]
            self._points += found
            yield best
            if best.level <= self._enough:
                return
            if shortest is None:
                part = run.part(0.5)
                ends = self._descent(starts, least_step, part) if step > least_step else found
                self.cut_short = part.expired
                shortest = ends[-1].level if ends else 0.0
            if best.level <= shortest * (1 + self.tol / 2):
                return
            if 0 < shortest <= self._zero and count >= STEPS_NEAR_ZERO:
                return

    def _first_point(self, run: Run) -> Centre | None:
        """From a guess. Where poles are all but on the boundary, R or S is far from any guess; so
        the poles are then moved inwards, and back in stages."""
        vertices, step = self.prepared.vertices, self.prepared.least_step
        guess = Centre.guess(vertices[0].order, step)
        for level in FIRST_LEVELS:
            for point in centres(vertices, replace(guess, level=level), 1.0, run):
                return point
        here = guess
        for decay in min(1.0, 0.1 / (step or 0.1)) * 0.1 ** np.arange(MOST_DECADES):
            moved = [plant.shifted(-decay) for plant in vertices]
            found = list(itertools.islice(centres(moved, replace(here, weight=0), 0.1, run), 3))
            if not found:
                return None
            here = found[-1]
            for point in centres(vertices, replace(here, weight=0), 1.0, run):
                return point
        return None

    def _descent(self, starts: Sequence[Centre], step: float, run: Run) -> list[Centre]:
        """The points of one step, from the first of the starts that leads anywhere."""
        found: list[Centre] = []
        for start in starts:
            for point in centres(
                self.prepared.vertices, replace(start, step=step), self.tol / 3, run
            ):
                found.append(point)
                level = point.level * self.prepared.image.gain
                self.iterations, self.least = self.iterations + 1, min(self.least, level)
                self.run.show(self.iterations, self.least, "iterations")
                if point.level <= self._enough:
                    break
            if found or run.expired:
                break
        return found

    def _with_a_step(self, point: Centre) -> Centre:
        """A point of continuous time is inside for a short enough step too."""
        for step in () if point.step else self._steps():
            if is_inside(self.prepared.vertices, replace(point, step=2 * step)):
                return replace(point, step=step)
        return point

    def _rebuilt(self, point: Centre) -> list[System]:
        X, plants = loop_lyapunov(point.sigma), point.seen(self.prepared.vertices)
        return [vertex_controller(plant, X, point.level, point.step) for plant in plants]

    def _under_the_limit(self, run: Run) -> None:
        """Try steps about the one that holds the loop to the limit, and shorter while they gain."""
        prepared, radius = self.prepared, self.radius / self.prepared.image.rate
        near = [factor / radius for factor in NEAR_THE_LIMIT]
        steps = {step for step in self._steps() if not near[-1] <= step <= near[0]}
        steps |= {max(step, prepared.least_step) for step in near}
        points, idle = [], 0
        for point in self._settled(sorted(steps, reverse=True), run):
            points.append(point)
            before = self.best
            with contextlib.suppress(np.linalg.LinAlgError):
                self._offer_slow(point, radius, run, any_loop=False)
            is_idle = before and self.best and self.best.level > before.level * (1 - self.tol)
            idle = idle + 1 if is_idle and point.step < near[1] else 0
            if idle > 1:
                return
        for point in points:
            if self.best is None and not run.expired:
                with contextlib.suppress(np.linalg.LinAlgError):
                    self._offer_slow(point, radius, run, any_loop=True)

    def _offer_slow(self, point: Centre, radius: float, run: Run, *, any_loop: bool) -> None:
        """The point's controllers if they are slow enough, and otherwise slowed ones."""
        controllers = self._rebuilt(point)
        is_slow, unchanged = _fastest(controllers) < radius, (controllers, np.eye(len(point.T)))
        for each, basis in [unchanged] if is_slow else slowed(controllers, radius):
            if _fastest(each) < radius and (any_loop or self._has_slow_loops(point, each)):
                if is_slow:
                    self._offer(each, point.level, loop_lyapunov(point.sigma), point.T)
                if found := self._analysed(point, each, basis, run):
                    self._offer(each, *found, point.T)

    def _has_slow_loops(self, point: Centre, controllers: Sequence[System]) -> bool:
        """Whether the loops keep to the limit too, or are no faster than the plant."""
        plants, radius = point.seen(self.prepared.vertices), self.radius / self.prepared.image.rate
        loops = [plant.close(K) for plant, K in zip(plants, controllers, strict=True)]
        return _fastest(loops) <= max(radius, 1.02 * _fastest([plant.system for plant in plants]))

    def _drop_fast_modes(self, point: Centre, controllers: Sequence[System], run: Run) -> None:
        """Make the modes beyond a wide gap in the poles instant, if that costs little."""
        assert self.best is not None
        ceiling = max(self.least * (1 + self.tol), self.best.level)
        speeds = np.sort(abs(np.linalg.eigvals([K.A for K in controllers])), axis=1)
        below, above = speeds.max(axis=0)[:-1], speeds.min(axis=0)[1:]
        for k in np.flatnonzero(above > WIDE_GAP * below)[-2:]:
            for each, basis in list(slowed(controllers, above[k] / 2))[1:]:
                is_slow = self._has_slow_loops(point, each)
                found = is_slow and self._analysed(point, each, basis, run, ceiling)
                if found and self._offer(each, *found, point.T, ceiling):
                    return

    def _analysed(
        self,
        point: Centre,
        controllers: Sequence[System],
        basis: Array,
        run: Run,
        ceiling: float = math.inf,
    ) -> tuple[float, Array] | None:
        """A level and its Lyapunov matrix, for controllers that were made from a point's."""
        plants, states = point.seen(self.prepared.vertices), block_diag(np.eye(len(basis)), basis)
        loops = [plant.close(K) for plant, K in zip(plants, controllers, strict=True)]
        if states.shape[1] > LARGEST_ANALYSED or run.expired:
            return None
        if not frozen_level(loops, self.prepared.least_step) * self.prepared.image.gain < ceiling:
            return None
        T = np.linalg.inv(np.linalg.cholesky(states.T @ loop_lyapunov(point.sigma) @ states)).T
        start = Centre(T, np.ones(len(T)), point.level, self.prepared.least_step)
        return least_level(loops, start, self.tol / 6, run)

    def _offer(
        self, controllers: Sequence[System], level: float, X: Array, T: Array, ceiling: float = 0.0
    ) -> bool:
        """Keep a schedule that is the best, or is under the ceiling, if it is proved, and stays so
        with errors in its last digits."""
        prepared, plant = self.prepared, self.plant
        own = tuple(map(prepared.controller, controllers))
        found = Schedule(own, level * prepared.image.gain, prepared.lyapunov(X, T))
        if self.best is not None and found.level >= max(self.best.level, ceiling):
            return False
        if self.radius < math.inf and own[0].order:
            steps = [K.A - bool(plant.dt) * np.eye(K.order) for K in own]
            found = replace(found, contraction=contraction(steps, self.radius, self.run))
        noise = 1 + JITTER * np.cos(np.arange(own[0].matrix.size) ** 2.0)
        shaken = (K.matrix * noise.reshape(K.matrix.shape) for K in own)
        copy = tuple(System.from_matrix(M, own[0].order, plant.dt) for M in shaken)
        if all(is_proved(plant, x, self.radius) for x in (found, replace(found, controllers=copy))):
            self.best = found
            self.run.record(self.iterations, self.bound, found.level)
        return self.best is found


def _fastest(systems: Sequence[System]) -> float:
    return max(spectral_radius(each.A) for each in systems)
