"""A matrix's modal form, and the peak gain of a system whose modal form can be trusted."""

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.analysis.response import largest_singular_values
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

TRUSTED = 1e6  # the eigenvectors' condition, times the norm of A over the least damping
MOST_INTERVALS, PARTS = 150, np.linspace(0, 1, 9)


class Modes:
    """``A = V diag(poles) W``. The eigenvectors are assembled only if they are asked for."""

    def __init__(self, A: Array) -> None:
        self.poles, self._packed = np.zeros(0, complex), A
        if len(A):
            real, imaginary, _, self._packed, failed = lapack.dgeev(
                A, compute_vl=0, lwork=40 * len(A)
            )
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
            self._vectors = V, _inverse(V)
        return self._vectors

    def gradient(self, slopes: Array) -> Array:
        """The gradient in A of a function whose change is ``Re(slopes @ change of poles)``."""
        V, W = self.vectors
        return ((V * slopes) @ W).real.T


def _inverse(V: Array) -> Array:
    """As numpy's, in half the time on a small matrix."""
    if not 0 < len(V) <= 32:
        return np.linalg.inv(V)
    factors, pivots, failed = lapack.zgetrf(V)
    if failed:
        raise np.linalg.LinAlgError("the eigenvectors are dependent")
    return lapack.zgetri(factors, pivots)[0]


def enclosed_peak(system: System, accuracy: float) -> tuple[float, float] | None:
    """The peak gain of a clearly stable continuous system and its frequency, or None if unsure.

    Between two frequencies the gain is at most the larger end's, plus an eighth of the width
    squared times a bound on the second derivative that the residues give. Intervals are cut until
    that rules out a higher peak. This costs a third of a Hamiltonian test, but gives up on flat
    responses and on residues that cancel.
    """
    try:
        modes = Modes(system.A)
        poles, (V, W) = modes.poles, modes.vectors
    except np.linalg.LinAlgError:
        return None
    condition = np.linalg.norm(W, axis=1).max()
    if not condition * np.linalg.norm(system.A) < -TRUSTED * poles.real.max():
        return None
    residues = ((system.C @ V).T[:, :, None] * (W @ system.B)[:, None, :]).reshape(len(poles), -1)
    D, middle = system.D.ravel(), float(np.median(abs(poles)))
    # Frequencies above the middle are those below its inverse, for the system with 1 / s for s.
    halves = [
        (poles, residues, D, middle),
        (1 / poles, -residues / poles[:, None] ** 2, D - (1 / poles) @ residues, 1 / middle),
    ]
    searches = [_Half(*half, system.D.shape) for half in halves]
    for _ in range(12):
        best, omega = max(
            (half.best, half.where if k == 0 else 1 / (half.where + 1e-300))
            for k, half in enumerate(searches)
        )
        counts = [half.cut(best * (1 + accuracy)) for half in searches]
        if max(counts) > MOST_INTERVALS:
            return None
        if not any(counts):
            return best, omega if omega < 1e200 else np.inf
    return None


class _Half:
    """The intervals of one half of the axis that may still hold a higher peak."""

    def __init__(self, poles: Array, residues: Array, D: Array, end: float, shape: tuple[int, ...]):
        self._poles, self._residues, self._D, self._shape = poles, residues, D, shape
        self._sizes, self.best, self.where = np.linalg.norm(residues, axis=1), 0.0, 0.0
        sweep = np.geomspace(min(abs(poles).min(), end) / 4, end, 24)
        self._look(
            np.unique(np.r_[0, sweep, poles.imag[(poles.imag > 0) & (poles.imag < end)]])[None]
        )

    def _look(self, grids: Array) -> None:
        T = (1 / (1j * grids.reshape(-1, 1) - self._poles)) @ self._residues + self._D
        gains = largest_singular_values(T.reshape(-1, *self._shape)).reshape(grids.shape)
        self.best, self.where = max(
            (self.best, self.where), (float(gains.max()), float(grids.flat[gains.argmax()]))
        )
        self._low, self._high = grids[:, :-1].reshape(-1, 1), grids[:, 1:].reshape(-1, 1)
        self._ends = np.maximum(gains[:, :-1], gains[:, 1:]).ravel()

    def cut(self, level: float) -> int:
        """Drop the intervals that stay below a level, cut the others up, and count those."""
        low, high, poles = self._low, self._high, self._poles
        squared = (
            np.maximum(np.maximum(low - poles.imag, poles.imag - high), 0) ** 2 + poles.real**2
        )
        bulge = (high - low)[:, 0] ** 2 / 4 * ((1 / (squared * np.sqrt(squared))) @ self._sizes)
        unsure = self._ends + bulge > level
        count = int(unsure.sum())
        if 0 < count <= MOST_INTERVALS:
            self._look(low[unsure] + (high - low)[unsure] * PARTS)
        elif count == 0:
            self._low, self._high, self._ends = low[:0], high[:0], self._ends[:0]
        return count
