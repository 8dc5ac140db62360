"""A convex conic problem in sparse form."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from ctrlbmi.core.conic.cones import Cone, identities
from ctrlbmi.proofs.duals import Lifting
from ctrlbmi.runtime.arrays import Array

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
    interest, and they let a dual point with a small residual still prove a bound. Where
    the data were computed with rounding, `errors` and `cost_errors` bound it, entry by entry.
    """

    cost: Array
    rows: sparse.csc_array
    cones: tuple[Cone, ...]
    lower: Array
    upper: Array
    errors: sparse.csc_array | None = None
    cost_errors: Array | float = 0.0
    lifting: Lifting | None = None

    def value(self, v: Array) -> float:
        """The cost of a point."""
        return float(self.cost[0] + self.cost[1:] @ v)

    def constant(self) -> Array:
        """The rows at v = 0."""
        column, end = np.zeros(self.rows.shape[0]), self.rows.indptr[1]
        np.add.at(column, self.rows.indices[:end], self.rows.data[:end])
        return column

    def with_cost(self, cost: Array | float, errors: Array | float = 0.0) -> "Conic":
        """The same constraints with another cost."""
        return replace(self, cost=cost + np.zeros(len(self.cost)), cost_errors=errors)

    def capped(self, cap: float) -> "Conic":
        """The problem with the constraint that its cost is at most `cap`."""
        row = cap * np.eye(1, len(self.cost)) - self.cost
        rounding = np.spacing(abs(row[0, 0])) * np.eye(1, len(self.cost))
        return self.constrained(row, self.cost_errors + rounding)

    def tightened(self, margins: Array) -> "Conic":
        """The problem with each row's cone moved inwards by its margin."""
        shift = margins * identities(self.cones)
        places = shift.nonzero()[0]
        moved = sparse.csc_array((shift[places], (places, 0 * places)), shape=self.rows.shape)
        return replace(self, rows=self.rows - moved)

    def constrained(self, rows: Array | sparse.sparray, errors: Array | None = None) -> "Conic":
        """The problem with ``rows @ (1, v) >= 0`` added."""
        if rows.shape[0] == 0:
            return self
        joined = sparse.vstack([self.rows, sparse.csc_array(rows)], format="csc")
        cones, known = (*self.cones, Cone("nonnegative", 1, rows.shape[0])), self.errors
        if known is not None:
            added = sparse.csc_array(rows.shape if errors is None else errors)
            known = sparse.vstack([known, added], format="csc")
        return replace(self, rows=joined, cones=cones, errors=known)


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
