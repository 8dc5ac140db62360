"""A plant's parameters as one more tunable block, so that co-design is ordinary tuning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrlbmi.models.family import Family
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.combined import Block, Combined
from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.problem.blocks.scales import Scale
from ctrlbmi.problem.criteria.criterion import Criterion, Evidence
from ctrlbmi.problem.criteria.requirements import Requirements
from ctrlbmi.problem.design_problem import DesignProblem
from ctrlbmi.problem.evaluation.iterate import Iterate, Term
from ctrlbmi.problem.views import View
from ctrlbmi.proofs.norms import Enclosure
from ctrlbmi.runtime.arrays import Array


class PlantParameters(Parametrization):
    """A static gain: how the plant's matrix differs from that at the admissible point `home`.

    It has only the rows and columns in which something varies.
    """

    def __init__(self, family: Family, home: Array) -> None:
        self.family, self.home, self.order, self.dt = family, home, 0, family.plant.dt
        self.lower, self.upper = family.lower, family.upper
        self._origin = family.matrix(home)
        varies = np.zeros(self._origin.shape, bool)
        varies.flat[family.matrix.varying if len(family.matrix.varying) else 0] = True
        self._rows, self._columns = (np.flatnonzero(varies.any(axis=k)) for k in (1, 0))
        self.shape = len(self._rows), len(self._columns)

    def matrix(self, theta: Array) -> Array:
        return (self.family.matrix(theta) - self._origin)[np.ix_(self._rows, self._columns)]

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        spread = np.zeros(self._origin.shape)
        spread[np.ix_(self._rows, self._columns)] = gradient
        return self.family.matrix.pull_back(theta, spread)

    def typical(self, scale: Scale) -> Array:
        return (self.upper - self.lower) / 3

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        point = self.family.nearest(rng.uniform(self.lower, self.upper))
        return self.home if point is None else point

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array:
        return self.home

    def named(self, theta: Array) -> dict[str, Any]:
        return self.family.named(theta)

    def from_named(self, values: Mapping[str, Any]) -> Array:
        return self.home

    def plant(self, others: Sequence["PlantParameters"]) -> GeneralizedPlant:
        """The plant at `home`, with the signals of all the plants' gains after the controller's."""
        M, plant = self._origin, self.family.plant
        into = np.hstack([np.eye(len(M))[:, each._rows] * (each is self) for each in others])
        out = np.vstack([np.eye(M.shape[1])[each._columns] * (each is self) for each in others])
        matrix = np.block([[M, into], [out, np.zeros((len(out), into.shape[1]))]])
        system = System.from_matrix(matrix, plant.nstates, plant.dt)
        return GeneralizedPlant(system, plant.nmeas + len(out), plant.ncon + into.shape[1])


@dataclass(frozen=True, kw_only=True)
class Admissible(Criterion):
    """The constraints on the plant's parameters, which come last among all the parameters."""

    name = "constraints on the parameters"
    family: Family

    def terms(self, at: Iterate, ceiling: float, sharpness: float) -> list[Term]:
        cut = len(at.theta) - len(self.family.lower)

        def term(index: int, room: float) -> Term:
            slope = self.family.room_gradient(at.theta[cut:], index)
            return Term(-room, -room, lambda: np.r_[np.zeros(cut), -slope], in_parameters=True)

        rooms = self.family.room(at.theta[cut:])
        return [term(index, room) for index, room in enumerate(rooms) if room < 0.5]

    def measure(self, evidence: Evidence) -> list[Enclosure]:
        raise AssertionError("a design is verified on the plant at its parameters")


def with_plant_parameters(
    problem: DesignProblem, families: Sequence[Family], home: Array
) -> DesignProblem:
    """The problem of the plants at `home`, with their parameters set free. It is for a search."""
    parameters, plant = [PlantParameters(family, home) for family in families], families[0].plant
    own = [Block(each, each.shape, keys=range(len(home))) for each in parameters]
    views = tuple(View(each.plant(parameters)) for each in parameters)
    hard = Requirements([*problem.requirements, Admissible(family=families[0])])
    return replace(
        problem,
        specification=replace(problem.specification, views=(views, views), hard=hard),
        alternatives=tuple(
            Combined([Block(each, (plant.ncon, plant.nmeas)), *own])
            for each in problem.alternatives
        ),
    )
