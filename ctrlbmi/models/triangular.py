"""Nearly triangular coordinates, for a sampled model whose poles are sensitive to rounding.

A companion form that is sampled quickly is one. No change of coordinates in floating point can
mend it, since that rounds the poles away; so the change is made in ball arithmetic.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.models.generalized import EPS
from ctrlbmi.models.modes import points_beside
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import ball_matrix, nearest_floats, precision
from ctrlbmi.runtime.arrays import Array

LARGEST = 100  # states
SENSITIVE = 1e-9  # the share by which rounding may change the response near a pole


def with_resolved_poles(system: System) -> System:
    """The system itself, or the same in coordinates in which rounding moves its poles far less."""
    if not (system.dt and 1 < system.order <= LARGEST):
        return system
    d = diagonal_scales(system.A)
    scaled = replace(system, A=system.A * d / d[:, None], B=system.B / d[:, None], C=system.C * d)
    moving = scaled.A - np.eye(system.order)
    T, Z = schur(moving)
    offsets = np.linalg.eigvals(T)
    offsets = offsets[abs(offsets) > 1e-6 * np.linalg.norm(moving)]  # the rest are integrators
    points = points_beside(1 + offsets, system.dt)[1:]
    before = _sensitivity(scaled.A, points)
    if before < SENSITIVE:
        return system
    with precision(256):
        A, B, C, turn = map(ball_matrix, (scaled.A, scaled.B, scaled.C, Z))
        A, B, C = map(nearest_floats, (turn.solve(A * turn), turn.solve(B), C * turn))
    return replace(system, A=A, B=B, C=C) if _sensitivity(A, points) < before / 100 else system


def _sensitivity(A: Array, points: Array) -> float:
    """How much rounding the entries changes the characteristic polynomial at some points."""
    points = points[:: 1 + len(points) // 12]
    try:
        inverses = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        return 1.0
    return EPS * float((abs(inverses) * abs(A.T)).sum(axis=(1, 2)).max(initial=0))
