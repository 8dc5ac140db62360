"""One heat: a few starts descend side by side, and the slower ones are dropped as they go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.cost import Cost, Goal
from ctrlbmi.tuning.forms import Parametrization
from ctrlbmi.tuning.runner import Runner
from ctrlbmi.tuning.scales import Scale, Scales

FIRST_ROUND, LATER_ROUNDS = 2, 6  # heats in each
STAGES = ((1, 4), (2, 2), (4, 1), (60, 1))  # laps of evaluations, and how many runners go on
NEARLY = 1.03  # times the value that is enough
FIELD_SECONDS = 0.06  # for one evaluation by every runner: large plants get small fields


@dataclass(frozen=True)
class Heat:
    """The winner of one heat: its admissible points, the best last, and where it ended."""

    form: Parametrization
    trail: list[tuple[float, Array]]
    last: Array
    rank: tuple[bool, float]  # orders the heats that found no admissible point
    evaluations: int
    finishers: list[float]  # the values at which the heat's runners converged
    fresh: bool  # whether it owes nothing to earlier heats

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
    cost: type[Cost] = Cost

    @property
    def seconds_per_evaluation(self) -> float:
        """A cost model. Effort is counted by it, not by the clock, so that a seed repeats."""
        total = 0.0
        for plant in self.goal.plants:
            n, signals = plant.order + self.forms[0].order, min(plant.nw, plant.nz, 40)
            total += 3e-4 + 5e-7 * n**2 + 2e-9 * n**3 + 4e-6 * signals**2
        return total


def run_heat(race: Race, leader: Heat | None, index: int, run: Run) -> Heat:
    """Race a field of starts. Heats of even index vary the `leader`, if there is one."""
    parent = leader if index % 2 == 0 else None
    form = parent.form if parent else race.forms[(index + 1) // 2 % len(race.forms)]
    rng = run.rng(index)
    everyone = runners = _field(race, form, parent, index, rng)
    lap, enough = 16 + 4 * len(form.lower), race.goal.enough
    followers: list[tuple[Runner, Runner]] = []
    for laps, keep in STAGES:
        for runner in runners:
            runner.advance(laps * lap, run)
            if 0 < runner.value < NEARLY * enough:  # it may spare all the others their work
                runner.advance(4 * lap, run)
            if runner.done and runner.value <= max(enough, race.goal.good):
                runners = [runner]
                break
        runners = _distinct(sorted(runners, key=lambda runner: runner.rank), followers)[:keep]
    for scale in race.scales.choices[4::4]:
        theta = form.revived(runners[0].theta, scale, rng) if runners[0].trail else None
        if theta is not None and runners[0].value > enough:
            everyone = [*everyone, _runner(race, form, theta, scale)]
            everyone[-1].advance(12 * lap, run)
            runners = sorted([runners[0], everyone[-1]], key=lambda runner: runner.rank)
    winner = min(everyone, key=lambda runner: (runner.value, runner.rank))
    winner.finish(4 * lap, run)
    led = dict(followers)
    ends = [led.get(runner, runner) for runner in everyone]
    return Heat(
        form=form,
        trail=winner.trail,
        last=winner.theta,
        rank=(not winner.stable, winner.merit),
        evaluations=sum(runner.evaluations for runner in everyone),
        finishers=[runner.value for runner in ends if runner.done and runner.trail],
        fresh=parent is None,
    )


def _distinct(ranked: list[Runner], followers: list[tuple[Runner, Runner]]) -> list[Runner]:
    """Drop each runner that is at a better one's heels, and note whom it follows."""
    leaders: list[Runner] = []
    for runner in ranked:
        leader = next((other for other in leaders if runner.follows(other)), None)
        if leader is None:
            leaders.append(runner)
        else:
            followers.append((runner, leader))
    return leaders


def _field(
    race: Race, form: Parametrization, parent: Heat | None, index: int, rng: np.random.Generator
) -> list[Runner]:
    """A heat's runners: the user's start, seeds and random draws, or variations of a parent."""
    given = race.initial if index == 0 else []
    count = min(3 + len(form.lower), 8, max(2, int(FIELD_SECONDS / race.seconds_per_evaluation)))
    seeds = [race.seeds[i] for i in rng.permutation(len(race.seeds))] if index else race.seeds
    runners = []
    for k in range(count):
        scale = race.scales.draw(rng)
        theta: Array | None = None
        if parent is not None:
            theta = parent.trail[-1][1] if parent.trail else parent.last
            goes_on = k == 0 and index % LATER_ROUNDS == FIRST_ROUND  # once in each round
            theta = theta if goes_on else form.vary(theta, scale, rng)
        elif k < len(given):
            theta = given[k]
        elif k - len(given) < min(len(seeds), count // 2 if index < FIRST_ROUND else 1):
            theta = form.fit(seeds[k - len(given)], scale, rng)
        warm = theta is None and rng.random() < (0.5 if len(form.lower) > 2 or index else 0.2)
        theta = form.sample(scale, rng) if theta is None else theta
        boldness, patience = 10 ** rng.uniform(0.5, 2), 3 if parent and k == 0 else 1
        runners.append(
            _runner(race, form, theta, scale, boldness=boldness, patience=patience, warm=warm)
        )
    return runners


def _runner(
    race: Race, form: Parametrization, theta: Array, scale: Scale, **options: Any
) -> Runner:
    cost = race.cost(race.goal, form, race.scales.rate, race.scales.fastest)
    return Runner(cost, theta, form.typical(scale), **options)
