"""Controllers for the corners of a box, with their evidence, and its check."""

import math
from dataclasses import dataclass

import numpy as np

from ctrlbmi.analysis.checked_loop import CheckedLoop
from ctrlbmi.models.polytopic import Polytopic
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import identity, rational_matrix
from ctrlbmi.proofs.rational import Rational
from ctrlbmi.proofs.scheduled import corner_loops, has_gain_below, has_poles_within
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class Schedule:
    """`lyapunov` is to prove an L2 gain below `level`, and `contraction` the limit on the
    controller's poles. Where nothing varies, the loop's norm may stand for the first."""

    controllers: tuple[System, ...]
    level: float
    lyapunov: Array | None
    contraction: Array | None = None


def pole_radius(max_pole: float, dt: float) -> float:
    """How far a pole may be from 0, or in discrete time from 1, for ``|log(z)| <= max_pole dt``."""
    if not dt or max_pole == math.inf:
        return max_pole
    return -math.expm1(-max_pole * dt) * (1 - 1e-12)


def is_proved(plant: Polytopic, schedule: Schedule, radius: float) -> bool:
    """Whether the checker confirms a schedule on the plant's own numbers."""
    controllers, first = schedule.controllers, schedule.controllers[0]
    shape = first.order + plant.ncon, first.order + plant.nmeas
    if len(controllers) != len(plant.corners) or not all(
        K.order == first.order and K.matrix.shape == shape and np.isfinite(K.matrix).all()
        for K in controllers
    ):
        return False
    exact = [Rational(*map(rational_matrix, (K.A, K.B, K.C, K.D))) for K in controllers]
    if radius < math.inf and first.order:
        steps = [K.A - identity(K.order) * int(bool(plant.dt)) for K in exact]
        if schedule.contraction is None or not has_poles_within(
            steps, schedule.contraction, radius
        ):
            return False
    if schedule.lyapunov is None:
        return len(controllers) == 1 and frozen_norm(plant, first) <= schedule.level
    loops = corner_loops(plant.corners, exact)
    return bool(loops) and has_gain_below(
        loops or [], schedule.lyapunov, schedule.level, bool(plant.dt)
    )


def frozen_norm(plant: Polytopic, K: System) -> float:
    """A proved upper bound on the H-infinity norm of the loop at the first corner."""
    loop = CheckedLoop.of(plant.frozen([0]), K, exact=True)
    found = loop.stable and loop.norm("hinf", range(loop.shape[1]), range(loop.shape[0]))
    return found.upper if found else math.inf
