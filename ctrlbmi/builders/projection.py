"""The inequalities that remain when the gain is eliminated, and the controllers behind them.

At full order they are the (R, S) inequalities of Gahinet and Apkarian. On the augmented plant,
with X Y = I, they are those of Balandin and Kogan. The plants are continuous, without D22.
"""

import numpy as np
from scipy.linalg import null_space

from ctrlbmi.builders.lyapunov import Loop, bounded_real_matrix, lyapunov_matrix
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.reciprocal import coupling
from ctrlbmi.core.conic import sdp
from ctrlbmi.core.modeling.expressions import (
    Inequality,
    Matrix,
    Model,
    block,
    negative_semidefinite,
    plus_transpose,
    positive_semidefinite,
)
from ctrlbmi.models.extended import is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.parrott import parrott_gain
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array, largest_gain, symmetric_part
from ctrlbmi.runtime.run import Run


def projected_matrix(
    dynamics: Matrix,
    states: Matrix,
    errors: Matrix,
    forcing: Matrix,
    R: Matrix,
    gamma: Matrix | float,
    *,
    step: float = 0.0,
) -> Matrix:
    """The bounded-real matrix of R, on a basis N of the null space of ``[B2' D12']``.

    The arguments are N' times ``[A; C1]``, ``[I; 0]``, ``[0; I]`` and ``[B1; D11]``. With a `step`,
    the plant is in delta form.
    """
    corner = plus_transpose(dynamics @ R @ states.T) - gamma * (errors @ errors.T)
    if step:
        corner = corner + step * (dynamics @ R @ dynamics.T)
    return block([[corner, forcing], [None, -gamma * np.eye(forcing.shape[1])]])


def projected_inequalities(
    plant: GeneralizedPlant,
    R: Matrix,
    S: Matrix,
    gamma: Matrix | float,
    margin: Matrix | float = 0.0,
) -> list[Inequality]:
    """The pair (37) of Tuan and Apkarian; with no w and z, (10) of Balandin and Kogan."""
    inequalities = []
    for view, variable in ((plant, R), (plant.dual, S)):
        n, M = view.order, view.system.matrix[: view.order + view.nz]
        N = null_space(M[:, n + view.nw :].T, rcond=1e-12)
        parts = (N.T @ M[:, :n], N[:n].T, N[n:].T, N.T @ M[:, n : n + view.nw])
        dynamics, states, errors, forcing = map(Matrix.of, parts)
        F = projected_matrix(dynamics, states, errors, forcing, variable, gamma)
        inequalities.append(negative_semidefinite(F + margin * np.eye(F.shape[0])))
    return inequalities


def level_problem(
    plant: GeneralizedPlant, level: float | None = None, bound: float = np.inf
) -> Problem:
    """Minimize the level gamma; or, at a given level, maximize the margin of the inequalities."""
    model, I = Model(), np.eye(plant.order)
    R, S = (model.symmetric(name, plant.order) for name in "RS")
    if level is None:
        cost = model.scalar("gamma", 0)
        inequalities = [
            *projected_inequalities(plant, R, S, cost),
            positive_semidefinite(coupling(R, S)),
        ]
    else:
        margin = model.scalar("margin", upper=1)
        spread = coupling(R - margin * I, S - margin * I)
        inequalities = [
            *projected_inequalities(plant, R, S, level, margin),
            positive_semidefinite(spread),
        ]
        cost = -margin
    if np.isfinite(bound):
        inequalities += [positive_semidefinite(bound * plant.order - M.trace()) for M in (R, S)]
    return model.problem(inequalities, cost)


def controller_from_pair(plant: GeneralizedPlant, R: Array, S: Array, gamma: float) -> System:
    """The full-order controller of (R, S), by Gahinet's explicit formulas."""
    B2, C2, Dk = plant.blocks["B2"], plant.blocks["C2"], parrott_gain(plant, gamma)
    closed = plant.under(Dk)
    C_hat, right, inverse = _half_of_controller(closed, R, gamma)
    B_hat, left, _ = _half_of_controller(closed.dual, S, gamma)
    A = closed.system.A
    left = np.vstack([left[plant.nz :], left[: plant.nz]])
    A_hat = -A.T - left.T @ inverse @ right
    I = np.eye(len(A))
    if is_extended(R):  # any factors of I - R S will do
        M_inverse, N_inverse = I, solve(I - S @ R, I)
    else:
        U, values, Vt = np.linalg.svd(I - R @ S)
        M_inverse, N_inverse = U / np.sqrt(values), Vt / np.sqrt(values)[:, None]
    core = A_hat - B_hat.T @ C2 @ R - S @ B2 @ C_hat - S @ A @ R
    return System(N_inverse @ core @ M_inverse, N_inverse @ B_hat.T, C_hat @ M_inverse, Dk)


def _half_of_controller(
    plant: GeneralizedPlant, R: Array, gamma: float
) -> tuple[Array, Array, Array]:
    """The smallest output matrix, of a family, that keeps half of the margin of R's inequality.

    With it come the rows that it gives to (w, z), and the inverse of the block that they meet.
    """
    A, B1, B2, C1, _, D11, D12, *_ = plant.blocks.values()
    corner = np.block([[gamma * np.eye(plant.nw), -D11.T], [-D11, gamma * np.eye(plant.nz)]])
    inverse = solve(corner, np.eye(len(corner)))
    base, E = np.vstack([B1.T, C1 @ R]), np.vstack([np.zeros((plant.nw, plant.ncon)), D12])
    curvature, slope = E.T @ inverse @ E, B2.T + E.T @ inverse @ base
    if is_extended(R):  # the plant is regular, and its best matrix is not too large
        C_hat = -solve(curvature, slope)
        return C_hat, base + E @ C_hat, inverse
    options = []
    for weight in (largest_gain(curvature) + largest_gain(slope) + 1e-9) * 10.0 ** -np.arange(
        -2, 14, 0.5
    ):
        C_hat = -np.linalg.solve(curvature + weight * np.eye(plant.ncon), slope)
        rows = base + E @ C_hat
        schur = 2 * (A @ R + B2 @ C_hat) + rows.T @ inverse @ rows
        options.append((np.linalg.eigvalsh(symmetric_part(schur)).max(initial=-1e300), C_hat, rows))
    least = min(option[0] for option in options)
    _, C_hat, rows = next(option for option in options if option[0] <= least + abs(least) / 2)
    return C_hat, rows, inverse


def controller_from_lyapunov(
    plant: GeneralizedPlant, order: int, X: Array, gamma: float, run: Run
) -> System | None:
    """The gain that best satisfies the LMI (7) of Balandin and Kogan for a closed-loop X > 0."""
    values, vectors = np.linalg.eigh(symmetric_part(X))
    if values.min(initial=1) <= 0:
        return None
    model = Model()
    K = model.full("K", (order + plant.ncon, order + plant.nmeas))
    t, size = model.scalar("t", lower=-1), model.scalar("size")
    loop = Loop.of(plant, order, K)
    T, inverse = vectors / np.sqrt(values), (vectors * np.sqrt(values)).T  # X becomes I
    loop, I = Loop(inverse @ loop.A @ T, inverse @ loop.B, loop.C @ T, loop.D, 0), np.eye(len(X))
    F = bounded_real_matrix(loop, I, gamma) if plant.nw else lyapunov_matrix(loop, I, 0)
    small = block([[size * np.eye(K.shape[0]), K], [None, size * np.eye(K.shape[1])]])
    inequalities = [negative_semidefinite(F - t * np.eye(F.shape[0])), positive_semidefinite(small)]
    problem = model.problem(inequalities, t + 1e-7 * size)
    v = sdp.guess(problem.at(np.zeros(0)), run)
    return None if v is None else System.from_matrix(problem.named(np.zeros(0), v)["K"], order, 0)
