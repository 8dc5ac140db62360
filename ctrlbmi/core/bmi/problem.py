"""The data that every solver here takes: conic constraints, polynomial in x and affine in y."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi import convex, interior
from ctrlbmi.core.bmi.interior import Point
from ctrlbmi.core.conic.cones import Cone, spans
from ctrlbmi.core.conic.program import Conic, box_rows
from ctrlbmi.proofs import lyapunov_inequalities
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

ASYMMETRY = 1e-10  # of the largest entry: what computing a symmetric matrix may leave


class Entries(NamedTuple):
    """The nonzero coefficients: ``value`` multiplies a monomial of x and an entry of (1, y)."""

    row: Array
    monomial: Array
    column: Array
    value: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize row 0 of ``terms @ kron(monomials of x, (1, y))``, the others lying in `cones`.

    The rows of `exponents` are the monomials' powers, the constant first. `lower` and `upper`
    bound x, then y. `places` says where named arrays lie in (x, y).
    """

    exponents: Array
    terms: sparse.csr_array
    cones: tuple[Cone, ...]
    lower: Array
    upper: Array
    places: Mapping[str, Array] = field(default_factory=dict)

    @property
    def nx(self) -> int:
        return self.exponents.shape[1]

    @property
    def ny(self) -> int:
        return len(self.lower) - self.nx

    @functools.cached_property
    def entries(self) -> Entries:
        terms = self.terms.tocoo()
        kept = terms.data != 0
        monomial, column = np.divmod(terms.col[kept].astype(np.int64), self.ny + 1)
        return Entries(terms.row[kept].astype(np.int64), monomial, column, terms.data[kept])

    @functools.cached_property
    def coupled(self) -> Array:
        """Which entries of y multiply some x."""
        e = self.entries
        return np.bincount(e.column[e.monomial > 0], minlength=self.ny + 1)[1:] > 0

    @property
    def has_cost(self) -> bool:
        e = self.entries
        return bool(np.any((e.row == 0) & (e.monomial + e.column > 0)))

    def nonlinear(self, span: slice) -> bool:
        """Whether these rows of `terms` hold a product of variables."""
        e = self.entries
        degree = self.exponents.sum(axis=1)[e.monomial] + (e.column > 0)
        return bool(np.any((degree > 1) & (e.row >= span.start) & (e.row < span.stop)))

    def monomials(self, x: Array) -> Array:
        """The monomials at x, or at each row of a stack of points."""
        return np.prod(x[..., None, :] ** self.exponents, axis=-1)

    def rows_at(self, x: Array) -> sparse.csc_array:
        """The cost and the constraints at a fixed x, as rows on (1, y)."""
        e = self.entries
        data = e.value * self.monomials(x)[e.monomial]
        return sparse.csc_array((data, (e.row, e.column)), (self.terms.shape[0], self.ny + 1))

    def slopes(self, x: Array, y: Array) -> Array:
        """The derivatives in x of the cost and the constraints."""
        e, count = self.entries, len(self.exponents)
        weights = e.value * np.append(1.0, y)[e.column]
        by_monomial = sparse.csr_array((weights, (e.row, e.monomial)), (self.terms.shape[0], count))
        k, i = self.exponents.nonzero()
        lowered = self.exponents[k] - np.eye(self.nx, dtype=int)[i]
        derivatives = np.zeros((count, self.nx))
        derivatives[k, i] = self.exponents[k, i] * np.prod(x**lowered, axis=1)
        return by_monomial @ derivatives

    def at(self, x: Array) -> Conic:
        """The convex problem in y that remains at a fixed x."""
        lower, upper = self.lower[self.nx :], self.upper[self.nx :]
        return as_conic(self.rows_at(x), self.cones, lower, upper).constrained(
            box_rows(lower, upper)
        )

    def best_at(self, x: Array, run: Run) -> Point | None:
        """The best checked point with this x: the upper bound (24) of Tuan and Apkarian."""
        return convex.best_point(
            self, np.clip(x, self.lower[: self.nx], self.upper[: self.nx]), run
        )

    def checked(self, x: Array, y: Array) -> Point | None:
        """The point if it meets the constraints, or one next to it that does."""
        return interior.settled(self, x, y, Run())

    def named(self, x: Array, y: Array) -> dict[str, Array]:
        """The named arrays at a point."""
        point = np.concatenate([x, y, [0.0]])  # a place of -1 is a structural zero
        return {name: np.asarray(point[place]) for name, place in self.places.items()}

    def with_entries(self, entries: Entries, cones: tuple[Cone, ...], extra: int = 0) -> "Problem":
        """The problem with other coefficients, and `extra` more unbounded entries of y."""
        width = self.ny + extra + 1
        shape = (1 + sum(cone.rows for cone in cones), len(self.exponents) * width)
        columns = entries.monomial * width + entries.column
        return replace(
            self,
            terms=sparse.csr_array((entries.value, (entries.row, columns)), shape),
            cones=cones,
            lower=np.append(self.lower, np.full(extra, -np.inf)),
            upper=np.append(self.upper, np.full(extra, np.inf)),
        )

    def with_slack(self, *, everywhere: bool = False) -> "Problem":
        """Minimize t >= -1, the last of y, that is added to the nonconvex constraints.

        This is (26) of Tuan and Apkarian. An equality becomes two inequalities.
        """
        e, t = self.entries, self.ny + 1
        parts, start = [constant_entries(np.zeros(1, int), t, np.ones(1))], 1
        cones = []
        for cone, span in spans(self.cones, 1):
            inside = (e.row >= span.start) & (e.row < span.stop)
            eased = everywhere or self.nonlinear(span)
            for sign in (1, -1) if eased and cone.kind == "zero" else (1,):
                row = e.row[inside] - span.start + start
                parts.append(
                    Entries(row, e.monomial[inside], e.column[inside], sign * e.value[inside])
                )
                kind = "nonnegative" if eased and cone.kind == "zero" else cone.kind
                cones.append(replace(cone, kind=kind, strict=cone.strict and not eased))
                if eased:
                    parts.append(
                        constant_entries(start + np.arange(cone.rows), t, cones[-1].identity())
                    )
                start += cone.rows
        problem = self.with_entries(joined(parts), tuple(cones), extra=1)
        return replace(problem, lower=np.append(self.lower, -1.0))

    @functools.cached_property
    def _lyapunov_inequalities(self) -> list[lyapunov_inequalities.Inequality]:
        return lyapunov_inequalities.find(self)

    def is_unstable_on(self, lower: Array, upper: Array) -> bool:
        """Whether Lyapunov's theorem proves that there is no point with x in this box."""
        lower, upper = lower[: self.nx], upper[: self.nx]
        return any(each.fails_on(lower, upper) for each in self._lyapunov_inequalities)

    @functools.cached_property
    def rotated(self) -> "Problem":
        """The problem with each cone ``(a + b, a - b, w)`` as the rotated one ``(2 a, b, w)``.

        That is how cvxpy writes a square, and there a is lost to rounding once b is large.
        """
        e, cones, heads = self.entries, list(self.cones), []
        for k, (cone, span) in enumerate(spans(self.cones, 1)):
            if cone.kind == "second-order" and cone.size > 2:
                first = np.arange(span.start, span.stop, cone.size)
                p, q = abs(self.terms[first]), abs(self.terms[first + 1])
                shared = p.multiply(q)  # sums of equal magnitudes are exact
                if shared.count_nonzero() and not shared.multiply(p - q).count_nonzero():
                    cones[k] = replace(cone, kind="rotated")
                    heads += first.tolist()
        if not heads:
            return self
        top, next_ = np.isin(e.row, heads), np.isin(e.row - 1, heads)
        both = top | next_
        below = Entries(e.row + top, *e[1:3], np.where(top, e.value, -e.value) / 2)
        parts = [e._replace(row=e.row - next_), Entries(*(each[both] for each in below))]
        return self.with_entries(joined(parts), tuple(cones))

    def normalized(self) -> "Problem":
        """Where y can be scaled freely, strict inequalities as ones with a margin of one.

        The two are then equivalent, and only the second can be proved infeasible.
        """
        e = self.entries
        bounds = np.append(self.lower[self.nx :], self.upper[self.nx :])
        if np.any(np.isfinite(bounds) & (bounds != 0)) or np.any((e.row == 0) & (e.column > 0)):
            return self
        parts = [e]
        for cone, span in spans(self.cones, 1):
            columns = e.column[(e.row >= span.start) & (e.row < span.stop)]
            if columns.any() and not columns.all():
                return self
            if cone.strict and columns.all():
                parts.append(
                    constant_entries(np.arange(span.start, span.stop), 0, -cone.identity())
                )
        return self.with_entries(joined(parts), self.cones)


def constant_entries(rows: Array, column: int, values: Array) -> Entries:
    """Coefficients of one entry of (1, y), free of x."""
    return Entries(rows, np.zeros(len(rows), int), np.full(len(rows), column), values)


def joined(parts: list[Entries]) -> Entries:
    """The sum of several sets of coefficients."""
    return Entries(*map(np.concatenate, zip(*parts, strict=True)))


def as_conic(rows: sparse.csc_array, cones: tuple[Cone, ...], lower: Array, upper: Array) -> Conic:
    """The convex problem whose cost is the first of `rows`."""
    in_cost = rows.indices == 0
    columns = np.repeat(np.arange(rows.shape[1]), np.diff(rows.indptr))
    cost = np.bincount(columns[in_cost], rows.data[in_cost], rows.shape[1]).astype(float)
    kept = ~in_cost
    pointers = np.append(0, np.cumsum(np.bincount(columns[kept], minlength=rows.shape[1])))
    shape = (rows.shape[0] - 1, rows.shape[1])
    constraints = sparse.csc_array((rows.data[kept], rows.indices[kept] - 1, pointers), shape)
    return Conic(cost, constraints, cones, lower, upper)
