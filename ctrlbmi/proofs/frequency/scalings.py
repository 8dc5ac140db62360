"""Guesses for the scalings in bounds on mu and on sums of delayed terms. They decide nothing."""

import numpy as np
from scipy.optimize import minimize

from ctrlbmi.runtime.arrays import Array

SWEEPS, MOST_STEPS = 30, 200


def scaled_norm(M: Array, d: Array) -> Array:
    """The largest singular value of ``D M inv(D)``, for a matrix or a stack of them."""
    return np.asarray(np.linalg.svd(M * (d[:, None] / d), compute_uv=False)[..., 0])


def best_scaling(M: Array, enough: float = 0.0) -> Array:
    """The diagonal of a D with the least `scaled_norm`, or with one under `enough`."""
    if len(M) == 1:
        return np.ones(1)
    M = M / (enough or abs(M).max() + 1e-300)
    squares = abs(M) ** 2 * (1 - np.eye(len(M))) + 1e-40 * (abs(M).max() ** 2 + 1e-200)
    d = np.ones(len(M))
    for _ in range(1 if len(M) == 2 else SWEEPS):  # Osborne's iteration, which is exact for two
        before = d.copy()
        for i in range(len(M)):
            others = np.arange(len(M)) != i
            d[i] = (squares[others, i] @ d[others] ** 2 / (squares[i] @ (others / d**2))) ** 0.25
        if np.allclose(d, before, rtol=1e-2, atol=0):
            break
    if len(M) == 2 or not M.any() or (enough and scaled_norm(M, d) < 1):
        return d

    def cost(x: Array) -> tuple[float, Array]:
        e = np.exp(np.clip(x, -100, 100))
        U, gains, Vh = np.linalg.svd(M * (e[:, None] / e))
        return np.log(gains[0]), abs(U[:, 0]) ** 2 - abs(Vh[0]) ** 2

    found = minimize(cost, np.log(d), jac=True, method="BFGS", options={"gtol": 1e-7})
    return np.asarray(np.exp(np.clip(found.x, -100, 100)))


def amplified_vectors(M: Array) -> list[Array]:
    """Vectors v for which the least ``|(M v)[i] / v[i]|``, a lower bound on mu, should be large.

    They are eigenvectors of M times a diagonal unitary matrix that maximizes its spectral radius.
    """
    d = best_scaling(M)
    scaled = M * (d[:, None] / d)
    U, gains, Vh = np.linalg.svd(scaled)
    if not gains[0]:
        return []

    def cost(phases: Array) -> tuple[float, Array]:
        values, V = np.linalg.eig(np.exp(1j * phases)[:, None] * scaled)
        k = np.argmax(abs(values))
        return -np.log(abs(values[k]) + 1e-300), (np.linalg.pinv(V)[k] * V[:, k]).imag

    random = np.random.default_rng(0).uniform(-np.pi, np.pi, (4, len(M)))
    vectors = list(np.eye(len(M)))
    for phases in [-np.angle(Vh[0] * U[:, 0]), *random]:
        if np.exp(-cost(phases)[0]) < gains[0] * (1 - 1e-9):
            phases = minimize(cost, phases, jac=True, method="BFGS", options={"gtol": 1e-7}).x
        values, V = np.linalg.eig(np.exp(1j * phases)[:, None] * scaled)
        v = V[:, np.argmax(abs(values))]
        vectors += [v * (abs(v) > small) / d for small in (0, 1e-9, 1e-5)]
        if abs(values).max() >= gains[0] * (1 - 1e-7) or len(M) > 8:
            break
    return vectors


def output_weights(terms: Array, allowed: float) -> tuple[float, Array] | None:
    """A bound on the norm of a sum of matrices with any phases, and the weights that show it.

    Those are Z, one for each term N, with ``sum inv(Z* Z) < I``; the bound is the norm of all Z N
    stacked. None if it is not under `allowed`, unless that is zero or less.
    """
    U, gains, Vh = np.linalg.svd(terms, full_matrices=False)
    left, right = (  # a row for each singular value, which gets a weight of its own
        (side * np.sqrt(gains)[:, :, None]).reshape(gains.size, -1)
        for side in (U.swapaxes(1, 2), Vh.conj())
    )

    X, Y = np.eye(terms.shape[2], dtype=complex), np.eye(terms.shape[1], dtype=complex)
    for step in range(MOST_STEPS):  # a power iteration on the factors of the dual variables
        X, Y = X / np.linalg.norm(X), Y / np.linalg.norm(Y)
        a, b = (np.linalg.norm(v.conj() @ F, axis=1) + 1e-30 for v, F in ((left, Y), (right, X)))
        w = np.clip(b / a, 1e-9, 1e9)
        S, R = (left.T * w) @ left.conj(), (right.T / w) @ right.conj()
        X, Y = R @ X, S @ Y
        if step % 8 == 7:
            low, high = a @ b, np.sqrt(np.linalg.eigvalsh(S)[-1] * np.linalg.eigvalsh(R)[-1])
            if 0 < allowed < low or high - low < max(1e-8 * low, (allowed - high) / 4):
                break
    margin = allowed / high - 1 if allowed > 0 else 1e-8
    if margin <= 0:
        return None
    W = (U * (w.reshape(gains.shape) * gains)[:, None]) @ U.conj().swapaxes(1, 2)
    W /= np.linalg.norm(W.sum(axis=0), 2)
    share = np.linalg.norm(W, 2, axis=(1, 2))  # room for the terms to turn across an interval
    W += min(margin / 2, 0.2) * (share / share.sum())[:, None, None] * np.eye(W.shape[1])
    values, V = np.linalg.eigh(W / (np.linalg.norm(W.sum(axis=0), 2) * (1 + 1e-10)))
    Z = V.conj().swapaxes(1, 2) / np.sqrt(np.maximum(values, 1e-300))[:, :, None]
    return float(np.linalg.norm(np.vstack(list(Z @ terms)), 2)), Z
