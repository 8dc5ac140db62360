"""The H-infinity and H2 norms in floating point. `checked_loop` decides what may be claimed."""

import contextlib
from dataclasses import replace

import numpy as np
from scipy.linalg import eigvals, rsf2csf, schur, solve_triangular

from ctrlbmi.analysis.modes import enclosed_peak
from ctrlbmi.analysis.peaks import gain_of, local_maxima, refine
from ctrlbmi.analysis.poles import is_stable
from ctrlbmi.analysis.response import DIRECT_ORDER, Response, half_plane_poles
from ctrlbmi.models.balancing import scale_states
from ctrlbmi.models.compression import compressed
from ctrlbmi.models.system import System, bilinear, to_half_plane
from ctrlbmi.runtime.arrays import Array, largest_gain

ACCURACY = 1e-8  # the level that the Hamiltonian test rules out lies this far above the answer
FIRST_GUESSES = 24


def peak_gain(system: System) -> tuple[float, float]:
    """The H-infinity norm of a balanced system, and the frequency of its peak.

    This is the level-set method of Boyd and Balakrishnan, and of Bruinsma and Steinbuch. Each peak
    is climbed before the next Hamiltonian test, so one test is usually enough. A large system
    with well-conditioned modes needs none: its residues enclose the peak.
    """
    system = compressed(system)
    if system.order > DIRECT_ORDER and not system.former_size and system.D.size <= 400:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            if found := enclosed_peak(
                to_half_plane(system) if system.dt else system, 10 * ACCURACY
            ):
                return found
    response = Response(system)
    if not is_stable(system, response.poles):
        return np.inf, 0.0
    if not (system.B.any() and system.C.any()):
        return largest_gain(system.D), 0.0
    poles = half_plane_poles(response.poles, system.dt)
    best, omega = _best_peak(response, _first_guesses(poles), 0.0)
    if system.dt:
        at_infinity = largest_gain(response.at(np.array([-1.0 + 0j]))[0])
    else:
        at_infinity = largest_gain(system.D)
    if at_infinity > best:
        best, omega = at_infinity, np.inf
    if best == 0:
        return 0.0, 0.0
    views = _views(system, poles)
    for _ in range(30):
        level = best * (1 + ACCURACY)
        edges = np.unique(np.concatenate([_crossings(view, level) ** p for view, p in views]))
        if len(edges) == 0:
            break
        edges = np.r_[0, edges, 4 * edges[-1]]
        middles = np.r_[(edges[1:] + edges[:-1]) / 2, np.sqrt(edges[1:] * edges[:-1])]
        gain, where = _best_peak(response, np.unique(np.r_[edges, middles]), best)
        if gain > best:
            best, omega = gain, where
        if gain <= level:
            break
    return float(best), float(omega)


def float_h2_norm(system: System) -> float:
    """The H2 norm of a balanced system, from a square root of its Gramian (Hammarling).

    The square root keeps a small norm accurate where the trace formula would cancel.
    """
    if system.D.any() and not system.dt:
        return np.inf
    total = float(np.sum(system.D**2))
    if system.order == 0:
        return float(np.sqrt(total))
    T, Z = rsf2csf(*schur(system.A))
    if not is_stable(system, np.diag(T)):
        return np.inf
    B, C = Z.conj().T @ system.B, system.C @ Z
    if system.dt:  # the bilinear map keeps the Gramian, and the triangular form
        I = np.eye(len(T))
        B, T = np.sqrt(2) * solve_triangular(T + I, B), solve_triangular(T + I, T - I)
    for k in reversed(range(len(T))):
        length, pole = np.linalg.norm(B[k]), T[k, k]
        if length < 1e-150:
            continue
        diagonal = length / np.sqrt(-2 * pole.real)
        direction = B[k] / diagonal
        shifted = T[:k, :k] + pole.conj() * np.eye(k)
        column = -solve_triangular(shifted, B[:k] @ direction.conj() + T[:k, k] * diagonal)
        total += float(np.sum(np.abs(C[:, :k] @ column + C[:, k] * diagonal) ** 2))
        B[:k] -= np.outer(column, direction)
    return float(np.sqrt(total))


def _first_guesses(poles: Array) -> Array:
    """Zero, the sharpest resonances with their flanks, and a coarse sweep."""
    upper = poles[poles.imag > 0]
    sharp = upper[np.argsort(-upper.real)[: FIRST_GUESSES // 2]]
    moduli = np.abs(poles)
    low, high = moduli.min() / 3, moduli.max() * 3
    sweep = np.geomspace(low, high, int(min(FIRST_GUESSES, 4 + 2 * np.log10(high / low))))
    return np.unique(
        np.r_[0, sweep, sharp.imag, np.abs(sharp.imag + sharp.real), sharp.imag - sharp.real]
    )


def _best_peak(response: Response, grid: Array, known: float) -> tuple[float, float]:
    """Climb from the grid's highest points, if they come near the `known` gain."""
    gains = response.gains(grid)
    points = list(zip(grid.tolist(), gains.tolist(), strict=True))
    top = max(points, key=gain_of)
    inner = [
        i
        for i in local_maxima(gains)[:4]
        if 0 < i < len(grid) - 1 and gains[i] > 0.8 * max(known, top[1])
    ]
    peaks = refine(
        response.gains, [points[i - 1 : i + 2] for i in inner], top[1], 0, ACCURACY / 100, 25
    )
    return max([top, *peaks], key=gain_of)[::-1]


def _views(system: System, poles: Array) -> list[tuple[System, int]]:
    """Continuous systems to test, each with the power that gives the original's frequencies.

    Slow crossings drown in the rounding of fast poles, so a stiff system is also tested with
    ``1 / s`` in place of s.
    """
    system = scale_states(to_half_plane(system)) if system.dt else system
    if np.abs(poles).max() < 1e5 * np.abs(poles).min():
        return [(system, 1)]
    return [(system, 1), (scale_states(bilinear(system, 0, 1, 1, 0, 0)), -1)]


def _crossings(system: System, level: float) -> Array:
    """Positive frequencies that include all those where a singular value equals `level`."""
    root = np.sqrt(level)
    scaled = replace(system, B=system.B / root, C=system.C / root, D=system.D / level)
    A, B, C, D = scaled.A, scaled.B, scaled.C, scaled.D
    n, (p, m) = len(A), D.shape
    if largest_gain(D) < 1 - 1e-4:
        F = np.linalg.solve(np.eye(m) - D.T @ D, np.hstack([D.T @ C, B.T]))
        closed = A + B @ F[:, :n]
        H = np.block([[closed, B @ F[:, n:]], [-C.T @ (C + D @ F[:, :n]), -closed.T]])
        values = np.linalg.eigvals(H)
    else:  # I - D'D is close to singular: keep it uninverted, in a larger pencil
        size = np.linalg.norm(A)
        B, C = B / np.sqrt(size), C / np.sqrt(size)
        H = np.block(
            [
                [A / size, np.zeros((n, n)), B, np.zeros((n, p))],
                [np.zeros((n, n)), -A.T / size, np.zeros((n, m)), -C.T],
                [np.zeros((m, n)), B.T, -np.eye(m), D.T],
                [C, np.zeros((p, n)), D, -np.eye(p)],
            ]
        )
        rest = np.linalg.qr(H[:, 2 * n :], "complete")[0][:, m + p :].T
        with np.errstate(all="ignore"):
            values = eigvals(rest @ H[:, : 2 * n], rest[:, : 2 * n]) * size
        values = values[np.isfinite(values)]
    # Rounding moves crossings off the axis. A false one costs only an evaluation, so be generous.
    near = np.abs(values.real) <= 1e-3 * np.abs(values.imag) + 1e-12 * np.linalg.norm(A)
    return values.imag[near & (values.imag > 0)]
