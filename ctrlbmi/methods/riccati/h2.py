"""Full-order H2 controllers and their cost. The same equations give a stabilizing controller."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ctrlbmi.methods.riccati.control_problem import ControlProblem
from ctrlbmi.methods.riccati.levels import TRUSTED_ERROR, shifts
from ctrlbmi.methods.riccati.regularization import Weights, regularized
from ctrlbmi.models.conditioning import away_from_the_ends
from ctrlbmi.models.extended import EXTENDED_ZERO, column_space, floats, is_extended, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.parrott import pseudoinverse
from ctrlbmi.models.system import System, to_half_plane
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run


def stabilizing_controllers(plant: GeneralizedPlant) -> Iterator[System]:
    """Yield linear-quadratic-Gaussian controllers for a conditioned plant, whatever its w and z."""
    for state in (1.0, 1e-2, 1e2, 1e-4, 1e4):
        with contextlib.suppress(np.linalg.LinAlgError):
            yield h2_controller(regularized(plant.channel([], []), Weights.of(1.0, state=state)))


def h2_lower_bound(plant: GeneralizedPlant, run: Run) -> float:
    """The best H2 norm of a conditioned plant, or as much of it as can be checked.

    With zeros on the boundary, the loop is weighted by a slow decay, which only lowers its norm.
    """
    plant = without_feedthrough(plant)[0]
    for shift in shifts(plant):
        if shift and run.expired:
            break
        with contextlib.suppress(np.linalg.LinAlgError):
            terms = _cost_terms(plant.shifted(-shift / (plant.dt or 1)), checked=True)
            rounding = 1e-30 if is_extended(plant.system.A) else 1e-8
            return max(0.0, float(sum(terms) - rounding * sum(map(abs, terms)))) ** 0.5 * (1 - 1e-9)
    return 0.0


def h2_optimum(plant: GeneralizedPlant) -> float:
    """The best H2 norm of a regular plant, unchecked."""
    return max(0.0, float(sum(_cost_terms(without_feedthrough(plant)[0], checked=False)))) ** 0.5


def cancelling_feedthrough(plant: GeneralizedPlant) -> Array:
    """The smallest Dk that brings ``D11 + D12 Dk D21`` as close to zero as it can come."""
    b = plant.blocks
    return -pseudoinverse(b["D12"]) @ b["D11"] @ pseudoinverse(b["D21"])


def without_feedthrough(plant: GeneralizedPlant) -> tuple[GeneralizedPlant, Array]:
    """A continuous plant under the static gain that cancels its D11, and that gain."""
    if plant.dt:
        return plant, np.zeros((plant.ncon, plant.nmeas))
    Dk = cancelling_feedthrough(plant)
    return plant.under(Dk).with_blocks(D11=np.zeros((plant.nz, plant.nw))), Dk


def h2_controller(plant: GeneralizedPlant) -> System:
    """The observer-based optimum of a regular plant; a continuous one must have no D11."""
    A, _, B2, _, C2, *_ = plant.blocks.values()
    X, Y = (_solution(view, checked=False) for view in (plant, plant.dual))
    if plant.dt:
        (F, F0, _), L = _discrete_gains(plant, X), _discrete_gains(plant.dual, Y)[0].T
        Dk = _discrete_estimate(plant, np.hstack([F, F0]), Y)[0]
    else:
        F, L = (
            ControlProblem(view, as_regular=True).gains(np.inf, M)[1]
            for view, M in ((plant, X), (plant.dual, Y))
        )
        L, Dk = L.T, np.zeros((plant.ncon, plant.nmeas))
    Bk = B2 @ Dk - L
    return System(A + B2 @ F - Bk @ C2, Bk, F - Dk @ C2, Dk, plant.dt)


def _solution(plant: GeneralizedPlant, *, checked: bool) -> Array:
    """X of the control Riccati equation. The bilinear map and a static gain both leave it alone.

    If `checked`, the plant may be singular and X must be accurate; otherwise it must be regular.
    """
    image = plant.channel([], range(plant.nz))
    if plant.dt:
        moved, sign, _ = away_from_the_ends(image)
        image = replace(moved, system=to_half_plane(moved.system, sign))
    riccati = ControlProblem(image, as_regular=not checked)
    found = riccati.solve(np.inf)
    is_accurate = found.error <= 1e-3 * TRUSTED_ERROR and found.margin > 1e-14
    if not (is_accurate if checked else riccati.regular):
        raise np.linalg.LinAlgError
    return found.X


def _cost_terms(plant: GeneralizedPlant, *, checked: bool) -> list[float]:
    """Terms that add up to the least squared norm."""
    X, Y = (_solution(view, checked=checked) for view in (plant, plant.dual))
    A, B1, _, C1, _, D11, *_ = plant.blocks.values()
    if not plant.dt:
        return [np.trace(B1.T @ X @ B1), 2 * np.trace(X @ A @ Y), np.trace(C1 @ Y @ C1.T)]
    F, F0, R = _discrete_gains(plant, X)
    error = _discrete_estimate(plant, np.hstack([F, F0]), Y)[1]
    return [
        np.trace(B1.T @ X @ B1),
        np.sum(D11 * D11),
        -np.trace(F0.T @ R @ F0),
        np.trace(R @ error),
    ]


def _discrete_gains(plant: GeneralizedPlant, X: Array) -> tuple[Array, Array, Array]:
    """The best gains on x and on w, and the weight R of a departure from them."""
    A, B1, B2, C1, _, D11, D12, *_ = plant.blocks.values()
    R = D12.T @ D12 + B2.T @ X @ B2
    gains = -_least_solution(R, np.hstack([B2.T @ X @ A + D12.T @ C1, B2.T @ X @ B1 + D12.T @ D11]))
    return gains[:, : len(A)], gains[:, len(A) :], R


def _discrete_estimate(plant: GeneralizedPlant, wanted: Array, Y: Array) -> tuple[Array, Array]:
    """The gain that estimates ``wanted @ (x, w)`` from the innovation, and its error covariance."""
    b = plant.blocks
    H, prior = np.hstack([b["C2"], b["D21"]]), block_diag(Y, np.eye(plant.nw))
    gain = _least_solution(H @ prior @ H.T, H @ prior @ wanted.T).T
    return gain, (wanted - gain @ H) @ prior @ (wanted - gain @ H).T


def _least_solution(R: Array, right: Array) -> Array:
    """Solve with a semidefinite matrix. Only long numbers can tell that it is singular."""
    if is_extended(R):
        V = column_space(R, EXTENDED_ZERO * max(abs(floats(R)).max(), 1e-30))[0]
        return V @ solve(V.T @ R @ V, V.T @ right)
    if not np.linalg.cond(R) < 1e10:
        raise np.linalg.LinAlgError
    return solve(R, right)
