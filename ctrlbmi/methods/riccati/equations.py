"""The stabilizing solution of ``A'X + XA + XGX + Q = 0``, in floating point or extended."""

import math
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, arb_poly, fmpq
from scipy.linalg import schur
from scipy.linalg.lapack import dtrsen

from ctrlbmi.models.balancing import diagonal_scales
from ctrlbmi.models.extended import BITS, extended, floats, from_flint, is_extended, solve, to_flint
from ctrlbmi.proofs.arithmetic import decided
from ctrlbmi.proofs.polynomials import where_not_positive
from ctrlbmi.runtime.arrays import Array, symmetric_part

MOST_SIGN_STEPS, SETTLED = 150, 1e-70


class NoSolution(np.linalg.LinAlgError):
    """The Hamiltonian has eigenvalues on the axis, at these frequencies."""

    def __init__(self, frequencies: Array) -> None:
        self.frequencies = frequencies


@dataclass(frozen=True)
class Stabilizing:
    """A stabilizing Riccati solution, and its error: the larger of its asymmetry and residual."""

    X: Array
    error: float
    margin: float = np.inf  # the distance from the axis of the Hamiltonian's eigenvalues


def stabilizing_solution(A: Array, G: Array, Q: Array) -> Stabilizing:
    """Solve by the stable invariant subspace of the balanced Hamiltonian."""
    n = len(A)
    if n == 0:
        return Stabilizing(A, 0.0)
    H = _hamiltonian(A, G, Q)
    sizes = abs(floats(H))
    if not np.isfinite(sizes).all():
        raise NoSolution(np.zeros(0))
    # Where G or Q is only rounding, balancing the two would shrink the other into rounding too.
    floor = 1e-8 * sizes[:n, :n].max() * (np.eye(2 * n, k=n) + np.eye(2 * n, k=-n))
    scales = diagonal_scales(sizes + floor)
    d = 2.0 ** np.round(np.log2(scales[:n] / scales[n:]) / 2)  # keeps the matrix Hamiltonian
    both = np.concatenate([d, 1 / d])
    found = (_by_sign if is_extended(H) else _by_schur)(H * (both / both[:, None]))
    X = found.X / (d * d[:, None])
    XA = X @ A
    residual = np.linalg.norm(floats(XA + XA.T + X @ G @ X + Q))
    A, G, Q, size = (abs(floats(M)) for M in (A, G, Q, X))
    norm = np.linalg.norm
    terms = norm(A) * (norm(size) + 1e-9) + norm(size @ G @ size) + norm(Q)
    return Stabilizing(X, max(found.error, float(residual / (terms + 1e-300))), found.margin)


def distance_from_axis(A: Array, G: Array, Q: Array) -> float:
    """About the least modulus of an extended Hamiltonian's eigenvalues, or `NoSolution`."""
    return _extremes(to_flint(_hamiltonian(A, G, Q)).mid())[0] if len(A) else np.inf


def _hamiltonian(A: Array, G: Array, Q: Array) -> Array:
    return np.concatenate([np.concatenate([A, G], 1), np.concatenate([-Q, -A.T], 1)])


def _by_schur(H: Array) -> Stabilizing:
    T, Z = schur(H, check_finite=False)
    real, below = T.diagonal(), np.zeros(len(T) + 1)
    below[1:-1] = abs(T.diagonal(-1) * T.diagonal(1))
    imaginary = np.sqrt(below[1:] + below[:-1])
    on_axis = np.abs(real) <= 1e-10 * imaginary + 1e-15 * np.abs(T).max()
    if on_axis.any() or 2 * np.sum(real < 0) != len(T):
        raise NoSolution(np.unique(imaginary[np.abs(real) <= 1e-6 * imaginary + on_axis]))
    margin = abs(real).min()
    _, Z, *_, failed = dtrsen(real < 0, T, Z, job="N", overwrite_t=True, overwrite_q=True)
    if failed:
        raise NoSolution(np.zeros(0))
    n = len(H) // 2
    top, bottom = Z[:n, :n], Z[n:, :n]
    overlap = top.T @ bottom
    X = symmetric_part(np.linalg.solve(top.T, bottom.T))
    return Stabilizing(X, np.abs(overlap - overlap.T).max(), margin)


def _by_sign(H: Array) -> Stabilizing:
    """Roberts' Newton iteration for the matrix sign, with the scaling of Byers and Xu."""
    n, Z = len(H) // 2, to_flint(H).mid()
    I, (low, high), change = to_flint(np.eye(2 * n)), _extremes(Z), 1.0
    scale, spread = 1 / math.sqrt(low * high), math.sqrt(high / low)
    for _ in range(MOST_SIGN_STEPS):
        try:
            inverse = Z.solve(I, algorithm="approx")
        except ZeroDivisionError:
            break
        before, Z = Z, ((Z * scale + inverse / scale) / 2).mid()
        spread = math.sqrt((spread + 1 / spread) / 2)
        scale = 1 / spread
        if change < SETTLED and scale == 1:
            left, right = map(to_flint, np.hsplit(from_flint(Z + I), 2))
            X = -solve(from_flint(right.transpose() * right), from_flint(right.transpose() * left))
            asymmetry = abs(floats(X - X.T)).max() / (abs(floats(X)).max() + 1e-9)
            return Stabilizing(extended(symmetric_part(X)), float(asymmetry), low)
        change = (
            float(_norm(Z - before) / _norm(Z) + abs((Z * Z).trace() - 2 * n).mid())
            if scale == 1
            else 1.0
        )
    raise np.linalg.LinAlgError


def _extremes(H: arb_mat) -> tuple[float, float]:
    moduli = decided(lambda: _moduli(H), BITS, 4 * BITS)
    if moduli is None:
        raise np.linalg.LinAlgError
    return moduli


def _moduli(H: arb_mat) -> tuple[float, float] | None:
    """About the least and largest modulus of a Hamiltonian's eigenvalues, none on the axis."""
    n = H.nrows() // 2
    even = [c * (-1) ** (n + k) for k, c in enumerate(H.charpoly().coeffs()[::2])]
    square = where_not_positive(even, fmpq(1, 2**80))
    if square is None:
        low, high = (
            max(float(abs(c / ends[0]).mid().root(2 * k)) for k, c in enumerate(ends[1:], 1))
            for ends in (even, even[::-1])
        )
        return 1 / low, high
    value, size = (arb_poly(each)(arb(square)) for each in (even, list(map(abs, even))))
    if value <= 0 or value.rad() < size * 2.0**-200:
        raise NoSolution(np.array([float(square) ** 0.5]))
    return None


def _norm(M: arb_mat) -> arb:
    row = arb_mat([M.entries()])
    return (row * row.transpose())[0, 0].mid().sqrt()
