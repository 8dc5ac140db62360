"""Searches for X and Y with X Y = I that satisfy given LMIs."""

from collections.abc import Callable, Iterator

import numpy as np

from ctrlbmi.core.conic import sdp
from ctrlbmi.core.modeling.expressions import (
    Inequality,
    Matrix,
    Model,
    block,
    negative_semidefinite,
    positive_semidefinite,
)
from ctrlbmi.runtime.arrays import Array, symmetric_part
from ctrlbmi.runtime.run import Run

METHODS = ("reciprocal", "cone-complementarity")
ACCURACY = 1e-6
STALL = 2e-3  # a run ends when a step lowers its objective by less than this share
MOST_STEPS = 100

Inequalities = Callable[[Matrix, Matrix], list[Inequality]]


def coupling(X: Matrix, Y: Matrix) -> Matrix:
    """``[[X, I], [I, Y]]``: semidefinite when X >= inv(Y), and of half rank when they are equal."""
    return block([[X, np.eye(X.shape[0])], [None, Y]])


def random_start(method: str, side: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A reciprocal pair. Balandin and Kogan's ``G1 = -inv(Y)`` is uniform in [-1, 1]."""
    entries = np.triu(rng.uniform(-1, 1, (side, side)))
    G = entries + np.triu(entries, 1).T
    X = -G if method == "reciprocal" else G @ G + 0.1 * np.eye(side)
    return X, np.linalg.inv(X)


def iterates(
    method: str, inequalities: Inequalities, start: tuple[Array, Array], run: Run
) -> Iterator[tuple[Array, Array]]:
    """Yield pairs that satisfy the inequalities and come ever closer to being reciprocal.

    "reciprocal" is Problem 3 of Balandin and Kogan. "cone-complementarity" minimizes
    ``trace(X Yj + Xj Y)``, after El Ghaoui, Oustry and Ait Rami.
    """
    Xj, Yj = start
    I, model = np.eye(len(Xj)), Model()
    X, Y = model.symmetric("X", len(I)), model.symmetric("Y", len(I))
    joint = coupling(X, Y)
    fixed = [*inequalities(X, Y), positive_semidefinite(joint)]
    level = model.scalar("lambda") if method == "reciprocal" else None
    previous = np.inf
    for _ in range(MOST_STEPS):
        if run.expired:
            return
        if level is None:
            problem = model.problem(fixed, (X @ Yj + Xj @ Y).trace() - 2 * len(I))
        else:
            G1, G2 = (-symmetric_part(np.linalg.pinv(M)) for M in (Yj, Xj))
            left, right = np.hstack([I, G1]), np.hstack([G2, I])
            Gamma = left @ joint @ left.T + right @ joint @ right.T
            problem = model.problem([*fixed, negative_semidefinite(Gamma - level * I)], level)
        convex = problem.at(np.zeros(0))
        v = sdp.guess(convex, run)
        if v is None:
            return
        values, distance = problem.named(np.zeros(0), v), convex.value(v)
        Xj, Yj = values["X"], values["Y"]
        yield Xj, Yj
        if distance < ACCURACY or previous - distance < STALL * distance:
            return
        previous = distance
