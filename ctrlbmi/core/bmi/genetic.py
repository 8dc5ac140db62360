"""The genetic algorithms of Kawanishi and Ikuyama: UNDX and EDX, the minimal generation gap, and
innately split populations. Algorithm 2 adds the individual that a relaxed LMI proposes."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlbmi.core.bmi import local
from ctrlbmi.core.bmi.problem import Point, Problem
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.bmi.solution import Outcome
from ctrlbmi.core.conic import sdp
from ctrlbmi.core.conic.cones import spans
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.parallel import in_order
from ctrlbmi.runtime.run import Run

# The paper's settings.
SPREAD, POPULATION, EDX_CHANCE, EDX_CHILDREN, CROSSOVERS, PATIENCE = 0.1, 30, 0.5, 30, 15, 100
ALIVE = 8  # populations that live at once; it is not tied to n_jobs, so that results are not
SAME_VALLEY = 0.01  # populations whose best members are this close, as a share of the box
PENALTY = 1e4


def level_variable(problem: Problem) -> tuple[int, Array] | None:
    """The entry of y that is only a bound on eigenvalues, as t in F <= t I, and its weight by row.

    Such a variable is no gene: its best value follows from the others.
    """
    e = problem.entries
    for j in np.unique(e.column[(e.row == 0) & (e.column > 0) & (e.value > 0)]):
        if problem.coupled[j - 1] or np.isfinite(problem.upper[problem.nx + j - 1]):
            continue
        column = problem.rows_at(np.zeros(problem.nx))[:, [j]].toarray().ravel()
        weights = np.zeros(len(column))
        for cone, span in spans(problem.cones, 1):
            weights[span] = np.repeat(np.maximum(cone.slack(column[span]), 0), cone.width)
            if not np.allclose(column[span], weights[span] * cone.identity(), rtol=1e-12, atol=0):
                break
        else:
            return int(j - 1), weights
    return None


def genes_of(problem: Problem) -> Array:
    """Which entries of (x, y) the algorithms vary, and so need bounds on."""
    genes, level = np.ones(len(problem.lower), bool), level_variable(problem)
    if level is not None:
        genes[problem.nx + level[0]] = False
    return genes


class Landscape:
    """The fitness of genes: the cost, plus a penalty on what the level variable cannot absorb."""

    def __init__(self, problem: Problem, with_lmi: bool) -> None:
        self.problem, self.genes, self._level = problem, genes_of(problem), level_variable(problem)
        self.lower, self.upper = problem.lower[self.genes], problem.upper[self.genes]
        self._relaxation = Relaxation(problem, "mccormick") if with_lmi else None
        dense = problem.terms.nnz > 0.1 * math.prod(problem.terms.shape)
        self._terms = problem.terms.toarray() if dense else problem.terms

    def __call__(self, brood: Array) -> Array:
        return self.evaluate(brood)[0]

    def evaluate(self, brood: Array) -> tuple[Array, Array]:
        """The fitness and the full (x, y) of each row, with one eigenvalue call for each cone."""
        problem, nx = self.problem, self.problem.nx
        points = np.zeros((len(brood), len(self.genes)))
        points[:, self.genes] = brood
        one_y = np.column_stack([np.ones(len(brood)), points[:, nx:]])
        products = problem.monomials(points[:, :nx])[:, :, None] * one_y[:, None, :]
        values = (self._terms @ products.reshape(len(brood), -1).T).T
        broken, level = np.zeros(len(brood)), np.full(len(brood), -np.inf)
        for cone, span in spans(problem.cones, 1):
            shortfall = -cone.slack(values[:, span])
            weights = self._level[1][span][:: cone.width] if self._level else np.zeros(cone.count)
            eased = weights > 0
            level = np.maximum(
                level, (shortfall[:, eased] / weights[eased]).max(axis=1, initial=-np.inf)
            )
            broken = np.maximum(broken, shortfall[:, ~eased].max(axis=1, initial=0))
        cost = values[:, 0]
        if self._level is not None:
            j = self._level[0]
            points[:, nx + j] = np.maximum(level, max(problem.lower[nx + j], -1e12))
            cost = cost + problem.terms[0, j + 1] * points[:, nx + j]
        return cost + PENALTY * broken, points

    def lmi_individual(self, family: Array, run: Run) -> Array | None:
        """The optimum of McCormick's relaxation on the family's bounding box: equation (31)."""
        if self._relaxation is None:
            return None
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[self.genes], upper[self.genes] = family.min(axis=0), family.max(axis=0)
        v = sdp.guess(self._relaxation.conic(lower, upper), run)
        if v is None:
            return None
        relaxed = self._relaxation.read(v, lower, upper)
        return np.append(relaxed.x, relaxed.y)[self.genes]


@dataclass
class Population:
    """One small population, with its own random numbers."""

    members: Array
    fitness: Array
    rng: np.random.Generator
    generations: int = 0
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
        return cls(members, landscape(members), rng)

    @property
    def champion(self) -> Array:
        return self.members[self.fitness.argmin()]

    def breed(self, landscape: Landscape, run: Run) -> None:
        """One generation: steps 3 to 8 of Algorithm 1, or of Algorithm 2."""
        before = self.fitness.min()
        first, second, third = self.rng.choice(POPULATION, 3, replace=False)
        if self.fitness[second] < self.fitness[first]:
            first, second = second, first
        parents = self.members[[first, second, third]]
        extrapolating = self.rng.random() < EDX_CHANCE
        children = (edx if extrapolating else undx)(parents, self.rng)
        children = np.clip(children, landscape.lower, landscape.upper)
        family = np.vstack([parents[:2], children])
        fitness = np.append(self.fitness[[first, second]], landscape(children))
        order = fitness.argsort(kind="stable")
        if order[0] != 1:
            self.members[first], self.fitness[first] = family[order[0]], fitness[order[0]]
        if not extrapolating:
            proposed = landscape.lmi_individual(family, run)
            if proposed is None:  # the roulette wheel, by rank
                chances = np.arange(len(family) - 1, 0, -1.0)
                pick = self.rng.choice(order[1:], p=chances / chances.sum())
                self.members[second], self.fitness[second] = family[pick], fitness[pick]
            else:
                self.members[second], self.fitness[second] = proposed, landscape(proposed[None])[0]
        self.generations += 1
        self.idle = 0 if self.fitness.min() < before - 1e-6 * abs(before) - 1e-9 else self.idle + 1


def undx(parents: Array, rng: np.random.Generator) -> Array:
    """Pairs of children around the main parents' midpoint: equations (11) to (13)."""
    along = rng.normal(0, 0.5, (CROSSOVERS, 1)) * (parents[1] - parents[0])
    steps = along + _sideways(parents, CROSSOVERS, rng)
    return parents[:2].mean(axis=0) + np.vstack([steps, -steps])


def edx(parents: Array, rng: np.random.Generator) -> Array:
    """Children beside the better parent: equations (15) and (16)."""
    return parents[0] + _sideways(parents, EDX_CHILDREN, rng)


def _sideways(parents: Array, count: int, rng: np.random.Generator) -> Array:
    """Normal steps across the main parents' line, scaled by the third parent's distance to it."""
    line = parents[1] - parents[0]
    line = line / (np.linalg.norm(line) or 1)
    offsets = np.vstack([parents[2] - parents[0], rng.normal(size=(count, len(line)))])
    offsets -= np.outer(offsets @ line, line)
    return offsets[1:] * np.linalg.norm(offsets[0]) * 0.35 / math.sqrt(len(line))


def evolve(
    problem: Problem,
    with_lmi: bool,
    populations: int,
    run: Run,
    start: Point | None = None,
    watch: Callable[[Array], object] | None = None,
    enough: float = -math.inf,
) -> Outcome:
    """Let this many populations live and die. `watch` sees the x of each one's best member."""
    landscape = Landscape(problem, with_lmi)
    centres = {0: np.append(start.x, start.y)[landscape.genes]} if start else {}
    unborn = (Population.founded(landscape, run.rng(k), centres.get(k)) for k in range(populations))
    alive: list[Population] = []
    best, generations = start, 0
    while True:
        alive += [young for _, young in zip(range(ALIVE - len(alive)), unborn, strict=False)]
        generations -= sum(population.generations for population in alive)
        alive = list(in_order(functools.partial(_live, landscape), alive, run)) or alive
        generations += sum(population.generations for population in alive)
        alive.sort(key=lambda population: population.fitness.min())
        for population in alive:
            point = _point(landscape, population, run)
            best = point if point and (best is None or point.value < best.value) else best
            if watch is not None:
                watch(population.champion[: problem.nx])
        run.record(max(generations, 0), -math.inf, best.value if best else math.inf, "generations")
        if not alive or run.expired or (best and (best.value <= enough or not problem.has_cost)):
            return Outcome(best, iterations=max(generations, 0))
        alive = _survivors(alive, landscape)


def _live(landscape: Landscape, population: Population, run: Run) -> Population:
    for _ in range(4 * PATIENCE):
        if population.idle >= PATIENCE or run.expired:
            break
        population.breed(landscape, run)
    return population


def _point(landscape: Landscape, population: Population, run: Run) -> Point | None:
    """The best member as a checked point; a dying population's is repaired if it must be."""
    problem = landscape.problem
    x, y = np.split(landscape.evaluate(population.champion[None])[1][0], [problem.nx])
    point = problem.checked(x, y)
    return point or (local.restore(problem, x, y, run) if population.idle >= PATIENCE else None)


def _survivors(ranked: list[Population], landscape: Landscape) -> list[Population]:
    """Drop the populations that have stalled, and all but the best in any one valley."""
    near = SAME_VALLEY * (landscape.upper - landscape.lower)
    return [
        population
        for k, population in enumerate(ranked)
        if population.idle < PATIENCE
        and not any(
            np.all(abs(population.champion - other.champion) <= near) for other in ranked[:k]
        )
    ]
