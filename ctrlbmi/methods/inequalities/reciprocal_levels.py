"""Lowers the H-infinity level of a static gain while R and S are made reciprocal.

The level is minimized together with a weight on the distance from ``R S = I``. With a small weight
that is the full-order problem. The weight rises until the pair is reciprocal, and the barrier
falls in between. Each round begins in states in which the last pair is the identity.
"""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from ctrlbmi.builders import projection
from ctrlbmi.core.bmi import trust_region
from ctrlbmi.core.bmi.centring import Barrier
from ctrlbmi.core.bmi.reciprocal_newton import Pair, trace_rows, variables
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.methods.inequalities.pairs import at_level
from ctrlbmi.methods.riccati.levels import LevelTest
from ctrlbmi.methods.riccati.regularization import Weights, regularized
from ctrlbmi.models.balancing import balancing_transform, transformed
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.run import Run

FIRST_WEIGHT, HEAVIEST, RISE = 0.1, 1e4, 4.0
FIRST_MU, LAST_MU, FALL = 1e-2, 1e-5, 5.0  # as shares of the level
HEAVY, STUCK = 5.0, 0.8  # a rise to such a weight must cut the distance to this share
GRACE_SECONDS = 0.5  # for the last gain, after the time limit
MOST_ROUNDS, MOST_STEPS = 30, 30
RECIPROCAL = 10.0  # times mu over the weight: the barrier alone keeps a pair about 1 apart
SIZE = 100.0  # beyond which the first states' R and S are held back, against needless high gains


@dataclass(frozen=True)
class Round:
    """A plant in states in which I nearly proves the `level`. Later levels stay above `least`."""

    plant: GeneralizedPlant
    level: float
    least: float
    steps: int

    def gain(self) -> Array | None:
        """The gain for that Lyapunov matrix, unverified."""
        plant, I = at_level(self.plant, self.level), np.eye(self.plant.order)
        K = projection.controller_from_lyapunov(
            plant, 0, I, 1.0, Run(time.monotonic() + GRACE_SECONDS)
        )
        return None if K is None else K.D


def rounds(
    plant: GeneralizedPlant,
    spread: float,
    rng: np.random.Generator,
    run: Run,
    steps: int = MOST_STEPS,
    weight: float = FIRST_WEIGHT,
) -> Iterator[Round]:
    """Yield each round of at most so many steps, for a continuous plant without D22.

    `spread` is the size of a random change in the logarithm of the first Lyapunov matrix. The first
    `weight` grows with it, or the start would be forgotten.
    """
    with contextlib.suppress(np.linalg.LinAlgError):
        first, R, S, level = _start(plant)
        I, mu, weight = np.eye(plant.order), FIRST_MU, weight * 10**spread
        noise = symmetric_part(rng.normal(size=I.shape)) / len(I) ** 0.5
        T, F, plant, before = I, expm(spread * noise), first, np.inf
        for _ in range(MOST_ROUNDS):
            start, inverse = variables(R, S, 1.0), np.linalg.inv(T)
            tilt = mu / SIZE * trace_rows(T.T @ T, inverse @ inverse.T, len(start))
            barrier = Barrier(_inequalities(plant, level), mu, np.full(len(start), 1e9), tilt)
            if (pair := Pair.best(barrier, start, F, weight, run)) is None:
                return
            taken = [pair, *trust_region.descend(pair, steps, run)]
            (R, S), change = taken[-1].matrices, taken[-1].newton.cost
            T, F, level = T @ taken[-1].F, I, level * change
            plant = replace(first, system=transformed(first.system, T))
            distance = np.sqrt(abs(np.linalg.eigvals(R @ S)).max()) - 1
            is_reciprocal = distance * weight < RECIPROCAL * mu
            share = 3 * mu * barrier.problem.degree if len(taken) < steps / 2 else 1.0
            yield Round(plant, level, level * (1 - share / change), len(taken))
            if 1 / 3 < change < 3:  # else mu and the weight were not the shares that were meant
                if weight > HEAVY and distance > STUCK * before:
                    return
                before = np.inf if is_reciprocal else distance
                mu, weight = (mu / FALL, weight) if is_reciprocal else (mu, weight * RISE)
            if mu < LAST_MU or weight > HEAVIEST or run.expired:
                return


def _inequalities(plant: GeneralizedPlant, level: float) -> Smooth:
    return Smooth(projection.level_problem(at_level(plant, level)))


def _start(plant: GeneralizedPlant) -> tuple[GeneralizedPlant, Array, Array, float]:
    """The plant in balanced states, and R, S and a level that lie inside the inequalities.

    They come from the Riccati solutions of a regular plant nearby, which serve a high level.
    """
    test = LevelTest(regularized(plant, Weights.of(0.1, state=0.1)))
    X, Y = (side.solve(np.inf).X for side in (test.control, test.estimation))
    T = balancing_transform(np.linalg.cholesky(Y), np.linalg.cholesky(X))
    plant, X = replace(plant, system=transformed(plant.system, T)), np.diag(T.T @ X @ T)
    problem = _inequalities(plant, 1.0)
    for level in X.max() * 2.0 ** np.arange(1, 60):
        R = np.diag(level / X)
        if problem.is_inside(variables(R, R, level)):
            return plant, R, R, 2 * level
    return plant, np.diag(2 * X.max() / X), np.diag(2 * X.max() / X), 2 * X.max()
