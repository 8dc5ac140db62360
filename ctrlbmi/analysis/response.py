"""A system's gain at many frequencies at once, and the search for its peaks.

Frequencies run from 0 to infinity in discrete time too: there, omega stands for the point
``(1 + j omega) / (1 - j omega)`` of the unit circle.
"""

import numpy as np
from scipy.linalg import lapack, rsf2csf, schur

from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

DIRECT_ORDER = 24  # up to here, batched dense solves beat a triangular form


def boundary_points(omega: Array, dt: float) -> Array:
    """The points of the stability boundary at these frequencies."""
    s = 1j * omega
    return (1 + s) / (1 - s) if dt else s


def half_plane_poles(poles: Array, dt: float) -> Array:
    """The poles on the scale of `boundary_points`."""
    return (poles - 1) / (poles + 1) if dt else poles


def largest_singular_values(T: Array) -> Array:
    """The largest singular value of each matrix in a stack."""
    if T.shape[1] > T.shape[2]:
        T = T.swapaxes(1, 2)
    if T.shape[1] > 2:
        return np.sqrt(np.linalg.eigvalsh(T @ T.conj().swapaxes(1, 2))[:, -1])
    rows = np.vecdot(T, T).real
    if T.shape[1] == 1:
        return np.sqrt(rows[:, 0])
    a, d = rows[:, 0], rows[:, 1]
    return np.sqrt(0.5 * (a + d) + np.hypot(0.5 * (a - d), np.abs(np.vecdot(T[:, 0], T[:, 1]))))


class Response:
    """The frequency response by backward-stable solves."""

    def __init__(self, system: System) -> None:
        self._system = system
        if system.order <= DIRECT_ORDER:
            self.poles = np.linalg.eigvals(system.A)
            return
        T, Z = rsf2csf(*schur(system.A), check_finite=False)
        self.poles = np.diag(T).copy()
        self._pencil = np.asfortranarray(-T)
        self._B, self._C = np.asfortranarray(Z.conj().T @ system.B), system.C @ Z

    def gains(self, omega: Array) -> Array:
        """The largest singular value at each frequency."""
        points = boundary_points(omega, self._system.dt)
        chunk = max(1, 2_000_000 // self._system.D.size)
        parts = [points[start : start + chunk] for start in range(0, len(points), chunk)]
        return np.concatenate([largest_singular_values(self.at(part)) for part in parts])

    def at(self, points: Array) -> Array:
        """The transfer matrix at each complex point."""
        if self._system.order <= DIRECT_ORDER:
            return self._system.at(points)
        T = np.empty((len(points), *self._system.D.shape), complex)
        for k, point in enumerate(points):
            np.fill_diagonal(self._pencil, point - self.poles)
            T[k] = self._C @ lapack.ztrtrs(self._pencil, self._B)[0]
        return T + self._system.D
