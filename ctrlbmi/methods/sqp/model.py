"""The local models of many descents, and the steps that they give.

A step minimizes the largest linearized piece, plus the Lagrangian's Hessian made convex, plus a
multiple of a metric that says how far the loops move. It is solved again with the pieces' own
curvatures, to follow a bent kink.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ctrlbmi.methods.sqp.coordinates import Coordinates, Frames
from ctrlbmi.methods.sqp.minimax import minimax_steps
from ctrlbmi.runtime.arrays import Array

ACTIVE = 6  # the most pieces whose Hessians are formed


class Steps(NamedTuple):
    """Where steps lead, what they should gain, and the damping that gives steps as long."""

    theta: Array
    promised: Array
    stiffness: Array


class Models(NamedTuple):
    """A row for each descent. The `axes` are orthonormal in the metric, and have `curvatures`."""

    theta: Array
    into: Array
    out_of: Array
    centre: Array
    values: Array  # of the pieces, less the largest
    gradients: Array
    active: Array  # the pieces that have `multipliers` and `hessians`
    multipliers: Array
    hessians: Array
    axes: Array
    curvatures: Array

    def steps(self, coordinates: Coordinates, damping: Array) -> Steps:
        """The steps at some multiples of the metric."""
        damped = self.curvatures + damping[:, None]
        basis = self.axes / np.sqrt(damped)[:, None]
        slopes, limits = self.gradients @ basis, coordinates.limits(self.theta, basis)
        y = minimax_steps(self.values, slopes, limits)[0]
        squares, linear = y * y, self.values + np.vecdot(slopes, y[:, None])
        promised = -linear.max(axis=1) - np.vecdot(squares, self.curvatures / damped) / 2
        length, step = squares.sum(axis=1), np.vecdot(basis, y[:, None])
        if self.values.shape[1] > 1:
            bends = np.vecdot(np.vecdot(self.hessians, step[:, None, None]), step[:, None]) / 2
            bends -= np.vecdot(bends, self.multipliers)[:, None]
            bends *= self.multipliers > 0
            if len(bent := (bends.max(axis=1) > promised / 20).nonzero()[0]):
                values = self.values[bent]
                values[np.arange(len(bent))[:, None], self.active[bent]] += bends[bent]
                values -= values.max(axis=1, keepdims=True)
                limits = limits and (limits[0][bent], limits[1][bent])
                change = minimax_steps(values, slopes[bent], limits)[0] - y[bent]
                y[bent] += change * (np.vecdot(change, change) < length[bent] / 2)[:, None]
                step = np.vecdot(basis, y[:, None])
        return Steps(
            coordinates.moved(self.theta, step, Frames(self.into, self.out_of), self.centre),
            np.maximum(promised, 1e-12),
            length / (np.vecdot(squares, 1 / damped) + 1e-300),
        )


def second_order(
    values: Array,
    gradients: Array,
    hessians_of: Callable[[Array], Array],
    curvature: Array,
    metric: Array,
    stiffness: Array,
    limits: Callable[[Array], tuple[Array, Array] | None],
) -> tuple[Array, Array, Array, Array, Array]:
    """The last five fields of `Models`. `curvature` is common to all the pieces.

    The multipliers are those of a step under `stiffness` times the metric alone.
    """
    root, each = np.linalg.inv(np.linalg.cholesky(metric)).mT, np.arange(len(values))[:, None]
    count, multipliers = min(ACTIVE, root.shape[1] + 1, values.shape[1]), values + 1
    if count > 1:
        basis = root / np.sqrt(stiffness)[:, None, None]
        multipliers = minimax_steps(values, gradients @ basis, limits(basis))[1]
    active = (-multipliers).argsort()[:, :count]
    multipliers, hessians = multipliers[each, active], hessians_of(active)
    mean = multipliers[:, None] @ gradients[each, active]
    H = (multipliers[:, None] @ hessians.reshape(len(values), count, -1)).reshape(root.shape)
    H = root.mT @ (H + curvature - mean.mT * mean) @ root  # the merit is a logarithm
    curvatures, axes = np.linalg.eigh(np.where(np.isfinite(H), H, 0))
    return active, multipliers, hessians, root @ axes, abs(curvatures)
