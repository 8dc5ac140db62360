"""A lower bound on the least singular value of a sparse matrix with columns of about unit norm."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ctrlbmi.proofs.cones import EPS, UNDERFLOW
from ctrlbmi.runtime.arrays import Array

MOST_PRODUCTS = 5e8  # multiplications in one product of sparse matrices


def normal_factors(B: sparse.csc_array, shift: float = 0.0) -> SuperLU | None:
    """Approximate factors of ``B' B - shift I`` with diagonal pivots; None if none are found."""
    if not np.isfinite(B.data).all() or _is_too_full(B):
        return None
    normal = sparse.csc_array(B.T @ B - shift * sparse.eye_array(B.shape[1]))
    normal.indices, normal.indptr = normal.indices.astype(np.intc), normal.indptr.astype(np.intc)
    try:
        return splu(normal, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None


def least_singular_value(B: sparse.csc_array, factors: SuperLU) -> float:
    """A number s with ``|B u| >= s |u|`` for all u. The `factors` of ``B' B`` only guide it.

    If ``B' B - shift I = G' G + E`` for any G, no eigenvalue is below ``shift - |E|``.
    """
    u = np.random.default_rng(0).normal(size=B.shape[1])
    for _ in range(8):
        u = factors.solve(u / np.linalg.norm(u))
    shift = 0.25 / float(np.linalg.norm(u))
    shifted = normal_factors(B, shift) if EPS < shift < math.inf else None
    if shifted is None or not np.all((pivots := shifted.U.diagonal()) > 0):
        return 0.0
    G = sparse.csc_array(sparse.diags_array(pivots**-0.5) @ shifted.U)[:, shifted.perm_c]
    if _is_too_full(G):
        return 0.0
    E = B.T @ B - G.T @ G - shift * sparse.eye_array(B.shape[1])
    error = abs(E).sum(axis=1) + _rounding(B) + _rounding(G) + UNDERFLOW
    return math.sqrt(shift / 2) if np.all(error < 0.49 * shift) else 0.0


def _is_too_full(matrix: sparse.csc_array) -> bool:
    return bool(np.sum(np.bincount(matrix.indices) ** 2.0) > MOST_PRODUCTS)


def _rounding(matrix: sparse.csc_array) -> Array:
    """Bounds on the row sums of the error in the computed ``matrix' matrix``."""
    sizes = abs(matrix)
    return (np.diff(matrix.indptr) + 4) * EPS * (sizes.T @ sizes.sum(axis=1))
