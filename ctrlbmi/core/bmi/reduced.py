"""A barrier function of x alone, with y at its minimum, and the two ways to descend on it."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from ctrlbmi.core.bmi import trust_region
from ctrlbmi.core.bmi.centring import Newton, solved, triangular_factor
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_STEPS, MOST_TURNS = 100, 150  # of Newton's method, and of alternation
LENGTHS = 8  # that one turn may try


def by_newton(start: Newton, run: Run) -> Iterator[Newton]:
    """Yield ever lower points. x and y move together, by the products' second derivatives."""
    return (site.newton for site in trust_region.descend(_Site(start), MOST_STEPS, run))


def by_alternation(start: Newton, run: Run) -> Iterator[Newton]:
    """Yield ever lower points, by a step on the LMIs in x with y fixed, and then the best y.

    Such steps are short and zigzag. So each is lengthened, and keeps a share of the one before,
    as in the conjugate gradients of Polak and Ribiere.
    """
    here, length, merits = _Site(start), 1.0, [start.merit]
    if not len(here.gradient):
        return
    direction, before, squares = 0 * here.gradient, here.gradient, 1.0
    for _ in range(MOST_TURNS):
        gradient, step = here.gradient, here.step_at_fixed_y()
        direction = step + max(step @ (before - gradient) / squares, 0) * direction
        direction = direction if direction @ gradient < 0 else step
        before, squares = gradient, float(-gradient @ step)
        if not squares > 1e-12 or run.expired:
            return
        there, length = _along(here, direction, length, run)
        if there is None:
            return
        yield (here := there).newton
        merits.append(here.merit)
        window = len(step) + 2
        if len(merits) > window and merits[-window] - merits[-1] < trust_region.NEAR:
            return


def _along(
    here: "_Site", direction: Array, length: float, run: Run
) -> tuple["_Site | None", float]:
    """The lowest point that is found on a line, by parabolas, and its distance."""
    slope, best, found = float(here.gradient @ direction), None, length
    for _ in range(LENGTHS):
        there = here.moved(length * direction, run)
        rise = math.inf if there is None else there.merit - here.merit
        if there is not None and there.merit < (best or here).merit:
            best, found = there, length
        elif best is not None:
            break
        bend = rise - slope * length
        factor = min(max(-slope * length / (2 * bend), 0.2), 4.0) if bend > 0 else 4.0
        if best is not None and 0.7 < factor < 1.5:
            break
        length *= factor
    return best, found


class _Site:
    """The function at one x. The model measures steps by the convex part of the Hessian."""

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
    def gradient(self) -> Array:
        newton = self.newton
        return newton.gradient[len(self._Ryx) :] - newton.whitened @ (self._Ryx + self._products[0])

    def step_at_fixed_y(self) -> Array:
        """Newton's step towards the centre of the LMIs in x."""
        R = triangular_factor(np.vstack([self._Ryx, self._Rxx]))
        return -solved(R, solved(R, self.gradient, transposed=True))

    @functools.cached_property
    def model(self) -> trust_region.Quadratic:
        (T, pure), Ryx, I = self._products, self._Ryx, np.eye(len(self._Rxx))
        inverse, change = solved(self._Rxx, I), pure - T.T @ Ryx - Ryx.T @ T - T.T @ T
        return trust_region.Quadratic(self.gradient @ inverse, I + inverse.T @ change @ inverse)

    def after(self, step: Array, run: Run) -> "_Site | None":
        return self.moved(solved(self._Rxx, step), run)

    def moved(self, dx: Array, run: Run) -> "_Site | None":
        """The function at another x. The search for its y starts on the tangent."""
        newton = self.newton
        dy = -solved(self._Ryy, newton.whitened + (self._Ryx + self._products[0]) @ dx)
        there = newton.barrier.centre_after(newton, np.append(dy, dx), run)
        return None if there is None else _Site(there)
