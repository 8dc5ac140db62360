"""Other realizations of a controller, and smaller ones, chosen with its closed loop in view."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from flint import arb
from scipy.linalg import cdf2rdf, lapack, schur

from ctrlbmi.models.balancing import balancing_transform, scale_states, state_scales, transformed
from ctrlbmi.models.extended import (
    cholesky,
    extended,
    extended_precision,
    floats,
    from_flint,
    solve,
    to_flint,
)
from ctrlbmi.models.generalized import GeneralizedPlant
from ctrlbmi.models.system import System, to_half_plane
from ctrlbmi.runtime.arrays import Array, symmetric_part, triangular_factor

LARGEST_COMPANION = 16  # states
MOST_SIGN_STEPS = 80
SEPARATED = 5.0  # a pole this many times as fast as the next one may be worth removing


def loop_balanced(plant: GeneralizedPlant, K: System) -> tuple[System, Array]:
    """K in states that the loop excites and sees equally, and their Hankel values, falling.

    These coordinates make the loop about least sensitive to K's entries (Gevers and Li), and put
    the states that matter least last (Ceton, Wortelboer and Bosgra).
    """
    values = np.zeros(0)
    for _ in range(3 * bool(K.order)):  # rounding in a Gramian hides all but its top eight decades
        loop = plant.close(K)
        loop = to_half_plane(loop) if K.dt else loop
        roots = [root[plant.order :] for root in _gramian_roots(loop)]
        roots = [triangular_factor(root.T).T for root in roots]
        values = np.linalg.svd(roots[1].T @ roots[0], compute_uv=False)
        T = balancing_transform(*roots)
        K = _in_states(K, T)
        if np.linalg.cond(T) < 1e4:
            break
    return K, values


def triangular(K: System) -> System:
    """K in real Schur form, so that slow poles do not depend on fast ones' digits."""
    T, Z = schur(K.A - bool(K.dt) * np.eye(K.order))
    turned = _in_states(K, Z)
    return replace(turned, A=np.where(np.tril(T == 0, -1), 0, turned.A))


def tidied(K: System) -> System:
    """K with scaled states and, if it is stiff, triangular."""
    K = scale_states(K)
    if K.order < 2:
        return K
    T = schur(K.A)[0]
    return (
        K if np.abs(T).max() < 1e4 * np.median(np.abs(np.diag(T))) else scale_states(triangular(K))
    )


def companions(K: System) -> Iterator[System]:
    """The forms whose entries are the transfer function's coefficients, in s or in z - 1.

    No terms cancel in them at low frequencies, however large the gain is at high ones. There is
    one for a single input, and one for a single output. K may be extended; they are rounded.
    """
    if 0 < K.order <= LARGEST_COMPANION:
        if K.D.shape[1] == 1:
            yield _companion(K)
        if K.D.shape[0] == 1:
            yield _companion(K.dual).dual


def _companion(K: System) -> System:
    rest = bool(K.dt) * np.eye(K.order)
    with extended_precision():
        moving, B, C = extended(K.A) - rest, extended(K.B), extended(K.C)
        falling = to_flint(moving).charpoly().coeffs()[-2::-1]
        columns = [B]
        for coefficient in falling[:-1]:
            columns.append(moving @ columns[-1] + B * coefficient)
        C = floats(C @ np.hstack(columns))
    A = np.eye(K.order, k=-1)
    A[0] = [-float(coefficient) for coefficient in falling]
    d = state_scales(System(A, np.eye(K.order, 1), C, K.D))
    B = np.eye(K.order, 1) / d[:, None]
    return System(A * d / d[:, None] + rest, B, C * d, floats(K.D), K.dt)


def rounded_balanced(plant: GeneralizedPlant, K: System) -> System:
    """An extended K, made `loop_balanced` before it is rounded."""
    with extended_precision():
        loop = plant.close(K)
        loop = to_half_plane(loop) if K.dt else loop
        own = slice(plant.order, None)
        P, Q = (cholesky(gramian[own, own]) for gramian in _extended_gramians(loop))
        _, values, Vt = np.linalg.svd(floats(Q.T @ P))
        T = P @ (Vt.T / np.sqrt(np.maximum(values, 1e-16 * values.max(initial=0))))
        A, B, C = solve(T, K.A @ T), solve(T, K.B), K.C @ T
        return System(floats(A), floats(B), floats(C), floats(K.D), K.dt)


def _extended_gramians(system: System) -> tuple[Array, Array]:
    """Both Gramians of a stable system, by the Newton iteration for the sign of A."""
    A, I = to_flint(extended(system.A)), to_flint(np.eye(system.order))
    P, Q = (to_flint(extended(E @ E.T + 1e-60 * np.eye(len(E)))) for E in (system.B, system.C.T))
    for _ in range(MOST_SIGN_STEPS):
        inverse = to_flint(solve(from_flint(A), from_flint(I)))
        squares = [abs(float((M * M).trace())) for M in (inverse, A)]
        scale = arb((squares[0] / squares[1]) ** 0.25 if min(squares) > 0 else 1)
        P = ((P * scale + inverse * P * inverse.transpose() / scale) / 2).mid()
        Q = ((Q * scale + inverse.transpose() * Q * inverse / scale) / 2).mid()
        A = ((A * scale + inverse / scale) / 2).mid()
        if abs(floats(from_flint(A + I))).max(initial=0) < 1e-60:
            return from_flint(P / 2), from_flint(Q / 2)
    raise np.linalg.LinAlgError


def realizations(K: System) -> Iterator[System]:
    """K itself, and then its triangular, companion and modal forms."""
    yield K
    with contextlib.suppress(np.linalg.LinAlgError):
        if K.order > 1:
            yield triangular(K)
            yield from companions(K)
            poles, vectors = cdf2rdf(*np.linalg.eig(K.A))
            modal = _in_states(K, vectors)
            yield replace(modal, A=np.where(poles != 0, modal.A, 0))


def residualized(K: System, order: int) -> System:
    """K with its last states taken to settle at once, which keeps its gain at rest."""
    M, fast = K.matrix, slice(order, K.order)
    rows, columns = (np.r_[:order, K.order : size] for size in M.shape)
    own = M[fast, fast] - bool(K.dt) * np.eye(K.order - order)
    settled = M[rows, fast] @ np.linalg.solve(own, M[fast][:, columns])
    return System.from_matrix(M[np.ix_(rows, columns)] - settled, order, K.dt)


def truncated(K: System, order: int) -> System:
    """K without its last states, which keeps its feedthrough."""
    return replace(K, A=K.A[:order, :order], B=K.B[:order], C=K.C[:, :order])


def without_fastest_poles(K: System) -> System | None:
    """K with the poles above its highest gap in speed residualized; None if it has no gap."""
    moving = K.A - bool(K.dt) * np.eye(K.order)
    speeds = np.sort(abs(np.linalg.eigvals(moving)))
    gaps = np.flatnonzero(speeds[1:] > SEPARATED * speeds[:-1])
    if len(gaps) == 0:
        return None
    edge = speeds[gaps[-1] + 1] / np.sqrt(SEPARATED)
    _, Z, order = schur(moving, sort=lambda real, imaginary: np.hypot(real, imaginary) < edge)
    return residualized(_in_states(K, Z), order)


def _in_states(K: System, T: Array) -> System:
    """`transformed`, without rounding away what a quickly sampled A has beside the identity."""
    rest = bool(K.dt) * np.eye(K.order)
    moved = transformed(replace(K, A=K.A - rest), T)
    return replace(moved, A=moved.A + rest)


def _gramian_roots(system: System) -> Iterator[Array]:
    """Square roots of both Gramians, each raised to where its rounding errors lie."""
    d = lapack.dgebal(abs(system.A), scale=1, permute=0)[3]
    T, Z = schur(system.A * d / d[:, None])
    for E, scales, turns in ((system.B, d, "NT"), (system.C.T, 1 / d, "TN")):
        seen = Z.T @ (E / scales[:, None])
        X = lapack.dtrsyl(T, T, -seen @ seen.T, trana=turns[0], tranb=turns[1])[0]
        P = symmetric_part(Z @ X @ Z.T)
        sizes = np.sqrt(np.maximum(np.diag(P), 1e-24 * abs(P).max() + 1e-200))
        values, vectors = np.linalg.eigh(P / sizes / sizes[:, None])
        yield (scales * sizes)[:, None] * vectors * np.sqrt(np.maximum(abs(values), 1e-15))
