"""Gain scheduling: the (R, S) inequalities at the vertices, and the controllers behind them.

After Apkarian, Gahinet and Becker, "Self-scheduled H-infinity control of linear parameter-varying
systems: a design example". B2, C2, D12 and D21 are the same at every vertex, and D22 is zero.

The plants are in delta form: a state moves by ``h (A x + B v)`` in a step h. With h = 1 that is
discrete time, for A less the identity. The inequality of a step implies those of all shorter ones,
down to continuous time at h = 0, and keeps the loop's poles within 1 / h of the point -1 / h.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb_mat

from ctrlbmi.builders.projection import projected_matrix
from ctrlbmi.core.modeling.expressions import Inequality, Matrix, negative_definite
from ctrlbmi.models.extended import extended_precision, to_flint
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import nearest_floats
from ctrlbmi.runtime.arrays import Array


def vertex_inequalities(
    vertices: Sequence[GeneralizedPlant], R: Matrix, gamma: Matrix, h: float
) -> list[Inequality]:
    """Those of R; the dual plants give those of S. ``[B2; D12]`` must have full column rank.

    With no control they are the bounded real lemma, in the inverse of the Lyapunov matrix.
    """
    n, nz, nw = vertices[0].order, vertices[0].nz, vertices[0].nw
    N = np.linalg.qr(vertices[0].corners[1], mode="complete")[0][:, vertices[0].ncon :]
    inequalities = []
    for plant in vertices:
        M = N.T @ plant.system.matrix[: n + nz]
        dynamics, states, errors, forcing = map(
            Matrix.of, (M[:, :n], N[:n].T, N[n:].T, M[:, n : n + nw])
        )
        F = projected_matrix(dynamics, states, errors, forcing, R, gamma, step=h)
        inequalities.append(negative_definite(F))
    return inequalities


def loop_lyapunov(sigma: Array) -> Array:
    """The X that has S as its first block, and R as its inverse's, for ``R = S = diag(sigma)``."""
    N = np.diag(np.sqrt(sigma - 1 / sigma))
    return np.block([[np.diag(sigma), N], [N, np.eye(len(sigma))]])


def vertex_controller(plant: GeneralizedPlant, X: Array, gamma: float, h: float) -> System:
    """The controller at the analytic centre of the loop's inequality, for a step above zero.

    The loop's matrix is ``M + U K V``, and the inequality is quadratic in K. Completing the square
    gives ``(K V + inv(H) L)' H (K V + inv(H) L) < Q``. Terms of the order of 1 / h cancel in Q, so
    this is done in long numbers.
    """
    order, side = len(X) - plant.order, len(X)
    (M, U, V, _), nz, nw = plant.augmented(order).corners, plant.nz, plant.nw
    with extended_precision():
        M, U, V = map(to_flint, (M, U, V))
        E = _diagonal(X, np.zeros((nz, nw)))
        W = _diagonal(X, 0 * np.eye(nz)) * h + _diagonal(0 * X, np.eye(nz)) / gamma
        unforced = _diagonal(np.zeros((side, side)), np.eye(nw)) * gamma
        open_loop = E.transpose() * M + M.transpose() * (E + W * M) - unforced
        L, H = U.transpose() * (E + W * M), U.transpose() * W * U
        unlimited = _solve(H, L)
        seen = _solve(L.transpose() * unlimited - open_loop, V.transpose())
        K = -_solve(V * seen, (unlimited * seen).transpose()).transpose()
        return System.from_matrix(nearest_floats(K.mid()), order, 0)


def _diagonal(first: Array, second: Array) -> Any:
    top = np.pad(first, ((0, 0), (0, second.shape[1])))
    return to_flint(np.vstack([top, np.pad(second, ((0, 0), (first.shape[1], 0)))]))


def _solve(A: arb_mat, B: arb_mat) -> arb_mat:
    try:
        return A.mid().solve(B.mid(), algorithm="approx")
    except ZeroDivisionError:
        raise np.linalg.LinAlgError from None
