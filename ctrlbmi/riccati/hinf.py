"""Full-order H-infinity controllers from two Riccati equations."""

import numpy as np

from ctrlbmi.plants.extended import column_space, floats, is_extended, solve
from ctrlbmi.plants.partition import Partition
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.levels import LevelTest
from ctrlbmi.riccati.sides import EXTENDED_ZERO, ZERO
from ctrlbmi.runtime.arrays import Array


def central_controller(plant: Partition, level: float) -> System | None:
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


def parrott_gain(plant: Partition, level: float) -> Array:
    """The central Dk that keeps ``D11 + D12 Dk D21`` below a level that allows it."""
    D11, D12, D21 = (plant.blocks[name] for name in ("D11", "D12", "D21"))
    left, right = pseudoinverse(D12), pseudoinverse(D21)
    rows, columns = D11 - D12 @ left @ D11, D11 - D11 @ right @ D21
    fixed = rows - rows @ right @ D21  # the corner that no gain changes
    slack = level**2 * np.eye(len(fixed)) - fixed @ fixed.T
    return -left @ (D11 + columns @ fixed.T @ solve(slack, rows)) @ right


def pseudoinverse(M: Array) -> Array:
    """Moore and Penrose's, without the directions in which M is only rounding."""
    if not is_extended(M):
        return np.linalg.pinv(M, rtol=ZERO)
    V = column_space(M.T, EXTENDED_ZERO * abs(floats(M)).max(initial=0))[0]
    image = M @ V
    return V @ solve(image.T @ image, image.T)
