"""The step response of a large system without delays, from computed eigenvectors.

In their coordinates the system is ``z' = (diag(poles) + E) z + b``. E is bounded entry by entry,
and each state is compared with what it would be without E.
"""

from collections import defaultdict

import numpy as np
from flint import acb, arb, arb_mat, fmpq_mat
from scipy.linalg import lapack

from ctrlbmi.proofs.arithmetic import LEAST_BITS, ball_matrix, nearest_floats, precision
from ctrlbmi.proofs.rational import Rational
from ctrlbmi.proofs.responses.bounds import EPS, SLACK, TINY
from ctrlbmi.proofs.responses.partial_fractions import Expansion, Mode
from ctrlbmi.runtime.arrays import Array


def modal_expansion(system: Rational, discrete: bool) -> Expansion | None:
    """For one output. None unless all modes are proved independent and decaying."""
    A, B, C = map(nearest_floats, system[:3])
    n = len(A)
    if not all(abs(M).max() < 1e50 for M in (A, B, C)):
        return None
    d = lapack.dgebal(abs(A) * (1 - np.eye(n)), scale=1, permute=0)[3]
    poles, V = np.linalg.eig(A * d / d[:, None])
    poles, V = np.where(poles == 0, TINY, poles).astype(complex), V.astype(complex)
    W, V = np.linalg.inv(V) / d, V * d[:, None]
    rounding = 2 * (n + 4) * EPS
    defect = abs(np.eye(n) - W @ V) + rounding * abs(W) @ abs(V)
    room = (1 - abs(poles) * (1 + 4 * EPS)) if discrete else -poles.real
    if not (defect.sum(axis=1).max() < 0.5 and room.min() > 0):
        return None

    def in_modes(bound: Array) -> Array:
        """From a bound on X to one on ``inv(V) X``."""
        near = abs(W) @ bound
        return (near + 2 * np.outer(defect.sum(axis=1), near.max(axis=0))) * SLACK + TINY

    b = W @ B
    (AV, AV_error), (c, c_error) = _product(system.A, V), _product(system.C, V)
    E = in_modes(abs(AV - V * poles) + AV_error + 4 * EPS * abs(V * poles))
    b_error = in_modes(abs(B - V @ b) + rounding * (abs(B) + abs(V) @ abs(b)) + TINY)[:, 0]
    largest = 2 * abs(b[:, 0] / (poles - discrete)) * SLACK  # of each state, without E
    F, forced = E / room[:, None], (E @ largest + b_error) / room
    errors = 2 * np.linalg.solve(np.eye(n) - F, forced)
    if not (errors.min() > 0 and np.all((F @ errors + forced) * SLACK < errors)):
        return None  # else the spectral radius of F is under one, which also proves stability
    total = float(abs(c[0]) @ errors + c_error[0] @ (largest + errors)) * SLACK
    limit, weights = arb(system.D[0, 0]), defaultdict[complex, acb](acb)
    for seen, driven, pole in zip(c[0].tolist(), b[:, 0].tolist(), poles.tolist(), strict=True):
        weight = acb(seen) * acb(driven) / (acb(pole) - int(discrete))
        limit -= weight.real
        if pole.imag < 0:  # only the real part counts
            pole, weight = pole.conjugate(), weight.conjugate()
        weights[pole] += weight
    modes = [Mode(acb(p).log() if discrete else acb(p), [w]) for p, w in weights.items()]
    return Expansion([], limit, modes, arb(total))


def _product(exact: fmpq_mat, V: Array) -> tuple[Array, Array]:
    """An exact matrix times V, rounded once, and a bound on the error of each entry."""
    with precision(LEAST_BITS):
        product = arb_mat(exact) * ball_matrix(np.hstack([V.real, V.imag]))
        radii = np.array([float(entry.rad()) for entry in product.entries()])
    (real, imag), radii = np.hsplit(nearest_floats(product), 2), radii.reshape(-1, 2, len(V))
    return real + 1j * imag, (EPS * (abs(real) + abs(imag)) + radii.sum(axis=1)) * SLACK + TINY
