"""Changes of the states that keep rounding errors small. Any invertible one is valid."""

import numpy as np
from flint import arb_mat, ctx, fmpq_mat
from scipy.linalg import lapack, schur

from ctrlbmi.proofs.scalings import balls
from ctrlbmi.proofs.scalings.balls import EPS, Ball, up
from ctrlbmi.runtime.arrays import Array

SENSITIVE = 1e4  # a condition number above which the states are changed before rounding
MOST_PASSES, BITS = 8, 512


def rounded(matrix: fmpq_mat, groups: list[Array]) -> Ball:
    """``[[A, B], [C, D]]`` in floats, on states in which rounding hardly moves the poles.

    A transfer function sampled at kHz needs that. Only states of one group are mixed.
    """
    with ctx.workprec(BITS):
        precise = arb_mat(matrix)
        for _ in range(MOST_PASSES):
            mid = _floats(precise.mid())
            parts = [s for s in _components(mid, groups) if _is_sensitive(mid[np.ix_(s, s)])]
            if not parts:
                break
            left, right = (arb_mat(_schur_basis(mid, parts, n, "real").tolist()) for n in mid.shape)
            precise = left.solve(precise * right, nonstop=True)
        mid = _floats(precise.mid())
        rad = np.array([float(x.rad()) for x in precise.entries()]).reshape(mid.shape)
    return Ball(mid, up(rad + EPS * abs(mid)))


def triangular(matrix: Ball, groups: list[Array]) -> Ball:
    """With each group's part of A near Schur's form, where moduli bound its inverses well."""
    if not (parts := _components(matrix.mid, groups)):
        return matrix
    n = 1 + max(states.max() for states in parts)
    V = balls.exact(_schur_basis(matrix.mid, parts, n, "complex"))
    mid, rad = matrix.mid.astype(complex), matrix.rad.copy()
    mid[:, :n], rad[:, :n] = balls.times(matrix.part(slice(None), slice(n)), V)
    mid[:n], rad[:n] = balls.solve(V, Ball(mid[:n], rad[:n]))
    return Ball(mid, rad)


def _floats(matrix: arb_mat) -> Array:
    return np.array(list(map(float, matrix.entries()))).reshape(matrix.nrows(), matrix.ncols())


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


def _schur_basis(A: Array, parts: list[Array], size: int, output: str) -> Array:
    V = np.eye(size, dtype=complex if output == "complex" else float)
    for states in parts:
        place = np.ix_(states, states)
        balanced, _, _, scales, _ = lapack.dgebal(A[place].real, scale=1, permute=0)
        try:
            V[place] = scales[:, None] * schur(balanced, output=output, check_finite=False)[1]
        except np.linalg.LinAlgError:
            continue
    return V


def _is_sensitive(A: Array) -> bool:
    """By the componentwise condition of ``s I - A``, with s as far from zero as the poles are."""
    sizes = abs(np.linalg.eigvals(A))
    points = np.exp(0.7j) * np.unique(np.exp(np.round(np.log(sizes[sizes > 0]))))
    growth = abs(balls.approximate_inverse(points[:, None, None] * np.eye(len(A)) - A)) @ abs(A)
    return not np.einsum("kii->k", growth).max(initial=0) < SENSITIVE
