"""True delays in a loop that was closed with approximations of them.

The loop's last inputs d and outputs v lead around each approximation, and ``d = error * v`` gives
back the true delay. So one modal form of few states serves the poles and the exact response.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrlbmi.models.diagrams.pade import delay_errors
from ctrlbmi.runtime.arrays import Array

MOST_TURNS = 500  # of the delays' phase, over which the loop gain may be above one


@dataclass(frozen=True)
class Delays:
    """`lengths` are times or, in discrete time, samples. The approximations have this `order`."""

    lengths: tuple[float, ...]
    order: int
    dt: float

    @functools.cached_property
    def times(self) -> Array:
        return np.array(self.lengths) * (self.dt or 1)

    @functools.cached_property
    def span(self) -> float:
        """About the longest time by which a term of the response is delayed."""
        return float(np.sort(self.times)[-2:].sum())

    def points(self, omega: Array) -> Array:
        """The points of the stability boundary at true frequencies."""
        return np.exp(1j * omega * self.dt) if self.dt else 1j * omega

    def errors(self, omega: Array) -> Array:
        """Each true delay less its approximation, with a row for each frequency."""
        return delay_errors(self.lengths, self.order, self.dt, self.points(omega))

    def keeps_stable(self, around: Callable[[Array], Array], omega: Array) -> bool:
        """Whether a stable loop seems to stay so with the true delays, by Nyquist's criterion.

        `around` is its response from d to v, and `omega` a sweep over all its poles.
        """
        H, errors = around(self.points(omega)), self.errors(omega)
        widest = np.maximum.accumulate(abs(errors))
        widest[omega[:, None] * self.times > 2 * self.order] = 2
        unsure = _radius(abs(H) * widest[:, None, :]) >= 0.95
        if not unsure.any():
            return True
        I, approximations = np.eye(H.shape[1]), np.exp(-1j * omega[:, None] * self.times) - errors
        unsure &= _radius(abs(np.linalg.solve(I + H * approximations[:, None, :], H))) >= 0.98
        if not unsure.any():
            return True
        last = omega[min(np.flatnonzero(unsure)[-1] + 1, len(omega) - 1)]
        turns = last * self.span / (2 * math.pi)
        if turns > MOST_TURNS:
            return False
        grid = np.union1d(omega[omega < last], np.linspace(0, last, 20 + int(24 * turns)))
        ratio = np.linalg.det(I - around(self.points(grid)) * self.errors(grid)[:, None, :])
        return bool(abs(np.unwrap(np.angle(ratio))[-1]) < math.pi)


def _radius(matrices: Array) -> Array:
    """Bounds on the spectral radii of nonnegative matrices, whatever the units of their signals."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    vectors = np.ones((*matrices.shape[:2], 1))
    for _ in range(3):
        vectors = matrices @ vectors + 0.1 * vectors
    return (matrices @ vectors / vectors).max(axis=(1, 2))
