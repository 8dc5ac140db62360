"""State coordinates in which a system's matrices are small, so that rounding does least harm."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array, triangular_factor

SKEWED = 300.0  # a norm this many times the eigenvalues' is put down to the coordinates


def scale_states(system: System, groups: tuple[int, int] | None = None) -> System:
    """The same system in good coordinates: scaled by powers of two, and unskewed if need be.

    `groups` counts the leading outputs and inputs that share a unit; each later one has its own.
    """
    if system.order == 0:
        return system
    system = _scaled(system, groups)
    T = _unskewing(system)
    if T is None:
        return system
    return _scaled(
        replace(transformed(system, T), former_size=float(np.linalg.norm(system.A))), groups
    )


def diagonal_scales(matrix: Array) -> Array:
    """Powers of two, d, that balance the rows and columns of ``matrix * d / d[:, None]``."""
    off_diagonal = np.abs(matrix)
    if not np.isfinite(off_diagonal).all():  # LAPACK would print a complaint
        raise np.linalg.LinAlgError("a matrix has overflowed")
    np.fill_diagonal(off_diagonal, 0)
    return lapack.dgebal(off_diagonal, scale=1, permute=0)[3]


def state_scales(system: System) -> Array:
    """Diagonal balancing, with the inputs and outputs joined as one more node of the graph."""
    n = system.order
    scales = np.ones(n)
    A, B, C = system.A, system.B, system.C
    graph = np.zeros((n + 1, n + 1))
    graph[:n, :n] = A
    graph[:n, n], graph[n, :n] = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    for _ in range(3):  # the gain of the system must not tilt the balance of A
        found = diagonal_scales(graph)
        graph *= found / found[:, None]
        scales *= found[:n] / found[n]
        size = np.linalg.norm(graph[:n, :n])
        for edge in (graph[:n, n], graph[n, :n]):
            length = np.linalg.norm(edge)
            if size > 0 and length > 0:
                edge *= size / (length * np.sqrt(n))
    return scales


def transformed(system: System, T: Array) -> System:
    """The system in the states ``inv(T) x``, in extended precision where the machine has it."""
    n = system.order
    wide = T.astype(np.longdouble)
    target = np.hstack([system.A @ wide, system.B])
    solution = np.zeros_like(target)
    for _ in range(3):
        solution += np.linalg.solve(T, (target - wide @ solution).astype(float))
    AB = solution.astype(float)
    return replace(system, A=AB[:, :n], B=AB[:, n:], C=(system.C @ wide).astype(float))


def balancing_transform(P_root: Array, Q_root: Array) -> Array:
    """T that makes ``P_root P_root'`` and ``Q_root Q_root'`` equal and diagonal, as Gramians."""
    _, values, Vt = np.linalg.svd(Q_root.T @ P_root)
    return P_root @ Vt.T / np.sqrt(values)


def _scaled(system: System, groups: tuple[int, int] | None) -> System:
    for _ in range(1 if groups is None else 2):
        seen = system
        if groups is not None:
            seen = replace(system, B=_level(system.B, groups[1]), C=_level(system.C.T, groups[0]).T)
        d = state_scales(seen)
        A, B, C = system.A * d / d[:, None], system.B / d[:, None], system.C * d
        b, c = np.linalg.norm(B), np.linalg.norm(C)
        even = 2.0 ** np.round(np.log2(b / c) / 2) if b > 0 and c > 0 else 1.0
        system = replace(system, A=A, B=B / even, C=C * even)
    return system


def _level(B: Array, shared: int) -> Array:
    lengths = np.linalg.norm(B, axis=0)
    lengths[:shared] = lengths[:shared].max(initial=0)
    return B / np.where(lengths > 0, lengths, 1)


def _unskewing(system: System) -> Array | None:
    """A full change of coordinates that shrinks A towards its eigenvalues, if one pays."""
    A, B, C = system.A, system.B, system.C
    n, start = len(A), np.linalg.norm(A)
    # |trace(A A)| is at most the eigenvalues' sum of squares, and spares most eigenvalue calls.
    if start**2 <= SKEWED**2 * abs(np.sum(A * A.T)) or np.count_nonzero(A) < 0.6 * n * n:
        return None
    size = np.linalg.norm(np.linalg.eigvals(A))
    if size == 0 or start <= SKEWED * size:
        return None
    T = np.eye(n)
    for _ in range(40):
        now = np.linalg.norm(A)
        if now < 3 * size:
            break
        weight = now / np.sqrt(n)
        floor = 1e-3 * weight * np.eye(n)
        roots = [
            triangular_factor(np.vstack([M.T, E.T * weight / (np.linalg.norm(E) or 1), floor])).T
            for M, E in ((A, B), (A.T, C.T))
        ]
        U, stretch, _ = np.linalg.svd(balancing_transform(*roots))
        step = U * np.sqrt(stretch)  # a half step: the full one overshoots
        A, B, C, T = np.linalg.solve(step, A @ step), np.linalg.solve(step, B), C @ step, T @ step
    return T if np.linalg.norm(A) < start / 10 and np.linalg.cond(T) < 1e10 else None
