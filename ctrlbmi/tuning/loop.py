"""A closed loop in modal form, with its norms and their gradients.

Every gradient here is with respect to the loop's own matrix ``[[A, B], [C, D]]``.
"""

import numpy as np
from scipy.linalg import lapack, solve_continuous_lyapunov, solve_discrete_lyapunov

from ctrlbmi.analysis.response import boundary_points, largest_singular_values
from ctrlbmi.plants.system import System
from ctrlbmi.runtime.arrays import Array

ILL_CONDITIONED = 1e7  # beyond this, eigenvectors lose too many digits and dense solves take over
MANY_SIGNALS = 32  # with more inputs and outputs than this, gains come from a Lanczos iteration
LANCZOS_STEPS = 10


class Modes:
    """``A = V diag(poles) W``. The eigenvectors are assembled only if they are asked for."""

    def __init__(self, A: Array) -> None:
        self.poles, self._packed = np.zeros(0, complex), A
        if len(A):
            real, imaginary, _, self._packed, failed = lapack.dgeev(A, compute_vl=0, lwork=40 * len(A))
            if failed:
                raise np.linalg.LinAlgError
            self.poles = real + 1j * imaginary
        self._vectors: tuple[Array, Array] | None = None

    @property
    def vectors(self) -> tuple[Array, Array]:
        """V and W."""
        if self._vectors is None:
            V = self._packed.astype(complex)
            pairs = (self.poles.imag > 0).nonzero()[0]
            if len(pairs):
                upper = V[:, pairs] + 1j * V[:, pairs + 1]
                V[:, pairs], V[:, pairs + 1] = upper, upper.conj()
            self._vectors = V, np.linalg.inv(V)
        return self._vectors

    def gradient(self, slopes: Array) -> Array:
        """The gradient in A of a function whose change is ``Re(slopes @ change of poles)``."""
        V, W = self.vectors
        return ((V * slopes) @ W).real.T


class ModalResponse:
    """One channel of a loop."""

    def __init__(self, system: System, modes: Modes) -> None:
        self.system, self.poles = system, modes.poles
        self._V, self._W = modes.vectors
        self._C, self._B = system.C @ self._V, self._W @ system.B
        self._sound = system.order == 0 or abs(self._W).max() < ILL_CONDITIONED
        if not self._sound:  # unless it is only the scale of the states
            self._sound = np.vecdot(abs(self._W), abs(self._V.T)).max() < ILL_CONDITIONED / 10
        self._residues: Array | None = None

    def gains(self, omega: Array) -> Array:
        """The largest singular value at each frequency."""
        s = self.system
        points = boundary_points(omega, s.dt)
        if min(s.D.shape) > MANY_SIGNALS:
            return self._lanczos(1 / (points[:, None] - self.poles))
        if not self._sound:
            return largest_singular_values(s.at(points))
        if self._residues is None:
            products = self._C.T[:, :, None] * self._B[:, None, :]
            self._residues = products.reshape(s.order, s.D.size)
        T = (1 / (points[:, None] - self.poles)) @ self._residues
        return largest_singular_values(T.reshape(len(omega), *s.D.shape) + s.D)

    def gain_gradient(self, omega: float) -> tuple[float, Array]:
        """The gain at one frequency, and its gradient."""
        s = self.system
        point = boundary_points(np.float64(omega), s.dt)  # type: ignore[arg-type]
        if self._sound:
            resolvent = 1 / (point - self.poles)
            seen = self._C * resolvent
            gain, u, v = _top_singular(seen @ self._B + s.D)
            left, right = u @ seen @ self._W, self._V @ (resolvent * (self._B @ v))
        else:
            inverse = np.linalg.inv(point * np.eye(s.order) - s.A)
            gain, u, v = _top_singular(s.C @ inverse @ s.B + s.D)
            left, right = u @ s.C @ inverse, inverse @ (s.B @ v)
        return gain, (np.concatenate([left, u])[:, None] * np.concatenate([right, v])).real

    def h2_gradient(self) -> tuple[float, Array]:
        """The H2 norm, without the feedthrough in continuous time, and its gradient."""
        s = self.system
        P, Q = self._gramians()
        D = s.D if s.dt else 0 * s.D
        CP = s.C @ P
        norm = np.sqrt(max(np.vdot(CP, s.C) + np.vdot(D, D), 1e-300))
        top = np.hstack([Q @ s.A @ P if s.dt else Q @ P, Q @ s.B])
        return norm, np.vstack([top, np.hstack([CP, D])]) / norm

    def _gramians(self) -> tuple[Array, Array]:
        s, V, W, poles = self.system, self._V, self._W, self.poles
        if abs(W).max(initial=0) > np.sqrt(ILL_CONDITIONED) * 10:  # the error goes as its square
            sides = ((s.A, s.B @ s.B.T), (s.A.T, s.C.T @ s.C))
            if s.dt:
                P, Q = (solve_discrete_lyapunov(A, R, "bilinear") for A, R in sides)
            else:
                P, Q = (solve_continuous_lyapunov(A, -R) for A, R in sides)
            return P, Q
        gaps = 1 - poles[:, None] * poles.conj() if s.dt else -(poles[:, None] + poles.conj())
        P = V @ (self._B @ self._B.conj().T / gaps) @ V.conj().T
        Q = W.T @ (self._C.T @ self._C.conj() / gaps) @ W.conj()
        return P.real, Q.real

    def _lanczos(self, resolvents: Array) -> Array:
        """Largest singular values at all frequencies together, without forming the responses."""
        B, C, D = self._B, self._C, self.system.D
        start = np.cos(np.arange(D.shape[1]) ** 2.0) + 0j
        vector = np.tile(start / np.linalg.norm(start), (len(resolvents), 1))
        previous, length = 0 * vector, np.zeros((len(vector), 1))
        tridiagonal = np.zeros((len(vector), LANCZOS_STEPS + 1, LANCZOS_STEPS + 1))
        for k in range(LANCZOS_STEPS):
            image = (((vector @ B.T) * resolvents) @ C.T + vector @ D.T).conj()
            new = (((image @ C) * resolvents) @ B + image @ D).conj()
            tridiagonal[:, k, k] = np.vecdot(image, image).real
            new -= tridiagonal[:, k, k, None] * vector + length * previous
            length = np.linalg.norm(new, axis=1, keepdims=True)
            tridiagonal[:, k + 1, k] = length[:, 0]
            previous, vector = vector, new / np.maximum(length, 1e-150)
        return np.sqrt(np.abs(np.linalg.eigvalsh(tridiagonal[:, :-1, :-1])[:, -1]))


def _top_singular(T: Array) -> tuple[float, Array, Array]:
    """The largest singular value, with u and v such that it equals ``u @ T @ v``."""
    U, values, Vh, failed = lapack.zgesdd(T, full_matrices=0)
    if failed:
        raise np.linalg.LinAlgError
    return values[0], U[:, 0].conj(), Vh[0].conj()
