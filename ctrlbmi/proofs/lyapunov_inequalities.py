"""Infeasibility by Lyapunov's theorem, where a problem holds such an inequality and ``P > 0``.

No dual point can prove this when A has both stable and unstable modes: the dual matrices must be
singular along irrational directions, and rounding the coefficients of ``A' P + P A`` one by one
leaves a problem that is feasible with a condition number near 1e16. So a block whose coefficients
are those of a Lyapunov operator, to their rounding, is taken to be that operator. Every matrix A
that fits is then shown to be unstable, in ball arithmetic.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat

from ctrlbmi.proofs import cones, polynomials
from ctrlbmi.proofs.arithmetic import ball_matrix, decided, rational_matrix
from ctrlbmi.proofs.cones import EPS, Cone, layout, with_rows
from ctrlbmi.proofs.points import Problem
from ctrlbmi.runtime.arrays import Array

LARGEST, LARGEST_RATIONAL = 40, 12  # states
MOST_COEFFICIENTS = 2e7


@dataclass(frozen=True)
class Inequality:
    """``shift P - A' P - P A >= 0`` or, if `discrete`, ``shift P - A' P A >= 0``, with P > 0.

    A and the shift are polynomials in x: each has a coefficient for every row of `exponents`.
    The true coefficients of A are within `error`.
    """

    exponents: Array
    A: Array
    error: Array
    shift: Array
    discrete: bool
    strict: bool

    def fails_on(self, lower: Array, upper: Array) -> bool:
        """True if it has no solution P for any x in the box, whose sides may be infinite."""
        ranges = np.array([_range(powers, lower, upper) for powers in self.exponents])
        varying = self.A.any(axis=(1, 2))
        with np.errstate(invalid="ignore"):
            parts = np.where(self.shift == 0, 0, (self.shift[:, None] * ranges).max(axis=1))
        shift = parts.sum() + (len(parts) + 4) * EPS * abs(parts).sum()
        if not (np.isfinite(ranges[varying]).all() and np.isfinite(shift)):
            return False
        if self.strict and not (self.discrete or shift or self.A[1:].any()):
            exact = rational_matrix(self.A[0])
            if exact.nrows() <= LARGEST_RATIONAL:
                return polynomials.is_hurwitz(exact.charpoly().coeffs()) is False

        def is_stable() -> bool | None:
            n = self.A.shape[1]
            A = arb_mat(n, n)
            for M, error, (low, high) in zip(
                self.A[varying], self.error[varying], ranges[varying], strict=True
            ):
                balls = arb_mat(n, n, list(map(arb, M.ravel().tolist(), error.ravel().tolist())))
                A += balls * arb(low).union(arb(high))
            # Just beyond the shift, so that a pole on the boundary does not count.
            beyond = arb(shift) + arb(EPS * max(abs(shift), abs(self.A).max(), cones.UNDERFLOW))
            if not self.discrete:
                return polynomials.is_hurwitz(
                    (A - ball_matrix(np.eye(n)) * beyond / 2).charpoly().coeffs()
                )
            if not beyond > 0:
                return False
            scaled = (A / beyond.sqrt()).charpoly().coeffs()
            return polynomials.is_hurwitz(polynomials.onto_half_plane(scaled, n))

        return decided(is_stable, most=256) is False


def find(problem: Problem) -> list[Inequality]:
    """The Lyapunov inequalities that a problem's constraints imply."""
    blocks = list(_blocks(problem))
    found = []
    for cone, start in blocks:
        definite = _variable_of(problem, cone, start)
        if definite is None:
            continue
        columns, is_strict = definite
        for other, first in blocks:
            if first == start or other.size < cone.size:
                continue
            for corner in {0, other.size - cone.size}:
                rows = first + layout(other.size)[corner:, corner:][: cone.size, : cone.size]
                inequality = _inequality(problem, rows, columns, other.strict)
                if inequality and (is_strict or inequality.strict):
                    found.append(inequality)
    return found


def _blocks(problem: Problem) -> Iterator[tuple[Cone, int]]:
    for cone, span in with_rows(problem.cones, 1):
        if cone.kind == "semidefinite":
            yield from ((cone, start) for start in range(span.start, span.stop, cone.width))


def _variable_of(problem: Problem, cone: Cone, start: int) -> tuple[Array, bool] | None:
    """For a constraint ``P >= M >= 0``: the columns of P's entries, and whether P > 0 follows."""
    row, monomial, column, value = problem.entries
    mine = (row >= start) & (row < start + cone.width)
    linear = mine & (column > 0)
    if cone.size > LARGEST or monomial[mine].any() or linear.sum() != cone.width:
        return None
    columns, weights, constant = np.zeros(cone.width, int), *np.zeros((2, cone.width))
    columns[row[linear] - start], weights[row[linear] - start] = column[linear], value[linear]
    constant[row[mine & ~linear] - start] = value[mine & ~linear]
    if len(set(columns.tolist()) - {0}) < cone.width:
        return None
    strict = _sign_of(cones.matrices(-constant, cone.size))
    if strict is None or not np.all(cones.matrices(weights, cone.size) == 1):
        return None
    return columns, strict or cone.strict


def _sign_of(M: Array) -> bool | None:
    """True for a stack of one definite matrix, False for a semidefinite one, and otherwise None."""
    if cones.is_semidefinite(M, 0 * M, strict=True):
        return True
    return False if cones.is_semidefinite(M, 0 * M) else None


def _inequality(problem: Problem, rows: Array, columns: Array, strict: bool) -> Inequality | None:
    """Read the block with these rows as a Lyapunov operator on P, less a semidefinite constant."""
    row, monomial, column, value = problem.entries
    n, count = len(rows), len(problem.exponents)
    packed = rows[np.tril_indices(n)]
    mine = np.isin(row, packed)
    if not np.isin(column[mine], [0, *columns]).all() or monomial[mine & (column == 0)].any():
        return None
    if count * len(packed) ** 2 > MOST_COEFFICIENTS:
        return None
    table, order = np.zeros((count, 1 + len(columns), len(packed))), np.argsort([0, *columns])
    places = order[np.searchsorted(np.sort([0, *columns]), column[mine])]
    table[monomial[mine], places, np.searchsorted(packed, row[mine])] = value[mine]
    definite = _sign_of(cones.matrices(-table[0, 0], n))
    if definite is None:
        return None
    A, error, shift, discrete = (
        np.zeros((count, n, n)),
        np.zeros((count, n, n)),
        np.zeros(count),
        [],
    )
    for k in np.flatnonzero(table[:, 1:].any(axis=(1, 2))):
        images = cones.matrices(table[k, 1:], n)
        if np.array_equal(table[k, 1:], table[k, 1, 0] * _identity_table(n)):
            shift[k] = table[k, 1, 0]
        elif (read := _continuous(images)) is not None:
            A[k], error[k] = read
            discrete.append(False)
        elif k == 0 and (factored := _discrete(images)) is not None:
            A[0], error[0], shift[0] = factored
            discrete.append(True)
        else:
            return None
    if any(discrete) and len(discrete) > 1:
        return None
    return Inequality(problem.exponents, A, error, shift, any(discrete), strict or definite)


def _basis(n: int) -> Array:
    """The matrix that multiplies each independent entry of P."""
    return 1.0 * (layout(n) == np.arange(n * (n + 1) // 2)[:, None, None])


def _identity_table(n: int) -> Array:
    return np.diag(np.where(np.equal(*np.tril_indices(n)), 1, cones.ROOT_TWO))


def _continuous(images: Array) -> tuple[Array, Array] | None:
    """A and its error, if these are the images of the basis under ``-A' P - P A``."""
    n = images.shape[1]
    A = -images[layout(n), np.arange(n), np.arange(n)] / 2
    products, sizes = _basis(n) @ A, _basis(n) @ abs(A)
    misfit = abs(images + products + products.swapaxes(1, 2))
    fits = np.all(misfit <= 4 * EPS * (sizes + sizes.swapaxes(1, 2)))
    return (A, 4 * EPS * abs(A)) if fits else None


def _discrete(images: Array) -> tuple[Array, Array, float] | None:
    """A, its error and the shift, if these are the images under ``shift P - A' P A``."""
    n, basis = images.shape[1], _basis(images.shape[1])
    forms = images[layout(n)] / np.where(np.eye(n), 1, 2)[:, :, None, None]  # P[i, j] in (k, l)
    squares = -np.einsum("iikk->ik", forms) * (1 - np.eye(n))
    j, k = np.unravel_index(squares.argmax(), squares.shape)
    if not squares[j, k] > 0:
        return None
    estimate = forms[k, k, k, k] + forms[k, j, k, k] ** 2 / squares[j, k]
    for shift in (0.0, 1.0, estimate):
        H = shift * basis[layout(n)] / np.where(np.eye(n), 1, 2)[:, :, None, None] - forms
        a = H[:, j, k, k] / math.sqrt(squares[j, k])  # column k of A; H[:, :, k, l] is sym(a b')
        halves = np.einsum("ijl,j->il", H[:, :, k], a)
        A = (2 * halves - np.outer(a, a @ halves) / (a @ a)) / (a @ a)
        size = abs(A).max()
        misfit = abs(images - shift * basis + A.T @ basis @ A).max()
        if misfit <= 32 * EPS * size**2 and abs(shift) <= 4 * n * size**2:
            error = np.full((n, n), 256 * n * EPS * size**2 / math.sqrt(a @ a))
            return A, error, shift + 64 * EPS * size**2
    return None


def _range(powers: Array, lower: Array, upper: Array) -> tuple[float, float]:
    """An enclosure of a monomial on a box."""
    low = high = 1.0
    for power, least, most in zip(powers.tolist(), lower, upper, strict=True):
        if power:
            ends = [least**power, most**power, *([0.0] if least < 0 < most else [])]
            products = [a * b if a and b else 0.0 for a in (low, high) for b in ends]
            low, high = min(products), max(products)
            low, high = low - 4 * EPS * abs(low), high + 4 * EPS * abs(high)
    return low, high
