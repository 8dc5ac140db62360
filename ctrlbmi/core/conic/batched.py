"""An interior-point method for a stack of small problems of one pattern, all solved at once.

The relaxations of many boxes differ only in the terms of their matrix inequalities, and one
inequality's copies share those terms. So each step is a few calls on whole stacks, and a problem
leaves the stack as soon as its optimum is clearly on one side of its target. The direction is that
of Helmberg, Kojima and Monteiro, with Mehrotra's corrector. `proofs.unit_box` checks its duals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ctrlbmi.core.conic.stacked_cones import Matrices, Scalars, inner
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

MOST_STEPS = 45
STEP = 0.95  # of the way to the boundary
FIRST_GAP = 6.0  # over the cost's range
CLEAR = 0.5  # an optimum is clearly below the target once the gap is this share of the distance
FEASIBLE = 1e-6  # the share of the first primal residual that counts as none
FEW = 80  # variables, up to which all the Schur complements are gathered in one product


class Pattern:
    """What the problems share: v lies in [0, 1], and its first entry is one.

    The `scalars` times v are nonnegative. Each of `weights`, times v, weighs the terms of a matrix
    inequality, for each of its `copies` in turn. The last inequalities have the `fixed` terms.
    Those and the scalars hold strictly at `centre`.
    """

    def __init__(
        self,
        scalars: sparse.csr_array,
        weights: Sequence[sparse.csr_array],
        copies: Sequence[int],
        fixed: Sequence[Array],
        centre: Array,
    ) -> None:
        self.forms = sparse.vstack([scalars, *weights], format="csr")
        self.copies, self.fixed, self.centre = tuple(copies), tuple(fixed), centre
        ends = np.cumsum([part.shape[0] for part in (scalars, *weights)])
        self.spans = [slice(*each) for each in zip([0, *ends], ends, strict=False)]
        self._transposed = self.forms.T.tocsr()
        parts = map(_congruence, (scalars, *weights), (scalars.shape[0], *copies))
        self._gather = sparse.hstack(list(parts), format="csr")

    def adjoint(self, parts: list[Array]) -> Array:
        """For each problem, the sum of the forms with these multipliers."""
        return (self._transposed @ np.hstack(parts).T).T

    def schur_factors(self, hessians: list[Array]) -> list[Array]:
        """The Cholesky factor of each problem's Schur complement; NaN where there is none."""
        size, joined = len(self.centre) - 1, np.hstack(hessians)
        if size <= FEW:
            normals = list(np.ascontiguousarray((self._gather @ joined.T).T))
        else:
            normals = [self._gather @ each for each in joined]
        factors = []
        for normal in normals:
            normal[:: size + 1] *= 1 + 1e-13
            factor, failed = lapack.dpotrf(normal.reshape(size, size).T, 1, 0, 1)
            factors.append(factor * np.nan if failed else factor)
        return factors


def _congruence(weights: sparse.csr_array, copies: int) -> sparse.csr_array:
    """The map from a matrix H for each copy to the upper triangle of the sum of ``Q' H Q``."""
    Q, terms, size = weights[:, 1:].tocoo(), weights.shape[0] // copies, weights.shape[1] - 1
    (copy, term), column = np.divmod(Q.row.astype(np.int64), terms), Q.col.astype(np.int64)
    counts = np.bincount(copy, minlength=copies)
    owner = np.repeat(np.arange(copies), counts**2)
    within = np.arange(len(owner)) - (np.cumsum(counts**2) - counts**2)[owner]
    pairs = np.divmod(within, counts[owner]) + (np.cumsum(counts) - counts)[owner]
    i, j = pairs[:, column[pairs[0]] <= column[pairs[1]]]
    places = np.array([column[i] * size + column[j], (copy[i] * terms + term[i]) * terms + term[j]])
    shape = (size**2, copies * terms**2)
    return sparse.csr_array((Q.data[i] * Q.data[j], tuple(places.astype(np.int32))), shape)


class Replies(NamedTuple):
    """For each problem: whether the method came to its end, a point, and the best dual point."""

    ended: Array
    v: Array
    z: Array
    factors: list[Array]


def solve(
    pattern: Pattern, cost: Array, blocks: Sequence[Array], target: float, accuracy: float, run: Run
) -> Replies:
    """Minimize ``cost @ v`` for each problem, to `accuracy` times the cost's range on the box.

    Each of `blocks` has the axes (problem, inequality, row, column, term).
    """
    # After so large a block, glibc keeps the steps' arrays instead of mapping new pages for each.
    np.empty(3_000_000)
    with np.errstate(all="ignore"):
        path = _Path(pattern, cost, blocks)
        count = len(cost)
        ended, points, best = np.zeros(count, bool), path.v.copy(), np.full(count, -np.inf)
        duals = [np.zeros(group.z.shape) for group in path.groups]
        for _ in range(MOST_STEPS):
            factors, which = [group.factor() for group in path.groups], path.which
            bound, value = path.bound(), np.vecdot(path.cost, path.v)
            sound = np.isfinite(bound + value + sum(inner(each, each) for each in factors))
            better = sound & (bound > best[which])
            best[which[better]], points[which[sound]] = bound[better], path.v[sound]
            for dual, factor in zip(duals, factors, strict=True):
                dual[which[better]] = factor[better]
            distance = np.maximum(path.gap, abs(value - bound))
            above = bound > target + 1e-9 * (path.unit + abs(target))
            below = (path.missing < FEASIBLE) & (distance < CLEAR * (target - value))
            solved = distance / path.unit + path.missing < accuracy
            ended[which] = sound & (above | solved | (below & (target < np.inf)))
            going = sound & ~ended[which]
            if not going.any() or run.expired:
                break
            if not going.all():
                path.keep(going)
            path.step()
    return Replies(ended, points, duals[0], duals[1:])


class _Path:
    """The iterates of the problems `which`. `missing` is the share of the first residual left."""

    def __init__(self, pattern: Pattern, cost: Array, blocks: Sequence[Array]) -> None:
        count, start = len(cost), np.tile(pattern.forms @ pattern.centre, (len(cost), 1))
        self.pattern, self.cost, self.v = pattern, cost, np.tile(pattern.centre, (count, 1))
        self.which, self.missing = np.arange(count), np.ones(count)
        self.unit = abs(cost[:, 1:]).sum(axis=1)
        self.unit[self.unit == 0] = 1
        self.groups: list[Scalars | Matrices] = [Scalars(start[:, pattern.spans[0]])]
        for k, terms in enumerate([*blocks, *pattern.fixed]):
            weights = start[:, pattern.spans[k + 1]]
            self.groups.append(Matrices(terms, weights, pattern.copies[k], k >= len(blocks)))
        self.degree, self.gap = sum(group.degree for group in self.groups), FIRST_GAP * self.unit
        for group in self.groups:
            group.centre(self.gap / self.degree)

    def bound(self) -> Array:
        """What the dual points will prove, but for rounding."""
        residual = self.cost - self.pattern.adjoint([g.adjoint(g.z) for g in self.groups])
        return residual[:, 0] + np.minimum(residual[:, 1:], 0).sum(axis=1)

    def keep(self, kept: Array) -> None:
        self.which, self.v, self.cost = self.which[kept], self.v[kept], self.cost[kept]
        self.unit, self.missing, self.gap = self.unit[kept], self.missing[kept], self.gap[kept]
        for group in self.groups:
            group.keep(kept)

    def step(self) -> None:
        groups = self.groups
        factors = self.pattern.schur_factors([group.hessian() for group in groups])
        _, (forward, back) = self._direction(factors, None, 1.0)
        change = sum(
            forward * (inner(g.ds, g.z) + back * inner(g.ds, g.dz)) + back * inner(g.s, g.dz)
            for g in groups
        )
        power = np.maximum(1, 3 * np.minimum(forward, back) ** 2)
        mu = np.clip(1 + change / self.gap, 0, 1) ** power * self.gap / self.degree
        dv, (forward, back) = self._direction(factors, mu, STEP)
        for group in groups:
            group.move(forward, back)
        self.v, self.missing = self.v + forward[:, None] * dv, self.missing * (1 - forward)
        self.gap = np.sum([inner(group.s, group.z) for group in groups], axis=0)

    def _direction(
        self, factors: list[Array], mu: Array | None, share: float
    ) -> tuple[Array, Array]:
        """The change of v, and the lengths of the primal and the dual steps."""
        pattern, dv = self.pattern, np.zeros(self.v.shape)
        right = pattern.adjoint([group.aim(mu) for group in self.groups]) - self.cost
        dv[:, 1:] = [lapack.dpotrs(*each, 1)[0] for each in zip(factors, right[:, 1:], strict=True)]
        change = np.ascontiguousarray((pattern.forms @ dv.T).T)
        shrinkage = [
            g.direct(change[:, s]) for g, s in zip(self.groups, pattern.spans, strict=True)
        ]
        return dv, 1 / np.maximum(np.max(shrinkage, axis=0) / share, 1)
