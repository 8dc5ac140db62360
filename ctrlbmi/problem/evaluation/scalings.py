"""The D scalings of the upper bound on complex mu, for many matrices at once.

The logarithm of a Schatten norm of ``D M inv(D)`` is smooth, and convex along ``exp(t X) D`` for
Hermitian X. So Newton's method finds the best D, in a step or two from that of a nearby matrix.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlbmi.runtime.arrays import Array

MOST_STEPS = 40
ACCURACY = 1e-8  # of the logarithm of the p-norm over all the matrices
WIDEST = 1e30  # no scaling is larger


class Scaled(NamedTuple):
    """For each matrix: D and its inverse, the SVD of the scaled one, and its log p-norm."""

    D: Array
    U: Array
    gains: Array
    Vh: Array
    soft: Array


class BlockStructure:
    """Full complex blocks as (copies, outputs, inputs), in the order of a matrix's signals.

    A scaling has a row and a column for each copy, and is kept stacked with its inverse. The last
    block is not scaled. Matrices are padded with zeros until they are square.
    """

    def __init__(self, blocks: Sequence[tuple[int, int, int]]) -> None:
        self.blocks = tuple(blocks)
        owners = np.repeat(np.arange(len(blocks)), [copies for copies, _, _ in blocks])
        self.size, self.is_diagonal = len(owners), len(owners) == len(blocks)
        widths = [np.array(blocks)[owners, side] for side in (2, 1)]
        self.rows, self.columns = (np.repeat(np.arange(self.size), each) for each in widths)
        self._side = max(len(self.rows), len(self.columns))
        self._spreads = []
        for copy, width in zip((self.rows, self.columns), widths, strict=True):
            place = np.concatenate([np.arange(each) for each in width])
            extra = self._side - len(copy)
            self._spreads.append(
                (np.pad(copy, (0, extra)), np.pad(place[:, None] == place, (0, extra)))
            )
        basis = []
        for i, j in itertools.product(range(self.size - 1), repeat=2):
            if owners[i] == owners[j]:
                X = np.zeros((self.size, self.size), complex)
                X[i, j] = 1j if i > j else 1
                basis.append(X + X.conj().T * (i != j))
        self._basis = np.array(basis).reshape(-1, self.size, self.size)
        self._directions = [self._spread(self._basis, side) for side in (0, 1)]

    def identity(self, count: int) -> Array:
        """No scaling, for so many matrices."""
        return np.tile(np.eye(self.size, dtype=complex), (count, 2, 1, 1))

    def best(
        self, M: Array, sharpness: float, D: Array | None = None, reach: float = 0.0
    ) -> Scaled:
        """The scalings with the least p-norm, from D.

        Matrices that hardly count in the norm over all are left alone, unless their logarithm is
        within `reach` of the top.
        """
        padded = np.zeros((len(M), self._side, self._side), complex)
        padded[:, : M.shape[1], : M.shape[2]] = M
        if D is None:
            D = self.identity(len(M))
            for softer in (p for p in (2.0, 12.0, 100.0) if p < sharpness):
                D = self._descend(padded, softer, D, reach, 1e-4).D
        return self._descend(padded, sharpness, D, reach, ACCURACY)

    def slopes(self, found: Scaled, sharpness: float) -> tuple[Array, Array, Array]:
        """k, u and v: the log p-norm over all matrices varies as ``sum(u @ M[k] @ v).real``."""
        powers = (found.gains / found.gains.max()) ** sharpness
        k, i = (powers > 1e-7).nonzero()
        weights = powers[k, i] / (powers.sum() * found.gains[k, i])
        u = found.U[k, :, i].conj()[:, None] @ self._spread(found.D[k, 0], 0)
        v = self._spread(found.D[k, 1], 1) @ found.Vh[k, i].conj()[:, :, None]
        return k, u[:, 0, : len(self.rows)] * weights[:, None], v[:, : len(self.columns), 0]

    def _spread(self, S: Array, side: int) -> Array:
        """Matrices over the copies, as they act on the rows (side 0) or the columns."""
        copy, is_linked = self._spreads[side]
        return S[:, copy[:, None], copy] * is_linked

    def _scaled(self, M: Array, D: Array, p: float) -> Scaled:
        if self.is_diagonal:
            (rows, _), (columns, _) = self._spreads
            N = M * (D[:, 0, rows, rows][:, :, None] * D[:, 1, columns, columns][:, None])
        else:
            N = self._spread(D[:, 0], 0) @ M @ self._spread(D[:, 1], 1)
        U, gains, Vh = np.linalg.svd(N)
        gains[:, 0] += 1e-150
        soft = np.log(gains[:, 0]) + np.log(((gains / gains[:, :1]) ** p).sum(1)) / p
        return Scaled(D, U, gains, Vh, soft)

    def _descend(self, M: Array, p: float, D: Array, reach: float, accuracy: float) -> Scaled:
        found = self._scaled(M, D.copy(), p)
        if self.size == 1:
            return found
        promise, radius = np.ones(len(M)), np.ones(len(M))
        for _ in range(MOST_STEPS):
            depth = p * (found.soft.max() - found.soft)
            shares = np.exp(-depth) / np.exp(-depth).sum()
            shares = np.where(depth < p * reach, np.maximum(shares, 1e-4), shares)
            least = accuracy / len(M) ** 0.5 / np.maximum(shares, 1e-30)
            k = np.flatnonzero(promise > least)
            if not len(k):
                break
            step, decrement = self._newton(found.U[k], found.gains[k], found.Vh[k], p)
            length = abs(step).max(1) + 1e-300
            share = np.minimum(1, radius[k] / length)
            promise[k] = decrement * share
            goes = promise[k] > least[k]
            k, step, length = k[goes], (step * share[:, None])[goes], (length * share)[goes]
            if not len(k):
                continue
            trial = self._scaled(M[k], self._moved(found.D[k], step), p)
            gained = found.soft[k] - trial.soft
            is_better = (gained > 0) & (abs(trial.D).max((1, 2, 3)) < WIDEST)
            is_good = is_better & (gained > 0.25 * promise[k])
            radius[k] = np.where(is_good, np.clip(2 * length, radius[k], 8), length / 4)
            is_quadratic = abs(gained / promise[k] - 0.5) < 0.05
            promise[k] = np.where(is_quadratic, 0.01 * promise[k], 1.0)
            for old, new in zip(found, trial, strict=True):
                old[k[is_better]] = new[is_better]
        return found

    def _newton(self, U: Array, gains: Array, Vh: Array, p: float) -> tuple[Array, Array]:
        """Newton's step and decrement, by second-order perturbation of the singular values."""
        count, (left, right) = len(U), self._directions
        a = U.conj().swapaxes(1, 2)[:, None] @ (left @ U[:, None])
        b = (Vh[:, None] @ right) @ Vh.conj().swapaxes(1, 2)[:, None]
        s = gains / gains[:, :1]
        w, squares = s**p, s * s
        w /= w.sum(1, keepdims=True)
        gradient = np.einsum("nkii,ni->nk", a.real - b.real, w)
        apart, total = (
            squares[:, :, None] - squares[:, None],
            squares[:, :, None] + squares[:, None],
        )
        is_close = abs(apart) <= 1e-9 * total + 1e-200
        c = np.where(is_close, p * w[:, :, None], w[:, :, None] - w[:, None])
        c /= np.where(is_close, total + 1e-200, apart)
        own, cross = (c * total)[:, None], (2 * c * s[:, :, None] * s[:, None])[:, None]
        pairs = (
            np.concatenate([a, b], 2),
            np.concatenate([own * a - cross * b, own * b - cross * a], 2),
        )
        x, y = (each.reshape(count, len(left), -1).view(float) for each in pairs)
        hessian = x @ y.swapaxes(1, 2) - p * gradient[:, :, None] * gradient[:, None]
        hessian += (1e-9 + 0.05 * abs(gradient).max(1))[:, None, None] * np.eye(len(left))
        step = -np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        return step, -np.vecdot(step, gradient)

    def _moved(self, D: Array, step: Array) -> Array:
        if self.is_diagonal:
            factors = np.exp(np.pad(step, ((0, 0), (0, 1))))
            return D * np.stack([factors, 1 / factors], 1)[:, :, None]
        values, V = np.linalg.eigh(np.tensordot(step, self._basis, 1))
        up, down = (
            V * np.exp(sign * values)[:, None] @ V.conj().swapaxes(1, 2) for sign in (1, -1)
        )
        return np.stack([up @ D[:, 0], D[:, 1] @ down], 1)
