"""The slacks s and the multipliers z of a stack of problems, with the steps of `batched.py`."""

import contextlib

import numpy as np

from ctrlbmi.runtime.arrays import Array

SCALAR_WEIGHT = 0.3  # in the barrier: the products of bounds are many, and few of them are active
FIRST_DEPTH = 0.04  # of a first slack in its cone, over the size of its varying terms


class Scalars:
    """The nonnegative rows of all the problems. `Matrices` has the same operations."""

    def __init__(self, values: Array) -> None:
        self.s, self.degree = values, SCALAR_WEIGHT * values.shape[1]

    def centre(self, mu: Array) -> None:
        """Choose the z that puts s on the central path."""
        self.z: Array = SCALAR_WEIGHT * mu[:, None] / self.s

    def keep(self, kept: Array) -> None:
        """Drop the other problems."""
        self.s, self.z = self.s[kept], self.z[kept]

    def factor(self) -> Array:
        """Fix the iterate, and return the multipliers as the checker takes them."""
        return self.z

    def adjoint(self, z: Array) -> Array:
        """The multipliers of the pattern's forms."""
        return z

    def hessian(self) -> Array:
        """These rows' part of the Schur complement, in the pattern's forms."""
        self._ratio = self.z / self.s
        return self._ratio

    def aim(self, mu: Array | None) -> Array:
        """The `adjoint` of where z should go if v stood still; with no mu, for the predictor."""
        if mu is None:
            self._aim = np.zeros(self.z.shape)
        else:
            self._aim = (SCALAR_WEIGHT * mu[:, None] - self.ds * self.dz) / self.s
        return self._aim

    def direct(self, change: Array) -> Array:
        """Take the direction for this change of the forms; the inverses of the longest steps."""
        self.ds: Array = change
        self.dz: Array = self._aim - self.z - self._ratio * change
        return -np.array([(self.ds / self.s).min(axis=1), (self.dz / self.z).min(axis=1)])

    def move(self, forward: Array, back: Array) -> None:
        """Take steps of these lengths."""
        self.s, self.z = self.s + forward[:, None] * self.ds, self.z + back[:, None] * self.dz


class Matrices:
    """Semidefinite blocks of one size, on the axes (problem, inequality, copy, row, column).

    Unless the first `weights` are known to lead `inside`, each diagonal is raised in its own units.
    """

    def __init__(self, terms: Array, weights: Array, copies: int, inside: bool) -> None:
        self._terms, self._copies, self._side = terms, copies, terms.shape[2]
        values = self._sums(weights)
        self._residual = np.zeros(values.shape)
        if not inside:
            sizes = abs(terms[..., 1:]).sum(axis=(3, 4))[:, :, None]
            sizes = sizes + 1e-3 * sizes.max(axis=-1, keepdims=True) + 1e-9 * abs(values).max(-1)
            roots = np.sqrt(np.where(sizes > 0, sizes, 1) / terms.shape[-1] ** 0.5)
            scaled = np.nan_to_num(values / roots[..., None] / roots[..., None, :])
            least = np.linalg.eigvalsh(scaled)[..., :1]
            shift = np.maximum(FIRST_DEPTH - least, 0) + np.maximum(-least, 0) / 2
            self._residual -= (shift * roots**2)[..., None] * np.eye(self._side)
        self.s = values - self._residual
        self.degree = self.s[0].size // self._side

    def centre(self, mu: Array) -> None:
        inverse = _lower_inverse(_cholesky(self.s[None])[0])
        self.z: Array = _each(mu) * (inverse.swapaxes(-1, -2) @ inverse)

    def keep(self, kept: Array) -> None:
        self.s, self.z, self._residual = self.s[kept], self.z[kept], self._residual[kept]
        self._terms = self._terms[kept] if len(self._terms) > 1 else self._terms
        self._roots: Array = self._roots[:, kept]

    def factor(self) -> Array:
        self._roots = _cholesky(np.array([self.s, self.z]))
        return self._roots[1]

    def adjoint(self, z: Array) -> Array:
        return (z.reshape(*z.shape[:3], -1) @ self._flat).sum(axis=1).reshape(len(z), -1)

    def hessian(self) -> Array:
        terms, side = self._terms, self._side
        self._inverses = _lower_inverse(self._roots)
        self._transposes = np.ascontiguousarray(self._inverses.swapaxes(-1, -2))
        self._s_inverse = self._transposes[0] @ self._inverses[0]
        half = self._inverses[0] @ terms.reshape(*terms.shape[:2], 1, side, -1)
        half = half.reshape(*half.shape[:4], side, -1)
        G = (self._roots[1].swapaxes(-1, -2)[:, :, :, None] @ half).swapaxes(1, 2)
        G = G.reshape(len(G), self._copies, -1, terms.shape[-1])
        return (G.swapaxes(2, 3) @ G).reshape(len(G), -1)

    def aim(self, mu: Array | None) -> Array:
        self._aim = 0.0 if mu is None else _each(mu) * np.eye(self._side) - self.dz @ self.ds
        return self.adjoint((self._aim - self.z @ self._residual) @ self._s_inverse)

    def direct(self, change: Array) -> Array:
        self.ds: Array = self._residual + self._sums(change)
        product = (self._aim - self.z @ self.ds) @ self._s_inverse
        self.dz: Array = (product + product.swapaxes(-1, -2)) / 2 - self.z
        steps = self._inverses @ np.array([self.ds, self.dz]) @ self._transposes
        return -_least_eigenvalues(steps).reshape(2, len(change), -1).min(axis=2)

    def move(self, forward: Array, back: Array) -> None:
        self.s, self.z = self.s + _each(forward) * self.ds, self.z + _each(back) * self.dz
        self._residual = self._residual * _each(1 - forward)

    @property
    def _flat(self) -> Array:
        return self._terms.reshape(*self._terms.shape[:2], -1, self._terms.shape[-1])

    def _sums(self, weights: Array) -> Array:
        sums = weights.reshape(len(weights), 1, self._copies, -1) @ self._flat.swapaxes(2, 3)
        return sums.reshape(*sums.shape[:3], self._side, self._side)


def inner(first: Array, second: Array) -> Array:
    """The inner product for each problem."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(first), -1))


def _each(numbers: Array) -> Array:
    return numbers[:, None, None, None, None]


def _cholesky(stack: Array) -> Array:
    """The factors. Those that share their first two indices with a failure are NaN."""
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        roots = np.full(stack.shape, np.nan)
        for index in np.ndindex(stack.shape[:2]):
            with contextlib.suppress(np.linalg.LinAlgError):
                roots[index] = np.linalg.cholesky(stack[index])
        return roots


def _lower_inverse(L: Array) -> Array:
    """Forward substitution on the whole stack, which is quicker than a call for each matrix."""
    pivots = 1 / L.diagonal(axis1=-2, axis2=-1)
    scaled, inverse = -L * pivots[..., None], pivots[..., None] * np.eye(L.shape[-1])
    for k in range(1, L.shape[-1]):
        inverse[..., k : k + 1, :k] = scaled[..., k : k + 1, :k] @ inverse[..., :k, :k]
    return inverse


def _least_eigenvalues(stack: Array) -> Array:
    """Close lower bounds on the least eigenvalues, where those are negative.

    They dominate a high power of the shifted matrices, which costs only a few products.
    """
    square = stack @ stack
    size = np.einsum("...ij,...ij->...", square, square) ** 0.25 + 1e-300
    power = np.eye(stack.shape[-1]) - stack * (2 / size)[..., None, None]
    for _ in range(5):
        power = power @ power
    return size / 2 * (1 - np.einsum("...ij,...ij->...", power, power) ** (1 / 64))
