"""One batch: a few starts descend side by side, and the slower ones are dropped as they go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrlbmi.methods.nonsmooth.cost import Cost, Target
from ctrlbmi.methods.nonsmooth.local_run import LocalRun
from ctrlbmi.methods.nonsmooth.seeds import ReciprocalDesigns
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale, Scales
from ctrlbmi.problem.views import FEEDBACK, WHOLE
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

AGREEMENT = 3e-3  # relative: values this near each other count as one
STAGES = ((1, 4), (2, 2), (4, 1), (60, 1))  # laps of evaluations, and how many runs go on
NEARLY = 1.03  # times the value that is enough
BATCH_SECONDS = 0.06  # for one evaluation by every run: large plants get small batches


@dataclass(frozen=True)
class Batch:
    """The best run of one batch: its admissible points, the best last, and where it ended."""

    alternative: int  # the place of `tunable` in the search
    tunable: Parametrization
    trail: list[tuple[float, Array]]
    last: Array
    rank: tuple[bool, float]  # orders the batches that found no admissible point
    evaluations: int
    effort: float  # seconds, by a cost model
    starts: int  # those that were followed until it was clear where they go
    ends: list[float]  # the values at which the batch's runs converged
    fresh: bool  # whether it owes nothing to earlier batches

    @property
    def value(self) -> float:
        return self.trail[-1][0] if self.trail else math.inf


@dataclass(frozen=True)
class Multistart:
    """`alternatives` parametrize the controller. `seeds` are controllers worth starting from, and
    `designs` makes dearer ones."""

    target: Target
    alternatives: Sequence[Parametrization]
    scales: Scales
    seeds: Sequence[System] = ()
    initial: Sequence[Array] = ()
    effort: float = 14.0  # seconds, by the cost model, after which no more batches begin
    designs: ReciprocalDesigns | None = None

    @property
    def has_no_bound(self) -> bool:
        """Whether nothing is known of how low the objective could go."""
        return bool(self.target.specification.soft) and self.target.good == -math.inf

    @property
    def seconds_per_evaluation(self) -> float:
        """A cost model. Effort is counted by it, not by the clock, so that a seed repeats."""
        total = 0.0
        wanted = self.target.specification
        views = wanted.distinct([WHOLE, *range(FEEDBACK + 1, len(wanted.views))])
        for plant in (view.plant for k in views for view in wanted.views[k]):
            n, signals = plant.order + self.alternatives[0].order, min(plant.nw, plant.nz, 40)
            total += 3e-4 + 5e-7 * n**2 + 2e-9 * n**3 + 4e-6 * signals**2
        return total * (1 + 0.6 * (len(wanted.soft) + len(wanted.hard)) * self.has_no_bound)


class Task(NamedTuple):
    """A batch to run: its number and alternative, any batch that it varies, and the best."""

    number: int
    alternative: int
    parent: Batch | None
    leader: Batch | None


def run_batch(search: Multistart, task: Task, run: Run) -> Batch:
    """Descend from a few starts by BFGS."""
    index, alternative, parent, _ = task
    tunable = search.alternatives[alternative]
    rng = run.rng(index)
    everyone = runs = _starts(search, tunable, parent, index, rng)
    lap, enough = 16 + 4 * len(tunable.lower), search.target.enough
    followers: list[tuple[LocalRun, LocalRun]] = []
    for laps, keep in STAGES:
        for each in runs:
            each.advance(laps * lap, run)
            if 0 < each.value < NEARLY * enough:  # it may spare all the others their work
                each.advance(4 * lap, run)
            if each.done and each.value <= max(enough, search.target.good):
                runs = [each]
                break
        runs = _distinct(sorted(runs, key=lambda each: each.rank), followers)[:keep]
    for scale in search.scales.choices[4::4]:
        theta = tunable.revived(runs[0].theta, scale, rng) if runs[0].trail else None
        if theta is not None and runs[0].value > enough:
            everyone = [*everyone, local_run_from(search, tunable, theta, scale)]
            everyone[-1].advance(12 * lap, run)
            runs = sorted([runs[0], everyone[-1]], key=lambda each: each.rank)
    winner = min(everyone, key=lambda each: (each.value, each.rank))
    winner.finish(4 * lap, run)
    led = dict(followers)
    ends = [led.get(each, each) for each in everyone]
    values = [each.value for each in ends if each.done and each.trail]
    evaluations = sum(each.evaluations for each in everyone)
    return Batch(
        alternative=alternative,
        tunable=tunable,
        trail=winner.trail,
        last=winner.theta,
        rank=(not winner.stable, winner.merit),
        evaluations=evaluations,
        effort=evaluations * search.seconds_per_evaluation,
        starts=max(len(values), 1),
        ends=values,
        fresh=parent is None,
    )


def _distinct(ranked: list[LocalRun], followers: list[tuple[LocalRun, LocalRun]]) -> list[LocalRun]:
    """Drop each run that is very near a better one, and note whom it follows."""
    leaders: list[LocalRun] = []
    for each in ranked:
        leader = next((other for other in leaders if each.follows(other)), None)
        if leader is None:
            leaders.append(each)
        else:
            followers.append((each, leader))
    return leaders


def _starts(
    search: Multistart,
    tunable: Parametrization,
    parent: Batch | None,
    index: int,
    rng: np.random.Generator,
) -> list[LocalRun]:
    """A batch's runs: the user's start, seeds and random draws, or variations of a parent."""
    given = search.initial if index == 0 else []
    count = min(
        3 + len(tunable.lower),
        8,
        max(2, int(BATCH_SECONDS / search.seconds_per_evaluation)),
    )
    seeds = [search.seeds[i] for i in rng.permutation(len(search.seeds))] if index else search.seeds
    runs = []
    for k in range(count):
        scale = search.scales.draw(rng)
        theta: Array | None = None
        if parent is not None:
            theta = parent.trail[-1][1] if parent.trail else parent.last
            goes_on = k == 0 and index % 6 == 2  # now and then
            theta = theta if goes_on else tunable.vary(theta, scale, rng)
        elif k < len(given):
            theta = given[k]
        elif k - len(given) < min(len(seeds), count // 2 if index < 2 else 2):
            theta = tunable.fit(seeds[k - len(given)], scale, rng)
        warm = theta is None and rng.random() < (0.5 if len(tunable.lower) > 2 or index else 0.2)
        theta = tunable.sample(scale, rng) if theta is None else theta
        boldness, patience = 10 ** rng.uniform(0.5, 2), 3 if parent and k == 0 else 1
        runs.append(
            local_run_from(
                search,
                tunable,
                theta,
                scale,
                boldness=boldness,
                patience=patience,
                warm=warm,
            )
        )
    return runs


def local_run_from(
    search: Multistart, tunable: Parametrization, theta: Array, scale: Scale, **options: Any
) -> LocalRun:
    """A descent that has not begun."""
    cost = Cost(search.target, tunable, search.scales.rate, search.scales.fastest)
    return LocalRun(cost, theta, tunable.typical(scale), **options)
