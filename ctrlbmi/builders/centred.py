"""The (R, S) inequalities of a stiff plant, in coordinates centred on a pair that meets them.

R and S then span more decades than a solver's floats hold. So the unknowns are their relative
changes, and each inequality is turned to read ``I + change > 0``. The plant is regular, continuous
and extended.
"""

from dataclasses import replace

import numpy as np

from ctrlbmi.core.conic import sdp
from ctrlbmi.core.modeling.expressions import Matrix, Model, plus_transpose, positive_semidefinite
from ctrlbmi.models.extended import cholesky, column_space, floats, solve
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

KEPT = 0.5  # of each inequality's margin


def lowest_pair(
    plant: GeneralizedPlant, R: Array, S: Array, gamma: float, run: Run
) -> tuple[Array, Array, float] | None:
    """From a pair that is strictly inside at `gamma`, the pair with the lowest level."""
    model, n = Model(), plant.order
    roots = [cholesky(R), cholesky(S)]
    changes, fall = [model.symmetric(name, n) for name in "RS"], model.scalar("fall", 0, 1)
    I = np.eye(n)
    W = _inverse_root(np.block([[R, I], [I, S]]))
    lifts = [floats(part @ root) for part, root in zip(np.hsplit(W, 2), roots, strict=True)]
    moved = [lifts[0] @ changes[0] @ lifts[0].T + lifts[1] @ changes[1] @ lifts[1].T]
    for view, centre, root, change in zip((plant, plant.dual), (R, S), roots, changes, strict=True):
        moved.append(_projected_change(view, centre, root, change, gamma, fall))
    problem = model.problem(
        [positive_semidefinite(M + (1 - KEPT) * np.eye(M.shape[0])) for M in moved], -fall
    )
    convex = problem.at(np.zeros(0))
    units = 1 / np.append(1.0, abs(convex.rows[:, 1:]).max(axis=0).toarray().ravel() + 1)
    cost = convex.cost * units
    scaled = replace(convex, cost=cost / abs(cost).max(), rows=(convex.rows * units).tocsc())
    v = sdp.guess(
        replace(scaled, lower=convex.lower / units[1:], upper=convex.upper / units[1:]),
        run,
        wide=True,
    )
    if v is None:
        return None
    found = problem.named(np.zeros(0), v * units[1:])
    R, S = (
        M + root @ found[name] @ root.T for M, root, name in zip((R, S), roots, "RS", strict=True)
    )
    return R, S, gamma * (1 - float(found["fall"]))


def _inverse_root(M: Array) -> Array:
    return solve(cholesky(M), np.eye(len(M)))


def _projected_change(
    plant: GeneralizedPlant, R: Array, root: Array, change: Matrix, gamma: float, fall: Matrix
) -> Matrix:
    """How the negative of `projection.projected_matrix` moves, where it is the identity at R."""
    n, w, M = plant.order, plant.nw, plant.system.matrix[: plant.order + plant.nz]
    N = column_space(M[:, n + w :], 0.0)[1]
    dynamics, states, errors, forcing = N.T @ M[:, :n], N[:n].T, N[n:].T, N.T @ M[:, n : n + w]
    corner = gamma * errors @ errors.T - plus_transpose(dynamics @ R @ states.T)
    W = _inverse_root(np.block([[corner, -forcing], [-forcing.T, gamma * np.eye(w)]]))
    top, bottom = np.hsplit(W, [len(corner)])
    U, V = floats(top @ dynamics @ root), floats(top @ states @ root)
    E = floats(np.hstack([top @ errors, bottom]))
    return -plus_transpose(U @ change @ V.T) - fall * (gamma * E @ E.T)
