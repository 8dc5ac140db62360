"""A large system's response in floating point, on a grid that resolves its poles and delays.

Frequencies are in radians per sample if the system is sampled.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack, rsf2csf, schur

from ctrlbmi.proofs.floating import ROUNDING
from ctrlbmi.proofs.frequency.budget import Budget, Undecided
from ctrlbmi.proofs.frequency.poles import pade_poles
from ctrlbmi.proofs.given import Matrices
from ctrlbmi.runtime.arrays import Array

MOST_POINTS, MOST_NUMBERS = 40_000, 1e7  # of a grid, and of the responses on it
STEP = 0.35  # between points: radians of a delay, and the share of the distance to a pole
BLOCK, COLUMNS = 32, 2000  # rows and right-hand sides that are solved for at once
NEAREST = 1e-7  # a pole that is relatively nearer to the axis counts as on it


class Sweep:
    """The system with its delays cut, in Schur form. `H` is its response at the frequencies `x`.

    The first rows and columns of H are the delays' signals.
    """

    def __init__(self, system: Matrices, delays: Array, discrete: bool, deadline: float) -> None:
        A, B, C, D = system[:4]
        n = len(A)
        d = lapack.dgebal(A * (1 - np.eye(n)), scale=1, permute=0)[3] if n else np.ones(0)
        self.system = Matrices(A * d / d[:, None], B / d[:, None], C * d, D)
        self.delays, self.discrete, self.budget = delays, discrete, Budget(deadline)
        self.lags = delays[delays > 0]

    @functools.cached_property
    def cut_poles(self) -> Array:
        """The poles with the delays cut."""
        return np.diag(self._schur[0])

    @functools.cached_property
    def poles(self) -> Array:
        """The poles; with delays, those of a Pade approximation."""
        if not len(self.lags):
            return self.cut_poles
        return pade_poles(self.system.A, self.delays, self.discrete)

    @functools.cached_property
    def x(self) -> Array:
        rates = self.as_rates(np.r_[self.cut_poles, self.poles])
        sizes = np.r_[abs(self.as_rates(self.poles)), 1 / self.lags, [1.0] * self.discrete]
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        low, high = 1e-4 * sizes.min(), math.pi if self.discrete else 1e4 * sizes.max()
        return resolving(np.geomspace(low, high, int(16 * math.log10(high / low)) + 2), rates)

    @functools.cached_property
    def H(self) -> Array:
        return self.cut(self.x)

    def as_rates(self, poles: Array) -> Array:
        """Poles in the plane whose imaginary axis is the frequency."""
        return np.log(poles[poles != 0].astype(complex)) if self.discrete else poles

    def points(self, x: Array) -> Array:
        """The values of s or z."""
        return np.exp(1j * x) if self.discrete else 1j * x

    def cut(self, x: Array) -> Array:
        """H at any frequencies, by blocked back substitution for all of them at once."""
        T, B, C, D = self._schur
        if len(x) > MOST_POINTS or len(x) * D.size > MOST_NUMBERS:
            raise Undecided
        parts, most = [np.zeros((0, *D.shape), complex)], max(COLUMNS // max(D.shape[1], 1), 1)
        for first in range(0, len(x), most):
            self.budget.spend(0)
            s = self.points(x[first : first + most])
            X, shifts = np.tile(B, len(s)), np.repeat(s, B.shape[1])
            for end in range(len(T), 0, -BLOCK):
                start = max(end - BLOCK, 0)
                X[start:end] += T[start:end, end:] @ X[end:]
                for i in range(end - 1, start - 1, -1):
                    X[i] = (X[i] + T[i, i + 1 : end] @ X[i + 1 : end]) / (shifts - T[i, i])
            parts.append((C @ X).reshape(len(D), len(s), D.shape[1]).swapaxes(0, 1) + D)
        H = np.concatenate(parts)
        if not np.isfinite(H).all():
            raise Undecided
        return H

    def closed(self, x: Array, H: Array | None = None) -> Array:
        """The response with the delays in place."""
        H, m = self.cut(x) if H is None else H, len(self.lags)
        lead = np.exp(1j * np.outer(x, self.lags))[:, :, None] * np.eye(m)
        return H[:, m:, m:] + H[:, m:, :m] @ np.linalg.solve(lead - H[:, :m, :m], H[:, :m, m:])

    def spread(self) -> tuple[Array, Array]:
        """Where on the grid no phases of the delays make a root, and how far they move an entry."""
        H, m = abs(self.H), len(self.lags)
        is_small = abs(np.linalg.eigvals(H[:, :m, :m])).max(axis=1, initial=0) < 0.99
        room = np.eye(m) - H[:, :m, :m] * is_small[:, None, None]
        return is_small, H[:, m:, :m] @ np.linalg.solve(room, H[:, :m, m:])

    def is_coarse(self) -> Array:
        """For each gap of the grid, whether the delays turn too far across it."""
        return np.diff(self.x) * self.lags.sum() > STEP

    def add(self, x: Array) -> None:
        """Put more frequencies on the grid."""
        if len(self.x) + len(x) > min(MOST_POINTS, MOST_NUMBERS / max(self.H[0].size, 1)):
            raise Undecided
        H = np.concatenate([self.H, self.cut(x)])
        self.x, order = np.unique(np.r_[self.x, x], return_index=True)
        self.H = H[order]

    def refine(self, is_too_wide: Callable[[], Array]) -> None:
        """Halve the gaps that a function marks, the lowest first, until it marks none."""
        while (marked := np.flatnonzero(is_too_wide())).size:
            marked = marked[
                self.x[marked] <= 8 * self.x[marked[0]] + 8 * STEP / (self.lags.sum() or 1e-300)
            ]
            low, high = self.x[marked], self.x[marked + 1]
            if np.any(high - low < NEAREST**1.5 * high):
                raise Undecided
            self.add((low + high) / 2)

    def directly(self, x: float) -> tuple[Array, Array]:
        """The response from the matrices as given, and a first-order bound on its errors."""
        A, B, C, D = self.system[:4]
        L = np.where(self.delays > 0, np.exp(1j * x * self.delays), self.points(np.array(x)))
        pencil = np.diag(L) - A
        X, Y = np.linalg.solve(pencil, B + 0j), np.linalg.solve(pencil.T, C.T + 0j).T
        sizes = abs(A) + np.diag(abs(L) * (1 + x * self.delays))
        terms = abs(Y) @ (sizes @ abs(X) + abs(B)) + abs(C) @ abs(X) + abs(D)
        return C @ X + D + Y @ (B - pencil @ X), ROUNDING * terms

    @functools.cached_property
    def _schur(self) -> tuple[Array, Array, Array, Array]:
        A, B, C, D = self.system[:4]
        n, whole = len(A), np.block([[A, B], [C, D]])
        own, late = np.flatnonzero(self.delays == 0), np.flatnonzero(self.delays)
        rows, columns = (np.r_[late, n : n + size].astype(int) for size in D.shape)
        A, B, C, D = (whole[np.ix_(i, j)] for i in (own, rows) for j in (own, columns))
        self.budget.spend(0)
        T, Z = rsf2csf(*schur(A)) if len(A) else (A + 0j, A + 0j)
        return T, Z.conj().T @ B, C @ Z, D


def resolving(x: Array, rates: Array) -> Array:
    """A grid refined until each gap is small beside its distance from these poles."""
    rates = rates[rates.imag > 0]
    damping = np.maximum(abs(rates.real), 10 * NEAREST * abs(rates))
    low, high, parts = x[:-1], x[1:], [x]
    while len(low) and len(rates):
        middle = (low + high) / 2
        distance = np.hypot(middle[:, None] - rates.imag, damping).min(axis=1)
        marked = high - low > STEP * distance
        parts.append(middle[marked])
        low, high = np.r_[low[marked], parts[-1]], np.r_[parts[-1], high[marked]]
    return np.unique(np.concatenate(parts))
