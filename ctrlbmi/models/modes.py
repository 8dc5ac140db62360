"""Modes that the inputs cannot reach or the outputs cannot see."""

import numpy as np
from scipy.linalg import schur

from ctrlbmi.runtime.arrays import Array


def reachable_basis(A: Array, B: Array, tolerance: float, size: float | None = None) -> Array:
    """An orthonormal basis of the states that B reaches, by the staircase method.

    B is taken to be of unit size, and A of the given `size`, by default its norm.
    """
    size = float(np.linalg.norm(A) if size is None else size) or 1.0
    basis, block = np.zeros((len(A), 0)), B
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, values, _ = np.linalg.svd(block, full_matrices=False)
        new = U[:, values > tolerance][:, : len(A) - basis.shape[1]]
        basis, block = np.hstack([basis, new]), A @ new / size
    return basis


def unreachable_modes(A: Array, B: Array, region: Array, tolerance: float) -> Array:
    """Those of the eigenvalues of A in `region`, a list of them, that B cannot move."""
    if len(region) == 0:
        return region
    poles = np.linalg.eigvals(A)
    chosen = np.abs(poles[:, None] - region).argmin(axis=0)
    wanted = np.isin(poles, poles[chosen])
    try:
        T, Z, kept = schur(A.T, sort=lambda re, im: wanted[np.abs(poles - re - 1j * im).argmin()])
    except np.linalg.LinAlgError:  # the reordering failed: examine all of A
        T, Z, kept = A.T, np.eye(len(A)), len(A)
    part = T[:kept, :kept].T
    basis = reachable_basis(
        part, Z[:, :kept].T @ unit_columns(B), tolerance, float(np.linalg.norm(A))
    )
    rest = np.linalg.qr(basis, "complete")[0][:, basis.shape[1] :]
    return np.linalg.eigvals(rest.T @ part @ rest)


def unit_columns(B: Array) -> Array:
    """B with each nonzero column of length one."""
    lengths = np.linalg.norm(B, axis=0)
    return B / np.where(lengths > 0, lengths, 1)


def points_beside(poles: Array, dt: float, sweep: int = 1) -> Array:
    """Complex points at which each pole shows in a response, the slowest first.

    One is at the pole's own speed, away from the boundary; a resonance gets one on its flank too.
    `sweep` more are spread from a decade below the slowest pole to a decade above the fastest.
    """
    rates = np.log(poles[abs(poles) > 1e-3].astype(complex)) if dt else poles
    speeds = abs(rates[rates != 0])
    ends = (speeds.min() / 10, speeds.max() * 10) if len(speeds) else (1.0, 10.0)
    spread = np.geomspace(ends[0], min(ends[1], 2) if dt else ends[1], sweep)
    sharp = rates[rates.imag > 3 * abs(rates.real)]
    flanks = 1j * (sharp.imag + abs(sharp.real) + 1e-6 * sharp.imag)
    points = np.unique(np.r_[np.append(speeds, spread) * np.exp(1.1j), flanks, [1j] * bool(dt)])
    points = points[np.argsort(abs(points))]
    return np.exp(points) if dt else points
