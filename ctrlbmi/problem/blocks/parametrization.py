"""Controllers as functions of a vector of parameters, and the one whose entries are free."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctrlbmi.models.reduction import reduced
from ctrlbmi.models.system import System
from ctrlbmi.problem.blocks.scales import Scale
from ctrlbmi.runtime.arrays import Array


class Parametrization(ABC):
    """Maps parameters between `lower` and `upper` to a controller's ``[[A, B], [C, D]]``."""

    order: int
    dt: float
    lower: Array
    upper: Array

    @abstractmethod
    def matrix(self, theta: Array) -> Array:
        """The controller's matrix."""

    @abstractmethod
    def pull_back(self, theta: Array, gradient: Any) -> Array:
        """The gradient in the parameters, from one in the matrix."""

    @abstractmethod
    def typical(self, scale: Scale) -> Array:
        """A step in each parameter that matters on a plant of this scale."""

    @abstractmethod
    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        """A random start."""

    def vary(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array:
        """A start near `theta`, far enough to leave its valley: rescaled, shaken, or partly new."""
        spread, kind = 10 ** rng.uniform(-1.3, 0), rng.integers(4)
        if kind == 0:
            return (
                theta
                * 10 ** rng.uniform(-1, 1.3)
                * (1 + 0.1 * spread * rng.normal(size=len(theta)))
            )
        if kind == 1:
            return np.where(
                rng.random(len(theta)) < 0.25, self.sample(scale, rng), theta * (1 + 0.01 * spread)
            )
        noise = np.abs(theta) + (self.typical(scale) if kind == 2 else 0)
        return theta + spread * noise * rng.normal(size=len(theta))

    def revived(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array | None:
        """The same controller with a term that has died out made useful again, if there is one."""
        return None

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array | None:
        """Parameters that imitate K, if there is a direct way to them."""
        return None

    def named(self, theta: Array) -> dict[str, Any]:
        """The values that an engineer would ask for by name."""
        return {}

    def from_named(self, values: Mapping[str, Any]) -> Array | None:
        """The inverse of `named`, if every name is there."""
        return None

    def jacobian(self, theta: Array) -> Array:
        """The derivative of the matrix in each parameter, stacked."""
        shape = self.matrix(theta).shape
        units = np.eye(shape[0] * shape[1]).reshape(-1, *shape)
        return np.array([self.pull_back(theta, unit) for unit in units]).T.reshape(
            len(theta), *shape
        )

    def controller(self, theta: Array) -> System:
        """The controller."""
        return System.from_matrix(self.matrix(theta), self.order, self.dt)


class FreeEntries(Parametrization):
    """Each entry of the matrix lies between its own two bounds; equal bounds fix it.

    `cancel` is an affine map of the flattened matrix, applied last, that keeps the loop's
    feedthrough at zero.
    """

    def __init__(
        self,
        order: int,
        dt: float,
        lower: Array,
        upper: Array,
        cancel: tuple[Array, Array, Array] | None = None,
    ) -> None:
        self.order, self.dt, self.box, self.cancel = order, dt, (lower, upper), cancel
        self.free = lower < upper
        self.lower, self.upper = lower[self.free], upper[self.free]
        self._fixed = np.where(self.free, 0.0, lower)

    def matrix(self, theta: Array) -> Array:
        K = self._fixed.copy()
        K[self.free] = theta
        if self.cancel is not None:
            places, projector, offset = self.cancel
            K.flat[places] = projector @ K.flat[places] + offset
        return K

    def pull_back(self, theta: Array, gradient: Any) -> Array:
        if self.cancel is not None:
            places, projector, _ = self.cancel
            gradient = gradient.copy()
            gradient.flat[places] = gradient.flat[places] @ projector
        return gradient[self.free]

    def jacobian(self, theta: Array) -> Array:
        if self.cancel is not None:
            return super().jacobian(theta)
        return 1.0 * (np.arange(self.free.size) == np.flatnonzero(self.free)[:, None]).reshape(
            -1, *self.free.shape
        )

    def typical(self, scale: Scale) -> Array:
        return self._sizes(np.full(self.order, scale.omega), scale)[self.free]

    def sample(self, scale: Scale, rng: np.random.Generator) -> Array:
        return self.sample_at(10 ** rng.uniform(-1.5, 1.5), scale, rng)

    def sample_at(self, size: float, scale: Scale, rng: np.random.Generator) -> Array:
        """A random start whose static part gives a loop gain of about this size."""
        static = size * scale.gains * rng.normal(size=scale.gains.shape)
        return self._padded(System.from_matrix(static, 0, self.dt), scale, rng, 1.0)

    def fit(self, K: System, scale: Scale, rng: np.random.Generator) -> Array | None:
        return self._padded(K, scale, rng, 0.0) if K.order <= self.order else None

    def vary(self, theta: Array, scale: Scale, rng: np.random.Generator) -> Array:
        kind, K = rng.random(), self.matrix(theta)
        if kind < 0.5:
            return self._rescaled(K, kind < 0.3, rng)[self.free]
        if kind < 0.65:  # mix the controls or the measurements, which keeps the rank
            sizes, side = self._sizes(np.full(self.order, scale.omega), scale), rng.integers(2)
            mixing = 10 ** rng.uniform(-1.2, 0) * rng.normal(size=2 * [K.shape[side]])
            return (K + sizes * (K / sizes @ mixing if side else mixing @ (K / sizes)))[self.free]
        if self.order and kind < 0.85:  # trade the least useful state for a new one
            with contextlib.suppress(np.linalg.LinAlgError):
                return self._padded(
                    reduced(self.controller(theta), self.order - 1), scale, rng, 0.0
                )
        return super().vary(theta, scale, rng)

    def _rescaled(self, K: Array, is_whole: bool, rng: np.random.Generator) -> Array:
        """K with all its controls, or one row or column, at another gain and maybe sign."""
        K, sign = K.copy(), rng.choice([-1, 1])
        if is_whole:
            K[self.order :] *= sign * 10 ** rng.uniform(-3, 1)
        else:
            lines = K if rng.integers(2) else K.T
            lines[rng.integers(len(lines))] *= sign * 10 ** rng.uniform(-1.5, 1)
        return K

    def _sizes(self, rates: Array, scale: Scale) -> Array:
        root = np.sqrt(-np.expm1(-rates * self.dt) if self.dt else rates)
        return np.outer(np.r_[root, scale.outputs], np.r_[root, scale.inputs])

    def _padded(self, K: System, scale: Scale, rng: np.random.Generator, drive: float) -> Array:
        """K with more, stable, states. With no `drive` they do not reach u, and K is unchanged."""
        rates = scale.omega * 10 ** rng.uniform(-0.7, 1, self.order)
        sizes = self._sizes(rates, scale)
        M = sizes * rng.normal(size=sizes.shape)
        M[: self.order, : self.order] = np.diag(np.exp(-rates * self.dt) if self.dt else -rates)
        M[self.order :, : self.order] *= drive
        old = np.r_[: K.order, self.order : len(M)], np.r_[: K.order, self.order : M.shape[1]]
        M[np.ix_(*old)] = K.matrix
        return np.clip(M[self.free], self.lower, self.upper)
