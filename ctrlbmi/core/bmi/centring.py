"""The y that minimizes a barrier function at a fixed x, by primal-dual Newton steps.

The problem is convex. Unlike an SDP back end, this starts from a nearby answer and takes a few
steps. They hardly depend on the coordinates of a Lyapunov matrix, and so cope with stiff plants.
"""

import contextlib
import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.core.bmi.smooth import Smooth
from ctrlbmi.core.conic.cones import pack
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

CENTRED = 1e-2  # the squared Newton decrement that counts as zero
COLD_STEPS, WARM_STEPS = 60, 10
BOUNDARY = 0.9  # the share of the way to the cones' boundary that a step may go
ROOMY = 100.0  # how much larger than the data the first slacks are


@dataclass(frozen=True)
class Barrier:
    """``(cost + tilt v) / mu - log det S(v) + |v / radii|**2 / 2``.

    Without the last term, the logarithm would push free variables to infinity.
    """

    problem: Smooth
    mu: float
    radii: Array
    tilt: Array | float = 0.0

    def centre(self, v: Array, run: Run) -> "Newton | None":
        """The minimum at the x of v, from its y, which need not be inside."""
        matrices, duals = self.problem.matrices(self.problem.rows(v)), None
        with contextlib.suppress(np.linalg.LinAlgError):
            if self.problem.is_inside(v):
                roots = [np.linalg.cholesky(M) for M in matrices]
                mu = self.mu * max(
                    1, (Newton(self, v, roots, None).error / self.problem.degree) ** 0.5
                )
            else:
                size = ROOMY * (max(abs(M).max() for M in matrices) or 1.0)
                roots = [size**0.5 * np.eye(M.shape[1]) + 0 * M for M in matrices]
                mu = ROOMY * self.mu * max(1, size * self.problem.degree)
            for _ in range(COLD_STEPS):  # a far start follows the path from a larger mu
                if not mu > 2 * self.mu or run.expired:
                    return self._iterate(v, roots, duals, COLD_STEPS, run)
                v, roots, duals, length = Newton(replace(self, mu=mu), v, roots, duals).stepped()
                mu *= max(1 - length, 0.1)
        return None

    def centre_from(self, known: "Newton", run: Run) -> "Newton | None":
        """The same, from the minimum of another barrier function on this problem."""
        return self._iterate(known.v, known.roots, known.duals, COLD_STEPS, run)

    def centre_after(self, known: "Newton", step: Array, run: Run) -> "Newton | None":
        """The same after a step from a minimum; None unless it is found quickly."""
        with contextlib.suppress(np.linalg.LinAlgError):
            return self._iterate(known.v + step, known.extrapolated(step), None, WARM_STEPS, run)
        return None

    def _iterate(
        self, v: Array, roots: list[Array], duals: list[Array] | None, most: int, run: Run
    ) -> "Newton | None":
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(most):
                here = Newton(self, v, roots, duals)
                if here.error < CENTRED:
                    return here
                if run.expired or not here.error < 1e100:
                    break
                v, roots, duals, _ = here.stepped()
        return None


class Newton:
    """Newton's equations at a point, in the scaling of Nesterov and Todd.

    The slack S and its dual Z come as factors, and S need not match v; by default Z is
    ``mu inv(S)``. The congruence G turns both S and ``Z / mu`` into ``diag(d)``. J holds the
    derivatives of S in that scaling, and ``R' R`` is the convex part of the Hessian.
    """

    def __init__(
        self, barrier: Barrier, v: Array, roots: list[Array], duals: list[Array] | None
    ) -> None:
        self.barrier, self.v, problem, ny = barrier, v, barrier.problem, barrier.problem.ny
        self._G, self._d, self._bases = [], [], []
        for k, L in enumerate(roots):
            d, basis = np.ones(L.shape[:2]), L
            if duals is not None:
                _, d, Vt = np.linalg.svd(duals[k].mT @ L / barrier.mu**0.5)
                basis = L @ Vt.mT / np.sqrt(d)[:, None]
            self._G.append(np.linalg.inv(basis))
            self._d.append(d)
            self._bases.append(basis)
        rows = np.vstack([problem.slopes(v), problem.rows(v)])
        pairs = zip(self._G, problem.matrices(rows), strict=True)
        scaled = np.hstack([pack(G @ M @ G.mT).reshape(len(rows), -1) for G, M in pairs])
        self.cost, self._J = float(rows[-1, 0]), scaled[:-1]
        d = problem.diagonal(self._d)
        inverse = problem.diagonal([1 / each for each in self._d])
        self._residual = scaled[-1] - d
        self.R = triangular_factor(np.hstack([self._J, np.diag(1 / barrier.radii)]).T)
        self.gradient = (rows[:-1, 0] + barrier.tilt) / barrier.mu + v / barrier.radii**2
        self.gradient -= self._J @ (inverse - self._residual)
        self.whitened = solved(self.R[:ny, :ny], self.gradient[:ny], transposed=True)
        self._dy = -solved(self.R[:ny, :ny], self.whitened)
        dS = self._dy @ self._J[:ny] + self._residual
        self._moves = np.stack([dS, inverse - d - dS])
        self.error = float(np.sum(self._moves**2) + self._residual @ self._residual)

    @property
    def roots(self) -> list[Array]:
        """The factors of S."""
        return [B * np.sqrt(d)[:, None] for B, d in zip(self._bases, self._d, strict=True)]

    @property
    def duals(self) -> list[Array]:
        """The factors of Z."""
        pairs = zip(self._G, self._d, strict=True)
        return [G.mT * np.sqrt(self.barrier.mu * d)[:, None] for G, d in pairs]

    @property
    def multipliers(self) -> list[Array]:
        """Z after the step in y."""
        parts = zip(self._G, self._d, self.barrier.problem.unpacked(self._moves[1]), strict=True)
        return [self.barrier.mu * G.mT @ (_diagonal(d) + dZ) @ G for G, d, dZ in parts]

    @functools.cached_property
    def merit(self) -> float:
        """The barrier function after the step in y."""
        barrier = self.barrier
        parts = zip(self._bases, self._d, barrier.problem.unpacked(self._residual), strict=True)
        volume = sum(
            (2 * np.linalg.slogdet(B)[1] + np.linalg.slogdet(_diagonal(d) + r)[1]).sum()
            for B, d, r in parts
        )
        squares = np.sum((self.v / barrier.radii) ** 2) - self.whitened @ self.whitened
        cost = self.cost + np.sum(barrier.tilt * self.v)
        return float(cost / barrier.mu - volume + squares / 2)

    def stepped(self) -> tuple[Array, list[Array], list[Array], float]:
        """v and the factors of S and Z after a share of the step in y; and that share."""
        spectra = [np.linalg.eigh(move) for move in self._relative(self._moves)]
        least = np.min([values.min(axis=(1, 2)) for values, _ in spectra], axis=0)
        lengths = BOUNDARY / np.maximum(-least, BOUNDARY)
        roots, duals, v = [], [], self.v.copy()
        for L, M, (values, U) in zip(self.roots, self.duals, spectra, strict=True):
            factors = U * np.sqrt(1 + lengths[:, None, None] * values)[..., None, :]
            roots.append(L @ factors[0])
            duals.append(M @ factors[1])
        v[: len(self._dy)] += lengths[0] * self._dy
        return v, roots, duals, lengths.min()

    def extrapolated(self, step: Array) -> list[Array]:
        """The factors of S after a step. A line in the factor lets a nearly singular S turn."""
        found = []
        for L, move in zip(
            self.roots, self._relative(step @ self._J + self._residual), strict=True
        ):
            V = np.linalg.svd(L)[2].mT
            change = V.mT @ move @ V
            growth = change.diagonal(0, 1, 2)
            sizes = (1 + abs(growth)) ** (np.sign(growth) / 2)
            found.append(L @ V @ (np.tril(change, -1) + _diagonal(sizes)))
        return found

    def _relative(self, moves: Array) -> list[Array]:
        pairs = zip(self.barrier.problem.unpacked(moves), self._d, strict=True)
        return [move / np.sqrt(d[:, None] * d[..., None]) for move, d in pairs]


def solved(R: Array, right: Array, *, transposed: bool = False) -> Array:
    """``inv(R) right`` or ``inv(R') right``, for an upper triangular R."""
    return lapack.dtrtrs(R, right, trans=int(transposed))[0] if right.size else right


def _diagonal(entries: Array) -> Array:
    return entries[..., None] * np.eye(entries.shape[-1])


def triangular_factor(M: Array) -> Array:
    """R of ``M = Q R``. The normal equations would square a condition number that is large."""
    return np.triu(lapack.dgeqrt(min(16, M.shape[1]), M, overwrite_a=1)[0][: M.shape[1]])
