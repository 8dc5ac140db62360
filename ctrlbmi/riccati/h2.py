"""Full-order H2 controllers and their cost. The same equations give a stabilizing controller."""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from ctrlbmi.plants.partition import Partition
from ctrlbmi.plants.system import System
from ctrlbmi.riccati.levels import SHIFTS, TRUSTED_ERROR
from ctrlbmi.riccati.sides import ZERO, Side, regularizations, regularized
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.quiet import no_warnings
from ctrlbmi.runtime.run import Run

FAILURES = (np.linalg.LinAlgError, ValueError)  # scipy raises both when an equation has no solution


def h2_controllers(plant: Partition, run: Run) -> Iterator[System]:
    """Yield controllers for a conditioned plant: the optimum, then ever less regularized ones."""
    plant, Dk = without_feedthrough(plant)
    for weights in regularizations(1.0):
        if run.expired:
            return
        with contextlib.suppress(*FAILURES):
            K = _observer_controller(regularized(plant, *weights))
            yield System(K.A, K.B, K.C, K.D + Dk, K.dt)


def stabilizing_controllers(plant: Partition) -> Iterator[System]:
    """Yield linear-quadratic-Gaussian controllers for a conditioned plant, whatever its w and z."""
    for state in (1.0, 1e-2, 1e2, 1e-4, 1e4):
        with contextlib.suppress(*FAILURES):
            yield _observer_controller(regularized(plant.channel([], []), 1.0, state=state))


def h2_lower_bound(plant: Partition, run: Run) -> float:
    """The best H2 norm of a conditioned plant, or as much of it as can be checked.

    With zeros on the boundary, the loop is weighted by a slow decay, which only lowers its norm.
    """
    plant = without_feedthrough(plant)[0]
    for shift in SHIFTS:
        if shift and run.expired:
            break
        with contextlib.suppress(*FAILURES):
            moved = plant.shifted(-shift / (plant.dt or 1))
            terms = _discrete_cost(moved) if plant.dt else _continuous_cost(moved)
            return float(np.sqrt(max(0.0, sum(terms) - 1e-8 * sum(map(abs, terms)))))
    return 0.0


def cancelling_feedthrough(plant: Partition) -> Array:
    """The smallest Dk that brings ``D11 + D12 Dk D21`` as close to zero as it can come."""
    b = plant.blocks
    return -np.linalg.pinv(b["D12"], rtol=ZERO) @ b["D11"] @ np.linalg.pinv(b["D21"], rtol=ZERO)


def without_feedthrough(plant: Partition) -> tuple[Partition, Array]:
    """A continuous plant under the static gain that cancels its D11, and that gain."""
    if plant.dt:
        return plant, np.zeros((plant.ncon, plant.nmeas))
    Dk = cancelling_feedthrough(plant)
    return plant.under(Dk).with_blocks(D11=np.zeros((plant.nz, plant.nw))), Dk


def _observer_controller(plant: Partition) -> System:
    A, _, B2, _, C2, *_ = plant.blocks.values()
    if plant.dt:
        _, F, _, _, _ = control = _discrete_side(plant)
        Y, L, *_ = _discrete_side(plant.dual)
        L, Dk = L.T, _discrete_estimate(plant, np.hstack(control[1:3]), Y)[0]
    else:
        F, L = _continuous_gain(plant), _continuous_gain(plant.dual).T
        Dk = np.zeros((plant.ncon, plant.nmeas))
    Bk = B2 @ Dk - L
    return System(A + B2 @ F - Bk @ C2, Bk, F - Dk @ C2, Dk, plant.dt)


def _continuous_gain(plant: Partition) -> Array:
    side = Side(plant)
    if not side.regular:
        raise np.linalg.LinAlgError
    return side.gains(np.inf, side.solve(np.inf).X)[1]


def _continuous_cost(plant: Partition) -> list[float]:
    solutions = [Side(view).solve(np.inf) for view in (plant, plant.dual)]
    if max(solution.error for solution in solutions) > 1e-3 * TRUSTED_ERROR:
        raise np.linalg.LinAlgError
    X, Y = (solution.X for solution in solutions)
    A, B1, _, C1, *_ = plant.blocks.values()
    return [np.trace(B1.T @ X @ B1), 2 * np.trace(X @ A @ Y), np.trace(C1 @ Y @ C1.T)]


def _discrete_side(plant: Partition) -> tuple[Array, Array, Array, Array, float]:
    """X, the best gains on x and on w, the weight R of a departure from them, and the residual."""
    A, B1, B2, C1, _, D11, D12, *_ = plant.blocks.values()
    X = np.zeros_like(A)
    if len(A):
        with no_warnings():
            X = solve_discrete_are(A, B2, C1.T @ C1, D12.T @ D12, s=C1.T @ D12)
    R = D12.T @ D12 + B2.T @ X @ B2
    if np.linalg.cond(R) > 1e14:
        raise np.linalg.LinAlgError
    F = -np.linalg.solve(R, B2.T @ X @ A + D12.T @ C1)
    F0 = -np.linalg.solve(R, B2.T @ X @ B1 + D12.T @ D11)
    closed, output = A + B2 @ F, C1 + D12 @ F
    residual = np.linalg.norm(closed.T @ X @ closed + output.T @ output - X)
    room = 1 - np.abs(np.linalg.eigvals(closed)).max(initial=0)
    return X, F, F0, R, residual / (1 + np.linalg.norm(X)) / room if room > 0 else np.inf


def _discrete_estimate(plant: Partition, wanted: Array, Y: Array) -> tuple[Array, Array]:
    """The gain that estimates ``wanted @ (x, w)`` from the innovation, and its error covariance."""
    b = plant.blocks
    H, prior = np.hstack([b["C2"], b["D21"]]), block_diag(Y, np.eye(plant.nw))
    gain = np.linalg.solve(H @ prior @ H.T, H @ prior @ wanted.T).T
    return gain, (wanted - gain @ H) @ prior @ (wanted - gain @ H).T


def _discrete_cost(plant: Partition) -> list[float]:
    """The full-information cost, plus that of estimation where its equation has a solution."""
    X, F, F0, R, error = _discrete_side(plant)
    if error > TRUSTED_ERROR:
        raise np.linalg.LinAlgError
    b = plant.blocks
    terms = [np.trace(b["B1"].T @ X @ b["B1"]), np.sum(b["D11"] ** 2), -np.trace(F0.T @ R @ F0)]
    with contextlib.suppress(*FAILURES):
        Y, *_, error = _discrete_side(plant.dual)
        if error <= TRUSTED_ERROR:
            terms.append(np.trace(R @ _discrete_estimate(plant, np.hstack([F, F0]), Y)[1]))
    return terms
