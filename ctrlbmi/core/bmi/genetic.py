"""The genetic algorithms of Kawanishi and Ikuyama: UNDX and EDX, the minimal generation gap, and
innately split populations. Algorithm 2 adds the individual that a relaxed LMI proposes.

The populations do not mix, so those of one cohort take each step together, on stacked arrays.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlbmi.core.bmi import local
from ctrlbmi.core.bmi.landscape import Landscape, genes_of
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

__all__ = ["evolve", "genes_of"]

# The paper's settings.
SPREAD, POPULATION, EDX_CHANCE, EDX_CHILDREN, CROSSOVERS, PATIENCE = 0.1, 30, 0.5, 30, 15, 100
# What the paper leaves open. Progress is a share of the way to the best of all the populations, or
# of the fitness if that is more. Two best members whose x are so close, in the box, share a valley.
PROGRESS, LEAST_PROGRESS, SAME_VALLEY = 0.05, 1e-6, 0.01
# These are not tied to n_jobs, so that results are not.
FEWEST_ALIVE, FIRST_COHORT, LARGEST_COHORT, COHORT_WORK = 8, 4, 96, 2e5
GROWTH = 2  # of a cohort for each population that ends: large ones are cheaper, but slower to end
AHEAD_WORK = 2.5e4  # so much rating costs about as much as one more call
# The populations are compared after so many generations of a cohort in all, within these limits for
# each. So the first small cohort gets far, however short the time.
ROUND, SHORTEST_ROUND, LONGEST_ROUND = 1600, 25, 400


@dataclass
class Population:
    """One small population: its `marks` when they last made progress, and the generations since."""

    members: Array
    fitness: Array
    records: Array
    idle: int = 0

    @classmethod
    def founded(
        cls, landscape: Landscape, rng: np.random.Generator, centre: Array | None
    ) -> "Population":
        """Members spread over a small box around a centre, by default a random one."""
        lower, upper = landscape.lower, landscape.upper
        middle = rng.uniform(lower, upper) if centre is None else centre
        half = SPREAD * (upper - lower) / 2
        low, high = np.maximum(lower, middle - half), np.minimum(upper, middle + half)
        members = rng.uniform(low, high, (POPULATION, len(lower)))
        members[0] = middle
        fitness = landscape(members)
        return cls(members, fitness, marks(fitness))

    @property
    def champion(self) -> Array:
        return self.members[self.fitness.argmin()]


def marks(fitness: Array) -> Array:
    """The best and the median fitness. The best member is a parent in only one generation of 15."""
    return np.sort(fitness)[..., [0, POPULATION // 2]]


def breed(
    landscape: Landscape, members: Array, fitness: Array, rng: np.random.Generator, run: Run
) -> None:
    """One generation of each population, in place: steps 3 to 8 of Algorithm 1, or of 2."""
    rows, chosen = np.arange(len(members))[:, None], rng.random(fitness.shape).argsort()[:, :3]
    chosen[:, :2] = chosen[rows, fitness[rows, chosen[:, :2]].argsort()]
    parents, values = members[rows, chosen], fitness[rows, chosen]
    extrapolating = rng.random(len(members)) < EDX_CHANCE
    if (k := np.flatnonzero(extrapolating)).size:
        parents[k, 0], values[k, 0] = edx(landscape, parents[k], values[k, 0], rng)
    if (k := np.flatnonzero(~extrapolating)).size:
        parents[k, :2], values[k, :2] = _selected(landscape, parents[k], values[k], rng, run)
    members[rows, chosen], fitness[rows, chosen] = parents, values


def edx(
    landscape: Landscape, parents: Array, best: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Step 4: children beside the better parent, (15) and (16), whom a better one replaces at once.

    Where fitness is cheap, several children are rated ahead; those after a better one are redone.
    """
    count, _, size = parents.shape
    parents, best, born = parents.copy(), best.copy(), np.zeros(count, int)
    normal = rng.normal(size=(count, EDX_CHILDREN, size))
    ahead = np.arange(int(np.clip(AHEAD_WORK / (count * landscape.rating), 1, EDX_CHILDREN)))
    while (k := np.flatnonzero(born < EDX_CHILDREN)).size:
        turns, own = born[k, None] + ahead, parents[k]
        children = own[:, :1] + _sideways(own, normal[k[:, None], turns % EDX_CHILDREN])
        children = children.clip(landscape.lower, landscape.upper)
        values = landscape(children)
        better = (values < best[k, None]) & (turns < EDX_CHILDREN)
        won, first = better.any(axis=1), better.argmax(axis=1)
        parents[k[won], 0], best[k[won]] = children[won, first[won]], values[won, first[won]]
        born[k] += np.where(won, first + 1, len(ahead))
    return parents[:, 0], best


def undx(parents: Array, rng: np.random.Generator) -> Array:
    """Pairs of children around the main parents' midpoint: equations (11) to (13)."""
    count, _, size = parents.shape
    along = rng.normal(0, 0.5, (count, CROSSOVERS, 1)) * (parents[:, 1:2] - parents[:, :1])
    steps = along + _sideways(parents, rng.normal(size=(count, CROSSOVERS, size)))
    return parents[:, :2].mean(axis=1, keepdims=True) + np.hstack([steps, -steps])


def _sideways(parents: Array, normal: Array) -> Array:
    """Normal steps across the main parents' line, scaled by the third parent's distance to it."""
    line = parents[:, 1:2] - parents[:, :1]
    offsets = np.concatenate([parents[:, 2:] - parents[:, :1], normal], axis=1)
    offsets -= (np.vecdot(offsets, line) / (np.vecdot(line, line) + 1e-300))[..., None] * line
    squares = np.vecdot(offsets[:, :1], offsets[:, :1])[..., None]
    return offsets[:, 1:] * (0.35 * np.sqrt(squares / line.shape[2]))


def _selected(
    landscape: Landscape, parents: Array, values: Array, rng: np.random.Generator, run: Run
) -> tuple[Array, Array]:
    """Steps 5 to 7: each family's best, and its LMI individual or a roulette's choice by rank."""
    children = undx(parents, rng).clip(landscape.lower, landscape.upper)
    families = np.hstack([parents[:, :2], children])
    fitness = np.hstack([values[:, :2], landscape(children)])
    rows, chances = np.arange(len(parents))[:, None], np.arange(fitness.shape[1] - 1, 0, -1.0)
    ranks = 1 + rng.choice(len(chances), rows.shape, p=chances / chances.sum())
    picks = fitness.argsort(kind="stable")[rows, np.hstack([0 * ranks, ranks])]
    pairs, values = families[rows, picks], fitness[rows, picks]
    if landscape.with_lmi:
        proposed = landscape.lmi_individuals(families, run)
        if (found := np.isfinite(proposed).all(axis=1)).any():
            pairs[found, 1], values[found, 1] = proposed[found], landscape(proposed[found])
    return pairs, values


def evolve(
    problem: Problem,
    with_lmi: bool,
    populations: int,
    run: Run,
    start: Point | None = None,
    watch: Callable[[Array], object] | None = None,
    enough: float = -math.inf,
) -> Outcome:
    """Let this many populations live and die.

    `watch` sees the x of the best members after each short round, and ends the search with True.
    """
    landscape = Landscape(problem, with_lmi)
    centres = {0: np.append(start.x, start.y)[landscape.genes]} if start else {}
    unborn = (Population.founded(landscape, run.rng(k), centres.get(k)) for k in range(populations))
    most = int(
        np.clip(COHORT_WORK / landscape.work, 1, min(LARGEST_COHORT, (populations + 1) // 2))
    )
    alive: list[Population] = []
    best, leading, generations, streams = start, math.inf, 0, itertools.count()
    size, is_enough = min(most, FIRST_COHORT), False
    longest = LONGEST_ROUND if watch is None else SHORTEST_ROUND
    looks = itertools.cycle([FEWEST_ALIVE, 1, 1, 1])  # how many leaders each round checks
    while True:
        alive += itertools.islice(unborn, max(FEWEST_ALIVE, 2 * size) - len(alive))
        count = -(-len(alive) // size)
        cohorts = [(next(streams), alive[k::count]) for k in range(count)]
        leading = min([leading, *(population.fitness.min() for population in alive)])
        lived = list(in_order(functools.partial(_live, landscape, leading, longest), cohorts, run))
        generations += sum(passed for passed, _ in lived)
        alive = [each for _, cohort in lived + cohorts[len(lived) :] for each in cohort]
        alive.sort(key=lambda population: population.fitness.min())
        leaders = next(looks) if best else FEWEST_ALIVE
        for rank, population in enumerate(alive):
            if rank < leaders or population.idle >= PATIENCE:
                point = _point(landscape, population, run)
                best = point if point and (best is None or point.value < best.value) else best
                if watch is not None:
                    is_enough |= watch(population.champion[: problem.nx]) is True
        run.record(generations, -math.inf, best.value if best else math.inf, "generations")
        is_enough |= best is not None and (best.value <= enough or not problem.has_cost)
        if not alive or run.expired or is_enough:
            return Outcome(best, iterations=generations)
        survivors = _survivors(alive, landscape)
        alive, size = survivors, min(most, size + GROWTH * (len(alive) - len(survivors)))


def _live(
    landscape: Landscape, leading: float, longest: int, task: tuple[int, list[Population]], run: Run
) -> tuple[int, list[Population]]:
    """One round of a cohort: how many generations passed in all, and the populations after it."""
    rng, cohort = run.rng(task[0], 1), task[1]
    members, fitness = np.array([p.members for p in cohort]), np.array([p.fitness for p in cohort])
    records, idle = np.array([p.records for p in cohort]), np.array([p.idle for p in cohort])
    passed = 0
    for _ in range(min(max(ROUND // len(cohort), SHORTEST_ROUND), longest)):
        k = np.flatnonzero(idle < PATIENCE)
        if not len(k) or run.expired:
            break
        living, values, before = members[k], fitness[k], records[k]
        breed(landscape, living, values, rng, run)
        members[k], fitness[k], passed = living, values, passed + len(k)
        needed = np.maximum(PROGRESS * (before - leading), LEAST_PROGRESS * abs(before) + 1e-9)
        progress = marks(values) < before - needed
        records[k] = np.where(progress, marks(values), before)
        idle[k] = np.where(progress.any(axis=1), 0, idle[k] + 1)
    return passed, list(map(Population, members, fitness, records, idle.tolist()))


def _point(landscape: Landscape, population: Population, run: Run) -> Point | None:
    """The best member as a checked point; a dying population's is repaired if it must be."""
    problem = landscape.problem
    x, y = np.split(landscape.evaluate(population.champion[None])[1][0], [problem.nx])
    point = problem.checked(x, y)
    return point or (local.restore(problem, x, y, run) if population.idle >= PATIENCE else None)


def _survivors(ranked: list[Population], landscape: Landscape) -> list[Population]:
    """Drop the populations that have stalled, and all but the best in any one valley.

    The problem is convex in y, so x alone tells the valleys apart.
    """
    nx = landscape.problem.nx
    champions = np.array([population.champion[:nx] for population in ranked])
    near = SAME_VALLEY * (landscape.upper - landscape.lower)[:nx]
    return [
        population
        for k, population in enumerate(ranked)
        if population.idle < PATIENCE
        and not np.all(abs(champions[:k] - champions[k]) <= near, axis=1).any()
    ]
