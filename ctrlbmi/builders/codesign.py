"""Co-design as inequalities that are polynomial in the parameters and affine in (R, S, gamma).

They are the (R, S) inequalities on a polynomial basis of each null space, multiplied by their
common denominator. Where such a basis loses rank they only get weaker, so a bound stays valid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from ctrlbmi.builders.projection import projected_matrix
from ctrlbmi.core.bmi.problem import Problem
from ctrlbmi.core.modeling.expressions import (
    Inequality,
    Matrix,
    Model,
    block,
    negative_semidefinite,
    positive_semidefinite,
)
from ctrlbmi.models.family import Family
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.rational import coefficients, common_denominator, exact, value_range
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array


@dataclass(frozen=True)
class Units:
    """States, time and level in which R, S and gamma are near one, at `point`."""

    point: Array
    T: Array
    rate: float
    level: float


def admissible_set(family: Family) -> Problem:
    """The constraints on the parameters alone."""
    model = Model()
    model.complicating("p", family.lower, family.upper)
    return model.problem(_constraints(family, family.parameters))


class Inequalities:
    """The co-design problem of a family. Its cost is gamma in units of ``units.level``.

    With `reciprocals`, no denominator is multiplied out: as in Tuan and Apkarian's (38), the
    reciprocal of each becomes one more complicating variable, after the parameters.
    """

    def __init__(self, family: Family, units: Units, *, reciprocals: bool = False) -> None:
        self.family, self.units = family, units
        self._point = dict(zip(family.parameters, units.point, strict=True))
        views = (family.symbolic, family.symbolic.dual)
        halves = [_reduced(_projected_parts(view)) for view in views]
        changes = [units.T, np.linalg.inv(units.T).T]
        for view, (_, basis) in zip(views, halves[:2], strict=True):
            if basis.cols < view.order and any(view.blocks["D11"].flat):
                # What the reduction drops: the part of D11 that no gain cancels.
                halves.append((_projected_parts(_static(view)), sympy.zeros(0, 0)))
                changes.append(np.zeros((0, 0)))
        self._reciprocals: dict[sympy.Expr, sympy.Symbol] = {}
        if reciprocals:
            halves = [
                ([part.applyfunc(self._without_division) for part in parts], Q)
                for parts, Q in halves
            ]
        self._symbols = [*family.parameters, *self._reciprocals.values()]
        self._halves, frames = [], []
        for (parts, basis), T in zip(halves, changes, strict=True):
            frame, triangle = np.linalg.qr(T.T @ _floats(basis))
            self._halves.append(self._scaled(parts, triangle.T))
            frames.append(frame)
        self._overlap = frames[0].T @ frames[1]  # the identity, on a regular plant
        self._constraints = _constraints(family, self._symbols)

    def problem(
        self, lower: Array, upper: Array, trusted: Sequence[tuple[Array, float]] = ()
    ) -> Problem:
        """The problem on a box of parameters.

        `trusted` adds the trust region (41): a centre and a radius for R, and for S.
        """
        model = Model()
        box = dict(zip(self.family.parameters, zip(lower, upper, strict=True), strict=True))
        ranges = [np.maximum(value_range(q, box), 1e-9) for q in self._reciprocals]
        model.complicating(
            "p", np.r_[lower, [1 / r[1] for r in ranges]], np.r_[upper, [1 / r[0] for r in ranges]]
        )
        R, S = map(model.symmetric, "RS", self._overlap.shape)
        gamma, nothing = model.scalar("gamma", 0), Matrix.of(np.zeros((0, 0)))
        inequalities = [
            *self._constraints,
            positive_semidefinite(block([[R, self._overlap], [None, S]])),
        ]
        for (*parts, denominator), variable in zip(
            self._halves, (R, S, nothing, nothing), strict=False
        ):
            dynamics, states, errors, forcing = parts
            F = projected_matrix(dynamics, states, errors, forcing, variable, gamma * denominator)
            inequalities.append(negative_semidefinite(F))
        for (q, symbol), (low, high) in zip(self._reciprocals.items(), ranges, strict=True):
            value, t = (_matrix(sympy.Matrix([each]), self._symbols) for each in (q, symbol))
            chord = low + high - value - low * high * t  # with the hyperbola, this is (40)
            inequalities += [positive_semidefinite(M) for M in (block([[t, 1], [1, value]]), chord)]
        for (centre, radius), variable in zip(trusted, (R, S), strict=False):
            I = np.eye(len(centre))
            inequalities += [
                positive_semidefinite(radius * I + sign * (variable - centre)) for sign in (1, -1)
            ]
        return model.problem(inequalities, gamma)

    def extended(self, point: Array) -> Array:
        """A point of the parameters with its reciprocals."""
        values = dict(zip(self.family.parameters, point, strict=True))
        return np.r_[point, [1 / float(q.xreplace(values)) for q in self._reciprocals]]

    def _without_division(self, entry: sympy.Expr) -> sympy.Expr:
        numerator, denominator = sympy.fraction(sympy.cancel(entry))
        constant, factors = sympy.factor_list(denominator)
        for factor, power in factors:
            sign = 1 if factor.xreplace(self._point) > 0 else -1
            numerator *= (
                sign * self._reciprocals.setdefault(sign * factor, sympy.Dummy())
            ) ** power
        return numerator / constant

    def _scaled(self, parts: list[sympy.Matrix], T: Array) -> list[Matrix]:
        """Numeric parts in the chosen units, with the basis orthonormal at their point."""
        dynamics, states, errors, forcing = parts
        q = common_denominator([*dynamics, *forcing], self._point)
        root, rate = math.sqrt(self.units.level), math.sqrt(self.units.rate)
        at_point = [_floats(part.xreplace(self._point)) for part in (states, errors)]
        basis = np.hstack([rate * at_point[0] @ T, root * at_point[1]])
        lengths = np.linalg.norm(basis, axis=1)
        lengths = np.where(lengths > 0, lengths, 1)
        U, values, _ = np.linalg.svd(basis / lengths[:, None], full_matrices=False)
        W = (U / np.maximum(values, 1e-8)).T / lengths
        dynamics, states, errors, forcing, q = (
            _matrix(part, self._symbols)
            for part in (q * dynamics, states, errors, q * forcing, sympy.Matrix([q]))
        )
        return [W @ dynamics @ T, W @ states @ T, W @ errors * root, W @ forcing * (1 / root), q]


def _projected_parts(plant: GeneralizedPlant) -> list[sympy.Matrix]:
    """The four arguments of `projected_matrix`, as rational matrices."""
    n, nw = plant.order, plant.nw
    M = sympy.Matrix(plant.system.matrix[: n + plant.nz]).applyfunc(exact)
    N = _null_rows(M[:, n + nw :].T)
    return [
        (N * M[:, :n]).applyfunc(sympy.cancel),
        N[:, :n],
        N[:, n:],
        (N * M[:, n : n + nw]).applyfunc(sympy.cancel),
    ]


def _reduced(parts: list[sympy.Matrix]) -> tuple[list[sympy.Matrix], sympy.Matrix]:
    """Eliminate the states along which R is best infinite, and give a basis of the others.

    They are those that free controls steer, as in the Riccati route. Left in, they keep the dual
    problem from having an interior, and its points then prove little.
    """
    basis = sympy.eye(parts[1].cols)
    while basis.cols:
        dynamics, states, errors, forcing = parts
        symbols = sorted(states.free_symbols, key=str) or [sympy.Dummy()]
        rows = [sympy.Poly(entry, *symbols).as_dict() for entry in states]
        powers = {power for row in rows for power in row} or {()}
        stacked = sympy.Matrix.vstack(
            *(sympy.Matrix(*states.shape, [row.get(p, 0) for row in rows]) for p in sorted(powers))
        )
        free = _null_rows(stacked)
        if free.rows == 0:
            break
        rest, N = _null_rows(free).T, _null_rows((dynamics * free.T).T)
        onto = rest * (rest.T * rest).inv() if rest.cols else rest
        parts = [
            (N * part).applyfunc(sympy.cancel)
            for part in (dynamics * onto, states * onto, errors, forcing)
        ]
        basis = basis * rest
    return parts, basis


def _static(plant: GeneralizedPlant) -> GeneralizedPlant:
    return GeneralizedPlant(System.from_matrix(plant.system.D, 0, 0), plant.nmeas, plant.ncon)


def _floats(matrix: sympy.Matrix) -> Array:
    return np.array(matrix.tolist(), float).reshape(matrix.shape)


def _null_rows(M: sympy.Matrix) -> sympy.Matrix:
    """Polynomial rows that span the null space wherever M has its usual rank."""
    if not any(M):
        return sympy.eye(M.cols)
    order = sorted(range(M.cols), key=lambda j: len(M[:, j].free_symbols))  # constant pivots first
    basis = DomainMatrix.from_Matrix(M[:, order]).to_field().nullspace().to_Matrix()
    rows = []
    for k in range(basis.rows):
        row = basis[k, :].applyfunc(sympy.cancel)
        row = (row * sympy.lcm_list([sympy.fraction(entry)[1] for entry in row])).applyfunc(
            sympy.cancel
        )
        row = (row / sympy.gcd_list(list(row))).applyfunc(sympy.cancel)
        rows += [row[order.index(j)] for j in range(M.cols)]
    return sympy.Matrix(basis.rows, M.cols, rows)


def _constraints(family: Family, symbols: Sequence[sympy.Symbol]) -> list[Inequality]:
    centre = dict(zip(family.parameters, (family.lower + family.upper) / 2, strict=True))
    box = {p: (p.lower, p.upper) for p in family.parameters}
    inequalities = []
    for slack in map(exact, family.slacks):
        polynomial = sympy.cancel(slack * common_denominator([slack], centre))
        size = max(map(abs, value_range(polynomial, box))) or 1.0
        inequalities.append(
            positive_semidefinite(_matrix(sympy.Matrix([polynomial]), symbols) * (1 / size))
        )
    return inequalities


def _matrix(polynomial: sympy.Matrix, symbols: Sequence[sympy.Symbol]) -> Matrix:
    """A polynomial matrix as an expression whose x is the symbols."""
    terms = {
        (tuple(np.repeat(range(len(symbols)), powers).tolist()), 0): coefficient[None]
        for powers, coefficient in coefficients(polynomial, symbols).items()
    }
    return Matrix(terms, polynomial.shape)
