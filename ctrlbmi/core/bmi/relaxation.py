"""Convex relaxations on a box, all by one construction.

Put the box at [0, 1]. Multiply each constraint by products of the bound factors t and 1 - t, and
give each product of a monomial and an entry of (1, y) a variable of its own. The `Strength` says
which monomials there are, and so which products fit:

``"mccormick"``
    The problem's own monomials, and only the bounds on y are multiplied (Fukuda and Kojima).
``"own"``
    The problem's own monomials, and every constraint that fits is multiplied. This is (10) of Tuan
    and Apkarian; on a norm bound written as a matrix inequality, it is their Corollary 1.
``"total"``
    One more total degree, so that the bilinear inequalities are multiplied too.
``"tensor"``
    One more degree in each variable. The variables belong to the Bernstein polynomials, which
    keeps the problem sparse: one copy of (1, y) for each.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi import polynomials as poly
from ctrlbmi.core.bmi.polynomials import Powers
from ctrlbmi.core.bmi.problem import Entries, Problem, as_conic, constant_entries, joined
from ctrlbmi.core.conic.cones import Cone, spans
from ctrlbmi.core.conic.program import Conic, box_rows
from ctrlbmi.proofs.cones import EPS
from ctrlbmi.proofs.duals import Lifting
from ctrlbmi.runtime.arrays import Array

Strength = Literal["mccormick", "own", "total", "tensor"]
Factor = tuple[Powers, Powers]  # the powers of t and of 1 - t


@dataclass(frozen=True)
class Relaxed:
    """A relaxation's point, and how much each variable's products are wrong there."""

    x: Array
    y: Array
    errors: Array  # for x, then y
    quotients: Array  # the x that the products imply, w / y, for the entry of y that is largest


def monomials_for(problem: Problem, strength: Strength) -> list[Powers]:
    """The monomials that get variables."""
    units = poly.axes(problem.nx)
    own = poly.closure([*problem.exponents, *units])
    if strength == "tensor":
        return poly.closure([np.max(own, axis=0) + 1])
    if strength == "total":
        return poly.closure(poly.times(powers, unit) for powers in own for unit in units)
    return own


def cost_variable(problem: Problem) -> tuple[int, float] | None:
    """The entry of (x, y) whose multiple is the whole cost, if it is one of y, and the factor."""
    e = problem.entries
    in_cost = np.flatnonzero(e.row == 0)
    if len(in_cost) != 1 or e.monomial[in_cost[0]] or not e.column[in_cost[0]]:
        return None
    return problem.nx + int(e.column[in_cost[0]]) - 1, float(e.value[in_cost[0]])


def within_costs(
    problem: Problem, costs: tuple[float, float], lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The box, with the range that the costs give to the `cost_variable`."""
    if (found := cost_variable(problem)) is None:
        return lower, upper
    j, ends = found[0], np.divide(costs, found[1])
    low, high = math.nextafter(ends.min(), -np.inf), math.nextafter(ends.max(), np.inf)
    lower, upper = lower.copy(), upper.copy()
    lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    return lower, upper


class Relaxation:
    """The structure of one problem's relaxation, worked out once and filled in for each box.

    A box may be open on the sides on which the problem's own bounds are. With `capped`, a cap
    on the cost is one more constraint to multiply, which rules out more than a cap on the result.
    """

    def __init__(self, problem: Problem, strength: Strength, capped: bool = False) -> None:
        self.problem, self.strength, self.capped = problem, strength, capped
        nx = problem.nx
        self._finite = np.isfinite(problem.lower), np.isfinite(problem.upper)
        self._sides = self._finite[0][:nx].astype(int) + self._finite[1][:nx]
        self._own = poly.closure([*problem.exponents, *poly.axes(nx)])
        self._basis = {powers: k for k, powers in enumerate(monomials_for(problem, strength))}
        self._degree = tuple(np.max(list(self._basis), axis=0).tolist())
        self._moments = np.array([self._dense((a, self._none)) for a in self._own])
        self._assemble()

    @property
    def _none(self) -> Powers:
        return (0,) * self.problem.nx

    def conic(
        self, lower: Array, upper: Array, costs: tuple[float, float] = (-np.inf, np.inf)
    ) -> Conic:
        """The relaxation on a box of (x, y), for the points whose cost lies within `costs`."""
        nx = self.problem.nx
        change = self._change(lower, upper)
        coefficients, terms = self._coefficients @ change, self._magnitudes @ abs(change)
        errors = self._rounding * terms * self._varying
        low, high = self._finite[0][nx:], self._finite[1][nx:]
        coefficients[self._bound_slots, 0] = np.r_[-lower[nx:][low], upper[nx:][high]]
        if self.capped:
            coefficients[self._cap_slot, 0] += costs[1] - self._placeholder
            errors[self._cap_slot, 0] = self._rounding * (terms[self._cap_slot, 0] + abs(costs[1]))
        lower, upper = within_costs(self.problem, costs, lower, upper)
        data = self._spread @ np.append(coefficients, 1.0)
        rows = sparse.csc_array((data, self._indices, self._pointers), self._shape)
        spread = self._spread_sizes @ np.append(errors, 0.0)
        spread += self._spread_rounding @ np.append(abs(coefficients), 1.0)
        rounding = sparse.csc_array((spread, self._indices, self._pointers), self._shape)
        copies, width = len(self._basis), self.problem.ny + 1
        least = np.tile(np.append(0.0, np.minimum(lower[nx:], 0)), copies)
        most = np.tile(np.append(1.0, np.maximum(upper[nx:], 0)), copies)
        lifting = None
        if np.any(self._sides < 2):
            wide = np.repeat(np.array(list(self._basis))[:, self._sides < 2].any(axis=1), width)
            least, most = np.where(wide, -np.inf, least), np.where(wide, np.inf, most)
        else:
            source = np.tile(np.arange(width), copies)
            lifting = Lifting(source, np.ones(len(source)), np.repeat(self._moments[0], width))
        known = as_conic(rounding, self._cones, least, most)
        convex = as_conic(rows, self._cones, least, most)
        return replace(convex, errors=known.rows, cost_errors=known.cost, lifting=lifting)

    def coordinate(self, index: int, lower: Array, upper: Array) -> Array:
        """The cost vector that reads one entry of (x, y) off the relaxation's variables."""
        nx = self.problem.nx
        table = np.zeros((len(self._basis), self.problem.ny + 1))
        if index >= nx:
            table[:, index - nx + 1] = self._moments[0]
            return np.append(0.0, table)
        origin, width = self._frame(lower, upper)
        table[:, 0] = width[index] * self._moments[1 + index]
        return np.append(origin[index], table)

    def read(self, v: Array, lower: Array, upper: Array) -> Relaxed:
        """Interpret a point of the relaxation on this box."""
        problem, nx = self.problem, self.problem.nx
        moments = self._moments @ v.reshape(len(self._basis), -1)
        t, one_y = moments[1 : nx + 1, 0], np.append(1.0, moments[0, 1:])
        own = np.array(self._own)
        wrong = np.abs(moments - np.outer(np.prod(t**own, axis=1), one_y))
        wrong *= np.abs(self._change(lower, upper)).T @ self._weights
        errors = np.append((own > 0).T @ wrong.sum(axis=1), wrong[:, 1:].sum(axis=0))
        origin, width = self._frame(lower, upper)
        j = 1 + np.abs(one_y[1:] * problem.coupled).argmax() if problem.ny else 0
        implied = moments[1 : nx + 1, j] / one_y[j] if one_y[j] else t
        x, quotients = (np.clip(origin + width * s, lower[:nx], upper[:nx]) for s in (t, implied))
        return Relaxed(x, np.clip(one_y[1:], lower[nx:], upper[nx:]), errors, quotients)

    def _frame(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """``x = origin + width t``; t runs over [0, 1], [0, inf) or the whole line."""
        nx = self.problem.nx
        low, high = (
            np.where(f, side, 0)[:nx] for f, side in zip(self._finite, (lower, upper), strict=True)
        )
        only_upper = self._finite[1][:nx] & (self._sides == 1)
        length = (high - low) * (1 + 2 * EPS)  # rounded up, so that the box is covered
        width = np.where(self._sides == 2, length, np.where(only_upper, -1.0, 1.0))
        return np.where(only_upper, high, low), width

    def _change(self, lower: Array, upper: Array) -> Array:
        own = np.array(self._own)
        return poly.change_of_box(self.problem.exponents, own, *self._frame(lower, upper))

    def _expand(self, factor: Factor) -> dict[int, float]:
        if self.strength == "tensor":
            terms = poly.in_bernstein(*factor, self._degree)
        else:
            terms = poly.in_monomials(*factor)
        return {self._basis[powers]: weight for powers, weight in terms.items()}

    def _dense(self, factor: Factor) -> Array:
        row, terms = np.zeros(len(self._basis)), self._expand(factor)
        row[list(terms)] = list(terms.values())
        return row

    def _factors(self, support: list[Powers]) -> list[Factor]:
        """The products of bound factors by which a constraint in these monomials is multiplied."""
        fits = {b for b in self._basis if all(poly.times(a, b) in self._basis for a in support)}
        fits = {b for b in fits if not np.any(np.array(b)[self._sides == 0])}
        closed = [
            unit for unit, n in zip(poly.axes(len(self._sides)), self._sides, strict=True) if n == 2
        ]
        # On a closed side the factors sum to one, so the highest degree implies the lower ones.
        highest = sorted(b for b in fits if not any(poly.times(b, u) in fits for u in closed))
        return [
            (tuple(d - f for d, f in zip(b, falling, strict=True)), falling)
            for b in highest
            for falling in poly.divisors(tuple((np.array(b) * (self._sides == 2)).tolist()))
        ]

    def _source(self) -> tuple[Entries, list[Cone]]:
        """The problem's rows, the cap, 1 >= 0 and the bounds on y. Constants come later."""
        problem, e = self.problem, self.problem.entries
        cap = problem.terms.shape[0]
        first = cap + self.capped
        bounds = box_rows(problem.lower[problem.nx :], problem.upper[problem.nx :]).tocoo()
        values = np.where(bounds.col == 0, 1.0, bounds.data)
        parts = [
            problem.entries,
            constant_entries(np.array([first]), 0, np.ones(1)),
            Entries(bounds.row + first + 1, 0 * bounds.row, bounds.col, values),
        ]
        cones = [*problem.cones, Cone("nonnegative", 1, 1 + bounds.shape[0])]
        if self.capped:
            cost = e.row == 0
            self._placeholder = 1 + np.abs(e.value[cost]).sum()
            parts.append(
                Entries(e.row[cost] + cap, e.monomial[cost], e.column[cost], -e.value[cost])
            )
            parts.append(constant_entries(np.array([cap]), 0, np.array([self._placeholder])))
            cones.insert(-1, Cone("nonnegative"))
        return joined(parts), cones

    def _assemble(self) -> None:
        """Find the linear map from a box's coefficients to the nonzeros of its relaxation."""
        problem, width, own = self.problem, self.problem.ny + 1, self._own
        e, cones = self._source()
        slots, slot = np.unique(e.row * width + e.column, return_inverse=True)
        slot_row, slot_column = np.divmod(slots, width)
        shape = (len(slots), len(problem.exponents))
        self._coefficients = sparse.csr_array((e.value, (slot, e.monomial)), shape)
        constants = np.flatnonzero((slot_row >= problem.terms.shape[0]) & (slot_column == 0))
        self._cap_slot, self._bound_slots = constants[0], constants[1 + self.capped :]
        squares = sparse.csr_array((e.value**2, (e.monomial, e.column)), (shape[1], width))
        self._weights = np.sqrt(squares.toarray())
        ones = np.ones(problem.nx)
        used = (
            abs(self._coefficients)
            @ poly.change_of_box(problem.exponents, np.array(own), ones, ones)
            > 0
        )

        found: list[tuple[Array, ...]] = []  # rows, columns, sources and weights
        lifted: list[Cone] = []
        start = 0
        for index, (cone, span) in enumerate(spans([Cone("zero"), *cones])):
            mine = (slot_row >= span.start) & (slot_row < span.stop)
            present = np.flatnonzero(used[mine].any(axis=0))
            plain = index == 0 or (self.strength == "mccormick" and index < len(cones))
            factors = (
                [(self._none, self._none)] if plain else self._factors([own[a] for a in present])
            )
            for a in present:
                chosen = np.flatnonzero(mine & used[:, a])[:, None]
                copy, k, weight = self._products(own[a], factors)
                rows = start + copy * cone.rows + slot_row[chosen] - span.start
                parts = (rows, 1 + k * width + slot_column[chosen], chosen * len(own) + a, weight)
                found.append(tuple(part.ravel() for part in np.broadcast_arrays(*parts)))
            lifted.append(replace(cone, count=cone.count * len(factors), strict=False))
            start += lifted[-1].rows
        for cone, table in self._moment_rows():
            row, column = table.nonzero()
            columns = np.where(column > 0, 1 + (column - 1) * width, 0)
            found.append((start + row, columns, np.full(len(row), used.size), table[row, column]))
            lifted.append(cone)
            start += cone.rows
        rows, columns, sources, weights = map(np.concatenate, zip(*found, strict=True))
        places, place = np.unique(columns * start + rows, return_inverse=True)
        self._spread = sparse.csr_array((weights, (place, sources)), (len(places), used.size + 1))
        self._bound_rounding()
        self._shape = (start, 1 + len(self._basis) * width)
        self._indices = places % start
        self._pointers = np.searchsorted(places // start, np.arange(self._shape[1] + 1))
        self._cones = tuple(lifted[1:])

    def _bound_rounding(self) -> None:
        """Prepare the bounds on the rounding of a box's data. What is only copied has none."""
        exponents, spread = self.problem.exponents, self._spread
        self._magnitudes, self._spread_sizes = abs(self._coefficients), abs(spread)
        self._varying = (self._magnitudes @ exponents.any(axis=1) > 0)[:, None]
        self._rounding = (len(exponents) + 6 * exponents.sum(axis=1).max() + 4) * EPS
        counts = np.repeat(np.diff(spread.indptr), np.diff(spread.indptr))
        exact = (counts == 1) & (abs(spread.data) == 1) & (self.strength != "tensor")
        self._spread_rounding = abs(spread)
        self._spread_rounding.data *= np.where(exact, 0, (counts + 4) * EPS)

    def _products(self, powers: Powers, factors: list[Factor]) -> tuple[Array, Array, Array]:
        """A monomial times each factor: the factor's number, the basis element and the weight."""
        found = [
            (copy, k, weight * math.prod(map(math.comb, poly.times(rising, falling), rising)))
            for copy, (rising, falling) in enumerate(factors)
            for k, weight in self._expand((poly.times(powers, rising), falling)).items()
        ]
        copy, k, weight = map(np.array, zip(*found, strict=True))
        return copy, k, weight

    def _moment_rows(self) -> list[tuple[Cone, Array]]:
        """Rows on (1, copies of 1): the copies weigh one in all, and a square is not negative."""
        one = self._moments[0]
        rows = [(Cone("zero"), np.append(-1.0, one)[None])]
        for unit in poly.axes(self.problem.nx):
            if poly.times(unit, unit) in self._own:
                t, square = (self._dense((p, self._none)) for p in (unit, poly.times(unit, unit)))
                table = np.array([one + square, one - square, 2 * t])
                rows.append((Cone("second-order", 3), np.pad(table, ((0, 0), (1, 0)))))
        return rows
