"""Many closed loops as stacked arrays in modal form, each still open to a change of its gain.

Under a change Delta of the gain, a loop's response T becomes ``T + L Delta inv(I - Q Delta) R``.
All derivatives come from ``[[T, L], [R, Q]]``, and are in the entries of Delta, row by row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.runtime.arrays import Array

FRAGILE = 100  # times ILL_CONDITIONED: how far a pole may move with the gain, both relatively
METRIC_POINTS = 16


class Sizes(NamedTuple):
    """How many plants there are, and each one's states, errors and disturbances."""

    plants: int
    n: int
    z: int
    w: int


@dataclass(frozen=True)
class Plants:
    """Continuous plants of one shape. `matrices` are their ``[[A, B], [C, D]]``."""

    matrices: Array
    sizes: Sizes

    @classmethod
    def of(cls, plants: Sequence[GeneralizedPlant], rate: float) -> "Plants":
        """Stack plants. Smaller ones get idle signals, and idle states with poles near `rate`."""
        n, z, w = np.max([(plant.order, plant.nz, plant.nw) for plant in plants], axis=0).tolist()
        nmeas, ncon = plants[0].nmeas, plants[0].ncon
        matrices = np.zeros((len(plants), n + z + nmeas, n + w + ncon))
        matrices[:, range(n), range(n)] = -rate * np.linspace(1, 2, n)
        for M, plant in zip(matrices, plants, strict=True):
            rows = np.r_[: plant.order, n : n + plant.nz, n + z : n + z + nmeas]
            columns = np.r_[: plant.order, n : n + plant.nw, n + w : n + w + ncon]
            M[np.ix_(rows, columns)] = plant.system.matrix
        return cls(matrices, Sizes(len(plants), n, z, w))

    def closed(self, K: Array, into: Array, out_of: Array) -> "Loops":
        """Each plant under each gain, whose change is to be ``into @ Delta @ out_of``."""
        M, (_, n, z, w) = self.matrices, self.sizes
        K, D22 = K[:, None], M[:, n + z :, n + w :]
        if D22.any():
            K = inverses(np.eye(K.shape[2]) - K @ D22) @ K
        X = M + M[:, :, n + w :] @ K @ M[:, n + z :]
        driven, measured = X[:, :, :n, n + w :].copy(), X[:, :, n + z :, :n].copy()
        X[..., n + w :] = X[..., n + w :] @ into[:, None]
        X[:, :, n + z :] = out_of[:, None] @ X[:, :, n + z :]
        X = X.reshape(-1, *M.shape[1:])
        is_finite = abs(X).max(axis=(1, 2)) < 1e100
        X[~is_finite] = 0
        poles, V = np.linalg.eig(X[:, :n, :n])
        V = V.astype(complex, copy=False)
        W = inverses(V)
        conditions = np.vecdot(abs(W), abs(V).mT).max(axis=1)
        shape = (*driven.shape[:2], n, n)
        moved = abs(W.reshape(shape) @ driven) @ abs(K) * abs(measured @ V.reshape(shape)).mT
        fragility = (moved.sum(axis=3).reshape(-1, n) / (abs(poles) + 1e-300)).max(axis=1)
        conditions = np.where(is_finite, np.maximum(conditions, fragility / FRAGILE), np.inf)
        B, C, D = W @ X[:, :n, n:], X[:, n:, :n] @ V, X[:, n:, n:]
        return Loops(self.sizes, poles.astype(complex, copy=False), V, W, B, C, D, conditions)


class Loops(NamedTuple):
    """``C inv(s - poles) B + D``, with ``A = V diag(poles) W``. One gain's loops are neighbours."""

    sizes: Sizes
    poles: Array
    V: Array
    W: Array
    B: Array
    C: Array
    D: Array
    conditions: Array

    def only(self, chosen: Array) -> "Loops":
        """The loops of the gains that a mask chooses."""
        if chosen.all():
            return self
        index = np.repeat(chosen, self.sizes.plants).nonzero()[0]
        return Loops(self.sizes, *(each[index] for each in self[1:]))

    def by_gain(self, values: Array) -> Array:
        """Values for each loop, with a first axis for the gains and a second for the plants."""
        return values.reshape(-1, self.sizes.plants, *values.shape[1:])

    def worst(self, values: Array) -> Array:
        """For each gain, the largest of its loops' values."""
        return values.reshape(len(values) // self.sizes.plants, -1).max(axis=1)

    def at(self, points: Array) -> Array:
        """``[[T, L], [R, Q]]`` at a row of complex points for each loop."""
        resolvents = 1 / (points[:, :, None] - self.poles[:, None])
        seen = (self.C[:, None] * resolvents[:, :, None]).reshape(len(points), -1, self.sizes.n)
        return (seen @ self.B).reshape(*points.shape, *self.D.shape[1:]) + self.D[:, None]

    def metric(self, with_response: bool, rate: float) -> tuple[Array, Array]:
        """For each gain, how far a change moves its loops; and Q at the real point `rate`.

        The first is a quadratic form: the squared relative changes of the characteristic polynomial
        and of the response, summed over the mirror images of the poles.
        """
        (_, n, z, w), poles = self.sizes, self.poles
        outer = np.maximum(poles.real.max(axis=1, keepdims=True), 0)
        if n > METRIC_POINTS:
            ranks = np.linspace(0, n - 1, METRIC_POINTS).astype(int)
            poles = np.take_along_axis(poles, abs(poles).argsort()[:, ranks], 1)
        mirrored = abs(poles.real) + 0.1 * abs(poles) + 1e-9 * rate + 1j * poles.imag
        X = self.at(np.concatenate([mirrored, np.full(outer.shape, rate)], axis=1) + 2 * outer)
        X, Q = X[:, :-1], X[:, -1, z:, w:].real
        rows = X[:, :, z:, w:].mT.reshape(*poles.shape, -1)
        metric = (adjoint(rows) @ rows).real
        if with_response:
            T, L, R = X[:, :, :z, :w], X[:, :, :z, w:], X[:, :, z:, :w]
            size = self.worst(np.vecdot(T, T).real.sum(axis=2)).repeat(self.sizes.plants) + 1e-200
            left = (adjoint(L) @ L).reshape(*poles.shape, -1)
            right = (R.conj() @ R.mT).reshape(*poles.shape, -1)
            (q, m), summed = Q.shape[1:], (left.mT @ right).real / size[:, None, None]
            metric += summed.reshape(-1, m, m, q, q).swapaxes(2, 3).reshape(metric.shape)
        return self.by_gain(metric).sum(axis=1), self.by_gain(Q).mean(axis=1)

    def barrier(self, near: float) -> tuple[Array, Array, Array]:
        """A barrier against poles within `near` of the axis, its gradient and its curvature.

        A norm may stay finite while a hidden pole crosses over.
        """
        plants, n, z, w = self.sizes
        room = -self.poles.real.reshape(-1, plants * n)
        slopes = (self.B[:, :, w:, None] * self.C[:, z:].mT[:, :, None]).real
        slopes = slopes.reshape(len(room), plants * n, -1)
        inner, outer = 1 / room, 1 / (room + near)
        return (
            np.log1p(near * inner).sum(axis=1),
            ((inner - outer)[:, None] @ slopes)[:, 0],
            slopes.mT @ ((inner**2 - outer**2)[:, :, None] * slopes),
        )


def adjoint(X: Array) -> Array:
    """The conjugate transposes of a stack."""
    return X.conj().mT


def kronecker(X: Array, Y: Array) -> Array:
    """The Kronecker product of each pair of square matrices."""
    size = X.shape[1] * Y.shape[1]
    return (X[:, :, None, :, None] * Y[:, None, :, None, :]).reshape(-1, size, size)


def inverses(X: Array) -> Array:
    """The inverses of a stack, with NaN for those that are singular."""
    try:
        return np.linalg.inv(X)
    except np.linalg.LinAlgError:
        return np.full_like(X, np.nan) if X.ndim == 2 else np.array([inverses(each) for each in X])
