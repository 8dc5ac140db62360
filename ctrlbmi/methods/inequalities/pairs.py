"""Full-order candidates from the (R, S) inequalities."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctrlbmi.builders import centred, projection
from ctrlbmi.core.conic import sdp
from ctrlbmi.methods.riccati.levels import NEGLIGIBLE, LevelTest
from ctrlbmi.methods.riccati.optimum import Optimum
from ctrlbmi.methods.riccati.regularization import Weights, regularized
from ctrlbmi.models.balancing import balancing_transform, transformed
from ctrlbmi.models.conditioning import condition
from ctrlbmi.models.extended import solve
from ctrlbmi.models.generalized import GeneralizedPlant, shift
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run


def lmi_controllers(optimum: Optimum, tol: float, run: Run) -> Iterator[System]:
    """Candidates rebuilt from (R, S).

    In floating point, the Riccati estimate serves only to scale the plant. With long numbers, the
    Riccati solutions give the centre of the solver's coordinates.
    """
    if optimum.is_extended:
        return optimum.stepwise(_from_centred_pairs(optimum, tol, run), run)
    size = optimum.reached if NEGLIGIBLE < optimum.reached < math.inf else 1.0
    plant = scaled_for_lmis(optimum.image.plant, size)
    return optimum.image.restored(_from_pairs(plant, tol, run))


def stabilizing_by_lmi(plant: GeneralizedPlant, decay: float, run: Run) -> Iterator[System]:
    """Candidates from the (R, S) inequalities of a plant that weights every state."""
    image = condition(plant.channel([], []).shifted(decay), continuous=True)
    weighted = Optimum.of(regularized(image.plant, Weights.of(1.0, state=1.0)), "hinf", 0.1, run)
    return (shift(K, -decay) for K in image.restored(lmi_controllers(weighted, 1.0, run)))


def _from_centred_pairs(optimum: Optimum, tol: float, run: Run) -> Iterator[System]:
    plant, level = optimum.image.plant, optimum.level_within(tol)
    for weights in optimum.heaviest_weights(np.array(Weights.of(1, 1, 1)), tol, run):
        with contextlib.suppress(np.linalg.LinAlgError):
            # The weights on the states put these solutions strictly inside the inequalities.
            inside = LevelTest(regularized(plant, weights), as_regular=True)(level).solutions
            regular, I = regularized(plant, weights * [1, 1, 0, 0]), np.eye(plant.order)
            R, S = (solve(M, level * I) for M in inside or (0 * I, 0 * I))
            if pair := centred.lowest_pair(regular, R, S, level, run):
                yield projection.controller_from_pair(regular, *pair)


def _from_pairs(plant: GeneralizedPlant, tol: float, run: Run) -> Iterator[System]:
    def solved(level: float | None, bound: float) -> dict[str, Array] | None:
        problem = projection.level_problem(plant, level, bound)
        v = None if run.expired else sdp.guess(problem.at(np.zeros(0)), run, wide=True)
        return None if v is None else problem.named(np.zeros(0), v)

    bounds = (1e2, 1e4, 1e6)
    levels = {bound: float(found["gamma"]) for bound in bounds if (found := solved(None, bound))}
    best = min(levels.values(), default=math.inf)
    for share, bound in itertools.product((0.5 * tol, tol, 3 * tol, 30 * tol, 1.0), levels):
        level = max(best, NEGLIGIBLE) * (1 + share)
        pair = solved(level, bound) if levels[bound] < level else None
        if pair is not None:
            with contextlib.suppress(np.linalg.LinAlgError):
                yield projection.controller_from_pair(
                    plant, pair["R"], pair["S"], level * (1 + share / 4)
                )


def scaled_for_lmis(plant: GeneralizedPlant, level: float) -> GeneralizedPlant:
    """The plant with its norms divided by `level`, in states where R and S are of like size."""
    plant = at_level(plant, level)
    T = lmi_coordinates(plant)
    return plant if T is None else replace(plant, system=transformed(plant.system, T))


def at_level(plant: GeneralizedPlant, level: float) -> GeneralizedPlant:
    """The plant with its norms divided by `level`."""
    b, root = plant.blocks, math.sqrt(level)
    scaled = {name: b[name] / root for name in ("B1", "C1", "D12", "D21")}
    return plant.with_blocks(**scaled, D11=b["D11"] / level)


def lmi_coordinates(plant: GeneralizedPlant) -> Array | None:
    """The change of states that balances a nearby regular plant's two Riccati solutions."""
    with contextlib.suppress(np.linalg.LinAlgError):
        test = LevelTest(regularized(plant, Weights.of(1e-2, state=1e-2)))
        X, Y = (side.solve(np.inf).X for side in (test.control, test.estimation))
        return balancing_transform(np.linalg.cholesky(Y), np.linalg.cholesky(X)) if len(X) else None
    return None
