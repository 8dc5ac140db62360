"""The search for X Y = I of Balandin and Kogan, with Newton steps in their matrices G.

For ``G1 = -M`` and ``G2 = -inv(M)``, a trace of their matrix Gamma is
``trace(inv(M) X + M Y) - 2 n``. It is zero only at ``X = M = inv(Y)``, and for a fixed M it is
minimized under the LMIs, here with a cost and a barrier beside it. They then take the next M from
the answer, which creeps once the cost matters. Newton's step on the same function does not.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from ctrlbmi.core.bmi.centring import Barrier, Newton, solved
from ctrlbmi.core.bmi.trust_region import Quadratic
from ctrlbmi.core.conic.cones import pack, triangle, unpack
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

LONGEST = 20.0  # the largest exponent of one step


@dataclass(frozen=True)
class Pair:
    """The best X and Y for ``M = F F'``. The variables are X, Y and then any others.

    `weight` multiplies the trace of Gamma. A step D leads to ``M = F expm(D) F'``.
    """

    newton: Newton
    F: Array
    weight: float

    @classmethod
    def best(
        cls, barrier: Barrier, start: Array, F: Array, weight: float, run: Run
    ) -> "Pair | None":
        """The pair that minimizes a barrier function plus the weighted trace."""
        tilt = barrier.tilt + weight * _trace_row(F, len(start))
        newton = replace(barrier, tilt=tilt).centre(start, run)
        return None if newton is None else cls(newton, F, weight)

    @property
    def merit(self) -> float:
        return self.newton.merit

    @property
    def matrices(self) -> tuple[Array, Array]:
        """X and Y in the coordinates in which M is I."""
        F, inverse, weights = self.F, np.linalg.inv(self.F), triangle(len(self.F))[2]
        X, Y = unpack(self.newton.v[: 2 * len(weights)].reshape(2, -1) * weights, len(F))
        return inverse @ X @ inverse.T, F.T @ Y @ F

    @functools.cached_property
    def model(self) -> Quadratic:
        (X, Y), T, scale = self.matrices, self._coupling, self.weight / self.newton.barrier.mu
        products = _basis(len(X)) @ (X + Y)
        hessian = scale * pack(products + products.mT) / 2 - T.T @ T
        return Quadratic(scale * pack(Y - X) - self.newton.whitened @ T, hessian)

    def after(self, step: Array, run: Run) -> "Pair | None":
        newton, size = self.newton, len(self.newton.v)
        values, U = np.linalg.eigh(unpack(step, len(self.F)))
        F = self.F @ (U * np.exp(np.clip(values, -LONGEST, LONGEST) / 2)) @ U.T
        change = self.weight * (_trace_row(F, size) - _trace_row(self.F, size))
        barrier = replace(newton.barrier, tilt=newton.barrier.tilt + change)
        move = -solved(newton.R, newton.whitened + self._coupling @ step)
        there = barrier.centre_after(newton, move, run)
        return None if there is None else Pair(there, F, self.weight)

    @functools.cached_property
    def _coupling(self) -> Array:
        """T, where the second derivatives in the variables and in D are ``R' T``."""
        F, inverse, basis = self.F, np.linalg.inv(self.F), _basis(len(self.F))
        mixed = trace_rows(-inverse.T @ basis @ inverse, F @ basis @ F.T, len(self.newton.v))
        scale = self.weight / self.newton.barrier.mu
        return solved(self.newton.R, scale * mixed.T, transposed=True)


def variables(X: Array, Y: Array, *others: float) -> Array:
    """The vector of a pair and of the other variables."""
    i, j, _ = triangle(len(X))
    return np.r_[X[i, j], Y[i, j], others]


def trace_rows(P: Array, Q: Array, size: int) -> Array:
    """``trace(P X + Q Y)`` as a row on so many variables. Leading axes are kept."""
    weights = triangle(P.shape[-1])[2]
    rest = np.zeros((*P.shape[:-2], size - 2 * len(weights)))
    return np.concatenate([pack(P) * weights, pack(Q) * weights, rest], axis=-1)


def _trace_row(F: Array, size: int) -> Array:
    inverse = np.linalg.inv(F)
    return trace_rows(inverse.T @ inverse, F @ F.T, size)


def _basis(side: int) -> Array:
    return unpack(np.eye(side * (side + 1) // 2), side)
