"""Modes that the inputs cannot reach or the outputs cannot see."""

from dataclasses import replace

import numpy as np
from scipy.linalg import schur

from ctrlbmi.plants.balancing import balance
from ctrlbmi.plants.system import System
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


def minimal(system: System) -> System:
    """The system without its hidden states, as far as its response is seen to stay the same."""
    if system.order == 0:
        return system
    system = balance(system)
    moduli = np.abs(np.linalg.eigvals(system.A))
    moduli = moduli[moduli > 1e-7 * moduli.max()]
    points = np.append(moduli, moduli.min() / 10 if len(moduli) else 1.0) * np.exp(1.1j)
    response = system.at(points)
    allowed = 1e-6 * np.abs(response) + 1e-11 * np.abs(response).max(axis=(1, 2), keepdims=True)
    for tolerance in (1e-7, 1e-9, 1e-11, 1e-13):
        reached = _restricted(system, reachable_basis(system.A, unit_columns(system.B), tolerance))
        outputs = reached.C.T / np.maximum(np.linalg.norm(system.C, axis=1), 1e-300)
        smaller = _restricted(reached, reachable_basis(reached.A.T, outputs, tolerance))
        if np.all(np.abs(smaller.at(points) - response) <= allowed):
            return smaller
    return system


def _restricted(system: System, V: Array) -> System:
    if V.shape[1] == system.order:
        return system
    return replace(system, A=V.T @ system.A @ V, B=V.T @ system.B, C=system.C @ V)
