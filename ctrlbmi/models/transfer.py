"""Transfer matrices as state-space systems that keep their dynamics through rounding.

The coefficients of a quickly sampled transfer function hold its poles only in their last digits.
So the algebra here is exact, and only its result is rounded.
"""

import numpy as np
from flint import acb, acb_poly, fmpq_poly
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.modes import points_beside
from ctrlbmi.models.shared_poles import BLURRED, merged, uncertainty
from ctrlbmi.models.system import System
from ctrlbmi.proofs.arithmetic import precision, rational
from ctrlbmi.proofs.given import Given, Matrices, Transfer, exactly, most_states
from ctrlbmi.proofs.polynomials import roots
from ctrlbmi.runtime.arrays import Array

WELL_CONDITIONED = 1e3  # how much a denominator's terms may cancel in a companion form
LARGEST_EXACT = 40  # states of a transfer matrix whose shared poles are found exactly


def realize(transfer: Transfer, dt: float) -> tuple[System, Given]:
    """A realization, and what claims about it must be checked on.

    Entries are realized one by one, and the copies of the poles that they share are merged. An
    unstable pole that they share only to rounding is, strictly, several poles that nothing can
    tell apart. Then the realization stands for the transfer matrix, and is marked as rounded.
    """
    rows, columns = len(transfer.num), len(transfer.num[0])
    parts, poles, D = [], [], np.zeros((rows, columns))
    for i, j in np.ndindex(rows, columns):
        part, own = _entry(transfer.num[i][j], transfer.den[i][j], dt)
        D[i, j] = part.D.item()
        parts.append((part.A, part.B * np.eye(columns)[j], np.eye(rows)[:, [i]] * part.C))
        poles.append(own)
    A, B, C = zip(*parts, strict=True)
    system = System(block_diag(*A), np.vstack(B), np.hstack(C), D, dt)
    if system.order == max(map(len, poles)):
        return system, transfer
    with np.errstate(all="ignore"):
        system = merged(system, transfer, poles)
    if most_states(transfer) <= LARGEST_EXACT:
        exact = np.array([complex(root) for root in roots(exactly(transfer).A.charpoly())])
        if _surplus_is_stable(exact, system, transfer):
            return system, transfer._replace(surplus=max(len(exact) - system.order, 0))
    return system, Matrices(system.A, system.B, system.C, system.D, rounded=True)


def _surplus_is_stable(exact: Array, system: System, transfer: Transfer) -> bool:
    """Whether the poles that the system lacks are stable by more than rounding."""
    kept = linear_sum_assignment(abs(exact[:, None] - np.linalg.eigvals(system.A)))[0]
    surplus = np.delete(exact, kept)
    nearest = np.exp(1j * np.angle(surplus)) if system.dt else 1j * surplus.imag
    is_inside = abs(surplus) < 1 if system.dt else surplus.real < 0
    if not system.dt:  # poles that rounding has moved off the origin
        is_inside &= abs(surplus) > 1e-13 * abs(exact).max()
    return bool(is_inside.all() and np.all(uncertainty(transfer, nearest) < BLURRED))


def _entry(num: list[float], den: list[float], dt: float) -> tuple[System, Array]:
    """One entry in its lowest terms, and its poles."""
    top, bottom = (fmpq_poly([rational(c) for c in p[::-1]]) for p in (num, den))
    common = top.gcd(bottom)
    top, bottom = (p // common / rational(den[0]) for p in (top, bottom))
    poles = np.array([complex(root) for root in roots(bottom)], complex)
    direct, rest = divmod(top, bottom)
    n = len(poles)
    A = np.eye(n, k=-1)
    A[:1] = -_falling(bottom, n)
    system = System(A, np.eye(n, 1), _falling(rest, n)[None], _falling(direct, 1)[None], dt)
    # Both forms are rounded; take the one whose denominator loses less by it.
    points = points_beside(poles, dt)
    with np.errstate(all="ignore"):
        terms = np.polyval(np.r_[1, abs(A[:1]).ravel()], abs(points))
        cancellation = np.max(terms / abs(points[:, None] - poles).prod(axis=1), initial=0)
    if cancellation > WELL_CONDITIONED:
        slowest_first = sorted(poles[poles.imag >= 0], key=lambda pole: abs(pole - bool(dt)))
        chain = cascade(top, list(map(section_of, slowest_first)), dt)[0]
        system = min(system, chain, key=lambda each: _error(each, top, bottom, points))
    return scale_states(system), poles


def section_of(pole: complex) -> Array:
    """The block of a real pole, or of a pair."""
    if pole.imag:
        return np.array([[pole.real, 1], [-(pole.imag**2), pole.real]])
    return np.array([[pole.real]])


def cascade(top: fmpq_poly, sections: list[Array], dt: float) -> tuple[System, fmpq_poly]:
    """`top` over the sections' characteristic polynomials, and its polynomial part.

    Each section drives the last state of the one before, so the first is nearest the output.
    """
    sections, C, s = [A.copy() for A in sections], [], fmpq_poly([0, 1])
    for A in sections:
        first = rational(A[0, 0])
        factor = s - first
        if len(A) == 2:
            factor = factor * (s - rational(A[1, 1])) - rational(A[1, 0]) * rational(A[0, 1])
            A[1, 0], A[0, 1] = A[1, 0] * A[0, 1], 1
        top, rest = divmod(top, factor)
        C += [float(rest(first)), float(rest[1])][: len(A)]
    A = block_diag(np.zeros((0, 0)), *sections)
    A[np.eye(len(A), k=1, dtype=bool)] = 1
    B = np.eye(len(A), 1, 1 - len(A))
    return System(A, B, np.array([C], float), np.array([[float(top[0])]]), dt), top


def _error(system: System, top: fmpq_poly, bottom: fmpq_poly, points: Array) -> float:
    """The worst relative error of a realization's response at some points."""
    with precision(512):
        exact = [acb_poly(top)(acb(point)) / acb_poly(bottom)(acb(point)) for point in points]
    try:
        with np.errstate(all="ignore"):
            ratios = scale_states(system).at(points).ravel() / np.array(exact, complex)
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.nan_to_num(abs(ratios - 1), nan=np.inf).max())


def _falling(polynomial: fmpq_poly, count: int) -> Array:
    """The lowest coefficients, rounded, with the highest power first."""
    return np.array([float(polynomial[k]) for k in reversed(range(count))])
