"""Many starts, raced in heats, until the best value stops changing.

Heats come in rounds. Within a round they are independent, and are judged in their order, so the
result does not depend on how many run at once. After the first round, every other heat starts
from variations of the best controller of the rounds before.
"""

import contextlib
import functools
import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run
from ctrlbmi.tuning.cost import Cost, Goal
from ctrlbmi.tuning.forms import Parametrization
from ctrlbmi.tuning.runner import Runner
from ctrlbmi.tuning.scales import Scale, Scales

AGREEMENT = 3e-3
NEARLY, FAR = 1.03, 1.3  # times the lower bound
FIRST_ROUND, LATER_ROUNDS, MOST_HEATS = 2, 6, 44
STAGES = ((1, 4), (2, 2), (4, 1), (60, 1))  # laps of evaluations, and how many runners go on
# Effort is counted in the seconds of a cost model, not of the clock, so that a seed repeats.
EFFORT, LEAST_EVALUATIONS = 14.0, 8000
FIELD_SECONDS = 0.06  # for one evaluation by every runner: large plants get small fields


@dataclass(frozen=True)
class Heat:
    """The winner of one heat: its admissible points, the best last, and where it ended."""

    form: Parametrization
    trail: list[tuple[float, Array]]
    last: Array
    merit: float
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


def heats(race: Race, run: Run, count: int | None = None) -> Generator[Heat, None, None]:
    """Yield each heat's winner: `count` of them, or as many as the problem seems to need."""
    done: list[Heat] = []
    start, total = 0, count or MOST_HEATS
    while start < total and not run.expired:
        stop = min(total, start + (LATER_ROUNDS if start else FIRST_ROUND))
        leader = min(done, key=lambda heat: (heat.value, heat.merit), default=None)
        work = functools.partial(_run_heat, race, leader)
        with contextlib.closing(in_order(work, range(start, stop), run)) as results:
            for heat in results:
                yield heat
                done.append(heat)
                settled = count is None and (heat.value <= race.goal.good or _settled(race, done))
                if settled or heat.value <= race.goal.enough:
                    return
        start = stop


def _settled(race: Race, done: list[Heat]) -> bool:
    """Whether independent descents agree on the best value, or the effort is spent."""
    evaluations = sum(heat.evaluations for heat in done)
    best = min(heat.value for heat in done)
    earlier = min((heat.value for heat in done[:-LATER_ROUNDS]), default=best)
    effort = EFFORT * (2 if earlier > best + 0.02 * abs(best) else 1)  # more while it still pays
    if evaluations > LEAST_EVALUATIONS and evaluations * _seconds_per_evaluation(race) > effort:
        return True
    if best == math.inf:
        return False
    near, size, goal = best + AGREEMENT * abs(best), len(race.forms[0].lower), race.goal
    agreeing = [heat.value <= near for heat in done]
    fresh = [heat.value <= near for heat in done if heat.fresh]
    finishers = [value <= near for heat in done if heat.fresh for value in heat.finishers]
    if size <= 2:
        enough_finishers = sum(finishers) >= 2 + size // 2
    elif all(agreeing):
        enough_finishers = sum(finishers) >= max(3 if size <= 4 else 4, 0.75 * len(finishers))
    else:
        enough_finishers = size <= 6 and sum(fresh) >= 2 and sum(finishers) >= 4
    # Far above the bound there may be a much better valley, so agreement alone is not enough.
    is_peaky = goal.objective is not None and goal.objective.norm == "hinf" and size > 4
    if is_peaky and best > FAR * goal.good and len(fresh) < (5 if all(fresh) else 8):
        return False
    patience = 3 if sum(fresh) >= 2 else 6 if sum(agreeing) > 2 else 12
    return enough_finishers or len(done) - 1 - agreeing.index(True) >= patience


def _seconds_per_evaluation(race: Race) -> float:
    total = 0.0
    for plant in race.goal.plants:
        n, signals = plant.order + race.forms[0].order, min(plant.nw, plant.nz, 40)
        total += 3e-4 + 5e-7 * n**2 + 2e-9 * n**3 + 4e-6 * signals**2
    return total


def _run_heat(race: Race, leader: Heat | None, index: int, run: Run) -> Heat:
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
        merit=winner.merit if winner.stable else 1e100 * winner.merit,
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
    count = min(3 + len(form.lower), 8, max(2, int(FIELD_SECONDS / _seconds_per_evaluation(race))))
    seeds = [race.seeds[i] for i in rng.permutation(len(race.seeds))] if index else race.seeds
    runners = []
    for k in range(count):
        scale = race.scales.draw(rng)
        theta: Array | None = None
        if parent is not None:
            theta = parent.trail[-1][1] if parent.trail else parent.last
            theta = (
                form.vary(theta, scale, rng) if k or index % LATER_ROUNDS != FIRST_ROUND else theta
            )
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
