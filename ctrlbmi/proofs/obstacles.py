"""Exact reasons why a plant has no admissible controller: fixed modes, and feedthrough."""

from collections.abc import Sequence

import numpy as np
from flint import acb, arb, fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import LEAST_BITS, identity, precision, rational
from ctrlbmi.proofs.given import Channels, Given, Matrices, delayed, exactly
from ctrlbmi.proofs.polynomials import is_hurwitz, onto_half_plane, roots
from ctrlbmi.proofs.rational import Rational, joined, selection, unreachable_polynomial
from ctrlbmi.runtime.arrays import Array

LARGEST = 100  # states whose reach is found by exact rank
MOST_COEFFICIENTS = 200_000  # in the equations for a feedthrough


def fixed_polynomials(given: Given, nmeas: int, ncon: int, dt: float = 0) -> list[fmpq_poly]:
    """Polynomials whose roots the controls cannot reach, and the measurements cannot see.

    On a larger plant than `LARGEST`, only the states that no chain of entries joins to the
    signals are found. Each delay counts as one more control and one more measurement.
    """
    if isinstance(given, Matrices):  # w and z may be many, and play no part
        u, y = slice(given.D.shape[1] - ncon, None), slice(len(given.D) - nmeas, None)
        given = given._replace(B=given.B[:, u], C=given.C[y], D=given.D[y, u])
    plant, delays, _ = delayed(given, dt)
    rows, columns = plant.D.nrows(), plant.D.ncols()
    path = plant.channel(range(columns - ncon, columns), range(rows - nmeas, rows))
    if any(delays):
        late, own = (
            selection((k for k, delay in enumerate(delays) if bool(delay) == wanted), len(delays))
            for wanted in (True, False)
        )
        B = own * joined([[path.B, path.A * late.transpose()]])
        C = joined([[path.C], [late * path.A]]) * own.transpose()
        path = Rational(own * path.A * own.transpose(), B, C, fmpq_mat(C.nrows(), B.ncols()))
    find = unreachable_polynomial if path.order <= LARGEST else _unconnected_polynomial
    return [find(path), find(path.dual)]


def too_slow(polynomial: fmpq_poly, decay: float, dt: float) -> Array:
    """The roots that are proved not to be stable, or not to decay at this rate."""
    coefficients = polynomial.coeffs()
    is_stable = is_hurwitz(
        onto_half_plane(coefficients, polynomial.degree()) if dt else coefficients
    )
    with precision(LEAST_BITS):

        def is_slow(root: acb) -> bool:
            size, rest = (abs(root), arb(1)) if dt else (root.real, arb(0))
            edge = (-arb(decay) * float(dt)).exp() if dt else -arb(decay)
            return bool(size > edge or not (is_stable or size < rest))

        return np.array([complex(root) for root in roots(polynomial) if is_slow(root)], complex)


def _unconnected_polynomial(system: Rational) -> fmpq_poly:
    links, inputs = (np.array([[x != 0 for x in row] for row in M.tolist()]) for M in system[:2])
    reached = inputs.any(axis=1)
    while (more := links[:, reached].any(axis=1) & ~reached).any():
        reached |= more
    rest = np.flatnonzero(~reached).tolist()
    if len(rest) > LARGEST:
        return fmpq_poly([1])
    return fmpq_mat(len(rest), len(rest), [system.A[i, j] for i in rest for j in rest]).charpoly()


def keeps_feedthrough(
    channels: Sequence[Channels], nmeas: int, ncon: int, box: tuple[Array, Array] | None = None
) -> bool:
    """Whether it is proved that every controller leaves some channel a feedthrough from w to z.

    Each channel ends in the plant's u and y. `box` bounds the controller's D.
    """
    equations = []
    for channel in channels:
        D = exactly(channel)
        w, z = D.D.ncols() - ncon, D.D.nrows() - nmeas
        (D11, D12), (D21, D22) = (
            [D.channel(columns, rows).D for columns in (range(w), range(w, w + ncon))]
            for rows in (range(z), range(z, z + nmeas))
        )
        if joined([[D12, D11]]).rank() > D12.rank() or joined([[D21], [D11]]).rank() > D21.rank():
            return True
        if w * z * nmeas * ncon <= MOST_COEFFICIENTS:
            equations += _equations(D11, D12, D21, D22)
    if box is None or not equations:
        return False
    lower, upper = (side.ravel() for side in box)
    for k in np.flatnonzero(lower == upper):
        equations.append([int(j == k) for j in range(len(lower))] + [rational(lower[k])])
    reduced, rank = fmpq_mat(equations).rref()
    for *row, value in reduced.tolist()[:rank]:
        places = [k for k, entry in enumerate(row) if entry]
        if not places:
            return True
        low, high = lower[places[0]], upper[places[0]]
        is_below = low > -np.inf and value < rational(low)
        if len(places) == 1 and (is_below or (high < np.inf and value > rational(high))):
            return True
    return False


def _equations(D11: fmpq_mat, D12: fmpq_mat, D21: fmpq_mat, D22: fmpq_mat) -> list[list[object]]:
    """``D11 + D12 K inv(I - D22 K) D21 = 0`` as rows on K's entries and 1, where it is linear."""
    left, right, target = D12, D21, -D11
    if any(D22.entries()):
        if D21.rank() == D21.nrows():
            target = target * D21.transpose() * (D21 * D21.transpose()).inv()
            left, right = D12 + target * D22, identity(D21.nrows())
        elif D12.rank() == D12.ncols():
            target = (D12.transpose() * D12).inv() * D12.transpose() * target
            left, right = identity(D12.ncols()), D21 + D22 * target
        else:
            return []
    return [
        [a * b for a in row for b in column] + [target[i, j]]
        for i, row in enumerate(left.tolist())
        for j, column in enumerate(right.transpose().tolist())
    ]
