"""Routes for fixed order through the BMI in the gain and the Lyapunov matrices."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from ctrlbmi.builders.lyapunov import gain_problem
from ctrlbmi.core.bmi import methods, smooth, starts
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.branch_and_bound import Gap
from ctrlbmi.methods.inequalities import gain_paths
from ctrlbmi.models.conditioning import condition, typical_rate
from ctrlbmi.models.generalized import around_feedthrough
from ctrlbmi.models.system import System
from ctrlbmi.problem.incumbent import Incumbent
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InfeasibleError
from ctrlbmi.runtime.run import Run

FEWEST_STARTS = 6
# For the starts in turn: the gap at which the path is joined, over the norm, and the gains' size.
PATHS = ((3, 1), (0.3, 10), (0.3, 0.3), (3, 1), (1, 30), (10, 0.1), (0.1, 1))
NEAR_PATH = (0.03, 1)  # from the user's own start
LYAPUNOV_BOUND, GAIN_BOUND = 100.0, 10.0  # boxes for methods that need one, on a conditioned plant


def maximize_decay(incumbent: Incumbent, attempt: Callable[[float], object], run: Run) -> None:
    """Bisect on the decay rate; `attempt` offers the incumbent what it finds for one rate."""
    dt, failed = incumbent.problem.dt, math.inf
    unit = 0.1 / dt if dt else typical_rate(incumbent.problem.generalized[0].system.A)

    def reached() -> float:
        return -math.log(max(incumbent.value, 1e-9)) / dt if dt else -incumbent.value

    attempt(0.0)
    for _ in range(40):
        if (
            incumbent.best is None
            or incumbent.satisfied
            or run.expired
            or failed < reached() * 1.005
        ):
            return
        trial = min(2 * reached() + unit / 10, (reached() + failed) / 2)
        if trial > 1e3 * unit or trial * dt > 15:
            return
        attempt(trial)
        failed = trial if reached() < trial else failed


def independent_starts(incumbent: Incumbent, fewest: int, run: Run) -> Iterator[int]:
    """The numbers of the independent searches, for as long as another could gain."""
    for index in starts.numbered(incumbent.problem.starts, fewest, lambda: incumbent.value, run):
        if index and incumbent.satisfied:
            return
        yield index


def by_bmi(incumbent: Incumbent, method: str, run: Run) -> None:
    """Solve the builder's BMI in the gain and the Lyapunov matrix by one of the core's methods."""
    if incumbent.problem.initial is not None:
        incumbent.offer(incumbent.problem.initial)
    has_arrived = False
    for index in (
        independent_starts(incumbent, FEWEST_STARTS, run) if method in methods.LOCAL else ()
    ):
        own = incumbent.rival(run.part()) if index else incumbent
        solver = _GainSolver(own, method, run.part() if index else run, index)
        with contextlib.suppress(np.linalg.LinAlgError):
            has_arrived |= solver.follow_paths(incumbent.value)
        if index:
            incumbent.count(own.iterations)
            incumbent.keep(own.best)
    if not (has_arrived or (method in methods.LOCAL and run.expired)):
        _solve_in_turn(_GainSolver(incumbent, method, run, 0))


def _solve_in_turn(solver: "_GainSolver") -> None:
    """First for stability, and then for the norm."""
    incumbent, problem, run = solver.incumbent, solver.incumbent.problem, solver.run
    if problem.fastest:
        maximize_decay(incumbent, lambda decay: solver.solve(None, decay, share=0.25), run)
        return
    decay = problem.requirements.decay
    if incumbent.best is None:
        outcome = solver.solve(None, decay, share=0.8 if problem.channel is None else 0.5)
        if outcome.bound == math.inf and incumbent.best is None and solver.exact:
            raise InfeasibleError("no controller within the bounds stabilizes the plant as asked")
    if problem.channel is not None and not incumbent.satisfied:
        outcome = solver.solve(problem.channel.norm, decay)
        if solver.exact and outcome.bound < math.inf:
            incumbent.raise_bound(outcome.bound * solver.unit, "any controller within the bounds")


class _GainSolver:
    """The BMI lives on the conditioned plant. Several plants share the first one's units.

    Every other start takes the transposed plants, whose BMI has other valleys.
    """

    def __init__(self, incumbent: Incumbent, method: str, run: Run, start: int) -> None:
        self.incumbent, self.method, self.run, self._start = incumbent, method, run, start
        problem = incumbent.problem
        assert problem.entries is not None
        self.image = condition(problem.objective_plants[0])
        self.plants = [
            self.image.plant,
            *(self.image.rescaled(p).balanced() for p in problem.objective_plants[1:]),
        ]
        self.inner = [self.image.rescaled(p).balanced() for p in problem.feedback_plants or ()]
        self.units = self.image.units(problem.order)
        self.box = problem.entries.box[0] / self.units, problem.entries.box[1] / self.units
        self._is_dual = bool(start % 2)
        if self._is_dual:
            self.plants, self.inner = ([p.dual for p in each] for each in (self.plants, self.inner))
            self.box = self.box[0].T, self.box[1].T
        self.exact = method in (*methods.LOCAL, "global")  # no box of ours narrows the problem
        if method in methods.GENETIC:
            low, high = self.box
            low = np.where(np.isinf(low), np.minimum(high, 0) - GAIN_BOUND, low)
            self.box = low, np.where(np.isinf(high), np.maximum(low, 0) + GAIN_BOUND, high)
        self.unit = self.image.norm_unit(problem.channel.norm if problem.channel else "hinf")

    def follow_paths(self, rival: float) -> bool:
        """Follow the barrier functions; False if that fails. A path that `rival` beats is left."""
        incumbent, problem = self.incumbent, self.incumbent.problem
        order, inner = problem.order, self.inner or self.plants
        alternating = self.method == "alternating"
        rate = problem.requirements.decay / self.image.rate * (1 + 1e-4)
        share, radius = PATHS[self._start % len(PATHS)] if incumbent.best is None else NEAR_PATH
        K, shape = self._initial(), self.box[0].shape
        if K is None:  # at zero, nothing would couple the controller's states to the plant's
            K = self.run.rng(2, 0).normal(size=shape) * (0.3 if order else 0.0)
        K = np.clip(K.reshape(shape), *self.box)
        if problem.fastest or incumbent.best is None:
            path = gain_paths.stabilizing_gains(
                inner, order, self.box, K, radius, self.run, alternating=alternating
            )
            found, most = None, -math.inf
            for K, decay in path:
                incumbent.count()
                found, most = (K, decay) if decay > most else (found, most)
                if decay > rate and not problem.fastest:
                    break
            if found is None or most <= rate:
                return False
            self._offer(K := found)
        if problem.channel is None or incumbent.satisfied:
            return incumbent.best is not None
        bmi = gain_problem(
            self.plants, order, self.box, problem.channel.norm, decay=rate, decaying=inner
        )
        if not smooth.takes(bmi):
            _solve_in_turn(self)
            return True
        last, norm = None, problem.channel.norm
        for last in gain_paths.lower_gains(
            bmi, self.plants, order, norm, K, share, radius, self.run, alternating=alternating
        ):
            incumbent.count()
            if last.central and last.gap < 0.1 * last.value:
                self._offer(last.x)
                if incumbent.satisfied or (last.value - 3 * last.gap) * self.unit > rival:
                    break
        if last is not None:
            self._offer(last.x)
        return last is not None and incumbent.best is not None and last.gap < 0.1 * last.value

    def solve(self, norm: str | None, decay: float, share: float = 1.0) -> Outcome:
        """Minimize a norm or, with none, find a gain that gives the decay rate."""
        incumbent, order = self.incumbent, self.incumbent.problem.order
        # A little room keeps the answer clear of the limit, but would spoil a proof.
        rate = decay / self.image.rate * (1 if self.method == "global" else 1 + 1e-4)
        known = incumbent.value / self.unit if norm and incumbent.best else 0.0
        bound = math.inf if self.exact else LYAPUNOV_BOUND * max(1, known)
        inner = self.inner or self.plants
        bmi = gain_problem(
            self.plants, order, self.box, norm, decay=rate, lyapunov_bound=bound, decaying=inner
        )
        outcome = self._run(bmi, self.method, self._settings(norm), self.run.part(share))
        if self.method in methods.GENETIC and outcome.best and incumbent.best is None:
            # The populations died in the trap at X = 0, which the local method does not have.
            exact = gain_problem(inner, order, self.box, None, decay=rate)
            self._run(exact, "local", methods.Settings(initial=outcome.best.x), self.run.part())
            if incumbent.best is not None:
                incumbent.note("no population was stable; the local method went on from one")
        return outcome

    def _settings(self, norm: str | None) -> methods.Settings:
        incumbent, problem = self.incumbent, self.incumbent.problem
        gap = Gap(1e-4, enough=-1e-3, ceiling=math.inf if self.exact else 0)
        if norm:
            enough = incumbent.bound * (1 + problem.tol) / self.unit
            gap = Gap(problem.gap.absolute / self.unit, 0.9 * problem.gap.relative, enough)
        populations = problem.starts or methods.Settings.populations

        def watch(x: Array) -> bool:
            self._offer(x)
            return norm is None and not problem.fastest and incumbent.best is not None

        return methods.Settings(
            gap, self._initial(), populations=populations, watch=watch, starts=1
        )

    def _initial(self) -> Array | None:
        """The best gain so far, the user's, or after the first start a random one."""
        incumbent, problem = self.incumbent, self.incumbent.problem
        start, initial = incumbent.best.K if incumbent.best else problem.initial, None
        if start is not None and start.order == problem.order:
            start = around_feedthrough(start, -problem.generalized[0].blocks["D22"])
            gain = start.matrix / self.units
            initial = (gain.T if self._is_dual else gain).ravel()
        if self._start and incumbent.best is None:
            rng = self.run.rng(2, self._start)
            gain = rng.normal(size=self.box[0].shape) * 10 ** rng.uniform(-0.5, 1.5)
            initial = np.clip(gain, *self.box).ravel()
        return initial

    def _run(self, bmi: Problem, method: str, settings: methods.Settings, run: Run) -> Outcome:
        outcome = methods.run_method(bmi, method, settings, run)[1]
        self.incumbent.count(outcome.iterations)
        if outcome.best is not None:
            self._offer(outcome.best.x)
        return outcome

    def _offer(self, x: Array) -> None:
        problem, gain = self.incumbent.problem, x.reshape(self.box[0].shape)
        K = System.from_matrix(gain.T if self._is_dual else gain, problem.order, problem.dt)
        with contextlib.suppress(np.linalg.LinAlgError):
            self.incumbent.offer(self.image.restore(K))
