"""The least level of the vertex inequalities, through a sequence of points well inside them.

An SDP solver's optimum lies on the boundary, and on a stiff or singular plant no controller can be
rebuilt from it. Here each point minimizes a barrier function, in states in which the point before
is diagonal. A charge on the growth of R and S keeps them no larger than the level needs.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.builders.scheduled import vertex_inequalities
from ctrlbmi.core.bmi.centring import Barrier
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.core.modeling.expressions import Model, block, positive_definite
from ctrlbmi.models.balancing import balancing_transform, transformed
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_CENTRES, MOST_FAILURES = 120, 4
CHARGE = 2.0  # on the relative growth of R and S, for each barrier that rewards it
BOLDNESS = 6.0  # the weight of the level over the one that would just keep it falling


@dataclass(frozen=True)
class Centre:
    """In the states ``inv(T) x``, ``R = S = diag(sigma)`` is inside for a level and a step.

    For loops, which have no controls, only R counts. `weight` is the level's in the barrier.
    """

    T: Array
    sigma: Array
    level: float
    step: float
    weight: float = 0.0

    @classmethod
    def guess(cls, order: int, step: float) -> "Centre":
        """A start for conditioned plants, which need not be inside."""
        return cls(np.eye(order), np.full(order, 2.0), 1.0, step)

    def seen(self, vertices: Sequence[GeneralizedPlant]) -> list[GeneralizedPlant]:
        """The plants in its states."""
        return [replace(each, system=transformed(each.system, self.T)) for each in vertices]


def centres(
    vertices: Sequence[GeneralizedPlant], start: Centre, accuracy: float, run: Run
) -> Iterator[Centre]:
    """Points at the start's step, until the level has settled to a relative `accuracy`."""
    here, before, failures = start, math.inf, 0
    for _ in range(MOST_CENTRES):
        found = None
        with contextlib.suppress(np.linalg.LinAlgError):
            found, degree = _centred(vertices, here, run)
        if found is None:
            if here is start or (failures := failures + 1) > MOST_FAILURES or run.expired:
                return
            here = replace(here, weight=here.weight / 3)
            continue
        yield found
        fall, enough = abs(math.log(found.level / here.level)), degree / accuracy
        if run.expired or (found.weight >= enough and fall < accuracy / 3):
            return
        weight = min(4 * found.weight, BOLDNESS * degree / (fall + 1e-300), enough)
        is_creeping = 0.6 * before < fall < 0.1  # the charge holds it back
        here, before = replace(found, weight=max(weight, found.weight * (1 + is_creeping))), fall


def is_inside(vertices: Sequence[GeneralizedPlant], point: Centre) -> bool:
    """Whether a point meets its inequalities, in floating point."""
    problem, v, _ = _posed(vertices, point)
    return Smooth(problem).is_inside(v)


def _centred(
    vertices: Sequence[GeneralizedPlant], start: Centre, run: Run
) -> tuple[Centre | None, int]:
    problem, v, weight = _posed(vertices, start)
    smooth = Smooth(problem)
    found = Barrier(smooth, 1.0, np.full(len(v), 1e12)).centre(v, run)
    if found is None:
        return None, smooth.degree
    values, root = problem.named(np.zeros(0), found.v), np.sqrt(start.sigma)[:, None]
    R = root * np.linalg.cholesky(values["R"])
    S = root * np.linalg.cholesky(values["S"]) if "S" in values else np.linalg.inv(R).T
    T, sigma = start.T @ balancing_transform(R, S), np.linalg.svd(S.T @ R, compute_uv=False)
    return Centre(T, sigma, start.level * float(values["gamma"]), start.step, weight), smooth.degree


def _posed(vertices: Sequence[GeneralizedPlant], at: Centre) -> tuple[Problem, Array, float]:
    """The barrier's problem in variables that are identities at a point; that point; the weight."""
    model, plants, I = Model(), at.seen(vertices), np.eye(len(at.sigma))
    sides = {"R": plants, "S": [plant.dual for plant in plants]}
    if not (plants[0].ncon or plants[0].nmeas):
        del sides["S"]
    gamma, root = model.scalar("gamma", 0), np.diag(np.sqrt(at.sigma))
    matrices = {name: model.symmetric(name, len(I)) for name in sides}
    inequalities = []
    for name, views in sides.items():
        scaled = [replace(view, system=transformed(view.system, root)) for view in views]
        inequalities += vertex_inequalities(scaled, matrices[name], at.level * gamma, at.step)
    R, S = matrices["R"], matrices.get("S")
    inequalities.append(
        positive_definite(R if S is None else block([[R, np.diag(1 / at.sigma)], [None, S]]))
    )
    weight = at.weight or 2.0 * sum(each.matrix.shape[0] for each in inequalities)
    charge = CHARGE * (len(plants) + 1)
    cost = sum((charge * M.trace() for M in matrices.values()), weight * gamma)
    problem = model.problem(inequalities, cost)
    v = np.ones(len(problem.lower))
    for name in sides:
        v[problem.places[name]] = I
    return problem, v, weight
