"""Full-order H-infinity controllers from two Riccati equations."""

import numpy as np

from ctrlbmi.methods.riccati.levels import LevelTest
from ctrlbmi.models.extended import solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.parrott import parrott_gain
from ctrlbmi.models.system import System


def central_controller(plant: GeneralizedPlant, level: float) -> System | None:
    """The central controller of a regular plant (Zhou, Doyle and Glover, Theorem 17.1)."""
    test = LevelTest(plant, as_regular=True)
    solutions = test(level, proving=False).solutions if test.regular else None
    if solutions is None:
        return None
    X, Y = solutions
    A, B1, B2, _, C2, _, D12, D21, _ = plant.blocks.values()
    F1, F2 = test.control.gains(level, X)
    L1, L2 = (gain.T for gain in test.estimation.gains(level, Y))
    Dk = parrott_gain(plant, level)
    measured = C2 + D21 @ F1
    Bk = solve(np.eye(len(A)) - Y @ X / level**2, (B2 + L1 @ D12) @ Dk - L2)
    return System(A + B1 @ F1 + B2 @ F2 - Bk @ measured, Bk, F2 - Dk @ measured, Dk)
