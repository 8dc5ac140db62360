"""Cheap candidates from reciprocal matrices, as starts for another search."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from ctrlbmi.builders import projection
from ctrlbmi.core.bmi import reciprocal
from ctrlbmi.core.modeling.expressions import Inequality, Matrix
from ctrlbmi.methods.inequalities import reciprocal_levels
from ctrlbmi.methods.riccati.regularization import Weights, regularized
from ctrlbmi.models.conditioning import condition
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.runtime.run import Run

MOST_STATES = 14  # with the controller's; the work grows as their sixth power
WEIGHT = 1.0  # on the distance from reciprocal, at first: with so few rounds it cannot rise far
ROUNDS, STEPS = 2, 4  # of the reciprocal search, and in each round
LINEARIZATIONS = 3  # of cone complementarity
MARGIN = 1e-3


def candidates(
    plant: GeneralizedPlant, order: int, objective: str, run: Run, stream: int = 0
) -> Iterator[System]:
    """Yield up to two controllers for u = +K y: by reciprocal matrices, then cone complementarity.

    `objective` is "stabilize", "hinf" or "h2". The plant may be discrete, have D22 and be in any
    units; for a decay rate, pass it shifted. Nothing is verified, and a candidate may even be
    unstable. Each is computed only when it is asked for, in a fixed number of steps. Another
    `stream` gives other random starts. Above `MOST_STATES` there are none.
    """
    if not 0 < plant.order + order <= MOST_STATES:
        return
    plant = plant.channel([], []) if objective == "stabilize" else plant
    for search in (_by_reciprocal, _by_complementarity):
        found = None
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            image = condition(plant, continuous=True)
            K = None if run.expired else search(image.plant, order, stream, run)
            found = None if K is None else image.restore(K)
        if found is not None:
            yield found


def _by_reciprocal(plant: GeneralizedPlant, order: int, stream: int, run: Run) -> System | None:
    """The H-infinity design, which serves the H2 norm as a start too."""
    if not (plant.nw and plant.nz):
        plant = regularized(plant, Weights.of(1.0, state=1.0))
    spread = min(stream, 2) or (0.3 if order else 0.0)
    rounds = reciprocal_levels.rounds(
        plant.augmented(order), spread, run.rng(5, stream), run, STEPS, WEIGHT
    )
    taken = list(itertools.islice(rounds, ROUNDS))
    K = taken[-1].gain() if taken else None
    return None if K is None else System.from_matrix(K, order, 0)


def _by_complementarity(
    plant: GeneralizedPlant, order: int, stream: int, run: Run
) -> System | None:
    """A stabilizing design, from a random pair."""
    plant, method = plant.channel([], []), "cone-complementarity"
    augmented = plant.augmented(order)

    def inequalities(X: Matrix, Y: Matrix) -> list[Inequality]:
        return projection.projected_inequalities(augmented, Y, X, 1.0, MARGIN)

    start, K = reciprocal.random_start(method, augmented.order, run.rng(6, stream)), None
    pairs = reciprocal.iterates(method, inequalities, start, run)
    for X, Y in itertools.islice(pairs, LINEARIZATIONS):
        K = projection.controller_from_lyapunov(plant, order, (X + np.linalg.inv(Y)) / 2, 1.0, run)
        if K is not None and np.linalg.eigvals(plant.close(K).A).real.max() < 0:
            break
    return K
