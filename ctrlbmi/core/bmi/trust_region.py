"""Newton's method in a trust region, on a barrier function that is minimized over y."""

import math
from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

import numpy as np

from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

NEAR = 0.1  # a point is a minimum when a long step promises less than this
LONG, SHORTEST = 3.0, 1e-3  # steps, in the model's own measure
POOR, GOOD = 0.25, 0.6  # shares of the gain that was promised


class Site(Protocol):
    """A point, with a quadratic model in variables in which a step of one is natural."""

    @property
    def merit(self) -> float:
        """The function's value."""

    @property
    def model(self) -> "Quadratic":
        """Its first two derivatives."""

    def after(self, step: Array, run: Run) -> Self | None:
        """The point to which a step leads, if it is in the function's domain."""


S = TypeVar("S", bound=Site)


class Quadratic:
    """``gradient u + u' hessian u / 2``."""

    def __init__(self, gradient: Array, hessian: Array) -> None:
        self._curvatures, self._axes = np.linalg.eigh(hessian)
        self._slopes = gradient @ self._axes

    def step(self, reach: float) -> tuple[Array, float]:
        """The best step of at most about this length, and the gain that it promises."""
        h, g = self._curvatures, self._slopes
        shift = -h.min(initial=0) * (1 + 1e-9) + 1e-12
        for _ in range(20):
            u = -g / (h + shift)
            length = math.sqrt(u @ u)
            if not length > 1.05 * reach:
                break
            shift += (length / reach - 1) * length**2 / (u @ (u / (h + shift)))
        return self._axes @ u, float(-g @ u - h @ u**2 / 2)


def descend(here: S, most: int, run: Run) -> Iterator[S]:
    """Yield ever lower points, in at most so many trials."""
    reach = 1.0
    for _ in range(most):
        if not here.model.step(max(reach, LONG))[1] > NEAR or reach < SHORTEST or run.expired:
            return
        step, promised = here.model.step(reach)
        there, length = here.after(step, run), math.sqrt(step @ step)
        if there is not None and here.merit - there.merit < GOOD * promised:
            # A straight step leaves a curved valley, and a second one returns to its floor.
            back = there.after(there.model.step(min(length, 1.0))[0], run)
            there = back if back is not None and back.merit < there.merit else there
        gained = -math.inf if there is None else here.merit - there.merit
        if not gained > POOR * promised:
            reach = length / 3
        elif gained > GOOD * promised:
            reach = max(reach, 2 * length)
        if there is not None and gained > 0:
            yield (here := there)
