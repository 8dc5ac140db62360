"""Full-order H-infinity controllers from two Riccati equations."""

from collections.abc import Iterator

import numpy as np

from ctrlbmi.plants.partition import Partition
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.levels import LevelTest
from ctrlbmi.riccati.sides import ZERO, regularizations, regularized
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

SLOWEST = 1e-7  # a slower pole is probably a zero on the axis that rounding has moved


def hinf_controllers(
    plant: Partition, optimum: float, tol: float, run: Run, least: float
) -> Iterator[System]:
    """Yield controllers for a conditioned continuous plant, for as long as the caller wants more.

    They aim at `optimum` plus the share `tol`. Singular plants are regularized, the mildest
    controller first, and the caller verifies each on the plant itself.
    """
    known = optimum < np.inf
    optimum = max(optimum, least / 2)
    if known:
        target = optimum * (1 + tol)
        for test in _tests(plant, regularizations(np.sqrt(target)), run):
            yield from _central(test, target, SLOWEST)
    start = optimum if known else 1.0
    for test in _tests(plant, regularizations(np.sqrt(start), 2), run):
        level = test.bracket(tol / 4, run, start, least).reached
        if np.isfinite(level):
            start = level
            for share in (tol, 10 * tol, 1.0):
                yield from _central(test, level * (1 + share))


def parrott_gain(plant: Partition, level: float) -> Array:
    """The central Dk that keeps ``D11 + D12 Dk D21`` below a level that allows it."""
    D11, D12, D21 = (plant.blocks[name] for name in ("D11", "D12", "D21"))
    left, right = np.linalg.pinv(D12, rtol=ZERO), np.linalg.pinv(D21, rtol=ZERO)
    rows, columns = D11 - D12 @ left @ D11, D11 - D11 @ right @ D21
    fixed = rows - rows @ right @ D21  # the corner that no gain changes
    slack = level**2 * np.eye(len(fixed)) - fixed @ fixed.T
    return -left @ (D11 + columns @ fixed.T @ np.linalg.solve(slack, rows)) @ right


def _tests(
    plant: Partition, ladder: list[tuple[float, float, float]], run: Run
) -> Iterator[LevelTest]:
    for weights in ladder:
        if run.expired:
            return
        test = LevelTest(regularized(plant, *weights))
        if test.regular:
            yield test


def _central(test: LevelTest, level: float, slowest: float = 0.0) -> Iterator[System]:
    """The central controller, if the level is reached (Zhou, Doyle and Glover, Theorem 17.1)."""
    verdict = test(level)
    if verdict.solutions is None or verdict.margin < slowest:
        return
    X, Y = verdict.solutions
    control, estimation = test.control, test.estimation
    A, B1, B2, _, C2, _, D12, D21, _ = test.plant.blocks.values()
    F1, F2 = control.gains(level, X)
    L1, L2 = (gain.T for gain in estimation.gains(level, Y))
    Dk = parrott_gain(test.plant, level)
    measured = C2 + D21 @ F1
    Bk = np.linalg.solve(np.eye(len(A)) - Y @ X / level**2, (B2 + L1 @ D12) @ Dk - L2)
    yield System(A + B1 @ F1 + B2 @ F2 - Bk @ measured, Bk, F2 - Dk @ measured, Dk)
