"""Fixed-order output feedback as a BMI in the gain and the Lyapunov matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.modeling.expressions import (
    Inequality,
    Matrix,
    Model,
    block,
    negative_definite,
    negative_semidefinite,
    plus_transpose,
    positive_definite,
    positive_semidefinite,
    zero,
)
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class Loop:
    """A closed loop whose matrices are affine in the gain."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    dt: float

    @classmethod
    def of(cls, plant: GeneralizedPlant, order: int, K: Matrix) -> "Loop":
        """The loop of a plant without D22 (Balandin and Kogan, eq. 6)."""
        A, B1, B2, C1, C2, D11, D12, D21, _ = plant.augmented(order).blocks.values()
        return cls(
            A + B2 @ K @ C2, B1 + B2 @ K @ D21, C1 + D12 @ K @ C2, D11 + D12 @ K @ D21, plant.dt
        )


def lyapunov_matrix(loop: Loop, X: Matrix | Array, decay: float) -> Matrix:
    """Negative definite, with X > 0, if the loop decays so fast (Balandin and Kogan, eq. 4)."""
    if loop.dt:
        return block([[-X * np.exp(-2 * decay * loop.dt), None], [X @ loop.A, -X]])
    return plus_transpose(X @ loop.A) + 2 * decay * X


def bounded_real_matrix(loop: Loop, X: Matrix | Array, gamma: Matrix | float) -> Matrix:
    """Negative definite, with X > 0, when the H-infinity norm is below gamma."""
    A, B, C, D = loop.A, loop.B, loop.C, loop.D
    z, w = (-gamma * np.eye(size) for size in D.shape)
    if loop.dt:
        return block(
            [
                [-X, None, None, None],
                [None, w, None, None],
                [C, D, z, None],
                [X @ A, X @ B, None, -X],
            ]
        )
    return block([[plus_transpose(X @ A), X @ B, None], [None, w, None], [C, D, z]])


def h2_inequalities(loop: Loop, X: Matrix, Z: Matrix, gamma: Matrix | float) -> list[Inequality]:
    """They hold for some X and Z when the H2 norm is below gamma."""
    A, B, C, D = loop.A, loop.B, loop.C, loop.D
    w = gamma * np.eye(D.shape[1])
    if loop.dt:
        gramian = block([[-X, None, None], [None, -w, None], [X @ A, X @ B, -X]])
        output, feedthrough = block([[X, None, None], [None, w, None], [C, D, Z]]), []
    else:
        gramian = block([[plus_transpose(X @ A), X @ B], [None, -w]])
        output, feedthrough = block([[X, None], [C, Z]]), [zero(D)] if D.terms else []
    total = positive_semidefinite(gamma - Z.trace())
    return [negative_definite(gramian), positive_definite(output), total, *feedthrough]


def gain_problem(
    plants: Sequence[GeneralizedPlant],
    order: int,
    box: tuple[Array, Array],
    norm: str | None,
    *,
    level: float | None = None,
    decay: float = 0.0,
    lyapunov_bound: float = np.inf,
    decaying: Sequence[GeneralizedPlant] = (),
) -> Problem:
    """One gain K, in a box, for plants without D22; each plant has its own Lyapunov matrices.

    With a norm, its level gamma is minimized unless it is given. With none, the problem is one of
    feasibility or, if X is bounded, the eigenvalue problem (36) of Kawanishi and Ikuyama.
    `decaying` are the plants without their weights, if the decay rate is asked only of those.
    """
    model, bounded = Model(), np.isfinite(lyapunov_bound)
    K = model.complicating("K", *box)
    cost: Matrix | float = 0.0
    if norm is None and bounded:
        cost = model.scalar("t")
    elif norm is not None and level is None:
        cost = model.scalar("gamma", 0, lyapunov_bound)
    gamma = cost if level is None else level
    inequalities = []
    for index, (plant, inner) in enumerate(zip(plants, decaying or plants, strict=True)):
        loop, suffix = (
            Loop.of(plant if norm else inner, order, K),
            str(index) if len(plants) > 1 else "",
        )
        I = np.eye(loop.A.shape[0])
        X = model.symmetric("X" + suffix, len(I), lyapunov_bound)
        if norm is None:
            for M in (lyapunov_matrix(loop, X, decay), -X):
                shifted = M - cost * np.eye(M.shape[0])
                inequalities.append(
                    negative_semidefinite(shifted) if bounded else negative_definite(M)
                )
            continue
        if norm == "hinf":
            inequalities += [
                negative_definite(bounded_real_matrix(loop, X, gamma)),
                positive_definite(X),
            ]
        else:
            inequalities += h2_inequalities(
                loop, X, model.symmetric("Z" + suffix, plant.nz, lyapunov_bound), gamma
            )
        if decay:
            loop = loop if inner is plant else Loop.of(inner, order, K)
            I = np.eye(loop.A.shape[0])
            P = model.symmetric("P" + suffix, len(I), lyapunov_bound)
            inequalities += [
                negative_definite(lyapunov_matrix(loop, P, decay)),
                positive_semidefinite(P - I),
            ]
    return model.problem(inequalities, cost)


def abscissa_problem(
    plants: Sequence[GeneralizedPlant], order: int, box: tuple[Array, Array]
) -> Problem:
    """Minimize t, a bound on the loops' spectral abscissa or radius. It is the last entry of x."""
    model, inequalities = Model(), []
    K, t = model.complicating("K", *box), model.complicating("t", -np.inf, np.inf)
    for index, plant in enumerate(plants):
        A = Loop.of(plant, order, K).A
        X = model.symmetric("X" + (str(index) if len(plants) > 1 else ""), A.shape[0])
        if plant.dt:
            M = block([[t * X, None], [X @ A, t * X]])
        else:
            M = 2 * t * X - plus_transpose(X @ A)
        size = positive_semidefinite(A.shape[0] - X.trace())
        inequalities += [positive_definite(M), positive_definite(X), size]
    return model.problem(inequalities, t)
