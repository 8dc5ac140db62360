"""Floating-point tests, for loops too large for exact arithmetic.

They work on the given matrices, scaled only by powers of two. Each measures its own residual, and
adds the effect of rounding every term that went into the loop's entries.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag, lapack, schur

from ctrlbmi.proofs.given import Matrices
from ctrlbmi.runtime.arrays import Array

ROUNDING = 2 * float(np.finfo(float).eps)


class FloatLoop:
    """The loop u = +K y as ``[[A, B], [C, D]]``, with the summed sizes of each entry's terms."""

    def __init__(self, plant: Matrices, K: Matrices, discrete: bool) -> None:
        A, B, C, D = (
            block_diag(first, second) for first, second in zip(plant[:4], K[:4], strict=True)
        )
        n, (ncon, nmeas) = len(A), K.D.shape
        rows, columns = n + len(plant.D) - nmeas, n + plant.D.shape[1] - ncon
        M = np.block([[A, B], [C, D]])
        M[rows:] = np.roll(M[rows:], ncon, axis=0)  # the inner signals in the order (u, y)
        outer, out, into, inner = (
            M[:rows, :columns],
            M[:rows, columns:],
            M[rows:, :columns],
            M[rows:, columns:],
        )
        if plant.D[rows - n :, columns - n :].any():
            around = np.linalg.inv(np.eye(len(inner)) - inner)
            spread = abs(around) + abs(around) @ abs(inner) @ abs(around)
        else:  # without D22, the square of `inner` is zero
            around = np.eye(len(inner)) + inner
            spread = abs(around)
        matrix, sizes = outer + out @ around @ into, abs(outer) + abs(out) @ spread @ abs(into)
        d = lapack.dgebal(sizes[:n, :n] * (1 - np.eye(n)), scale=1, permute=0)[3] if n else []
        scales = np.outer(1 / np.r_[d, np.ones(rows - n)], np.r_[d, np.ones(columns - n)])
        self._matrix, self._sizes = matrix * scales, sizes * scales
        self._A, self._A_sizes = self._matrix[:n, :n], self._sizes[:n, :n]
        self._discrete = discrete

    @property
    def poles(self) -> tuple[Array, Array]:
        """The eigenvalues of A, and a first-order bound on the error of each."""
        poles, errors = self._modes
        return poles, np.diag(errors)

    def is_stable(self, edge: float) -> bool | None:
        """Whether every pole's real part, or in discrete time its modulus, is below `edge`.

        True needs Gershgorin's discs in modal coordinates, with any weights, to lie inside at
        twice their size; or, for repeated poles, a Lyapunov matrix that withstands the rounding.
        """
        poles, errors = self._modes
        room = edge - (abs(poles) if self._discrete else poles.real)
        if np.any(room < -10 * errors.sum(axis=1)):
            return False
        if room.min(initial=1) <= 0:
            return None
        try:
            weights = np.linalg.solve(np.diag(room) - 2 * errors, room)
            if np.all(weights > 0) and np.all(2 * errors @ weights <= room * weights):
                return True
        except np.linalg.LinAlgError:
            pass
        return self._has_lyapunov_matrix(edge) or None

    def gain(
        self, omega: float, inputs: Sequence[int], outputs: Sequence[int]
    ) -> tuple[float, float]:
        """A channel's gain and its error. In discrete time the point is (1 + jw) / (1 - jw)."""
        (A, B, C, D), sizes = self._channel(inputs, outputs)
        if not self._discrete and np.isinf(omega):
            if _is_wide(D, len(A)):
                gain, _, _, rest = _top_singular_triple(D, len(A))
                return gain, rest + ROUNDING * float(np.linalg.norm(sizes[3]))
            return float(np.linalg.norm(D, 2)), ROUNDING * float(np.linalg.norm(sizes[3], 2))
        s = 1j * min(omega, 1e100)
        point = (1 + s) / (1 - s) if self._discrete else s
        pencil = point * np.eye(len(A)) - A
        inverse = np.linalg.inv(pencil)
        X = inverse @ B
        X += inverse @ (B - pencil @ X)
        gain, u, v, rest = _top_singular_triple(C @ X + D, len(A))
        x, y = X @ v, u @ C @ inverse
        terms = (
            np.r_[abs(y), abs(u)] @ np.block([[*sizes[:2]], [*sizes[2:]]]) @ np.r_[abs(x), abs(v)]
        )
        error = abs(y @ (B @ v - pencil @ x)) + ROUNDING * (terms + abs(point) * abs(y) @ abs(x))
        return gain, float(error) + rest

    def h2_norm(self, inputs: Sequence[int], outputs: Sequence[int]) -> tuple[float, float]:
        """A channel's H2 norm and its error, without the feedthrough in continuous time."""
        (A, B, C, D), (A_sizes, B_sizes, C_sizes, D_sizes) = self._channel(inputs, outputs)
        P, Q = _gramian(A, B @ B.T, self._discrete), _gramian(A.T, C.T @ C, self._discrete)
        square = np.vdot(C @ P, C) + np.vdot(Q, self._change(A, P) + B @ B.T)
        terms = np.vdot(abs(C) @ abs(P), C_sizes) + np.vdot(abs(Q) @ abs(B), B_sizes)
        terms += np.vdot(
            abs(Q), A_sizes @ abs(P) @ (abs(A).T if self._discrete else np.eye(len(A)))
        )
        if self._discrete:
            square, terms = square + np.vdot(D, D), terms + np.vdot(abs(D), D_sizes)
        norm = float(np.sqrt(max(square, 0.0)))
        return norm, ROUNDING * float(terms) / (norm + 1e-300)

    @functools.cached_property
    def _modes(self) -> tuple[Array, Array]:
        """The poles, and a bound on each entry of what A has beside them in modal coordinates."""
        poles, V = np.linalg.eig(self._A)
        residual = abs(self._A @ V - V * poles) + ROUNDING * self._A_sizes @ abs(V)
        try:
            errors = np.nan_to_num(abs(np.linalg.inv(V)) @ residual, nan=1e100, posinf=1e100)
        except np.linalg.LinAlgError:
            errors = np.full(V.shape, 1e100)
        return poles.astype(complex), errors

    def _has_lyapunov_matrix(self, edge: float) -> bool:
        """With every computed pole inside, P must fall along the flow of every matrix near A."""
        I = np.eye(len(self._A))
        A, sizes = self._A - edge * I, self._A_sizes + abs(edge) * I
        if self._discrete:
            A, sizes = self._A / edge, self._A_sizes / edge
        P = _gramian(A, I, self._discrete)
        rounding = ROUNDING * sizes @ abs(P) @ (sizes.T if self._discrete else I)
        error = abs(self._change(A, P) + I) + rounding + rounding.T
        return bool(error.sum(axis=1).max() < 0.5 and lapack.dpotrf(P)[1] == 0)

    def _change(self, A: Array, P: Array) -> Array:
        return A @ P @ A.T - P if self._discrete else A @ P + P @ A.T

    def _channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> list[list[Array]]:
        """A channel's four matrices, and their sizes."""
        states = np.arange(len(self._A))
        rows, columns = (len(states) + np.array(each, int) for each in (outputs, inputs))
        return [
            [M[np.ix_(i, j)] for i in (states, rows) for j in (states, columns)]
            for M in (self._matrix, self._sizes)
        ]


def _is_wide(T: Array, order: int) -> bool:
    return min(T.shape) > max(100, 4 * order)


def _top_singular_triple(T: Array, order: int) -> tuple[float, Array, Array, float]:
    """The largest gain ``u @ T @ v``, with u, v and a bound on what was left out of T.

    With far more signals than states, T is projected on a few columns if they span its range.
    """
    if _is_wide(T, order):
        Q = np.linalg.qr(T @ np.random.default_rng(0).normal(size=(T.shape[1], order + 16)))[0]
        inside = Q.conj().T @ T
        if (rest := float(np.linalg.norm(T - Q @ inside))) <= 1e-12 * np.linalg.norm(inside):
            U, gains, Vh = np.linalg.svd(inside, full_matrices=False)
            return float(gains[0]), (Q @ U[:, 0]).conj(), Vh[0].conj(), rest
    U, gains, Vh = np.linalg.svd(T, full_matrices=False)
    return float(gains[0]), U[:, 0].conj(), Vh[0].conj(), 0.0


def _gramian(A: Array, R: Array, discrete: bool) -> Array:
    """An approximate solution of the Lyapunov equation; its caller measures the residual."""
    if len(A) == 0:
        return R
    if discrete:
        inverse = np.linalg.inv(A + np.eye(len(A)))
        A, R = inverse @ (A - np.eye(len(A))), 2 * inverse @ R @ inverse.T
    T, Z = schur(A)
    X, scale, _ = lapack.dtrsyl(T, T, -Z.T @ R @ Z, tranb="T")
    P = Z @ X @ Z.T / scale
    return (P + P.T) / 2
