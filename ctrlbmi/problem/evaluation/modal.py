"""A loop's norms and their gradients, from its modal form.

Every gradient here is with respect to the system's own matrix ``[[A, B], [C, D]]``.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, solve_continuous_lyapunov

from ctrlbmi.analysis.modes import Modes
from ctrlbmi.analysis.response import boundary_points, half_plane_poles, largest_singular_values
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

ILL_CONDITIONED = 1e7  # beyond this, eigenvectors lose too many digits and dense solves take over
MANY_SIGNALS = 32  # with more inputs and outputs than this, gains come from a Lanczos iteration
LANCZOS_STEPS = 10


class ModalResponse:
    """One channel of a loop."""

    def __init__(self, system: System, modes: Modes) -> None:
        self.system, self.poles = system, modes.poles
        self._V, self._W = modes.vectors
        self._C, self._B = system.C @ self._V, self._W @ system.B
        self._residues: Array | None = None

    @functools.cached_property
    def _sound(self) -> bool:
        """Whether sums over the modes keep enough digits."""
        s, V, W = self.system, self._V, self._W
        if s.order == 0 or abs(W).max() < ILL_CONDITIONED:
            return True
        # It may be only the scale of the states. A triangular A passes the first test whatever
        # its poles, but repeated ones give residues that cancel.
        if not np.vecdot(abs(W), abs(V.T)).max() < ILL_CONDITIONED / 10:
            return False
        omega = np.sort(abs(half_plane_poles(self.poles, s.dt)))[[0, s.order // 2]]
        seen = self._C / (boundary_points(omega, s.dt)[:, None, None] - self.poles)
        terms, sums = abs(seen) @ abs(self._B), abs(seen @ self._B)
        return bool(terms.max(initial=0) <= ILL_CONDITIONED * sums.max(initial=0))

    def gains(self, omega: Array) -> Array:
        """The largest singular value at each frequency."""
        s = self.system
        points = boundary_points(omega, s.dt)
        if min(s.D.shape) > MANY_SIGNALS:
            return self._lanczos(1 / (points[:, None] - self.poles))
        return largest_singular_values(self.at(points))

    def at(self, points: Array) -> Array:
        """The transfer matrix at each complex point."""
        s = self.system
        if not self._sound:
            return s.at(points)
        if self._residues is None:
            products = self._C.T[:, :, None] * self._B[:, None, :]
            self._residues = products.reshape(s.order, s.D.size)
        T = (1 / (points[:, None] - self.poles)) @ self._residues
        return T.reshape(len(points), *s.D.shape) + s.D

    def between(self, inputs: Array, outputs: Array) -> Callable[[Array], Array]:
        """`at`, for some of the signals."""
        s, shape = self.system, (len(outputs), len(inputs))
        if not self._sound:
            return s.channel(inputs.tolist(), outputs.tolist()).at
        residues = self._C.T[:, outputs, None] * self._B[:, None, inputs]
        residues, D = residues.reshape(s.order, shape[0] * shape[1]), s.D[outputs[:, None], inputs]
        return lambda points: (
            ((1 / (points[:, None] - self.poles)) @ residues).reshape(-1, *shape) + D
        )

    def pull_back(self, points: Array, u: Array, v: Array) -> Array:
        """The gradient of the real part of the sum of ``u[k] @ T(points[k]) @ v[k]``."""
        s = self.system
        if self._sound:
            resolvents = 1 / (points[:, None] - self.poles)
            left = (u @ self._C * resolvents) @ self._W
            right = (v @ self._B.T * resolvents) @ self._V.T
        else:
            inverses = np.linalg.inv(points[:, None, None] * np.eye(s.order) - s.A)
            left = ((u @ s.C)[:, None] @ inverses)[:, 0]
            right = (inverses @ (v @ s.B.T)[:, :, None])[:, :, 0]
        return (np.concatenate([left, u], axis=1).T @ np.concatenate([right, v], axis=1)).real

    def gain_gradient(self, omega: list[float], sharpness: float) -> tuple[float, Array]:
        """The p-norm of all the singular values at some frequencies, and its gradient."""
        s = self.system
        points = boundary_points(np.array(omega), s.dt)
        if self._sound:
            T = (self._C / (points[:, None, None] - self.poles)) @ self._B + s.D
        else:
            T = s.at(points)
        norm, k, u, v = soft_singular_values(T, sharpness)
        return norm, self.pull_back(points[k], u, v)

    def h2_gradient(self) -> tuple[float, Array]:
        """The H2 norm, without the feedthrough in continuous time, and its gradient."""
        s = self.system
        P, Q = self.gramians()
        D = s.D if s.dt else 0 * s.D
        CP = s.C @ P
        norm = np.sqrt(max(np.vdot(CP, s.C) + np.vdot(D, D), 1e-300))
        top = np.hstack([Q @ s.A @ P if s.dt else Q @ P, Q @ s.B])
        return norm, np.vstack([top, np.hstack([CP, D])]) / norm

    def gramians(self) -> tuple[Array, Array]:
        s, V, W, poles = self.system, self._V, self._W, self.poles
        if abs(W).max(initial=0) > np.sqrt(ILL_CONDITIONED) * 10:  # the error goes as its square
            sides = ((s.A, s.B @ s.B.T), (s.A.T, s.C.T @ s.C))
            P, Q = (_lyapunov(A, R, s.dt) for A, R in sides)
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
        through = D.astype(complex) if D.any() else None
        squares: Array = np.zeros(len(vector))
        for k in range(LANCZOS_STEPS):
            image = ((vector @ B.T) * resolvents) @ C.T
            image = (image if through is None else image + vector @ through.T).conj()
            new = ((image @ C) * resolvents) @ B
            new = (new if through is None else new + image @ through).conj()
            tridiagonal[:, k, k] = np.vecdot(image, image).real
            before, squares = squares, np.linalg.eigvalsh(tridiagonal[:, : k + 1, : k + 1])[:, -1]
            matters = squares > squares.max() / 10
            if k > 1 and np.all((squares - before <= 1e-10 * squares)[matters]):
                break
            new -= tridiagonal[:, k, k, None] * vector + length * previous
            length = np.linalg.norm(new, axis=1, keepdims=True)
            tridiagonal[:, k + 1, k] = length[:, 0]
            previous, vector = vector, new / np.maximum(length, 1e-150)
        return np.sqrt(np.abs(squares))


def soft_singular_values(T: Array, sharpness: float) -> tuple[float, Array, Array, Array]:
    """The p-norm of a stack's singular values, and k, u, v: it varies as ``sum(u @ T[k] @ v)``."""
    if T.shape[1:] == (1, 1):
        values = abs(T[:, 0])
        U, Vh = T / np.maximum(values, 1e-300)[:, None], np.ones(T.shape)
    elif len(T) == 1:  # numpy's wrapper takes longer than the work
        *factors, failed = lapack.zgesdd(T[0], full_matrices=0)
        if failed:
            raise np.linalg.LinAlgError("the response has no digits left")
        U, values, Vh = (each[None] for each in factors)
    else:
        U, values, Vh = np.linalg.svd(T, full_matrices=False)
    top = values.max()
    powers = (values / top) ** (sharpness - 1)
    total = np.vdot(powers, values) / top
    k, i = (powers > 1e-9).nonzero()
    u = U[k, :, i].conj() * (powers[k, i] * total ** (1 / sharpness - 1))[:, None]
    return top * total ** (1 / sharpness), k, u, Vh[k, i].conj()


def _lyapunov(A: Array, R: Array, dt: float) -> Array:
    """The Gramian of A for the excitation R, by a Schur form."""
    if dt:  # the bilinear map keeps the Gramian
        I = np.eye(len(A))
        inverse = np.linalg.inv(A + I)
        A, R = (A - I) @ inverse, 2 * inverse @ R @ inverse.T
    if not (np.isfinite(A).all() and np.isfinite(R).all()):
        raise np.linalg.LinAlgError("the Gramian overflows")
    return solve_continuous_lyapunov(A, -R)


def free_energy(system: System, modes: Modes, shift: float) -> tuple[float, Array]:
    """The summed energy of the responses to unit states, damped at a rate, and its gradient."""
    n, dt = system.order, system.dt
    factor, offset = (np.exp(-shift * dt), 0.0) if dt else (1.0, shift)
    I = np.eye(n)
    A = factor * system.A - offset * I
    response = ModalResponse(System(A, I, I, 0 * I, dt), modes)
    response.poles = factor * response.poles - offset
    P, Q = response.gramians()
    G = np.zeros(np.add(n, system.D.shape))
    G[:n, :n] = 2 * factor * Q @ (A @ P if dt else P)
    return np.trace(P), G
