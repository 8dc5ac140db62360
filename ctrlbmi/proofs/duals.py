"""Lower bounds on a conic problem, from a dual point.

For z in the dual cones, ``cost @ (1, v) >= r @ (1, v)`` at every feasible v, where
``r = cost - rows' z``. Each entry of r is either charged at its worst over its variable's bounds,
or shown to be zero for an exact dual point next to z. That point is enclosed as in Jansson, Chaykin
and Keil, "Rigorous error bounds for the optimal value in semidefinite programming", or is found in
rationals. Every floating-point sum carries an a-priori bound on its rounding.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ctrlbmi.proofs import cones, equations, singular_values
from ctrlbmi.proofs.arithmetic import rational, rational_matrix
from ctrlbmi.proofs.cones import EPS, UNDERFLOW, Cone, with_rows
from ctrlbmi.runtime.arrays import Array


class Constrained(Protocol):
    """The cones that a problem's rows lie in, and the bounds on its variables."""

    @property
    def cones(self) -> Sequence[Cone]: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...


class Conic(Constrained, Protocol):
    """Minimize ``cost @ (1, v)`` with ``rows @ (1, v)`` in the cones, for v within its bounds.

    Where the data were computed, `errors` and `cost_errors` bound their distance from the truth.
    """

    @property
    def cost(self) -> Array: ...
    @property
    def rows(self) -> sparse.csc_array: ...
    @property
    def errors(self) -> sparse.csc_array | None: ...
    @property
    def cost_errors(self) -> Array | float: ...


class Lifting(NamedTuple):
    """What is known of a relaxation's variables at the points of the problem that it relaxes.

    There each is a multiple of the variable numbered `source`, by at most `reach`. Their sum with
    these `weights` is that variable.
    """

    source: Array
    reach: Array
    weights: Array


def charged_bound(problem: Conic, z: Array) -> float:
    """The bound that z proves as it is, or -inf."""
    if not _in_dual_cones(problem, z, 0 * z):
        return -math.inf
    return _charge(problem, z, 0 * z, np.zeros(0, int))


def enclosed_bound(
    problem: Conic, z: Array, free: Array, weights: Array, lifting: Lifting | None = None
) -> float:
    """The bound of an exact dual point near z that has no residual in the columns `free`.

    It is ``z + W u``, where W is near a right inverse of those columns and moves each entry of z
    in proportion to its weight. If ``|r| + |I - A' W| t < t``, then some ``|u| <= t`` cancels r.

    A relaxation's columns are often dependent, so that no right inverse exists. With `lifting`, u
    may depend on the point, and there is just one equation for each source: that the residuals
    of its multiples cancel each other there.
    """
    if lifting is None:
        source, reach, sums = free, np.ones(len(free)), np.ones(len(free))
    else:
        free = 1 + np.flatnonzero(np.isin(lifting.source, lifting.source[free - 1]))
        source, reach, sums = (each[free - 1] for each in lifting)
    equation = np.unique(source, return_inverse=True)[1]
    member = equation == np.arange(equation.max() + 1)[:, None]
    gathered, wanted = member * reach, (member * sums).T
    A = problem.rows[:, free]
    transposed = A.T
    weighted = sparse.csc_array((A.data * weights[A.indices], A.indices, A.indptr), A.shape)
    normal = (transposed @ weighted).toarray()
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.where(normal.diagonal() > 0, normal.diagonal(), 1))[:, None]
        normal = normal * scale * scale.T + 16 * EPS * np.eye(len(free))
        right = np.column_stack([_residual(problem, z, 0 * z)[0][free], wanted])
        try:
            steps = weighted @ (scale * np.linalg.solve(normal, scale * right))
        except np.linalg.LinAlgError:
            return -math.inf
        z, W = z + steps[:, 0], steps[:, 1:]
        residual, error = _residual(problem, z, 0 * z)
        needed = gathered @ (abs(residual) + error)[free] + UNDERFLOW
        defect, W = gathered @ (abs(wanted - transposed @ W) + 4 * EPS * abs(wanted)), abs(W)
        slack, t = 1 + (len(z) + len(free) + 8) * EPS, needed
        for _ in range(5):
            t = 1.5 * t
            radius = slack * (W @ t) + UNDERFLOW * (weights != 0)
            image = slack * (needed + defect @ t + gathered @ _rounding(problem, radius)[1][free])
            if np.all(image < t):
                inside = _in_dual_cones(problem, z, radius)
                return _charge(problem, z, radius, free) if inside else -math.inf
            t = image
    return -math.inf


def sparse_bound(problem: Conic, z: Array, free: Array, weights: Array) -> float:
    """The same with no dense matrix, for exact data whose columns `free` are independent.

    Those columns, with rows scaled by S and columns by C, are B. A change ``S d`` of z cancels
    the residual r if ``B' d = C r``, and some such d is no longer than ``|C r|`` over B's least
    singular value.
    """
    if problem.errors is not None:
        return -math.inf
    with np.errstate(all="ignore"):
        B, left = problem.rows[:, free], np.frexp(np.sqrt(weights))[1]
        S = np.ldexp(1.0 * (weights > 0), left)
        right = -np.frexp(np.sqrt(_by_column(B, (B.data * S[B.indices]) ** 2)))[1]
        powers = left[B.indices] + np.repeat(right, np.diff(B.indptr))
        B.data = np.ldexp(B.data * (S[B.indices] > 0), powers)
        B.eliminate_zeros()
        factors = singular_values.normal_factors(B)
        if factors is None:
            return -math.inf
        for _ in range(2):
            z = z + S * (B @ factors.solve(np.ldexp(_residual(problem, z, 0 * z)[0][free], right)))
        residual, error = _residual(problem, z, 0 * z)
        length = np.hypot.reduce(np.ldexp((abs(residual) + error)[free], right) + UNDERFLOW)
        reach = 1.01 * length / singular_values.least_singular_value(B, factors)
        radius = S * reach + UNDERFLOW * (S > 0)
    return _charge(problem, z, radius, free) if _in_dual_cones(problem, z, radius) else -math.inf


def exact_bound(problem: Conic, z: Array, free: Array, order: Array) -> float:
    """The same in rationals, for equations that are dependent or leave no room in the cones.

    The dual point is zero outside the rows `order`, of which the first are changed first.
    """
    if len(free) * min(len(free), len(order)) * len(order) > equations.LARGEST:
        return -math.inf
    if np.any((problem.cost_errors + 0 * problem.cost)[free]) or not np.isfinite(z).all():
        return -math.inf
    if problem.errors is not None and problem.errors[:, free][order].count_nonzero():
        return -math.inf
    solution = equations.exact_solution(
        rational_matrix(problem.rows[:, free][order].toarray().T),
        [rational(each) for each in problem.cost[free]],
        [rational(each) for each in z[order]],
    )
    if solution is None:
        return -math.inf
    exact: list[Any] = [rational(0)] * len(z)
    centre, radius = np.zeros(len(z)), np.zeros(len(z))
    for row, value in zip(order.tolist(), solution, strict=True):
        if abs(value) > 10**300:
            return -math.inf
        exact[row], centre[row] = value, int(value.p) / int(value.q)
        radius[row] = EPS * abs(centre[row]) + UNDERFLOW * (value != 0)
    inside = all(
        cones.encloses(cone, centre[span], radius[span], dual=True)
        or cones.contains(cone, exact[span], dual=True)
        for cone, span in with_rows(problem.cones)
    )
    return _charge(problem, centre, radius, free) if inside else -math.inf


def _in_dual_cones(problem: Conic, z: Array, radius: Array) -> bool:
    return all(
        cones.encloses(cone, z[span], radius[span], dual=True)
        for cone, span in with_rows(problem.cones)
    )


def _by_column(matrix: sparse.csc_array, entries: Array) -> Array:
    """The sum of the entries in each column of a matrix with this pattern."""
    filled = np.diff(matrix.indptr) > 0
    sums = np.zeros(len(filled))
    sums[filled] = np.add.reduceat(entries, matrix.indptr[:-1][filled], dtype=float)
    return sums


def _rounding(problem: Conic, sizes: Array) -> tuple[Array, Array]:
    """The terms of ``rows' z`` for ``|z| <= sizes``, and the error of its computed value."""
    rows, errors = problem.rows, problem.errors
    factors = sizes[rows.indices]
    terms = _by_column(rows, abs(rows.data) * factors)
    counts = _by_column(rows, (rows.data != 0) & (factors != 0))
    error = (counts + 4) * EPS * terms + UNDERFLOW * (counts > 0)
    if errors is not None:
        error += 2 * _by_column(errors, errors.data * sizes[errors.indices])
    return terms, error


def _residual(problem: Conic, z: Array, radius: Array) -> tuple[Array, Array]:
    """An enclosure of ``cost - rows' z``, for all dual points within `radius` of z."""
    rows = problem.rows
    residual = problem.cost - _by_column(rows, rows.data * z[rows.indices])
    terms, error = _rounding(problem, abs(z) + radius)
    error += EPS * abs(residual) * (terms > 0) + problem.cost_errors
    if radius.any():
        error += sum(_rounding(problem, radius))
    return residual, error


def _charge(problem: Conic, z: Array, radius: Array, free: Array) -> float:
    """The least of ``r @ (1, v)`` over the bounds, with r zero in the columns `free`."""
    with np.errstate(all="ignore"):
        residual, error = _residual(problem, z, radius)
        residual[free] = error[free] = 0
        ends = np.array([residual - error, residual + error])[:, None]
        sides = np.array([np.append(1.0, problem.lower), np.append(1.0, problem.upper)])
        charges = np.where((ends == 0) | (sides == 0), 0, ends * sides).min(axis=(0, 1))
        lost = (len(charges) + 4) * EPS * abs(charges).sum()
        lost += UNDERFLOW * np.any((ends != 0) & (sides != 0) & (abs(ends * sides) < UNDERFLOW))
        bound = float(charges.sum() - lost)
    return bound if math.isfinite(bound) else -math.inf
