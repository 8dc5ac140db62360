"""A loop under one controller, with signals that lead around changes of that controller's gains."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import matrix_balance

from ctrlbmi.methods.exhaustive.fractional import Fractional
from ctrlbmi.methods.exhaustive.rounding import ROUNDING, Samples, pencils_of, sampled, solved
from ctrlbmi.models.diagrams.pade import approximated
from ctrlbmi.models.system import System
from ctrlbmi.problem.views import View, approximation_order
from ctrlbmi.runtime.arrays import Array

EXTENDED_EPS = float(np.finfo(np.longdouble).eps)
MOST_ENTRIES = 2_000_000  # of the pencils that are solved at once


@dataclass(frozen=True, eq=False)
class ReferenceLoop:
    """From (p, w) to (q, z), where ``p = change * q`` for each of the `count` free gains.

    States with `lengths` are delays. `entries` holds the errors of the system's entries. The loop
    `is_monic` if it has no algebraic loop, so that no gain changes the sign of its polynomial.
    """

    system: System
    entries: System
    lengths: Array
    count: int
    is_monic: bool

    @classmethod
    def of(
        cls, view: View, controller: Fractional, values: Array, without: Sequence[int] = ()
    ) -> "ReferenceLoop":
        """The loop at some values, `without` some of the controller's states."""
        plant, order, free = view.plant, controller.tunable.order, controller.free
        s, lengths = view.delayed or (plant.system, (0.0,) * plant.order)
        sizes = {"plant": s.order, "x": order, "y": plant.nmeas, "u": plant.ncon}
        sizes |= dict.fromkeys("qp", len(controller.ports))
        ends = np.cumsum([0, *sizes.values()])
        at = dict(zip(sizes, map(np.arange, ends, ends[1:]), strict=False))
        inner, around = ends[-1], ends[-1] + np.arange(len(free))
        M = np.zeros((inner + len(free) + plant.nz, inner + len(free) + plant.nw))
        rows = np.r_[at["plant"], inner + len(free) : M.shape[0], at["y"]]
        columns = np.r_[at["plant"], inner + len(free) : M.shape[1], at["u"]]
        M[np.ix_(rows, columns)] = s.matrix
        for (source, j), (target, i), factor in controller.links:
            M[at[target][i], at[source][j]] += factor
        M[at["p"][free], around] = M[around, at["q"][free]] = 1
        M[at["p"], at["q"]] = 1
        algebraic = np.arange(at["y"][0], inner)
        reach = M[np.ix_(algebraic, algebraic)] != 0
        for _ in range(len(algebraic).bit_length()):
            reach = reach @ reach
        M[at["p"], at["q"]] = controller.gains(values)
        errors = ROUNDING * abs(M)
        if s.former_size:  # a full change of coordinates has rounded it
            errors[: s.order, : s.order] += EXTENDED_EPS * s.former_size**2 / np.linalg.norm(s.A)
        states = np.delete(np.arange(s.order + order), s.order + np.array(without, int))
        kept = np.ix_(*(np.r_[algebraic, states, inner:side] for side in M.shape))
        parts = (System.from_matrix(each[kept], len(algebraic), 0) for each in (M, errors))
        ones = np.ones((1, len(algebraic)))
        closed = sampled(next(parts), next(parts), ones, ROUNDING * ones)
        if not np.isfinite(closed.errors).all():
            raise np.linalg.LinAlgError("the loop is ill-posed")
        n, matrix = len(states), closed.H[0]
        scales = matrix_balance(matrix[:n, :n], False, separate=True)[1][0] if n else np.ones(0)
        left, right = (np.r_[scales, np.ones(side - n)] for side in matrix.shape)
        system, entries = (
            System.from_matrix(each * right / left[:, None], n, s.dt)
            for each in (matrix, closed.errors[0])
        )
        return cls(system, entries, np.r_[lengths, [0] * order][states], len(free), not reach.any())

    def channel(self, inputs: Sequence[int], outputs: Sequence[int]) -> "ReferenceLoop":
        """With only some of w and z."""
        sides = [[*range(self.count), *(self.count + k for k in own)] for own in (inputs, outputs)]
        return replace(
            self, system=self.system.channel(*sides), entries=self.entries.channel(*sides)
        )

    @property
    def dt(self) -> float:
        return self.system.dt

    def operators(self, points: Array) -> Array:
        """s or z for each state, or the inverse of its delay."""
        s = points[:, None]
        if not self.lengths.any():
            return np.broadcast_to(s, (len(s), self.system.order))
        return np.where(self.lengths, s**self.lengths if self.dt else np.exp(s * self.lengths), s)

    def at(self, points: Array) -> Array:
        """The transfer matrix, with the true delays."""
        s = self.system
        return np.concatenate(
            [
                s.C @ solved(pencils_of(s.A, L), s.B) + s.D
                for L in self._chunks(self.operators(points))
            ]
        )

    def samples(self, points: Array) -> Samples:
        """The same with its errors, which cover those of the points."""
        parts = []
        for s in self._chunks(points):
            turns = self.lengths * (4 + abs(np.log(s + 1e-300)) if self.dt else abs(s))[:, None]
            L = self.operators(s)
            parts.append(sampled(self.system, self.entries, L, ROUNDING * abs(L) * (1 + turns)))
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def determinants(self, points: Array) -> tuple[Array, Array]:
        """The phase and the logarithm of the loop's characteristic function."""
        chunks = self._chunks(self.operators(points))
        parts = [np.linalg.slogdet(pencils_of(self.system.A, L)) for L in chunks]
        return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])

    def poles(self, changes: Array) -> Array:
        """Under each row of changes to the gains, with any delays approximated."""
        s = self._rational
        A = s.A + s.B @ effective(s.D[None], changes) @ s.C
        return np.linalg.eigvals(np.where(np.isfinite(A), A, 0)).astype(complex)

    @functools.cached_property
    def _rational(self) -> System:
        lengths, s = self.lengths.tolist(), self.channel((), ()).system
        return approximated(s, lengths, approximation_order(s, lengths, is_rough=False))

    def _chunks(self, rows: Array) -> list[Array]:
        count = len(rows) * self.system.order**2 // MOST_ENTRIES
        return np.array_split(rows, count + 1) if count else [rows]


def effective(H: Array, changes: Array) -> Array:
    """``diag(changes) inv(I - H diag(changes))``, over any leading axes."""
    I = np.eye(changes.shape[-1])
    pencils = I - H * changes[..., None, :]
    inverses = solved(pencils.reshape(-1, *I.shape), I).reshape(pencils.shape)
    return changes[..., None] * inverses
