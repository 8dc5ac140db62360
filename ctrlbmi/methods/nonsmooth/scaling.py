"""The coordinates of one descent, in which each parameter's own size is a step of about one."""

import numpy as np

from ctrlbmi.problem.blocks.parametrization import Parametrization
from ctrlbmi.runtime.arrays import Array

KNEE = 0.05  # in a curved scaling, a parameter is linear below this share of its size


class VariableScaling:
    """Coordinates around a point: linear or, if `curved`, logarithmic away from zero.

    Valleys along which a product of gains is constant, or a gain runs off to infinity, are
    straight in the curved scaling. Those along which a sum is constant are straight in the
    linear one.
    """

    def __init__(
        self, tunable: Parametrization, theta: Array, typical: Array, curved: bool
    ) -> None:
        self._lower, self._upper = tunable.lower, tunable.upper
        self._bounded = bool(np.isfinite([tunable.lower, tunable.upper]).any())
        self._curved = curved
        size = np.maximum(np.abs(theta), typical * (1e-2 if curved else 1))
        size = np.minimum(size, tunable.upper - tunable.lower)
        self._unit = np.where(size > 0, size, 1) * (KNEE if curved else 1)

    def coordinates(self, theta: Array) -> Array:
        """Where some parameters lie."""
        return np.arcsinh(theta / self._unit) if self._curved else theta / self._unit

    def parameters(self, x: Array) -> Array:
        """The parameters at a point, or the nearest within their bounds."""
        theta = self._unbounded(x)
        return np.clip(theta, self._lower, self._upper) if self._bounded else theta

    def slopes(self, x: Array) -> Array:
        """The derivative of each parameter in its coordinate."""
        return self._unit * np.cosh(x) if self._curved else self._unit

    def pulled_back(self, x: Array, merit: float, gradient: Array) -> tuple[float, Array]:
        """A merit and its gradient in these coordinates, plus any distance beyond the bounds."""
        gradient = gradient * self.slopes(x)
        if not self._bounded:
            return merit, gradient
        theta = self.parameters(x)
        beyond = np.where(theta == self._unbounded(x), 0.0, x - self.coordinates(theta))
        return merit + abs(beyond).sum(), np.where(beyond, np.sign(beyond), gradient)

    def _unbounded(self, x: Array) -> Array:
        return self._unit * (np.sinh(x) if self._curved else x)
