"""A convex conic problem in sparse form, and the check of a point against it."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from ctrlbmi.core.cones import Cone, identities, spans
from ctrlbmi.runtime.arrays import Array

TOLERANCE = 1e-7  # what a constraint that is not strict may be broken by, on data of unit size
ROUNDING = 2e-14


Claim = Literal["solved", "infeasible", "unbounded", "failed"]


@dataclass(frozen=True)
class Reply:
    """A back end's claim, with its last primal and dual points."""

    claim: Claim
    v: Array
    z: Array


@dataclass(frozen=True, eq=False)
class Conic:
    """Minimize ``cost @ (1, v)`` with ``rows @ (1, v)`` in the cones.

    `lower` and `upper` are not constraints: they are what is known to hold at the points of
    interest, and they let a dual point with a small residual still prove a bound.
    """

    cost: Array
    rows: sparse.csc_array
    cones: tuple[Cone, ...]
    lower: Array
    upper: Array

    def value(self, v: Array) -> float:
        """The cost of a point."""
        return float(self.cost[0] + self.cost[1:] @ v)

    def constant(self) -> Array:
        """The rows at v = 0."""
        column, end = np.zeros(self.rows.shape[0]), self.rows.indptr[1]
        np.add.at(column, self.rows.indices[:end], self.rows.data[:end])
        return column

    def satisfied_by(self, v: Array) -> bool:
        """Whether a point meets every constraint.

        A strict one must hold by more than rounding. Any other may be broken by a trace, but by
        less where the variables in it are small, and never by half of a margin such as
        ``1e-9 * I`` in its constant term: a margin is how strictness is usually written.
        """
        if not np.isfinite(v).all():
            return False
        point, rows = np.append(1.0, v), self.rows
        values, constant = rows @ point, self.constant()
        magnitude = np.bincount(
            rows.indices, abs(rows.data * np.repeat(point, np.diff(rows.indptr))), rows.shape[0]
        )
        coefficient = np.zeros(rows.shape[0])
        np.maximum.at(coefficient, rows.indices, abs(rows.data))
        for cone, span in spans(self.cones):
            size = magnitude[span].reshape(cone.count, -1).max(axis=1)
            rounding = ROUNDING * cone.size * size
            if cone.strict:
                allowed = -rounding - 1e-300
            else:
                unit = coefficient[span].reshape(cone.count, -1).max(axis=1)
                floor = {"semidefinite": 0.0, "nonnegative": 1e-3}.get(cone.kind, 1.0)
                allowed = TOLERANCE * np.minimum(size + floor * unit, 1) + 50 * rounding
                if cone.kind in ("semidefinite", "nonnegative"):
                    margin = cone.slack(-constant[span])
                    tight = (margin > 0) & (margin < 2 * allowed)
                    allowed = np.where(tight, margin / 2 - rounding, allowed)
            if not np.all(cone.slack(values[span]) >= -allowed):
                return False
        return True

    def tightened(self, margins: Array) -> "Conic":
        """The problem with each row's cone moved inwards by its margin."""
        shift = margins * identities(self.cones)
        places = shift.nonzero()[0]
        moved = sparse.csc_array((shift[places], (places, 0 * places)), shape=self.rows.shape)
        return replace(self, rows=self.rows - moved)

    def constrained(self, rows: Array | sparse.sparray) -> "Conic":
        """The problem with ``rows @ (1, v) >= 0`` added."""
        if rows.shape[0] == 0:
            return self
        joined = sparse.vstack([self.rows, sparse.csc_array(rows)], format="csc")
        return replace(
            self, rows=joined, cones=(*self.cones, Cone("nonnegative", 1, rows.shape[0]))
        )


def box_rows(lower: Array, upper: Array) -> sparse.csr_array:
    """Rows on (1, v) that are nonnegative inside the finite bounds: lower ones, then upper."""
    low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    count = len(low) + len(high)
    data = np.column_stack(
        [np.r_[-lower[low], upper[high]], np.r_[np.ones(len(low)), -np.ones(len(high))]]
    )
    columns = np.column_stack([np.zeros(count, int), 1 + np.r_[low, high]])
    parts = (data.ravel(), columns.ravel(), 2 * np.arange(count + 1))
    return sparse.csr_array(parts, shape=(count, 1 + len(lower)))
