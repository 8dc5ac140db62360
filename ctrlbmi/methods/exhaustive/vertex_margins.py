"""Tests on the vertices of a box, and what they prove once their rounding errors are charged.

An error costs as much as its test, so it is only computed for the tests that a proof uses.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ctrlbmi.runtime.arrays import Array

SAFETY = 1e-9  # beside its error, a test of a ratio must hold by this share of its terms


@dataclass(frozen=True)
class Margins:
    """Values by test and vertex, and a way to each test's error until it has been charged."""

    values: Array
    errors: list[Callable[[], Array | float] | None]

    @classmethod
    def of(cls, values: Array, error: Callable[[int], Array | float]) -> "Margins":
        """With ``error(k)`` for row k."""
        return cls(values, [functools.partial(error, k) for k in range(len(values))])

    @classmethod
    def joined(cls, parts: Sequence["Margins"]) -> "Margins":
        """All the tests of some parts."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.vstack([p.values for p in parts]), [e for p in parts for e in p.errors])

    def prove(self) -> bool:
        """Whether some weighted sum of the tests, less its error, is positive at every vertex."""
        while (weights := _weights(self.values)) is not None:
            used, charged = np.flatnonzero(weights), False
            for k in used:
                if (error := self.errors[k]) is not None:
                    self.values[k] -= error()
                    self.errors[k], charged = None, True
            rows = self.values[used]
            if np.all(weights[used] @ rows > 1e-12 * (weights[used] @ abs(rows))):
                return True
            if not charged:
                break
        return False


@dataclass(frozen=True)
class Ratios:
    """N and D by test and vertex, and a way to the errors of each test's N and D."""

    N: Array
    D: Array
    errors: list[Callable[[], tuple[float, float]]]

    @classmethod
    def of(cls, N: Array, D: Array, errors: Callable[[int], tuple[float, float]]) -> "Ratios":
        """With ``errors(k)`` for row k."""
        return cls(N, D, [functools.partial(errors, k) for k in range(len(N))])

    @classmethod
    def joined(cls, parts: Sequence["Ratios"]) -> "Ratios":
        """All the tests of some parts."""
        if len(parts) == 1:
            return parts[0]
        N, D = np.vstack([p.N for p in parts]), np.vstack([p.D for p in parts])
        return cls(N, D, [e for p in parts for e in p.errors])

    @functools.cached_property
    def _sides(self) -> tuple[Array, Array]:
        return self.N.real - SAFETY * abs(self.N), (1 + SAFETY) * abs(self.D) + 1e-300

    def margins(self, level: float) -> Margins:
        """``Re N - level |D|``."""

        def error(k: int) -> float:
            of_N, of_D = self.errors[k]()
            return of_N + level * of_D

        return Margins.of(self._sides[0] - level * self._sides[1], error)

    def levels(self) -> Array:
        """The level that each test seems to prove alone. The highest, if positive, is proved."""
        N, D = self._sides
        levels, charged = np.fmax((N / D).min(axis=1), -np.inf), set()
        while levels[k := int(levels.argmax())] > 0 and k not in charged:
            of_N, of_D = self.errors[k]()
            levels[k] = np.fmax(((N[k] - of_N) / (D[k] + of_D)).min(), -np.inf)
            charged.add(k)
        return levels


def unit_rows(values: Array) -> Array:
    """The finite rows, each scaled to a largest entry of one."""
    values = values[np.isfinite(values).all(axis=1)]
    return values / np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)


def _weights(values: Array) -> Array | None:
    """Nonnegative weights under which the sum of the rows may be positive at every vertex."""
    if len(values) == 0:
        return None
    sizes = np.abs(values).max(axis=1)
    (useful,) = (np.isfinite(sizes) & (values.max(axis=1) > 0)).nonzero()
    rows, weights = values[useful] / sizes[useful, None], np.zeros(len(values))
    if len(rows) == 0 or rows.max(axis=0).min() <= 0:
        return None
    if (least := rows.min(axis=1)).max() > 0:
        weights[useful[least.argmax()]] = 1
        return weights
    hardest = rows[:, np.argsort(rows.mean(axis=0))[:64]].T
    try:
        shares = nnls(np.hstack([hardest, -np.eye(len(hardest))]), np.ones(len(hardest)))[0]
    except RuntimeError:
        return None
    shares = shares[: len(rows)]
    weights[useful] = shares / sizes[useful]
    return weights if np.all(shares @ rows > 1e-12 * shares.sum()) else None
