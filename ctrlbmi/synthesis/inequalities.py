"""Routes for fixed order through matrix inequalities: reciprocal matrices, and the BMI solvers."""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.poles import extent_for_decay
from ctrlbmi.builders import projection
from ctrlbmi.builders.lyapunov import gain_problem
from ctrlbmi.core import methods, reciprocal
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.core.expressions import Inequality, Matrix
from ctrlbmi.core.problem import Problem
from ctrlbmi.core.solution import Outcome
from ctrlbmi.plants.conditioning import Conditioned, condition, typical_rate
from ctrlbmi.plants.partition import Partition, around_feedthrough, shift
from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError
from ctrlbmi.runtime.run import Run
from ctrlbmi.synthesis.keeper import Keeper
from ctrlbmi.synthesis.pairs import scaled_for_lmis

RESTARTS = 12
MARGINS = (1e-3, 1e-5)
LYAPUNOV_BOUND, GAIN_BOUND = 100.0, 10.0  # boxes for methods that need one, on a conditioned plant


def maximize_decay(keeper: Keeper, attempt: Callable[[float], object], run: Run) -> None:
    """Bisect on the decay rate; `attempt` offers the keeper what it finds for one rate."""
    dt, failed = keeper.task.dt, math.inf
    unit = 0.1 / dt if dt else typical_rate(keeper.task.numbers[0].system.A)

    def reached() -> float:
        return -math.log(max(keeper.value, 1e-9)) / dt if dt else -keeper.value

    attempt(0.0)
    for _ in range(40):
        if keeper.best is None or keeper.satisfied or run.expired or failed < reached() * 1.005:
            return
        trial = min(2 * reached() + unit / 10, (reached() + failed) / 2)
        if trial > 1e3 * unit or trial * dt > 15:
            return
        attempt(trial)
        failed = trial if reached() < trial else failed


def by_reciprocal(keeper: Keeper, method: str, run: Run) -> None:
    """Find a stabilizing pair; then lower the level, or raise the decay, by bisection."""
    search = _PairSearch(keeper, method, run)
    decay = keeper.task.requirements.decay
    if keeper.task.fastest:
        maximize_decay(keeper, lambda rate: search.attempt(rate, None), run)
        return
    search.attempt(decay, None)
    failed = max(keeper.bound, keeper.negligible)
    while (
        keeper.best
        and not (keeper.satisfied or run.expired)
        and keeper.value > failed * (1 + keeper.task.tol)
    ):
        level = max(math.sqrt(failed * keeper.value), keeper.value / 3)
        search.attempt(decay, level)
        failed = level if keeper.value > level else failed


@dataclass
class _PairSearch:
    keeper: Keeper
    method: str
    run: Run
    _attempts: int = 0

    def attempt(self, decay: float, level: float | None) -> None:
        """Restart from random matrices until a rebuilt controller does what is asked."""
        keeper, task = self.keeper, self.keeper.task
        plant, inner = task.objective_plants[0], task.feedback_plants
        if level is None:
            plant = (inner[0] if inner else plant).channel([], [])
        elif inner:  # a shift would move the weights' poles too; the decay rate is checked later
            decay = 0.0
        image = condition(plant.shifted(decay), continuous=True)
        scaled = image.plant if level is None else scaled_for_lmis(image.plant, level / image.gain)
        augmented = scaled.augmented(task.order)
        goal = extent_for_decay(decay, task.dt)
        restarts = task.starts or (RESTARTS if keeper.best is None else 2)
        for margin in itertools.islice(itertools.cycle(MARGINS), restarts):

            def inequalities(X: Matrix, Y: Matrix, margin: float = margin) -> list[Inequality]:
                return projection.projected_inequalities(augmented, Y, X, 1.0, margin)

            start = reciprocal.random_start(
                self.method, augmented.order, self.run.rng(self._attempts)
            )
            self._attempts += 1
            for X, Y in reciprocal.iterates(self.method, inequalities, start, self.run):
                keeper.iterations += 1
                self._rebuild(image, scaled, decay, X, Y)
                if keeper.best and (
                    keeper.value <= level if level else task.channel or keeper.value <= goal
                ):
                    return

    def _rebuild(
        self, image: Conditioned, plant: Partition, decay: float, X: Array, Y: Array
    ) -> None:
        with contextlib.suppress(np.linalg.LinAlgError):
            middle = (X + np.linalg.inv(Y)) / 2
            K = projection.controller_from_lyapunov(
                plant, self.keeper.task.order, middle, 1.0, self.run
            )
            if K is not None:
                self.keeper.offer(shift(image.restore(K), -decay))


def by_bmi(keeper: Keeper, method: str, run: Run) -> None:
    """Solve the builder's BMI in the gain and the Lyapunov matrix by one of the core's methods."""
    task, solver = keeper.task, _GainSolver(keeper, method, run)
    if task.initial is not None:
        keeper.offer(task.initial)
    if task.fastest:
        maximize_decay(keeper, lambda decay: solver.solve(None, decay, share=0.25), run)
        return
    decay = task.requirements.decay
    if keeper.best is None:
        outcome = solver.solve(None, decay, share=0.8 if task.channel is None else 0.5)
        if outcome.bound == math.inf and keeper.best is None and solver.exact:
            raise InfeasibleError("no controller within the bounds stabilizes the plant as asked")
    if task.channel is not None and not keeper.satisfied:
        outcome = solver.solve(task.channel.norm, decay)
        if solver.exact and outcome.bound < math.inf:
            keeper.raise_bound(outcome.bound * solver.unit, "any controller within the bounds")


class _GainSolver:
    """The BMI lives on the conditioned plant. Several plants share the first one's units."""

    def __init__(self, keeper: Keeper, method: str, run: Run) -> None:
        self.keeper, self.method, self.run = keeper, method, run
        task = keeper.task
        assert task.entries is not None
        self.image = condition(task.objective_plants[0])
        self.plants = [
            self.image.plant,
            *(self.image.rescaled(p).balanced() for p in task.objective_plants[1:]),
        ]
        self.inner = [self.image.rescaled(p).balanced() for p in task.feedback_plants or ()]
        self.units = self.image.units(task.order)
        self.box = task.entries.box[0] / self.units, task.entries.box[1] / self.units
        self.exact = method in (*methods.LOCAL, "global")  # no box of ours narrows the problem
        if method in methods.GENETIC:
            low, high = self.box
            low = np.where(np.isinf(low), np.minimum(high, 0) - GAIN_BOUND, low)
            self.box = low, np.where(np.isinf(high), np.maximum(low, 0) + GAIN_BOUND, high)
        self.unit = self.image.norm_unit(task.channel.norm if task.channel else "hinf")

    def solve(self, norm: str | None, decay: float, share: float = 1.0) -> Outcome:
        """Minimize a norm or, with none, find a gain that gives the decay rate."""
        keeper, order = self.keeper, self.keeper.task.order
        # A little room keeps the answer clear of the limit, but would spoil a proof.
        rate = decay / self.image.rate * (1 if self.method == "global" else 1 + 1e-4)
        known = keeper.value / self.unit if norm and keeper.best else 0.0
        bound = math.inf if self.exact else LYAPUNOV_BOUND * max(1, known)
        inner = self.inner or self.plants
        problem = gain_problem(
            self.plants, order, self.box, norm, decay=rate, lyapunov_bound=bound, decaying=inner
        )
        outcome = self._run(problem, self.method, self._settings(norm), self.run.part(share))
        if self.method in methods.GENETIC and outcome.best and keeper.best is None:
            # The populations died in the trap at X = 0, which the local method does not have.
            exact = gain_problem(inner, order, self.box, None, decay=rate)
            self._run(exact, "local", methods.Settings(initial=outcome.best.x), self.run.part())
            if keeper.best is not None:
                keeper.notes.append("no population was stable; the local method went on from one")
        return outcome

    def _settings(self, norm: str | None) -> methods.Settings:
        keeper, task = self.keeper, self.keeper.task
        gap = Gap(1e-4, enough=-1e-3, ceiling=math.inf if self.exact else 0)
        if norm:
            enough = keeper.bound * (1 + task.tol) / self.unit
            gap = Gap(task.gap.absolute / self.unit, 0.9 * task.gap.relative, enough)
        start, initial = keeper.best.K if keeper.best else task.initial, None
        if start is not None and start.order == task.order:
            start = around_feedthrough(start, -task.numbers[0].blocks["D22"])
            initial = (start.matrix / self.units).ravel()
        populations = task.starts or methods.Settings.populations
        return methods.Settings(gap, initial, populations=populations, watch=self._offer)

    def _run(self, problem: Problem, method: str, settings: methods.Settings, run: Run) -> Outcome:
        outcome = methods.run_method(problem, method, settings, run)[1]
        self.keeper.iterations += outcome.iterations
        if outcome.best is not None:
            self._offer(outcome.best.x)
        return outcome

    def _offer(self, x: Array) -> None:
        task = self.keeper.task
        with contextlib.suppress(np.linalg.LinAlgError):
            K = self.image.restore(
                System.from_matrix(x.reshape(self.units.shape), task.order, task.dt)
            )
            self.keeper.offer(K)
