"""Convex cones, and symmetric matrices packed as vectors."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ctrlbmi.runtime.arrays import Array

Kind = Literal[
    "zero", "nonnegative", "second-order", "rotated", "semidefinite", "exponential", "power"
]


@dataclass(frozen=True)
class Cone:
    """`count` cones of one kind, one after the other. Scalar kinds have a `size` of one.

    A rotated cone holds (u, v, w) with ``2 u v >= |w|**2``.
    """

    kind: Kind
    size: int = 1  # the side of a matrix, or the length of a vector
    count: int = 1
    strict: bool = False
    power: float = 0.5

    @property
    def width(self) -> int:
        """The rows of one cone."""
        return self.size * (self.size + 1) // 2 if self.kind == "semidefinite" else self.size

    @property
    def rows(self) -> int:
        return self.width * self.count

    @property
    def heads(self) -> tuple[Array, Array]:
        """For each row of one cone, the two rows whose geometric mean is its natural size.

        They are the diagonal entries of a matrix. Scaling a head by ``d**2``, and each row by the
        d of both its heads, maps the cone onto itself.
        """
        first, second = np.zeros((2, self.width), int)
        if self.kind == "semidefinite":
            diagonal, (i, j, _) = positions(self.size).diagonal(), triangle(self.size)
            return diagonal[i], diagonal[j]
        if self.kind == "rotated":
            first[1] = second[1:] = 1
        return first, second

    def identity(self) -> Array:
        """The rows of a point well inside the cones; zero for equalities."""
        if self.kind == "semidefinite":
            return np.tile(pack(np.eye(self.size)), self.count)
        if self.kind == "rotated":
            return turned(np.tile(np.eye(1, self.size), (self.count, 1))).ravel()
        inner = {"zero": [0.0], "exponential": [-1.0, 1.0, 1.0], "power": [1.0, 1.0, 0.0]}
        return np.tile(inner.get(self.kind, np.eye(1, self.size)[0]), self.count)

    def slack(self, values: Array) -> Array:
        """How far inside each cone its rows are, negative outside; leading axes are kept."""
        v = values.reshape(*values.shape[:-1], self.count, self.width)
        if self.kind == "semidefinite":
            return np.linalg.eigvalsh(unpack(v, self.size))[..., 0]
        if self.kind in ("second-order", "rotated"):
            v = turned(v) if self.kind == "rotated" else v
            return v[..., 0] - np.linalg.norm(v[..., 1:], axis=-1)
        if self.kind == "exponential":
            b, c = np.maximum(v[..., 1], 1e-150), np.maximum(v[..., 2], 1e-150)
            gap = np.maximum(
                b * np.log(c / b) - v[..., 0], c - b * np.exp(np.minimum(v[..., 0] / b, 300))
            )
            return np.minimum(gap, v[..., 1:].min(axis=-1))
        if self.kind == "power":
            a, b = np.maximum(v[..., 0], 0), np.maximum(v[..., 1], 0)
            gap = a**self.power * b ** (1 - self.power) - abs(v[..., 2])
            return np.minimum(gap, v[..., :2].min(axis=-1))
        return -abs(v[..., 0]) if self.kind == "zero" else v[..., 0]

    def into_dual(self, values: Array) -> Array:
        """A nearby point of the dual cones."""
        z = values.reshape(self.count, self.width).copy()
        if self.kind == "nonnegative":
            z = np.maximum(z, 0)
        elif self.kind == "semidefinite":
            eigenvalues, V = np.linalg.eigh(unpack(z, self.size))
            z -= pack((V * np.minimum(eigenvalues, 0)[:, None, :]) @ V.swapaxes(1, 2))
        elif self.kind == "second-order":
            z[:, 0] = np.maximum(z[:, 0], np.linalg.norm(z[:, 1:], axis=1))
        elif self.kind == "rotated":
            z[:, :2] = np.maximum(z[:, :2], 0)
            most, length = np.sqrt(2 * z[:, 0] * z[:, 1]), np.linalg.norm(z[:, 2:], axis=1)
            z[:, 2:] *= np.divide(most, length, out=np.ones(len(z)), where=length > most)[:, None]
        elif self.kind == "exponential":
            z[~z.any(axis=1)] = np.nan  # zero stays zero
            z[:, 0] = np.minimum(z[:, 0], -1e-150)
            z[:, 1] = np.maximum(z[:, 1], 300 * z[:, 0])
            z[:, 2] = np.maximum(z[:, 2], -z[:, 0] * np.exp(z[:, 1] / z[:, 0] - 1))
            z[np.isnan(z)] = 0
        elif self.kind == "power":
            z[:, :2] = np.maximum(z[:, :2], 0)
            most = (z[:, 0] / self.power) ** self.power
            most *= (z[:, 1] / (1 - self.power)) ** (1 - self.power)
            z[:, 2] = np.clip(z[:, 2], -most, most)
        return z.ravel()


def spans(cones: Sequence[Cone], start: int = 0) -> Iterator[tuple[Cone, slice]]:
    """Each cone with its rows."""
    for cone in cones:
        yield cone, slice(start, start + cone.rows)
        start += cone.rows


@functools.lru_cache(maxsize=64)
def all_heads(cones: tuple[Cone, ...]) -> tuple[Array, Array]:
    """`Cone.heads` of all the cones, as numbers of the joined rows."""
    parts = [np.zeros((2, 0), int)]
    for cone, span in spans(cones):
        starts = np.arange(span.start, span.stop, cone.width)[:, None]
        parts.append(np.array([(starts + head).ravel() for head in cone.heads]))
    first, second = np.hstack(parts)
    return first, second


@functools.lru_cache(maxsize=256)
def rows_of(cones: tuple[Cone, ...], *kinds: Kind) -> Array:
    """Which of the joined rows belong to cones of these kinds."""
    return (
        np.repeat([cone.kind in kinds for cone in cones], np.array([c.rows for c in cones], int))
        > 0
    )


def turned(v: Array) -> Array:
    """From a rotated cone to a second-order one, or back, along the last axis."""
    result = v.copy()
    result[..., 0], result[..., 1] = v[..., 0] + v[..., 1], v[..., 0] - v[..., 1]
    result[..., :2] /= np.sqrt(2)
    return result


def identities(cones: Sequence[Cone]) -> Array:
    """`Cone.identity` of all the cones, joined."""
    return np.concatenate([np.zeros(0), *(cone.identity() for cone in cones)])


@functools.cache
def triangle(side: int) -> tuple[Array, Array, Array]:
    """The rows, columns and weights of the packed entries, in Clarabel's order."""
    rows, columns = np.tril_indices(side)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


@functools.cache
def positions(side: int) -> Array:
    """Where each entry of a symmetric matrix lies in its packed form."""
    rows, columns, _ = triangle(side)
    pattern = np.zeros((side, side), int)
    pattern[rows, columns] = pattern[columns, rows] = np.arange(len(rows))
    return pattern


def pack(M: Array) -> Array:
    """Symmetric matrices as vectors with the same inner products."""
    side = M.shape[-1]
    rows, columns, weights = triangle(side)
    return M.reshape(*M.shape[:-2], side * side).take(rows * side + columns, axis=-1) * weights


def unpack(v: Array, side: int) -> Array:
    """The inverse of `pack`."""
    return (v / triangle(side)[2]).take(positions(side), axis=-1)
