"""An interior-point method on the nonconvex problem itself.

It follows the minima of ``cost - mu log det S(x, y)`` as mu falls. At each x the best y is a convex
problem. What remains is smooth in x, and Newton's method minimizes it, with the exact second
derivatives of the products. The iterates lie inside in floating point; they are not checked.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctrlbmi.core.bmi import trust_region
from ctrlbmi.core.bmi.centring import Barrier, Newton, solved
from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

FALL = 5.0  # of mu, from one minimum to the next
MOST_MINIMA, MOST_STEPS = 40, 60  # on a path, and on the way to each
DRIFT = 5.0  # radii, beyond which a variable takes its radius along


class Iterate(NamedTuple):
    """A point inside. If it is `central`, the path ends at most about `gap` below its value."""

    value: float
    x: Array
    y: Array
    gap: float
    central: bool


def follow(problem: Smooth, start: Array, gap: float, radii: Array, run: Run) -> Iterator[Iterate]:
    """Yield the iterates from a point (x, y) whose x has some y inside.

    The path is joined where it is `gap` above its end: a large one forgets the start. While mu is
    large, the variables stay within a few times their `radii`.
    """

    def iterate(at: Newton, *, central: bool) -> Iterate:
        return Iterate(at.cost, *problem.point(at.v), at.barrier.mu * problem.degree, central)

    barrier = Barrier(problem, gap / problem.degree, problem.variables(radii))
    here = barrier.centre(problem.variables(start), run)
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(MOST_MINIMA):
            if here is None or run.expired:
                return
            yield iterate(here, central=False)
            for site in trust_region.descend(_Site(here), MOST_STEPS, run):
                yield iterate(here := site.newton, central=False)
            yield iterate(here, central=True)
            wider = problem.widened(barrier.radii, here.v / DRIFT)
            barrier = replace(barrier, mu=barrier.mu / FALL, radii=wider)
            here = barrier.centre_from(here, run)


def off_the_bounds(v: Array, lower: Array, upper: Array, share: float = 1e-3) -> Array:
    """The nearest point that keeps this share of its size, or of the box, from the bounds."""
    room = share * np.minimum(upper - lower, abs(v) + (abs(v).max(initial=0) or 1))
    return np.clip(v, lower + room, upper - room)


class _Site:
    """The barrier function of x alone. Steps are measured by the convex part of its Hessian."""

    def __init__(self, newton: Newton) -> None:
        self.newton, ny = newton, newton.barrier.problem.ny
        self._Ryy, self._Ryx, self._Rxx = newton.R[:ny, :ny], newton.R[:ny, ny:], newton.R[ny:, ny:]

    @property
    def merit(self) -> float:
        return self.newton.merit

    @functools.cached_property
    def _products(self) -> tuple[Array, Array]:
        """Their second derivatives: the mixed ones as ``Ryy' T``, and those in x."""
        newton, mu = self.newton, self.newton.barrier.mu
        mixed, pure = newton.barrier.problem.curvature(newton.v, newton.multipliers)
        return solved(self._Ryy, mixed / mu, transposed=True), pure / mu

    @functools.cached_property
    def model(self) -> trust_region.Quadratic:
        (T, pure), Ryx, I = self._products, self._Ryx, np.eye(len(self._Rxx))
        gradient = self.newton.gradient[len(Ryx) :] - self.newton.whitened @ (Ryx + T)
        inverse, change = solved(self._Rxx, I), pure - T.T @ Ryx - Ryx.T @ T - T.T @ T
        return trust_region.Quadratic(gradient @ inverse, I + inverse.T @ change @ inverse)

    def after(self, step: Array, run: Run) -> "_Site | None":
        newton, dx = self.newton, solved(self._Rxx, step)
        dy = -solved(self._Ryy, newton.whitened + (self._Ryx + self._products[0]) @ dx)
        there = newton.barrier.centre_after(newton, np.append(dy, dx), run)
        return None if there is None else _Site(there)
