"""What the genetic algorithms see of a problem: the fitness of genes, and the LMI individual."""

import functools
import math

import numpy as np

from ctrlbmi.core.bmi.box_relaxations import BoxRelaxations
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.relaxation import Relaxation
from ctrlbmi.core.conic import sdp
from ctrlbmi.core.conic.cones import spans
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

PENALTY = 1e4
LONE_SOLVE = 4e4  # its overhead, in the units of `Landscape.work`
FEW, SMALL = 2, 3e3  # so few boxes, of so little work in all, are solved sooner one by one
ACCURACY = 1e-4  # of an LMI individual, over what the level may vary on its box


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
    """The fitness of genes: the cost, plus a penalty on what the level variable cannot absorb.

    `rating` is about how many numbers one fitness passes through. `work` adds its share of an LMI.
    """

    def __init__(self, problem: Problem, with_lmi: bool) -> None:
        self.problem, self.genes, self._level = problem, genes_of(problem), level_variable(problem)
        self.lower, self.upper = problem.lower[self.genes], problem.upper[self.genes]
        dense = math.prod(problem.terms.shape) < 10 * problem.terms.nnz + 10_000
        self._terms = problem.terms.toarray() if dense else problem.terms
        weights = self._level[1] if self._level else np.zeros(problem.terms.shape[0])
        self._eased = np.concatenate(
            [np.zeros(0), *(weights[span][:: cone.width] for cone, span in spans(problem.cones, 1))]
        )
        # How far each term can move the level, and what the level costs.
        self._reach = np.sqrt(np.where(weights > 0, weights, np.inf) ** -2.0 @ self._terms**2)
        self._price = problem.terms[0, self._level[0] + 1] if self._level else 0.0
        self.work = self.rating = float(problem.terms.nnz + 20 * problem.terms.shape[0])
        self._relaxation: BoxRelaxations | Relaxation | None = None
        if with_lmi and BoxRelaxations.takes(problem):
            self._relaxation = BoxRelaxations(problem, "mccormick")
            self.work += self._relaxation.work / 3
        if with_lmi and not (self._relaxation and self._relaxation.is_small):
            self._relaxation = self._lone
            self.work += LONE_SOLVE

    @functools.cached_property
    def _lone(self) -> Relaxation:
        return Relaxation(self.problem, "mccormick")

    @property
    def with_lmi(self) -> bool:
        return self._relaxation is not None

    def __call__(self, brood: Array) -> Array:
        """The fitness of genes that lie along the last axis."""
        return self.evaluate(brood.reshape(-1, len(self.lower)))[0].reshape(brood.shape[:-1])

    def evaluate(self, brood: Array) -> tuple[Array, Array]:
        """The fitness and the full (x, y) of each row, with one eigenvalue call for each cone."""
        problem, eased = self.problem, self._eased > 0
        points = self._points(brood)
        values = (self._terms @ self._products(points).T).T
        slacks = [cone.slack(values[:, span]) for cone, span in spans(problem.cones, 1)]
        shortfall = -np.concatenate([values[:, :0], *slacks], axis=1)
        cost = values[:, 0] + PENALTY * shortfall[:, ~eased].max(axis=1, initial=0)
        if self._level is not None:
            j = problem.nx + self._level[0]
            levels = shortfall[:, eased] / self._eased[eased]
            points[:, j] = levels.max(axis=1, initial=max(problem.lower[j], -1e12))
            cost += self._price * points[:, j]
        return cost, points

    def lmi_individuals(self, families: Array, run: Run) -> Array:
        """The optimum of McCormick's relaxation on each family's bounding box: equation (31).

        A row is NaN where there is none.
        """
        problem, relaxation = self.problem, self._relaxation
        lower, upper = self._points(families.min(axis=1)), self._points(families.max(axis=1))
        found = np.full(lower.shape, np.nan)
        is_stacked = isinstance(relaxation, BoxRelaxations)
        if is_stacked and len(families) <= FEW and len(families) * self.work <= SMALL:
            relaxation = self._lone
        if isinstance(relaxation, BoxRelaxations):
            if self._level is not None:  # a range for it that cuts off no optimum
                j, centre = problem.nx + self._level[0], (lower + upper) / 2
                level = self.evaluate(centre[:, self.genes])[1][:, j]
                moved = self._products(abs(centre) + upper - centre) - self._products(abs(centre))
                reach = moved @ self._reach + 1e-12 * abs(level) + 1e-100
                lower[:, j], upper[:, j] = (
                    np.maximum(level - reach, problem.lower[j]),
                    level + reach,
                )
            found = relaxation.guess(lower, upper, ACCURACY, run)
        elif relaxation is not None:
            lower, upper = np.where(self.genes, [lower, upper], [[problem.lower], [problem.upper]])
            for row, low, high in zip(found, lower, upper, strict=True):
                if (v := sdp.guess(relaxation.conic(low, high), run)) is not None:
                    relaxed = relaxation.read(v, low, high)
                    row[:] = np.append(relaxed.x, relaxed.y)
        return found[:, self.genes]

    def _points(self, brood: Array) -> Array:
        points = np.zeros((len(brood), len(self.genes)))
        points[:, self.genes] = brood
        return points

    def _products(self, points: Array) -> Array:
        """The products that the problem's terms multiply."""
        nx = self.problem.nx
        one_y = points[:, nx - 1 :].copy()
        one_y[:, 0] = 1
        products = self.problem.monomials(points[:, :nx])[:, :, None] * one_y[:, None, :]
        return products.reshape(len(points), -1)
