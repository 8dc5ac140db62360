"""What plants with constant parameters say of every scheduled controller."""

from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.full_order import NOISE
from ctrlbmi.methods.riccati.optimum import STIFF, Optimum
from ctrlbmi.models.plant import for_searches
from ctrlbmi.models.polytopic import Polytopic
from ctrlbmi.problem.limits import channel_of
from ctrlbmi.problem.obstacles import check_plant_modes
from ctrlbmi.problem.optimality import negligible_norm
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

LOOSE = 0.003  # a wider bracket is worth long numbers


class Frozen(NamedTuple):
    """No controller has an L2 gain below `bound`. If that is zero, so is a `negligible` gain."""

    bound: float
    negligible: float


def frozen_bound(plant: Polytopic, accuracy: float, run: Run) -> Frozen:
    """The largest H-infinity optimum at the corners and the centre, where parameters may stay.

    It raises `InfeasibleError` if one of those plants cannot be stabilized.
    """
    count = len(plant.corners)
    members = {_where(point): plant.frozen([k]) for k, point in enumerate(plant.points)}
    if count > 1:
        members["the plant at the centre of its ranges"] = plant.frozen(range(count))
    channel = channel_of(plant.frozen([0]), "hinf", None, None)
    for name, member in members.items():
        check_plant_modes(member, name)
    negligible, bound = negligible_norm(list(members.values()), channel), 0.0
    for member in members.values():
        if not run.expired:
            optimum = Optimum.of(for_searches(member), "hinf", accuracy, run, negligible)
            is_stiff = _is_stiff(optimum.image.plant.system.A)
            if is_stiff or optimum.reached * optimum.unit > bound * (1 + accuracy):
                optimum = optimum.confirmed(accuracy, run)
                if is_stiff or optimum.reached > max(optimum.proved * (1 + LOOSE), optimum.least):
                    optimum = optimum.extended(accuracy, run) or optimum
                bound = max(bound, optimum.proved * optimum.unit)
    return Frozen(0.0, negligible) if bound <= NOISE * negligible else Frozen(bound, 0.0)


def _is_stiff(A: Array) -> bool:
    """Whether floating point may put the optimum far too low."""
    speeds = abs(np.linalg.eigvals(A))
    return bool(speeds[speeds > 0].min(initial=np.inf) < STIFF**2 * speeds.max())


def _where(point: dict[str, float]) -> str:
    values = ", ".join(f"{name} = {value!r}" for name, value in point.items())
    return f"the plant at {values}" if point else "this plant"
