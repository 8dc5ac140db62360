"""Lower bounds from dual points, for a stack of problems whose variables lie in [0, 1].

A multiplier is given by a factor R, so ``Z = R R'`` is semidefinite whatever R holds. Then
``cost @ v >= r @ v`` at every feasible v, where r is the cost less the constraints times their
multipliers, and each entry of r is charged at its worst. Every sum carries an a-priori bound on its
rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ctrlbmi.proofs.cones import EPS
from ctrlbmi.runtime.arrays import Array

LARGEST = 1e60  # of any number that is given
UNDERFLOW = 1e-150  # more than is lost when a product that underflows meets two such numbers


class Enclosure(NamedTuple):
    """Computed numbers, and bounds on their distance from the true ones."""

    centre: Array
    radius: Array


def lower_bounds(
    cost: Enclosure,
    forms: sparse.csr_array,
    z: Array,
    blocks: Sequence[Enclosure],
    factors: Sequence[Array],
) -> Array:
    """A bound on ``cost @ v`` for each problem, or -inf. The first entry of v is one.

    The first rows of ``forms @ v`` are nonnegative, and have the multipliers z. Each of `blocks`
    has the axes (problem, inequality, row, column, term), and takes the next rows, copy after
    copy, as the weights of its terms: these sums are semidefinite. Its multipliers' `factors` have
    the axes (problem, inequality, copy, row, column). `forms` holds exact, small integers.
    """
    count = len(z)
    with np.errstate(all="ignore"):
        z = np.maximum(z, 0)
        products, sizes, errors = [z], [z], [0 * z]
        largest, length = _largest(z, count) + _largest(cost.centre, count), sum(forms.shape) + 8
        for block, R in zip(blocks, factors, strict=True):
            Z, most = R @ R.swapaxes(-1, -2), abs(R) @ abs(R).swapaxes(-1, -2)
            products.append(_paired(Z, block.centre))
            sizes.append(_paired(most, abs(block.centre)))
            errors.append(_paired(most, block.radius))
            largest += _largest(R, count) + _largest(block.centre, count)
            largest += _largest(block.radius, count)
            length += R.shape[-1] + R.shape[1] * R.shape[-1] ** 2
        residual = cost.centre - np.hstack(products) @ forms
        reach = abs(forms).sum(axis=1)
        lost = length * EPS * (abs(cost.centre).sum(axis=1) + np.hstack(sizes) @ reach)
        lost += 2 * (cost.radius.sum(axis=1) + np.hstack(errors) @ reach) + UNDERFLOW
        bounds = residual[:, 0] + np.minimum(residual[:, 1:], 0).sum(axis=1) - lost
    return np.where((largest < LARGEST) & np.isfinite(bounds), bounds, -np.inf)


def _paired(Z: Array, terms: Array) -> Array:
    """The inner products of each copy's multiplier with each term, summed over the inequalities."""
    flat = terms.reshape(*terms.shape[:2], -1, terms.shape[-1])
    return (Z.reshape(*Z.shape[:3], -1) @ flat).sum(axis=1).reshape(len(Z), -1)


def _largest(stack: Array, count: int) -> Array:
    return np.broadcast_to(abs(stack).reshape(len(stack), -1).max(axis=1, initial=0), count)
