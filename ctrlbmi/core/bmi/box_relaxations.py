"""The relaxations of `relaxation.py` for many boxes at once, where y is bounded too.

With y put at [0, 1] as well as x, every product lies in [0, 1]. No solve then needs other units,
and a dual point needs no repair. Only the terms of the problem's own constraints depend on the box.
Where the squares of x have variables, the bounds on y also multiply the semidefinite matrix
``(1, t) (1, t)'``, which halves the search.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctrlbmi.core.bmi import polynomials as poly
from ctrlbmi.core.bmi.polynomials import Powers
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.bmi.relaxation import Relaxed, Strength, monomials_for
from ctrlbmi.core.conic import batched
from ctrlbmi.core.conic.cones import spans, unpack
from ctrlbmi.proofs import unit_box
from ctrlbmi.proofs.cones import EPS
from ctrlbmi.proofs.unit_box import Enclosure
from ctrlbmi.runtime.arrays import Array
from ctrlbmi.runtime.run import Run

Term = tuple[Powers, int]  # a monomial of x, and an entry of (1, y)
Polynomial = dict[Term, float]

MOST_ENTRIES = 750_000  # of the problem's data, which are kept dense
MOST_WORK = 3e6
ACCURACY = 1e-7  # of a bound, over the cost's range
UNPRICED = 0.1  # the weight of the products' plain errors, beside those priced by the dual point


class Shape(NamedTuple):
    """All that the pattern depends on: the terms of the cost, and of each constraint."""

    basis: tuple[Powers, ...]
    cost: tuple[Term, ...]
    constraints: tuple[tuple[Term, ...], ...]
    width: int
    strength: Strength


class Lifted(NamedTuple):
    """The pattern, and the variable that stands for each term."""

    pattern: batched.Pattern
    variables: dict[Term, int]


@functools.lru_cache(maxsize=4)
def _lifted(shape: Shape) -> Lifted:
    """Multiply the constraints and the bounds on y by the bound factors of x."""
    basis, none = set(shape.basis), shape.basis[0]
    units = poly.axes(len(none))
    copies = [
        [{none: 1.0}]
        if shape.strength == "mccormick"
        else _factors(basis, [powers for powers, _ in terms])
        for terms in shape.constraints
    ]
    forms = [
        [_product(factor, {term: 1.0}) for factor in factors for term in terms]
        for factors, terms in zip(copies, shape.constraints, strict=True)
    ]
    # An entry of y gets only the monomials that some constraint gives it, and 1 gets them all.
    used = {term for each in forms for form in each for term in form} | set(shape.cost)
    columns = [
        poly.closure([none, *(powers for powers, k in used if k == j)]) if j else shape.basis
        for j in range(shape.width)
    ]
    terms = [(powers, j) for j, column in enumerate(columns) for powers in column]
    variables = {term: k for k, term in enumerate(terms)}
    sides = [
        (set(columns[j]), side)
        for j in range(1, shape.width)
        for side in ({(none, j): 1.0}, {(none, 0): 1.0, (none, j): -1.0})
    ]
    if not any(column == basis for column, _ in sides):
        sides.append((basis, {(none, 0): 1.0}))
    factors = functools.cache(lambda column: _factors(set(column), [none]))
    scalars = [_product(f, side) for column, side in sides for f in factors(frozenset(column))]
    counts, moments = [len(each) for each in copies], []
    squared = [none, *(unit for unit in units if poly.times(unit, unit) in basis)]
    pairs = [[poly.times(a, b) for a in squared] for b in squared]
    entries = poly.closure(powers for row in pairs for powers in row)
    if len(squared) > 1 and basis.issuperset(entries):
        chosen = [side for column, side in sides if column.issuperset(entries)]
        forms.append([_product({powers: 1.0}, side) for side in chosen for powers in entries])
        counts.append(len(chosen))
        matrices = [[[powers == each for each in entries] for powers in row] for row in pairs]
        moments.append(np.array([[matrices]], float))

    def table(rows: list[Polynomial]) -> sparse.csr_array:
        weights = [weight for row in rows for weight in row.values()]
        places = [variables[term] for row in rows for term in row]
        pointers = np.cumsum([0, *map(len, rows)])
        return sparse.csr_array((weights, places, pointers), (len(rows), len(terms)), float)

    uniform = np.array([(0.5 if j else 1) / math.prod(p + 1 for p in a) for a, j in terms])
    pattern = batched.Pattern(table(scalars), list(map(table, forms)), counts, moments, uniform)
    return Lifted(pattern, variables)


def _factors(basis: set[Powers], support: list[Powers]) -> list[dict[Powers, float]]:
    """The highest products of t and 1 - t by which these monomials stay in the basis."""
    monomials, units = set(support), poly.axes(len(support[0]))
    fits = {b for b in basis if all(poly.times(a, b) in basis for a in monomials)}
    highest = sorted(b for b in fits if not any(poly.times(b, u) in fits for u in units))
    return [
        poly.in_monomials(tuple(d - f for d, f in zip(b, falling, strict=True)), falling)
        for b in highest
        for falling in poly.divisors(b)
    ]


def _product(factor: dict[Powers, float], form: Polynomial) -> Polynomial:
    """A polynomial in x, times a form that has one term for each entry of (1, y) at most."""
    return {
        (poly.times(a, b), j): first * second
        for a, first in factor.items()
        for (b, j), second in form.items()
    }


@dataclass(frozen=True)
class Solved:
    """One box's proved bound and relaxed point. A solve that broke down has not `ended`."""

    bound: float
    relaxed: Relaxed
    ended: bool


class BoxRelaxations:
    """One problem's relaxation on stacks of finite boxes of (x, y).

    With `capped`, the target is a cap on the cost, and one more constraint to multiply.
    """

    def __init__(self, problem: Problem, strength: Strength, capped: bool = False) -> None:
        self.problem, self.strength, self._capped, width = problem, strength, capped, problem.ny + 1
        own = poly.closure([*problem.exponents, *poly.axes(problem.nx)])
        self._own = np.array(own)
        self._rows = problem.terms.toarray().reshape(-1, len(problem.exponents), width)
        self._weights = np.sqrt((self._rows**2).sum(axis=0))
        self._rounding = (
            len(problem.exponents) + width + 6 * self._own.sum(axis=1).max() + 8
        ) * EPS
        self._cones = [(cone.size, span) for cone, span in spans(problem.cones, 1)]
        self._cones += [(1, slice(0, 1))] * capped
        ones = np.ones((1, len(problem.lower)))
        present = self._on_boxes(1.0 * (self._rows != 0), ones, ones)[0] > 0
        present[:, 0] = True
        parts = [slice(0, 1), *(span for _, span in self._cones)]
        self._used = [np.flatnonzero(present[span].any(axis=0)) for span in parts]
        cost, *terms = (tuple((own[k // width], int(k % width)) for k in u) for u in self._used)
        basis = tuple(monomials_for(problem, strength))
        self._shape = Shape(basis, cost, tuple(terms), width, strength)

    @staticmethod
    def takes(problem: Problem) -> bool:
        """Whether the constraints are inequalities on numbers and matrices, and few enough."""
        kinds = all(cone.kind in ("nonnegative", "semidefinite") for cone in problem.cones)
        return kinds and math.prod(problem.terms.shape) <= MOST_ENTRIES

    @property
    def is_small(self) -> bool:
        """Whether a stack pays. On larger problems the solvers that use sparse data are quicker."""
        return self.work <= MOST_WORK

    @functools.cached_property
    def work(self) -> float:
        """About how many numbers one step on one box passes through."""
        shape, basis = self._shape, set(self._shape.basis)
        total = (len(basis) * shape.width) ** 2
        for (_, span), terms in zip(self._cones, shape.constraints, strict=True):
            plain = shape.strength == "mccormick"
            factors = (
                [{shape.basis[0]: 1.0}]
                if plain
                else _factors(basis, [powers for powers, _ in terms])
            )
            total += sum((len(f) * len(terms)) ** 2 for f in factors) // 2
            total += 2 * len(factors) * len(terms) * (span.stop - span.start)
        return total

    def solve(self, lower: Array, upper: Array, target: float, run: Run) -> list[Solved]:
        """Bound each box, well enough to compare it with the target."""
        lifted, origin, width = _lifted(self._shape), *_frames(lower, upper)
        values = self._on_boxes(self._rows, origin, width)
        errors = self._rounding * self._on_boxes(abs(self._rows), abs(origin), width) + 1e-200
        cost = Enclosure(self._cost(values), self._cost(errors))
        if self._capped:
            values[:, 0] *= -1
            values[:, 0, 0] += target
            errors[:, 0, 0] += self._rounding * abs(target)
        blocks = list(map(Enclosure, self._blocks(values), self._blocks(errors)))
        terms = [block.centre for block in blocks]
        pattern = lifted.pattern
        replies = batched.solve(pattern, cost.centre, terms, target, ACCURACY, run)
        exact = [Enclosure(each, 0 * each) for each in pattern.fixed]
        bounds = unit_box.lower_bounds(
            cost, pattern.forms, replies.z, blocks + exact, replies.factors
        )
        prices = values[:, 0] * (-1 if self._capped else 1)
        for used, block, R in zip(self._used[1:], terms, replies.factors, strict=False):
            Z = (R @ R.swapaxes(-1, -2)).sum(axis=2) / min(R.shape[2], 2)
            prices[:, used] -= np.einsum("bnij,bniju->bu", Z, block)
        relaxed = self._read(replies.v, lower, upper, values, prices)
        return list(map(Solved, bounds.tolist(), relaxed, replies.ended.tolist()))

    def guess(self, lower: Array, upper: Array, accuracy: float, run: Run) -> Array:
        """The (x, y) of each box's relaxed optimum, unchecked; NaN where none was found."""
        lifted, origin, width = _lifted(self._shape), *_frames(lower, upper)
        values = self._on_boxes(self._rows, origin, width)
        terms = self._blocks(values)
        found = batched.solve(lifted.pattern, self._cost(values), terms, np.inf, accuracy, run)
        points = np.clip(origin + width * found.v[:, self._coordinates], lower, upper)
        return np.where(found.ended[:, None], points, np.nan)

    @functools.cached_property
    def _coordinates(self) -> list[int]:
        """The variables that stand for the entries of (x, y)."""
        variables, none = _lifted(self._shape).variables, self._shape.basis[0]
        terms = [(unit, 0) for unit in poly.axes(len(none))]
        return [variables[t] for t in terms + [(none, j) for j in range(1, self._shape.width)]]

    def _on_boxes(self, rows: Array, origin: Array, width: Array) -> Array:
        """The rows' terms where ``(x, y) = origin + width t``, on the axes (box, row, term)."""
        nx, count = self.problem.nx, len(origin)
        frame = origin[:, None, None, :nx], width[:, None, None, :nx]
        in_x = poly.change_of_box(self.problem.exponents, self._own, *frame)
        moved = np.tensordot(in_x, rows, (1, 1)).swapaxes(1, 2)
        constant = np.einsum("braj,bj->bra", moved[..., 1:], origin[:, nx:])
        moved = moved * np.column_stack([np.ones(count), width[:, nx:]])[:, None, None]
        moved[..., 0] += constant
        return moved.reshape(count, len(rows), -1)

    def _cost(self, values: Array) -> Array:
        variables = _lifted(self._shape).variables
        cost = np.zeros((len(values), len(variables)))
        cost[:, [variables[term] for term in self._shape.cost]] = values[:, 0, self._used[0]]
        return cost

    def _blocks(self, values: Array) -> list[Array]:
        blocks = []
        for (side, span), used in zip(self._cones, self._used[1:], strict=True):
            shape = (len(values), -1, side * (side + 1) // 2, len(used))
            packed = values[:, span][:, :, used].reshape(shape).swapaxes(2, 3)
            blocks.append(np.ascontiguousarray(np.moveaxis(unpack(packed, side), 2, -1)))
        return blocks

    def _read(
        self, v: Array, lower: Array, upper: Array, values: Array, prices: Array
    ) -> list[Relaxed]:
        """The relaxed points, and how far their products are from the true ones.

        `prices` are the terms' coefficients in the Lagrangian.
        """
        nx, own, origin, width = self.problem.nx, self._own, *_frames(lower, upper)
        variables, t = _lifted(self._shape).variables, v[:, self._coordinates]
        monomials, columns = map(tuple, own.tolist()), range(self._shape.width)
        places = np.array([[variables.get((a, j), -1) for j in columns] for a in monomials])
        one_y = np.column_stack([np.ones(len(v)), t[:, nx:]])
        true = np.prod(t[:, None, :nx] ** own, axis=2)[:, :, None] * one_y[:, None]
        excess = np.where(places < 0, 0, v[:, places] - true)
        wrong = abs(excess) * np.linalg.norm(values, axis=1).reshape(excess.shape)
        errors = np.hstack([wrong.sum(axis=2) @ (own > 0), wrong[:, :, 1:].sum(axis=1)])
        if self._shape.strength != "mccormick":
            priced = abs((prices.reshape(excess.shape) * excess).sum(axis=2)) @ (own > 0)
            share = errors.sum(axis=1) / (priced.sum(axis=1) + 1e-300)
            errors[:, :nx] = UNPRICED * errors[:, :nx] + priced * share[:, None]
        point = np.clip(origin + width * t, lower, upper)
        x, y, each = point[:, :nx], point[:, nx:], np.arange(len(v))
        quotients = x
        if y.size:
            j = abs(y * self.problem.coupled).argmax(axis=1)
            ratio = width[each, nx + j] / np.where(y[each, j] == 0, np.inf, y[each, j])
            shift = width[:, :nx] * excess[each, 1 : nx + 1, j + 1] * ratio[:, None]
            quotients = np.clip(x + shift, lower[:, :nx], upper[:, :nx])
        return list(map(Relaxed, x, y, errors, quotients))


def _frames(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The origins and widths of the boxes; rounded up, so that the boxes are covered."""
    return lower, (upper - lower) * (1 + 2 * EPS)
