"""Balanced reduction, for starting points of a lower order."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from ctrlbmi.models.balancing import balancing_transform, scale_states, transformed
from ctrlbmi.models.system import System, to_disc, to_half_plane
from ctrlbmi.runtime.arrays import symmetric_part


def reduced(system: System, order: int) -> System:
    """A system of at most this order with the same gain at low frequencies, stable or not."""
    if system.dt and system.order > order:
        return to_disc(reduced(to_half_plane(system), order), system.dt)
    system = scale_states(system)
    if system.order <= order:
        return system
    poles = np.linalg.eigvals(system.A)
    A = system.A - (2 * max(poles.real.max(), 0) + 1e-3 * np.abs(poles).min() + 1e-9) * np.eye(
        len(poles)
    )
    roots = []
    for M, E in ((A, system.B), (A.T, system.C.T)):
        values, vectors = np.linalg.eigh(symmetric_part(solve_continuous_lyapunov(M, -E @ E.T)))
        roots.append(vectors * np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-100)))
    M, n = transformed(system, balancing_transform(*roots)).matrix, system.order
    rows, columns, fast = np.r_[:order, n : len(M)], np.r_[:order, n : M.shape[1]], slice(order, n)
    settled = M[rows, fast] @ np.linalg.solve(M[fast, fast], M[fast][:, columns])
    return System.from_matrix(M[np.ix_(rows, columns)] - settled, order, 0)
