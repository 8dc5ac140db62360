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
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat
from scipy import linalg

from ctrlbmi.proofs import cones, polynomials
from ctrlbmi.proofs.arithmetic import ball_matrix, decided, is_positive_definite, rational_matrix
from ctrlbmi.proofs.cones import EPS, Cone, layout, with_rows
from ctrlbmi.proofs.points import Problem
from ctrlbmi.runtime.arrays import Array

LARGEST, LARGEST_RATIONAL = 40, 12  # states
MOST_COEFFICIENTS = 2e7
ROUNDING = 16 * EPS  # of a coefficient and of reading it, as a share of its own terms


class _Operator(NamedTuple):
    A: Array
    error: Array
    shift: float
    discrete: bool
    factor: float = 1.0


@dataclass(frozen=True)
class Inequality:
    """``shift P - A' P - P A >= 0`` or, if `discrete`, ``shift P - A' P A >= 0``, with P > 0.

    A and the shift are polynomials in x: each has a coefficient for every row of `exponents`.
    So is any `factor`, which multiplies the shift; neither is then negative at a solution.
    The true coefficients of A are within `error`. If `strict`, it is so on each eigenvector.
    """

    exponents: Array
    A: Array
    error: Array
    shift: Array
    discrete: bool
    strict: bool
    factor: Array | None = None

    def fails_on(self, lower: Array, upper: Array) -> bool:
        """True if it has no solution P for any x in the box, whose sides may be infinite."""
        with np.errstate(all="ignore"):
            ranges = np.array([_range(powers, lower, upper) for powers in self.exponents])
        varying = self.A.any(axis=(1, 2))
        shift = _most(self.shift, ranges)
        if self.factor is not None:
            shift = max(shift, 0.0) * max(_most(self.factor, ranges), 0.0) * (1 + 2 * EPS)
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
            if self.discrete:
                if not beyond > 0:
                    return False
                A = A / beyond.sqrt()
                coefficients = polynomials.onto_half_plane(A.charpoly().coeffs(), n)
            else:
                A -= ball_matrix(np.eye(n)) * beyond / 2
                coefficients = A.charpoly().coeffs()
            stable = polynomials.is_hurwitz(coefficients)
            return not _has_unstable_mode(A, self.discrete) if stable is None else stable

        return decided(is_stable, most=128) is False


def _most(coefficients: Array, ranges: Array) -> float:
    """An upper bound on a polynomial, from the ranges of its monomials."""
    with np.errstate(all="ignore"):
        parts = np.where(coefficients == 0, 0, (coefficients[:, None] * ranges).max(axis=1))
        return float(parts.sum() + (len(parts) + 4) * EPS * abs(parts).sum())


def _has_unstable_mode(A: arb_mat, discrete: bool) -> bool:
    """True if some form ``x' Q x`` is positive somewhere, and grows along every motion.

    On a wide ball of matrices this decides where Routh's test does not.
    """
    n = A.nrows()
    centre, I = np.reshape([float(each.mid()) for each in A.entries()], (n, n)), np.eye(n)
    if not np.all(abs(centre) < 1e100):
        return False
    poles = np.linalg.eigvals(centre)
    edge, rates = (1.0, abs(poles)) if discrete else (0.0, poles.real)
    cuts = np.sort([edge, *rates[rates > edge]])
    if len(cuts) == 1:
        return False
    cut = cuts[np.diff(cuts).argmax()] + 0.47 * np.diff(cuts).max()  # between two modes
    M = centre / cut if discrete else centre - cut * I
    T, U = linalg.schur(M, "complex")
    Q = np.zeros((n, n), complex)
    for k in range(n):  # T* Q T - Q = I or T* Q + Q T = I, column by column
        known = Q[:, :k] @ T[:k, k]
        left = T.conj().T * T[k, k] - I if discrete else T.conj().T + T[k, k] * I
        Q[:, k] = np.linalg.lstsq(left, I[k] - (T.conj().T @ known if discrete else known))[0]
    Q = (U @ Q @ U.conj().T).real
    form, x = ball_matrix(Q + Q.T), ball_matrix(np.linalg.eigh(Q + Q.T)[1][:, -1:])
    if discrete:
        growth = A.transpose() * form * A - form * arb(max(cut, 1)) ** 2
    else:
        growth = A.transpose() * form + form * A - form * (2 * max(cut, 0))
    return bool((x.transpose() * form * x)[0, 0] > 0 and is_positive_definite(growth))


def find(problem: Problem) -> list[Inequality]:
    """The Lyapunov inequalities that a problem's constraints imply."""
    blocks = [(cone, start + layout(cone.size)) for cone, start in _blocks(problem)]
    halves = [(cone, rows[cone.size // 2 :, cone.size // 2 :]) for cone, rows in blocks]
    found = []
    for cone, own in blocks + [half for half in halves if half[0].size % 2 == 0]:
        variable, n = _variable_of(problem, own), len(own)
        if variable is None:
            continue
        columns, definite = variable
        for other, rows in blocks:
            parts = [rows[:n, :n], rows[-n:, -n:]] if other.size > n else [rows]
            whole = [(rows, False), (rows, True)] if other.size == 2 * n else []
            for part, upper in [*((part, False) for part in parts), *whole]:
                if len(part) < n or np.array_equal(part, own):
                    continue
                inequality = _inequality(problem, part, columns, n, other.strict, upper)
                if inequality and (definite or cone.strict or inequality.strict):
                    found.append(inequality)
    for cone, rows in blocks:
        if cone.size % 2 == 0:
            swapped = np.roll(rows, cone.size // 2, axis=(0, 1))
            read = (_with_slack(problem, each, cone.strict) for each in (rows, swapped))
            found += [inequality for inequality in read if inequality]
    return found


def _blocks(problem: Problem) -> Iterator[tuple[Cone, int]]:
    for cone, span in with_rows(problem.cones, 1):
        if cone.kind == "semidefinite":
            yield from ((cone, start) for start in range(span.start, span.stop, cone.width))


def _variable_of(problem: Problem, rows: Array) -> tuple[Array, bool] | None:
    """For a block ``P >= M >= 0``: the columns of P's entries, and whether M is definite."""
    row, monomial, column, value = problem.entries
    n, packed = len(rows), rows[np.tril_indices(len(rows))]
    mine = np.isin(row, packed)
    linear = mine & (column > 0)
    if n > LARGEST or monomial[mine].any() or linear.sum() != len(packed):
        return None
    columns, (weights, constant) = np.zeros(len(packed), int), np.zeros((2, len(packed)))
    place = np.searchsorted(packed, row)
    columns[place[linear]], weights[place[linear]] = column[linear], value[linear]
    constant[place[mine & ~linear]] = value[mine & ~linear]
    if len(set(columns.tolist()) - {0}) < len(packed) or np.any(cones.matrices(weights, n) != 1):
        return None
    definite = _sign_of(cones.matrices(-constant, n))
    return None if definite is None else (columns, definite)


def _sign_of(M: Array) -> bool | None:
    """True for a stack of one definite matrix, False if it is semidefinite to rounding, or None."""
    if cones.is_semidefinite(M, 4 * EPS * abs(M), strict=True):
        return True
    n = M.shape[-1]
    return (
        False if cones.is_semidefinite(M + 8 * (n + 4) * n * EPS * M * np.eye(n), 0 * M) else None
    )


def _inequality(
    problem: Problem, rows: Array, columns: Array, n: int, strict: bool, upper: bool
) -> Inequality | None:
    """Read the block with these rows as a Lyapunov operator on P, less a semidefinite constant."""
    row, monomial, column, value = problem.entries
    side, count = len(rows), len(problem.exponents)
    packed = rows[np.tril_indices(side)]
    mine = np.isin(row, packed)
    if not np.isin(column[mine], [0, *columns]).all() or monomial[mine & (column == 0)].any():
        return None
    if count * len(packed) * len(columns) > MOST_COEFFICIENTS:
        return None
    table, order = np.zeros((count, 1 + len(columns), len(packed))), np.argsort([0, *columns])
    places = order[np.searchsorted(np.sort([0, *columns]), column[mine])]
    table[monomial[mine], places, np.searchsorted(packed, row[mine])] = value[mine]
    definite = _sign_of(cones.matrices(-table[0, 0], side))
    if definite is None:
        return None
    (A, error), shift, basis = np.zeros((2, count, n, n)), np.zeros(count), _basis(n)
    discrete, factor = [], np.zeros(count)
    for k in sorted({0, *np.flatnonzero(table[:, 1:].any(axis=(1, 2)))}):
        images = cones.matrices(table[k, 1:], side)
        if side > n:
            read = _schur_form(images, upper)
        elif _fits(images, images[0, 0, 0] * basis):
            shift[k] = images[0, 0, 0]
            continue
        else:
            read = _continuous(images) or (None if k else _discrete(images))
        if read is None:
            return None
        A[k], error[k], shift[k], factor[k] = *read[:3], read.factor
        discrete.append(read.discrete)
    if not discrete or (side == n and any(discrete) and len(discrete) > 1):
        return None
    if side == n and not (definite or A[1:].any()):
        definite = _sees_every_mode(A[0], error[0], cones.matrices(-table[0, 0], n)[0])
    return Inequality(
        problem.exponents,
        A,
        error,
        shift,
        discrete[0],
        strict or definite,
        factor if side > n else None,
    )


def _sees_every_mode(A: Array, error: Array, M: Array) -> bool:
    """True if no eigenvector of A is in the null space of M: the inequality is strict on each."""
    scale = 2.0 ** -math.frexp(abs(A).max())[1]
    A, error, rounding = A * scale, error * scale, (2 * len(A) + 8) * EPS
    total, radius = M, rounding * abs(M)
    for _ in range(len(A) - 1):
        most = abs(A) + error
        half = error.T @ abs(total) @ most
        radius = most.T @ (radius + rounding * abs(total)) @ most + half + half.T
        total, radius = M + A.T @ total @ A, (radius + rounding * abs(M)) * (1 + rounding)
    return cones.is_semidefinite(total[None], radius[None], strict=True)


def _fits(images: Array, expected: Array) -> bool:
    return bool(np.all(abs(images - expected) <= 2 * EPS * abs(expected)))


def _basis(n: int) -> Array:
    """The matrix that multiplies each independent entry of P."""
    return 1.0 * (layout(n) == np.arange(n * (n + 1) // 2)[:, None, None])


def _continuous(images: Array) -> _Operator | None:
    """The operator, if these are the images of the basis under ``-A' P - P A``."""
    n = images.shape[1]
    A = -images[layout(n), np.arange(n), np.arange(n)] / 2
    products, sizes = _basis(n) @ A, _basis(n) @ abs(A)
    misfit = abs(images + products + products.swapaxes(1, 2))
    if np.any(misfit > ROUNDING * (sizes + sizes.swapaxes(1, 2))):
        return None
    return _Operator(A, 4 * EPS * abs(A) + 2 * misfit.max() * np.eye(n), 0.0, False)


def _schur_form(images: Array, upper: bool) -> _Operator | None:
    """The same for ``[[shift P, A' P], [P A, factor P]]``, or with P A in the `upper` corner."""
    n = images.shape[1] // 2
    basis, shift, factor = _basis(n), images[0, 0, 0], images[0, n, n]
    if not (_fits(images[:, :n, :n], shift * basis) and _fits(images[:, n:, n:], factor * basis)):
        return None
    corner = images[:, :n, n:] if upper else images[:, n:, :n]
    A = corner[layout(n).diagonal(), np.arange(n)]
    if not _fits(corner, basis @ A):
        return None
    return _Operator(A, 4 * EPS * abs(A), shift, True, factor)


def _with_slack(problem: Problem, rows: Array, strict: bool) -> Inequality | None:
    """Read ``[[P, A G], [G' A', G + G' - P]]``, less a constant. It implies ``P > A P A'``."""
    n, (row, monomial, column, value) = len(rows) // 2, problem.entries
    variable, packed = _variable_of(problem, rows[:n, :n]), np.unique(rows)
    mine = np.isin(row, packed)
    if variable is None or not (strict or variable[1]) or monomial[mine].any():
        return None
    others = np.setdiff1d(column[mine], [0, *variable[0]])
    columns = np.array([0, *variable[0], *others])
    if len(others) > n * n or len(columns) * rows.size > MOST_COEFFICIENTS:
        return None
    table, order = np.zeros((len(columns), len(packed))), np.argsort(columns)
    places = order[np.searchsorted(columns, column[mine], sorter=order)]
    table[places, np.searchsorted(packed, row[mine])] = value[mine]
    images = table[:, np.searchsorted(packed, rows)] / np.where(np.eye(2 * n), 1, cones.ROOT_TWO)
    constant, in_P, in_G = np.split(images, [1, len(columns) - len(others)])
    if _sign_of(-constant) is None or not _fits(in_P, np.kron(np.diag([1, -1]), _basis(n))):
        return None
    A, I, entries = np.zeros((n, n)), np.eye(n), []
    for image in in_G:  # that of G[i, j] has column i of A in column j of its corner
        i, j = np.unravel_index(image[n:, n:].argmax(), (n, n))
        entries.append((j, i) if image[:n, n + i].any() else (i, j))
        if image[:n, n:].any():
            A[:, entries[-1][0]] = image[:n, n + entries[-1][1]]
    for image, (i, j) in zip(in_G, entries, strict=True):
        halves = (
            np.outer(np.r_[A[:, a], I[a]], np.r_[0 * I[b], I[b]]) for a, b in [(i, j), (j, i)]
        )
        if not any(_fits(image, half + half.T) for half in halves):
            return None
    first = np.eye(1, len(problem.exponents))[0]
    A = first[:, None, None] * A.T
    return Inequality(problem.exponents, A, 4 * EPS * abs(A), first, True, True)


def _discrete(images: Array) -> _Operator | None:
    """The same for ``shift P - A' P A``."""
    n, basis = images.shape[1], _basis(images.shape[1])
    forms = images[layout(n)] / np.where(np.eye(n), 1, 2)[:, :, None, None]  # P[i, j] in (k, l)
    squares = -np.einsum("iikk->ik", forms) * (1 - np.eye(n))
    j, k = np.unravel_index(squares.argmax(), squares.shape)
    if not squares[j, k] > 0:
        return None
    # Each entry comes from a coefficient that is a single product, so that nothing cancels.
    pivot, states = math.sqrt(squares[j, k]), np.arange(n)
    column = -forms[:, j, k, k] / pivot
    A = -2 * forms[:, j, :, k] / pivot
    np.divide(-forms[states, states, :, k], column[:, None], out=A, where=column[:, None] != 0)
    A[:, k] = column
    across = math.sqrt(max(squares[k, j], 0))
    for entry in [A[k, j]] if column[k] else [across, -across]:
        A[k, j] = entry
        shifts, terms = images + A.T @ basis @ A, abs(A).T @ basis @ abs(A)
        clearest = np.where(basis > 0, terms, np.inf).argmin()
        for shift in (1.0, 0.0, shifts.flat[clearest]):
            if np.all(abs(shifts - shift * basis) <= ROUNDING * (terms + abs(shift) * basis)):
                error = 2 * ROUNDING * (terms.flat[clearest] + abs(shift))
                return _Operator(A, ROUNDING * abs(A), shift + error, True)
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
