"""Coefficients v for which several polynomials ``L_k v`` are all strict sums of squares.

It maximizes t with ``L_k v = z' (X_k + t I) z`` and ``X_k >= 0``, by a primal-dual method with
the scaling of Nesterov and Todd and Mehrotra's corrector. Newton's equations are solved for the
coefficients, which are far fewer than the free entries of the Gram matrices that a general back
end would take as variables. Nothing here is proved.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from ctrlbmi.core.conic.cones import pack, unpack
from ctrlbmi.core.conic.monomials import products
from ctrlbmi.runtime.arrays import Array, symmetric_part, triangular_factor
from ctrlbmi.runtime.run import Run

MOST_STEPS, LEAST_GAP = 50, 1e-15
ENOUGH = 0.2  # the share of the largest possible t at which to stop
BOUNDARY = 0.95  # the share of the way to the cones' boundary that a step may go
MOST_FOR_QR = 130  # columns; beyond, the normal equations are tried first


def gram_matrices(maps: Array, n: int, degree: int, run: Run) -> Array | None:
    """A positive definite Gram matrix for each ``maps[k] @ v``, or None.

    v stacks the coefficients of some polynomials of this degree in n variables, and the first
    maps must pick those out in turn. All is in the basis of `monomials`.
    """
    places, factors = products(n, degree // 2, degree // 2)
    basis = np.zeros((maps.shape[1], *places.shape))
    basis[places, *np.indices(places.shape)] = factors
    found = None
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        sizes = np.abs(maps).max(axis=(1, 2), keepdims=True)
        sizes[sizes == 0] = 1
        for t, bound, grams in _iterates(maps / sizes, basis, run):
            if t > 0:
                found = grams * sizes
            if t > ENOUGH * bound or not bound > max(t + LEAST_GAP, 0):
                break
    return found


def _iterates(maps: Array, basis: Array, run: Run) -> Iterator[tuple[float, float, Array]]:
    """Each t, with the dual bound on it and the Gram matrices.

    With the mean of v on the sphere fixed, the polynomials are ``b + F u``, and u ends with t.
    The dual has moments y and their matrices S. G turns both X and S into ``diag(d)``.
    """
    I, flat = np.eye(basis.shape[1]), basis.reshape(len(basis), -1)
    sphere, count = flat @ I.ravel(), maps.shape[2] // maps.shape[1]
    mean = np.tile(sphere, count)
    b = maps @ mean
    F = np.roll(maps - maps[:, :, :1] * mean / mean[0], -1, axis=2)
    F[:, :, -1] = -sphere

    X = np.tensordot(b, basis, 1)
    u = np.zeros(F.shape[2])
    u[-1] = -2 * np.linalg.norm(X, 2, axis=(1, 2)).max()
    y = np.tile(sphere, (len(maps), 1))
    y /= np.sum(y @ sphere)
    G, d = _scaling(I, X - u[-1] * I, np.tensordot(y, basis, 1))
    for _ in range(MOST_STEPS):
        D, X = d[..., None] * I, (G * d[:, None]) @ G.mT
        primal = b + F @ u - X.reshape(len(X), -1) @ flat.T
        dual = -np.tensordot(y, F, 2) - np.eye(1, len(u), len(u) - 1)[0]
        gap, miss = float(np.sum(d**2)), float(np.abs(dual).max())
        yield u[-1], u[-1] + gap + miss, X + u[-1] * I + np.tensordot(primal, basis, 1)

        blocks = []
        for each in G:
            if run.expired:
                return
            rows = pack(each.T @ basis @ each)
            blocks.append((rows, _inverse_factor(rows.T).T))
        B, W = map(np.array, zip(*blocks, strict=True))
        J = (W @ F).reshape(-1, len(u))
        equations = F, B, W, J, _inverse_factor(J)

        _, _, dX, dS = _direction(equations, -D, primal, dual)
        forward, back = _lengths(d, dX, dS, 1.0)
        share = np.sum((D + forward * dX) * (D + back * dS)) / gap
        mu = np.clip(share, 0, 1) ** max(1, 3 * min(forward, back) ** 2) * gap / d.size
        centre = 2 * (mu * I - symmetric_part(dX @ dS)) / (d[..., None] + d[:, None]) - D
        du, dy, dX, dS = _direction(equations, centre, primal, dual)
        forward, back = _lengths(d, dX, dS, BOUNDARY)
        if max(forward, back) < 1e-3:
            return
        u, y = u + forward * du, y + back * dy
        G, d = _scaling(G, D + forward * dX, D + back * dS)


def _direction(
    equations: tuple[Array, ...], centre: Array, primal: Array, dual: Array
) -> tuple[Array, Array, Array, Array]:
    """The steps in u, y, X and S with ``dX + dS = centre``, refined once."""
    F, B, W, J, R = equations
    du, dy, dX = np.zeros(len(dual)), np.zeros((*primal.shape, 1)), pack(centre)[..., None]
    for _ in range(2):
        g = (W @ (B @ dX - (primal + F @ du)[..., None])).ravel()
        change = R @ ((g @ J - dual + np.tensordot(dy[..., 0], F, 2)) @ R)
        moved = W.mT @ (g - J @ change).reshape(dy.shape)
        du, dy, dX = du + change, dy + moved, dX - B.mT @ moved
    step = unpack(dX[..., 0], centre.shape[1])
    return du, dy[..., 0], step, centre - step


def _lengths(d: Array, dX: Array, dS: Array, share: float) -> Array:
    relative = np.stack([dX, dS]) / np.sqrt(d[..., None] * d[:, None])
    return share / np.maximum(-np.linalg.eigvalsh(relative).min(axis=(1, 2)), share)


def _scaling(G: Array, X: Array, S: Array) -> tuple[Array, Array]:
    """The new G and d, from X and S in the scaling of the old G."""
    first, second = np.linalg.cholesky(np.stack([X, S]))
    _, d, Vt = np.linalg.svd(second.mT @ first)
    return G @ first @ Vt.mT / np.sqrt(d)[:, None], d


def _inverse_factor(M: Array) -> Array:
    """``inv(R)``, for the triangular R with ``R' R = M' M``."""
    R, failed = lapack.dpotrf(M.T @ M) if M.shape[1] > MOST_FOR_QR else (None, True)
    inverse, singular = lapack.dtrtri(triangular_factor(M) if failed else R)
    if singular or not np.isfinite(inverse).all():
        raise np.linalg.LinAlgError("Newton's equations are singular")
    return inverse
