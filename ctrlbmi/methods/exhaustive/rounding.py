"""Transfer matrices and their minors, each with a first-order bound on its rounding error.

The errors are entrywise, so they do not depend on the units of the states or the signals.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctrlbmi.models.generalized import EPS
from ctrlbmi.models.system import System
from ctrlbmi.runtime.arrays import Array

ROUNDING = 3 * EPS  # of an entry that a few sums and products have made, as a share of their terms
LARGEST_EXPANDED = 4  # the side of a minor that is summed term by term
SWEEPS = 20  # that scale the rows and the columns of larger ones


class Samples(NamedTuple):
    """A transfer matrix at some points, its errors, and the relative one of ``det(L - A)``."""

    H: Array
    errors: Array
    share: Array


def pencils_of(A: Array, operators: Array) -> Array:
    """``diag(L) - A`` for each row L."""
    pencils = np.empty((len(operators), *A.shape), operators.dtype)
    pencils[:] = -A
    pencils[:, range(len(A)), range(len(A))] += operators
    return pencils


def solved(pencils: Array, right: Array) -> Array:
    """The solutions, with NaN for those of singular matrices."""
    try:
        return np.linalg.solve(pencils, right[None].astype(pencils.dtype))
    except np.linalg.LinAlgError:
        is_singular = (np.linalg.slogdet(pencils)[0] == 0)[:, None, None]
        regular = np.where(is_singular, np.eye(len(right)), pencils)
        return np.where(is_singular, np.nan, np.linalg.solve(regular, right[None]))


def sampled(s: System, entries: System, operators: Array, moved: Array) -> Samples:
    """``C inv(diag(L) - A) B + D`` for each row L of `operators`, which may be off by `moved`.

    `entries` holds the errors of the system's own entries. The solve's are measured by its
    residual. The errors are NaN where the pencil may be singular.
    """
    pencils, moved = pencils_of(s.A, operators), pencils_of(-entries.A, moved)
    inverses = solved(pencils, np.eye(s.order))
    X = inverses @ s.B
    X += inverses @ (s.B - pencils @ X)
    turned, sizes = inverses.swapaxes(1, 2), abs(X)
    share = (abs(turned) * moved).sum(axis=(1, 2))
    share += abs((turned * pencils).sum(axis=(1, 2)) - s.order)
    growth = np.where(share < 0.25, 1 / (1 - 2 * share), np.nan)
    forcing = abs(s.B - pencils @ X) + moved @ sizes + entries.B
    errors = abs(s.C @ inverses) @ forcing + entries.C @ sizes + entries.D
    return Samples(s.C @ X + s.D, errors * growth[:, None, None], share * growth)


def minors(H: Array, errors: Array, subsets: Sequence[tuple[int, ...]]) -> tuple[Array, Array]:
    """Principal minors of each matrix, and their errors. `subsets` are sorted by size."""
    values, bounds = [], []
    if len(subsets[-1]) > LARGEST_EXPANDED:
        scaled, scaled_errors, exponents = _equilibrated(H, errors)
    for size, group in itertools.groupby(subsets, len):
        rows = np.array(list(group), int)
        if size <= LARGEST_EXPANDED:
            orders, signs = _permutations(size)
            where = slice(None), rows[:, None, :], rows[:, orders]
            values.append(H[where].prod(axis=3) @ signs)
            bounds.append(_product_errors(abs(H)[where], errors[where]))
        else:  # by Hadamard's inequality
            where = slice(None), rows[:, :, None], rows[:, None, :]
            units = np.ldexp(1.0, exponents[:, rows].sum(axis=2))
            values.append(units * np.linalg.det(scaled[where]))
            factors, changes = (
                np.linalg.norm(M[where], axis=3)[:, :, None] for M in (scaled, scaled_errors)
            )
            changes = changes + size * 2**size * EPS * factors.max(axis=3, keepdims=True)
            bounds.append(np.where(units > 0, units, np.nan) * _product_errors(factors, changes))
    return np.hstack(values), np.hstack(bounds)


def _product_errors(factors: Array, changes: Array) -> Array:
    """Of sums of products, by matrix, minor, term and factor."""
    widest = factors + changes + 1e-300
    shares = (changes / widest).sum(axis=3) + factors.shape[3] * ROUNDING
    return (widest.prod(axis=3) * shares).sum(axis=2)


def _equilibrated(H: Array, errors: Array) -> tuple[Array, Array, Array]:
    """With rows and columns of like size, by Sinkhorn's iteration and in powers of two.

    Hadamard's inequality is then tight whatever the units. A principal minor has been divided by
    two to the sum of its rows' exponents, which come last.
    """
    sizes, columns = abs(H) + errors, np.ones((len(H), 1, H.shape[2]))
    for _ in range(SWEEPS):
        rows = (sizes / columns).sum(axis=2, keepdims=True)
        rows[rows == 0] = 1
        columns = (sizes / rows).sum(axis=1, keepdims=True)
        columns[columns == 0] = 1
    i, j = (np.frexp(np.where(np.isfinite(each), each, 1))[1] for each in (rows, columns))
    scales = np.ldexp(1.0, -i - j)
    return H * scales, errors * scales, i[:, :, 0] + j[:, 0]


@functools.cache
def _permutations(size: int) -> tuple[Array, Array]:
    orders = list(itertools.permutations(range(size)))
    swaps = [sum(a > b for a, b in itertools.combinations(order, 2)) for order in orders]
    return np.array(orders, int).reshape(len(orders), size), (-1.0) ** np.array(swaps)
