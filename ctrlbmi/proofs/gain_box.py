"""Boxes of static gains under which a coefficient of the loop's polynomial rules out stability."""

import itertools

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from ctrlbmi.proofs.arithmetic import identity, rational, rational_matrix
from ctrlbmi.runtime.arrays import Array

MOST_STATES, MOST_WORK = 30, 1024  # the states, and the states times the vertices


def is_never_stable(
    A: Array, B: Array, C: Array, lower: Array, upper: Array, *, discrete: bool, decay: float = 0.0
) -> bool | None:
    """True if ``A + decay I + B K C`` is stable for no K between the bounds; otherwise None.

    Each coefficient of the characteristic polynomial is affine in each entry of K, so its extremes
    are at vertices. Stability needs every one positive or, in discrete time, the last in (-1, 1)
    and no real root beyond 1 or -1. An open loop on the boundary may fail in one way for each sign
    of a gain, so a small box is taken orthant by orthant.
    """
    if discrete and len(A) > MOST_STATES:
        return None
    opened = rational_matrix(A) + identity(len(A)) * rational(decay)
    into, out = rational_matrix(B), rational_matrix(C)
    if not discrete and _least_trace(opened, out * into, lower, upper) >= 0:
        return True
    vertices = 2 ** int(np.sum(lower < upper))
    if len(A) > MOST_STATES or len(A) * vertices > MOST_WORK:
        return None
    is_small = len(A) * vertices**2 <= MOST_WORK
    sides = (
        [{low, 0.0}, {0.0, high}] if is_small and low < 0 < high else [{low, high}]
        for low, high in zip(lower.flat, upper.flat, strict=True)
    )
    for ends in itertools.product(*sides):
        gains = (rational_matrix(np.reshape(K, lower.shape)) for K in itertools.product(*ends))
        needs = [_needs((opened + into * K * out).charpoly(), discrete) for K in gains]
        if all(max(values) > 0 for values in zip(*needs, strict=True)):
            return None
    return True


def _needs(p: fmpq_poly, discrete: bool) -> list[fmpq]:
    """Linear functions of a monic polynomial that are positive if it is stable."""
    if discrete:
        return [1 - p(0), 1 + p(0), p(1), (-1) ** p.degree() * p(-1)]
    return p.coeffs()


def _least_trace(A: fmpq_mat, CB: fmpq_mat, lower: Array, upper: Array) -> fmpq:
    changes = (
        min(CB[j, i] * rational(end.item(i, j)) for end in (lower, upper))
        for i, j in np.ndindex(lower.shape)
    )
    return sum(A[k, k] for k in range(A.nrows())) + sum(changes)
