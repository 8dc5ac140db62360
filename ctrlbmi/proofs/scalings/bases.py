"""Changes of the states that keep rounding errors small. Any invertible one is valid."""

import numpy as np
from flint import acb_mat, ctx, fmpq_mat
from scipy.linalg import lapack, schur

from ctrlbmi.proofs.scalings import balls
from ctrlbmi.proofs.scalings.balls import EPS, Ball, up
from ctrlbmi.runtime.arrays import Array

SENSITIVE = 1e6  # a condition number above which the states are changed before rounding
APART = 0.3  # the relative distance from which poles are decoupled
MOST_PASSES, BITS = 4, 256


def rounded(matrix: fmpq_mat, groups: list[Array], floor: float, real: bool = False) -> Ball:
    """``[[A, B], [C, D]]`` in floats, on states in which rounding hardly moves the poles.

    A transfer function sampled at kHz needs that. Only states of one group are mixed. Poles
    under `floor` count as zero, since balancing would chase a multiple one there for ever.
    The new states are complex unless `real`.
    """
    with ctx.workprec(BITS):
        precise = acb_mat(matrix)
        found = given = as_ball(precise)
        parts = [s for s in _components(given.mid, groups) if _is_sensitive(given.mid, s, floor)]
        for _ in range(MOST_PASSES if parts else 0):
            if not np.isfinite(mid := found.mid).all():
                break
            left, right = (acb_mat(_basis(mid, parts, n, floor, real).tolist()) for n in mid.shape)
            precise = left.solve(precise * right, nonstop=True)
            found = as_ball(precise)
            if not any(_is_sensitive(mid, states, floor) for states in parts):
                return found
    return given


def as_ball(matrix: acb_mat) -> Ball:
    """An enclosure in floats."""
    entries, shape = matrix.entries(), (matrix.nrows(), matrix.ncols())
    mid = np.array(list(map(complex, entries)), complex).reshape(shape)
    rad = np.array([float(x.rad()) for x in entries]).reshape(shape)
    return Ball(mid, up(rad + EPS * abs(mid)))


def triangular(matrix: Ball, groups: list[Array], floor: float) -> Ball:
    """With each group's part of A near triangular, where moduli bound its inverses well."""
    if not (parts := _components(matrix.mid, groups)):
        return matrix
    n = 1 + max(states.max() for states in parts)
    V = balls.exact(_basis(matrix.mid, parts, n, floor))
    mid, rad = matrix.mid.astype(complex), matrix.rad.copy()
    mid[:, :n], rad[:, :n] = balls.times(matrix.part(slice(None), slice(n)), V)
    mid[:n], rad[:n] = balls.solve(V, Ball(mid[:n], rad[:n]))
    return Ball(mid, rad)


def _components(A: Array, groups: list[Array]) -> list[Array]:
    """The sets of two or more states of a group that all drive one another."""
    found = []
    for states in groups if np.isfinite(A).all() else []:
        reach = (A[np.ix_(states, states)] != 0) + np.eye(len(states))
        for _ in range(len(states).bit_length()):
            reach = np.sign(reach @ reach)
        first = (reach * reach.T).argmax(axis=1)
        found += [states[first == k] for k in np.flatnonzero(np.bincount(first) > 1)]
    return found


def _basis(A: Array, parts: list[Array], size: int, floor: float, real: bool = False) -> Array:
    V = np.eye(size, dtype=complex)
    for states in parts:
        place = np.ix_(states, states)
        scales = lapack.dgebal(abs(A[place]) + floor * np.eye(len(states)), scale=1, permute=0)[3]
        balanced = A[place] * scales / scales[:, None]
        try:
            if real:
                V[place] = scales[:, None] * _invariant_subspaces(balanced.real, floor)
                continue
            T, Q = schur(balanced, output="complex", check_finite=False)
        except np.linalg.LinAlgError:
            continue
        V[place] = scales[:, None] * Q @ _decoupling(T, floor)
    return V


def _invariant_subspaces(A: Array, floor: float) -> Array:
    """Real Schur vectors for each cluster of poles of about the same size, side by side."""
    T, Q = schur(A, check_finite=False)
    pairs = np.flatnonzero(np.diag(T, -1))
    sizes = abs(np.diag(T))
    for k in pairs:
        sizes[k : k + 2] = np.sqrt(abs(np.linalg.det(T[k : k + 2, k : k + 2])))
    ordered = np.sort(sizes := np.maximum(sizes, floor))
    clusters = np.searchsorted(ordered[:-1][ordered[:-1] < (1 - APART) * ordered[1:]], sizes)
    columns = []
    for cluster in np.unique(clusters):
        _, vectors, *_, failure = lapack.dtrsen(clusters == cluster, T, Q, job="N")
        if failure:
            return Q
        columns.append(vectors[:, : np.count_nonzero(clusters == cluster)])
    return np.hstack(columns)


def _decoupling(T: Array, floor: float) -> Array:
    """A unit triangular Y such that ``inv(Y) T Y`` couples only poles that are near each other."""
    poles, Y = np.diag(T), np.eye(len(T), dtype=complex)
    is_far = (
        abs(poles[:, None] - poles) > APART * np.maximum(abs(poles[:, None]), abs(poles)) + floor
    )
    for j in range(1, len(T)):
        columns = np.where(is_far[:j, j], T[:j, :j] - poles[j] * np.eye(j), -Y[:j, :j])
        Y[:j, j] = lapack.ztrtrs(columns, -T[:j, j])[0] * is_far[:j, j]
    return Y


def _is_sensitive(matrix: Array, states: Array, floor: float) -> bool:
    """By the componentwise condition of ``s I - A``, with s as far from zero as the poles are."""
    A = matrix[np.ix_(states, states)]
    sizes = np.maximum(abs(np.linalg.eigvals(A)), floor)
    points = np.exp(0.7j) * np.unique(np.exp(np.round(np.log(sizes[sizes > 0]))))
    growth = abs(balls.approximate_inverse(points[:, None, None] * np.eye(len(A)) - A)) @ abs(A)
    return not np.einsum("kii->k", growth).max(initial=0) < SENSITIVE
