"""Lower bounds and proofs of infeasibility, from dual points that are checked here.

For z in the dual cones, ``cost @ (1, v) >= r @ (1, v)`` at every feasible v, where
``r = cost - rows' z``. An exact dual point makes r a constant. What is left of r is charged at
its worst over the variables' known bounds. Where a variable has none, the residual must be at
the level of rounding or close to it, and is charged over a wide radius.
"""

import contextlib

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from ctrlbmi.core.cones import Cone, spans, triangle, unpack
from ctrlbmi.core.conic import Conic
from ctrlbmi.runtime.arrays import Array

RADIUS = 100.0  # times the size of the solver's own point
INFEASIBLE_RADIUS = 1e7
LARGEST_RESIDUAL = 1e-7  # relative to the terms that should cancel
REPAIRABLE = 2500  # variables, or rows of one cone


def lower_bound(problem: Conic, z: Array, v: Array) -> float:
    """The bound that z proves, or -inf."""
    if not (np.isfinite(z).all() and np.isfinite(v).all()):
        return -np.inf
    radius = RADIUS * (np.abs(v) + np.sqrt(np.mean(v * v) if len(v) else 0) + 1)
    return _best_bound(problem, problem.cost, z, radius, 1e-6)


def proves_infeasible(problem: Conic, z: Array) -> bool:
    """Whether z shows that no point meets the constraints, strictly or not."""
    gain = -float(problem.constant() @ z)
    if not (np.isfinite(z).all() and gain > 1e-13 * float(abs(problem.constant()) @ abs(z))):
        return False
    radius = np.full(len(problem.lower), INFEASIBLE_RADIUS)
    return _best_bound(problem, 0 * problem.cost, z / gain, radius, 0.25) > 1e-3


def _best_bound(problem: Conic, cost: Array, z: Array, radius: Array, enough: float) -> float:
    """Repair z for as long as its residual costs more than the share `enough`."""
    low = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper, 0) - radius)
    high = np.where(
        np.isfinite(problem.upper), problem.upper, np.maximum(problem.lower, 0) + radius
    )
    transposed, best = problem.rows.T, -np.inf
    sizes = abs(transposed)
    for attempt in range(4):
        z = np.concatenate([z[:0], *(c.into_dual(z[span]) for c, span in spans(problem.cones))])
        residual, terms = cost - transposed @ z, abs(cost) + sizes @ abs(z)
        r = residual[1:]
        charge = np.minimum(r * low, r * high).sum() - 1e-14 * terms[0]
        unguarded = np.where(r > 0, np.isinf(problem.lower), np.isinf(problem.upper))
        bound = residual[0] + charge
        if abs(r[unguarded]).max(initial=0) <= LARGEST_RESIDUAL * terms[1:].max(initial=0):
            if -charge <= enough * (1 + abs(residual[0])) or bound < best:
                return float(max(best, bound))
            best = bound
        if attempt == 3 or max(len(r), *(cone.width for cone in problem.cones), 0) > REPAIRABLE:
            break
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            z = z + _correction(problem, z, r)
    return float(best)


def _correction(problem: Conic, z: Array, residual: Array) -> Array:
    """The change of z that cancels the residual and is least in z's own metric, so stays inside."""
    size = np.abs(z).max(initial=0)
    metrics = [_metric(cone, z[span], size) for cone, span in spans(problem.cones)]
    A = problem.rows[:, 1:]
    weighted = sparse.block_diag(metrics, format="csr") @ A
    normal = (A.T @ weighted).toarray()
    normal[np.diag_indices_from(normal)] *= 1 + 1e-13
    normal[np.diag_indices_from(normal)] += 1e-200
    return weighted @ cho_solve(cho_factor(normal), residual)


def _metric(cone: Cone, z: Array, size: float) -> sparse.sparray:
    if cone.width == 1:
        return sparse.diags_array(np.full(len(z), size**2) if cone.kind == "zero" else z * z)
    z = z.reshape(cone.count, -1)
    if cone.kind == "semidefinite":
        Z, (i, j, w) = unpack(z, cone.size), triangle(cone.size)
        Zi, Zj = Z[:, i], Z[:, j]
        blocks = (Zi[:, :, i] * Zj[:, :, j] + Zi[:, :, j] * Zj[:, :, i]) * (np.outer(w, w) / 2)
    else:
        blocks = 2 * z[:, :, None] * z[:, None, :]
        if cone.kind == "second-order":
            signs = np.r_[1.0, -np.ones(cone.size - 1)]
            blocks -= ((z * z) @ signs)[:, None, None] * np.diag(signs)
    places = np.arange(cone.count + 1)
    return sparse.bsr_array((blocks, places[:-1], places), shape=(cone.rows, cone.rows))
