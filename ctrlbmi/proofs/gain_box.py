"""Boxes of static gains under which a coefficient of the loop's polynomial rules out stability."""

import itertools

import numpy as np
from flint import fmpq, fmpq_mat

from ctrlbmi.proofs.arithmetic import identity, rational, rational_matrix
from ctrlbmi.runtime.arrays import Array

MOST_STATES, MOST_WORK = 30, 1024  # the states, and the states times the vertices


def is_never_stable(
    A: Array, B: Array, C: Array, lower: Array, upper: Array, *, discrete: bool, decay: float = 0.0
) -> bool | None:
    """True if ``A + decay I + B K C`` is stable for no K between the bounds; otherwise None.

    Each coefficient of the characteristic polynomial is affine in each entry of K, so its extremes
    are at vertices. Stability needs every one positive or, in discrete time, the last in (-1, 1).
    """
    opened = rational_matrix(A) + identity(len(A)) * rational(decay)
    into, out = rational_matrix(B), rational_matrix(C)
    if not discrete and _least_trace(opened, out * into, lower, upper) >= 0:
        return True
    if len(A) > MOST_STATES or len(A) * 2 ** int(np.sum(lower < upper)) > MOST_WORK:
        return None
    ends = ({low, high} for low, high in zip(lower.flat, upper.flat, strict=True))
    gains = (rational_matrix(np.reshape(K, lower.shape)) for K in itertools.product(*ends))
    polynomials = [(opened + into * K * out).charpoly().coeffs() for K in gains]
    columns = list(zip(*polynomials, strict=True))
    if discrete:
        return min(columns[0]) >= 1 or max(columns[0]) <= -1 or None
    return any(max(column) <= 0 for column in columns) or None


def _least_trace(A: fmpq_mat, CB: fmpq_mat, lower: Array, upper: Array) -> fmpq:
    changes = (
        min(CB[j, i] * rational(end.item(i, j)) for end in (lower, upper))
        for i, j in np.ndindex(lower.shape)
    )
    return sum(A[k, k] for k in range(A.nrows())) + sum(changes)
