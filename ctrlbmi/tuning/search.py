"""Many starts, raced in heats, until the best value stops changing."""

import contextlib
import functools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.cost import Cost, Goal
from ctrlbmi.tuning.forms import Parametrization
from ctrlbmi.tuning.runner import Runner
from ctrlbmi.tuning.scales import Scales

AGREEMENT = 2e-3
MOST_HEATS = 40
EFFORT = 12.0  # seconds of the cost model below: a count of work, so that a seed repeats


@dataclass(frozen=True)
class Heat:
    """The winner of one heat."""

    form: Parametrization
    trail: list[tuple[float, Array]]
    merit: float
    stable: bool
    last: Array
    evaluations: int
    finishers: list[float]  # the values at which runners converged

    @property
    def value(self) -> float:
        return self.trail[-1][0] if self.trail else math.inf


@dataclass(frozen=True)
class Race:
    """A search. `forms` are alternatives; `seeds` are controllers worth starting from."""

    goal: Goal
    forms: Sequence[Parametrization]
    scales: Scales
    seeds: Sequence[System] = ()
    initial: Sequence[Array] = ()


def heats(race: Race, run: Run, count: int | None = None) -> Generator[Heat, None, None]:
    """Yield each heat's winner: `count` of them, or as many as the problem seems to need."""
    values: list[float] = []
    evaluations = 0
    work = functools.partial(_run_heat, race)
    with contextlib.closing(in_order(work, range(count or MOST_HEATS), run)) as results:
        for heat in results:
            yield heat
            values.append(heat.value)
            evaluations += heat.evaluations
            best = min(values)
            near = best + AGREEMENT * abs(best)
            agreeing = sum(value <= near < math.inf for value in values)
            unanimous = len(heat.finishers) >= 3 and max(heat.finishers) <= near < math.inf
            spent = evaluations * _seconds_per_evaluation(race)
            if best <= race.goal.enough:
                return
            if count is None and (agreeing >= 2 or unanimous or spent > EFFORT and evaluations > 6000):
                return


def _seconds_per_evaluation(race: Race) -> float:
    total = 0.0
    for plant in race.goal.plants:
        n, signals = plant.order + race.forms[0].order, min(plant.nw, plant.nz, 40)
        total += 2.5e-4 + 5e-7 * n**2 + 2e-9 * n**3 + 4e-6 * signals**2
    return total


def _run_heat(race: Race, index: int, run: Run) -> Heat:
    rng = run.rng(index)
    form = race.forms[index % len(race.forms)]
    size = len(form.lower)
    lap = 20 + 4 * size
    runners = _field(race, form, index, min(3 + size, 8), rng)
    everyone = list(runners)
    for keep, laps in ((4, 1), (2, 2), (1, 4), (1, 60)):
        for runner in runners:
            runner.advance(laps * lap, run)
            if runner.done and runner.value <= race.goal.enough:
                runners = [runner]
                break
        runners = sorted(runners, key=lambda runner: runner.rank)[:keep]
    winner = runners[0]
    if not winner.trail:
        winner = min(everyone, key=lambda runner: (runner.value, runner.rank))
    if not run.expired:
        winner.finish()
    evaluations = sum(runner.evaluations for runner in everyone)
    finishers = [runner.value for runner in everyone if runner.done and runner.trail]
    return Heat(form, winner.trail, winner.merit, winner.stable, winner.theta, evaluations, finishers)


def _field(
    race: Race, form: Parametrization, index: int, count: int, rng: np.random.Generator
) -> list[Runner]:
    scales = race.scales
    starts: list[Array | None] = list(race.initial) if index == 0 else []
    seeds = list(race.seeds)
    if index > 0:
        seeds = [seeds[i] for i in rng.permutation(len(seeds))]
    starts += [form.fit(K, scales.draw(rng), rng) for K in seeds[: count // 2]]
    runners = []
    for start in [*(s for s in starts if s is not None), *[None] * count][:count]:
        scale = scales.draw(rng)
        theta = form.sample(scale, rng) if start is None else start
        cost = Cost(race.goal, form, scales.rate, scales.fastest)
        runners.append(Runner(cost, theta, form.typical(scale)))
    return runners
