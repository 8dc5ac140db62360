"""Points and rays of a problem whose rows are polynomial in x and affine in y.

The rows are evaluated in floating point with a bound on their rounding, and in rationals when that
leaves a doubt. A row's *terms* are the sum of the magnitudes of what is added up in it.
"""

import functools
import math
from typing import Protocol

import numpy as np
from flint import fmpq, fmpq_mat

from ctrlbmi.proofs import cones, equations
from ctrlbmi.proofs.arithmetic import rational
from ctrlbmi.proofs.cones import EPS, UNDERFLOW, Cone, with_rows
from ctrlbmi.proofs.duals import Constrained
from ctrlbmi.runtime.arrays import Array

# What is claimed of a constraint with no interior: it holds once each entry is changed by this
# share of its own terms, and by no more than the absolute error (or that share of the largest
# constant). An inequality is given this only while each margin is a visible share of its terms.
RELATIVE_ERROR, ABSOLUTE_ERROR, VISIBLE = 1e-13, 1e-7, 1e-6


class Problem(Constrained, Protocol):
    """Row 0 is the cost. An entry is a row, a monomial of x, a place in (1, y) and a value."""

    @property
    def entries(self) -> tuple[Array, Array, Array, Array]: ...
    @property
    def exponents(self) -> Array: ...


class Evaluation:
    """The rows at one point: each is within `radius` of `centre`."""

    def __init__(self, problem: Problem, x: Array, y: Array) -> None:
        self.problem, self._x, self._one_y = problem, x, np.append(1.0, y)
        _, monomial, column, value = problem.entries
        self._height = 1 + sum(cone.count * cone.width for cone in problem.cones)
        with np.errstate(all="ignore"):
            monomials = np.prod(x**problem.exponents, axis=1)
            products = value * monomials[monomial] * self._one_y[column]
        vanishing = ((x == 0) & (problem.exponents > 0)).any(axis=1)
        counts = self._by_row(~vanishing[monomial] & (self._one_y[column] != 0))
        self.centre, self.terms = self._by_row(products), self._by_row(abs(products))
        steps = counts + 2 * problem.exponents.sum(axis=1).max() + 2
        self.radius = steps * EPS * self.terms + UNDERFLOW * (counts > 0)
        point = np.append(x, y)
        self._in_bounds = bool(
            np.all((problem.lower <= point) & (point <= problem.upper) & np.isfinite(point))
            and np.isfinite(self.terms).all()
            and np.all(vanishing | (abs(monomials) > UNDERFLOW))
        )

    def is_inside(self, room: float) -> bool:
        """True if the inequalities hold even with each row off by this share of its terms.

        The bounds must hold exactly, and the equalities to within the stated error.
        """
        radius = self.radius + room * self.terms
        return self._in_bounds and all(
            self._meets_equalities(span)
            if cone.kind == "zero"
            else cones.encloses(cone, self.centre[span], radius[span], strict=cone.strict)
            for cone, span in with_rows(self.problem.cones, 1)
        )

    def is_on_boundary(self) -> bool:
        """True if each constraint holds exactly or, unless it is strict, to the stated error."""
        return self._in_bounds and all(
            self._meets_equalities(span)
            if cone.kind == "zero"
            else cones.encloses(cone, self.centre[span], self.radius[span], strict=cone.strict)
            or (not cone.strict and self._touches(cone, span))
            for cone, span in with_rows(self.problem.cones, 1)
        )

    def _by_row(self, weights: Array) -> Array:
        return np.bincount(self.problem.entries[0], weights, self._height).astype(float)

    @functools.cached_property
    def _constants(self) -> Array:
        _, monomial, column, value = self.problem.entries
        return self._by_row(value * (monomial + column == 0))

    @functools.cached_property
    def _allowed(self) -> Array:
        largest = max(ABSOLUTE_ERROR, RELATIVE_ERROR * abs(self._constants[1:]).max(initial=0))
        return np.minimum(RELATIVE_ERROR * self.terms, largest)

    @functools.cached_property
    def _exact(self) -> list[fmpq]:
        one_y, rows = [rational(each) for each in self._one_y], [fmpq(0)] * self._height
        for (row, column), value in _rows_at(self.problem, self._x).items():
            rows[row] += value * one_y[column]
        return rows

    def _sharp(self, span: slice) -> tuple[Array, Array]:
        """An enclosure of some rows that is narrow beside the error allowed."""
        if np.all(self.radius[span] <= self._allowed[span] / 4):
            return self.centre[span], self.radius[span]
        centre = np.array([int(row.p) / int(row.q) for row in self._exact[span]])
        return centre, EPS * abs(centre)

    def _meets_equalities(self, span: slice) -> bool:
        if np.any(abs(self.centre[span]) > self.radius[span] + self._allowed[span]):
            return False
        centre, radius = self._sharp(span)
        return bool(np.all(abs(centre) + radius <= self._allowed[span]))

    def _touches(self, cone: Cone, span: slice) -> bool:
        if cone.width > 1 and not self._margins_are_visible:
            return False
        return self._nearly_contains(cone, span) or cones.contains(cone, self._exact[span])

    def _nearly_contains(self, cone: Cone, span: slice) -> bool:
        (centre, radius), allowed = self._sharp(span), self._allowed[span]
        if cone.width == 1:
            margin = -self._constants[span]
            allowed = np.where(margin > 0, np.minimum(allowed, VISIBLE * margin), allowed)
            return bool(np.all(centre - radius >= -allowed))
        if cone.kind == "semidefinite":
            inward = np.isin(np.arange(cone.width), cones.layout(cone.size).diagonal()) * 1.0
        elif cone.kind == "exponential":
            inward = np.array([-1.0, 0, 1])
        else:
            inward = 1.0 * (np.arange(cone.width) < (1 if cone.kind == "second-order" else 2))
        inward = np.tile(inward, cone.count)
        kept = abs(centre) + radius > allowed
        moved = np.where(kept, centre + inward * allowed, inward * allowed / 2)
        return cones.encloses(cone, moved, radius * kept)

    @functools.cached_property
    def _margins_are_visible(self) -> bool:
        """Otherwise a matrix that should be definite is singular to rounding, and hides a mode."""
        for cone, span in with_rows(self.problem.cones, 1):
            if cone.kind == "semidefinite":
                margin, value, terms = (
                    cones.matrices(rows[span], cone.size)
                    for rows in (-self._constants, self.centre, self.terms)
                )
                marked = cone.strict | (np.linalg.eigvalsh(margin)[:, 0] > 0)
                varying, radius = (value + margin * (not cone.strict))[marked], terms[marked]
                if not cones.is_semidefinite(varying, VISIBLE * radius, strict=True):
                    return False
        return True


def is_ray(problem: Problem, x: Array, direction: Array, vanishing: Array) -> bool:
    """True if, at this x, the cost falls along an exact ray in y and no constraint tightens.

    The ray is `direction`, changed in rationals so that the rows `vanishing` are zero on it.
    """
    order = [int(j) for j in np.argsort(-abs(direction), kind="stable") if direction[j]]
    if not np.isfinite(direction).all() or (
        len(vanishing) * min(len(vanishing), len(order)) * len(order) > equations.LARGEST
    ):
        return False
    rows = _rows_at(problem, x)
    entries = [rows.get((int(i), j + 1), 0) for i in vanishing for j in order]
    solution = equations.exact_solution(
        fmpq_mat(len(vanishing), len(order), entries),
        [fmpq(0)] * len(vanishing),
        [rational(direction[j]) for j in order],
    )
    if solution is None:
        return False
    ray = dict(zip(order, solution, strict=True))
    values = [fmpq(0)] * (1 + sum(cone.count * cone.width for cone in problem.cones))
    for (row, column), value in rows.items():
        values[row] += value * ray.get(column - 1, 0)
    lower, upper = problem.lower[len(x) :], problem.upper[len(x) :]
    if any(step != 0 and np.isfinite((upper if step > 0 else lower)[j]) for j, step in ray.items()):
        return False
    centre = np.array([int(value.p) / int(value.q) for value in values])
    radius = EPS * abs(centre) + UNDERFLOW * np.array([value != 0 for value in values])
    return values[0] < 0 and all(
        cones.encloses(cone, centre[span], radius[span]) or cones.contains(cone, values[span])
        for cone, span in with_rows(problem.cones, 1)
    )


def _rows_at(problem: Problem, x: Array) -> dict[tuple[int, int], fmpq]:
    """The exact coefficients of (1, y), by row and column."""
    exact = [rational(each) for each in x]
    monomials = [
        math.prod((base**power for base, power in zip(exact, powers, strict=True)), start=fmpq(1))
        for powers in problem.exponents.astype(int).tolist()
    ]
    rows: dict[tuple[int, int], fmpq] = {}
    for row, monomial, column, value in zip(*(e.tolist() for e in problem.entries), strict=True):
        rows[row, column] = rows.get((row, column), 0) + rational(value) * monomials[monomial]
    return rows
