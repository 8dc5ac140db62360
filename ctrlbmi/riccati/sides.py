"""The control half of a full-order problem. The estimation half is the dual plant's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, schur
from scipy.linalg.lapack import dtrsen

from ctrlbmi.plants.balancing import diagonal_scales
from ctrlbmi.plants.modes import unit_columns
from ctrlbmi.plants.partition import Partition
from ctrlbmi.runtime.arrays import Array, largest_gain, symmetric_part

SHARES = ((0, 1, 0), (1, 1, 0), (1, 1e-2, 0), (1e-3, 1, 0), (1, 0, 0), (1, 0, 1e-3))
ZERO = 1e-13  # singular values this far below the data are taken for rounding


class NoSolution(np.linalg.LinAlgError):
    """The Hamiltonian has eigenvalues on the axis, at these frequencies."""

    def __init__(self, frequencies: Array) -> None:
        self.frequencies = frequencies


@dataclass(frozen=True)
class Stabilizing:
    """A stabilizing Riccati solution, and its error: the larger of its asymmetry and residual."""

    X: Array
    error: float
    margin: float = np.inf  # the distance from the axis of the Hamiltonian's eigenvalues


class Side:
    """The full-information problem, with the part of z that u cancels taken out.

    A singular D12 is handled exactly. A control that costs nothing steers its states at will, so
    those states become controls of a smaller plant, until D12 has full column rank (the reduction
    of Stoorvogel and of Scherer). `basis` spans the states that remain, and X is zero on the rest.
    """

    def __init__(self, plant: Partition) -> None:
        b = plant.blocks
        A, B1, B2, C1, self.D11, D12 = (b[k] for k in ("A", "B1", "B2", "C1", "D11", "D12"))
        self.basis = np.eye(len(A))
        self.regular, self.floor = True, np.nan
        norm = np.linalg.norm
        z_size, x_size = norm(np.hstack([C1, D12])), norm(np.hstack([A, B2]))
        while True:
            U, values, Vt = np.linalg.svd(D12)
            rank = int(np.sum(values > ZERO * z_size))
            if np.isnan(self.floor):  # Parrott's bound at infinite frequency
                self.floor = largest_gain(U[:, rank:].T @ self.D11)
            if rank == D12.shape[1]:
                break
            self.regular = False
            W, reach, _ = np.linalg.svd(B2 @ Vt[rank:].T)
            free, rest = np.hsplit(W, [int(np.sum(reach > ZERO * x_size))])
            D12 = np.hstack([D12 @ Vt[:rank].T, C1 @ free])
            B2 = rest.T @ np.hstack([B2 @ Vt[:rank].T, A @ free])
            A, B1, C1, self.basis = rest.T @ A @ rest, rest.T @ B1, C1 @ rest, self.basis @ rest
        self.cancelled, self.kept = U[:, :rank], U[:, rank:]
        self.to_control = Vt.T / values[:rank]
        self.B2, self.C1 = B2 @ self.to_control, C1
        self.A0 = A - self.B2 @ self.cancelled.T @ C1
        self.B0 = B1 - self.B2 @ self.cancelled.T @ self.D11
        self.C0, self.D0 = self.kept.T @ C1, self.kept.T @ self.D11

    def solve(self, level: float) -> Stabilizing:
        """X at an H-infinity level above `floor`; an infinite level gives the H2 solution."""
        A, G, Q = self.A0, -self.B2 @ self.B2.T, self.C0.T @ self.C0
        if np.isfinite(level):
            cross = self.C0.T @ self.D0
            left, right = np.hsplit(self._worst(level, np.hstack([cross.T, self.B0.T])), 2)
            A, G, Q = A + self.B0 @ left, G + self.B0 @ right, Q + cross @ left
        found = _stabilizing_solution(A, G, Q)
        return replace(found, X=self.basis @ found.X @ self.basis.T)

    def gains(self, level: float, X: Array) -> tuple[Array, Array]:
        """The worst disturbance w = F1 x and the best control u = F2 x, on a regular side."""
        F1 = self._worst(level, self.D0.T @ self.C0 + self.B0.T @ X)
        F2 = -self.B2.T @ X - self.cancelled.T @ (self.C1 + self.D11 @ F1)
        return F1, self.to_control @ F2

    def _worst(self, level: float, right: Array) -> Array:
        if not (np.isfinite(level) and self.D0.any()):
            return right / level**2
        return np.linalg.solve(level**2 * np.eye(self.D0.shape[1]) - self.D0.T @ self.D0, right)


def _stabilizing_solution(A: Array, G: Array, Q: Array) -> Stabilizing:
    """Solve ``A'X + XA + XGX + Q = 0`` by the ordered Schur form of its balanced Hamiltonian."""
    n = len(A)
    if n == 0:
        return Stabilizing(A, 0.0)
    H = np.empty((2 * n, 2 * n))
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, G, -Q, -A.T
    if not np.isfinite(H).all():
        raise NoSolution(np.zeros(0))
    # Where G or Q is only rounding, balancing the two would shrink the other into rounding too.
    floor = 1e-8 * np.abs(A).max() * (np.eye(2 * n, k=n) + np.eye(2 * n, k=-n))
    scales = diagonal_scales(np.abs(H) + floor)
    d = 2.0 ** np.round(np.log2(scales[:n] / scales[n:]) / 2)  # keeps the matrix Hamiltonian
    both = np.concatenate([d, 1 / d])
    H *= both / both[:, None]
    T, Z = schur(H, check_finite=False)
    T, Z = _stable_first(T, Z)
    top, bottom = Z[:n, :n], Z[n:, :n]
    overlap = top.T @ bottom
    X = symmetric_part(np.linalg.solve(top.T, bottom.T)) / d / d[:, None]
    norm = np.linalg.norm
    XA, XGX = X @ A, X @ G @ X
    terms = norm(A) * (norm(X) + 1e-9) + norm(abs(X) @ abs(G) @ abs(X)) + norm(Q)
    residual = norm(XA + XA.T + XGX + Q) / (terms + 1e-300)
    return Stabilizing(
        X, max(np.abs(overlap - overlap.T).max(), residual), np.abs(np.diag(T)).min()
    )


def _stable_first(T: Array, Z: Array) -> tuple[Array, Array]:
    real, below = np.diag(T), np.append(np.diag(T, -1) * np.diag(T, 1), 0)
    imaginary = np.sqrt(np.abs(below) + np.abs(np.roll(below, 1)))
    on_axis = np.abs(real) <= 1e-10 * imaginary + 1e-15 * np.abs(T).max()
    if on_axis.any() or 2 * np.sum(real < 0) != len(T):
        raise NoSolution(np.unique(imaginary[np.abs(real) <= 1e-6 * imaginary + on_axis]))
    T, Z, *_, failed = dtrsen(real < 0, T, Z, job="N", overwrite_t=True, overwrite_q=True)
    if failed:
        raise NoSolution(np.zeros(0))
    return T, Z


def regularized(
    plant: Partition, feedthrough: float, loop: float = 0.0, state: float = 0.0
) -> Partition:
    """The plant with small extra errors (u, y and x) and disturbances (on y, on u and on x).

    Its norm is at least the plant's under any controller, so its optimum is no lower bound.
    """
    n, extra = plant.order, []
    for view in (plant, plant.dual):
        rows = block_diag(
            np.vstack([state * np.eye(n), loop * unit_columns(view.blocks["C2"].T).T]),
            feedthrough * np.eye(view.ncon),
        )
        extra.append(rows[rows.any(axis=1)])
    for rows in extra:
        b = plant.blocks
        plant = plant.with_blocks(
            C1=np.vstack([b["C1"], rows[:, :n]]),
            D12=np.vstack([b["D12"], rows[:, n:]]),
            D11=np.vstack([b["D11"], np.zeros((len(rows), plant.nw))]),
        ).dual
    return plant


def regularizations(size: float, stride: int = 1) -> list[tuple[float, float, float]]:
    """Weights for `regularized`, from none, and then from the heaviest to the lightest.

    Weights on y and u move the zeros that hidden modes put on the axis, and leave alone the slow
    states of a weighting filter, which a weight on every state would drive.
    """
    weights = size * 10.0 ** -np.arange(1, 8.1, 0.5 * stride)
    return [(0, 0, 0), *((w * a, w * b, w * c) for w in weights for a, b, c in SHARES)]
