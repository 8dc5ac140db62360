"""Full-order H-infinity controllers from two Riccati equations."""

from collections.abc import Iterator

import numpy as np

from ctrlbmi.plants.partition import Partition
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.levels import NEGLIGIBLE, LevelTest
from ctrlbmi.riccati.sides import ZERO, regularized
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

WEIGHTS = 10.0 ** -np.arange(1, 8.1, 0.5)
STATE_SHARES = (0.0, 1.0, 1e-3)


def hinf_controllers(plant: Partition, optimum: float, tol: float, run: Run) -> Iterator[System]:
    """Yield controllers for a conditioned continuous plant, for as long as the caller wants more.

    They aim at `optimum` plus the share `tol`. Singular plants are regularized, the mildest
    controller first, and the caller verifies each on the plant itself.
    """
    known = optimum < np.inf
    optimum = max(optimum, NEGLIGIBLE / 2)
    if known:
        target = optimum * (1 + tol)
        for test in _tests(plant, WEIGHTS, np.sqrt(target), run):
            yield from _central(test, target)
    start = optimum if known else 1.0
    for test in _tests(plant, WEIGHTS[::2], np.sqrt(start), run):
        level = test.bracket(tol / 4, run, start).reached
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


def _tests(plant: Partition, weights: Array, size: float, run: Run) -> Iterator[LevelTest]:
    pairs = [(0.0, 0.0), *((w, w * share) for w in weights * size for share in STATE_SHARES)]
    for feedthrough, state in pairs:
        if run.expired:
            return
        test = LevelTest(regularized(plant, feedthrough, state))
        if test.regular:
            yield test


def _central(test: LevelTest, level: float) -> Iterator[System]:
    """The central controller, if the level is reached (Zhou, Doyle and Glover, Theorem 17.1)."""
    solutions = test(level).solutions
    if solutions is None:
        return
    X, Y = solutions
    control, estimation = test.control, test.estimation
    A, B1, B2, _, C2, _, D12, D21, _ = test.plant.blocks.values()
    F1, F2 = control.gains(level, X)
    L1, L2 = (gain.T for gain in estimation.gains(level, Y))
    Dk = parrott_gain(test.plant, level)
    measured = C2 + D21 @ F1
    Bk = np.linalg.solve(np.eye(len(A)) - Y @ X / level**2, (B2 + L1 @ D12) @ Dk - L2)
    yield System(A + B1 @ F1 + B2 @ F2 - Bk @ measured, Bk, F2 - Dk @ measured, Dk)
