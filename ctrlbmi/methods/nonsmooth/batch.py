"""One batch: a few starts descend side by side, and the slower ones are dropped as they go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrlbmi.methods.nonsmooth.cost import Cost, Goal
from ctrlbmi.methods.nonsmooth.local_run import LocalRun
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale, Scales
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FIRST_ROUND, LATER_ROUNDS = 2, 6  # batches in each
STAGES = ((1, 4), (2, 2), (4, 1), (60, 1))  # laps of evaluations, and how many runs go on
NEARLY = 1.03  # times the value that is enough
BATCH_SECONDS = 0.06  # for one evaluation by every run: large plants get small batches


@dataclass(frozen=True)
class Batch:
    """The best run of one batch: its admissible points, the best last, and where it ended."""

    parametrization: Parametrization
    trail: list[tuple[float, Array]]
    last: Array
    rank: tuple[bool, float]  # orders the batches that found no admissible point
    evaluations: int
    finishers: list[float]  # the values at which the batch's runs converged
    fresh: bool  # whether it owes nothing to earlier batches

    @property
    def value(self) -> float:
        return self.trail[-1][0] if self.trail else math.inf


@dataclass(frozen=True)
class Multistart:
    """`parametrizations` are alternatives; `seeds` are controllers worth starting from."""

    goal: Goal
    parametrizations: Sequence[Parametrization]
    scales: Scales
    seeds: Sequence[System] = ()
    initial: Sequence[Array] = ()
    cost: type[Cost] = Cost

    @property
    def seconds_per_evaluation(self) -> float:
        """A cost model. Effort is counted by it, not by the clock, so that a seed repeats."""
        total = 0.0
        for plant in self.goal.plants:
            n, signals = plant.order + self.parametrizations[0].order, min(plant.nw, plant.nz, 40)
            total += 3e-4 + 5e-7 * n**2 + 2e-9 * n**3 + 4e-6 * signals**2
        return total


def run_batch(search: Multistart, leader: Batch | None, index: int, run: Run) -> Batch:
    """Descend from a few starts. Batches of even index vary the `leader`, if there is one."""
    parent = leader if index % 2 == 0 else None
    parametrization = (
        parent.parametrization
        if parent
        else search.parametrizations[(index + 1) // 2 % len(search.parametrizations)]
    )
    rng = run.rng(index)
    everyone = local_runs = _starts(search, parametrization, parent, index, rng)
    lap, enough = 16 + 4 * len(parametrization.lower), search.goal.enough
    followers: list[tuple[LocalRun, LocalRun]] = []
    for laps, keep in STAGES:
        for local_run in local_runs:
            local_run.advance(laps * lap, run)
            if 0 < local_run.value < NEARLY * enough:  # it may spare all the others their work
                local_run.advance(4 * lap, run)
            if local_run.done and local_run.value <= max(enough, search.goal.good):
                local_runs = [local_run]
                break
        local_runs = _distinct(sorted(local_runs, key=lambda local_run: local_run.rank), followers)[
            :keep
        ]
    for scale in search.scales.choices[4::4]:
        theta = (
            parametrization.revived(local_runs[0].theta, scale, rng)
            if local_runs[0].trail
            else None
        )
        if theta is not None and local_runs[0].value > enough:
            everyone = [*everyone, _local_run(search, parametrization, theta, scale)]
            everyone[-1].advance(12 * lap, run)
            local_runs = sorted([local_runs[0], everyone[-1]], key=lambda local_run: local_run.rank)
    winner = min(everyone, key=lambda local_run: (local_run.value, local_run.rank))
    winner.finish(4 * lap, run)
    led = dict(followers)
    ends = [led.get(local_run, local_run) for local_run in everyone]
    return Batch(
        parametrization=parametrization,
        trail=winner.trail,
        last=winner.theta,
        rank=(not winner.stable, winner.merit),
        evaluations=sum(local_run.evaluations for local_run in everyone),
        finishers=[local_run.value for local_run in ends if local_run.done and local_run.trail],
        fresh=parent is None,
    )


def _distinct(ranked: list[LocalRun], followers: list[tuple[LocalRun, LocalRun]]) -> list[LocalRun]:
    """Drop each run that is very near a better one, and note whom it follows."""
    leaders: list[LocalRun] = []
    for local_run in ranked:
        leader = next((other for other in leaders if local_run.follows(other)), None)
        if leader is None:
            leaders.append(local_run)
        else:
            followers.append((local_run, leader))
    return leaders


def _starts(
    search: Multistart,
    parametrization: Parametrization,
    parent: Batch | None,
    index: int,
    rng: np.random.Generator,
) -> list[LocalRun]:
    """A batch's runs: the user's start, seeds and random draws, or variations of a parent."""
    given = search.initial if index == 0 else []
    count = min(
        3 + len(parametrization.lower),
        8,
        max(2, int(BATCH_SECONDS / search.seconds_per_evaluation)),
    )
    seeds = [search.seeds[i] for i in rng.permutation(len(search.seeds))] if index else search.seeds
    local_runs = []
    for k in range(count):
        scale = search.scales.draw(rng)
        theta: Array | None = None
        if parent is not None:
            theta = parent.trail[-1][1] if parent.trail else parent.last
            goes_on = k == 0 and index % LATER_ROUNDS == FIRST_ROUND  # once in each round
            theta = theta if goes_on else parametrization.vary(theta, scale, rng)
        elif k < len(given):
            theta = given[k]
        elif k - len(given) < min(len(seeds), count // 2 if index < FIRST_ROUND else 1):
            theta = parametrization.fit(seeds[k - len(given)], scale, rng)
        warm = theta is None and rng.random() < (
            0.5 if len(parametrization.lower) > 2 or index else 0.2
        )
        theta = parametrization.sample(scale, rng) if theta is None else theta
        boldness, patience = 10 ** rng.uniform(0.5, 2), 3 if parent and k == 0 else 1
        local_runs.append(
            _local_run(
                search,
                parametrization,
                theta,
                scale,
                boldness=boldness,
                patience=patience,
                warm=warm,
            )
        )
    return local_runs


def _local_run(
    search: Multistart, parametrization: Parametrization, theta: Array, scale: Scale, **options: Any
) -> LocalRun:
    cost = search.cost(search.goal, parametrization, search.scales.rate, search.scales.fastest)
    return LocalRun(cost, theta, parametrization.typical(scale), **options)
