"""Designs by other methods, from which descents start."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlbmi.methods.full_order import stabilizing_controllers
from ctrlbmi.methods.inequalities.starts import candidates
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.models.generalized import GeneralizedPlant, shift
from ctrlbmi.models.reduction import reduced
from ctrlbmi.models.system import System
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.runtime.run import Run

SEEDED_ORDER = 60  # on larger plants, full-order designs cost more than they help as starts


@dataclass(frozen=True)
class ReciprocalDesigns:
    """One plant's designs by reciprocal matrices and by cone complementarity."""

    plant: GeneralizedPlant
    order: int
    objective: str
    decay: float

    @classmethod
    def of(cls, problem: DesignProblem) -> "ReciprocalDesigns | None":
        """For the first plant, if the controller is a matrix of free entries."""
        if problem.entries is None:
            return None
        objective = problem.channel.norm if problem.channel else "stabilize"
        return cls(
            problem.objective_plants[0], problem.order, objective, problem.requirements.decay
        )

    @property
    def effort(self) -> float:
        """Seconds for one call, by a cost model."""
        return 0.08 + 1e-3 * (self.plant.order + self.order) ** 3

    def __call__(self, stream: int, run: Run) -> list[System]:
        found = candidates(self.plant.shifted(self.decay), self.order, self.objective, run, stream)
        return [shift(K, -self.decay) for K in found]


def seeds_for(problem: DesignProblem, optima: Sequence[Optimum], run: Run) -> list[System]:
    """No feedback at all, and full-order designs cut down to the order."""
    plant = problem.generalized[0]
    seeds = [System.from_matrix(np.zeros((plant.ncon, plant.nmeas)), 0, problem.dt)]
    if problem.order == 0 or (plant.order > SEEDED_ORDER and problem.order < plant.order):
        return seeds
    sources = [optimum.controllers(tol, run) for tol in (0.1, 1.0) for optimum in optima[:1]]
    inner = (problem.feedback_plants or problem.generalized)[0]
    sources.append(stabilizing_controllers(inner, 1.2 * problem.requirements.decay))
    for K in itertools.chain.from_iterable(itertools.islice(source, 1) for source in sources):
        with contextlib.suppress(np.linalg.LinAlgError):
            seeds.insert(-1, reduced(K, problem.order))
    return seeds
