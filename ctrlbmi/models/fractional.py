"""Exact linear fractional forms of rational matrices, and their reduction."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from flint import fmpq, fmpq_mat

from ctrlbmi.proofs.arithmetic import identity
from ctrlbmi.proofs.rational import Rational, joined, selection
from ctrlbmi.proofs.wiring import block_diagonal


class Fractional(NamedTuple):
    """The matrix ``D + C X inv(I - A X) B``, where X is diagonal with these `variables`."""

    system: Rational
    variables: tuple[int, ...]

    @property
    def transposed(self) -> "Fractional":
        return Fractional(self.system.dual, self.variables)


def shifted(variable: int, centre: fmpq) -> Fractional:
    """The scalar ``centre + x``."""
    return Fractional(Rational(*(fmpq_mat([[k]]) for k in (0, 1, 1, centre))), (variable,))


def constant(D: fmpq_mat) -> Fractional:
    """A matrix with no variable."""
    return Fractional(
        Rational(fmpq_mat(0, 0), fmpq_mat(0, D.ncols()), fmpq_mat(D.nrows(), 0), D), ()
    )


def composed(outer: Fractional, values: Sequence[Fractional]) -> Fractional:
    """The form with a scalar form in place of each entry of X."""
    if not values:
        return outer
    A, B, C, D = outer.system
    a, b, c, d = map(block_diagonal, zip(*(value.system for value in values), strict=True))
    inverse = (identity(A.nrows()) - A * d).inv()
    own, driven = inverse * (A * c), inverse * B
    system = Rational(a + b * own, b * driven, C * (c + d * own), D + C * (d * driven))
    return Fractional(system, sum((value.variables for value in values), ()))


def solved(form: Fractional, centre: Sequence[fmpq], inverted: Collection[int]) -> Fractional:
    """The map from u to y where ``form [u; y] = 0``, in the variables' distances from `centre`.

    In `form`, the `inverted` variables stand for their reciprocals. Equations that are singular at
    the centre raise ZeroDivisionError.
    """
    A, B, C, D = form.system
    n, p, m = A.nrows(), D.nrows(), D.ncols() - D.nrows()
    # What leaves and enters X, from the new form's (v, y, d, u), where d = (x - centre) v.
    leaving, entering = fmpq_mat(n, 2 * n + p + m), fmpq_mat(n, 2 * n + p + m)
    for k, x in enumerate(form.variables):
        times, plain = (entering, leaving) if x in inverted else (leaving, entering)
        times[k, k], times[k, n + p + k], plain[k, k] = centre[x], 1, 1
    outer = selection([*range(2 * n + p, 2 * n + p + m), *range(n, n + p)], 2 * n + p + m)
    equations = joined([[A * leaving + B * outer - entering], [C * leaving + D * outer]])
    unknown, known = (
        equations * selection(span, 2 * n + p + m).transpose()
        for span in (range(n + p), range(n + p, 2 * n + p + m))
    )
    M = -unknown.inv() * known
    rows = selection(range(n), n + p), selection(range(n, n + p), n + p)
    columns = selection(range(n), n + m), selection(range(n, n + m), n + m)
    blocks = (left * M * right.transpose() for left in rows for right in columns)
    return Fractional(Rational(*blocks), form.variables)


def reduced(form: Fractional) -> Fractional:
    """The form without the copies that no input reaches or no output sees."""
    left, right, variables = reduction(form)
    A, B, C, D = form.system
    return Fractional(Rational(left * A * right, left * B, C * right, D), variables)


def reduction(form: Fractional) -> tuple[fmpq_mat, fmpq_mat, tuple[int, ...]]:
    """S, T and the variables of the smaller form (S A T, S B, C T, D), in their order.

    This is Kalman's decomposition with one subspace for each variable (D'Andrea and Khatri, "Kalman
    decomposition of linear fractional transformation representations and minimality"). The
    determinant of its ``I - A X`` divides the form's own, so it is well-posed wherever that is.
    """
    A, B, C, _ = form.system
    pivots, basis, variables = _reachable(A, B, form.variables)
    S, T = pivots, basis.transpose()
    pivots, basis, variables = _reachable((S * A * T).transpose(), (C * T).transpose(), variables)
    order = selection(sorted(range(len(variables)), key=variables.__getitem__), len(variables))
    return order * basis * S, T * (order * pivots).transpose(), tuple(sorted(variables))


def echelon(matrix: fmpq_mat) -> tuple[fmpq_mat, list[int]]:
    """The nonzero rows of the reduced echelon form, and their pivots' columns."""
    whole, rank = matrix.rref()
    rows = whole.tolist()[:rank]
    pivots = [next(j for j, entry in enumerate(row) if entry) for row in rows]
    return fmpq_mat(rank, matrix.ncols(), [entry for row in rows for entry in row]), pivots


def _reachable(
    A: fmpq_mat, B: fmpq_mat, variables: tuple[int, ...]
) -> tuple[fmpq_mat, fmpq_mat, tuple[int, ...]]:
    """The pivots, the basis (as rows) and the variables of the subspaces that B reaches."""
    n = len(variables)
    places = {x: [k for k in range(n) if variables[k] == x] for x in sorted(set(variables))}
    basis, new, transposed = fmpq_mat(0, n), B.transpose(), A.transpose()
    while True:
        vectors, rows, pivots = joined([[basis], [new]]).tolist(), [], []
        for own in places.values():
            entries = [vector[k] for vector in vectors for k in own]
            part, columns = echelon(fmpq_mat(len(vectors), len(own), entries))
            rows.append([part * selection(own, n)])
            pivots += [own[j] for j in columns]
        if len(pivots) == basis.nrows():
            return selection(pivots, n), basis, tuple(variables[k] for k in pivots)
        basis = joined(rows)
        new = basis * transposed
