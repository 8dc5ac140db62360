"""The search for a controller against unmodelled dynamics. It claims nothing."""

import contextlib
import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, expm

from ctrlbmi.methods.robust.dk import Step, dk_iteration
from ctrlbmi.methods.robust.levels import ScaledProblem
from ctrlbmi.methods.robust.mu_descent import LevelDescent, Tuned
from ctrlbmi.methods.robust.worst_offsets import with_worst
from ctrlbmi.models.controller_forms import loop_balanced
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import FreeEntries, Parametrization
from ctrlbmi.problem.blocks.scales import Scales, scale_of
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

HALVING = ((1, 3), (2, 2), (2, 1))  # laps, and how many starts go on
STARTS = 5  # in one batch
FEW, MORE_BATCHES = 12, 3  # so few parameters get two batches; more follow while all fail
EFFORT = 6.0  # seconds, by the cost model, for one descent
KEPT = 0.01  # the share by which reduction may raise the level, since descent follows
WORTH_STATES = 0.02  # the share that two more states must gain
MOST_GROWTHS = 3
MOST_POLISHED = 1200  # parameters
DAMPING = 0.3  # of a new pair of poles


class MuSearch:
    """Ways to a controller for one problem. They share its scales and its D-K designs."""

    def __init__(self, problem: ScaledProblem, run: Run) -> None:
        self.problem, self.scales, self._draws = problem, Scales.of(problem.plant), 0
        self.steps: list[Step] = dk_iteration(problem, run.part(0.3))
        self.level = next((step.value for step in self.steps if step.value < math.inf), 1.0)
        self.evaluations, self.is_cut_short = 0, False
        if problem.is_mu and any(map(any, problem.scenarios)):
            self.level = max(self.level, 1.0)  # a lower one would widen the ranges

    def best(self, asked: DesignProblem, run: Run) -> Tuned:
        """A controller of the order or structure asked for. Its value is inf if none will do."""
        if asked.any_order and asked.unstructured:
            best = self._at_any_order(asked.initial, run)
            found = [self._trimmed(best, asked.tol, run)]
            alternatives: Sequence[Parametrization] = [found[0].tunable]
        else:
            start, alternatives = self._start(asked, run), asked.alternatives
            found = [self.polished(start, run.part(0.5))] if start else []
        count = asked.starts or (1 + (len(alternatives[0].lower) <= FEW)) * (not found)
        count -= bool(found and asked.starts)
        for batches in (range(count), range(count, count + MORE_BATCHES * (not asked.starts))):
            if batches.start == count and found and min(each.value for each in found) < math.inf:
                break
            work = functools.partial(self._batch, alternatives)
            with contextlib.closing(in_order(work, batches, run)) as results:
                for each, evaluations in results:
                    found.append(each)
                    self.evaluations += evaluations
                    if batches.start and each.value < math.inf:
                        break
        self.is_cut_short |= run.expired
        return min(found or [self.afresh(alternatives, run)], key=lambda each: each.value)

    def _batch(
        self, alternatives: Sequence[Parametrization], index: int, run: Run
    ) -> tuple[Tuned, int]:
        """An independent search, and its work."""
        own = copy.copy(self)
        own._draws, own.evaluations = 1000 * (index + 1), 0
        return own.afresh(alternatives, run, seeded=index % 2 == 0), own.evaluations

    def _start(self, asked: DesignProblem, run: Run) -> Tuned | None:
        """The user's own, in the parameters of the structure."""
        tunable = asked.alternatives[0]
        theta = tunable.from_named(asked.initial_values or {})
        if asked.initial is not None and asked.entries is not None:
            theta = tunable.fit(asked.initial, self.scales.choices[4], self._rng(run))
        return None if theta is None else Tuned(tunable, theta, self.level, self.problem.scenarios)

    def polished(self, start: Tuned, run: Run) -> Tuned:
        """Descend from a controller that is near a local optimum."""
        descent = LevelDescent(self.problem, start, self.scales, self._rng(run), stage=1)
        descent.begin(run)
        return self._best_of([descent], run) if len(start.theta) <= MOST_POLISHED else descent.best

    def afresh(
        self, alternatives: Sequence[Parametrization], run: Run, *, seeded: bool = True
    ) -> Tuned:
        """Descend from reduced D-K designs, if `seeded`, and from random starts."""
        rng, steps = self._rng(run), self.steps[:: max(len(self.steps) - 1, 1)] * seeded
        seeds = [K for step in steps for K in step.reductions(alternatives[0].order)][: STARTS - 2]
        descents = []
        for k in range(STARTS):
            tunable, scale = alternatives[k % len(alternatives)], self.scales.draw(rng)
            theta = tunable.fit(seeds[k], scale, rng) if k < len(seeds) else None
            is_warm, theta = (
                theta is None and k % 2 == 0,
                tunable.sample(scale, rng) if theta is None else theta,
            )
            start = Tuned(tunable, theta, self.level, self.problem.scenarios)
            descents.append(
                LevelDescent(self.problem, start, self.scales, self._rng(run), warm=is_warm)
            )
        return self._best_of(descents, run)

    def _at_any_order(self, initial: System | None, run: Run) -> Tuned:
        """Reduce the best D-K design, polish it, and add states that pay."""
        K, has_parameters = initial or self._reduced(run), bool(self.problem.scenarios[0])
        best = (
            self.polished(self._unstructured(K), run.part(0.6))
            if initial or not has_parameters
            else None
        )
        if best is None or best.value == math.inf:
            best = self.afresh([self._unstructured(K).tunable], run.part(0.6))
        for _ in range(MOST_GROWTHS):
            if not has_parameters and best.K.order >= self.problem.plant.order:
                break  # D-K iteration has seen all that more states could do
            if run.expired or (best.K.order + 2 + max(K.D.shape)) ** 2 > MOST_POLISHED:
                break
            found = self._grown(best, run)
            if not found.value < best.value * (1 - WORTH_STATES):
                break
            best = found
        return best

    def _reduced(self, run: Run) -> System:
        """The best D-K design, at the lowest order that keeps its nominal level."""
        plant, nominal = self.problem.plant, self.problem.nominal
        if not self.steps:
            zero = System.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, plant.dt)
            tunable = _all_free(plant.order, zero)
            return (
                tunable.controller(tunable.sample(self.scales.choices[4], self._rng(run)))
                if plant.order
                else zero
            )
        step = self.steps[0]
        level = step.value * (1 + KEPT)
        for order in range(step.K.order if level < math.inf else 0):
            for K in step.reductions(order):
                if not run.expired and nominal.excess(K, level, {}) <= 0:
                    return K
        return step.K

    def _trimmed(self, best: Tuned, tol: float, run: Run) -> Tuned:
        """Without the states that are worth less than a share `tol` of the level."""
        if self.problem.required or best.value == math.inf:
            return best
        problem, level = replace(self.problem, scenarios=best.scenarios), best.value * (1 + tol)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            step = Step(loop_balanced(problem.plant, best.K)[0], best.value)
            for K in (K for order in range(step.K.order) for K in step.reductions(order)):
                if problem.excess(K, level, {}) <= 0:
                    wider = with_worst(problem, K, level, self._rng(run), run)
                    if (value := wider.value(K, level)) <= level:
                        return self._unstructured(K)._replace(
                            value=value, scenarios=wider.scenarios
                        )
        return best

    def _unstructured(self, K: System) -> Tuned:
        return Tuned(_all_free(K.order, K), K.matrix.ravel(), self.level, self.problem.scenarios)

    def _grown(self, best: Tuned, run: Run) -> Tuned:
        """The best of some controllers with a new pair of poles, near the loop's least damped."""
        problem, K, rng = self.problem, best.K, self._rng(run)
        loop = problem.loop(K, best.scenarios[0], best.value) if best.value < math.inf else None
        if loop is None:
            return self.afresh([_all_free(K.order + 2, K)], run)
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            K = loop_balanced(problem.plant, K)[0]
        rates = loop.rates[np.argsort(-loop.rates.real / abs(loop.rates))]
        speeds = abs(rates[rates.imag >= 0][:2]).tolist() or [self.scales.rate]
        descents = []
        for omega in (*speeds, speeds[0] / 2):
            A = min(omega, 2 / K.dt if K.dt else omega) * np.array([[-DAMPING, 1], [-1, -DAMPING]])
            s = omega * np.exp(np.array([1.2j]))
            inputs = scale_of(
                omega, problem.plant.control_path.at(np.exp(s * K.dt) if K.dt else s)[0]
            ).inputs
            B = np.sqrt(omega * (K.dt or 1)) * inputs * rng.normal(size=(2, len(inputs)))
            A = block_diag(K.A, expm(A * K.dt) if K.dt else A)
            larger = System(A, np.vstack([K.B, B]), np.pad(K.C, ((0, 0), (0, 2))), K.D, K.dt)
            start = self._unstructured(larger)._replace(value=best.value, scenarios=best.scenarios)
            descents.append(LevelDescent(problem, start, self.scales, self._rng(run), stage=1))
        return self._best_of(descents, run, HALVING[1:], best.value * (1 - WORTH_STATES / 4))

    def _best_of(
        self,
        descents: list[LevelDescent],
        run: Run,
        halving: Sequence[tuple[int, int]] = HALVING,
        worth: float = math.inf,
    ) -> Tuned:
        """Drop the slower descents on the way. The last ends early unless it gets under `worth`."""
        everyone, early = descents, run.part(0.6)
        for laps, keep in halving if len(descents) > 1 else ():
            for descent in descents:
                descent.advance(laps, early)
            descents = sorted(descents, key=lambda each: each.rank)[:keep]
        last = descents[0]
        begun = last.seconds
        while not (last.done or run.expired or last.seconds - begun > EFFORT):
            if last.seconds - begun > 0.7 * EFFORT:
                if last.best.value > worth:
                    break
                last.sharpen()
            last.advance(1, run)
            run.show(self.evaluations + last.evaluations, last.best.value, "evaluations")
        self.evaluations += sum(each.evaluations for each in everyone)
        self.is_cut_short |= run.expired
        return last.best

    def _rng(self, run: Run) -> np.random.Generator:
        self._draws += 1
        return run.rng(self._draws)


def _all_free(order: int, like: System) -> FreeEntries:
    open_end = np.full(np.add(order, like.D.shape), np.inf)
    return FreeEntries(order, like.dt, -open_end, open_end)
