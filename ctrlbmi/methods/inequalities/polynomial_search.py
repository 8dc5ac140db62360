"""The search for a polynomial that bounds the growth of a time-varying system."""

import contextlib
import math

import numpy as np

from ctrlbmi.builders.polynomial import Shape, polynomial_of, positive_polynomials
from ctrlbmi.core.conic.monomials import count_monomials
from ctrlbmi.core.conic.sums_of_squares import gram_matrices
from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.proofs.arithmetic import ball_matrix, nearest_floats, precision
from ctrlbmi.proofs.polynomial_lyapunov import LyapunovPolynomial, bounds_growth
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.errors import InputError
from ctrlbmi.runtime.run import Run

QUADRATIC = Shape(2)
DEGREES = (4, 6, 8, 12, 16, 22, 30, 42, 60)  # tried in turn when none is named
HIGHEST_DEGREE = 60
MOST_WORK, USUAL_WORK = 6e10, 1.5e10  # for a named degree, and otherwise
BLOCK_WORK = 3e6  # what Python spends on one Gram matrix, in operations
MOST_HALVINGS = 100


def work(count: int, n: int, shape: Shape) -> float:
    """About the operations in one Newton step, for `count` vertices of n states."""
    side, size = count_monomials(n, shape.degree // 2), count_monomials(n, shape.degree)
    each = size * (4 * side**3 + size * side**2 // 2 + size**2 * (2 + shape.pieces) * shape.pieces)
    return shape.pieces * (count + 1) * (min(each, 10**30) + BLOCK_WORK)


def check_size(count: int, n: int, degree: int) -> None:
    """Refuse a degree that is too high for so many vertices and states."""
    degrees = range(2, HIGHEST_DEGREE + 1, 2)
    most = max((d for d in degrees if work(count, n, Shape(d)) <= MOST_WORK), default=0)
    if degree > most:
        raise InputError(
            f"{count} vertices of {n} states are too large for a polynomial of degree {degree}; "
            + (f"the degree may be at most {most}" if most else "use fewer vertices or states")
        )


def shapes(count: int, n: int, *, graphs: bool = False) -> list[Shape]:
    """Those beyond one quadratic that the size allows, the cheapest first."""
    if count == 1 or n == 1:  # a quadratic is as good as any
        return []
    found = [Shape(degree) for degree in DEGREES]
    if graphs:
        found += [Shape(d, count**depth) for d in (2, 4) for depth in range(1, 7)]
    costs = {shape: work(count, n, shape) for shape in found}
    return sorted((shape for shape in found if costs[shape] <= USUAL_WORK), key=costs.__getitem__)


class PolynomialSearch:
    """Keeps the `best` proved bound, and works where the best quadratic so far is ``x' x``."""

    def __init__(self, vertices: Array, discrete: bool) -> None:
        self.vertices, self.discrete = vertices, discrete
        self.best: LyapunovPolynomial | None = None
        d = diagonal_scales(np.abs(vertices).sum(axis=0))
        self._transform, self.scaled = np.diag(1 / d), vertices * d / d[:, None]
        self._is_round = False
        self._move_to(self._transform, math.inf)

    @property
    def rate(self) -> float:
        """The best proved bound."""
        return self.best.rate if self.best else math.inf

    def stabilizing(self, shape: Shape, run: Run) -> LyapunovPolynomial | None:
        """A Lyapunov function of this shape."""
        goal = float(self.discrete)
        if not self._is_round:
            self._is_round = True
            self.lower(QUADRATIC, goal, 0.1, run)
        if shape == QUADRATIC:
            return self.best if self.rate <= goal else None
        return self.attempt(shape, goal, run)

    def lower(self, shape: Shape, goal: float, accuracy: float, run: Run) -> None:
        """Bisect the rate towards `goal`, to within a share of the distance that is left."""
        failed = goal
        for step in range(MOST_HALVINGS):
            # Each new quadratic changes the coordinates, which may bring the goal within reach.
            is_fresh = step == 0 or (shape == QUADRATIC and failed == goal and step % 3 == 0)
            if self.rate <= goal or run.expired or (is_fresh and self.attempt(shape, goal, run)):
                return
            trial = (failed + self.rate) / 2
            if (
                self.rate - failed <= accuracy * (self.rate - goal)
                or not failed < trial < self.rate
            ):
                return
            if not self.attempt(shape, trial, run):
                failed = trial

    def attempt(self, shape: Shape, rate: float, run: Run) -> LyapunovPolynomial | None:
        """A proved certificate for this rate."""
        if run.expired or (self.discrete and rate <= 0):
            return None
        with np.errstate(all="ignore"):
            maps = positive_polynomials(self.scaled, shape, rate, self.discrete)
        grams = gram_matrices(maps, len(self._transform), shape.degree, run)
        if grams is None:
            return None
        found = self._offer(polynomial_of(grams, self._transform, shape, rate))
        if found and shape == QUADRATIC:
            with contextlib.suppress(np.linalg.LinAlgError, ZeroDivisionError):
                self._move_to(np.linalg.cholesky(found.grams[0]).T @ self._transform, rate)
        return found

    def _offer(self, V: LyapunovPolynomial) -> LyapunovPolynomial | None:
        if not bounds_growth(self.vertices, V, self.discrete):
            return None
        if V.rate < self.rate:
            self.best = V
        return V

    def _move_to(self, transform: Array, limit: float) -> None:
        """Take these coordinates, unless rounding has put the rate of ``x' x`` above `limit`."""
        with precision(512):  # the transform may be nearly singular
            T = ball_matrix(transform)
            inverse = T.inv()
            scaled = np.array([nearest_floats(T * ball_matrix(A) * inverse) for A in self.vertices])
        size = np.linalg.norm(scaled, 2, axis=(1, 2)).max()
        rate = size if self.discrete else np.linalg.eigvalsh(scaled / 2 + scaled.mT / 2).max()
        if rate <= limit + 1e-12 * size:
            self._transform, self.scaled = transform, scaled
            grams = np.array([np.eye(len(transform)), *np.zeros_like(scaled)])
            self._offer(polynomial_of(grams, transform, QUADRATIC, rate + 1e-13 * size + 1e-300))
